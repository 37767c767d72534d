"""The mesh in space: a product of simplicial meshes, in any dimension.

A box has an interval mesh for each axis, a region has one mesh of triangles, and an ordinary
differential equation has no factor at all. The cells are numbered as a grid in C order.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from dualnn.arrays import Array
from dualnn.mesh.reference import Rule
from dualnn.mesh.simplicial import SimplicialMesh

Direction = tuple[int, int]
"""A factor, and one of its reference coordinates."""


class ProductMap(NamedTuple):
    """A `CellMap` of all factors. Its arrays broadcast to (*points of each factor, cells)."""

    coordinates: dict[int, Array]
    metric: dict[int, dict[Direction, Array]]
    measures: Array
    normals: dict[int, Array]


@dataclass(frozen=True, eq=False)
class Mesh:
    factors: tuple[SimplicialMesh, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of cells in each factor."""
        return tuple(map(len, self.factors))

    def __len__(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def key(self) -> tuple[bytes, ...]:
        """Equal for meshes with the same cells."""
        return tuple(factor.key for factor in self.factors)

    @cached_property
    def axes(self) -> tuple[int, ...]:
        return tuple(axis for factor in self.factors for axis in factor.axes)

    def factor_of(self, axis: int) -> int:
        """The index of the factor that spans an axis."""
        return next(index for index, factor in enumerate(self.factors) if axis in factor.axes)

    @cached_property
    def edges(self) -> tuple[Array, ...]:
        """In the order of the axes, the coordinates across which all cells end."""
        lines = dict(zip(self.axes, (x for f in self.factors for x in f.lines), strict=True))
        return tuple(lines[axis] for axis in sorted(lines))

    @property
    def is_rectilinear(self) -> bool:
        """Whether all factors are intervals."""
        return len(self.factors) == len(self.axes)

    @cached_property
    def positions(self) -> Array:
        """Each cell's index in each factor, (factors, cells)."""
        return np.indices(self.shape).reshape(len(self.factors), len(self))

    @cached_property
    def volumes(self) -> Array:
        """(cells,)"""
        volumes = (factor.volumes for factor in self.factors)
        return reduce(np.multiply.outer, volumes, np.ones(())).ravel()

    @cached_property
    def lengths(self) -> dict[int, float]:
        """The extent along each axis."""
        extents = (high - low for factor in self.factors for low, high in factor.bounds.T.tolist())
        return dict(zip(self.axes, extents, strict=True))

    def geometry(self, rules: Sequence[Rule], cells: Array | slice) -> ProductMap:
        """That of some cells, at the product of a rule for each factor."""
        count = len(self.factors)
        found = ProductMap({}, {}, np.ones((1,) * (count + 1)), {})
        measures = found.measures
        for index, (factor, rule) in enumerate(zip(self.factors, rules, strict=True)):
            part = factor.mapped(rule, self.positions[index, cells])
            # Each factor's points get an axis of their own.
            spread: Any = (*[None] * index, slice(None), *[None] * (count - 1 - index))
            measures = measures * part.measures[spread]
            found.coordinates.update({axis: x[spread] for axis, x in part.coordinates.items()})
            found.normals.update({axis: n[spread] for axis, n in part.normals.items()})
            for axis, row in part.metric.items():
                found.metric[axis] = {(index, k): entry[spread] for k, entry in enumerate(row)}
        return found._replace(measures=measures)

    def facets(self, tag: Hashable) -> Iterator[tuple[int, int, Array]]:
        """A part of the boundary, as (factor, facet of its simplex, cells)."""
        for index, factor in enumerate(self.factors):
            if tag in factor.facet_tags:
                for facet, marks in enumerate(factor.facet_tags[tag][self.positions[index]].T):
                    if marks.any():
                        yield index, facet, np.flatnonzero(marks)

    @cached_property
    def cell_tags(self) -> dict[Hashable, Array]:
        """Marks (cells,) for each subdomain that the cells follow."""
        return {
            tag: marks[position]
            for factor, position in zip(self.factors, self.positions, strict=True)
            for tag, marks in factor.cell_tags.items()
        }

    def neighbours(self, index: int) -> tuple[Array, Array]:
        """Across the facets of one factor, the cells and their facets, each (facets, cells). On
        the boundary, the cell is −1."""
        factor, position = self.factors[index], self.positions[index]
        beside, facets = np.divmod(factor.neighbours[position].T, len(factor.simplex.facets))
        stride = math.prod(self.shape[index + 1 :])
        return np.where(beside < 0, -1, np.arange(len(self)) + stride * (beside - position)), facets

    def reduced(self, index: int, values: Array, by: np.ufunc = np.add) -> Array:
        """Values (…, cells), reduced over all factors but one; (…, its cells)."""
        if len(self.factors) == 1:
            return values
        before = math.prod(self.shape[:index])
        grid = values.reshape(*values.shape[:-1], before, self.shape[index], -1)
        return by.reduce(grid, axis=(-3, -1))

    def halves(self, block: Sequence[Array]) -> list[Sequence[Array]]:
        """A block of cells, which has some cells of each factor, cut across its longest axis."""
        index = int(np.argmax(list(map(len, block))))
        parts = self.factors[index].halves(block[index])
        return [(*block[:index], part, *block[index + 1 :]) for part in parts]

    def times(self, factor: SimplicialMesh) -> "Mesh":
        """The product with one more factor. Intervals come last, in the order of their axes."""
        return Mesh(tuple(sorted((*self.factors, factor), key=lambda f: (-len(f.axes), f.axes))))

    def with_factors(self, factors: Sequence[SimplicialMesh]) -> "Mesh":
        """It is this mesh, with all that is cached on it, if no factor has changed."""
        return self if tuple(factors) == self.factors else Mesh(tuple(factors))

    def with_factor(self, index: int, factor: SimplicialMesh) -> "Mesh":
        return self.with_factors([*self.factors[:index], factor, *self.factors[index + 1 :]])

    def overlaid(self, other: "Mesh", cells: Array | None = None) -> "Mesh":
        """This mesh, refined as far as needed to hold another's cells, or the marked ones."""
        factors = []
        for index, (factor, finer) in enumerate(zip(self.factors, other.factors, strict=True)):
            marks = None if cells is None else other.reduced(index, cells, np.logical_or)
            factors.append(factor.overlaid(finer, marks))
        return self.with_factors(factors)
