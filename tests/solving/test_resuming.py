"""An interrupted run ends as an uninterrupted one does."""

import pytest
from problems import Recorder

import dualnn
from dualnn import MLP, PINN, VariableProjection
from dualnn.app.gallery import built_in
from dualnn.solving import progress
from dualnn.solving.job import Job, Monitor
from dualnn.training import optimisation

HEAT = built_in("heat")


SMALL = MLP(16, 1)


@pytest.mark.parametrize(
    ("problem", "options", "stop"),
    [
        (HEAT, {"model": SMALL, "solver": VariableProjection(steps=20, slices=2)}, 7),
        (
            HEAT,
            {"model": SMALL, "solver": dualnn.AdamLBFGS(steps=20, adam_steps=100, points=16)},
            3,
        ),
        (HEAT, {"solver": PINN(8, 2, 64, 50, 100)}, 4),
        (HEAT, {"model": dualnn.BSpline(4)}, 3),
        (HEAT, {"solver": PINN(6, steps=30)}, 3),
        (HEAT, {"model": SMALL, "solver": dualnn.GaussNewton(steps=20, points=16)}, 3),
        (
            built_in("burgers").with_parameters(nu=0.2),
            {"model": MLP(6), "solver": dualnn.LearnedBase(30, 2)},
            8,
        ),
        (built_in("burgers"), {"tol": 1e-4}, 4),
    ],
)
def test_a_resumed_run_ends_the_same(problem, options, stop, tmp_path):
    path = tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        dualnn.solve(problem, **options, checkpoint=path, monitor=Recorder(stop))
    assert "unfinished" in dualnn.load(path).message
    with pytest.raises(dualnn.CheckpointError, match="another seed"):
        dualnn.solve(problem, **options, resume=path, seed=1)
    monitors = Recorder(), Recorder()
    unbroken = dualnn.solve(problem, **options, monitor=monitors[0])
    resumed = dualnn.solve(problem, **options, resume=path, monitor=monitors[1])
    assert monitors[1].calls < monitors[0].calls
    for one, other in zip(unbroken.pieces, resumed.pieces, strict=True):
        assert one.coefficients == pytest.approx(other.coefficients, abs=1e-13)


def test_a_run_out_of_time_goes_on_with_more(tmp_path, monkeypatch):
    path, problem, monitor = tmp_path / "a.pt", built_in("burgers"), Recorder()
    with monkeypatch.context() as patch:
        patch.setattr(Job, "overdue", lambda *_: monitor.calls > 1)
        assert not dualnn.solve(problem, 1e-4, monitor=monitor, checkpoint=path).converged
    assert "budget.seconds" in dualnn.load(path).message
    assert dualnn.solve(problem, 1e-4, resume=path).converged


def test_a_run_whose_time_ran_out_before_any_progress_begins_again(tmp_path):
    path, problem = tmp_path / "a.pt", built_in("l_shape")
    stopped = dualnn.solve(problem, 1e-4, budget=dualnn.Budget(seconds=1e-6), checkpoint=path)
    assert stopped.status == "out_of_time" and dualnn.solve(problem, 1e-4, resume=path).converged


def test_training_that_stopped_ahead_of_its_deadline_goes_on(tmp_path, monkeypatch):
    path, problem, solver = tmp_path / "a.pt", built_in("ivp"), PINN(4, 1, steps=20)
    with monkeypatch.context() as patch:
        patch.setattr(optimisation._StageRun, "_any_process_is_late", lambda _: True)
        stopped = dualnn.solve(problem, solver=solver, checkpoint=path)
    resumed = dualnn.solve(problem, solver=solver, resume=path)
    assert stopped.status == "out_of_time" != resumed.status and resumed.loss < stopped.loss
    assert "would not fit" in stopped.message


def test_a_factorisation_that_is_not_begun_does_not_say_that_the_time_ran_out(monkeypatch):
    monkeypatch.setattr("dualnn.stepping.scheme.seconds_for", lambda operations: 1e9 * operations)
    stopped = dualnn.solve(built_in("l_shape"))
    assert stopped.status == "out_of_time" and "would not fit" in stopped.message


def test_progress_is_saved_without_warning(tmp_path, monkeypatch):
    class Watcher(Monitor):
        saved = False

        def progress(self, fraction, text):
            self.saved |= (tmp_path / "a.pt").exists()

    monkeypatch.setattr(progress, "SAVE_SECONDS", 0)
    dualnn.solve(built_in("wave"), checkpoint=tmp_path / "a.pt", monitor=(watcher := Watcher()))
    assert watcher.saved


def test_a_problem_with_one_more_key_is_another_problem(tmp_path):
    dualnn.solve(HEAT, checkpoint=tmp_path / "a.pt")
    other = dualnn.Problem.from_dict(HEAT.to_dict() | {"outputs": {"mean": "integral(u)"}})
    with pytest.raises(dualnn.CheckpointError, match="another problem"):
        dualnn.solve(other, resume=tmp_path / "a.pt")
