"""Integrals over a few cells at a time, so that their values stay in the processor's cache."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dualnn.adaptive.galerkin.elements import VALUE, Site, Table
from dualnn.adaptive.galerkin.formulation import Formulation, Tested
from dualnn.arrays import Array
from dualnn.domain.walls import Border


class Moments(NamedTuple):
    """The modes in time at some moments, (moments, modes), and the weighted `tests` and `rates`
    (modes, moments), which are the duals and their derivatives."""

    values: Array
    tests: Array
    rates: Array


def in_time(matrix: Array, array: Array) -> Array:
    """A matrix applied along the first axis, to which the array may only broadcast."""
    if len(array) == 1:
        return (
            array
            if matrix.shape == (1, 1) and matrix[0, 0] == 1
            else matrix.sum(1)[:, None, None] * array
        )
    return (matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])


@dataclass(frozen=True, eq=False)
class Patch:
    """The points of one place in some cells of a batch, whose `members` they are.

    `local` has each unknown's place among a cell's functions. The rest are as in `Pairing`.
    """

    formulation: Formulation
    local: list[slice]
    border: Border | None
    site: Site
    members: Array | slice
    moments: Moments
    coordinates: list[Array]
    normals: list[Array] | None

    def table(self, unknown: int, direction: int) -> Table:
        return self.site.tables(self.formulation.unknowns[unknown].kind, direction)

    def directions(self, axis: int | None) -> dict[int, Array | None]:
        """The factors on the directions in a derivative along an axis. Time has no direction."""
        return dict(self.site.metric[axis]) if axis in self.site.metric else {VALUE: None}

    def values(self, coefficients: Array, unknown: int, axis: int | None) -> Array:
        """(k, points, cells), from a batch's coefficients (k, functions, cells)."""
        own, total = coefficients[:, self.local[unknown]][:, :, self.members], None
        for direction, factor in self.directions(axis).items():
            part = self.table(unknown, direction)(own)
            if factor is not None:
                part *= factor
            total = part if total is None else total + part
        assert total is not None
        return total

    def add_transposed(self, out: Array, density: Array, unknown: int, axis: int | None) -> None:
        """The transpose of `values`, added to `out`."""
        for direction, factor in self.directions(axis).items():
            own = density if factor is None else density * factor
            out[:, self.local[unknown], self.members] += self.table(unknown, direction).transposed(
                own
            )

    def state(self, coefficients: Array, variables: Iterable[int]) -> list[Array | None]:
        """The values of some of the system's variables, and None for the others."""
        state: list[Array | None] = [None] * len(self.formulation.system.variables)
        is_reducing = len(self.moments.values) < len(coefficients)
        if is_reducing:
            coefficients = in_time(self.moments.values, coefficients)
        for variable in variables:
            found = self.values(coefficients, *self.formulation.variables[variable])
            state[variable] = found if is_reducing else in_time(self.moments.values, found)
        return state

    def is_rate(self, term: Tested) -> bool:
        return term.axis is not None and term.axis not in self.site.metric

    def _tests(self, term: Tested) -> Array:
        return self.moments.rates if self.is_rate(term) else self.moments.tests

    def add_tested(self, out: Array, values: Iterable[tuple[Tested, Array]]) -> None:
        """Add integrals to `out` (2, modes in time, functions, cells), whose second part is for the
        terms that fix."""
        merged: dict[tuple[bool, int, int | None], Array] = {}
        for term, own in values:
            own = own if np.ndim(own) == 3 else np.reshape(own, (1, 1, 1))
            key = term.fixes, term.unknown, None if self.is_rate(term) else term.axis
            tested = in_time(self._tests(term), own)
            merged[key] = merged[key] + tested if key in merged else tested
        for (fixes, unknown, axis), own in merged.items():
            self.add_transposed(out[int(fixes)], own * self.site.weights, unknown, axis)

    def weights(self, term: Tested, duals: Array) -> Array:
        """The transpose of `add_tested`, for one term."""
        found = self.values(duals[int(term.fixes)], term.unknown, term.axis) * self.site.weights
        return in_time(self._tests(term).T, found)


class Batch(NamedTuple):
    """The `numbers`, `signs` and marks `is_free` (functions, cells) of a few cells' functions."""

    cells: slice
    numbers: Array
    signs: Array | None
    is_free: Array
    patches: list[Patch]

    def signed(self, local: Array) -> Array:
        return local if self.signs is None else local * self.signs

    def gathered(self, base: Array) -> Array:
        """(k, size) to (k, functions, cells)."""
        return self.signed(base.take(self.numbers, axis=1))

    def joined(self, out: Array) -> Array:
        """One residual from the two parts of `Patch.add_tested`."""
        return self.signed(out[0] * self.is_free + out[1])

    def parted(self, duals: Array) -> Array:
        """The transpose of `joined` and of the assembly."""
        local = self.gathered(duals)
        return np.array([local * self.is_free, local])

    def live(
        self, terms: dict[Border | None, list[Tested]]
    ) -> Iterator[tuple[Patch, list[Tested]]]:
        """The patches that have any of some terms."""
        return ((own, terms[own.border]) for own in self.patches if terms.get(own.border))
