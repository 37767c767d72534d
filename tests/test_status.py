"""Each way in which a solve can end has its status, and one function declares convergence."""

from pathlib import Path

import numpy as np
import pytest
from problems import LINE, Recorder, rod, state

import dualnn
from dualnn import Budget, Status, built_in
from dualnn.status import OUT_OF_TIME, Verdict, decide

DECAY = state({"t": [0, 1]}, "u_t = -u", "u = 1 at t = 0")
LAYER = state(LINE, "u_x = 0.001*u_xx", "u = 0 at x = 0; u = 1 at x = 1")
TIMES = np.linspace(0.1, 1, 10)
SOLVES = {
    "converged": (DECAY, {}),
    "out_of_time": (built_in("burgers"), {"budget": Budget(seconds=1e-3)}),
    "out_of_memory": (LAYER, {"budget": Budget(memory_gib=1e-7)}),
    "too_many_unknowns": (LAYER, {"budget": Budget(unknowns=10)}),
    "blow_up": (state({"t": [0, 2]}, "u_t = u^2", "u = 1 at t = 0"), {"tol": 1e-2}),
    "no_solution": (
        state(LINE, "u_xx + 5*exp(u) = 0", "u = 0 at x = 0; u = 0 at x = 1"),
        {"tol": 1e-2},
    ),
    "stalled": (DECAY, {"tol": 1e-16}),
    "unresolved": (
        state(rod(0.2, -1), "u_t + d(u^2/2, x) = 0", "u = sign(x) at t = 0; periodic in x"),
        {"tol": 1e-2},
    ),
    "missed_condition": (state(LINE, "x*u_x + u = 1", "u = 2 at x = 0"), {}),
    "model_too_small": (DECAY, {"model": dualnn.Polynomial(1, 2)}),
    "unverified": (LAYER, {"model": dualnn.Polynomial(1, 2), "budget": Budget(unknowns=10)}),
    "fit_unexplained": (
        state(
            {"t": [0, 1]},
            "u_t = -k*u",
            "u = 1 at t = 0",
            unknowns={"k": 1},
            data={"t": TIMES, "u": 1 - TIMES**2, "sigma": 0 * TIMES + 1e-3},
        ),
        {"tol": 1e-3},
    ),
}


@pytest.mark.parametrize("status", SOLVES)
def test_a_solve_ends_with_its_status_and_a_checkpoint_keeps_it(status, tmp_path):
    problem, options = SOLVES[status]
    solution = dualnn.solve(problem, **options, checkpoint=tmp_path / "run.pt")
    assert solution.status == status, solution.message
    assert solution.converged == (status == "converged") == (not solution.message)
    loaded = dualnn.load(tmp_path / "run.pt")
    assert loaded.status is Status(status) and loaded.message == solution.message
    assert loaded.scheme == solution.scheme == solution.summary()["scheme"] == "dual"


@pytest.mark.parametrize("rate", ["u", "-3*u", "-u^2"])
def test_rounding_does_not_shrink_the_slices_to_nothing(rate):
    solution = dualnn.solve(state({"t": [0, 1]}, f"u_t = {rate}", "u = 1 at t = 0"), 1e-14)
    assert solution.whole and solution.error_estimate < 1e-13


def test_a_fit_that_has_not_settled(monkeypatch):
    monkeypatch.setattr("dualnn.fitting.descent.Descent._step", lambda *_: None)
    data = {"t": TIMES, "u": np.exp(-2 * TIMES)}
    problem = state({"t": [0, 1]}, "u_t = -k*u", "u = 1 at t = 0", unknowns={"k": 1}, data=data)
    assert dualnn.solve(problem, 1e-3).status is Status.FIT_UNSETTLED


def test_a_corrected_network_has_an_estimate_but_claims_nothing():
    solution = dualnn.ErrorLoss(DECAY).corrected(lambda t: 1 - t / 2)
    assert solution.status is Status.UNVERIFIED and solution.error_estimate < 1e-2


def test_an_interrupted_pinn_is_unfinished_and_has_no_scheme(tmp_path):
    solver, path = dualnn.PINN(4, 1, 16, 50, 50), tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        dualnn.solve(DECAY, solver=solver, checkpoint=path, monitor=Recorder(2))
    loaded = dualnn.load(path)
    assert loaded.status is Status.UNFINISHED and loaded.scheme is None


@pytest.mark.parametrize(
    ("estimate", "is_complete", "objections"),
    [(6e-7, True, []), (np.nan, True, []), (0, False, []), (0, True, [Verdict(Status.UNRESOLVED)])],
)
def test_any_one_flaw_rules_out_convergence(estimate, is_complete, objections):
    assert decide(estimate, 1e-6, is_complete, objections).status is not Status.CONVERGED


def test_a_cause_counts_only_if_the_tolerance_is_missed():
    assert decide(4e-7, 1e-6, True, [None], [OUT_OF_TIME]) == Verdict(Status.CONVERGED)


def test_a_lack_of_time_goes_first_and_no_reason_is_lost():
    verdict = decide(1, 1e-6, True, [Verdict(Status.FIT_UNSETTLED)], [OUT_OF_TIME])
    assert verdict.status is Status.OUT_OF_TIME and "does not settle" in verdict.message


def test_a_verdict_cannot_be_changed():
    with pytest.raises(AttributeError):
        dualnn.solve(DECAY).error_estimate = 0


def test_every_status_is_documented_and_has_a_message():
    page = (Path(__file__).parents[1] / "docs" / "accuracy.md").read_text("utf-8")
    for status in Status:
        assert f"`{status}`" in page
        assert status is Status.CONVERGED or Verdict(status).reason
