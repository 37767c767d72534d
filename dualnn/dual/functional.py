"""The loss −S and the dual-to-primal map, for any dual fields."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dualnn.analysis.problem import Problem
from dualnn.analysis.scaling import natural_scales
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.dual.rules import Rules
from dualnn.errors import ConvexityError, ProblemError
from dualnn.nn.jets import Field, jet
from dualnn.solving.sharding import Processes

MAX_NEWTON_STEPS = 20


@dataclass(eq=False)
class PointSet:
    """Quadrature points (N, axes) and weights (N,) in the domain, or on a `boundary`.

    A region's boundary has `normals` (N, 2).
    """

    points: Tensor
    weights: Tensor
    boundary: BoundaryPart | None = None
    normals: Tensor | None = None
    at_base: "Lagrangian | None" = None


@dataclass(frozen=True)
class Lagrangian:
    """The Lagrangian at primal fields `state` (N, primal).

    `value` (1 + axes, N, duals) multiplies the jets of D. Its derivative by U is the operator A*,
    `adjoint` (primal, 1 + axes, N, duals). `cholesky` (N, primal, primal) is the factor of
    the Lagrangian's Hessian in U, relative to W, or None for the identity.
    """

    state: Tensor
    value: Tensor
    adjoint: Tensor
    cholesky: Tensor | None = None


def potential_weights(system: System, weights: str | Sequence[float]) -> list[float]:
    """W for each primal field, from "auto", "identity" or the numbers themselves."""
    if weights == "auto":
        return (natural_scales(system).fields ** -2.0).tolist()
    if weights == "identity":
        return [1.0] * len(system.fields)
    valid = isinstance(weights, list | tuple) and len(weights) == len(system.fields)
    if not valid or not all(isinstance(w, int | float) and 0 < w < np.inf for w in weights):
        raise ProblemError(
            f"weights must be auto, identity, or a positive number for each of {system.names}."
        )
    return list(map(float, weights))


class DualLoss:
    """−S[D] for the potential H = ½ Σ W (U − Ū)², on Gauss points.

    `weights` is "auto", "identity" or one W per primal field. `base` is Ū, from points
    (N, axes) to (N, primal), and zero by default. `cells` is a count or each axis's edges, and
    `order` the Gauss points in a cell, for all axes or for each; a region's mesh gives a rule
    that is about as fine. In a nonlinear problem, dual fields for which the Lagrangian is not
    convex in U raise ConvexityError.

    Example:
        `DualLoss(problem, cells=8)(duals).backward()`
    """

    def __init__(
        self,
        problem: Problem,
        *,
        weights: str | Sequence[float] = "auto",
        base: Field | None = None,
        cells: int | Sequence[Array] = 4,
        order: int | Sequence[int] = 10,
        device: torch.device | str = "cpu",
    ) -> None:
        self.system = system = problem.system
        problem.refuse_four_axes("A dual network")
        problem.refuse_uniform_fields("A dual network")
        if system.tangential:
            raise ProblemError(
                "A dual network takes no condition whose flux holds a derivative along a wall, as "
                "a traction does; use solver=learned_base or the default solver."
            )
        self.base, self.linear, box = base, system.linear, system.box
        self.processes = Processes()
        diagonal = potential_weights(system, weights)
        self.weights = torch.tensor(diagonal, dtype=torch.float64, device=device)
        if isinstance(cells, int):
            cells = list(np.linspace(box.lower, box.upper, cells + 1).T)
        self.edges = list(map(np.union1d, cells, system.breaks))
        orders = [order] * len(self.edges) if isinstance(order, int) else order
        rules, tensor = Rules(problem, self.edges, orders), self.weights.new_tensor
        self.patches: list[PointSet] = []
        for part in None, *system.loaded:
            rule = rules.on(part)
            normals = tensor(rule.normals) if isinstance(part, RegionBoundary) else None
            self.patches.append(PointSet(tensor(rule.points), tensor(rule.weights), part, normals))

    def sharded(self, processes: Processes) -> "DualLoss":
        """This process's share of the loss, under torch.distributed."""

        def share(patch: PointSet) -> PointSet:
            points, weights = processes.rows(patch.points), processes.weights(patch.weights)
            normals = None if patch.normals is None else processes.rows(patch.normals)
            return PointSet(points, weights, patch.boundary, normals)

        part = copy(self)
        part.patches, part.processes = list(map(share, self.patches)), processes
        return part

    def total(self, tensor: Tensor) -> Tensor:
        """A sum over this loss's points, completed by the other shares."""
        return self.processes.total(tensor)

    def base_state(self, points: Tensor) -> Tensor:
        """Ū, (N, primal)."""
        return self.base(points) if self.base else points.new_zeros(len(points), len(self.weights))

    def potential(self, patch: PointSet) -> Tensor:
        """W on a patch, (N, primal). A trace weighs as a line through the box."""
        box = self.system.box
        if isinstance(patch.boundary, RegionBoundary):
            depth = patch.boundary.region.coarse.size
        else:
            depth = 1 if patch.boundary is None else box.lengths[patch.boundary[0]]
        return box.distance(patch.points, self.system.faded)[:, None] * (self.weights * depth)

    def _evaluated(
        self, patch: PointSet, state: Tensor, orders: tuple[int, ...]
    ) -> dict[tuple[int, ...], Tensor]:
        lagrangian = self.system.lagrangian
        entries = {key: e for n in orders for key, e in lagrangian(patch.boundary, n).items()}
        normals = None if patch.normals is None else patch.normals.T
        values = self.system.evaluate(entries.values(), patch.points.T, state.T, normals=normals)
        return dict(zip(entries, values, strict=True))

    def _is_linear(self, patch: PointSet) -> bool:
        return self.linear or self.system.linear_on(patch.boundary)

    def _lagrangian(self, patch: PointSet, state: Tensor) -> Lagrangian:
        system, points = self.system, patch.points
        value = points.new_zeros(1 + points.shape[1], len(points), len(system.duals))
        adjoint = points.new_zeros(len(system.fields), *value.shape)
        found = self._evaluated(patch, state, (0, 1))
        for (i, k, *by), values in found.items():
            (adjoint[by[0]] if by else value)[k, :, i] = values
        return Lagrangian(state, value, adjoint)

    def _at_base(self, patch: PointSet) -> Lagrangian:
        found = patch.at_base or self._lagrangian(patch, self.base_state(patch.points))
        changing = any(
            isinstance(v, Tensor) for v in self.system.problem.values.parameters.values()
        )
        if not changing and not found.state.requires_grad:
            patch.at_base = found
        return found

    def _hessian(self, patch: PointSet, state: Tensor, jets: Tensor, roots: Tensor) -> Tensor:
        """The Lagrangian's Hessian in U relative to W = roots², (N, primal, primal)."""
        curvature = state.new_zeros(*state.shape, state.shape[1])
        for (i, k, m, n), values in self._evaluated(patch, state, (2,)).items():
            curvature[:, m, n] += values * jets[k, :, i]
        return torch.eye(state.shape[1]).to(state) - curvature / (
            roots[:, :, None] * roots[:, None]
        )

    def minimiser(self, patch: PointSet, jets: Tensor) -> Lagrangian:
        """The Lagrangian at its minimum over U, for the jets (1 + axes, N, duals) of D."""
        base, weights = self._at_base(patch), self.potential(patch)
        if self._is_linear(patch):
            shift = (base.adjoint * jets).sum((1, 3)).T / weights
            value = base.value + (base.adjoint * shift.T[:, None, :, None]).sum(0)
            return Lagrangian(base.state + shift, value, base.adjoint)
        found, roots, failed = base, weights.sqrt(), True
        for _ in range(MAX_NEWTON_STEPS):
            hessian = self._hessian(patch, found.state, jets, roots)
            cholesky, info = torch.linalg.cholesky_ex(hessian)
            if info.any():
                break
            force = (found.adjoint * jets).sum((1, 3)).T - weights * (found.state - base.state)
            step = torch.cholesky_solve((force / roots)[..., None], cholesky)[..., 0]
            found = self._lagrangian(patch, found.state + step / roots)
            if step.abs().max() <= 1e-8 * (found.state * roots).abs().max():
                failed = False
                break
        if self.total(weights.new_tensor(float(failed))):
            raise ConvexityError(
                "The Lagrangian is not convex in the primal fields at these dual fields; "
                "move the base state nearer to the solution, or shorten the time."
            )
        return Lagrangian(found.state, found.value, found.adjoint, cholesky)

    def of_jets(self, jets: Sequence[Tensor]) -> Tensor:
        """The scalar −S, from the dual fields' jets on each patch."""
        total = self.weights.new_zeros(())
        for patch, patch_jets in zip(self.patches, jets, strict=True):
            base, weights = self._at_base(patch), self.potential(patch)
            if self._is_linear(patch):
                adjoint = (base.adjoint * patch_jets).sum((1, 3)).T
                density = (base.value * patch_jets).sum((0, 2)) + (adjoint**2 / weights).sum(1) / 2
            else:
                # The Lagrangian is stationary in U, so no gradient passes through the map.
                with torch.no_grad():
                    found = self.minimiser(patch, patch_jets)
                if base.value.requires_grad:
                    found = self._lagrangian(patch, found.state)
                density = (found.value * patch_jets).sum((0, 2)) - (
                    (found.state - base.state) ** 2 * weights
                ).sum(1) / 2
            total = total + patch.weights @ density
        return total

    def __call__(self, duals: Field) -> Tensor:
        """The scalar −S of dual fields (N, axes) -> (N, duals)."""
        return self.of_jets([jet(duals, patch.points) for patch in self.patches])

    def primal(self, duals: Field, points: Tensor) -> Tensor:
        """The dual-to-primal map, U = Ū + W⁻¹A*D, at points (N, axes), as (N, primal)."""
        points = points.double()
        return self.minimiser(PointSet(points, points[:, 0]), jet(duals, points)).state
