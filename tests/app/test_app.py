import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import dualnn
from dualnn.adaptive.solver import Adaptive

ROOT = Path(__file__).parents[2]
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1"}


def metrics(folder):
    return [json.loads(path.read_text()) for path in folder.rglob("metrics.json")]


def test_a_run_in_another_process(tmp_path):
    subprocess.run([sys.executable, ROOT / "train.py", "problem=heat"], cwd=tmp_path, check=True)
    (folder,) = (tmp_path / "checkpoints" / "heat").iterdir()
    assert {"solution.png", "config.yaml"} < {path.name for path in folder.iterdir()}
    assert (metrics(folder)[0]["status"], metrics(folder)[0]["scheme"]) == ("converged", "dual")
    errors = metrics(folder)[0]["errors"]
    assert dualnn.load(folder / "checkpoint.pt").errors()["u"] == pytest.approx(
        errors["u"], rel=1e-6, abs=0
    )
    events = EventAccumulator(str(folder)).Reload()
    assert events.Scalars("errors/u/rel_l2")[0].value == pytest.approx(
        errors["u"]["rel_l2"], rel=1e-5
    )
    assert events.Images("solution") and events.PluginTagToContent("hparams")


def test_the_scheme_is_a_key(run, tmp_path, capsys):
    assert run("problem=heat", "solver.scheme=galerkin") == 0
    assert metrics(tmp_path)[0]["scheme"] == "galerkin"
    assert run("problem=korteweg_de_vries", "solver.scheme=galerkin") == 2
    assert "scheme 'galerkin' cannot take" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "largest"),
    [
        ("paper_heat", 4.19e-3),
        ("paper_steady_repu", 1.288e-3),
        ("paper_laplace", 0),
        ("paper_ivp", 0),
        ("paper_steady_bspline problem.parameters.alpha=50 model.p=7 model.q=8", 1.338e-4),
    ],
)
def test_experiments(run, tmp_path, arguments, largest):
    assert run(*f"experiment={arguments}".split()) == 0
    assert metrics(tmp_path)[0]["errors"]["u"]["max"] == pytest.approx(largest, rel=0.03, abs=1e-9)


def test_transient_convection_experiment(run, tmp_path):
    assert run("experiment=paper_transient_convection") == 0
    assert metrics(tmp_path)[0]["unknowns"] == 190


@pytest.mark.parametrize(
    "argument",
    [
        "tool=1",
        "+typo=1",
        "tol=abc",
        "problem=haet",
        "model.n=-1",
        "+model.m=2",
        "problem_file=no.yaml",
        "problem.parameters.kapa=2",
        "+problem.parameters.kapa=2",
        "model.n=500000",
        "budget.seconds=x",
        "export=doc",
        "tol=[",
        "solver=adam",
        "solver.stepz=1",
        "method=pin",
        "pinn.steps=5",
        "resume=nowhere",
        "device=abacus",
    ],
)
def test_mistakes(run, capsys, argument):
    assert run(argument) == 2
    message = capsys.readouterr().err
    assert message and "Traceback" not in message


def test_unmet_tolerance(run):
    assert run("experiment=paper_heat", "tol=1e-8") == 3


def test_own_file_and_sweep(run, tmp_path):
    file = f"problem_file={ROOT / 'conf/problem/ivp.yaml'}"
    assert run("-m", file, "problem.parameters.u0=2,3") == 0
    starts = [float(dualnn.load(path)(t=0)["u"]) for path in tmp_path.rglob("checkpoint.pt")]
    assert sorted(starts) == pytest.approx([2, 3], abs=1e-5)


def test_help(run, capsys):
    assert run("--help") == 0
    text = capsys.readouterr().out
    assert "wave" in text and "repu" in text


TRAINED = "model=mlp", "model.width=16", "model.depth=1"


def test_a_killed_run_resumes(run, tmp_path):
    arguments = [*TRAINED, "solver=adam", "solver.steps=350", "solver.points=12"]
    assert run(*arguments, "hydra.run.dir=unbroken") == 0
    command = [sys.executable, ROOT / "train.py", *arguments, "hydra.run.dir=killed"]
    with subprocess.Popen(command, cwd=tmp_path, env=ONE_THREAD) as process:
        while process.poll() is None and not (tmp_path / "killed" / "checkpoint.pt").exists():
            time.sleep(0.02)
        process.kill()
    assert run("resume=killed", "tol=1e-3") == 2
    assert run("resume=killed") == 0
    unbroken, killed = (metrics(tmp_path / name)[0] for name in ("unbroken", "killed"))
    assert killed["loss"] == pytest.approx(unbroken["loss"], rel=1e-12)
    tags = EventAccumulator(str(tmp_path / "unbroken")).Reload().Tags()["scalars"]
    assert {"training/validation_loss", "training/gradient_norm", "errors/u/rel_l2"} < set(tags)


