"""Where a value or an integral is taken: `at x = 0`, `at x = 0.5, y = 0`, `on pipe`."""

import math
from dataclasses import dataclass

import sympy
from sympy import Expr, Symbol
from sympy.core.symbol import Str

from dualnn.errors import ProblemError
from dualnn.geometry.box import Box, Side
from dualnn.language.expressions import (
    NORMAL,
    EdgeIntegral,
    IntegralAlong,
    LineIntegral,
    RegionIntegral,
    Value,
)

FACE_GAP, FACE_ULPS = 1e-12, 4
"""A position is on a face if it is within this share of the axis, or so many floats, of it."""


BOUNDARY, ELSEWHERE = "boundary", "elsewhere"


@dataclass(frozen=True)
class Place:
    """The coordinates that are `fixed`, by axis, and the `part` of that place: 1 in it, else 0.

    On a region, it may lie on the `edge` of a shape, by its text, or on BOUNDARY or ELSEWHERE.
    """

    fixed: tuple[tuple[Symbol, float], ...] = ()
    part: Expr = sympy.S.One
    edge: str | None = None


@dataclass(frozen=True)
class Domain:
    """The box, with the axes that are `space` and those that are `periodic`.

    If it `is_region`, shapes cut it or its faces have parts, and its normal is a symbol.
    """

    box: Box
    space: tuple[Symbol, ...]
    periodic: tuple[Symbol, ...]
    is_region: bool = False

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

    def boundary(self, part: Expr, edge: str = BOUNDARY) -> list[Place]:
        """The boundary in space, or that on a shape's edge. Of a box, it is each face."""
        if self.is_region:
            return [Place(part=part, edge=edge)]
        if edge not in (BOUNDARY, "box"):
            raise ProblemError(
                f"'{edge}' is no shape of this problem; declare it under 'shapes', or write "
                "'on boundary' or 'at x = 0'"
            )
        axes = [axis for axis in self.space if axis not in self.periodic]
        sides: list[Side] = [(self.box.axes.index(a.name), end) for a in axes for end in (0, 1)]
        if not sides:
            raise ProblemError("the domain has no boundary in space")
        faces = [{Symbol(self.box.axes[side[0]]): self.box.position(side)} for side in sides]
        return [self.at(fixed, part) for fixed in faces]

    def at(self, fixed: dict[Symbol, float], part: Expr) -> Place:
        """The place with these coordinates. On a face of a box, its part has no symbolic normal."""
        place = Place(tuple(fixed.items()))
        if part.has(*NORMAL):
            if (normal := self.normal(place)) is None:
                raise ProblemError("a normal has a meaning only on the boundary in space")
            part = part.xreplace({n: sympy.S.One * normal[a] for a, n in self.any_normal.items()})
        return Place(place.fixed, part)

    @property
    def any_normal(self) -> dict[Symbol, int | Symbol]:
        return dict(zip(self.space, NORMAL, strict=False))

    def is_on_boundary(self, place: Place) -> bool:
        """Whether a place of a region is a curve in space, at all times."""
        return place.edge is not None or [a in self.space for a, _ in place.fixed] == [True]

    def side(self, place: Place) -> Side | None:
        """The face that a place is, if it is one."""
        if len(place.fixed) != 1 or (end := self.end_at(*place.fixed[0])) is None:
            return None
        return self.box.axes.index(place.fixed[0][0].name), end

    def normal(self, place: Place) -> dict[Symbol, int | Symbol] | None:
        """The outward normal's components, if the place lies on exactly one face in space."""
        if self.is_region:
            in_space = place.edge or any(axis in self.space for axis, _ in place.fixed)
            return self.any_normal if in_space else None
        ends = {a: self.end_at(a, position) for a, position in place.fixed if a in self.space}
        faces = {axis: 2 * end - 1 for axis, end in ends.items() if end is not None}
        return dict.fromkeys(self.space, 0) | faces if len(faces) == 1 else None

    def value(self, expression: Expr, place: Place) -> Expr:
        for axis, position in place.fixed:
            expression = Value(expression, axis, sympy.Float(position, 17))
        return expression

    def integral(self, expression: Expr, place: Place) -> Expr:
        """Over the axes in space that a place leaves free; for an ODE, over its one axis."""
        if self.is_region:
            return self._plane_integral(expression * place.part, place)
        result, fixed = self.value(expression * place.part, place), dict(place.fixed)
        for axis in self.space or map(Symbol, self.box.axes):
            if axis not in fixed:
                result = IntegralAlong(result, axis)
        return result

    def _plane_integral(self, expression: Expr, place: Place) -> Expr:
        in_space = [pair for pair in place.fixed if pair[0] in self.space]
        if len(in_space) == 2:
            return self.value(expression, place)
        if in_space:
            ((axis, position),) = in_space
            index = self.space.index(axis)
            result = LineIntegral(expression, *self.space, index, sympy.Float(position, 17))
        elif place.edge:
            result = EdgeIntegral(expression, *self.space, Str(place.edge))
        else:
            result = RegionIntegral(expression, *self.space)
        return self.value(result, Place(tuple(p for p in place.fixed if p not in in_space)))
