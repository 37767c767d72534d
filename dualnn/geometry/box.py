"""A box with named axes, and its distance functions."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualnn.errors import ProblemError

BoxFace = tuple[int, int]
"""A face of the box: (axis, 0 for its lower end or 1 for its upper end)."""
FACE_GAP, FACE_ULPS = 1e-12, 4
"""A position is on a face if it is within this share of the axis, or so many floats, of it."""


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

    def position(self, face: BoxFace) -> float:
        return (self.lower, self.upper)[face[1]][face[0]]

    def end_at(self, axis: int, position: float) -> int | None:
        """The end of an axis, 0 or 1, at which a position is, if it is at one."""
        gap = max(FACE_GAP * self.lengths[axis], FACE_ULPS * math.ulp(position))
        return next((e for e in (0, 1) if abs(position - self.position((axis, e))) <= gap), None)

    def snapped(self, axis: int, position: float) -> float:
        """A coordinate, which must be in the box, and is put exactly on a face that it is near."""
        if (end := self.end_at(axis, position)) is not None:
            return self.position((axis, end))
        name, low, high = self.axes[axis], self.lower[axis], self.upper[axis]
        if not low < position < high:
            raise ProblemError(f"{name} = {position:g} is outside the domain [{low:g}, {high:g}]")
        return position

    def label(self, face: BoxFace) -> str:
        """A face as users write it: `x = 1`."""
        return f"{self.axes[face[0]]} = {self.position(face):.12g}"

    def with_interval(self, axis: int, low: float, high: float) -> "Box":
        lower, upper = list(self.lower), list(self.upper)
        lower[axis], upper[axis] = float(low), float(high)
        return replace(self, lower=tuple(lower), upper=tuple(upper))

    def to_unit(self, points: Any) -> Any:
        """Map points (..., axes) to the unit box."""
        array = getattr(points, "new_tensor", np.asarray)
        return (points - array(self.lower)) / array(self.lengths)

    def distance(self, points: Any, faces: Iterable[BoxFace]) -> Any:
        """A function (...,) that vanishes to first order on `faces` and is positive inside."""
        unit = self.to_unit(points)
        product = 1 + 0 * unit[..., 0]
        for axis, end in faces:
            product = product * (1 - unit[..., axis] if end else unit[..., axis])
        return product