SHARED_OUT = [
    (*TRAINED, "solver.steps=4", "solver.ridge=1e-8"),
    (*TRAINED, "solver=gauss_newton", "solver.steps=2", "solver.ridge=1e-4"),
    ("model=mlp", "model.width=6", "solver.steps=6"),
    ("method=pinn", "pinn.width=6", "pinn.steps=12"),
]
ONE_AFTER_ANOTHER = """
import contextlib, os, pathlib, sys, torch
from dualnn.app.main import main

for index, choice in enumerate({}):
    sys.argv = ["dualnn", "problem=convective_end", *choice, f"hydra.run.dir=two_{{index}}"]
    with contextlib.suppress(SystemExit):
        main()
    if not index:  # the first run makes and ends a group of its own
        file, rank = pathlib.Path("group").resolve().as_uri(), int(os.environ["RANK"])
        torch.distributed.init_process_group("gloo", file, rank=rank, world_size=2)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="its loopback interface has no fixed name")
def test_two_processes_match_one(run, tmp_path):
    """One launch serves all solvers, since most of its time goes to imports."""
    (tmp_path / "runs.py").write_text(ONE_AFTER_ANOTHER.format(SHARED_OUT))
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    command = [*launch, "--local-addr=127.0.0.1", "runs.py"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    subprocess.run(command, cwd=tmp_path, check=True, env=ONE_THREAD | loopback)
    for index, choice in enumerate(SHARED_OUT):
        assert run("problem=convective_end", *choice, f"hydra.run.dir=one_{index}") == 0
        one, two = (dualnn.load(tmp_path / f"{name}_{index}") for name in ("one", "two"))
        assert two.loss == pytest.approx(one.loss, rel=1e-7)
        assert two(x=0.3, t=0.5)["u"] == pytest.approx(one(x=0.3, t=0.5)["u"], rel=1e-7)


def test_compare(run, tmp_path):
    small = "pinn.width=8", "pinn.points=64", "pinn.adam_steps=50", "pinn.steps=50"
    assert run("method=compare", *TRAINED, "solver.steps=5", *small, "hydra.run.dir=c") == 0
    found = json.loads((tmp_path / "c" / "metrics.json").read_text())
    closed_form, trained, pinn = (row["error"] for row in found["comparison"])
    assert closed_form < trained < pinn == pytest.approx(found["audit"]["error_estimate"], rel=0.1)
    assert metrics(tmp_path / "c" / "pinn")[0]["errors"]["u"]["rel_l2"] == pytest.approx(pinn)
    assert all(
        (tmp_path / "c" / name).exists()
        for name in ("comparison.csv", "comparison.png", "audit.png")
    )


def test_a_comparison_finds_no_reference_twice(run, monkeypatch):
    tolerances, plain = [], Adaptive.run

    def counted(solver, job):
        tolerances.append(job.tol)
        return plain(solver, job)

    monkeypatch.setattr(Adaptive, "run", counted)
    small = "pinn.width=4", "pinn.points=32", "pinn.adam_steps=1", "pinn.steps=1"
    assert run("method=compare", "problem=laplace", *TRAINED, "solver.steps=1", *small) == 0
    assert len(tolerances) == len(set(tolerances))


def test_a_comparison_gives_the_pinn_the_same_size_and_time(run, tmp_path, capsys, monkeypatch):
    seconds, plain = [], dualnn.PINN.run

    def timed(solver, job):
        seconds.append(job.budget.seconds)
        return plain(solver, job)

    monkeypatch.setattr(dualnn.PINN, "run", timed)
    arguments = "model=kan", "model.width=4", "solver.steps=10", "hydra.run.dir=c"
    assert run("method=compare", *arguments) == 0
    _, trained, pinn = json.loads((tmp_path / "c" / "metrics.json").read_text())["comparison"]
    assert pinn["parameters"] == pytest.approx(trained["parameters"], rel=0.15)
    assert seconds == pytest.approx([trained["seconds"]])
    assert "closed_form is the default solver" in capsys.readouterr().out


def test_a_run_starts_from_a_folder(run, tmp_path):
    assert run("model=mlp", "solver.steps=20", "hydra.run.dir=a") == 0
    assert run("model=mlp", "solver.steps=0", "start=a", "hydra.run.dir=b") == 0
    assert metrics(tmp_path / "b")[0]["errors"]["u"]["rel_l2"] < 1e-6
