"""Equations as people write them, against closed forms."""

import numpy as np
import pytest
from problems import LINE, SQUARE, on_faces, rod, state
from scipy import special

import dualnn

TIME, RING = {"t": [0, 2]}, {"x": [0, "2*pi"]}
ENDS = "u(0) = 0; u(1) = 0"
TORUS = {"x": [0, "2*pi"], "y": [0, "2*pi"]}
FLOW = "p_x = laplacian(u) + {}; p_y = laplacian(v) + {}; div(u, v) = 0"

# Each is the arguments of `state`, and then its keys.
SOLVED = {
    "primes": (TIME, "u'' = -u", "u(0) = 0; u'(0) = 1", "sin(t)"),
    "a primed parenthesis": (LINE, "((1 + x)*u′)′ = 0", "u(0) = 0; u(1) = 1", "ln(1 + x)/ln(2)"),
    "leibniz": (TIME, "d^2u/dt^2 + d/dt(2*u) + u = 0", "u(0) = 0; du/dt = 1 at t = 0", "t*exp(-t)"),
    "partials": (
        rod(),
        "∂u/∂t = ∂²u/∂x²",
        "u(x, 0) = sin(x); u(0, t) = 0; u_x(1, t) = cos(1)*exp(-t)",
        "sin(x)*exp(-t)",
    ),
    "div and elsewhere": (
        SQUARE,
        "div((1 + x)*grad(u)) = y",
        "u_n = y*n_x + x*n_y elsewhere; u = 0 at x = 0",
        "x*y",
    ),
    "on boundary": (
        SQUARE,
        "laplacian(u) = 0",
        "u = atan2(y + 1, x - 2) on boundary",
        "atan2(y + 1, x - 2)",
    ),
    "bessel": ({"r": [1, 9]}, "u'' + u'/r + u = 0", "u(1) = J0(1); u(9) = besselj(0, 9)", "J0(r)"),
    "bessel source": ({"t": [0, 20]}, "u' = -J1(t)", "u(0) = 1", "J0(t)"),
    "a square wave": (
        {"t": [0, 3]},
        "u' = (mod(t, 1) < 0.3)",
        "u(0) = 0",
        "0.3*(t - mod(t, 1)) + min(mod(t, 1), 0.3)",
    ),
    "a callable of a field": (
        LINE,
        "d(k(u)*u_x, x) = 0",
        "u(0) = 0; u(1) = 1",
        "ln(1 + (e - 1)*x)",
        {"parameters": {"k": np.exp}},
    ),
    "a table of a field": (
        TIME,
        "u' = -k(u)",
        "u(0) = 1",
        "exp(-t)",
        {"tables": {"k": ([0, 1], [0, 1])}},
    ),
    "a point source": (
        LINE,
        "-u'' = 2*exp(x - 0.3)*delta(2*x - 0.6)",
        ENDS,
        "min(0.7*x, 0.3*(1 - x))",
    ),
    "a source on a ring": (
        RING,
        "u - u'' = delta(x - pi)",
        "periodic in x",
        "cosh(pi - abs(x - pi))/(2*sinh(pi))",
    ),
    "a ring source": (
        {"r": [0, 1]},
        "-u'' - u'/r = delta(r - 0.5)",
        "u(1) = 0",
        "-ln(max(r, 0.5))/2",
    ),
    "an impulse": (
        TIME,
        "u'' + u = delta(t - 0.7)",
        "u(0) = 0; u'(0) = 0",
        "(t > 0.7)*sin(t - 0.7)",
    ),
    "a dose": (
        rod(),
        "u_t = u_xx + sin(pi*x)*delta(t - 0.3)",
        "u(x, 0) = sin(pi*x); u = 0 on boundary",
        "sin(pi*x)*exp(-pi^2*t)*(1 + (t > 0.3)*exp(0.3*pi^2))",
    ),
    "a line source": (
        SQUARE,
        "-laplacian(u) = y*delta(x - 0.5)",
        "u = y*min(x, 1 - x)/2 on boundary",
        "y*min(x, 1 - x)/2",
    ),
    "kirchhoff": (
        LINE,
        "-integral(u'^2)*u'' = pi^4/2*sin(pi*x)",
        ENDS,
        "sin(pi*x)",
        {"guess": {"u": "x*(1 - x)"}},
    ),
    "an integral for a condition": (LINE, "u'' = 2", "u(0) = 0; integral(u) = 1/3", "x^2"),
    "two ends in a condition": (LINE, "u'' = 2", "u(0) + u(1) = 1; u'(0) = 0", "x^2"),
    "a mean on a ring": (
        RING | TIME,
        "u_t = u_xx - integral(u)/(2*pi)",
        "u(x, 0) = 1 + sin(2*x); periodic in x",
        "exp(-t) + sin(2*x)*exp(-4*t)",
    ),
    "a thermostat": (
        rod(),
        "u_t = u_xx - u(0.3, t) + cos(0.3)*exp(-t)",
        "u = cos(x)*exp(-t) on boundary; u(x, 0) = cos(x)",
        "cos(x)*exp(-t)",
    ),
    "a value in a condition": (
        rod(),
        "u_t = u_xx",
        "u(x, 0) = cos(x); u_x(0, t) = 0; u = cos(1)*value(u at x = 0) at x = 1",
        "cos(x)*exp(-t)",
    ),
    "a dynamic condition": (
        rod(),
        "u_t = u_xx; R' = value(u_x at x = 0)",
        "u(x, 0) = exp(x); R(0) = 1; u = R at x = 0; u = exp(1 + t) at x = 1",
        {"u": "exp(x + t)", "R": "exp(t)"},
        {"fields": "u R(t)"},
    ),
    "a bath": (
        rod(),
        "u_t = u_xx; R' = R - integral(u)/(e - 1) + exp(t)",
        "u(x, 0) = exp(x); R(0) = 1; u_x = 2*u - R at x = 0; u_x = e*R at x = 1",
        {"u": "exp(x + t)", "R": "exp(t)"},
        {"fields": "u R(t)"},
    ),
    "a moving front": (
        rod(),
        "u_t = u_xx/R^2 + x*R'/R*u_x; R' = -value(u_x at x = 1)/R",
        "u(x, 0) = exp(1 - x) - 1; R(0) = 1; u(1, t) = 0; u(0, t) = exp(1 + t) - 1",
        {"u": "exp((1 + t)*(1 - x)) - 1", "R": "1 + t"},
        {"fields": "u R(t)"},
    ),
    "a flux between layers": (
        LINE,
        "d(k*u', x) = value(k*u' at x = 0.7) - 4",
        "u(0) = 0; u(1) = 2.5",
        "min(4*x, 1.5 + x)",
        {"parameters": {"k": "where(x < 0.5, 1, 4)"}},
    ),
    "an eigenvalue without a guess": (
        LINE,
        "-u'' = E*u",
        f"{ENDS}; u'(0) = pi",
        "sin(pi*x)",
        {"unknowns": {"E": 8}},
    ),
    "neumann on a line": (LINE, "1e9*u'' = 2e9", "u'(0) = 0; u'(1) = 2; u(0.5) = 0.25", "x^2"),
    "neumann and a corner": (
        SQUARE,
        "laplacian(u) = 4",
        "u_n = 2*x*n_x + 2*y*n_y on boundary; u = 1 at x = 0, y = 0",
        "1 + x^2 + y^2",
    ),
    "nonlinear neumann": (
        LINE,
        "d(exp(u)*u', x) = -pi^2*cos(pi*x)",
        "u_n = 0 on boundary; u(0) = ln(3)",
        "ln(2 + cos(pi*x))",
    ),
    "a torus": (
        TORUS,
        "laplacian(u) = -2*sin(x)*cos(y)",
        "periodic in x; periodic in y; integral(u) = 4*pi^2",
        "1 + sin(x)*cos(y)",
    ),
    "a pressure": (
        SQUARE,
        FLOW.format("y - 2", "x - 2"),
        "u = y^2 on boundary; v = x^2 on boundary; integral(p) = 0",
        {"u": "y^2", "p": "x*y - 0.25"},
        {"fields": "u v p"},
    ),
    "an outlet": (
        SQUARE,
        FLOW.format(0, 0),
        "u = y*(1 - y) elsewhere; p = 0 at x = 1; v = 0 on boundary",
        {"u": "y*(1 - y)", "p": "2 - 2*x"},
        {"fields": "u v p"},
    ),
    "a complex ODE": (TIME, "u' = c*u", "u(0) = 1", "exp(c*t)", {"parameters": {"c": -0.1 + 3j}}),
    "helmholtz": (LINE, "u'' + 100*u = 0", "u(0) = 1; u' = 10*i*u at x = 1", "exp(10*i*x)"),
    "a complex field that is real": (
        LINE,
        "u'' + i*im(u) = conj(u)",
        "u(0) = 1; u(1) = e",
        "exp(x)",
    ),
    "a plane wave": (
        RING | TIME,
        "i*u_t + u_xx + 3*abs(u)^2*u = 0",
        "u(x, 0) = exp(i*x); periodic in x",
        "exp(i*(x + 2*t))",
    ),
    "a final condition": (
        rod(),
        "u_t + u_xx = 0",
        "u(x, 1) = sin(pi*x); u = 0 on boundary",
        "sin(pi*x)*exp(pi^2*(t - 1))",
    ),
    "declared names win": (
        LINE,
        "u'' = i*du/dx + delta",
        "u = on at x = 0; u = elsewhere at x = 1",
        "x^2",
        {"parameters": {"i": 1, "du": 1, "dx": 1, "delta": 1, "on": 0, "elsewhere": 1}},
    ),
}


