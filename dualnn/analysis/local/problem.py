"""A problem as analysis and solvers meet it."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from sympy import Expr, Symbol

from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.domain.domain import Domain
from dualnn.domain.regions import Region
from dualnn.errors import ProblemError
from dualnn.geometry.box import Box, BoxFace
from dualnn.language.data.measurements import Series
from dualnn.language.parsing.scope import Scope
from dualnn.language.specification import Specification
from dualnn.language.statements import Statement
from dualnn.language.values import Values


class Uniform(NamedTuple):
    """The indices of the `fields` that are constant over a region, and of their `equations`, which
    hold only in the mean over it."""

    fields: tuple[int, ...] = ()
    equations: tuple[int, ...] = ()


class Total(NamedTuple):
    """An integral over a box, which is the mean of a `density`. In the equations, it stands as a
    hidden `field` times a `factor`, plus terms in other hidden fields."""

    field: Symbol
    factor: Expr
    density: Expr


class Gauge(NamedTuple):
    """A condition that fixes the free constant of a `field`. Its `miss`, in the field's units, is
    added to an equation as a source. That has a solution for any data, and the miss is zero exactly
    if they are compatible.

    A value at a point of a plane is no continuous function of the fields. Then the miss is the
    field's mean, and the `shift` that meets the condition is added to the finished solution.
    """

    text: str
    field: Symbol
    miss: Expr
    shift: Expr | None = None


@dataclass(frozen=True, eq=False, repr=False)
class LocalProblem:
    """A specification with its values and its domain, as differential equations alone.

    Attributes:
        fields: the declared fields, all real: the `user_fields`, the unknown constants, and then
            the hidden ones that stand for integrals and values.
        conditions: those on faces. On a region, `region_boundaries` has all but the initial ones.
        totals: the nonlocal terms, if all of them are integrals over the whole of a box in space.
        time: the axis to march along, all of whose conditions are initial ones: `t`, if it exists.
            On a region, it is `t` with final values too.
        bounds: the least and the greatest value of each unknown of a fit, whose data are `series`.
        reverses: the problem with final values of which this is the mirror image in time, if any.
        shaping: the constants that move a face, a shape, a source or a switch that a mesh follows.
    """

    specification: Specification
    values: Values
    domain: Domain
    fields: tuple[str, ...]
    equations: tuple[Statement, ...]
    conditions: tuple[Statement, ...]
    region_boundaries: tuple[RegionBoundary, ...] = ()
    gauges: tuple[Gauge, ...] = ()
    totals: tuple[Total, ...] = ()
    uniform: Uniform = Uniform()
    time: int | None = None
    guess: Mapping[Symbol, Expr] = dataclasses.field(default_factory=dict)
    outputs: Mapping[str, Expr] = dataclasses.field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    series: tuple[Series, ...] = ()
    shaping: frozenset[Symbol] = frozenset()
    reverses: "LocalProblem | None" = None

    def variant(self, **parts: Any) -> Self:
        """With some parts exchanged. It shares the others, but nothing computed from them."""
        variant = object.__new__(type(self))
        vars(variant).update(parts_of(self) | parts)
        return variant

    @property
    def axes(self) -> tuple[Symbol, ...]:
        return self.specification.scope.axes

    @property
    def periodic(self) -> tuple[int, ...]:
        return self.specification.periodic

    @cached_property
    def user_fields(self) -> tuple[str, ...]:
        """The real fields that stand for those that the user has named."""
        return self.specification.scope.parts(self.specification.field_names)

    @property
    def constants(self) -> Mapping[Symbol, Any]:
        return self.values.constants

    @property
    def box(self) -> Box:
        return self.domain.box

    @property
    def region(self) -> Region | None:
        return self.domain.region

    @property
    def volume(self) -> float:
        """The measure of the domain, time included."""
        return self.box.volume * (1 if self.region is None else self.region.share)

    @cached_property
    def scope(self) -> Scope:
        """Its axes and real fields as symbols, for derivatives."""
        return replace(self.specification.scope.real, fields=tuple(map(Symbol, self.fields)))

    @property
    def faces(self) -> list[BoxFace]:
        """Those of the box that bound the domain: on a region, only the two in time."""
        axes = range(len(self.axes)) if self.region is None else [self.time]
        return [(axis, end) for axis in axes if axis is not None for end in (0, 1)]

    @property
    def start(self) -> BoxFace | None:
        """The face on which the conditions in time stand."""
        if self.time is None:
            return None
        faces = {condition.face for condition in self.conditions}
        return self.time, int((self.time, 1) in faces and (self.time, 0) not in faces)

    def instant(self, time: float) -> str:
        """A coordinate along the marched axis, as the user would write it."""
        assert self.time is not None
        return f"{self.box.axes[self.time]} = {(-time if self.reverses else time) + 0.0:.6g}"

    @property
    def boundary_parts(self) -> list[BoundaryPart]:
        return [*self.faces, *self.region_boundaries]

    @property
    def located_conditions(self) -> list[tuple[Statement, BoundaryPart | None]]:
        """All conditions, each with its boundary part."""
        on_region = [(c, part) for part in self.region_boundaries for c in part.conditions]
        return [*((condition, condition.face) for condition in self.conditions), *on_region]

    @property
    def located_statements(self) -> list[tuple[Statement, BoundaryPart | None]]:
        return [*((equation, None) for equation in self.equations), *self.located_conditions]

    @property
    def statements(self) -> list[Statement]:
        """The equations and all conditions."""
        conditions = dict.fromkeys(condition for condition, _ in self.located_conditions)
        return [*self.equations, *conditions]

    def evaluate(self, expressions: Iterable[Expr], inputs: Mapping[Any, Any]) -> list[Any]:
        return self.values.evaluate(expressions, inputs)

    def expression(self, text: str) -> tuple[Expr, Expr]:
        """The real and the imaginary part of a text, which may hold values and integrals."""
        layout = self.specification.layout(self.values, self.time)
        return self.specification.expression(text, self.values, layout)

    def measured(self, name: str) -> Expr:
        """What a column of the measurements holds."""
        if name in self.outputs:
            return self.outputs[name]
        real, imaginary = self.expression(name)
        if imaginary != 0:
            raise ProblemError(f"The measured '{name}' is complex; give re({name}) and im({name}).")
        return real

    def free_axes(self, expression: Expr) -> list[str]:
        """The axes on which such an expression still depends."""
        return [axis.name for axis in self.scope.free_axes(expression)]


def parts_of(problem: LocalProblem) -> dict[str, Any]:
    return {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
