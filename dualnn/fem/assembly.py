"""The spaces of a formulation on one mesh, and their quadrature. All equal slices share them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from sympy import Expr

from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.fem.basis import Basis, Patch
from dualnn.fem.elements import Element, function_count, is_uniform, projection, table, to_modes
from dualnn.fem.formulation import Formulation, VariableMap
from dualnn.fem.space import Space
from dualnn.fem.terms import Term, is_slice_end
from dualnn.fem.time_basis import TimeRule, in_time, time_rule
from dualnn.mesh.discretisation import Discretisation
from dualnn.mesh.product import Direction

BATCH_POINTS, FEWEST_CELLS = 40_000, 8
"""Integrals are taken over about so many points at a time, which stay in the processor's cache,
but over at least so many cells, which keeps the matrix products efficient."""

Components = Sequence[tuple[Element, Array]]
"""Each component's element, and its coefficients (modes in time, functions, cells)."""


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Points in space and time, in the cells or on a `boundary`.

    Values there broadcast to (time points, *points of each factor, cells).
    """

    boundary: BoundaryPart | None
    patch: Patch
    time: TimeRule

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return len(self.time.points), *self.patch.shape

    @cached_property
    def normals(self) -> list[Array] | None:
        """On a face of a box, the sign of the normal is in the terms instead."""
        normals = self.patch.geometry.normals
        is_region = isinstance(self.boundary, RegionBoundary)
        return [normal[None] for normal in normals.values()] if is_region else None

    def values(self, element: Element, coefficients: Array, axis: int | None = None) -> Array:
        """A function with the coefficients (modes in time, functions, cells of the mesh)."""
        local = coefficients[:, :, self.patch.cells]
        if len(self.time.points) < len(local):  # whichever order shrinks the array first
            return self.patch.values(element, in_time(self.time.values, local), axis)
        return in_time(self.time.values, self.patch.values(element, local, axis))

    def state(
        self, components: Components, variables: VariableMap, needed: Iterable[int]
    ) -> list[Array | None]:
        """The values of some variables and None for the others."""
        state: list[Array | None] = [None] * (max(variables) + 1)
        for variable in needed:
            component, axis = variables[variable]
            state[variable] = self.values(*components[component], axis)
        return state


@lru_cache(maxsize=1024)
def variables_in(system: System, expressions: tuple[Expr, ...]) -> list[int]:
    """The indices of the variables that some expressions hold."""
    present = set().union(*(expression.free_symbols for expression in expressions))
    return [index for index, variable in enumerate(system.variables) if variable in present]


class Assembly:
    """A base state is an array (modes in time, `trial`.size), and a residual has `test`.size."""

    def __init__(self, formulation: Formulation, discretisation: Discretisation) -> None:
        self.formulation, self.time = formulation, discretisation.time
        self.time_modes = discretisation.time_modes
        self.basis = basis = Basis(discretisation.mesh, discretisation.degrees)
        trial, test = formulation.trial(basis), formulation.test(basis)
        self.trial = Space(basis, trial)
        self.test = self.trial if test == trial else Space(basis, test)
        stated = len(formulation.system.problem.specification.scope.real.fields)
        pairs = zip(formulation.fields, self.trial.elements, strict=True)
        self.integral_fields = [f for f, element in pairs if f >= stated and is_uniform(element)]
        self._quadratures: dict[tuple[BoundaryPart | None, bool], list[Quadrature]] = {}

    @cached_property
    def batches(self) -> list[Patch]:
        """The Gauss points in the cells, a few cells at a time."""
        volume = self.basis.volume
        *points, count = volume.shape
        in_cell = math.prod(points) * len(time_rule(self.time_modes).points)
        batches = math.ceil(count / max(FEWEST_CELLS, BATCH_POINTS // in_cell))
        if batches == 1:
            return [volume]
        size = math.ceil(count / batches)
        starts = range(0, count, size)
        return [Patch(volume.mesh, volume.rules, slice(start, start + size)) for start in starts]

    def quadratures(self, boundary: BoundaryPart | None, batched: bool = False) -> list[Quadrature]:
        """The Gauss points in the cells, at an end of the slice, or on a part of the boundary."""
        if (boundary, batched) not in self._quadratures:
            end = boundary[1] if isinstance(boundary, tuple) and boundary[0] == self.time else None
            if boundary is None or end is not None:
                patches = self.batches if batched else [self.basis.volume]
            else:
                patches = self.basis.boundary(boundary)
            rule = time_rule(self.time_modes, end)
            self._quadratures[boundary, batched] = [Quadrature(boundary, p, rule) for p in patches]
        return self._quadratures[boundary, batched]

    def components(self, base: Array) -> Components:
        local = self.trial.gathered(base)
        pairs = zip(self.trial.elements, self.trial.local, strict=True)
        return [(element, local[:, span]) for element, span in pairs]

    def tests_in_time(self, term: Term, at: Quadrature, duration: float) -> Array:
        """The weighted test functions (modes, time points) of a term, per unit of time."""
        if term.axis is not None and term.axis == self.time:
            return at.time.rates / duration
        return at.time.tests / duration if is_slice_end(at.boundary, self.time) else at.time.tests

    def integrals(
        self, integrands: Iterable[tuple[Quadrature, Iterable[tuple[Term, Array]]]], duration: float
    ) -> Array:
        """The residual of terms that have the given values at the points of their quadratures."""
        shape = self.time_modes, *self.test.numbers.shape
        sums = {False: np.zeros(shape)}
        for at, values in integrands:
            patch = at.patch
            for (essential, row, direction), density in self._densities(at, values, duration):
                if essential not in sums:
                    sums[essential] = np.zeros(shape)
                tests = table(self.test.elements[row], patch.rules, direction).transposed
                sums[essential][:, self.test.local[row], patch.cells] += tests(
                    density * patch.weights
                )
        fixed = self.test.assembled(sums[True]) if True in sums else 0.0
        return np.where(self.test.is_free, self.test.assembled(sums[False]), fixed)

    def _densities(
        self, at: Quadrature, values: Iterable[tuple[Term, Array]], duration: float
    ) -> Iterable[tuple[tuple[bool, int, Direction | None], Array]]:
        """The terms integrated over time, and added up where they have one table in space."""
        found: dict[tuple[bool, int, Direction | None], Array] = {}
        for term, value in values:
            tested = in_time(self.tests_in_time(term, at, duration), value)
            for direction, factor in at.patch.directions(term.axis).items():
                key, part = (term.essential, term.row, direction), tested
                if factor is not None:
                    part = tested * factor
                found[key] = found[key] + part if key in found else part
        return found.items()

    def test_weights(self, term: Term, at: Quadrature, duals: Array, duration: float) -> Array:
        """The transpose of `integrals` for one term, from the cells' dual coefficients
        (2, modes in time, functions, cells) that `by_kind_of_row` gives."""
        local = duals[int(term.essential)][:, self.test.local[term.row], at.patch.cells]
        values = at.patch.values(self.test.elements[term.row], local, term.axis) * at.patch.weights
        return in_time(self.tests_in_time(term, at, duration).T, values)

    def by_kind_of_row(self, duals: Array) -> Array:
        """The cells' coefficients of the free test functions, and those of the fixed ones."""
        is_free = self.test.is_free
        return np.array([self.test.gathered(duals * marks) for marks in (is_free, ~is_free)])

    def modes(self, base: Array) -> Array:
        """All primal fields of a base state, (fields, modes in time, modes in space, cells)."""
        basis, count = self.basis, len(self.formulation.system.fields)
        shape = count, len(base), -1, len(basis.mesh)
        if self.trial.is_modal and self.formulation.fields == list(range(count)):
            return base.reshape(len(base), count, -1).swapaxes(0, 1).reshape(shape)
        components = self.components(base)
        modes = np.zeros((count, len(base), function_count(basis.modal), len(basis.mesh)))
        analysis = projection(basis.modal, basis.volume.rules)
        for field, (component, axis) in self._primal_variables:
            element, local = components[component]
            if axis is None:
                modes[field] = to_modes(element, basis.modal)(local)
            for patch in self.batches if axis is not None else ():
                derivatives = patch.values(element, local[:, :, patch.cells], axis)
                modes[field, :, :, patch.cells] = analysis(derivatives)
        return modes

    def modes_transposed(self, cotangent: Array) -> Array:
        """A gradient by the modes, as one by the base state."""
        basis, local = self.basis, np.zeros((self.time_modes, *self.trial.numbers.shape))
        synthesis = projection(basis.modal, basis.volume.rules).transposed
        for field, (component, axis) in self._primal_variables:
            element, part = self.trial.elements[component], local[:, self.trial.local[component]]
            if axis is None:
                part += to_modes(element, basis.modal).transposed(cotangent[field])
            else:
                densities = synthesis(cotangent[field]).reshape(-1, *basis.volume.shape)
                part += basis.volume.transposed(element, densities, axis)
        return self.trial.assembled(local)

    @property
    def _primal_variables(self) -> list[tuple[int, tuple[int, int | None]]]:
        """The variables that are primal fields. The other fields are zero."""
        count = len(self.formulation.system.fields)
        return [pair for pair in self.formulation.variables.items() if pair[0] < count]
