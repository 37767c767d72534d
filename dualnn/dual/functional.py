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
from dualnn.domain.walls import Border, Wall
from dualnn.dual.region_rules import RegionRules
from dualnn.errors import ConvexityError, ProblemError
from dualnn.nn.jets import Field, jet
from dualnn.solving.sharding import Processes

MAX_NEWTON_STEPS = 20


@dataclass(eq=False)
class Patch:
    """Quadrature points (N, axes) and weights (N,) in the domain, or on its border `side`.

    A wall has `normals` (N, 2).
    """

    points: Tensor
    weights: Tensor
    side: Border | None = None
    normals: Tensor | None = None
    at_base: "Pairing | None" = None


@dataclass(frozen=True)
class Pairing:
    """The Lagrangian at primal fields `state` (N, primal).

    `value` (1 + axes, N, duals) multiplies the jets of D, and `slope` (primal, 1 + axes, N, duals)
    is its derivative by U: the operator A*. `root` (N, primal, primal) is the Cholesky factor of
    the Lagrangian's Hessian in U, relative to W, or None for the identity.
    """

    state: Tensor
    value: Tensor
    slope: Tensor
    root: Tensor | None = None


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
        self.weights = torch.tensor(potential_weights(system, weights), dtype=torch.float64).to(
            device
        )
        if isinstance(cells, int):
            cells = list(np.linspace(box.lower, box.upper, cells + 1).T)
        self.edges = list(map(np.union1d, cells, system.breaks))
        self.patches = (
            self._on_box(order) if problem.region is None else self._on_region(problem, order)
        )

    def _on_box(self, order: int | Sequence[int]) -> list[Patch]:
        patches = []
        for side in (None, *self.system.loaded_faces):
            points, measure = self.system.box.quadrature(self.edges, order, side)
            patches.append(Patch(self._tensor(points), self._tensor(measure), side))
        return patches

    def _on_region(self, problem: Problem, order: int | Sequence[int]) -> list[Patch]:
        orders = [order] * len(self.edges) if isinstance(order, int) else order
        rules, patches = RegionRules(problem, self.edges, orders), []
        walls = [wall for wall, face in self.system.walls.items() if face.flux]
        for border in (None, *self.system.loaded_faces, *walls):
            points, measure, normals = rules.on(border)
            patches.append(Patch(self._tensor(points), self._tensor(measure), border))
            patches[-1].normals = None if normals is None else self._tensor(normals)
        return patches

    def _tensor(self, array: Array) -> Tensor:
        return self.weights.new_tensor(array)

    def sharded(self, processes: Processes) -> "DualLoss":
        """This process's share of the loss, under torch.distributed."""

        def share(patch: Patch) -> Patch:
            normals = patch.normals
            if normals is not None:
                normals = processes.share(normals, patch.weights)[0]
            return Patch(*processes.share(patch.points, patch.weights), patch.side, normals)

        part = copy(self)
        part.patches, part.processes = list(map(share, self.patches)), processes
        return part

    def total(self, tensor: Tensor) -> Tensor:
        """A sum over this loss's points, completed by the other shares."""
        return self.processes.total(tensor)

    def base_state(self, points: Tensor) -> Tensor:
        """Ū, (N, primal)."""
        return self.base(points) if self.base else points.new_zeros(len(points), len(self.weights))

    def potential(self, patch: Patch) -> Tensor:
        """W on a patch, (N, primal). A trace weighs as a line through the box."""
        box = self.system.box
        if isinstance(patch.side, Wall):
            depth = patch.side.region.roots.size
        else:
            depth = 1 if patch.side is None else box.lengths[patch.side[0]]
        return box.distance(patch.points, self.system.faded)[:, None] * (self.weights * depth)

    def _evaluated(
        self, patch: Patch, state: Tensor, orders: tuple[int, ...]
    ) -> dict[tuple[int, ...], Tensor]:
        entries = {key: e for n in orders for key, e in self.system.pairing(patch.side, n).items()}
        normals = None if patch.normals is None else patch.normals.T
        values = self.system.evaluate(entries.values(), patch.points.T, state.T, normals=normals)
        return dict(zip(entries, values, strict=True))

    def _is_linear(self, patch: Patch) -> bool:
        return self.linear or self.system.linear_on(patch.side)

    def _pairing(self, patch: Patch, state: Tensor) -> Pairing:
        system, points = self.system, patch.points
        value = points.new_zeros(1 + points.shape[1], len(points), len(system.duals))
        slope = points.new_zeros(len(system.fields), *value.shape)
        found = self._evaluated(patch, state, (0, 1))
        for (i, k, *by), values in found.items():
            (slope[by[0]] if by else value)[k, :, i] = values
        return Pairing(state, value, slope)

    def _at_base(self, patch: Patch) -> Pairing:
        found = patch.at_base or self._pairing(patch, self.base_state(patch.points))
        changing = any(
            isinstance(v, Tensor) for v in self.system.problem.values.parameters.values()
        )
        if not changing and not found.state.requires_grad:
            patch.at_base = found
        return found

    def _hessian(self, patch: Patch, state: Tensor, jets: Tensor, roots: Tensor) -> Tensor:
        """The Lagrangian's Hessian in U relative to W = roots², (N, primal, primal)."""
        curvature = state.new_zeros(*state.shape, state.shape[1])
        for (i, k, m, n), values in self._evaluated(patch, state, (2,)).items():
            curvature[:, m, n] += values * jets[k, :, i]
        return torch.eye(state.shape[1]).to(state) - curvature / (
            roots[:, :, None] * roots[:, None]
        )

    def minimiser(self, patch: Patch, jets: Tensor) -> Pairing:
        """The Lagrangian at its minimum over U, for the jets (1 + axes, N, duals) of D."""
        base, weights = self._at_base(patch), self.potential(patch)
        if self._is_linear(patch):
            shift = (base.slope * jets).sum((1, 3)).T / weights
            value = base.value + (base.slope * shift.T[:, None, :, None]).sum(0)
            return Pairing(base.state + shift, value, base.slope)
        found, roots, failed = base, weights.sqrt(), True
        for _ in range(MAX_NEWTON_STEPS):
            root, info = torch.linalg.cholesky_ex(self._hessian(patch, found.state, jets, roots))
            if info.any():
                break
            force = (found.slope * jets).sum((1, 3)).T - weights * (found.state - base.state)
            step = torch.cholesky_solve((force / roots)[..., None], root)[..., 0]
            found = self._pairing(patch, found.state + step / roots)
            if step.abs().max() <= 1e-8 * (found.state * roots).abs().max():
                failed = False
                break
        if self.total(weights.new_tensor(float(failed))):
            raise ConvexityError(
                "The Lagrangian is not convex in the primal fields at these dual fields; "
                "move the base state nearer to the solution, or shorten the time."
            )
        return Pairing(found.state, found.value, found.slope, root)

    def of_jets(self, jets: Sequence[Tensor]) -> Tensor:
        """The scalar −S, from the dual fields' jets on each patch."""
        total = self.weights.new_zeros(())
        for patch, patch_jets in zip(self.patches, jets, strict=True):
            base, weights = self._at_base(patch), self.potential(patch)
            if self._is_linear(patch):
                adjoint = (base.slope * patch_jets).sum((1, 3)).T
                density = (base.value * patch_jets).sum((0, 2)) + (adjoint**2 / weights).sum(1) / 2
            else:
                # The Lagrangian is stationary in U, so no gradient passes through the map.
                with torch.no_grad():
                    found = self.minimiser(patch, patch_jets)
                if base.value.requires_grad:
                    found = self._pairing(patch, found.state)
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
        return self.minimiser(Patch(points, points[:, 0]), jet(duals, points)).state
