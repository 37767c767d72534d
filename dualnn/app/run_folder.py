"""What a run leaves behind: checkpoint, metrics, pictures, config and TensorBoard events."""

import json
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Self
from uuid import uuid4

import numpy as np
from tqdm import tqdm

from dualnn.app.clock import LEAST_DRAWING, TimeIsUp, time_limit
from dualnn.app.config_file import CONFIG, MEASUREMENTS, TABLE, write_config
from dualnn.app.curves import (
    above_best,
    convergence,
    error_curves,
    hyperparameters,
    with_logarithms,
)
from dualnn.app.events import Events
from dualnn.errors import CheckpointError
from dualnn.io.checkpoint import FILE
from dualnn.io.export import FORMATS, write_csv
from dualnn.io.files import WriteError, patiently, write_text
from dualnn.plots.animation import can_animate
from dualnn.results.solution import Solution
from dualnn.solving.job import Monitor
from dualnn.solving.progress import SaveWarning, UnsavedResult

FIGURE_SECONDS = 10.0
PREVIEW_SHARE = 0.1
"""The share of training time that errors and figures along the way may take."""
METRICS, SPARE = "metrics.json", "checkpoint_*.pt"
RUN_FILES = (
    *(MEASUREMENTS, TABLE, SPARE, "fit.png"),
    *(FILE, CONFIG, METRICS, "events.out.tfevents.*", "outputs.csv", "outputs.png"),
    *(f"solution.{suffix}" for suffix in ("png", "gif", "vtk.series", *FORMATS)),
    *("solution_frames", "comparison.csv", "comparison.png", "audit.png"),
)
PARTS = ("closed_form", "trained", "pinn")
"""The subfolders of a comparison."""


def set_aside(path: Path) -> Path | None:
    """Move an earlier run's files into a new subfolder, which is returned."""
    found = [file for pattern in RUN_FILES for file in path.glob(pattern)]
    found += [path / part for part in PARTS if (path / part / CONFIG).exists()]
    if not found:
        return None
    folder = next(candidate for n in count(1) if not (candidate := path / f"earlier_{n}").exists())
    folder.mkdir()
    for file in found:
        patiently(partial(file.rename, folder / file.name))
    return folder


