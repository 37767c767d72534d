"""The Hydra application: from command-line overrides to a run and an exit status."""

import os
import re
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from torch import distributed

from dualnn.adaptive.solver import Adaptive
from dualnn.app.arguments import for_hydra, unescaped
from dualnn.app.compare import compare
from dualnn.app.composition import composed, given_overrides
from dualnn.app.run_folder import RunFolder, set_aside
from dualnn.app.settings import Settings, run_folder_of
from dualnn.app.sweeps import JobResult, read_outcomes, sweep_table
from dualnn.choices import trains
from dualnn.errors import ProblemError, TrainingError
from dualnn.io.files import cannot_write
from dualnn.plots.region import plot_region
from dualnn.solving.job import Monitor

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
LONGEST_NAME = 100
"""Of a problem's folder, in bytes."""


def _problem_name(*, _root_: DictConfig) -> str:
    file = _root_.problem_file
    name = Path(str(file)).stem if file else str(_root_.hydra.runtime.choices.problem)
    # Hydra reads the folder's path again, and would take `${` in it for an interpolation.
    name = re.sub(r"\$(?=\{)|^\.+$", "_", name)
    return name.encode(errors="replace")[:LONGEST_NAME].decode(errors="ignore")


def _run_folder(fresh: str, *, _root_: DictConfig) -> str:
    if os.environ.get("RANK", "0") != "0":  # only the first process writes
        return "."
    if not _root_.resume:
        return fresh
    folder = run_folder_of(_root_.resume)
    return str(folder) if folder.is_dir() else "."


# At import, so that a launcher's worker processes have them too.
OmegaConf.register_new_resolver("problem_name", _problem_name, replace=True)
OmegaConf.register_new_resolver("run_folder", _run_folder, replace=True)


@contextmanager
def _processes(settings: Settings) -> Iterator[bool]:
    """Join the other processes of torchrun; True if there are any."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield False
        return
    method = settings.values["method"]
    if method == "compare" or (method == "dual" and not trains(settings.solver)):
        raise ProblemError("torchrun shares out training only; use a trained model or method=pinn.")
    if on_gpu := settings.values["device"] == "cuda":
        settings.values["device"] = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    if distributed.is_initialized():  # by a script, which may go on to use it
        yield True
        return
    distributed.init_process_group("nccl" if on_gpu else "gloo")
    try:
        yield True
    finally:
        distributed.destroy_process_group()


def _say(text: str) -> None:
    """Print, unless whoever read the output has gone, as `head` does. The run goes on."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _make_room(path: Path, values: dict[str, Any]) -> None:
    """Keep an earlier run in the same folder apart from this one."""
    if values["resume"] and run_folder_of(values["resume"]).resolve() == path.resolve():
        return
    if earlier := set_aside(path):
        _say(f"The folder's earlier run is now in {earlier}")
        if values["start"] and run_folder_of(values["start"]).resolve() == path.resolve():
            values["start"] = str(earlier)


def _run(config: DictConfig, path: Path, outcome: JobResult) -> int:
    settings = Settings.read(composed(config))
    values, problem = settings.values, settings.problem
    # The picture comes first, since it is most wanted where the conditions are refused.
    if values["describe"] and problem.region is not None and os.environ.get("RANK", "0") == "0":
        plot_region(problem, path / "region.png")
        _say(f"The region and its conditions are drawn in {path / 'region.png'}")
    # Bad input is refused before anything is written. But a fit may leave a guess that is refused.
    system = problem.system if values["describe"] or not problem.to_fit else None
    if system is not None and values["describe"]:
        _say(system.describe())
    model, solver = (
        (None, settings.pinn) if values["method"] == "pinn" else (settings.model, settings.solver)
    )
    with _processes(settings) as shard:
        if shard and distributed.get_rank() > 0:
            settings.solve(path, Monitor(), model, solver, shard=True)
            return 0
        _make_room(path, values)
        if values["method"] == "compare":
            solution = compare(settings, path, _say)
        else:
            with RunFolder(path, values) as folder:
                solution = settings.solve(path, folder, model, solver, shard=shard)
                _say(folder.record(solution))
    outcome.take(solution)
    # A model of a given size promises no accuracy unless a tolerance was asked for.
    is_default = isinstance(solver, Adaptive) or values["method"] == "compare"
    promised = values["tol"] is not None or is_default or not solution.whole
    return NOT_CONVERGED if promised and not solution.converged else 0


def _report(error: Exception) -> int:
    """Tell of a failure that is no fault of the program, and return the exit status."""
    text = str(error)
    if isinstance(error, OSError) and error.filename:
        text = cannot_write(Path(error.filename), error)
    print(f"dualnn: {text}", file=sys.stderr)
    return NOT_CONVERGED if isinstance(error, TrainingError) else BAD_INPUT


def _job(config: DictConfig, scratch: str) -> None:
    """One run, whose outcome is left in the folder `scratch`."""
    job = HydraConfig.get()
    path, in_sweep = Path(job.runtime.output_dir), job.mode == RunMode.MULTIRUN
    overrides = [unescaped(override.lstrip("+")) for override in given_overrides()]
    folder = path.relative_to(job.runtime.cwd) if path.is_relative_to(job.runtime.cwd) else path
    outcome = JobResult(job.job.num if in_sweep else 0, overrides, in_sweep, str(folder))
    try:
        with chdir(job.runtime.cwd):  # the user's paths start here, whatever hydra.job.chdir is
            outcome.status = _run(config, path, outcome)
    except (ProblemError, TrainingError, OSError) as error:
        outcome.status = _report(error)
    except KeyboardInterrupt:
        if (path / "config.yaml").exists() and os.environ.get("RANK", "0") == "0":
            print(f"dualnn: interrupted; go on with resume={path}", file=sys.stderr)
        raise
    finally:
        outcome.save(scratch)


@contextmanager
def _hydras_errors_raised() -> Iterator[None]:
    """Otherwise Hydra prints a traceback itself, as for a folder that it cannot make."""
    earlier = os.environ.get("HYDRA_FULL_ERROR", "0")
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        os.environ["HYDRA_FULL_ERROR"] = earlier


def main() -> None:
    """Exit with 0 when done, 2 on bad input, 3 when the tolerance was not met, 130 on Ctrl-C."""
    sys.argv[1:] = for_hydra(sys.argv[1:])
    for number in signal.SIGINT, signal.SIGTERM:  # schedulers send the second
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as scratch:

        @hydra.main(config_path="pkg://dualnn.conf", config_name="config", version_base="1.3")
        def application(config: DictConfig) -> None:
            _job(config, scratch)

        statuses = []
        try:
            with _hydras_errors_raised(), suppress(BrokenPipeError):
                cast(Any, application)()
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)
        except SystemExit as stop:  # Hydra has printed its own message
            statuses.append(BAD_INPUT if stop.code else 0)
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, OSError) as error:
            statuses.append(_report(error))
        outcomes = read_outcomes(scratch)
    if any(outcome.in_sweep for outcome in outcomes):
        _say(f"\n{sweep_table(outcomes)}")
    statuses += [outcome.status for outcome in outcomes]
    sys.exit(min(filter(None, statuses), default=0))
