"""The Hydra application: from command-line overrides to a run and an exit status."""

import errno
import os
import re
import signal
import sys
import tempfile
import time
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
from dualnn.app.clock import TimeIsUp, time_limit
from dualnn.app.compare import compare
from dualnn.app.composition import composed, given_overrides
from dualnn.app.config_file import CONFIG
from dualnn.app.run_folder import METRICS, RunFolder, set_aside, write_json
from dualnn.app.settings import Settings, run_folder_of
from dualnn.app.sweeps import JobResult, read_outcomes, sweep_table
from dualnn.choices import trains
from dualnn.errors import ProblemError, TrainingError
from dualnn.io.files import cannot_write
from dualnn.plots.region import plot_region
from dualnn.solving.job import Monitor
from dualnn.status import Status, Verdict

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
LONGEST_NAME = 100
"""Of a problem's folder, in bytes."""
NOTICED_SECONDS = 3.0
"""A longer wait for the problem is explained, since the summary's time leaves it out."""
UNPOSED = Verdict(
    Status.OUT_OF_TIME,
    "the time ran out (budget.seconds) while the problem was being read, meshed and derived",
)


def _problem_name(*, _root_: DictConfig) -> str:
    file = _root_.problem_file
    name = Path(str(file)).stem if file else str(_root_.hydra.runtime.choices.problem)
    # Hydra reads the folder's path again, and would take `${` in it for an interpolation.
    name = re.sub(r"\$(?=\{)", "_", name)
    name = name.encode(errors="replace")[:LONGEST_NAME].decode(errors="ignore")
    return re.sub(r"[. ]+$", "_", name)  # Windows drops these from the end of a name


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
    distributed.init_process_group("nccl" if on_gpu and distributed.is_nccl_available() else "gloo")
    try:
        yield True
    finally:
        distributed.destroy_process_group()


def _say(text: str) -> None:
    """Print, unless whoever read the output has gone, as `head` does. The run goes on."""
    try:
        print(text, flush=True)
    except OSError as error:
        if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:  # on Windows
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _make_room(path: Path, values: dict[str, Any]) -> None:
    """Keep an earlier run in the same folder apart from this one."""
    if values["resume"] and run_folder_of(values["resume"]).resolve() == path.resolve():
        return
    if earlier := set_aside(path):
        _say(f"The folder's earlier run is now in {earlier}")
        if values["start"] and run_folder_of(values["start"]).resolve() == path.resolve():
            values["start"] = str(earlier)


def _posed(config: DictConfig, path: Path) -> Settings:
    """The settings, with a problem that has been checked, and described if that was asked for."""
    started = time.perf_counter()
    settings = Settings.read(composed(config), started)
    describes, problem = settings.values["describe"], settings.problem
    # The picture comes first, since it is most wanted where the conditions are refused.
    if describes and problem.region is not None and os.environ.get("RANK", "0") == "0":
        plot_region(problem, path / "region.png")
        _say(f"The region and its conditions are drawn in {path / 'region.png'}")
    # Bad input is refused before anything is written. But a fit may leave a guess that is refused.
    with time_limit(settings.clock.for_reading()):
        system = problem.system if describes or not problem.to_fit else None
    if system is not None and describes:
        _say(system.describe())
    if (seconds := time.perf_counter() - started) > NOTICED_SECONDS:
        _say(f"Reading, meshing and deriving took {seconds:.1f} s of budget.seconds.")
    return settings


def _give_up(path: Path) -> int:
    """There is nothing to resume from, and an earlier run in the folder is left as it is."""
    print(f"dualnn: {UNPOSED.message} Give it more.", file=sys.stderr)
    if os.environ.get("RANK", "0") == "0" and not (path / CONFIG).exists():
        verdict = {"converged": False, "status": UNPOSED.status, "message": UNPOSED.message}
        write_json(path / METRICS, {"error_estimate": None, **verdict})
    return NOT_CONVERGED


def _run(config: DictConfig, path: Path, outcome: JobResult) -> int:
    try:
        settings = _posed(config, path)
    except TimeIsUp:
        return _give_up(path)
    values, clock = settings.values, settings.clock
    model, solver = (
        (None, settings.pinn) if values["method"] == "pinn" else (settings.model, settings.solver)
    )
    with _processes(settings) as shard:
        if shard and distributed.get_rank() > 0:
            settings.solve(path, Monitor(), model, solver, budget=clock.for_solver(), shard=True)
            return 0
        _make_room(path, values)
        with RunFolder(path, values) as folder:
            if values["method"] == "compare":
                solution = compare(settings, folder, _say)
            else:
                budget = clock.for_solver()
                solution = settings.solve(path, folder, model, solver, budget=budget, shard=shard)
                _say(folder.record(solution, clock.for_drawing()))
    outcome.take(solution)
    for failure in folder.failures:
        print(f"dualnn: {failure}", file=sys.stderr)
    if folder.failures:
        return BAD_INPUT
    # A model of a given size promises no accuracy unless a tolerance was asked for.
    is_default = isinstance(solver, Adaptive) or values["method"] == "compare"
    promised = values["tol"] is not None or is_default or not solution.whole
    return NOT_CONVERGED if (promised and not solution.converged) or folder.lacks_export else 0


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
        if (path / CONFIG).exists() and os.environ.get("RANK", "0") == "0":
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
    # Schedulers send SIGTERM, and on Windows a program can send another nothing but SIGBREAK.
    for number in signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGBREAK", signal.SIGINT):
        signal.signal(number, signal.default_int_handler)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:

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
