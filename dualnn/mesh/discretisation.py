"""An hp discretisation: a mesh in space, its polynomial degrees, and polynomials in time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dualnn.arrays import Array, slices
from dualnn.mesh.product import Mesh

HIGHEST_DEGREE = 11
"""Refinement may raise the degree in place of cutting cells, but not beyond this."""
MOST_TIME_MODES = 14
"""Where time is not marched, its modes are raised up to this."""


@dataclass(frozen=True, eq=False)
class Discretisation:
    """Polynomials of a degree for each factor of a mesh, times `time_modes` over a `span`.

    Attributes:
        time: the axis of those modes. It is None in a steady problem, and where time is an axis
            of the mesh like any other.
        is_marched: whether the span is one slice of many, which is then solved stage by stage.

    It is refined in the directions of the mesh's factors. A time that is not marched is one more
    direction, whose parts are its pairs of modes.
    """

    mesh: Mesh
    degrees: tuple[int, ...]
    time: int | None = None
    time_modes: int = 1
    span: tuple[float, float] = (0.0, 1.0)
    is_marched: bool = False

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for all slices with the same cells and polynomials."""
        return self.mesh.key, self.degrees, self.time, self.time_modes, self.is_marched

    @property
    def duration(self) -> float:
        return self.span[1] - self.span[0]

    @cached_property
    def volume(self) -> float:
        """The measure of all cells, time included."""
        return float(self.mesh.volumes.sum()) * self.duration

    def by_axis(self, in_space: Mapping[int, Any], in_time: Any) -> list[Any]:
        """Something for each axis of the mesh and for time, in the order of the problem's axes."""
        found = in_space if self.time is None else {**in_space, self.time: in_time}
        return [found[axis] for axis in range(len(found))]

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        """The extent along each axis."""
        return tuple(self.by_axis(self.mesh.lengths, self.duration))

    @cached_property
    def mode_counts(self) -> tuple[int, ...]:
        """The modes of each factor in a cell."""
        pairs = zip(self.mesh.factors, self.degrees, strict=True)
        return tuple(factor.simplex.mode_count(degree) for factor, degree in pairs)

    @property
    def size(self) -> int:
        """The number of modes that one field has in all cells."""
        return len(self.mesh) * math.prod(self.mode_counts) * self.time_modes

    @property
    def resolution(self) -> Array:
        """About the largest wave number along each axis that any cell can hold, (axes,)."""
        in_space = {
            axis: 2 * (degree + 1) / factor.thicknesses.min()
            for factor, degree in zip(self.mesh.factors, self.degrees, strict=True)
            for axis in factor.axes
        }
        return np.array(self.by_axis(in_space, 2 * self.time_modes / self.duration))

    @property
    def refines_time(self) -> bool:
        """Whether time is a direction of refinement."""
        return self.time is not None and not self.is_marched

    @property
    def parts(self) -> tuple[int, ...]:
        """How many parts each direction has."""
        in_space = tuple(count for factor in self.mesh.factors for count in factor.parts)
        return (*in_space, self.time_modes // 2) if self.refines_time else in_space

    def with_time_parts(self, in_space: list[Array], in_time: Array | float) -> list[Array]:
        """Values for all directions' parts, from those in space and one for every part in time."""
        if not self.refines_time:
            return in_space
        return [*in_space, np.multiply.outer(in_time, np.ones(self.time_modes // 2))]

    def in_cells(self, values: Sequence[Array], in_time: float = 0.0) -> list[Array]:
        """Values for all directions' parts, from those for each factor's cells; the rest are 0."""
        in_space = []
        for factor, cells in zip(self.mesh.factors, values, strict=True):
            in_space += [cells, *map(np.zeros, factor.parts[1:])]
        return self.with_time_parts(in_space, in_time)

    def largest(self, values: Array) -> list[Array]:
        """For each direction's parts, the largest of some values (cells,) in them."""
        in_space = []
        for index, factor in enumerate(self.mesh.factors):
            in_space += factor.largest(self.mesh.reduced(index, values, np.maximum))
        return self.with_time_parts(in_space, values.max())

    def phases(self, wave_numbers: Array) -> list[Array]:
        """For each direction's parts, the most radians for each mode that waves turn through in a
        cell, from their wave numbers (cells, axes)."""
        in_space = []
        for index, (factor, degree) in enumerate(zip(self.mesh.factors, self.degrees, strict=True)):
            numbers = self.mesh.reduced(index, wave_numbers[:, factor.axes].max(axis=1), np.maximum)
            in_space.append(numbers * factor.diameters / (degree + 1))
        in_time = wave_numbers[:, self.time or 0].max() * self.duration / self.time_modes
        return self.in_cells(in_space, in_time)

    def differs_from(self, other: "Discretisation") -> bool:
        """Whether the cells or the polynomials are others."""
        return self.key != other.key

    def on(self, mesh: Mesh) -> Self:
        return self if mesh is self.mesh else replace(self, mesh=mesh)

    def during(self, start: float, end: float) -> Self:
        """The same cells over another slice. Unless time is marched, there is none."""
        return replace(self, span=(float(start), float(end))) if self.is_marched else self

    def enriched(self, more: int = 2) -> Self:
        """The same cells with higher degrees, in time too."""
        time_modes = 1 if self.time is None else self.time_modes + more
        return replace(self, degrees=tuple(p + more for p in self.degrees), time_modes=time_modes)

    def bisected(self) -> Self:
        return self.on(self.mesh.with_factors([f.bisected() for f in self.mesh.factors]))

    def refined(self, marks: Sequence[Array], errors: Sequence[Array]) -> Self:
        """The marked parts of each direction cut. The `errors` of all parts decide how."""
        factors = list(self.mesh.factors)
        for index, span in enumerate(slices(len(factor.parts) for factor in factors)):
            may_raise = self.degrees[index] < HIGHEST_DEGREE and not self.refines_time
            if may_raise and factors[index].prefers_higher_degree(errors[span]):
                degrees = (
                    *self.degrees[:index],
                    self.degrees[index] + 2,
                    *self.degrees[index + 1 :],
                )
                return replace(self, degrees=degrees)
            # Time slices keep to halves, which can merge again.
            factors[index] = factors[index].refined(
                marks[span], errors[span], graded=not self.is_marched
            )
        finer = self.on(self.mesh.with_factors(factors))
        if self.refines_time and marks[-1].any() and self.time_modes < MOST_TIME_MODES:
            return replace(finer, time_modes=self.time_modes + 2)
        return finer
