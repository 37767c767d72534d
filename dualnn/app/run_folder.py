"""What a run leaves behind: checkpoint, metrics, picture, config and TensorBoard events."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from dualnn.solvers.monitor import Monitor
from dualnn.solvers.solution import Solution


class RunFolder(Monitor):
    """Shows a solve's progress, and then stores its result."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path, self.settings = path, settings
        self.writer = SummaryWriter(str(path))
        layout = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self.bar = tqdm(total=1.0, bar_format=layout, leave=False, disable=None)
        text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
        (path / "config.yaml").write_text(text, encoding="utf-8")

    def __enter__(self) -> "RunFolder":
        return self

    def __exit__(self, *error: object) -> None:
        self.bar.close()
        self.writer.close()

    def progress(self, fraction: float, text: str) -> None:
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(min(fraction, 1) - self.bar.n)

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.writer.add_scalar(f"refinement/{name}", value, step)

    def record(self, solution: Solution) -> str:
        """Write the files, and return the summary to print."""
        self.bar.close()
        solution.save(self.path / "checkpoint.pt")
        errors = solution.errors() if math.isfinite(solution.error_estimate) else {}
        numbers = {
            k: getattr(solution, k) for k in ("unknowns", "seconds", "loss", "error_estimate")
        }
        metrics = numbers | {k: getattr(solution, k) for k in ("converged", "tol", "message")}
        finite = {k: None if v in (math.inf, -math.inf) else v for k, v in metrics.items()}
        content = finite | ({"errors": errors} if errors else {})
        (self.path / "metrics.json").write_text(json.dumps(content, indent=2))
        for name, norms in errors.items():
            numbers |= {f"errors/{name}/{norm}": value for norm, value in norms.items()}
        options = {f"model.{key}": str(value) for key, value in self.settings["model"].items()}
        options |= {"problem": solution.problem.name, "tol": str(solution.tol)}
        options |= {f"parameters.{k}": str(v) for k, v in solution.problem.parameters.items()}
        self.writer.add_hparams(options, numbers, run_name=".")
        self.writer.add_figure("solution", solution.plot(self.path / "solution.png"), close=False)
        if self.settings["export"]:
            solution.export(self.path / f"solution.{self.settings['export']}")
        verdict = f"converged to {solution.tol:g}" if solution.converged else solution.message
        rows = {
            "problem": solution.problem.name,
            "unknowns": solution.unknowns,
            "time": f"{solution.seconds:.2f} s",
            "estimate": f"{solution.error_estimate:.1e} relative L2; {verdict}",
            **{
                f"error {k}": f"{e['rel_l2']:.1e} relative L2, {e['max']:.1e} max"
                for k, e in errors.items()
            },
            "files": self.path,
        }
        return "\n".join(f"{label:<12}{value}" for label, value in rows.items())
