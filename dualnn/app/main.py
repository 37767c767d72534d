"""The Hydra application: from command-line overrides to a run and an exit status."""

import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf
from torch import distributed

from dualnn.adaptive.solver import Adaptive
from dualnn.app.compare import compare
from dualnn.app.run_folder import RunFolder
from dualnn.app.settings import Settings, run_folder_of
from dualnn.choices import trains
from dualnn.errors import ProblemError, TrainingError
from dualnn.solving.monitor import Monitor

BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 2, 3, 130
OPEN_GROUPS = ("problem.parameters.", "model.", "solver.", "pinn.")
"""Groups whose keys depend on a choice or a file. Settings checks them, not Hydra."""


def _problem_name(*, _root_: DictConfig) -> str:
    file = _root_.problem_file
    return Path(str(file)).stem if file else _root_.hydra.runtime.choices.problem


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
    distributed.init_process_group("nccl" if on_gpu else "gloo")
    try:
        yield True
    finally:
        distributed.destroy_process_group()


def _run(config: DictConfig, path: Path) -> int:
    hydra_config = HydraConfig.get()
    keys = [override.lstrip("+").split("=")[0] for override in hydra_config.overrides.task]
    plain = OmegaConf.to_container(config, resolve=False)
    settings = Settings.read(plain, hydra_config.runtime.choices["problem"], keys)
    values, system = settings.values, settings.problem.system
    if values["describe"]:
        print(system.describe())
    model, solver = (
        (None, settings.pinn) if values["method"] == "pinn" else (settings.model, settings.solver)
    )
    with _processes(settings) as shard:
        if shard and distributed.get_rank() > 0:
            settings.solve(path, Monitor(), model, solver, shard=True)
            return 0
        if values["method"] == "compare":
            return 0 if compare(settings, path).converged else NOT_CONVERGED
        with RunFolder(path, values) as folder:
            solution = settings.solve(path, folder, model, solver, shard=shard)
            print(folder.record(solution), flush=True)
    # A model of a given size promises no accuracy unless a tolerance was asked for.
    promised = values["tol"] is not None or isinstance(solver, Adaptive) or not solution.whole
    return NOT_CONVERGED if promised and not solution.converged else 0


def _status(config: DictConfig) -> int:
    path = Path(HydraConfig.get().runtime.output_dir)
    try:
        return _run(config, path)
    except (ProblemError, TrainingError) as error:
        print(f"dualnn: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, ProblemError) else NOT_CONVERGED
    except KeyboardInterrupt:
        if (path / "config.yaml").exists() and os.environ.get("RANK", "0") == "0":
            print(f"dualnn: interrupted; go on with resume={path}", file=sys.stderr)
        raise


def main() -> None:
    """Exit with 0 when done, 2 on bad input, 3 when the tolerance was not met, 130 on Ctrl-C."""
    sys.argv = [f"++{a}" if a.startswith(OPEN_GROUPS) else a for a in sys.argv]
    for number in signal.SIGINT, signal.SIGTERM:  # schedulers send the second
        signal.signal(number, signal.default_int_handler)
    # A launcher may run the jobs in other processes, so their statuses come back as files.
    with tempfile.TemporaryDirectory() as scratch:

        @hydra.main(config_path="pkg://dualnn.conf", config_name="config", version_base="1.3")
        def application(config: DictConfig) -> None:
            status = 1  # stays if the job crashes
            try:
                status = _status(config)
            except BrokenPipeError:  # whoever read the output has gone
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            finally:
                with suppress(FileNotFoundError):  # on another machine
                    Path(scratch, str(status)).touch()

        statuses = []
        try:
            cast(Any, application)()
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)
        except SystemExit as stop:  # Hydra has printed its own message
            statuses.append(BAD_INPUT if stop.code else 0)
        except OSError as error:
            print(f"dualnn: {error}", file=sys.stderr)
            statuses.append(BAD_INPUT)
        statuses += map(int, os.listdir(scratch))
    sys.exit(min(filter(None, statuses), default=0))
