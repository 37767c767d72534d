"""Trained dual networks and the PINN: accuracy and the guard."""

import pytest
import torch
from problems import LINE, Recorder, error, rod, state

import dualnn
from dualnn import MLP, PINN, VariableProjection
from dualnn.app.gallery import built_in

HEAT = built_in("heat")
SMALL = MLP(16, 1)


@pytest.mark.parametrize("model", [MLP(40, 1), dualnn.KAN(5), dualnn.FreeRePU()])
def test_training_beats_frozen_layers(model):
    frozen = dualnn.solve(HEAT, model=model, solver="closed_form")
    trained = dualnn.solve(HEAT, model=model, solver=VariableProjection(steps=30))
    assert error(trained) < min(3e-4, error(frozen) / 1.5)
    assert (
        trained.error_estimate == pytest.approx(error(trained), rel=0.3) and not trained.converged
    )


def test_free_knots_beat_uniform_ones():
    problem = built_in("steady_convection")
    free, uniform = (
        dualnn.solve(problem, model=kind(10, 2, 3), solver=solver)
        for kind, solver in ((dualnn.FreeRePU, "varpro"), (dualnn.RePU, None))
    )
    assert error(free) < error(uniform) / 10


@pytest.mark.parametrize(
    ("kind", "steps", "largest"),
    [
        (dualnn.Adam, {"steps": 200}, 0.2),
        (dualnn.LBFGS, {"steps": 100}, 0.04),
        (dualnn.AdamLBFGS, {"adam_steps": 100, "steps": 60}, 0.04),
    ],
)
def test_optimisers_learn_from_a_zero_base_state(kind, steps, largest):
    solver = kind(base="zero", points=16, **steps)
    assert error(dualnn.solve(HEAT, model=SMALL, solver=solver)) < largest


def test_the_guard_refines_a_rule_that_is_too_coarse():
    monitor, solver = Recorder(), VariableProjection(steps=30, points=5)
    solution = dualnn.solve(HEAT, model=MLP(30, 1), solver=solver, monitor=monitor)
    first = monitor.curves[0]
    assert first["training/loss"] < 1e3 * solution.loss < 0  # it did collapse
    assert monitor.curves[-1]["training/refinements"] > 0 and error(solution) < 1e-3


def test_a_collapse_is_not_a_result(monkeypatch):
    monkeypatch.setattr("dualnn.training.dual_objective.MAX_POINTS", (1, 1, 1))
    with pytest.raises(dualnn.TrainingError, match="collapsed"):
        dualnn.solve(HEAT, model=MLP(30, 1), solver=VariableProjection(steps=10, points=4))


def test_a_loss_that_is_not_finite_leaves_the_checkpoint(tmp_path):
    with pytest.raises(dualnn.TrainingError, match="not finite"):
        dualnn.solve(
            HEAT, model=SMALL, solver=dualnn.Adam(learning_rate=1e300), checkpoint=tmp_path / "a.pt"
        )
    assert error(dualnn.load(tmp_path / "a.pt")) < 0.1


def test_seeds_reproduce_and_leave_torch_alone():
    before, solver = torch.get_rng_state(), VariableProjection(steps=5)
    losses = [dualnn.solve(HEAT, model=SMALL, solver=solver, seed=seed).loss for seed in (1, 1, 2)]
    assert losses[0] == losses[1] != losses[2]
    assert torch.equal(before, torch.get_rng_state())


LAYERED = state(
    LINE,
    "d(where(x < 0.4, 1, 4)*u_x, x) = 0",
    "u = 300 at x = 0; 4*u_x = 311 - u at x = 1",
    "300 + 11/1.55*min(x, 0.3 + x/4)",
)
PERIODIC = state(
    rod(0.5), "u_t + u_x = 0", "u = sin(2*pi*x) at t = 0; periodic in x", "sin(2*pi*(x - t))"
)


@pytest.mark.parametrize(
    ("problem", "largest"), [(LAYERED, 1e-4), (PERIODIC, 3e-2), (built_in("cantilever"), 1e-2)]
)
@pytest.mark.parametrize(
    "options",
    [
        {"model": MLP(32, 1), "solver": VariableProjection(steps=10)},
        {"solver": PINN(12, 2, 128, 50, 200)},
    ],
)
def test_jumps_periods_and_units(problem, largest, options):
    assert error(dualnn.solve(problem, **options)) < largest


@pytest.mark.parametrize(
    "options",
    [
        {"model": "mlp", "device": "nothing"},
        {"model": "repu", "solver": "adam"},
        {"model": "mlp", "solver": "adaptive"},
        {"model": MLP(10**6)},
        {"guess": 1},
    ],
)
def test_mistakes(options):
    with pytest.raises(dualnn.ProblemError):
        dualnn.solve(HEAT, **options)
