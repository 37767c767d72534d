"""The command within its budget of time, and with files that cannot be written."""

import errno
import json
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import dualnn
from dualnn.adaptive.solver import Adaptive
from dualnn.app import clock, config_file, main, settings
from dualnn.io import files
from dualnn.solving import progress

HEAT = "problem=heat", "hydra.run.dir=out"


def endless(*_):
    while True:
        time.sleep(0.01)


def metrics(tmp_path):
    return json.loads((tmp_path / "out/metrics.json").read_bytes())


@pytest.fixture
def limit(monkeypatch):
    """Gives some work a short time limit when it begins, and makes it endless."""

    def patch(owner, name):
        def work(*_):
            with clock.time_limit(0.01):
                endless()

        monkeypatch.setattr(owner, name, work)

    return patch


@pytest.mark.parametrize("alarm", [clock.ALARM, signal.SIGABRT])
def test_a_time_limit_breaks_off_and_leaves_no_trace(alarm, monkeypatch):
    monkeypatch.setattr(clock, "ALARM", alarm)
    handler = signal.getsignal(alarm)
    with pytest.raises(clock.TimeIsUp), clock.time_limit(0.01):
        endless()
    with clock.time_limit(float("inf")):
        pass
    assert signal.getsignal(alarm) == (handler or signal.SIG_DFL)


def test_the_solver_has_what_reading_leaves_less_a_reserve(run, monkeypatch):
    now, read, solve, given = time.perf_counter, settings._problem, Adaptive.run, []

    def slow(*arguments):
        monkeypatch.setattr(time, "perf_counter", lambda: now() + 400)
        return read(*arguments)

    def noted(solver, job):
        given.append(job.budget.seconds)
        return solve(solver, job)

    monkeypatch.setattr(settings, "_problem", slow)
    monkeypatch.setattr(Adaptive, "run", noted)
    assert run(*HEAT, "budget.seconds=1000") == 0
    assert 300 < given[0] < 595


def test_reading_that_outlasts_the_budget(run, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(clock, "LEAST_READING", 0.01)
    monkeypatch.setattr(settings, "_problem", endless)
    assert run(*HEAT, "budget.seconds=0.01") == 3
    assert "being read" in capsys.readouterr().err and metrics(tmp_path)["status"] == "out_of_time"


@pytest.mark.parametrize(("slow", "file", "status"), [("plot", "png", 0), ("export", "csv", 3)])
def test_what_takes_too_long_is_left_out(
    run, limit, monkeypatch, tmp_path, capsys, slow, file, status
):
    plain = getattr(dualnn.Solution, slow)
    limit(dualnn.Solution, slow)
    assert run(*HEAT, "export=csv") == status
    assert f"left out    solution.{file}, for lack of time" in capsys.readouterr().out
    assert metrics(tmp_path)["converged"] and not (tmp_path / f"out/solution.{file}").exists()
    monkeypatch.setattr(dualnn.Solution, slow, plain)
    assert run("resume=out") == 0 and (tmp_path / f"out/solution.{file}").exists()


def test_nothing_is_drawn_of_an_empty_result(run, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(clock, "LEAST_READING", 1e3)
    assert run("problem=l_shape", "budget.seconds=1e-6", "hydra.run.dir=out") == 3
    assert "nothing was solved" in capsys.readouterr().out
    assert not (tmp_path / "out/solution.png").exists()
    assert dualnn.load(tmp_path / "out").plot().axes[0].texts


def test_a_long_table_lies_beside_the_configuration(run, monkeypatch, tmp_path):
    monkeypatch.setattr(config_file, "MOST_ROWS", 3)
    t = np.linspace(0, 1, 4)
    np.savetxt(tmp_path / "k.csv", np.c_[t, 2 * t], delimiter=",")
    lines = "domain: {t: [0, 1]}", "fields: [u]", "tables: {k: k.csv}", "equations: [u_t = k(t)]"
    (tmp_path / "a.yaml").write_text("\n".join([*lines, "conditions: [u(0) = 0]"]), "utf-8")
    assert run("a.yaml", "hydra.run.dir=out", "tol=1e-3") == 0
    assert "table_1.csv" in (tmp_path / "out/config.yaml").read_text("utf-8")
    (tmp_path / "k.csv").unlink()
    assert run("resume=out") == 0


@pytest.mark.parametrize("held", ["checkpoint.pt", "metrics.json", "solution.png", "events"])
def test_a_held_file_costs_only_itself(run, monkeypatch, tmp_path, capsys, held):
    def refusing(function, position):
        def attempt(*arguments, **keys):
            if Path(arguments[position]).name.startswith(held):
                raise PermissionError(errno.EACCES, "Access is denied")
            return function(*arguments, **keys)

        return attempt

    monkeypatch.setattr(files, "PAUSES", ())
    monkeypatch.setattr(progress, "SAVE_SECONDS", 0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refusing(os.replace, 1))
        patch.setattr(Path, "open", refusing(Path.open, 0))
        assert run(*HEAT, "export=npz") == 2
    shown = capsys.readouterr()
    assert "converged to" in shown.out and held in shown.err
    (saved,) = (tmp_path / "out").glob("checkpoint*.pt")
    assert dualnn.load(saved).converged and (tmp_path / "out/solution.npz").exists()


def test_a_closed_pipe_as_windows_reports_it(monkeypatch, capfd):
    def closed(*_, **__):
        raise OSError(errno.EINVAL, "Invalid argument")

    redirected = []
    with monkeypatch.context() as patch:
        patch.setattr("builtins.print", closed)
        patch.setattr(os, "dup2", lambda *numbers: redirected.append(os.close(numbers[0])))
        main._say("text")
    assert redirected
