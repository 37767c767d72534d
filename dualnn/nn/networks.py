"""Scalar networks on the unit box: hidden features, then a linear output layer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from dualnn.nn.bases import AxisBasis
from dualnn.nn.jets import jet
from dualnn.nn.layers import Dense, Inputs


class Network(nn.Module):
    """`weight` is the output layer, which starts at zero."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(size, dtype=torch.float64))

    def features(self, points: Tensor) -> Tensor:
        """(N, axes) to (N, size)."""
        raise NotImplementedError

    def feature_jets(self, points: Tensor) -> Tensor:
        """(N, axes) to (1 + axes, N, size)."""
        return jet(self.features, points).detach()

    def kinks(self) -> list[float]:
        """Where moving neurons switch on, if the network has one axis."""
        return []

    def forward(self, points: Tensor) -> Tensor:
        return self.features(points) @ self.weight


class ShallowNetwork(Network):
    """An output layer on the tensor product of one fixed basis per axis."""

    def __init__(self, *bases: AxisBasis) -> None:
        super().__init__(math.prod(basis.size for basis in bases))
        self.bases = nn.ModuleList(bases)
        self.vanishing = {(axis, end) for axis, b in enumerate(bases) for end in b.vanishing}

    def features(self, points: Tensor) -> Tensor:
        product = points.new_ones(len(points), 1)
        for axis, basis in enumerate(self.bases):
            product = (product[:, :, None] * basis(points[:, axis])[:, None]).flatten(1)
        return product


class LayeredNetwork(Network):
    """An output layer on free hidden layers, with a bias and a skip connection from the inputs."""

    def __init__(self, inputs: Inputs, *layers: Any) -> None:
        super().__init__(1 + inputs.size + layers[-1].size)
        self.inputs, self.layers = inputs, nn.Sequential(*layers)

    def features(self, points: Tensor) -> Tensor:
        inputs = self.inputs(points)
        return torch.cat([points.new_ones(len(points), 1), inputs, self.layers(inputs)], 1)

    def feature_jets(self, points: Tensor) -> Tensor:
        unit = torch.eye(1 + points.shape[1]).to(points)[:, None].expand(-1, len(points), -1)
        inputs = jets = self.inputs.push(torch.cat([points[None], unit[1:, :, 1:]]))
        layer: Any
        for layer in self.layers:
            jets = layer.push(jets)
        return torch.cat([unit[:, :, :1], inputs, jets], 2)

    def kinks(self) -> list[float]:
        first = self.layers[0]
        if (
            self.inputs.size > 1
            or not isinstance(first, Dense)
            or first.degree is None
            or first.bias is None
        ):
            return []
        positions = (1 - first.bias / first.weight[0]) / 2
        return positions[(positions > 0) & (positions < 1)].tolist()
