"""Nonlinear problems by the default solver."""

import numpy as np
import pytest
from problems import LINE, burgers_series, error, rod, state
from scipy.optimize import brentq
from scipy.special import ellipj

import dualnn
from dualnn.app.gallery import built_in

SOLVED = {
    "soliton": (
        rod(1, -20, 20),
        "u_t + 6*u*u_x + u_xxx = 0",
        "u = 2/cosh(x + 2)^2 at t = 0; periodic in x",
        "2/cosh(x + 2 - 4*t)^2",
    ),
    "steady shock": (LINE, "u*u_x = 1e-3*u_xx", "u = 0 at x = 0; u = -1 at x = 1", "-tanh(500*x)"),
    "k(T)": (
        LINE,
        "d(T^1.5*T_x, x) = 0",
        "T = 300 at x = 0; T = 1500 at x = 1",
        "(300^2.5 + (1500^2.5 - 300^2.5)*x)^0.4",
        "T",
    ),
    "radiation alone": (
        LINE,
        "T_xx = -1e2",
        "T_x = 0 at x = 0; -T_x = 5.67e-8*T^4 at x = 1",
        "(1e2/5.67e-8)^0.25 + 50*(1 - x^2)",
        "T",
    ),
    "Lane-Emden": (
        {"r": [0, 3]},
        "u_rr + 2*u_r/r + u^5 = 0",
        "u = 1 at r = 0; u_r = 0 at r = 0",
        "1/sqrt(1 + r^2/3)",
    ),
    "near blow-up": ({"t": [0, 0.999]}, "u_t = u^2", "u = 1 at t = 0", "1/(1 - t)"),
    "switch near a slice's end": (
        {"t": [0, 1]},
        "u_t = where(u < 0.4999, 1, 3)",
        "u = 0 at t = 0",
        "max(t, 3*t - 0.9998)",
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_solved(name):
    solution = dualnn.solve(state(*SOLVED[name]), 1e-7)
    assert solution.converged and error(solution) < 1e-7


def test_burgers():
    x, problem = np.linspace(-1, 1, 41), built_in("burgers").with_parameters(nu=0.03)
    solution = dualnn.solve(problem, 1e-9)
    assert solution.converged
    assert solution(x=x, t=0.8)["u"] == pytest.approx(burgers_series(x, 0.8, 0.03), abs=1e-8)


def test_the_estimate_follows_errors_that_grow():
    solution, t = dualnn.solve(built_in("rigid_body"), 1e-5), np.linspace(0, 30, 3001)
    found, truth = solution(t=t), dict(zip("pqr", ellipj(t, 0.51), strict=False))
    worst = max(np.linalg.norm(found[f] - truth[f]) / np.linalg.norm(truth[f]) for f in truth)
    assert solution.converged and 0.5 < solution.error_estimate / worst < 2


def test_continuation_stays_on_its_branch():
    problem = built_in("bratu")
    solution = dualnn.solve(problem.with_parameters(height=4))
    for load in 1.5, 2, 2.5, 3, 3.4:
        solution = dualnn.solve(problem.with_parameters(**{"lambda": load}), 1e-9, guess=solution)
    theta = brentq(lambda theta: theta - 6.8**0.5 * np.cosh(theta / 4), 4.8, 20)
    assert solution(x=0.5)["u"] == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-8)


def test_damping_keeps_newton_away_from_a_pole():
    solution = dualnn.solve(
        state({"r": [0, 1]}, "u_rr + 2*u_r/r = 100*u/(0.1 + u)", "u = 1 at r = 1")
    )
    assert solution.converged and solution(r=np.linspace(0, 1, 50))["u"].min() > -1e-6
