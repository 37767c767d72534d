"""Dual fields that meet their boundary conditions by construction."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from dualnn.analysis.problem import Problem
from dualnn.analysis.system import System
from dualnn.domain.boundary import RegionBoundary
from dualnn.errors import ProblemError
from dualnn.nn.distances import EdgeDistance
from dualnn.nn.jets import Field, jet, product
from dualnn.nn.networks import Network


def _on_face(unit: Tensor, axis: int, end: float) -> Tensor:
    return unit.index_fill(1, torch.tensor(axis, device=unit.device), end)


def _column(network: nn.Module, unit: Tensor) -> Tensor:
    """A network's values (N, 1) in float64, whatever precision it has."""
    dtype = next((parameter.dtype for parameter in network.parameters()), unit.dtype)
    return network(unit.to(dtype)).reshape(-1, 1).double()


def _periodic(function: Field, axis: int, unit: Tensor) -> Tensor:
    """A function (N, columns) less the ramp between two faces. Duals need only be continuous."""
    gap = function(_on_face(unit, axis, 1)) - function(_on_face(unit, axis, 0))
    return function(unit) - (unit[:, axis, None] - 0.5) * gap


def _periodic_jets(jets: Field, axis: int, unit: Tensor) -> Tensor:
    gap = jets(_on_face(unit, axis, 1)) - jets(_on_face(unit, axis, 0))
    ramp = (unit[:, axis, None] - 0.5) * gap
    ramp[1 + axis] = gap[0]
    return jets(unit) - ramp


class _DistanceFactor(nn.Module):
    """The distance (N,) to the boundary where a dual must vanish, in units of the region; or 1."""

    def __init__(self, system: System, dual: int) -> None:
        super().__init__()
        parts = [part for part in system.vanishing(dual) if isinstance(part, RegionBoundary)]
        self.distance = None
        if parts and system.periodic:
            raise ProblemError(
                "Dual networks take no periodic region with walls; use solver=learned_base or the "
                "default solver."
            )
        if parts:
            self.size = parts[0].region.coarse.size
            self.distance = EdgeDistance(parts[0].region, np.any([p.edges for p in parts], axis=0))

    def forward(self, points: Tensor) -> Tensor:
        if self.distance is None:
            return points.new_ones(len(points))
        return self.distance(points) / self.size

    def jets(self, points: Tensor) -> Tensor:
        """(1 + axes, N, 1)"""
        with torch.inference_mode(False), torch.enable_grad():
            tracked = points if points.requires_grad else points.detach().clone().requires_grad_()
            values = self(tracked)
            (gradient,) = torch.autograd.grad(values.sum(), tracked, create_graph=tracked is points)
        jets = torch.cat([values[None], gradient.T])[..., None]
        return jets if tracked is points else jets.detach()


class DualFields(nn.Module):
    """D = scale × distance × network + data, from points (N, axes) in users' units to (N, duals).

    Each network maps unit-box points to (N,) or (N, 1). It is made periodic where the problem
    is, and multiplied by the distance to the faces where its dual must vanish, except those in
    its own `vanishing` attribute, and to a region's boundary likewise. `scales` starts as ones.

    Example:
        `DualFields(problem, [make_network() for _ in problem.system.duals])`
    """

    scales: Tensor

    def __init__(
        self, problem: Problem, networks: Sequence[nn.Module], data: Field | None = None
    ) -> None:
        super().__init__()
        system = problem.system
        if len(networks) != len(system.duals):
            raise ProblemError(f"Give one network for each dual field: {', '.join(system.duals)}.")
        self.box, self.networks, self.data = system.box, nn.ModuleList(networks), data
        self.faces = []
        for i, network in enumerate(networks):
            needed = set(system.vanishing(i)) - set(getattr(network, "vanishing", ()))
            self.faces.append([face for face in system.faces if face in needed] + system.faded)
        self.periodic = [[j for j in system.periodic if row[j] != 0] for row in system.flux]
        self.to_boundary = [_DistanceFactor(system, i) for i in range(len(networks))]
        self.register_buffer("scales", torch.ones(len(networks), dtype=torch.float64))

    def forward(self, points: Tensor) -> Tensor:
        points = points.double()
        unit, columns = self.box.to_unit(points), []
        for network, faces, axes in zip(self.networks, self.faces, self.periodic, strict=True):
            function: Field = partial(_column, network)
            for axis in axes:
                function = partial(_periodic, function, axis)
            columns.append(function(unit) * self.box.distance(points, faces)[:, None])
        factors = torch.stack([to_boundary(points) for to_boundary in self.to_boundary], 1)
        duals = torch.cat(columns, 1) * factors * self.scales
        return duals if self.data is None else duals + self.data(points)

    def output_layers(self) -> list[Network]:
        """The networks, which must each end in a linear output layer."""
        found = [network for network in self.networks if isinstance(network, Network)]
        if len(found) < len(self.networks):
            raise ProblemError("The closed form needs a dualnn.nn.Network for each dual field.")
        return found

    def kinks(self) -> list[float]:
        return [position for network in self.output_layers() for position in network.kinks()]

    def feature_jets(self, points: Tensor) -> list[Tensor]:
        """For each dual, the jets (1 + axes, N, size) of what its output weights multiply."""
        unit, found = self.box.to_unit(points), []
        stretch = points.new_tensor([1, *self.box.lengths])[:, None, None]
        for i, network in enumerate(self.output_layers()):
            jets: Field = network.feature_jets
            for axis in self.periodic[i]:
                jets = partial(_periodic_jets, jets, axis)
            distance = points.new_tensor([1] + [0] * unit.shape[1])[:, None, None] * self.scales[i]
            for axis, end in self.faces[i]:
                factor = points.new_zeros(len(stretch), len(points), 1)
                factor[0, :, 0], factor[1 + axis] = (unit[:, axis] - end).abs(), 1 - 2 * end
                distance = product(distance, factor)
            if (to_boundary := self.to_boundary[i]).distance is not None:
                distance = product(distance, to_boundary.jets(points) * stretch)
            found.append(product(distance, jets(unit)) / stretch)
        return found

    def jets(self, points: Tensor, features: Sequence[Tensor] | None = None) -> Tensor:
        """The jets (1 + axes, N, duals), from `feature_jets` at the points or by autograd."""
        if features is None:
            return jet(self, points)
        pairs = zip(features, self.output_layers(), strict=True)
        jets = torch.stack([basis @ network.weight for basis, network in pairs], 2)
        return jets if self.data is None else jets + jet(self.data, points)
