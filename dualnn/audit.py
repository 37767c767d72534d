"""The error of anybody's network, found without an exact solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from dualnn.adaptive.assessment import References, assess
from dualnn.analysis.problem import Problem
from dualnn.analysis.relative import largest_ratio
from dualnn.arrays import Array
from dualnn.dual.functional import DualLoss, potential_weights
from dualnn.dual.output_layer import loss_value, solve_output_layer
from dualnn.dual.splines import SplineForm
from dualnn.errors import ProblemError
from dualnn.evaluation.probing import probed
from dualnn.nn.jets import Field, in_numpy
from dualnn.nn.models import BSpline, Polynomial
from dualnn.pieces.piece import Piece
from dualnn.pieces.sampling import sampled
from dualnn.plots.fields import plot_fields
from dualnn.results.solution import Solution
from dualnn.solving.budget import Budget
from dualnn.solving.job import Job, single_threaded
from dualnn.training.error_loss import checked
from dualnn.training.strong_form import primal_fields

DUAL_SPACES = (BSpline(64, 5), BSpline(12, 4), BSpline(2, 4))
"""The dual fields of the lower bound, by the number of axes."""
REGION_SPACES = (Polynomial(1, 10, 10), Polynomial(1, 4, 4))
"""Those on a region, without time and with it."""
SPARE_POINTS = 4
"""The Gauss points in one of their cells beyond the degree, for the network's sake."""
CORRECTION_GAIN = 100
"""How many times more accurate than the network the corrected solution should be."""


@dataclass(frozen=True)
class Report:
    """A lower bound on the error in the W norm, the relative L² error, and a better solution."""

    lower_bound: float
    error_estimate: float
    corrected: Solution
    _audited: Solution

    def error_map(self, /, **coordinates: ArrayLike | str) -> dict[str, Array]:
        """The network minus the corrected solution, at coordinates that broadcast together."""
        found, better = (f.real_values(**coordinates) for f in (self._audited, self.corrected))
        return {name: found[name] - better[name] for name in found}

    def plot(self, path: str | Path | None = None) -> Any:
        """A matplotlib figure of the error map, also saved if a path is given."""
        title = f"The network's error, estimated at {self.error_estimate:.1e} in relative L²"
        return plot_fields(self.corrected, self.error_map, title, path, are_errors=True)


@torch.inference_mode(False)
def audit(problem: Problem, net: Field) -> Report:
    """Judge anybody's network, without an exact solution.

    Args:
        problem: the problem that the network is meant to solve.
        net: a module or function from points (N, axes), in the domain's order, to (N, fields).

    Example:
        >>> line = Problem(
        ...     domain={"x": [0, 1]}, fields=["u"], equations=["u_xx = 0"],
        ...     conditions=["u = 0 at x = 0", "u = 1 at x = 1"],
        ... )
        >>> round(audit(line, lambda x: 1.1 * x).error_estimate, 3)
        0.1
    """
    if not isinstance(problem, Problem) or not callable(net):
        raise ProblemError("audit() takes a Problem, and a module or function of the points.")
    if len(problem.fields) > len(problem.user_fields) or problem.to_fit:
        raise ProblemError("audit() takes no problem with unknowns, integral(...) or value(...).")
    problem.refuse_four_axes("audit()")
    problem.refuse_final_values_on_region("audit()")
    declared = checked(net, len(problem.fields))
    primal = in_numpy(partial(primal_fields, problem.system, declared))
    with torch.no_grad():
        piece, unseen = probed(sampled(problem.system, primal), primal, in_numpy(declared))
    report = audit_sampled(net, [piece], References(problem, Budget()))
    # What no mesh could hold of the network is error too.
    sizes = np.sqrt(piece.first(len(unseen)).energy() / problem.volume)
    estimate = float(np.hypot(report.error_estimate, largest_ratio(unseen, sizes)))
    return replace(report, error_estimate=estimate)


def audit_sampled(net: Field, pieces: Sequence[Piece], references: References) -> Report:
    """The audit of a network whose primal fields are known as `pieces`."""
    problem = references.problem
    job = Job(problem, budget=references.budget)
    references.check_solvable(job)
    audited, corrected = assess(Solution(problem, pieces), job, references, CORRECTION_GAIN)
    base = partial(primal_fields, problem.system, checked(net, len(problem.fields)))
    # At the maximum, S = ½ ‖W⁻¹A*D‖², and that norm cannot exceed the base state's error.
    loss = (_least_loss_on_box if problem.region is None else _least_loss_on_region)(problem, base)
    return Report((2 * max(0, -loss)) ** 0.5, audited.error_estimate, corrected, audited)


def _least_loss_on_box(problem: Problem, base: Field) -> float:
    system, model = problem.system, DUAL_SPACES[len(problem.axes) - 1]
    weights, order = potential_weights(system, "auto"), max(model.degrees) + SPARE_POINTS
    try:
        with single_threaded():
            return SplineForm(system, model.build(problem), weights, base, order).solve()[1]
    except np.linalg.LinAlgError:  # zero is always a lower bound
        return 0.0


def _least_loss_on_region(problem: Problem, base: Field) -> float:
    model = REGION_SPACES[len(problem.axes) - 2]
    try:
        duals = model.build(problem)
        loss = DualLoss(problem, base=base, cells=1, order=2 * max(model.degrees) + SPARE_POINTS)
    except ProblemError:  # dual networks do not take its conditions
        return 0.0
    loss.linear = True
    solve_output_layer(loss, duals)
    with torch.no_grad():
        return float(loss_value(loss, duals))
