"""Nonlinear problems, by the default solver and through the autograd loss."""

import numpy as np
import pytest
import torch
from problems import LINE, error, rod, state
from scipy.optimize import brentq
from scipy.special import ellipj, ive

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


def burgers_series(x, t, nu):
    """The Cole-Hopf solution as a ratio of Bessel series, which suits a moderate viscosity."""
    k = np.arange(1, 60)
    terms = 2 * (-1.0) ** k * ive(k, 1 / (2 * np.pi * nu)) * np.exp(-nu * (np.pi * k) ** 2 * t)
    phases = np.pi * np.outer(x, k)
    heat = ive(0, 1 / (2 * np.pi * nu)) + np.cos(phases) @ terms
    return 2 * nu * np.pi * (np.sin(phases) @ (k * terms)) / heat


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


def test_the_map_and_the_gradient_of_the_loss():
    """For u_t = u², the map is u = (Wū + λ_t)/(W − 2λ), and needs 2λ < W."""
    problem = state({"t": [0, 0.5]}, "u_t = u^2", "u = 1 at t = 0")
    loss = dualnn.DualLoss(problem, weights=[3.0], base=torch.ones_like)
    t, size = (
        torch.linspace(0, 0.5, 5).double()[:, None],
        torch.tensor(1.5).double().requires_grad_(),
    )
    expected = (3 - size) / (3 - 2 * size * (0.5 - t))
    assert torch.allclose(loss.primal(lambda t: size * (0.5 - t), t), expected, atol=1e-12)
    assert torch.autograd.gradcheck(lambda a: loss(lambda t: a * (0.5 - t)), size)
    with pytest.raises(dualnn.ConvexityError):
        loss(lambda t: 4 * (0.5 - t))


def test_a_network_trains_on_the_rigid_body():
    problem = dualnn.Problem.from_dict(built_in("rigid_body").to_dict() | {"domain": {"t": [0, 6]}})
    solver, t = dualnn.VariableProjection(steps=10, slices=2), np.linspace(0, 6, 61)
    solution = dualnn.solve(problem, model=dualnn.MLP(24, 1), solver=solver)
    assert solution(t=t)["p"] == pytest.approx(ellipj(t, 0.51)[0], abs=1e-3)


def test_a_network_trains_on_burgers():
    problem, x = built_in("burgers").with_parameters(nu=0.1), np.linspace(-1, 1, 41)
    solution = dualnn.solve(
        problem, model=dualnn.MLP(48, 1), solver=dualnn.VariableProjection(steps=70)
    )
    assert solution(x=x, t=0.2)["u"] == pytest.approx(burgers_series(x, 0.2, 0.1), abs=0.05)


def test_audit():
    report = dualnn.audit(
        state({"t": [0, 0.5]}, "u_t = u^2", "u = 1 at t = 0"), lambda t: 1.001 / (1 - t)
    )
    assert report.error_estimate == pytest.approx(1e-3, rel=0.02)
    assert report.lower_bound == pytest.approx(1e-3, rel=0.02)
