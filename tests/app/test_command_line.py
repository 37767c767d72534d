"""The application as users of Hydra, TensorBoard and a shell meet it."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import dualnn

TRAIN = [sys.executable, Path(__file__).parents[2] / "train.py"]
DECAY = """
domain: {t: [0, 1]}
fields: [u]
parameters: {kappa: 2, κ: 1}
equations: [u_t = -kappa*κ*u]
conditions: [u = 1 at t = 0]
outputs: {rate: -u_t/u, total: integral(u)}
"""


@pytest.fixture
def write(tmp_path):
    def put(name, text=DECAY):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")

    put("decay.yaml")
    return put


def rates(folder):
    found = [json.loads(path.read_text()) for path in folder.rglob("metrics.json")]
    return pytest.approx(sorted(metrics["outputs"]["rate"] for metrics in found), rel=1e-2)


def test_outputs_are_printed_saved_and_plotted(run, write, tmp_path, capsys):
    assert run("decay.yaml", "hydra.run.dir=out", "export=csv", "export_points.t=5") == 0
    assert "output total 0.43233" in capsys.readouterr().out
    table = np.loadtxt(tmp_path / "out/outputs.csv", delimiter=",", skiprows=1)
    assert table[:, 1] == pytest.approx(2, rel=1e-4) and (tmp_path / "out/outputs.png").exists()
    assert len((tmp_path / "out/solution.csv").read_text().splitlines()) == 6


ON_WINDOWS = sys.platform == "win32"


@pytest.mark.parametrize(
    "name",
    [
        "my stäb (2) [a=b], ~1.yaml",
        "it's ${a} $x$ ..yaml" if ON_WINDOWS else "it's ${a} $\\x$ ..yaml",
    ],
)
def test_odd_file_names(run, write, tmp_path, name):
    write(name)
    assert run(name) == run(f"problem_file={name}", "problem.parameters.κ=sqrt(9)") == 0
    assert rates(tmp_path) == [2, 6]
    assert not any(folder.name[-1] in ". " for folder in (tmp_path / "checkpoints").iterdir())


@pytest.mark.parametrize(
    ("setting", "status"),
    [("parameters: {kappa: 1}", 0), ("parameters: {kapa: 1}", 2), ("fields: [v]", 2)],
)
def test_parameters_beside_a_problem_file(run, write, tmp_path, setting, status):
    text = f"problem_file: decay.yaml\nproblem: {{{setting}}}"
    write("own/experiment/mine.yaml", f"# @package _global_\n{text}")
    write("own/mine.yaml", f"defaults: [config, _self_]\n{text}")
    assert run("--config-dir", "own", "experiment=mine") == status
    assert run("-cd", "own", "-cn", "mine") == status
    assert rates(tmp_path) == ([] if status else [1, 1])


def test_two_problems_are_refused(run, write, capsys):
    assert run("problem=heat", "decay.yaml") == 2
    assert "leave out one" in capsys.readouterr().err


def test_a_problem_in_a_config_dir(run, write, tmp_path):
    write("own/problem/mine.yaml", DECAY.replace("κ*u", "κ*k(t)*u") + "tables: {k: k.csv}")
    write("own/problem/k.csv", "t,k\n0,5\n1,5")
    common = "--config-dir", "own", "problem=mine", "hydra.job.chdir=True"
    assert run(*common, "seed=3", "problem.parameters.kappa=${seed}", "tol=1e-9") == 0
    assert run(*common, "problem.parameters.kapa=1") == run(*common, "tol=${nothing}") == 2
    assert run("decay.yaml", "hydra.job.chdir=True") == 0
    assert rates(tmp_path) == [2, 15]


def test_a_sweep_ends_with_a_table(run, write, capsys):
    assert run("-m", "decay.yaml", "problem.parameters.κ=1,oops") == 2
    header, first, second = capsys.readouterr().out.splitlines()[-3:]
    assert "output rate" in header and "κ=1 " in first and "converged" in first
    assert "κ=oops" in second and "bad input" in second


def test_a_reused_folder_keeps_its_runs_apart(run, write, tmp_path):
    assert run("decay.yaml", "hydra.run.dir=out", "export=npz") == 0
    assert run("problem=ivp", "hydra.run.dir=out") == 0
    folder = tmp_path / "out"
    assert not (folder / "solution.npz").exists() and len(list(folder.glob("events.*"))) == 1
    assert dualnn.load(folder / "earlier_1").problem.name == "decay"


def test_a_folder_that_cannot_be_written(run, write, capsys):
    assert run("problem=ivp", "hydra.run.dir=decay.yaml/out") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "Cannot write" in line


def logged(folder):
    events = EventAccumulator(str(folder)).Reload()
    start = events.PluginTagToContent("hparams")["_hparams_/session_start_info"]
    values = parse_session_start_info_plugin_data(start).hparams
    return events, {key: getattr(value, value.WhichOneof("kind")) for key, value in values.items()}


def test_tensorboard_shows_convergence_and_true_hyperparameters(run, tmp_path):
    assert run("problem=heat", "tol=1e-9", "hydra.run.dir=a") == 0
    events, values = logged(tmp_path / "a")
    curve = [point.value for point in events.Scalars("log10/refinement/error_estimate")]
    assert curve == sorted(curve, reverse=True) and curve[0] > -4 and curve[-1] < -9
    assert (values["tol"], values["parameters.kappa"], values["model.name"]) == (1e-9, 1, "bspline")

    assert run("problem=ivp", "method=pinn", "pinn.steps=30", "seed=4", "hydra.run.dir=b") == 0
    events, values = logged(tmp_path / "b")
    assert (values["model.name"], values["pinn.steps"], values["seed"]) == ("pinn", 30, 4)
    assert values["pinn.width"] > 1 and "solver.name" not in values
    assert events.Scalars("log10/training/loss_above_best")


@pytest.mark.parametrize(("flag", "word"), [("--help", "wave"), ("--version", dualnn.__version__)])
def test_help_and_version_do_not_import_torch(flag, word):
    command = [sys.executable, "-X", "importtime", TRAIN[1], flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "dualnn" in done.stdout and word in done.stdout and " torch\n" not in done.stderr


@pytest.mark.skipif(ON_WINDOWS, reason="only a console can send Ctrl-C there")
def test_ctrl_c_during_start_up(tmp_path):
    command = [sys.executable, "-X", "importtime", TRAIN[1]]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "torch" in line)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read() and process.wait() == 130


def test_a_closed_pipe_and_a_narrow_console(write, tmp_path):
    with subprocess.Popen(
        [*TRAIN, "decay.yaml", "describe=true"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == 0
    assert rates(tmp_path) == [2]


def test_a_fit_is_printed_drawn_and_resumed(run, write, tmp_path, capsys):
    write("decay.csv", "t;u\n0,5;0,61\n1;0,36\n1,5;0,22\n2;0,14\n")
    lines = "domain: {t: [0, 2]}", "fields: [u]", "unknowns: {k: 5}", "data: decay.csv"
    write("decay.yaml", "\n".join([*lines, "equations: [u_t = -k*u]", "conditions: [u(0) = 1]"]))
    assert run("decay.yaml", "hydra.run.dir=fit") == 0
    assert re.search(r"found k +1\.00\d* \+- 0\.0", capsys.readouterr().out)
    assert (tmp_path / "fit/fit.png").exists()
    (tmp_path / "decay.csv").unlink()
    assert run("resume=fit") == 0
    metrics = json.loads((tmp_path / "fit/metrics.json").read_text())
    assert abs(metrics["fitted"]["k"] - 1) < 2 * metrics["standard_errors"]["k"]
