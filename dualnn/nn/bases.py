"""Univariate hidden layers on [0, 1]: each maps points (N,) to features (N, size).

`vanishing` lists the ends, 0 or 1, at which every feature is zero.
"""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn

from dualnn.errors import ProblemError


class AxisBasis(nn.Module):
    knots: Tensor

    def __init__(self, knots: Iterable[float], degree: int, vanishing: Iterable[int] = ()) -> None:
        super().__init__()
        self.register_buffer("knots", torch.tensor(np.fromiter(knots, float)))
        self.degree, self.vanishing = degree, tuple(vanishing)
        ends = self.knots[:1].tolist() + self.knots[-1:].tolist()
        if ends != [0, 1] or (self.knots.diff() < 0).any() or degree < 0:
            raise ProblemError("Knots must ascend from 0 to 1, and the degree cannot be negative.")

    @property
    def size(self) -> int:
        return self(self.knots[:1]).shape[1]


class BSplineBasis(AxisBasis):
    """Clamped B-splines. Give each end once; repeat an interior knot to lower the smoothness."""

    @property
    def size(self) -> int:
        return len(self.knots) + self.degree - 1 - len(self.vanishing)

    def local(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The indices, values and derivatives (N, degree + 1) of the splines that are non-zero.

        The indices count the end splines even where `vanishing` drops them.
        """
        degree, x = self.degree, points[None]
        knots = torch.cat([self.knots.new_zeros(degree), self.knots, self.knots.new_ones(degree)])
        # Clamping the cell, not the point, closes the last interval and keeps the derivatives.
        cell = torch.searchsorted(knots, points.detach().contiguous(), right=True) - 1
        cell = cell.clamp(int((knots == 0).sum()) - 1, int((knots < 1).sum()) - 1)
        columns = cell + torch.arange(-degree, degree + 1, device=cell.device)[:, None]
        near, values, zero = knots[columns], 1 + 0 * x, torch.zeros_like(x)
        ratios = x[:0]
        for k in range(1, degree + 1):
            left, right = near[degree + 1 - k : degree + 1], near[degree + 1 : degree + 1 + k]
            ratios = values / (right - left)
            rising = ratios * (x - left)
            values = torch.cat([values - rising, zero]) + torch.cat([zero, rising])
        derivatives = degree * (torch.cat([zero, ratios]) - torch.cat([ratios, zero]))
        return columns[: degree + 1].T, values.T, derivatives.T

    def forward(self, points: Tensor) -> Tensor:
        columns, values, _ = self.local(points)
        size = len(self.knots) + self.degree - 1
        features = points.new_zeros(len(points), size).scatter(1, columns, values)
        first = 1 if 0 in self.vanishing else 0
        return features[:, first : first + self.size]


class RePUBasis(AxisBasis):
    """The two-sided neurons ReLUᵖ(x − xᵢ) and ReLUᵖ(xᵢ − x).

    Each family already vanishes at one end, so it needs only the distance to the other: with
    both ends, this is the paper's barycentric combination.
    """

    def forward(self, points: Tensor) -> Tensor:
        x = points[:, None]
        # A neuron is on at its own knot only where that keeps one-sided derivatives right.
        on_right, on_left = x >= self.knots[:-1], (x < self.knots[1:]) | (self.knots[1:] == 1)
        right = on_right * (x - self.knots[:-1]) ** self.degree
        left = on_left * (self.knots[1:] - x) ** self.degree
        right = right * (1 - x) if 1 in self.vanishing else right
        return torch.cat([right, left * x if 0 in self.vanishing else left], 1)


class PolynomialBasis(AxisBasis):
    """Monomials times the distance to the vanishing ends, up to a total of `degree`."""

    def __init__(self, degree: int, vanishing: Iterable[int] = ()) -> None:
        super().__init__([0, 1], degree, vanishing)

    def forward(self, points: Tensor) -> Tensor:
        features = [1 + 0 * points]
        for end in self.vanishing:
            features[0] = features[0] * (1 - points if end else points)
        for _ in range(self.degree - len(self.vanishing)):
            features.append(features[-1] * points)
        return torch.stack(features, 1)
