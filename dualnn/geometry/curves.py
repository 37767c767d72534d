"""Smooth curves in the plane. Each has a parameter, and is also where a level function is zero."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dualnn.arrays import Array

NEWTON_STEPS = 12
SETTLED = 4e-16
"""Newton's method ends with a step below this share of the coordinates."""
ELLIPSE_SAMPLES = 64

Level = Callable[[Any], tuple[Any, Any, Any]]
"""From points (…, 2), in NumPy or torch, to a function's values and its two derivatives (…)."""


def turned(vectors: Array) -> Array:
    """Vectors (…, 2) after a quarter turn to the left."""
    return np.stack([-vectors[..., 1], vectors[..., 0]], axis=-1)


def cross(first: Array, second: Array) -> Array:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def length(vectors: Array) -> Array:
    return np.hypot(vectors[..., 0], vectors[..., 1])


def unit_vectors(vectors: Array) -> Array:
    return vectors / length(vectors)[..., None]


class Curve(ABC):
    """Its parameter runs from 0 to `end`. That of a `closed` curve goes on around it."""

    end: float
    closed: bool

    @abstractmethod
    def at(self, parameters: Any) -> Array:
        """The points (…, 2)."""

    @abstractmethod
    def level(self, points: Any) -> tuple[Any, Any, Any]:
        """A `Level` that is positive to the left of the curve. It may vanish elsewhere too."""

    @abstractmethod
    def parameter(self, point: Array) -> float:
        """The parameter of a point (2,) on the curve. Of any other point, that of a near one."""

    @property
    @abstractmethod
    def samples(self) -> Array:
        """Parameters from 0 to `end`, between which the curve turns little."""

    def between(self, start: float, end: float, shares: Array) -> Array:
        """Points (n, 2) from one parameter to another, as a smooth function of the shares (n,)."""
        return self.at(start + shares * (end - start))

    def gradient(self, points: Array) -> Array:
        """That of the level, (…, 2)."""
        value, *partials = self.level(points)
        return np.stack([entry + 0 * value for entry in partials], axis=-1)

    def distance(self, points: Array) -> Array:
        """To first order, how far points (…, 2) are to the left of where the level is zero."""
        return self.level(points)[0] / length(self.gradient(points))

    def tangents(self, points: Array) -> Array:
        """The unit tangents (…, 2) at points on the curve."""
        return -turned(unit_vectors(self.gradient(points)))

    def gap(self, point: Array) -> float:
        """The distance of a point from the curve; too large unless it is small."""
        return float(length(self.at(self.parameter(point)) - point))

    @cached_property
    def bounds(self) -> Array:
        """The corners (2, 2) of a rectangle around it."""
        points = self.at(self.samples)
        margin = 0 if isinstance(self, Segment) else length(np.diff(points, axis=0)).max() / 2
        return np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])

    @cached_property
    def size(self) -> float:
        """The longer side of that rectangle."""
        return float(np.ptp(self.bounds, axis=0).max())


@dataclass(frozen=True, eq=False)
class Segment(Curve):
    """The straight line between two points (2,)."""

    first: Array
    last: Array
    end = 1.0
    closed = False

    def at(self, parameters: Any) -> Array:
        shares = np.asarray(parameters)[..., None]
        return np.where(shares == 1, self.last, self.first + shares * (self.last - self.first))

    @cached_property
    def _normal(self) -> list[float]:
        return turned(unit_vectors(self.last - self.first)).tolist()

    def level(self, points: Any) -> tuple[Any, Any, Any]:
        (a, b), (x, y) = self._normal, self.first.tolist()
        return a * (points[..., 0] - x) + b * (points[..., 1] - y), a, b

    def parameter(self, point: Array) -> float:
        chord = self.last - self.first
        return float(np.clip((point - self.first) @ chord / (chord @ chord), 0, 1))

    @property
    def samples(self) -> Array:
        return np.array([0.0, 1.0])


@dataclass(frozen=True, eq=False)
class Ellipse(Curve):
    """The image of the unit circle under a matrix `axes` (2, 2) with a positive determinant,
    around a `centre` (2,). The parameter is the angle on that circle."""

    centre: Array
    axes: Array
    end = 2 * np.pi
    closed = True

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.axes)

    def at(self, parameters: Any) -> Array:
        return self.centre + np.stack([np.cos(parameters), np.sin(parameters)], -1) @ self.axes.T

    def level(self, points: Any) -> tuple[Any, Any, Any]:
        ((a, b), (c, d)), centre = self._inverse.tolist(), self.centre.tolist()
        x, y = points[..., 0] - centre[0], points[..., 1] - centre[1]
        u, v = a * x + b * y, c * x + d * y
        return 1 - u * u - v * v, -2 * (a * u + c * v), -2 * (b * u + d * v)

    def parameter(self, point: Array) -> float:
        u, v = self._inverse @ (point - self.centre)
        return float(np.arctan2(v, u) % self.end)

    @cached_property
    def samples(self) -> Array:
        """Even in the angle, and also in the direction of the normal, for a slender ellipse."""
        even = np.linspace(0, self.end, ELLIPSE_SAMPLES + 1)
        between = even[:-1] + even[1] / 2
        u, v = self.axes.T @ np.array([np.cos(between), np.sin(between)])
        return np.union1d(even, (np.arctan2(v, u) % self.end).round(6))


