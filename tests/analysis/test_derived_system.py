"""The first-order system says what the user's text says."""

import numpy as np
import pytest
import sympy
from problems import LINE, error, on_faces, rod, state

import dualnn
from dualnn.language.expressions import D

COEFFICIENTS = ["2", "(1 + x)", "exp(x*t)", "(2 + sin(2*pi*x))", "(1 + u^2)", "1/(2 - x)"]
LOWER_TERMS = ["{}*u_x", "d({}*u, x)", "{}*u^3", "d({}*u^2, x)", "{}*sin(u_x)"]
DIFFUSION = ["{}*u_xx", "d({}*u_x, x)", "{}*d(d(u + u^3, x), x)", "{}*d((1 + x)*u_x, x)"]
ENDS = ["periodic in x", on_faces(1, "x"), on_faces(0, "x", "u_x")]


def carried_out(expression, values):
    """By SymPy's own differentiation, with formulas for the fields."""
    return expression.xreplace(values).replace(D, sympy.diff)


@pytest.mark.parametrize("seed", range(24))
def test_the_system_equals_the_text_on_random_smooth_fields(seed):
    random = np.random.default_rng(seed)
    forms = ["{}*u_t", random.choice(DIFFUSION), *random.choice(LOWER_TERMS, 2)]
    rate, *right = (form.format(random.choice(COEFFICIENTS)) for form in forms)
    problem = state(rod(), f"{rate} = {' + '.join(right)}", f"u = 1 at t = 0; {ENDS[seed % 3]}")
    system, (x, t) = problem.system, problem.axes
    a, b, c = random.uniform(0.5, 2, 3)
    values = {system.fields[0]: a * sympy.sin(b * x + c * t) + x**2 * t}
    for index, (inner, axis) in system.definitions.items():
        values[system.fields[index]] = inner.xreplace(values).diff(problem.axes[axis])
    rows = [
        sum(f.xreplace(values).diff(axis) for f, axis in zip(flux, (x, t), strict=True))
        - source.xreplace(values)
        for flux, source in zip(system.flux, system.source, strict=True)
    ]
    text = carried_out(problem.equations[0].residual, values)
    points = dict(zip((x, t), random.random((2, 5)), strict=True))
    truth, first, *definitions = problem.evaluate([text, *rows], points)
    assert first == pytest.approx(truth, rel=1e-10)
    assert all(np.abs(row).max() < 1e-10 for row in definitions)


WAVE = "sin(2*pi*x)"
HELD = "u = 0 at x = 0; u = 1 at x = 1"
LEGENDRE = "(1 - x^2)*u_xx - 2*x*u_x + 6*u = 0"
SOLVED = {
    "periodic": (LINE, f"(1 + x)*u_xx - u = -(4*pi^2*(1 + x) + 1)*{WAVE}", "periodic in x", WAVE),
    "periodic, fourth order": (
        LINE,
        f"(1 + x)*u_xxxx + u = (16*pi^4*(1 + x) + 1)*{WAVE}",
        "periodic in x",
        WAVE,
    ),
    "switch in a flux": (
        LINE,
        "d((2 + sign(x))*u_x, x) = 0",
        "u_x = 1 at x = 0; u = 1 at x = 1",
        "x",
    ),
    "switch in a condition": (
        LINE,
        "u_xx = 0",
        "u = 0 at x = 0; where(x < 1, 3, 1)*u_x = 3 at x = 1",
        "x",
    ),
    "switch in data": (LINE, "u_xx = 0", "u = 0 at x = 0; u = where(x < 1, 3, 1) at x = 1", "x"),
    "switch to zero": (LINE, "d(where(x > 0, 1, 0)*u_x, x) = 0", HELD, "x"),
    "quotient in a source": (
        {"t": [0, 3]},
        "u_t = (t*cos(t) - sin(t))/t^2",
        "u = 1 at t = 0",
        "sin(t + 1e-30)/(t + 1e-30)",
    ),
    "quotient with a limit": (
        LINE,
        "sin(x)/x*u_xx = 2*sin(x)/x",
        "u_x = 1 at x = 0; u = 2 at x = 1",
        "x^2 + x",
    ),
    "mirrored axis": (LINE, "u_xx - u_x/(1 - x) = 4", "u = 1 at x = 0", "(1 - x)^2"),
    "shifted axis": (
        {"r": [1, 2]},
        "u_rr + 2*u_r/(r - 1) = 6",
        "u_r = 0 at r = 1; u = 1 at r = 2",
        "(r - 1)^2",
    ),
    "two poles": (
        rod(1, 0, "pi"),
        "u_t = d(sin(x)*u_x, x)/sin(x)",
        "u = cos(x) at t = 0",
        "cos(x)*exp(-2*t)",
    ),
    "forced value": (LINE, "x^2*u_xx + x*u_x - 4*u = 0", HELD, "x^2"),
    "value as the scale": (
        {"x": [-1, 1]},
        LEGENDRE,
        "u = 1 at x = -1; u = 1 at x = 1",
        "(3*x^2 - 1)/2",
    ),
    "singular start of a system": (
        {"r": [0, 3]},
        "u_r = m; m_r = -2*m/r - u^5",
        "u = 1 at r = 0; m = 0 at r = 0",
        {"u": "1/sqrt(1 + r^2/3)"},
        "u m",
    ),
    "radial flux as a field": (
        LINE,
        "u_x = v/x^2; v_x = x^2*(6 + u - x^2)",
        "u = 1 at x = 1; v = 0 at x = 0",
        {"u": "x^2"},
        "u v",
    ),
    "circular plate": (
        LINE,
        "u_xxxx + 2*u_xxx/x - u_xx/x^2 + u_x/x^3 = 64",
        "u = 0 at x = 1; u_x = 0 at x = 1; u_x = 0 at x = 0; u_xxx = 0 at x = 0",
        "(1 - x^2)^2",
    ),
    "flow at rest on a face": (rod(), "u_t + u*u_x = 0", "u = x at t = 0", "x/(1 + t)"),
    "slope under a composite": (
        LINE,
        "d(d(u^2, x), x) + u_xx = 12*x^2 + 6",
        "u_x = 0 at x = 0; u = 2 at x = 1",
        "1 + x^2",
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_solved(name):
    solution = dualnn.solve(state(*SOLVED[name]), 1e-6)
    assert solution.converged and error(solution) < 1e-6


@pytest.mark.parametrize(
    ("equations", "fields"),
    [
        ("c_t = laplacian(c^3 - c - 0.2*c_xx) + f", "c"),
        ("c_t = laplacian(c^3 - c) - 0.2*c_xxxx + f", "c"),
        ("c_t = d(d(c^3, x), x) - c_xx - 0.2*c_xxxx + f", "c"),
        ("c_t = 3*c^2*c_xx + 6*c*c_x^2 - c_xx - 0.2*c_xxxx + f", "c"),
        ("c_t = mu_xx + f; mu = c^3 - c - 0.2*c_xx", "c mu"),
    ],
)
def test_cahn_hilliard_in_any_spelling(equations, fields):
    exact = "exp(-t)*cos(pi*x)/2"
    source = {"f": "d(w, t) - laplacian(w^3 - w - 0.2*laplacian(w))", "w": exact}
    walls = f"{on_faces(0, 'x', 'c_x')}; {on_faces(0, 'x', 'c_xxx')}"
    problem = state(
        rod(0.1), equations, f"c = w at t = 0; {walls}", {"c": exact}, fields, parameters=source
    )
    solution = dualnn.solve(problem, 1e-6)
    assert solution.converged and error(solution) < 1e-6
