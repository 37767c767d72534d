"""Equations and conditions that do not fit are refused."""

import pytest
from problems import LINE, SQUARE, error, on_faces, rod, state

import dualnn

HELD = "u = 0 at x = 0; u = 0 at x = 1"


@pytest.mark.parametrize(
    ("equation", "conditions", "cause"),
    [
        ("u_t = -u_xx", HELD, "ill-posed"),
        ("u_tt + u_xx = 0", f"u_t = 0 at t = 0; {HELD}", "ill-posed"),
        ("u_t + u_xxx = 0", f"u_x = 0 at x = 0; {HELD}", "Too many conditions at x = 0"),
        ("u_t = u_x", "u = 0 at x = 0", "x = 0"),
        ("u_t = u_xx + u_x/x", HELD, "state no condition"),
        ("u_t = u_xx", "u = 0 at x = 0; u_t = -u_x at x = 1", "lower order"),
        ("u_t = u_xx", "u = 0 at x = 0; u^4 = 16 at x = 1", "': it is linear in none"),
        ("u_tt = u_xx", "u_t = 0 at t = 0; u_t = t at x = 0; u = 0 at x = 1", "Integrate it"),
    ],
)
def test_refused(equation, conditions, cause):
    with pytest.raises(dualnn.ProblemError, match=cause):
        dualnn.solve(state(rod(), equation, f"u = 0 at t = 0; {conditions}"))


SINE, TIME, SLAB = "u = sin(pi*x) at t = 0", {"t": [0, 1]}, SQUARE | {"t": [0, 0.1]}
TORUS = "u = 1 at t = 0; periodic in x; periodic in y"
PAIR, ONES = f"{SINE}; v = 1 at t = 0", "u = 1 at t = 0; v = 1 at t = 0"
BOTH_HELD = f"{PAIR}; {HELD}; {on_faces(1, 'x', 'v')}"
REFUSED = {
    "ill-posed": [
        (rod(), "u_t + u*u_x = -0.01*u_xx", f"{SINE}; periodic in x"),
        (rod(), "u_t + u*u_x + u_xxx = -0.01*u_xx", f"{SINE}; periodic in x"),
        (rod(), "u_t + u*u_x = (1 - 2*t)*u_xx", f"{SINE}; {HELD}"),
        (rod(), "u_t = d((u - 0.01)*u_x, x)", f"{SINE}; {HELD}"),
        (rod(), "u_t = d(u_x/(1 + u_x^2), x)", f"{SINE}; {HELD}"),
        (SLAB, "u_t = u_xx + 100*u_yy + 20.1*u_xy", TORUS),
        (rod(), "u_t = u_xx + 2*v*v_xx; v_t = 2*u_xx + v_xx", BOTH_HELD),
        (SQUARE, "u_y = -u_xx", f"u = 1 at y = 0; {HELD}"),
        (SQUARE, "u_y = u_xx", f"u = 1 at y = 1; {HELD}"),
        (SQUARE, "u_yy = -u_xx", f"u = 1 at y = 0; u_y = 0 at y = 0; {HELD}"),
    ],
    "not independent": [
        (rod(), "u_t + v_t = u_xx + v_xx; 2*u_t + 2*v_t = 2*u_xx + 2*v_xx", BOTH_HELD),
        (TIME, "u_t + v_t = -u*v; (1 + u^2)*(u_t + v_t + u*v) = 0", ONES),
        (TIME, "u^2 + v^2 = 2; u*u_t + v*v_t = 0", ONES),
        (LINE, "d(v*u_x, x) = 1; v*u_xx + v_x*u_x = 1", f"{HELD}; v = 1 at x = 0"),
        (LINE, "u_x + v_x = u; u_xx + v_xx = u_x", f"{HELD}; v = 1 at x = 0"),
    ],
    "do not determine what enters": [
        (rod(), "u_t + u_x = v; v_t - v_x = u", f"{PAIR}; v = 1 at x = 0; u = 0 at x = 1"),
        (
            rod(),
            "v_t + 4e6*u_x = 0; u_t + v_x = 0",
            f"{PAIR}; u = 0 at x = 0; v + 2e3*u = 1 at x = 1",
        ),
        (rod(), "u_t + u*u_x = 0; v_t = v_x", f"{ONES}; v = 1 at x = 0; u = 1 at x = 1"),
        (rod(), "u_tt = u_xx", f"{SINE}; u_t = 0 at t = 0; u = 0 at x = 0; u_t = u_x at x = 1"),
    ],
    "missing": [
        (rod(), "u_t = u_xx; v_x = u", f"{SINE}; {HELD}"),
        (rod(), "u_t = u_xx; v_x = u", f"{SINE}; {HELD}; u_x = 0 at x = 0"),
        (rod(), "u_t + u*u_x = 1", "u = 0 at t = 0"),
        (rod(), "u_t + u*u_x = 0", "u = 1 - 2*x at t = 0"),
        (LINE, "u_xx = sin(x)/x", "u = 0 at x = 1"),
    ],
    "contradict": [(TIME, "u_t = -v; v = 2*u", ONES)],
    "cannot be imposed": [(TIME, "u_t = u/t", "u = 0 at t = 0")],
}