def problem_of(arguments):
    has_keys = len(arguments) > 4
    return state(*arguments[:4], **(arguments[4] if has_keys else {}))


@pytest.mark.parametrize("name", SOLVED)
def test_solved_as_typed(name):
    solution = dualnn.solve(problem_of(SOLVED[name]), 1e-7, budget=dualnn.Budget(seconds=15))
    errors = solution.errors()
    found = [errors[field]["rel_l2"] for field in ("u", "p", "R") if field in errors]
    assert solution.converged and max(found) < 1e-7


@pytest.mark.parametrize(
    ("domain", "conditions", "guess", "first", "value"),
    [
        (LINE, f"{ENDS}; u'(0) = 1", "sin(2*pi*x)/6", 35, 4 * np.pi**2),
        (LINE, f"{ENDS}; integral(u^2) = 1", "x*(1 - x)", 8, np.pi**2),
        (
            SQUARE,
            "u = 0 on boundary; integral(u) = 0.4",
            "16*x*y*(1 - x)*(1 - y)",
            15,
            2 * np.pi**2,
        ),
    ],
)
def test_eigenvalues(domain, conditions, guess, first, value, tmp_path):
    problem = state(
        domain, "-laplacian(u) = E*u", conditions, unknowns={"E": first}, guess={"u": guess}
    )
    dualnn.solve(problem, 1e-7).save(tmp_path / "a.pt")
    solution = dualnn.load(tmp_path / "a.pt")
    assert solution.converged and solution.fitted["E"] == pytest.approx(value, rel=1e-7)
    assert {name[0] for name in solution(**dict.fromkeys(domain, 0.5))} == {"u"}


