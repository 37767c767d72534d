"""The domain: a box with named axes, its distance functions and its quadrature."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Side = tuple[int, int]
"""A face of the box: (axis, 0 for its lower end or 1 for its upper end)."""


@cache
def gauss(order: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1], each (order,)."""
    points, weights = np.polynomial.legendre.leggauss(order)
    return (points + 1) / 2, weights / 2


def legendre(points: Array, modes: int) -> Array:
    """Legendre polynomials (points, modes), orthonormal on [0, 1]."""
    scale = np.sqrt(2 * np.arange(modes) + 1)
    return np.polynomial.legendre.legvander(2 * points - 1, modes - 1) * scale


@cache
def analysis(order: int, modes: int) -> Array:
    """The matrix (modes, order) from values at Gauss points to Legendre coefficients."""
    points, weights = gauss(order)
    return legendre(points, modes).T * weights


def composite_gauss(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss points and weights on the cells between `edges`, each (cells * order,)."""
    points, weights = gauss(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel()


def grid_points(lines: Sequence[Array]) -> Array:
    """The tensor product of one line of coordinates per axis, as (points, axes)."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


@dataclass(frozen=True)
class Box:
    """A product of intervals. Points are (..., axes), NumPy or torch, in the user's units."""

    axes: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(high - low for low, high in zip(self.lower, self.upper, strict=True))

    @property
    def volume(self) -> float:
        return float(np.prod(self.lengths))

    def position(self, side: Side) -> float:
        return (self.lower, self.upper)[side[1]][side[0]]

    def label(self, side: Side) -> str:
        """A face as users write it: `x = 1`."""
        return f"{self.axes[side[0]]} = {self.position(side):.12g}"

    def with_interval(self, axis: int, low: float, high: float) -> "Box":
        lower, upper = list(self.lower), list(self.upper)
        lower[axis], upper[axis] = float(low), float(high)
        return replace(self, lower=tuple(lower), upper=tuple(upper))

    def to_unit(self, points: Any) -> Any:
        """Map points (..., axes) to the unit box."""
        array = getattr(points, "new_tensor", np.asarray)
        return (points - array(self.lower)) / array(self.lengths)

    def distance(self, points: Any, sides: Iterable[Side]) -> Any:
        """A function (...,) that vanishes to first order on `sides` and is positive inside."""
        unit = self.to_unit(points)
        product = 1 + 0 * unit[..., 0]
        for axis, end in sides:
            product = product * (1 - unit[..., axis] if end else unit[..., axis])
        return product

    def quadrature(
        self, edges: Sequence[Array], order: int | Sequence[int], side: Side | None = None
    ) -> tuple[Array, Array]:
        """Gauss points (N, axes) and weights (N,) on the cells between `edges`, or on one face."""
        orders = [order] * len(edges) if isinstance(order, int) else order
        rules = [
            composite_gauss(np.asarray(e, float), n) for e, n in zip(edges, orders, strict=True)
        ]
        if side is not None:
            rules[side[0]] = np.array([self.position(side)]), np.ones(1)
        points, weights = zip(*rules, strict=True)
        return grid_points(points), grid_points(weights).prod(axis=1)
