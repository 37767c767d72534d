"""What a run leaves behind: checkpoint, metrics, pictures, config and TensorBoard events."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path
from typing import Any, Self

import numpy as np
import yaml
from tqdm import tqdm

from dualnn.app.curves import (
    above_best,
    convergence,
    error_curves,
    hyperparameters,
    with_logarithms,
)
from dualnn.app.events import Events
from dualnn.io.checkpoint import FILE
from dualnn.io.export import FORMATS, write_csv
from dualnn.io.files import write_text
from dualnn.plots.animation import can_animate
from dualnn.results.solution import Solution
from dualnn.solving.job import Monitor

FIGURE_SECONDS = 10.0
PREVIEW_SHARE = 0.1
"""The share of training time that errors and figures along the way may take."""
MEASUREMENTS = "measurements.csv"
RUN_FILES = (
    *(MEASUREMENTS, "fit.png"),
    *(FILE, "config.yaml", "metrics.json", "events.out.tfevents.*", "outputs.csv", "outputs.png"),
    *(f"solution.{suffix}" for suffix in ("png", "gif", "vtk.series", *FORMATS)),
    *("solution_frames", "comparison.csv", "comparison.png", "audit.png"),
)
PARTS = ("closed_form", "trained", "pinn")
"""The subfolders of a comparison."""


def set_aside(path: Path) -> Path | None:
    """Move an earlier run's files into a new subfolder, which is returned."""
    found = [file for pattern in RUN_FILES for file in path.glob(pattern)]
    found += [path / part for part in PARTS if (path / part / "config.yaml").exists()]
    if not found:
        return None
    folder = next(candidate for n in count(1) if not (candidate := path / f"earlier_{n}").exists())
    folder.mkdir()
    for file in found:
        file.rename(folder / file.name)
    return folder


def write_json(path: Path, content: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    plain = json.loads(json.dumps(content), parse_constant=lambda _: None)
    write_text(path, json.dumps(plain, indent=2))


class RunFolder(Monitor):
    """Shows a solve's progress, and then stores its result."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path, self.settings, self.step = path, settings, 0
        path.mkdir(exist_ok=True)
        if data := settings["problem"].get("data"):  # YAML would take a minute over many rows
            columns = {name: np.array(column, float) for name, column in data.items()}
            write_csv(path / MEASUREMENTS, columns)
            settings = settings | {"problem": settings["problem"] | {"data": MEASUREMENTS}}
        text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
        write_text(path / "config.yaml", text)
        self.events = Events(path)
        layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self.bar = tqdm(total=1.0, bar_format=layout, leave=False, disable=None)
        self._preview_due, self._figure_due = 0.0, time.perf_counter() + FIGURE_SECONDS / 5
        self._losses: dict[float, list[tuple[int, float]]] = defaultdict(list)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.bar.close()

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
                self.picture("solution", so_far.plot)
                self._figure_due = start + FIGURE_SECONDS

    def picture(self, name: str, plot: Callable[[Path], object]) -> None:
        """Draw a figure once, for the folder and for TensorBoard."""
        plot(file := self.path / f"{name}.png")
        self.events.picture(self.step, name, file.read_bytes())

    def record(self, solution: Solution, **more: Any) -> str:
        """Write the results, with `more` among the metrics, and return the summary to print."""
        self.bar.close()
        solved = bool(np.isfinite(solution.pieces[0].coefficients).all())
        errors = solution.errors() if solved else {}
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
        write_json(self.path / "metrics.json", metrics | more)

        outputs = {f"outputs/{name}": value for name, value in solution.outputs.items()}
        self.log(self.step, numbers | error_curves(errors) | outputs)
        self.events.hyperparameters(hyperparameters(self.settings, solution))
        self._log_convergence(solution)
        self.picture("solution", solution.plot)
        if solved:
            self._write_views(solution)

        rows = solution.summary()
        for name, norms in errors.items():
            rows[f"error {name}"] = f"{norms['rel_l2']:.1e} relative L2, {norms['max']:.1e} max"
        rows["files"] = str(self.path)
        width = max(11, *map(len, rows))
        return "\n".join(f"{label:<{width}} {value}" for label, value in rows.items())

    def _log_convergence(self, solution: Solution) -> None:
        """The curves that are known only at the end. Each slice has its own best loss."""
        for losses in self._losses.values():
            for step, value in above_best(losses):
                self.log(step, {"log10/training/loss_above_best": value})
        if solution.whole and not solution.networks:
            for unknowns, error in convergence(solution):
                self.log(unknowns, {"refinement/error_estimate": error})

    def _write_views(self, solution: Solution) -> None:
        problem = solution.problem
        columns: dict[str, Any] = {}
        for name, output in solution.histories.items():
            if output.times is not None:
                (axis,) = problem.free_axes(problem.outputs[name])
                columns |= {axis: output.times, name: output.values, f"{name} error": output.errors}
        if columns:
            write_csv(self.path / "outputs.csv", columns)
            self.picture("outputs", solution.plot_outputs)
        if problem.to_fit and solution.whole:
            self.picture("fit", solution.plot_fit)
        if can_animate(solution):
            solution.animate(self.path / "solution.gif")
        if suffix := self.settings["export"]:
            solution.export(self.path / f"solution.{suffix}", self.settings["export_points"])
