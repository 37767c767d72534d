"""The paper's scheme: one least-squares solve for the output layers of a model."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from dualnn.dual.functional import DualLoss, potential_weights
from dualnn.dual.output_layer import minimise, output_weights, patch_features, patch_jets
from dualnn.dual.piecewise import Piece
from dualnn.dual.splines import SplineForm
from dualnn.nn.jets import Field
from dualnn.solvers.base_state import as_field, primal_values, reset_base
from dualnn.solvers.job import single_threaded
from dualnn.solvers.models import BSpline, FixedModel
from dualnn.solvers.slicing import Slice, SlicedSolver
from dualnn.solvers.solution import Solution
from dualnn.solvers.training import VariableProjection

SMALLER = "lower model.n or the degrees, or use the default solver"


@dataclass(frozen=True)
class ClosedForm(SlicedSolver):
    """The paper has `weights="identity"` and the other defaults. Free hidden layers stay frozen."""

    def fit(self, part: Slice) -> Solution:
        model, base = part.job.model, self.bases_for(part.job)[0]
        if not isinstance(model, FixedModel):
            return VariableProjection(self.weights, self.base, steps=0).fit(part)
        order = max(max(model.degrees) + 3, 24 // model.cells)
        if isinstance(model, BSpline) and part.problem.system.linear and not isinstance(base, int):
            with suppress(np.linalg.LinAlgError):  # the dense solve copes with a singular K
                return self._banded(part, model, order, base)
        return self._dense(part, model, order, base)

    def _banded(self, part: Slice, model: BSpline, order: int, base: Field | None) -> Solution:
        problem, system, degree = part.problem, part.problem.system, max(model.degrees)
        axes, unknowns = len(problem.axes), len(system.duals) * model.size(problem)
        band = unknowns / (model.cells + degree) * (degree + 1) * (1 + bool(system.periodic))
        entries = len(system.duals) * (2 * degree + 1) ** axes
        points = float(model.cells * order) ** axes * (
            4 * len(system.fields) + 8 * degree * (axes == 1)
        )
        part.job.budget.require(8 * (unknowns * (band + 5 * entries) + points), SMALLER)
        duals, weights = model.build(problem), potential_weights(system, self.weights)
        with single_threaded():
            form = SplineForm(system, duals, weights, base, order)
            piece, loss = form.solve()
        edges = [
            np.unique(np.minimum(e, end))
            for e, end in zip(piece.edges, part.kept.box.upper, strict=True)
        ]
        for line, end in zip(edges, part.kept.box.upper, strict=True):
            line[-1] = end
        return Solution(
            part.kept,
            [piece.on_mesh(edges, piece.modes)],
            unknowns=form.size,
            loss=loss,
            model=duals,
        )

    def _dense(
        self, part: Slice, model: FixedModel, order: int, base: Field | int | None
    ) -> Solution:
        problem, system, job = part.problem, part.problem.system, part.job
        rows = float(model.cells * order) ** len(problem.axes) * (
            len(system.fields) + len(problem.axes)
        )
        job.budget.require(40 * rows * len(system.duals) * model.size(problem), SMALLER)
        duals = model.build(problem).to(job.device)

        def loss_at(base: Field | None) -> DualLoss:
            return DualLoss(
                problem,
                weights=self.weights,
                base=base,
                cells=model.cells,
                order=order,
                device=job.device,
            )

        features = patch_features(loss_at(None), duals)
        solve = partial(minimise, duals=duals, features=features)
        if isinstance(base, int):
            base = as_field(reset_base(part, base, duals, loss_at, solve))
        loss = loss_at(base)
        solve(loss)
        piece = Piece.sample(part.kept.system, partial(primal_values, loss, duals), loss.edges)
        with torch.no_grad():
            value = float(loss.of_jets(patch_jets(loss, duals, features)))
        return Solution(
            part.kept, [piece], unknowns=len(output_weights(duals)), loss=value, model=duals
        )
