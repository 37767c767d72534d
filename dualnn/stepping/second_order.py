"""Galerkin's formulation of a system of second order in space.

If a field is continuous and its derivative fields are its derivatives, their definitions hold
exactly and need no test functions. Each other equation is matched with one field, and is tested
with that field's functions. Where its flux is unknown, the field's given value takes its place.
"""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dualnn.analysis.sampling import best_match, blended, sample
from dualnn.analysis.system import System
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.fem.basis import Basis
from dualnn.fem.elements import Family
from dualnn.fem.formulation import Formulation, VariableMap
from dualnn.fem.space import Component
from dualnn.fem.terms import Term, Terms, inward_flux, is_slice_end, system_terms
from dualnn.language.expressions import NORMAL, rough_along
from dualnn.mesh.simplicial import TANGENT

SpaceKind = Literal["continuous", "pressure", "broken", "uniform"]
ELEMENTS: dict[SpaceKind, tuple[Family, int]] = {
    "continuous": ("nodal", 0),
    "pressure": ("nodal", -1),  # after Taylor and Hood
    "broken": ("broken", 0),
    "uniform": ("uniform", 0),
}
"""The family of each kind of unknown, and its degree beside that of the mesh."""
MERITS: dict[SpaceKind | None, float] = {"continuous": 4, "broken": 2, "pressure": 1, None: -1e3}
"""Equations and fields are matched so that these add up to the most."""
ROUNDING = 1e-9
"""A condition's sampled coefficient below this is zero."""
ZERO = sympy.S.Zero


class NotSecondOrder(Exception):
    """A system has no such formulation. The message says why."""


class SolvedField(NamedTuple):
    """A primal `field` that is solved for, its `equation`, and where its value is given."""

    field: int
    equation: int
    kind: SpaceKind
    fixed: tuple[BoundaryPart, ...] = ()


class GalerkinFormulation(Formulation):
    """`in_space` are the terms in the cells and on the boundary in space."""

    def __init__(
        self, system: System, unknowns: list[SolvedField], variables: VariableMap, in_space: Terms
    ) -> None:
        self.system, self.unknowns, self.variables = system, unknowns, variables
        self.fields, self.in_space = [unknown.field for unknown in unknowns], in_space
        self.pressures = [unknown.field for unknown in unknowns if unknown.kind == "pressure"]

    def trial(self, basis: Basis) -> list[Component]:
        return [Component(basis.element(*ELEMENTS[u.kind]), u.fixed) for u in self.unknowns]

    def test(self, basis: Basis) -> list[Component]:
        return self.trial(basis)

    def terms(self, time: int | None, is_first: bool) -> Terms:
        found = {
            part: [
                term._replace(expression=self.system.continued(term.expression)) for term in terms
            ]
            for part, terms in self.in_space.items()
        }
        for part, terms in system_terms(self.system, time, is_first).items():
            if is_slice_end(part, time):
                found[part] = list(filter(None, (self.tested(term, part) for term in terms)))
        return found

    def tested(self, term: Term, part: BoundaryPart | None) -> Term | None:
        """The definition of a derivative has a term only where it gives its field's value."""
        for row, unknown in enumerate(self.unknowns):
            if unknown.equation == term.row:
                return None if part in unknown.fixed else term._replace(row=row)
        if term.row >= self.system.declared and term.row in self.variables:
            row = self.variables[term.row][0]
            if part in self.unknowns[row].fixed:
                return term._replace(row=row, essential=True)
        return None


@lru_cache(maxsize=16)
def galerkin_formulation(system: System) -> GalerkinFormulation:
    """Every field must diffuse along all axes in space, be a pressure, be uniform, or have an
    equation without a flux in space; and each condition must give a value or a flux."""
    return _Matching(system).formulation()