def test_complex_results(tmp_path):
    solution = dualnn.solve(problem_of(SOLVED["helmholtz"]), 1e-9)
    assert solution(x=0.2) == pytest.approx({"u": np.exp(2j), "u_x": 10j * np.exp(2j)})
    assert solution.evaluate("sqrt(u)/u_x", x=0.2) == pytest.approx(np.exp(-1j) / 10j)
    assert solution.evaluate("integral(abs(u)^2)") == pytest.approx(1)
    solution.export(tmp_path / "u.csv")
    solution.plot(tmp_path / "u.png")
    assert (tmp_path / "u.csv").read_text().startswith("x,re(u),im(u),")


def test_functions():
    ramp, x = dualnn.solve(state(LINE, "u'' = 0", on_faces("x", "x"))), np.linspace(0.03, 0.99, 9)
    for text, truth in {
        "log10(x) + sech(x)": np.log10(x) + 1 / np.cosh(x),
        "atan2(x - 0.3, 0.6 - x) + atan2(0, -x)": np.arctan2(x - 0.3, 0.6 - x) + np.pi,
        "mod(-7*x, 2) + heaviside(x - 0.5)": -7 * x % 2 + (x > 0.5),
        "besselk(2, x) + d(Y0(x) + besseli(3, x), x)": special.kv(2, x)
        - special.y1(x)
        + special.ivp(3, x),
    }.items():
        assert ramp.evaluate(text, x=x) == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (name, options)
        for name in (
            "a callable of a field",
            "a point source",
            "an integral for a condition",
            "a complex ODE",
        )
        for options in ({"model": "mlp"}, {"solver": dualnn.PINN(12, 1)})
    ],
)
def test_networks_take_the_same_text(name, options):
    solution = dualnn.solve(problem_of(SOLVED[name]), 1e-4, **options)
    assert solution.converged and solution.errors()["u"]["rel_l2"] < 1e-4