def write_json(path: Path, content: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    plain = json.loads(json.dumps(content), parse_constant=lambda _: None)
    write_text(path, json.dumps(plain, indent=2))


class RunFolder(Monitor):
    """Shows a solve's progress, and then stores its result.

    Attributes:
        failures: why some of its files could not be written.
        left_out: those for which the time did not suffice.
    """

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path, self.settings, self.step = path, settings, 0
        self.failures: list[str] = []
        self.left_out: list[str] = []
        self.lacks_export = self._is_unsaved = False
        path.mkdir(exist_ok=True)
        write_config(path, settings)
        self.events = Events(path)
        layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self.bar = tqdm(total=1.0, bar_format=layout, leave=False, disable=None)
        self._preview_due, self._figure_due = 0.0, time.perf_counter() + FIGURE_SECONDS / 5
        self._losses: dict[float, list[tuple[int, float]]] = defaultdict(list)

    def __enter__(self) -> Self:
        self._filters = warnings.catch_warnings(action="always", category=SaveWarning)
        self._filters.__enter__()
        warnings.showwarning = partial(self._warned, warnings.showwarning)
        return self

    def __exit__(self, *error: object) -> None:
        self._filters.__exit__(None, None, None)
        self.bar.close()

    def _warned(self, show: Callable[..., None], warning: Any, *more: Any, **keys: Any) -> None:
        if isinstance(warning, UnsavedResult):
            self._is_unsaved = True
            self.failures.append(str(warning.args[0]))
        elif isinstance(warning, SaveWarning):
            self.bar.write(f"dualnn: {warning}", sys.stderr)
        else:
            show(warning, *more, **keys)

    def progress(self, fraction: float, text: str) -> None:
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(min(fraction, 1) - self.bar.n)

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        self.step = step
        self.log(step, values)
        if "training/loss" in values:
            self._losses[values["training/slice"]].append((step, values["training/loss"]))

    def log(self, step: int, values: Mapping[str, float]) -> None:
        """Points on curves whose steps need not be the solver's."""
        self.events.scalars(step, with_logarithms(values))

    def preview(self, solution: Callable[[], Solution]) -> None:
        start = time.perf_counter()
        if start > self._preview_due:
            so_far = solution()
            self.log(self.step, error_curves(so_far.errors()))
            self._preview_due = start + (time.perf_counter() - start) / PREVIEW_SHARE
            if start > self._figure_due:
                with suppress(WriteError, OSError, TimeIsUp):  # a later one takes its place
                    self._picture("solution", so_far.plot, LEAST_DRAWING)
                self._figure_due = start + FIGURE_SECONDS

    def picture(self, name: str, plot: Callable[[Path], object], seconds: float) -> None:
        """Draw a figure once, for the folder and for TensorBoard, if so many seconds suffice."""
        with self.optional(f"{name}.png"):
            self._picture(name, plot, seconds)

    def _picture(self, name: str, plot: Callable[[Path], object], seconds: float) -> None:
        with time_limit(seconds):
            plot(file := self.path / f"{name}.png")
        self.events.picture(self.step, name, file.read_bytes())

    @contextmanager
    def optional(self, name: str) -> Iterator[None]:
        """What cannot be written, or not in time, is noted, and costs nothing else."""
        try:
            yield
        except TimeIsUp:
            self.left_out.append(name)
        except (WriteError, CheckpointError, OSError) as error:
            self.failures.append(str(error))

    def record(self, solution: Solution, seconds: float, **more: Any) -> str:
        """Write the results, with `more` among the metrics, and return the summary to print.

        The numbers are written in any case, and all else as far as the `seconds` reach.
        """
        self.bar.close()
        end, rows = time.perf_counter() + seconds, solution.summary()
        if self._is_unsaved:
            rows |= self._rescue(solution)
        errors = {}
        if solved := bool(np.isfinite(solution.pieces[0].coefficients).all()):
            with self.optional("the errors"), time_limit(seconds):
                errors = solution.errors()
        self._write_numbers(solution, errors, more)
        if solved:
            self._write_views(solution, lambda: end - time.perf_counter())
        self.failures += self.events.failures

        for name, norms in errors.items():
            rows[f"error {name}"] = f"{norms['rel_l2']:.1e} relative L2, {norms['max']:.1e} max"
        rows["files"] = str(self.path)
        if not solved:
            rows["left out"] = "pictures and exports, as nothing was solved"
        elif self.left_out:
            rows["left out"] = (
                f"{', '.join(self.left_out)}, for lack of time; "
                "resume the run with more budget.seconds"
            )
        width = max(11, *map(len, rows))
        return "\n".join(f"{label:<{width}} {value}" for label, value in rows.items())

    def _rescue(self, solution: Solution) -> dict[str, str]:
        """A result whose checkpoint is held goes beside it, or if the disk is full, elsewhere."""
        for folder in self.path, Path(tempfile.gettempdir()):
            with suppress(CheckpointError):
                solution.save(file := folder / SPARE.replace("*", uuid4().hex[:8]))
                return {"checkpoint": str(file)}
        return {}

    def _write_numbers(
        self, solution: Solution, errors: dict[str, dict[str, float]], more: dict[str, Any]
    ) -> None:
        numbers = {
            k: getattr(solution, k) for k in ("unknowns", "seconds", "loss", "error_estimate")
        }
        verdict = "converged", "status", "tol", "message", "scheme"
        metrics = numbers | {key: getattr(solution, key) for key in verdict}
        optional = {
            "errors": errors,
            "fitted": {
                k: [v.real, v.imag] if isinstance(v, complex) else v
                for k, v in solution.fitted.items()
                if not callable(v)
            },
            "standard_errors": {
                k: v for k, v in solution.standard_errors.items() if not callable(v)
            },
            "correlations": solution.correlations,
            "misfit": solution.misfit,
            "outputs": solution.outputs,
            "output_errors": solution.output_errors,
        }
        metrics |= {key: value for key, value in optional.items() if value}
        with self.optional(METRICS):
            write_json(self.path / METRICS, metrics | more)
        columns: dict[str, Any] = {}
        for name, output in solution.histories.items():
            if output.times is not None:
                (axis,) = solution.problem.free_axes(solution.problem.outputs[name])
                columns |= {axis: output.times, name: output.values, f"{name} error": output.errors}
        if columns:
            with self.optional("outputs.csv"):
                write_csv(self.path / "outputs.csv", columns)

        outputs = {f"outputs/{name}": value for name, value in solution.outputs.items()}
        self.log(self.step, numbers | error_curves(errors) | outputs)
        self.events.hyperparameters(hyperparameters(self.settings, solution))
        for losses in self._losses.values():  # each slice has its own best loss
            for step, value in above_best(losses):
                self.log(step, {"log10/training/loss_above_best": value})

    def _write_views(self, solution: Solution, left: Callable[[], float]) -> None:
        """What is most wanted comes first."""
        self.picture("solution", solution.plot, left())
        if suffix := self.settings["export"]:
            with self.optional(name := f"solution.{suffix}"), time_limit(left()):
                solution.export(self.path / name, self.settings["export_points"])
            self.lacks_export = name in self.left_out
        if any(output.times is not None for output in solution.histories.values()):
            self.picture("outputs", solution.plot_outputs, left())
        if solution.problem.to_fit and solution.whole:
            self.picture("fit", solution.plot_fit, left())
        if solution.whole and not solution.networks:
            with self.optional("the curve of convergence"):
                with time_limit(left()):
                    curve = convergence(solution)
                for unknowns, error in curve:
                    self.log(unknowns, {"refinement/error_estimate": error})
        if can_animate(solution):
            with self.optional("solution.gif"), time_limit(left()):
                solution.animate(self.path / "solution.gif")