@dataclass(frozen=True, eq=False)
class Traced(Curve):
    """The zeros of a `function` along a polygon (n, 2), whose corners the parameter counts.

    `singular` says whether it begins and whether it ends at a singular point, such as a cusp. There
    rounding hides the zeros, and it runs straight along that edge of the polygon.
    """

    function: Level
    polygon: Array
    closed: bool
    singular: tuple[bool, bool] = (False, False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "end", len(self.polygon) - 1.0)

    def level(self, points: Any) -> tuple[Any, Any, Any]:
        return self.function(points)

    def _straight_ends(self, points: Array) -> Iterator[tuple[Array, Segment, Array]]:
        """For each singular end: marks (…) for the points (…, 2) near it, its edge, and the corner
        (2,) at which that leaves the zeros."""
        for is_singular, tip, inner in zip(self.singular, (0, -1), (1, -2), strict=True):
            if is_singular:
                reach = length(self.polygon[inner] - self.polygon[tip])
                edge = Segment(*self.polygon[sorted((tip, inner))])
                yield length(points - self.polygon[tip]) < reach, edge, self.polygon[inner]

    def gradient(self, points: Array) -> Array:
        for is_near, _, corner in self._straight_ends(points):
            points = np.where(is_near[..., None], corner, points)
        return super().gradient(points)

    def distance(self, points: Array) -> Array:
        found = super().distance(points)
        for is_near, edge, _ in self._straight_ends(points):
            found = np.where(is_near, edge.distance(points), found)
        return found

    def _on_polygon(self, parameters: Any) -> Array:
        parameters = np.asarray(parameters) % self.end if self.closed else parameters
        counts = np.arange(len(self.polygon))
        return np.stack([np.interp(parameters, counts, line) for line in self.polygon.T], axis=-1)

    def _projected(self, points: Array, direction: Array | None = None) -> Array:
        """Points moved onto the curve, along a unit direction or else along the gradient."""
        is_kept = np.zeros(points.shape[:-1], bool)
        for is_near, _, _ in self._straight_ends(points):
            is_kept |= is_near
        for _ in range(NEWTON_STEPS):
            value, *partials = self.function(points)
            gradient = np.stack([entry + 0 * value for entry in partials], axis=-1)
            way = gradient if direction is None else direction
            step = (value / (gradient * way).sum(axis=-1))[..., None] * way
            step = np.where(is_kept[..., None], 0, np.nan_to_num(step, posinf=0, neginf=0))
            points = points - step
            if np.abs(step).max(initial=0) <= SETTLED * np.abs(self.polygon).max():
                break
        return points

    def at(self, parameters: Any) -> Array:
        return self._projected(self._on_polygon(parameters))

    def between(self, start: float, end: float, shares: Array) -> Array:
        """The curve as a graph over its chord."""
        guess = self.at(np.linspace(start, end, 2 * len(shares)))
        chord = guess[-1] - guess[0]
        normal = turned(unit_vectors(chord))
        offsets = guess - guess[0]
        heights = np.interp(shares, offsets @ chord / (chord @ chord), offsets @ normal)
        return self._projected(
            guess[0] + np.outer(shares, chord) + np.outer(heights, normal), normal
        )

    def parameter(self, point: Array) -> float:
        starts, chords = self.polygon[:-1], np.diff(self.polygon, axis=0)
        shares = np.clip(((point - starts) * chords).sum(axis=1) / length(chords) ** 2, 0, 1)
        nearest = int(length(starts + shares[:, None] * chords - point).argmin())
        found = nearest + shares[nearest]
        for _ in range(2 * NEWTON_STEPS):  # the projection has moved it a little along the curve
            chord = chords[min(int(found), len(chords) - 1)]
            step = (point - self.at(found)) @ chord / (chord @ chord)
            moved = (found + step) % self.end if self.closed else np.clip(found + step, 0, self.end)
            if abs(moved - found) <= SETTLED * self.end:
                break
            found = moved
        return float(found)

    @property
    def samples(self) -> Array:
        return np.arange(2 * self.end + 1) / 2

    def part(self, start: float, end: float) -> "Traced":
        """The open curve from one parameter to a larger one."""
        inner = np.arange(np.floor(start + 0.25) + 1, end - 0.25)
        singular = self.singular[0] and start < 0.75, self.singular[1] and end > self.end - 0.75
        return Traced(self.function, self.at(np.array([start, *inner, end])), False, singular)
