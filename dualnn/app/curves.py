"""What TensorBoard is shown of a run, besides the solver's own curves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dualnn.analysis.relative import relative_error
from dualnn.app.events import Hyperparameters
from dualnn.results.solution import Solution

SMALL_WORDS = ("error", "indicator", "gradient", "step_size", "damping", "misfit", "smoothing")
"""Curves with one of these in their names span many decades."""
LEAST_MODES = 2


def with_logarithms(values: Mapping[str, float]) -> dict[str, float]:
    """Some points on curves, and under `log10/` those that lie flat on a linear axis."""
    return dict(values) | {
        f"log10/{name}": math.log10(value)
        for name, value in values.items()
        if value > 0 and (name == "training/loss" or any(word in name for word in SMALL_WORDS))
    }


def error_curves(errors: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    return {f"errors/{name}/{k}": v for name, norms in errors.items() for k, v in norms.items()}


def above_best(losses: Sequence[tuple[int, float]]) -> list[tuple[int, float]]:
    """(step, log10 of the loss less the lowest one), where that exists."""
    best = min((loss for _, loss in losses if math.isfinite(loss)), default=math.inf)
    return [(step, math.log10(loss - best)) for step, loss in losses if loss > best]


def convergence(solution: Solution) -> list[tuple[int, float]]:
    """(unknowns, relative error) of the solution cut off at each degree, and at last its own."""
    pieces = [piece.first(len(solution.problem.fields)) for piece in solution.pieces]
    norms = np.sqrt(sum(piece.energy() for piece in pieces))
    size, curve = sum(piece.coefficients.size for piece in pieces), []
    for modes in range(LEAST_MODES, max(max(piece.modes) for piece in pieces)):
        kept = [piece.with_modes([min(modes, count) for count in piece.modes]) for piece in pieces]
        lost = sum((piece - cut).energy() for piece, cut in zip(pieces, kept, strict=True))
        error = relative_error(solution.problem, np.sqrt(lost), norms)
        share = sum(piece.coefficients.size for piece in kept) / size
        if error > solution.error_estimate:
            curve.append((round(share * solution.unknowns), error))
    return [*curve, (solution.unknowns, solution.error_estimate)]


def hyperparameters(settings: Mapping[str, Any], solution: Solution) -> Hyperparameters:
    """The settings that a run has used, with the sizes that were chosen for its network."""
    found = {"problem": solution.problem.name, "tol": solution.tol}
    found |= {key: settings[key] for key in ("method", "seed", "device")}
    sizes = dict(solution.networks[0].get("model") or {}) if solution.networks else {}
    groups = {"budget": settings["budget"], "parameters": solution.problem.parameters}
    if settings["method"] == "pinn":
        chosen = {key: sizes[key] for key in ("width", "depth") if key in sizes}
        groups |= {"model": {"name": "pinn"}, "pinn": settings["pinn"] | chosen}
    elif settings["method"] == "dual":  # each part of a comparison has its own
        groups |= {"model": settings["model"] | sizes, "solver": settings["solver"]}
    for group, values in groups.items():
        found |= {f"{group}.{key}": value for key, value in values.items()}
    return {
        key: value if isinstance(value, bool | int | float) else str(value)
        for key, value in found.items()
        if value is not None
    }
