"""Dual fields that meet their Dirichlet data by construction."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from dualnn.errors import ProblemError
from dualnn.nn.bases import Basis
from dualnn.problem.problem import Problem


class ShallowNetwork(nn.Module):
    """A linear output layer on the tensor product of one basis per axis of the unit box."""

    def __init__(self, *bases: Basis) -> None:
        super().__init__()
        self.bases = nn.ModuleList(bases)
        self.vanishing = {(axis, end) for axis, b in enumerate(bases) for end in b.vanishing}
        size = math.prod(basis.size for basis in bases)
        self.weight = nn.Parameter(torch.zeros(size, dtype=torch.float64))

    def features(self, points: Tensor) -> Tensor:
        """(N, axes) to (N, size)."""
        product = points.new_ones(len(points), 1)
        for axis, basis in enumerate(self.bases):
            product = (product[:, :, None] * basis(points[:, axis])[:, None]).flatten(1)
        return product

    def forward(self, points: Tensor) -> Tensor:
        return self.features(points) @ self.weight


class DualFields(nn.Module):
    """D = distance × network + data, from points (N, axes) in the user's units to (N, duals).

    Each network maps unit-box points to (N,) or (N, 1). It is multiplied by the distance to
    the faces where its dual must vanish, except those in its own `vanishing` attribute.
    """

    def __init__(
        self,
        problem: Problem,
        networks: Sequence[nn.Module],
        data: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        system = problem.system
        if len(networks) != len(system.duals):
            raise ProblemError(f"Give one network for each dual field: {', '.join(system.duals)}.")
        if system.periodic:
            raise ProblemError("Networks do not support periodic axes; use the default solver.")
        self.box, self.networks, self.data = system.box, nn.ModuleList(networks), data
        self.sides = [
            [side for side in system.vanishing(i) if side not in getattr(network, "vanishing", ())]
            for i, network in enumerate(networks)
        ]

    def forward(self, points: Tensor) -> Tensor:
        unit = self.box.to_unit(points)
        pairs = zip(self.networks, self.sides, strict=True)
        columns = [net(unit).reshape(-1) * self.box.distance(points, sides) for net, sides in pairs]
        duals = torch.stack(columns, 1)
        return duals if self.data is None else duals + self.data(points)
