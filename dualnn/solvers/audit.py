"""The error of anybody's network, found without an exact solution."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dualnn.dual.functional import potential_weights
from dualnn.dual.piecewise import Piece
from dualnn.dual.splines import SplineForm
from dualnn.dual.strong_form import StrongForm
from dualnn.errors import ProblemError
from dualnn.nn.jets import Field
from dualnn.problem.box import Array
from dualnn.problem.problem import Problem
from dualnn.solvers.assessment import assess, check_solvable
from dualnn.solvers.job import Job, single_threaded
from dualnn.solvers.models import BSpline
from dualnn.solvers.solution import Solution

DUAL_SPACES = (BSpline(64, 5), BSpline(12, 4), BSpline(2, 4))
"""The dual fields of the lower bound, by the number of axes."""


@dataclass(frozen=True)
class Report:
    """A lower bound on the error in the W norm, the relative L² error, and a better solution."""

    lower_bound: float
    error_estimate: float
    corrected: Solution
    _audited: Solution

    def error_map(self, /, **coordinates: ArrayLike) -> dict[str, Array]:
        """The network minus the corrected solution, at coordinates that broadcast together."""
        found, better = self._audited(**coordinates), self.corrected(**coordinates)
        return {name: found[name] - better[name] for name in found}

    def plot(self, path: str | Path | None = None) -> Any:
        """A matplotlib figure of the error map, also saved if a path is given."""
        from dualnn.app.plots import plot_fields

        title = f"The network's error, estimated at {self.error_estimate:.1e} in relative L²"
        return plot_fields(self.corrected, self.error_map, title, path, prefix="error in ")


def audit(problem: Problem, net: Field) -> Report:
    """Judge a network from points (N, axes), in the domain's order, to fields (N, fields)."""
    if not isinstance(problem, Problem) or not callable(net):
        raise ProblemError("audit() takes a Problem, and a module or function of the points.")
    system, job = problem.system, Job(problem)
    like = next(net.parameters(), None) if isinstance(net, torch.nn.Module) else None

    @torch.enable_grad()
    def base(points: Tensor) -> Tensor:
        points = points.detach().requires_grad_()
        values = net(points if like is None else points.to(like))
        if not isinstance(values, Tensor) or (system.definitions and not values.requires_grad):
            raise ProblemError("The network must return a tensor that autograd can differentiate.")
        values = (values[:, None] if values.ndim == 1 else values).to(points)
        if values.shape != (len(points), system.declared) or not values.isfinite().all():
            raise ProblemError(f"The network must return finite values (N, {system.declared}).")
        return torch.stack(StrongForm(system, points, values).state, 1).detach()

    piece = Piece.sample(
        system, lambda p: torch.cat(list(map(base, torch.tensor(p).split(8192)))).numpy()
    )
    audited = Solution(problem, [piece])
    corrected = assess(audited, job, check_solvable(job), margin=100)
    model = DUAL_SPACES[len(problem.axes) - 1]
    weights, order = potential_weights(system, "auto"), max(model.degrees) + 4
    try:
        with single_threaded():
            loss = SplineForm(system, model.build(problem), weights, base, order).solve()[1]
    except np.linalg.LinAlgError:  # zero is always a lower bound
        loss = 0.0
    # At the maximum, S = ½ ‖W⁻¹A*D‖², and that norm cannot exceed the base state's error.
    return Report((2 * max(-loss, 0)) ** 0.5, audited.error_estimate, corrected, audited)
