"""Where a value or an integral is taken: `at x = 0`, `at x = 0.5, y = 0`, `on boundary`."""

import math
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.geometry.box import Box, Side
from dualnn.problem.expressions import IntegralAlong, Value

FACE_GAP, FACE_ULPS = 1e-12, 4
"""A position is on a face if it is within this share of the axis, or so many floats, of it."""


@dataclass(frozen=True)
class Place:
    """The coordinates that are `fixed`, by axis, and the `part` of that place: 1 in it, else 0."""

    fixed: tuple[tuple[Symbol, float], ...] = ()
    part: Expr = sympy.S.One


@dataclass(frozen=True)
class Domain:
    """The box, with the axes that are `space` and those that are `periodic`."""

    box: Box
    space: tuple[Symbol, ...]
    periodic: tuple[Symbol, ...]

    def end_at(self, axis: Symbol, position: float) -> int | None:
        """The end of an axis, 0 or 1, at which a position is, if it is at one."""
        index = self.box.axes.index(axis.name)
        gap = max(FACE_GAP * self.box.lengths[index], FACE_ULPS * math.ulp(position))
        ends = [end for end in (0, 1) if abs(position - self.box.position((index, end))) <= gap]
        return ends[0] if ends else None

    def position(self, axis: Symbol, position: float) -> float:
        """A coordinate, which must be in the box, and is put exactly on a face that it is near."""
        index, end = self.box.axes.index(axis.name), self.end_at(axis, position)
        if end is not None:
            return self.box.position((index, end))
        low, high = self.box.lower[index], self.box.upper[index]
        if not low < position < high:
            raise ProblemError(f"{axis} = {position:g} is outside the domain [{low:g}, {high:g}]")
        return position

    def boundary(self, part: Expr) -> list[Place]:
        """The faces in space."""
        axes = [axis for axis in self.space if axis not in self.periodic]
        sides: list[Side] = [(self.box.axes.index(a.name), end) for a in axes for end in (0, 1)]
        if not sides:
            raise ProblemError("the domain has no boundary in space")
        return [Place(((Symbol(self.box.axes[s[0]]), self.box.position(s)),), part) for s in sides]

    def side(self, place: Place) -> Side | None:
        """The face that a place is, if it is one."""
        if len(place.fixed) != 1 or (end := self.end_at(*place.fixed[0])) is None:
            return None
        return self.box.axes.index(place.fixed[0][0].name), end

    def normal(self, place: Place) -> dict[Symbol, int] | None:
        """The outward normal's components, if the place lies on exactly one face in space."""
        ends = {a: self.end_at(a, position) for a, position in place.fixed if a in self.space}
        faces = {axis: 2 * end - 1 for axis, end in ends.items() if end is not None}
        return dict.fromkeys(self.space, 0) | faces if len(faces) == 1 else None

    def value(self, expression: Expr, place: Place) -> Expr:
        for axis, position in place.fixed:
            expression = Value(expression, axis, sympy.Float(position, 17))
        return expression

    def integral(self, expression: Expr, place: Place) -> Expr:
        """Over the axes in space that a place leaves free; for an ODE, over its one axis."""
        result, fixed = self.value(expression * place.part, place), dict(place.fixed)
        for axis in self.space or map(Symbol, self.box.axes):
            if axis not in fixed:
                result = IntegralAlong(result, axis)
        return result
