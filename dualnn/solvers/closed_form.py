"""The paper's scheme: one least-squares solve for the output layers of a fixed model."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from dualnn.dual.functional import DualLoss, Field
from dualnn.dual.output_layer import solve_output_layer
from dualnn.dual.piecewise import Piece
from dualnn.errors import ProblemError
from dualnn.problem.box import Array
from dualnn.problem.problem import Problem
from dualnn.solvers.budget import Budget
from dualnn.solvers.models import Model
from dualnn.solvers.solution import Solution


@dataclass(frozen=True)
class ClosedForm:
    """`weights` and `base` define the potential H, as in DualLoss. The paper has "identity"."""

    weights: str | Sequence[float] = "auto"
    base: Field | None = None

    def run(self, problem: Problem, model: Model, budget: Budget) -> Solution:
        system, degree = problem.system, max(model.degrees)
        order, axes = max(degree + 3, 24 // model.cells), len(system.box.axes)
        rows = (model.cells * order) ** axes * (len(system.fields) + axes)
        columns = len(system.duals) * (model.functions_per_cell * model.cells + degree) ** axes
        needed = 40 * rows * columns / 2**30
        if needed > budget.memory_gib:
            raise ProblemError(
                f"This model needs about {needed:.3g} GiB; lower model.n or the degrees, raise "
                "budget.memory_gib, or use the default solver."
            )
        duals = model.build(problem)
        loss = DualLoss(
            problem, weights=self.weights, base=self.base, cells=model.cells, order=order
        )
        solve_output_layer(loss, duals)

        def primal(points: Array) -> Array:
            chunks = torch.tensor(points).split(4096)
            return torch.cat([loss.primal(duals, chunk).detach() for chunk in chunks]).numpy()

        return Solution(
            problem,
            [Piece.sample(system, primal, loss.edges)],
            unknowns=sum(parameter.numel() for parameter in duals.parameters()),
            loss=float(loss(duals).detach()),
            model=duals,
        )