class _Matching:
    def __init__(self, system: System) -> None:
        self.system, self.problem, self.time = system, system.problem, system.problem.time
        self.space = [axis for axis in range(len(system.box.axes)) if axis != self.time]
        self.boundaries = [part for part in system.boundaries if not is_slice_end(part, self.time)]
        self.derivatives = system.derivatives
        for index, (inner, _) in system.definitions.items():
            if index not in self.derivatives.values():
                raise NotSecondOrder(
                    f"it needs a derivative of {inner}, as a higher order does, or a second "
                    "derivative that is not of the form d(k*u_x, x)"
                )
        self.gradients = [
            index for (_, axis), index in self.derivatives.items() if axis != self.time
        ]
        # On a box, the hidden fields of an integral give way to a uniform one.
        count = len(self.problem.user_fields)
        hidden = () if self.problem.region else system.fields[count : system.declared]
        self.hidden = dict.fromkeys(hidden, ZERO)
        self.hidden |= {total.field: total.field / total.factor for total in self.problem.totals}
        in_fluxes = any(flux.has(*hidden) for row in system.flux[:count] for flux in row)
        if hidden and (in_fluxes or not self.problem.totals):
            raise NotSecondOrder("on a box, its only nonlocal terms are integrals in a source")

    def formulation(self) -> GalerkinFormulation:
        unknowns = self._declared()
        if not any(unknown.kind == "continuous" for unknown in unknowns):
            raise NotSecondOrder("no field diffuses")
        for unknown in list(unknowns):
            if self.time is not None and (rate := self.derivatives.get((unknown.field, self.time))):
                if unknown.kind not in ("continuous", "broken"):
                    raise NotSecondOrder(f"{self._name(unknown.field)} has a rate of change")
                unknowns.append(unknown._replace(field=rate, equation=rate))
        terms: Terms = {part: [] for part in (None, *self.boundaries)}
        for row, unknown in enumerate(unknowns):
            terms[None] += self._in_cells(row, unknown)
            for part in self.boundaries:
                terms[part].append(self._on_boundary(row, unknown, part))
        for total in self.problem.totals:
            terms[None].append(Term(len(unknowns), total.density - total.field))
            unknowns.append(SolvedField(self.system.fields.index(total.field), -1, "uniform"))
        return GalerkinFormulation(self.system, unknowns, self._variables(unknowns), terms)

    def _name(self, field: int) -> str:
        return f"'{self.system.names[field]}'"

    def _variables(self, unknowns: list[SolvedField]) -> VariableMap:
        components = {unknown.field: index for index, unknown in enumerate(unknowns)}
        found: VariableMap = {field: (index, None) for field, index in components.items()}
        for (field, axis), index in self.derivatives.items():
            if axis != self.time:
                found[index] = components[field], axis
        for index, field in enumerate(self.system.tangential.values(), len(self.system.fields)):
            if field not in components:
                raise NotSecondOrder(f"a condition has a derivative of {self._name(field)}")
            found[index] = components[field], TANGENT
        return found

    def _declared(self) -> list[SolvedField]:
        """The user's fields, each with its equation."""
        uniform, count = self.problem.uniform, self.system.declared - len(self.hidden)
        fields = [index for index in range(count) if index not in uniform.fields]
        equations = [index for index in range(count) if index not in uniform.equations]
        varying = (field for field, axis in self.derivatives if axis != self.time)
        if not fields or any(field in uniform.fields for field in varying):
            raise NotSecondOrder("a field that is uniform in space is differentiated there")
        kinds = [[self._kind(equation, field) for equation in equations] for field in fields]
        merits = np.array([[MERITS[kind] for kind in row] for row in kinds], float)
        found = []
        for row, column in enumerate(best_match(merits + np.eye(len(fields)) / len(fields))):
            if (kind := kinds[row][column]) is None:
                raise NotSecondOrder(
                    f"{self._name(fields[row])} must diffuse along all axes that are not marched, "
                    "with its value or its flux given on all of the boundary"
                )
            fixed = self._vanishing(equations[column]) if kind == "continuous" else ()
            found.append(SolvedField(fields[row], equations[column], kind, fixed))
        return found + [SolvedField(*pair, "uniform") for pair in zip(*uniform, strict=True)]

    def _holds(self, expression: Expr, *fields: int | None) -> bool:
        return any(field in self.system.jacobian(expression) for field in fields)

    def _kind(self, equation: int, field: int) -> SpaceKind | None:
        """The space in which a field suits an equation, if any."""
        system, row = self.system, self.system.flux[equation]
        gradient = [self.derivatives.get((field, axis)) for axis in self.space]
        if any(gradient):
            diffuses = all(map(self._holds, (row[axis] for axis in self.space), gradient))
            return "continuous" if diffuses and self._has_conditions(equation, field) else None
        rate = None if self.time is None else self.derivatives.get((field, self.time))
        if any(self._holds(part, field, rate) for part in (*row, system.source[equation])):
            return None if any(row[axis] != 0 for axis in self.space) else "broken"
        has_gradient = all(
            any(self._holds(other[axis], field) for other in system.flux) for axis in self.space
        )
        is_constraint = not any(
            self._holds(row[axis], *self.gradients) for axis in self.space
        ) and (self.time is None or row[self.time] == 0)
        return "pressure" if has_gradient and is_constraint else None

    def _vanishing(self, equation: int) -> tuple[BoundaryPart, ...]:
        return tuple(part for part in self.system.vanishing(equation) if part in self.boundaries)

    def _has_conditions(self, equation: int, field: int) -> bool:
        """Whether the field's value is given just where the equation's flux is not."""
        system, fixed = self.system, self._vanishing(equation)
        for part in self.boundaries:
            miss = blended(self._miss(field, part))
            if part in fixed:
                entries = system.jacobian(miss + system.fields[field]).values()
                sizes = [np.abs(sample(self.problem, entry, part)).max() for entry in entries]
            else:
                typical = np.abs(sample(self.problem, system.fields[field], part)).max()
                sizes = [np.abs(sample(self.problem, miss, part)).max() / typical]
            if not np.max(sizes, initial=0) < ROUNDING:
                return False
        return True

    def _miss(self, field: int, part: BoundaryPart) -> Expr:
        """The value that the conditions give a field on a boundary part, less the field itself."""
        value, fluxes = self.system.fields[field], self.system.boundaries[part]
        if not isinstance(part, RegionBoundary):
            return fluxes.get(self.derivatives[field, part[0]], value) - value
        pairs = zip(NORMAL, (self.derivatives[field, axis] for axis in self.space), strict=True)
        return sum((n * (fluxes.get(row, n * value) - n * value) for n, row in pairs), ZERO)

    def _in_cells(self, row: int, unknown: SolvedField) -> list[Term]:
        source = self.system.source[unknown.equation].xreplace(self.hidden)
        fluxes = enumerate(self.system.flux[unknown.equation])
        return [Term(row, source), *(Term(row, flux, axis) for axis, flux in fluxes)]

    def _on_boundary(self, row: int, unknown: SolvedField, part: BoundaryPart) -> Term:
        if part in unknown.fixed:
            miss = self._value(unknown.field, part) - self.system.fields[unknown.field]
            return Term(row, miss, essential=True)
        given = self.system.lagrangian(part).get((unknown.equation, 0))
        return Term(
            row, inward_flux(self.system, unknown.equation, part) if given is None else given
        )

    def _value(self, field: int, part: BoundaryPart) -> Expr:
        """The given value of a field, or of its rate of change."""
        system = self.system
        if field < system.declared:
            return self._miss(field, part).xreplace(dict.fromkeys(system.variables, ZERO))
        inner, time = system.definitions[field]
        value, axis = self._value(system.fields.index(inner), part), self.problem.axes[time]
        if rough_along(value, axis):
            raise NotSecondOrder(f"the given value of '{inner}' has a switch or a table in time")
        return value.diff(axis)
