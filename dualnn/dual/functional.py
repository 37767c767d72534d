"""The loss −S and the dual-to-primal map of a linear problem, for any dual fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dualnn.errors import ProblemError
from dualnn.problem.box import Array, Side
from dualnn.problem.problem import Problem
from dualnn.problem.scaling import natural_scales

Field = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Patch:
    """Quadrature points (N, axes) and weights (N,) in the box, or on its face `side`."""

    points: Tensor
    weights: Tensor
    side: Side | None


def jet(function: Field, points: Tensor) -> Tensor:
    """Values and first derivatives (N, columns, 1 + axes) of a pointwise function, by autograd."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        values = function(points)
        # Differentiating a backward pass gives one axis of all columns at once.
        seed = torch.zeros_like(values, requires_grad=True)
        (pulled,) = torch.autograd.grad(values, points, seed, create_graph=True)
        slopes = [torch.autograd.grad(p.sum(), seed, create_graph=True)[0] for p in pulled.T]
    return torch.stack([values, *slopes], -1)


class DualLoss:
    """−S[D] for the potential H = ½ Σ W (U − Ū)², on Gauss points.

    `weights` is "auto", "identity" or one W per primal field. `base` is Ū, from points
    (N, axes) to (N, primal), and zero by default. `cells` is a count or each axis's edges.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        weights: str | Sequence[float] = "auto",
        base: Field | None = None,
        cells: int | Sequence[Array] = 4,
        order: int = 10,
    ) -> None:
        self.system = system = problem.system
        if not system.linear:
            raise ProblemError("This loss covers linear problems only; use the default solver.")
        self.base, box = base, system.box
        if isinstance(weights, str):
            automatic = natural_scales(system).fields ** -2.0
            weights = {"auto": list(automatic), "identity": [1.0] * len(automatic)}.get(weights, [])
        valid = isinstance(weights, Sequence) and len(weights) == len(system.fields)
        if not valid or not all(isinstance(w, int | float) and 0 < w < np.inf for w in weights):
            raise ProblemError(
                f"weights must be auto, identity, or a positive number for each of {system.names}."
            )
        self.weights = torch.tensor(weights, dtype=torch.float64)
        if isinstance(cells, int):
            cells = list(np.linspace(box.lower, box.upper, cells + 1).T)
        self.edges = list(map(np.union1d, cells, system.breaks))
        self.patches = []
        for side in (None, *(side for side, face in system.faces.items() if face.flux)):
            points, measure = box.quadrature(self.edges, order, side)
            self.patches.append(Patch(torch.tensor(points), torch.tensor(measure), side))

    def base_state(self, points: Tensor) -> Tensor:
        """Ū, (N, primal)."""
        return self.base(points) if self.base else points.new_zeros(len(points), len(self.weights))

    def pairing(self, points: Tensor, side: Side | None = None) -> tuple[Tensor, Tensor]:
        """What multiplies the jet of D in the Lagrangian, and its derivative A* by U.

        The shapes are (N, duals, 1 + axes) and (N, primal, duals, 1 + axes).
        """
        system = self.system
        if side is None:
            rows = zip(system.source, system.flux, strict=True)
            entries = {(i, k): e for i, (r, f) in enumerate(rows) for k, e in enumerate((r, *f))}
        else:
            entries = {(i, 0): f * (1 - 2 * side[1]) for i, f in system.faces[side].flux.items()}
        state = list(self.base_state(points).T)
        value = points.new_zeros(len(points), len(system.duals), 1 + points.shape[1])
        slope = points.new_zeros(len(points), len(system.fields), *value.shape[1:])
        for (i, k), expression in entries.items():
            value[:, i, k] = system.evaluate([expression], points.T, state)[0]
            for m, derivative in system.jacobian(expression).items():
                slope[:, m, i, k] = system.evaluate([derivative], points.T, state)[0]
        return value, slope

    def compliance(self, patch: Patch) -> Tensor:
        """Quadrature weight over W, (N, primal). A trace weighs as a line through the box."""
        depth = 1.0 if patch.side is None else self.system.box.lengths[patch.side[0]]
        return patch.weights[:, None] / (self.weights * depth)

    def __call__(self, duals: Field) -> Tensor:
        """The scalar −S of dual fields (N, axes) -> (N, duals)."""
        total = torch.zeros((), dtype=torch.float64)
        for patch in self.patches:
            value, slope = self.pairing(patch.points, patch.side)
            jets = jet(duals, patch.points)
            adjoint = torch.einsum("nmik,nik->nm", slope, jets)
            total = total + (self.compliance(patch) * adjoint**2).sum() / 2
            total = total + torch.einsum("n,nik,nik->", patch.weights, value, jets)
        return total

    def primal(self, duals: Field, points: Tensor) -> Tensor:
        """The dual-to-primal map U = Ū + W⁻¹A*D at points (N, axes), as (N, primal)."""
        adjoint = torch.einsum("nmik,nik->nm", self.pairing(points)[1], jet(duals, points))
        return self.base_state(points) + adjoint / self.weights
