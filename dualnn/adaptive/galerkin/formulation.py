"""A system of second order in space, as equations in continuous fields.

If a field is continuous and its derivative fields are its derivatives, their definitions hold
exactly and need no duals. Each other equation gets one field, whose space is that of its dual too.
Where that dual would vanish, the field's given value takes the equation's place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dualnn.adaptive.terms import terms_of
from dualnn.analysis.limits import from_inside
from dualnn.analysis.sampling import best_match, sample
from dualnn.analysis.system import System
from dualnn.domain.walls import Border, Wall
from dualnn.language.expressions import NORMAL, rough_along

Kind = Literal["continuous", "pressure", "broken", "uniform"]
"""A pressure is continuous and one degree lower, after Taylor and Hood."""
MERITS: dict[Kind | None, float] = {"continuous": 4, "broken": 2, "pressure": 1, None: -1e3}
"""Equations and fields are paired so that these add up to the most."""
ALONG = -1
"""Stands for an axis in a derivative along a wall."""
ROUNDING = 1e-9
ZERO = sympy.S.Zero


class Unknown(NamedTuple):
    """A primal `field` that is solved for, its `equation`, and the borders that fix its value."""

    field: int
    equation: int
    kind: Kind
    fixed: tuple[Border, ...] = ()


class Tested(NamedTuple):
    """An expression times the functions of an unknown, or their derivatives along an `axis`.

    One that `fixes` the unknown is the miss of its given value.
    """

    unknown: int
    expression: Expr
    axis: int | None = None
    fixes: bool = False


@dataclass(frozen=True, eq=False)
class Formulation:
    """`variables` gives, for each of a system's variables that is used, its unknown and the axis
    along which that is differentiated. `terms` are those in the cells and on the borders in space.
    """

    system: System
    unknowns: tuple[Unknown, ...]
    variables: dict[int, tuple[int, int | None]]
    terms: dict[Border | None, list[Tested]]

    def has(self, kind: Kind) -> bool:
        return any(own.kind == kind for own in self.unknowns)

    def row(self, equation: int) -> tuple[int, bool] | None:
        """The unknown that tests one of the system's equations, and whether that fixes it."""
        for index, own in enumerate(self.unknowns):
            if own.equation == equation:
                return index, False
        is_slope = equation >= self.system.declared and equation in self.variables
        return (self.variables[equation][0], True) if is_slope else None

    @lru_cache(maxsize=32)  # noqa: B019
    def all_terms(self, is_first: bool) -> dict[Border | None, list[Tested]]:
        """With those at the ends of a slice. Data and the fields' parts are separate terms."""
        time, terms = self.system.problem.time, dict(self.terms)
        for side, own in terms_of(self.system, time, is_first).items():
            if side is not None and side[0] == time:
                rows = ((self.row(term.equation), term.expression) for term in own)
                terms[side] = [Tested(row[0], (1 - 2 * side[1]) * e) for row, e in rows if row]
        return {border: list(self._separated(own)) for border, own in terms.items() if own}

    def _separated(self, terms: list[Tested]) -> Iterator[Tested]:
        for term in terms:
            whole = self.system.continued(term.expression)
            for part in whole.as_independent(*self.system.variables, as_Add=True):
                if part != 0:
                    yield term._replace(expression=part)


class _Unsuited(Exception):
    """The system has no such formulation."""


@lru_cache(maxsize=16)
def formulation(system: System) -> Formulation | None:
    """None unless every field diffuses along all axes in space, is a pressure, is uniform, or has
    an equation without a flux in space; and each condition gives a value or a flux."""
    try:
        return _Pairing(system).formulation()
    except _Unsuited:
        return None


