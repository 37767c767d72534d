"""Checkpoints that earlier releases wrote open, and their unfinished runs resume."""

import numpy as np
import pytest
import torch
from problems import DATA, Recorder, error

import dualnn
from dualnn import MLP, PINN, LearnedBase


def test_format_version_1():
    solution = dualnn.load(DATA / "version_1.pt")
    assert solution.converged and solution.errors()["u"]["rel_l2"] < 1e-6


def test_format_version_2():
    solution = dualnn.load(DATA / "version_2.pt")
    assert solution.outputs["mean"] == pytest.approx(1 - 1 / np.e, rel=1e-7)
    middle = solution.network(torch.tensor([[0.5]], dtype=torch.float64))
    assert middle.item() == pytest.approx(np.exp(-0.5), rel=1e-7)


def test_a_stored_region_opens():
    solution = dualnn.load(DATA / "version_2_region.pt")
    assert solution.pieces[0].mesh.factors[0].triangles.layers.any()
    assert solution(x=0.99, y=0.2)["u"] == pytest.approx(np.exp(-0.5), rel=1e-2)
    assert solution.evaluate("integral(1 on boundary)") == pytest.approx(4)


@pytest.mark.parametrize(
    ("name", "options", "largest"),
    [
        ("adaptive", {}, 1e-6),
        ("solved_base", {"model": dualnn.BSpline(4, 5)}, 1e-6),
        (
            "closed_form",
            {"model": dualnn.Polynomial(1, 5), "solver": dualnn.ClosedForm(slices=3)},
            1e-5,
        ),
        ("pinn", {"solver": PINN(4, 1, 32, 50, 100)}, 1e-3),
        (
            "training",
            {"model": dualnn.MLP(8, 1), "solver": dualnn.VariableProjection(steps=20)},
            1e-5,
        ),
    ],
)
def test_unfinished_runs_of_format_version_1(name, options, largest):
    path = DATA / f"version_1_{name}.pt"
    solution = dualnn.solve(dualnn.load(path).problem, **options, resume=path)
    assert solution.whole and solution.errors()["u"]["rel_l2"] < largest


def test_a_resumed_run_keeps_the_defaults_that_it_began_with():
    """A free model's default solver was `varpro` when this run was interrupted."""
    path = DATA / "version_1_defaults.pt"
    solution = dualnn.solve(dualnn.load(path).problem, model="repu_free", resume=path)
    assert solution.networks[0]["kind"] == "dual" and solution.errors()["u"]["rel_l2"] < 1e-4


@pytest.mark.parametrize("name", ["1_adaptive", "2_periodic"])
def test_an_old_run_is_not_resumed_by_a_chosen_scheme(name):
    path, solver = DATA / f"version_{name}.pt", dualnn.Adaptive(scheme="galerkin")
    stored = dualnn.load(path)
    tol = torch.load(path, weights_only=True)["run"]["settings"]["tol"]
    with pytest.raises(dualnn.CheckpointError, match="another solver"):
        dualnn.solve(stored.problem, tol, solver=solver, resume=path)


def test_a_pinn_of_format_version_1_with_a_jump():
    path = DATA / "version_1_pinn_jump.pt"
    solution = dualnn.solve(dualnn.load(path).problem, solver=PINN(6, 1, 32, 50, 150), resume=path)
    assert solution.errors()["u"]["rel_l2"] < 1e-3


@pytest.mark.parametrize(
    ("name", "options", "scheme", "largest"),
    [
        ("periodic", {"tol": 1e-4}, "dual", 1e-4),
        ("galerkin_box", {"tol": 1e-3}, "galerkin", 1e-3),
        ("region_march", {"tol": 1e-2}, "galerkin", 1e-2),
        ("region_nonlinear", {"tol": 1e-3}, "galerkin", 5e-4),  # its first sweep left 7e-4
        ("learned_box", {"model": MLP(4, 1), "solver": LearnedBase(20, 2)}, "dual", 1e-4),
        (
            "learned_region",
            {"tol": 1e-2, "model": MLP(3, 1), "solver": LearnedBase(10, 2)},
            "dual",
            1e-2,
        ),
        ("pinn", {"solver": PINN(4, 1, steps=30)}, None, 1e-4),
        ("fit", {}, "dual", 1e-6),
        ("out_of_time", {"tol": 1e-7}, "dual", 1e-7),
    ],
)
def test_unfinished_runs_of_format_version_2(name, options, scheme, largest):
    path, monitor = DATA / f"version_2_{name}.pt", Recorder()
    stored = dualnn.load(path)
    assert stored.status == ("out_of_time" if name == "out_of_time" else "unfinished")
    solution = dualnn.solve(stored.problem, **options, resume=path, monitor=monitor)
    assert monitor.calls and solution.whole and error(solution) < largest
    assert solution.scheme == scheme and (solution.converged or "solver" in options)


@pytest.mark.parametrize(
    ("name", "options", "scheme", "largest"),
    [
        ("box", {"tol": 1e-4}, "dual", 1e-4),
        ("region", {"tol": 1e-2}, "galerkin", 1e-2),
        ("learned", {"model": MLP(4, 1), "solver": LearnedBase(20, 2)}, "dual", 1e-3),
    ],
)
def test_unfinished_runs_of_format_version_3(name, options, scheme, largest):
    path = DATA / f"version_3_{name}.pt"
    stored = dualnn.load(path)
    assert (stored.status, stored.scheme) == ("unfinished", scheme) and error(stored) < 0.1
    solution = dualnn.solve(stored.problem, **options, resume=path)
    assert solution.whole and error(solution) < largest


@pytest.mark.parametrize(
    ("message", "status"),
    [
        ("The tolerance was not met: the time ran out (budget.seconds).", "out_of_time"),
        (
            "The tolerance was not met: the mesh needs about 4 GiB (budget.memory_gib).",
            "out_of_memory",
        ),
        (
            "The tolerance was not met: at t = 1; the solution or its slope blows up there.",
            "blow_up",
        ),
        ("The tolerance was not met: the Newton steps do not converge.", "no_solution"),
        (
            "This model does not reach 1e-06; enlarge it or use the default solver.",
            "model_too_small",
        ),
        ("The misfit is 9 times the stated noise.", "fit_unexplained"),
    ],
)
def test_the_status_of_an_old_checkpoint_follows_from_its_message(message, status, tmp_path):
    content = torch.load(DATA / "version_2.pt", weights_only=True)
    content["solution"] |= {"converged": False, "message": message}
    torch.save(content, tmp_path / "a.pt")
    solution = dualnn.load(tmp_path / "a.pt")
    assert (solution.status, solution.message) == (status, message)


def test_an_old_checkpoint_that_is_incomplete_is_refused(tmp_path):
    torch.save({"format": "dualnn", "version": 1, "solution": {}}, tmp_path / "a.pt")
    with pytest.raises(dualnn.CheckpointError, match="no complete solution"):
        dualnn.load(tmp_path / "a.pt")
