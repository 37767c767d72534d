"""Where a value or an integral is taken: `at x = 0`, `at x = 0.5, y = 0`, `on pipe`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.core.symbol import Str

from dualnn.errors import ProblemError
from dualnn.geometry.box import Box, BoxFace
from dualnn.language.expressions import (
    NORMAL,
    EdgeIntegral,
    IntegralAlong,
    LineIntegral,
    RegionIntegral,
    Value,
)

BOUNDARY, ELSEWHERE = "boundary", "elsewhere"


@dataclass(frozen=True)
class Location:
    """The coordinates that are `fixed`, by axis, and the `part` of that location: 1 in it, else 0.

    On a region, it may lie on the `edge` of a shape, by its text, or on BOUNDARY or ELSEWHERE.
    The coordinates are expressions in a specification, and floats once values have fixed them.
    """

    fixed: tuple[tuple[Symbol, Any], ...] = ()
    part: Expr = sympy.S.One
    edge: str | None = None

    @classmethod
    def of(cls, integral: Expr) -> "Location":
        """That of an integral along a curve."""
        if isinstance(integral, EdgeIntegral):
            return cls(edge=integral.args[3].name)
        return cls(((integral.args[1 + int(integral.args[3])], float(integral.args[4])),))


def exact_float(number: float) -> Expr:
    """With the 17 digits that tell any two floats apart, also in print."""
    return sympy.Float(number, 17)


@dataclass(frozen=True, eq=False)
class Layout:
    """The box with given `ends`, in which a text names locations. `number` evaluates a position.

    If it `is_region`, shapes cut it or its faces have parts, and its normal is a symbol. Space is
    all axes but `t` and a `marched` one. The numbers decide only which end of its axis a position
    is, if any, and `positions` records each such decision.
    """

    ends: Mapping[Symbol, tuple[Expr, Expr]]
    number: Callable[[Expr], float]
    periodic: tuple[int, ...] = ()
    is_region: bool = False
    marched: int | None = None
    positions: dict[tuple[Symbol, Expr], int | None] = field(default_factory=dict)

    @cached_property
    def box(self) -> Box:
        lower, upper = (tuple(self.number(ends[k]) for ends in self.ends.values()) for k in (0, 1))
        return Box(tuple(axis.name for axis in self.ends), lower, upper)

    @cached_property
    def space(self) -> tuple[Symbol, ...]:
        return tuple(a for k, a in enumerate(self.ends) if a.name != "t" and k != self.marched)

    def index(self, axis: Symbol) -> int:
        return self.box.axes.index(axis.name)

    def coordinate(self, axis: Symbol, position: Expr) -> float:
        return self.box.snapped(self.index(axis), self.number(position))

    def end_at(self, axis: Symbol, position: Expr) -> int | None:
        """The end of an axis, 0 or 1, at which a position in the box is, if it is at one."""
        end = self.box.end_at(self.index(axis), self.coordinate(axis, position))
        return self.positions.setdefault((axis, position), end)

    def in_numbers(self, expression: Expr) -> Expr:
        """With a number for each position in its values and integrals."""
        if not expression.has(Value, LineIntegral):
            return expression
        parts = list(map(self.in_numbers, expression.args))
        if isinstance(expression, Value | LineIntegral):
            axis = parts[1 if isinstance(expression, Value) else 1 + int(parts[3])]
            parts[-1] = exact_float(self.coordinate(axis, parts[-1]))
        return expression.func(*parts)

    def resolved(self, location: Location) -> Location:
        fixed = tuple((axis, self.coordinate(axis, position)) for axis, position in location.fixed)
        return Location(fixed, self.in_numbers(location.part), location.edge)

    def boundary(self, part: Expr, edge: str = BOUNDARY) -> list[Location]:
        """The boundary in space, or that on a shape's edge. Of a box, it is each face."""
        if self.is_region:
            return [Location(part=part, edge=edge)]
        if edge not in (BOUNDARY, "box"):
            raise ProblemError(
                f"'{edge}' is no shape of this problem; declare it under 'shapes', or write "
                "'on boundary' or 'at x = 0'"
            )
        axes = [axis for axis in self.space if self.index(axis) not in self.periodic]
        if not axes:
            raise ProblemError("the domain has no boundary in space")
        return [self.at({axis: end}, part) for axis in axes for end in self.ends[axis]]

    def at(self, fixed: dict[Symbol, Expr], part: Expr) -> Location:
        """The location with these coordinates. On a face, its part has no symbolic normal."""
        location = Location(tuple(fixed.items()))
        if part.has(*NORMAL):
            if (normal := self.normal(location)) is None:
                raise ProblemError("a normal has a meaning only on the boundary in space")
            part = part.xreplace({n: sympy.S.One * normal[a] for a, n in self.any_normal.items()})
        return Location(location.fixed, part)

    @property
    def any_normal(self) -> dict[Symbol, int | Symbol]:
        return dict(zip(self.space, NORMAL, strict=False))

    def is_on_boundary(self, location: Location) -> bool:
        """Whether a location of a region is a curve in space, at all times."""
        return location.edge is not None or [a in self.space for a, _ in location.fixed] == [True]

    def face(self, location: Location) -> BoxFace | None:
        """The face that a location is, if it is one."""
        if len(location.fixed) != 1 or (end := self.end_at(*location.fixed[0])) is None:
            return None
        return self.index(location.fixed[0][0]), end

    def normal(self, location: Location) -> dict[Symbol, int | Symbol] | None:
        """The outward normal's components, if the location lies on exactly one face in space."""
        if self.is_region:
            in_space = location.edge or any(axis in self.space for axis, _ in location.fixed)
            return self.any_normal if in_space else None
        ends = {a: self.end_at(a, position) for a, position in location.fixed if a in self.space}
        faces = {axis: 2 * end - 1 for axis, end in ends.items() if end is not None}
        return dict.fromkeys(self.space, 0) | faces if len(faces) == 1 else None

    def value(self, expression: Expr, location: Location) -> Expr:
        for axis, position in location.fixed:
            expression = Value(expression, axis, position)
        return expression

    def integral(self, expression: Expr, location: Location) -> Expr:
        """Over the axes in space that a location leaves free; for an ODE, over its one axis."""
        if self.is_region:
            return self._plane_integral(expression * location.part, location)
        result, fixed = self.value(expression * location.part, location), dict(location.fixed)
        for axis in self.space or self.ends:
            if axis not in fixed:
                result = IntegralAlong(result, axis)
        return result

    def _plane_integral(self, expression: Expr, location: Location) -> Expr:
        in_space = [pair for pair in location.fixed if pair[0] in self.space]
        if len(in_space) == 2:
            return self.value(expression, location)
        if in_space:
            ((axis, position),) = in_space
            result = LineIntegral(expression, *self.space, self.space.index(axis), position)
        elif location.edge:
            result = EdgeIntegral(expression, *self.space, Str(location.edge))
        else:
            result = RegionIntegral(expression, *self.space)
        return self.value(result, Location(tuple(p for p in location.fixed if p not in in_space)))