def stated(domain, equations, conditions, exact=None):
    return state(domain, equations, conditions, exact, "u v" if ";" in equations else "u")


@pytest.mark.parametrize(("cause", "text"), [(c, t) for c in REFUSED for t in REFUSED[c]])
def test_refused_by_name(cause, text):
    with pytest.raises(dualnn.ProblemError, match=cause):
        stated(*text).system.describe()


@pytest.mark.parametrize(
    "text",
    [
        (rod(), "u_t + u*u_x + u_xx + 1e-4*u_xxxx = 0", f"{SINE}; periodic in x"),
        (rod(), "u_t = laplacian(u^2)", f"u = max(0, 0.1 - (x - 0.5)^2) at t = 0; {HELD}"),
        (rod(), "u_t = d((u - 5)*u_x, x)", "u = 6 at t = 0; periodic in x"),
        (rod(), "u_t + u*u_xxx + 3*u_x*u_xx = 0", "u = 1.01 + sin(2*pi*x) at t = 0; periodic in x"),
        (rod(), "u_t = -v*u_xx; v_xx = u", f"{SINE}; {HELD}; {on_faces(0, 'x', 'v')}"),
        (SLAB, "u_t = u_xx + 100*u_yy + 19.9*u_xy", TORUS),
        (TIME, "u_t = 1e14*(v - u); v_t = 1e14*(u - v)", ONES),
        (rod(), "v_t + d(v*u, x) = 0; u_t + u*u_x + 1e-3*v_x = 0", f"{PAIR}; {HELD}"),
        (rod(), "v_t + u_x = 0; u_t + d(u^2/v + v^2/2, x) = 0", f"{PAIR}; {HELD}"),
    ],
)
def test_accepted(text):
    assert stated(*text).system.faces


DECAY = "exp(-pi^2*t)"
BIOT = "u_xx = v_x; v_t + u_xt = v_xx"
DRAINED = (
    "v = sin(pi*x/2) at t = 0; v = 0 at x = 0; u_x = v at x = 0; u = 0 at x = 1; v_x = 0 at x = 1"
)
PRESSURE = "sin(pi*x/2)*exp(-pi^2*t/8)"


@pytest.mark.parametrize(
    ("domain", "equations", "conditions", "v"),
    [
        (
            rod(0.2),
            "u_t = u_xx; v_x = u",
            f"{SINE}; {HELD}; v = 0 at x = 0",
            f"(1 - cos(pi*x))/pi*{DECAY}",
        ),
        (
            rod(0.2),
            "u_t = u_xx; v_x = u",
            f"{SINE}; {HELD}; v = 0 at x = 1",
            f"-(1 + cos(pi*x))/pi*{DECAY}",
        ),
        (rod(0.2), BIOT, DRAINED, PRESSURE),
        (rod(0.2), BIOT, f"{DRAINED}; u = -2/pi*cos(pi*x/2) at t = 0", PRESSURE),
        (TIME, "u_t = -v; v = 2*u", "u = 1 at t = 0; v = 2 at t = 0", "2*exp(-2*t)"),
        (TIME, "u_t = -v; v = 2*u", "v = 2 at t = 0", "2*exp(-2*t)"),
        (TIME, "u_t + v_t = -3*u; v = 2*u", "u = 1 at t = 0", "2*exp(-t)"),
        (
            SQUARE,
            "u_x + u_y = 0; v_x + v_y = u",
            "u = 1 - y at x = 1; u = x - 1 at y = 1; v = 1 - y at x = 1; v = x*(x - 1) at y = 1",
            "x*(x - y)",
        ),
    ],
)
def test_systems_that_a_plain_count_would_refuse(domain, equations, conditions, v):
    solution = dualnn.solve(stated(domain, equations, conditions, {"v": v}), 1e-6)
    assert solution.converged and error(solution) < 1e-6
