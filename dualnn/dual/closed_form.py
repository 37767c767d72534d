"""The paper's scheme: one least-squares solve for the output layers of a model."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch

from dualnn.analysis.problem import Problem
from dualnn.dual.base_state import as_field, reset_base
from dualnn.dual.functional import DualLoss, potential_weights
from dualnn.dual.output_layer import (
    loss_value,
    minimise,
    minimise_confirmed,
    output_weights,
    patch_features,
    primal_function,
)
from dualnn.dual.sliced_solver import SlicedSolver
from dualnn.dual.splines import SplineForm
from dualnn.mesh.intervals import grid_mesh
from dualnn.nn.jets import Field
from dualnn.nn.models import BSpline, FixedModel
from dualnn.pieces.piece import Piece
from dualnn.pieces.sampling import sampled
from dualnn.results.solution import Solution
from dualnn.solving.job import single_threaded
from dualnn.solving.windows import Slice

SPARE_POINTS = 3
"""A cell's Gauss points beyond the degree: one for K, and the others for varying coefficients."""
LEAST_POINTS = 24
"""The Gauss points along an axis, however few cells there are, so that the data are resolved."""
SMALLER = "lower model.n or the degrees, or use the default solver"


@dataclass(frozen=True)
class ClosedForm(SlicedSolver):
    """The output layers in closed form; free hidden layers stay frozen.

    The paper's scheme is `ClosedForm("identity")`.
    """

    def fit(self, part: Slice) -> Solution:
        model, base = part.job.model, self.bases_for(part.job)[0]
        assert isinstance(model, FixedModel)  # `solve` trains a free one for zero steps
        order = max(max(model.degrees) + SPARE_POINTS, LEAST_POINTS // model.cells)
        if part.problem.region is not None:  # triangles meet the sum of the degrees along both axes
            order = max(order, 2 * max(model.degrees) + SPARE_POINTS)
        is_banded = isinstance(model, BSpline) and part.problem.region is None
        if is_banded and part.problem.system.linear and not isinstance(base, int):
            with suppress(np.linalg.LinAlgError):  # the dense solve copes with a singular K
                return self._banded(part, model, order, base)
        return self._dense(part, model, order, base)

    def _banded(self, part: Slice, model: FixedModel, order: int, base: Field | None) -> Solution:
        problem, system = part.problem, part.problem.system
        part.job.budget.require(_banded_bytes(problem, model, order), SMALLER)
        duals, weights = model.build(problem), potential_weights(system, self.weights)
        with single_threaded():
            form = SplineForm(system, duals, weights, base, order)
            piece, loss = form.solve()
        pairs = zip(piece.edges, part.kept.box.upper, strict=True)
        edges = [np.append(line[:-1][line[:-1] < end], end) for line, end in pairs]
        kept = Piece.zero(grid_mesh(dict(enumerate(edges))), piece.modes).projecting(piece)
        return Solution(part.kept, [kept], unknowns=form.size, loss=loss, model=duals)

    def _dense(
        self, part: Slice, model: FixedModel, order: int, base: Field | int | None
    ) -> Solution:
        problem, system, job = part.problem, part.problem.system, part.job
        rows = float(model.cells * order) ** len(problem.axes) * (
            len(system.fields) + len(problem.axes)
        )
        job.budget.require(40 * rows * len(system.duals) * model.size(problem), SMALLER)
        duals = model.build(problem).to(job.device)

        def loss_at(base: Field | None, more: int = 0) -> DualLoss:
            return DualLoss(
                problem,
                weights=self.weights,
                base=base,
                cells=model.cells,
                order=order + more,
                device=job.device,
            )

        features = patch_features(loss_at(None), duals)

        def solve(loss: DualLoss) -> None:
            if problem.region is None:
                minimise(loss, duals, features)
            else:
                minimise_confirmed(loss, loss_at(loss.base, order // 3), duals, features)

        if isinstance(base, int):
            base = as_field(reset_base(part, base, duals, loss_at, solve))
        loss = loss_at(base)
        solve(loss)
        piece = sampled(part.kept.system, primal_function(loss, duals), loss.edges)
        with torch.no_grad():
            value = float(loss_value(loss, duals, features))
        return Solution(
            part.kept, [piece], unknowns=len(output_weights(duals)), loss=value, model=duals
        )


def _banded_bytes(problem: Problem, model: FixedModel, order: int) -> float:
    """About the memory of the band, of its entries before they are summed, and of the points."""
    system, degree, axes = problem.system, max(model.degrees), len(problem.axes)
    unknowns = len(system.duals) * model.size(problem)
    band = unknowns / (model.cells + degree) * (degree + 1)
    if system.periodic:  # the axis is folded
        band *= 2
    entries = len(system.duals) * (2 * degree + 1) ** axes
    per_point = 4 * len(system.fields)
    if axes == 1:  # the tables of splines are then as large as the grid
        per_point += 8 * degree
    return 8 * (unknowns * (band + 5 * entries) + float(model.cells * order) ** axes * per_point)