class _Pairing:
    def __init__(self, system: System) -> None:
        self.system, self.problem, self.time = system, system.problem, system.problem.time
        self.space = [axis for axis in range(len(system.box.axes)) if axis != self.time]
        faces = [side for side in system.faces if side[0] != self.time]
        self.borders: list[Border] = [*faces, *system.walls]
        self.derivatives: dict[tuple[int, int], int] = {}
        for index, (inner, axis) in system.definitions.items():
            if inner not in system.fields[: system.declared]:
                raise _Unsuited
            self.derivatives[system.fields.index(inner), axis] = index
        self.slopes = [index for (_, axis), index in self.derivatives.items() if axis != self.time]
        # On a box, the hidden fields of an integral give way to a uniform one.
        hidden = (
            () if self.problem.region else system.fields[len(self.problem.shown) : system.declared]
        )
        self.hidden = dict.fromkeys(hidden, ZERO)
        self.hidden |= {own.field: own.field / own.factor for own in self.problem.totals}
        in_fluxes = any(
            flux.has(*hidden) for row in system.flux[: len(self.problem.shown)] for flux in row
        )
        if hidden and (in_fluxes or not self.problem.totals):
            raise _Unsuited

    def formulation(self) -> Formulation:
        unknowns = self._declared()
        if not any(own.kind == "continuous" for own in unknowns):
            raise _Unsuited
        for own in list(unknowns):
            if self.time is not None and (rate := self.derivatives.get((own.field, self.time))):
                if own.kind not in ("continuous", "broken"):
                    raise _Unsuited
                unknowns.append(own._replace(field=rate, equation=rate))
        terms: dict[Border | None, list[Tested]] = {own: [] for own in (None, *self.borders)}
        for index, own in enumerate(unknowns):
            terms[None] += self._in_cells(index, own)
            for border in self.borders:
                terms[border] += self._on_border(index, own, border)
        for total in self.problem.totals:
            terms[None].append(Tested(len(unknowns), total.density - total.field))
            unknowns.append(Unknown(self.system.fields.index(total.field), -1, "uniform"))
        return Formulation(self.system, tuple(unknowns), self._variables(unknowns), terms)

    def _variables(self, unknowns: list[Unknown]) -> dict[int, tuple[int, int | None]]:
        places = {own.field: index for index, own in enumerate(unknowns)}
        found: dict[int, tuple[int, int | None]] = {f: (k, None) for f, k in places.items()}
        for (field, axis), index in self.derivatives.items():
            if axis != self.time:
                found[index] = places[field], axis
        for index, field in enumerate(self.system.tangential.values(), len(self.system.fields)):
            if field not in places:
                raise _Unsuited
            found[index] = places[field], ALONG
        return found

    def _declared(self) -> list[Unknown]:
        """The user's fields, each with its equation."""
        uniform, count = self.problem.uniform, self.system.declared - len(self.hidden)
        if any(field in uniform.fields for field, axis in self.derivatives if axis != self.time):
            raise _Unsuited
        fields = [index for index in range(count) if index not in uniform.fields]
        equations = [index for index in range(count) if index not in uniform.equations]
        if not fields:
            raise _Unsuited
        kinds = [[self._kind(equation, field) for equation in equations] for field in fields]
        merits = np.array([[MERITS[kind] for kind in row] for row in kinds], float)
        found = []
        for row, column in enumerate(best_match(merits + np.eye(len(fields)) / len(fields))):
            if (kind := kinds[row][column]) is None:
                raise _Unsuited
            fixed = self._vanishing(equations[column]) if kind == "continuous" else ()
            found.append(Unknown(fields[row], equations[column], kind, fixed))
        return found + [Unknown(*pair, "uniform") for pair in zip(*uniform, strict=True)]

    def _holds(self, expression: Expr, *fields: int | None) -> bool:
        return any(field in self.system.jacobian(expression) for field in fields)

    def _kind(self, equation: int, field: int) -> Kind | None:
        """The space in which a field suits an equation, if any."""
        system, row = self.system, self.system.flux[equation]
        slopes = [self.derivatives.get((field, axis)) for axis in self.space]
        if any(slopes):
            pairs = zip(self.space, slopes, strict=True)
            diffuses = all(self._holds(row[axis], slope) for axis, slope in pairs)
            return "continuous" if diffuses and self._has_conditions(equation, field) else None
        rate = None if self.time is None else self.derivatives.get((field, self.time))
        if any(self._holds(part, field, rate) for part in (*row, system.source[equation])):
            return None if any(row[axis] != 0 for axis in self.space) else "broken"
        has_gradient = all(
            any(self._holds(own[axis], field) for own in system.flux) for axis in self.space
        )
        is_constraint = not any(self._holds(row[axis], *self.slopes) for axis in self.space) and (
            self.time is None or row[self.time] == 0
        )
        return "pressure" if has_gradient and is_constraint else None

    def _vanishing(self, equation: int) -> tuple[Border, ...]:
        found = (*self.system.vanishing(equation), *self.system.vanishing_walls(equation))
        return tuple(border for border in found if border in self.borders)

    def _has_conditions(self, equation: int, field: int) -> bool:
        """Whether the field's value is given just where the equation's flux is not."""
        system, fixed = self.system, self._vanishing(equation)
        for border in self.borders:
            miss = self._miss(field, border)
            if border in fixed:
                slopes = system.jacobian(miss + system.fields[field]).values()
                sizes = [np.abs(sample(self.problem, own, border)).max() for own in slopes]
            else:
                own = np.abs(sample(self.problem, system.fields[field], border)).max()
                sizes = [np.abs(sample(self.problem, miss, border)).max() / own]
            if not np.max(sizes, initial=0) < ROUNDING:
                return False
        return True

    def _miss(self, field: int, border: Border) -> Expr:
        """The value that the conditions give a field on a border, less its own."""
        own = self.system.fields[field]
        if not isinstance(border, Wall):
            return self.system.faces[border].flux.get(self.derivatives[field, border[0]], own) - own
        fluxes = self.system.walls[border].flux
        rows = [self.derivatives[field, axis] for axis in self.space]
        pairs = zip(NORMAL, rows, strict=True)
        return sum((n * (fluxes.get(row, n * own) - n * own) for n, row in pairs), ZERO)

    def _in_cells(self, index: int, unknown: Unknown) -> list[Tested]:
        source = self.system.source[unknown.equation].xreplace(self.hidden)
        fluxes = enumerate(self.system.flux[unknown.equation])
        return [Tested(index, source), *(Tested(index, flux, axis) for axis, flux in fluxes)]

    def _on_border(self, index: int, unknown: Unknown, border: Border) -> list[Tested]:
        system, row = self.system, self.system.flux[unknown.equation]
        if border in unknown.fixed:
            value = self._value(unknown.field, border)
            return [Tested(index, value - system.fields[unknown.field], fixes=True)]
        if isinstance(border, Wall):
            face, sign = system.walls[border], -1
            own = sum((n * row[axis] for n, axis in zip(NORMAL, self.space, strict=True)), ZERO)
        else:
            face, sign, own = system.faces[border], 1 - 2 * border[1], row[border[0]]
        if unknown.equation in face.flux:
            return [Tested(index, sign * face.flux[unknown.equation])]
        return [Tested(index, sign * from_inside(self.problem, own, border))]

    def _value(self, field: int, border: Border) -> Expr:
        """The given value of a field, or of its rate of change."""
        system = self.system
        if field < system.declared:
            return self._miss(field, border).xreplace(dict.fromkeys(system.variables, ZERO))
        inner, time = system.definitions[field]
        value, axis = self._value(system.fields.index(inner), border), self.problem.axes[time]
        if rough_along(value, axis):
            raise _Unsuited
        return value.diff(axis)
