"""Networks for the declared fields themselves: a learned base state, or a PINN."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor, nn

from dualnn.geometry.box import Box
from dualnn.nn.distances import EdgeDistance
from dualnn.nn.layers import Affine


@dataclass(frozen=True)
class Frame:
    """What a network is told of its problem. Positions and widths are shares of their axes.

    Attributes:
        periodic: these axes enter as a sine and a cosine.
        kinks: (axis, position) where data jump; the distance from there is one more input.
        layers: (axis, position, width) of thin layers; asinh(distance/width) is one more input.
        centres, sizes: each field is its centre plus its size times an output.
        interfaces: a region's distance to its interfaces, which is one more input.
    """

    box: Box
    periodic: tuple[int, ...]
    kinks: tuple[tuple[int, float], ...]
    layers: tuple[tuple[int, float, float], ...]
    centres: tuple[float, ...]
    sizes: tuple[float, ...]
    interfaces: EdgeDistance | None = None

    @property
    def axes(self) -> list[int]:
        """The axis on which each input depends; for the distance to interfaces, one of two."""
        plain = [axis for axis in range(len(self.box.axes)) if axis not in self.periodic]
        extra = [kink[0] for kink in self.kinks] + [layer[0] for layer in self.layers]
        last = self.interfaces.plane[:1] if self.interfaces else []
        return [*plain, *extra, *self.periodic, *self.periodic, *last]

    def inputs(self, points: Tensor) -> Tensor:
        """Points (N, axes) in users' units, as inputs (N, inputs) between about −1 and 1."""
        unit = self.box.to_unit(points).T
        columns = [2 * line - 1 for axis, line in enumerate(unit) if axis not in self.periodic]
        for axis, position in self.kinks:
            columns.append(2 * self._offset(unit, axis, position).abs())
        for axis, position, width in self.layers:
            offset = self._offset(unit, axis, position)
            if axis in self.periodic:  # the offset changes sign at the seam, so it is squared
                stretched = torch.log1p((offset / width) ** 2) / math.log1p((math.pi * width) ** -2)
                columns.append(2 * stretched - 1)
                continue
            low, high = math.asinh(-position / width), math.asinh((1 - position) / width)
            columns.append(2 * (torch.asinh(offset / width) - low) / (high - low) - 1)
        angles = [torch.pi * (2 * unit[axis] - 1) for axis in self.periodic]
        columns += [*map(torch.sin, angles), *map(torch.cos, angles)]
        if self.interfaces:
            size = max(self.box.lengths[axis] for axis in self.interfaces.plane)
            columns.append(2 * self.interfaces(points) / size)
        return torch.stack(columns, 1)

    def _offset(self, unit: Tensor, axis: int, position: float) -> Tensor:
        offset = unit[axis] - position
        return torch.sin(torch.pi * offset) / torch.pi if axis in self.periodic else offset


class PrimalNetwork(Affine):
    """Hidden layers and a linear output layer, from points (N, axes) to fields (N, declared)."""

    def __init__(self, frame: Frame, hidden: list[Any], generator: Generator) -> None:
        super().__init__(*glorot(hidden[-1].size, len(frame.sizes), generator))
        self.frame, self.hidden = frame, nn.Sequential(*hidden)

    def scaled(self, jets: Tensor) -> Tensor:
        """The fields' jets in users' units, from those of the last hidden layer."""
        fields = self.affine(jets) * jets.new_tensor(self.frame.sizes)
        return torch.cat([fields[:1] + jets.new_tensor(self.frame.centres), fields[1:]])

    def forward(self, points: Tensor) -> Tensor:
        return self.scaled(self.hidden(self.frame.inputs(points))[None])[0]


def glorot(inputs: int, outputs: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Weights (inputs, outputs) that keep a signal's size, and zero biases."""
    weight = torch.randn(inputs, outputs, generator=generator, dtype=torch.float64)
    return weight * (2 / (inputs + outputs)) ** 0.5, weight.new_zeros(outputs)
