"""What a run leaves behind: checkpoint, metrics, picture, config and TensorBoard events."""

import json
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
import yaml
from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from dualnn.results.solution import Solution
from dualnn.solving.monitor import Monitor

FIGURE_SECONDS = 10.0
PREVIEW_SHARE = 0.1
"""The share of training time that live errors and figures may take."""


def write_json(path: Path, content: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    plain = json.loads(json.dumps(content), parse_constant=lambda _: None)
    path.write_text(json.dumps(plain, indent=2), encoding="utf-8")


def _error_curves(errors: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    return {f"errors/{name}/{k}": v for name, norms in errors.items() for k, v in norms.items()}


class RunFolder(Monitor):
    """Shows a solve's progress, and then stores its result."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path, self.settings, self.step = path, settings, 0
        self.writer = SummaryWriter(str(path), flush_secs=2)
        layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self.bar = tqdm(total=1.0, bar_format=layout, leave=False, disable=None)
        self._preview_due, self._figure_due = 0.0, time.perf_counter() + FIGURE_SECONDS / 5
        text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
        (scratch := path / ".config.partial").write_text(text, encoding="utf-8")
        scratch.replace(path / "config.yaml")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.bar.close()
        self.writer.close()

    def progress(self, fraction: float, text: str) -> None:
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(min(fraction, 1) - self.bar.n)

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        self.step = step
        for name, value in values.items():
            self.writer.add_scalar(name, value, step)

    def preview(self, solution: Callable[[], Solution]) -> None:
        start = time.perf_counter()
        if start > self._preview_due:
            so_far = solution()
            self.scalars(self.step, _error_curves(so_far.errors()))
            self._preview_due = start + (time.perf_counter() - start) / PREVIEW_SHARE
            if start > self._figure_due:
                self.picture("solution", so_far.plot)
                self._figure_due = start + FIGURE_SECONDS

    def picture(self, name: str, plot: Callable[[Path], object]) -> None:
        """Draw a figure once, for the folder and for TensorBoard."""
        plot(file := self.path / f"{name}.png")
        pixels = np.round(255 * imread(file)[..., :3]).astype(np.uint8)
        self.writer.add_image(name, pixels, self.step, dataformats="HWC")

    def record(self, solution: Solution, **more: Any) -> str:
        """Write the metrics, with `more` among them, and return the summary to print."""
        self.bar.close()
        solved = bool(np.isfinite(solution.pieces[0].coefficients).all())
        errors = solution.errors() if solved else {}
        numbers = {
            k: getattr(solution, k) for k in ("unknowns", "seconds", "loss", "error_estimate")
        }
        verdict = {k: getattr(solution, k) for k in ("converged", "tol", "message")}
        write_json(
            self.path / "metrics.json",
            numbers | verdict | ({"errors": errors} if errors else {}) | more,
        )
        options = {
            "problem": solution.problem.name,
            "tol": solution.tol,
            "method": self.settings["method"],
        }
        groups = {key: self.settings[key] for key in ("model", "solver")}
        for group, values in (groups | {"parameters": solution.problem.parameters}).items():
            options |= {f"{group}.{key}": value for key, value in values.items()}
        finite = {k: v for k, v in (numbers | _error_curves(errors)).items() if math.isfinite(v)}
        self.writer.add_hparams(
            {k: str(v) for k, v in options.items()}, finite, run_name=".", global_step=self.step
        )
        self.picture("solution", solution.plot)
        if self.settings["export"]:
            solution.export(self.path / f"solution.{self.settings['export']}")
        outcome = f"converged to {solution.tol:g}" if solution.converged else "not converged"
        rows = {
            "problem": solution.problem.name,
            "unknowns": solution.unknowns,
            "time": f"{solution.seconds:.2f} s",
            "estimate": f"{solution.error_estimate:.1e} relative L2; {outcome}",
            **({"note": solution.message} if solution.message else {}),
            **{
                f"error {k}": f"{e['rel_l2']:.1e} relative L2, {e['max']:.1e} max"
                for k, e in errors.items()
            },
            "files": self.path,
        }
        return "\n".join(f"{label:<11} {value}" for label, value in rows.items())
