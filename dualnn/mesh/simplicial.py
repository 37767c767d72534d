"""What a kind of mesh must provide: simplices with their maps, their joins and their tags."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
from torch import Tensor

from dualnn.arrays import Array
from dualnn.mesh.reference import Rule, Simplex

TANGENT = -1
"""Stands for an axis in a derivative along the boundary."""


class CellMap(NamedTuple):
    """The maps of n cells at the points of a rule. All arrays broadcast to (points, n).

    Attributes:
        coordinates: by axis.
        metric: for each axis, the derivatives along it of the reference coordinates. On a facet
            it may also have the axis TANGENT.
        measures: the factors on the rule's weights.
        normals: by axis, the components of the outward unit normal on a facet.
    """

    coordinates: dict[int, Array]
    metric: dict[int, list[Array]]
    measures: Array
    normals: dict[int, Array]


class SimplicialMesh(ABC):
    """Cells of one `simplex`, which span some `axes` of a problem.

    It is refined in one or more directions, each of which has its own parts to mark. The parts of
    the first direction are the cells.
    """

    simplex: ClassVar[Simplex]
    axes: tuple[int, ...]

    # Cells, and how they are joined.

    @abstractmethod
    def __len__(self) -> int:
        """The number of cells."""

    @property
    @abstractmethod
    def key(self) -> bytes:
        """Equal for meshes with the same cells."""

    @abstractmethod
    def mapped(self, rule: Rule, cells: Array) -> CellMap:
        """The maps of some cells (n,)."""

    @property
    @abstractmethod
    def entities(self) -> Array:
        """Numbers (cells, entities) from 0 on, which are equal where cells share an entity."""

    @property
    def flipped(self) -> Array | None:
        """Marks (cells, entities) for edges that run against the direction of their number."""
        return None

    @cached_property
    def neighbours(self) -> Array:
        """The facet across each facet, as cell × facets + facet, or −1; (cells, facets).

        The neighbour passes the points of a facet's rule in the opposite order.
        """
        numbers = self.entities[:, self.simplex.facets].ravel()
        order = np.argsort(numbers, kind="stable")
        shared = np.flatnonzero(np.diff(numbers[order]) == 0)
        found = np.full(len(numbers), -1)
        found[order[shared]], found[order[shared + 1]] = order[shared + 1], order[shared]
        return found.reshape(len(self), -1)

    @abstractmethod
    def halves(self, cells: Array) -> Sequence[Array]:
        """Some cells cut in two across few facets, for nested dissection."""

    # Points.

    @property
    def is_curved(self) -> bool:
        """Whether the map of any cell is not affine."""
        return False

    @abstractmethod
    def locate(self, points: Array) -> tuple[Array, Array]:
        """For points (n, dimension), their cells (n,) and their unit points there. The cell is −1
        outside a region; the cells at the ends of a line go on beyond them."""

    @abstractmethod
    def tracked(self, points: Tensor) -> tuple[Array, Tensor]:
        """The same, with unit points that autograd can differentiate."""

    # Other meshes of the same axes.

    def is_related(self, other: Self) -> bool:
        """Whether both have a common refinement."""
        return True

    def has_cells_of(self, other: Self) -> bool:
        return self is other or (self.key == other.key and self.is_related(other))

    @abstractmethod
    def with_cells_of(self, other: Self) -> Self:
        """A related mesh, with the tags of this one."""

    def index(self, other: Self) -> Array:
        """Each of its cells among these, or −1; (its cells,). This only saves calls of `find`."""
        return np.full(len(other), -1)

    @abstractmethod
    def find(self, other: Self, cells: Array, unit: Array) -> tuple[Array, Array]:
        """`locate` for the same unit points (n, dimension) in each of some of its cells."""

    # Tags.

    @property
    @abstractmethod
    def facet_tags(self) -> Mapping[Hashable, Array]:
        """Marks (cells, facets) for each part of the boundary."""

    @property
    def cell_tags(self) -> Mapping[Hashable, Array]:
        """Marks (cells,) for each subdomain that the cells follow."""
        return {}

    # Sizes.

    @property
    @abstractmethod
    def bounds(self) -> Array:
        """The corners (2, dimension) of a box around all cells."""

    @property
    def lines(self) -> Sequence[Array]:
        """For each axis, the coordinates across which all cells end."""
        return list(self.bounds.T)

    @property
    @abstractmethod
    def volumes(self) -> Array:
        """(cells,)"""

    @property
    def diameters(self) -> Array:
        """(cells,)"""
        return self.volumes

    @property
    def thicknesses(self) -> Array:
        """The least heights, (cells,)."""
        return self.volumes

    @property
    def corner_exponents(self) -> Array:
        """The α (cells,) with which a solution may behave as r^α at a cell's corner, up to 1."""
        return np.ones(len(self))

    # Refinement.

    @property
    def parts(self) -> tuple[int, ...]:
        """How many parts each direction has."""
        return (len(self),)

    def largest(self, values: Array) -> list[Array]:
        """For each direction's parts, the largest of some values (cells,) in them."""
        return [values]

    def least_nearby(self, values: Array) -> Array:
        """For each cell, the least of some values (cells,) in it and in those that touch it."""
        vertices = self.entities[:, : len(self.simplex.corners)]
        least = np.full(vertices.max() + 1, np.inf)
        np.minimum.at(least, vertices, values[:, None])
        return least[vertices].min(axis=1)

    def by_direction(self, errors: Array, modes: Array, degree: int) -> list[Array]:
        """Squared errors (fields, cells), shared out among the directions that would lower them.
        The fields' `modes` (fields, cells, modes, others) show which those are."""
        return [errors]

    def prefers_higher_degree(self, errors: Sequence[Array]) -> bool:
        """Whether cutting cells would do little for the errors of each direction's parts."""
        return False

    @abstractmethod
    def bisected(self) -> Self:
        """Every cell halved along every axis."""

    @abstractmethod
    def refined(self, marks: Sequence[Array], errors: Sequence[Array], graded: bool) -> Self:
        """The marked parts of each direction cut, unless they are as small as float64 allows.

        If `graded`, the errors may place the cuts near a singularity; such cells never merge.
        """

    @abstractmethod
    def overlaid(self, other: Self, cells: Array | None = None) -> Self:
        """This mesh, refined as far as needed to hold another's cells, or the marked ones."""

    @abstractmethod
    def thinned(self, coarsest: Self) -> Self:
        """A mesh about half as fine, which still holds the cells of `coarsest`."""

    @abstractmethod
    def mergers(self, direction: int, coarsest: Self, turn: int) -> Array:
        """Labels (n,) for mergers that keep within `coarsest`. Successive turns offer others."""

    @abstractmethod
    def merger_sums(self, direction: int, labels: Array, values: Array) -> Array:
        """The sums (fields, n) of values (fields, cells) over the cells of each merger."""

    @abstractmethod
    def coarsened(self, direction: int, labels: Array) -> Self:
        """The mesh after some mergers."""
