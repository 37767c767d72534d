"""Linear problems as users write them, against closed forms."""

import numpy as np
import pytest
from problems import LINE, SQUARE, error, on_faces, rod, state

import dualnn
from dualnn.app.gallery import built_in

U, U_Y, V = "exp(x)*sin(2*y)", "2*exp(x)*cos(2*y)", "exp(x + y)"
MIXED = f"u_xx + u_xy + 2*u_yy = -7*{U} + {U_Y}"
HELD = "u = 0 at x = 0; u = 0 at x = 1"
SOLVED = {
    "mixed, Neumann": (
        SQUARE,
        MIXED,
        f"{on_faces(U, 'x')}; u = 0 at y = 0; u_y = {U_Y} at y = 1",
        U,
    ),
    "mixed, conormal": (
        SQUARE,
        MIXED,
        f"u = {U} at x = 0; u_x + u_y/2 = {U} + {U_Y}/2 at x = 1;"
        f"u = 0 at y = 0; u_x/2 + 2*u_y = {U}/2 + 2*{U_Y} at y = 1",
        U,
    ),
    "oblique": (
        SQUARE,
        f"laplacian(u) = -3*{U}",
        f"u_x = u at x = 0; u_x + u_y = {U} + {U_Y} at x = 1; {on_faces(U, 'y')}",
        U,
    ),
    "traction": (
        SQUARE,
        f"3*u_xx + u_yy + 2*v_xy = 2*{V} - {U}; v_xx + 3*v_yy + 2*u_xy = 4*{V} + 2*{U_Y}",
        f"u = {U} at x = 0; v = {V} at x = 0;"
        f"u_y + v_x = {U_Y} + {V} at x = 1; 3*u_x + v_y = 3*{U} + {V} at x = 1;"
        f"{on_faces(U, 'y')}; {on_faces(V, 'y', 'v')}",
        {"u": U, "v": V},
        "u v",
    ),
    "clamped plate": (
        SQUARE,
        f"laplacian(laplacian(u)) = 9*{U}",
        f"{on_faces(U)}; {on_faces(U, 'x', 'u_x')}; {on_faces(U_Y, 'y', 'u_y')}",
        U,
    ),
    "hinged plate": (
        SQUARE,
        "laplacian(laplacian(u)) = 4*pi^4*sin(pi*x)*sin(pi*y)",
        f"{on_faces(0)}; {on_faces(0, field='laplacian(u)')}",
        "sin(pi*x)*sin(pi*y)",
    ),
    "u_xxt": (
        rod(),
        "u_t - u_xxt = u_xx",
        f"u = sin(pi*x) at t = 0; {HELD}",
        "sin(pi*x)*exp(-pi^2*t/(1 + pi^2))",
    ),
    "absorbing end": (
        rod(),
        "u_tt = u_xx",
        "u = sin(3*x) at t = 0; u_t = -3*cos(3*x) at t = 0;"
        "u = -sin(3*t) at x = 0; u_t + u_x = 0 at x = 1",
        "sin(3*(x - t))",
    ),
    "third order": (
        rod(),
        "u_t + u_xxx = 0",
        "u = sin(x) at t = 0; u = sin(t) at x = 0;"
        "u = sin(1 + t) at x = 1; u_x = cos(1 + t) at x = 1",
        "sin(x + t)",
    ),
    "two inflows": (
        rod(),
        "a_t + a_x = 0; b_t + 2*b_x = a_x",
        "a = sin(x) at t = 0; b = sin(x) at t = 0; a = -sin(t) at x = 0; b = -sin(t) at x = 0",
        {"b": "sin(x - t)"},
        "a b",
    ),
    "time first, varying": (
        {"t": [5, 6], "z": [100, 101]},
        "u_t = (t - 5)*u_zz",
        "u = sin(pi*z) at t = 5; u = 0 at z = 100; u = 0 at z = 101",
        "sin(pi*z)*exp(-pi^2*(t - 5)^2/2)",
    ),
    "a micron, a year": (
        rod(3.15e7, 0, 1e-6),
        "c_t = 1e-20*c_xx",
        "c = 1e24*cos(1e6*pi*x) at t = 0; c_x = 0 at x = 0; c_x = 0 at x = 1e-6",
        "1e24*cos(1e6*pi*x)*exp(-pi^2*1e-8*t)",
        "c",
    ),
    "volts and amperes": (
        rod(1e-6, 0, 100),
        "V_x = -2.5e-7*I_t; I_x = -1e-10*V_t",
        "V = sin(pi*x/100) at t = 0; I = 0 at t = 0; V = 0 at x = 0; V = 0 at x = 100",
        {"V": "sin(pi*x/100)*cos(2e6*pi*t)"},
        "V I",
    ),
    "kelvins and metres": (
        LINE,
        "50*T_xx = -1e4; d(2e11*(w_x - 1e-5*(T - 300)), x) = 0",
        f"{on_faces(300, 'x', 'T')}; {on_faces(0, 'x', 'w')}",
        {"w": "1e-3*(x^2/2 - x^3/3 - x/6)"},
        "T w",
    ),
    "stiff decay": (
        {"t": [0, 3e7]},
        "a_t = -1e-7*a; b_t = 1e-7*a - 1e3*b",
        "a = 1e20 at t = 0; b = 0 at t = 0",
        {"b": "1e13/(1e3 - 1e-7)*(exp(-1e-7*t) - exp(-1e3*t))"},
        "a b",
    ),
    "disk": (
        {"r": [0, 1], "p": [0, "2*pi"]},
        "u_rr + u_r/r + u_pp/r^2 = 0",
        "periodic in p; u = 1 + cos(2*p) at r = 1",
        "1 + r^2*cos(2*p)",
    ),
    "cube": (
        SQUARE | {"z": [0, 1]},
        f"laplacian(u) = -4*{U}*cos(z)",
        on_faces(f"{U}*cos(z)", "xyz"),
        f"{U}*cos(z)",
    ),
    "drifting plate": (
        SQUARE | {"t": [0, 0.5]},
        "u_t + u_x = 0.1*laplacian(u)",
        f"u = sin(2*pi*x)*sin(pi*y) at t = 0; periodic in x; {on_faces(0, 'y')}",
        "sin(2*pi*(x - t))*sin(pi*y)*exp(-pi^2*t/2)",
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_solved(name):
    solution = dualnn.solve(state(*SOLVED[name]), 1e-6)
    assert solution.converged and error(solution) < 1e-6


def test_data_that_switch_on_later():
    problem = state(
        rod(), "u_t = u_xx", "u = 0 at t = 0; u = 0 at x = 0; u = where(t > 0.6, 1, 0) at x = 1"
    )
    solution, k = dualnn.solve(problem, 1e-5), np.pi * np.arange(1, 50)
    truth = 0.5 + 2 * np.sum(np.cos(k) * np.sin(k / 2) * np.exp(-0.1 * k**2) / k)
    assert solution.converged and solution(x=0.5, t=0.7)["u"] == pytest.approx(truth, abs=1e-5)


def test_the_final_time_is_no_outlier():
    solution, x = dualnn.solve(built_in("heat"), 1e-8), np.linspace(0, 1, 101)[:, None]
    t = np.linspace(0, 1, 41)
    truth = 1 + np.sin(np.pi * x / 2) * np.exp(-(np.pi**2) * t / 4)
    errors = np.abs(solution(x=x, t=t)["u"] - truth).max(axis=0)
    assert errors[-1] <= errors[:-1].max() and errors[-1] < 1e-8


@pytest.mark.parametrize(
    ("domain", "equations", "conditions", "truth"),
    [
        (
            rod(),
            "u_t = u_xx + v; v_t = v_xx",
            f"u = sin(pi*x) at t = 0; v = 0 at t = 0; {HELD}; {on_faces(0, 'x', 'v')}",
            "sin(pi*x)*exp(-pi^2*t)",
        ),
        ({"t": [0, 5]}, "u_t = -u; v_t = u - exp(-t)", "u = 1 at t = 0; v = 0 at t = 0", "exp(-t)"),
    ],
)
def test_a_field_that_is_zero(domain, equations, conditions, truth):
    """Nothing drives the first one; the second one's source cancels."""
    solution = dualnn.solve(state(domain, equations, conditions, {"u": truth, "v": "0"}, "u v"))
    assert (
        solution.converged and error(solution) < 1e-6 and solution.errors()["v"]["rel_l2"] < 1e-10
    )


@pytest.mark.parametrize(
    ("equations", "levels"),
    [
        ("-u_xx + 1e-30*v = 2; -v_xx - u = 1600*sin(40*x) - x*(1 - x)", (0, 0)),
        ("-u_xx = 2; -v_xx + sinh(u - 293) = 1600*sin(40*x) + sinh(x*(1 - x))", (293, 0)),
        ("-u_xx = 2; -v_xx - exp(293 - v) = 1600*sin(40*x) - exp(-sin(40*x))", (0, 293)),
    ],
)
def test_a_field_is_not_taken_for_zero_beside_a_guess_at_its_size(equations, levels):
    truth = {"u": f"{levels[0]} + x*(1 - x)", "v": f"{levels[1]} + sin(40*x)"}
    conditions = ";".join(on_faces(value, "x", field) for field, value in truth.items())
    solution = dualnn.solve(state({"x": [0, 1]}, equations, conditions, truth, "u v"), 1e-8)
    assert solution.converged and error(solution) < 2 * solution.error_estimate + 1e-13


def test_a_tiny_field_is_not_taken_for_zero():
    conditions = f"u = sin(pi*x) at t = 0; v = 0 at t = 0; {HELD}; {on_faces(0, 'x', 'v')}"
    truth = {"v": "1e-14*t*sin(pi*x)*exp(-pi^2*t)"}
    solution = dualnn.solve(
        state(rod(), "u_t = u_xx; v_t = v_xx + 1e-14*u", conditions, truth, "u v")
    )
    assert solution.converged and error(solution) < 1e-6