@pytest.mark.parametrize(
    ("domain", "equation", "conditions", "hint"),
    [
        (LINE, "u'' = 1", "u(0) = 0 and u(1) = 0", "own line"),
        (LINE, "u'' = 1", "u(0) = 0, u(1) = 0", "line of its own"),
        (rod(), "u' = u_xx", "u = 0 on boundary", "name the axis"),
        (LINE, "u'' = j*u", ENDS, "imaginary unit is i"),
        ({"x": [0, "inf"]}, "u'' = u", "u(0) = 1", "double that length"),
        ({"x": [0, np.inf]}, "u'' = u", "u(0) = 1", "double that length"),
        (LINE, "u'' = u", "periodic in x; u(0) = 1", "'periodic in x' leaves"),
        (TIME, "u' = -u(t - 1)", "u(0) = 1", "delays"),
        (LINE, "u'' = 2u", ENDS, "write products"),
        (SQUARE, "div(abs(grad(u))*grad(u)) = 1", "u = 0 on boundary", "linear in the gradients"),
        (SQUARE, "laplacian(u) = delta(x - 0.5)*delta(y - 0.5)", "u = 0 on boundary", "Gaussian"),
        (LINE, "u'' = delta(x)", ENDS, "on the face"),
        (LINE, "u'' = u'^2", "u_n = 0 on boundary", r"integral\(u\) = 0"),
        (LINE, "d(exp(u)*u', x) = cos(pi*x)", "u_n = 0 on boundary", r"integral\(u\) = 0"),
        (
            SQUARE,
            "laplacian(u) = 1e-3 + cos(pi*x)",
            "u_n = 0 on boundary; integral(u) = 0",
            "balance",
        ),
        (SQUARE, "laplacian(u) = u(0.5, 0.5)", "u = 1 on boundary", "small patch"),
        (LINE, "u'' = value(u'' at x = 0.5)/2", ENDS, "fewer derivatives"),
        (LINE, "d(where(x < 0.5, 1, 4)*u', x) = u'(0.7)", ENDS, "may jump"),
        (rod(), "u_t + u_x = u(0.5, t)", "u(x, 0) = 1; u(0, t) = 0", "may jump"),
        (rod(), "u_t = u_xx", "u(x, 0) = 1; u_t = u_x at x = 0; u(1, t) = 1", r"R\(t\)"),
        (LINE, "u'' = 1", f"{ENDS}; integral(u) = 0", "nothing is left"),
        (rod(), "u_t = u_xx", "u(x, 1) = 1; u = 1 on boundary", "backwards"),
        (LINE, "u'' = -20*k(u)", ENDS, "covers 0 to 1, but the solution needs it at 2.5"),
    ],
)
def test_refusals_give_a_true_hint(domain, equation, conditions, hint):
    with pytest.raises(dualnn.ProblemError, match=hint):
        dualnn.solve(state(domain, equation, conditions, tables={"k": ([0, 1], [1, 1])}))
