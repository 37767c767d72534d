"""The error of anybody's network for a linear problem, found without an exact solution."""

from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dualnn.dual.functional import Field
from dualnn.dual.piecewise import Piece
from dualnn.errors import ProblemError
from dualnn.problem.box import Array
from dualnn.problem.problem import Problem
from dualnn.solvers.assessment import assess
from dualnn.solvers.budget import Budget
from dualnn.solvers.closed_form import ClosedForm
from dualnn.solvers.models import BSpline
from dualnn.solvers.solution import Solution
from dualnn.solvers.solve import DEFAULT_TOL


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


def audit(problem: Problem, net: Field) -> Report:
    """Judge a network from points (N, axes), in the domain's order, to fields (N, fields)."""
    system = problem.system
    if not system.linear or system.periodic:
        raise ProblemError(
            "audit covers linear problems without periodic axes; compare with solve()."
        )
    like = next(net.parameters(), None) if isinstance(net, torch.nn.Module) else None

    def base(points: Tensor) -> Tensor:
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            values = net(points if like is None else points.to(like)).to(points)
            if values.shape != (len(points), system.declared) or not values.isfinite().all():
                raise ProblemError(f"The network must return finite values (N, {system.declared}).")
            state = [*values.T, *[None] * len(system.definitions)]
            for index, (inner, axis) in system.definitions.items():
                total = system.evaluate([inner], points.T, state)[0].sum() + 0 * points.sum()
                state[index] = torch.autograd.grad(total, points, create_graph=True)[0][:, axis]
        return torch.stack(state, 1).detach()  # type: ignore[arg-type]

    model = [BSpline(32, 5), BSpline(6, 4), BSpline(1, 3)][len(problem.axes) - 1]
    # At the maximum, S = ½ ‖W⁻¹A*D‖², and that norm cannot exceed the base state's error.
    maximum = -ClosedForm(base=base).run(problem, model, Budget()).loss
    piece = Piece.sample(system, lambda points: base(torch.tensor(points)).numpy())
    audited = Solution(problem, [piece])
    corrected = assess(audited, DEFAULT_TOL, Budget(), margin=50)
    return Report((2 * max(maximum, 0)) ** 0.5, audited.error_estimate, corrected, audited)
