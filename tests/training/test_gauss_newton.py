"""Gauss-Newton steps for dual networks and for the PINN, and what a trained run keeps."""

import numpy as np
import pytest
import torch
from problems import LINE, Recorder, error, rod, state
from torch import distributed

import dualnn
from dualnn import KAN, MLP, PINN, GaussNewton, LearnedBase
from dualnn.app.gallery import built_in

HEAT = built_in("heat")


@pytest.mark.parametrize("model", [MLP(24), KAN(4), KAN(3, 2), dualnn.FreeRePU(15)])
def test_dual_networks_beat_frozen_layers(model):
    frozen, trained = (
        dualnn.solve(HEAT, model=model, solver=GaussNewton(steps=n, points=28)) for n in (0, 10)
    )
    assert error(trained) < error(frozen) / 2


def test_a_dual_network_on_a_nonlinear_problem():
    problem = state({"t": [0, 0.6]}, "u_t = u^2", "u = 1 at t = 0", "1/(1 - t)")
    assert error(dualnn.solve(problem, model=MLP(12), solver=GaussNewton(steps=20))) < 1e-5


WALL = state(
    LINE,
    "d(where(x < 0.3, 1, 300)*u_x, x) = -where(x < 0.3, 0, 10)",
    "u = 1 at x = 0; u_x = 0 at x = 1",
    "1 + 7*min(x, 0.3) + (0.49 - (1 - max(x, 0.3))^2)/60",
)
TABLE = state(
    LINE,
    "d(k(x)*u_x, x) = 0",
    "u = 0 at x = 0; u = 1 at x = 1",
    "log(1 + x)/log(2)",
    tables={"k": ([0, 1], [1, 2])},
)
DRIFT = state(
    rod(0.5), "u_t + u_x = 0", "u = sin(2*pi*x) at t = 0; periodic in x", "sin(2*pi*(x - t))"
)


@pytest.mark.parametrize("problem", [HEAT, WALL, TABLE, DRIFT, built_in("cantilever")])
def test_the_pinn_stops_at_the_tolerance(problem):
    solution = dualnn.solve(problem, 1e-4, solver=PINN())
    assert solution.converged and error(solution) < 1e-4


@pytest.mark.parametrize("solver", [GaussNewton(steps=999), dualnn.VariableProjection(steps=999)])
def test_dual_networks_stop_at_the_tolerance(solver):
    monitor = Recorder()
    solution = dualnn.solve(HEAT, 1e-4, model=MLP(24, 1), solver=solver, monitor=monitor)
    assert solution.converged and error(solution) < 1e-4 and len(monitor.curves) < 50


RUNS = {
    "learned": {"model": MLP(6), "solver": LearnedBase(10, slices=2)},
    "kan": {"model": KAN(3), "solver": LearnedBase(10)},
    "dual": {"model": MLP(12), "solver": GaussNewton(steps=3, slices=2, points=16)},
    "varpro": {
        "model": KAN(2),
        "solver": dualnn.VariableProjection(base=lambda p: p.cos(), steps=3, points=16),
    },
    "pinn": {"solver": PINN(6, steps=10)},
    "adam": {"solver": PINN(6, 1, 32, 5, 5)},
}


@pytest.mark.parametrize("name", RUNS)
def test_the_network_gives_the_solution_also_after_loading(name, tmp_path):
    solution = dualnn.solve(HEAT, **RUNS[name], checkpoint=tmp_path / "a.pt")
    points = torch.rand(50, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    truth = solution(x=points[:, 0].numpy(), t=points[:, 1].numpy())
    for network in solution.network, dualnn.load(tmp_path / "a.pt").network:
        values = network(points.requires_grad_())
        assert values.detach().numpy() == pytest.approx(truth["u"][:, None], abs=1e-5)
        derivatives = torch.autograd.grad(values.sum(), points)[0][:, 0].numpy()
        shifted = solution(x=points.detach()[:, 0].numpy() + 1e-6, t=points.detach()[:, 1].numpy())
        assert derivatives == pytest.approx((shifted["u"] - truth["u"]) / 1e-6, abs=1e-3)
        points = points.detach()


@pytest.mark.parametrize("name", ["learned", "dual", "pinn"])
def test_a_run_starts_from_anothers_weights(name):
    first = dualnn.solve(HEAT, **RUNS[name])
    assert error(dualnn.solve(HEAT, **RUNS[name], start=first)) < error(first)
    with pytest.raises(dualnn.ProblemError, match="cannot begin with"):
        dualnn.solve(HEAT, model="repu_free", start=first)


def test_a_users_own_process_group_is_left_alone(tmp_path, monkeypatch):
    alone = dualnn.solve(HEAT, **RUNS["learned"])
    monkeypatch.setattr(distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(distributed, "get_world_size", lambda: 2)
    monkeypatch.setattr(distributed, "get_rank", lambda: 1)
    inside = dualnn.solve(HEAT, **RUNS["learned"], checkpoint=tmp_path / "a.pt")
    assert inside.loss == alone.loss == dualnn.load(tmp_path / "a.pt").loss


def test_the_pinns_keys_choose_its_optimiser():
    assert PINN(adam_steps=5).uses_adam and not PINN(steps=5).uses_adam
    with pytest.raises(dualnn.ProblemError, match="adam_lbfgs"):
        PINN(learning_rate=np.float64(0.1), optimiser="gauss_newton")
