"""Triangles within the coarse cells of a region: their maps, and how they are joined."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array
from dualnn.geometry.curves import length, turned
from dualnn.mesh.coarse import CoarseMesh, determinants
from dualnn.mesh.reference import TRIANGLE, gauss_rule
from dualnn.polynomials.dubiner import CORNERS, EDGE_ENDS, EDGE_STARTS, barycentric, on_edges

GRID = 2**50
"""All corners and midpoints have integer coordinates on this grid over their coarse cell."""
AREA_ORDER = 12
BLURRED = 1e-12
"""Rounding blurs the corners of a cell below this share of the coordinates, but not its map."""


class Geometry(NamedTuple):
    """`points` (cells, n, 2), and the `jacobians` (cells, n, 2, 2) of the cells' maps there."""

    points: Array
    jacobians: Array

    @property
    def areas(self) -> Array:
        """The factors (cells, n) on the weights of a rule on the unit triangle."""
        return determinants(self.jacobians) / 2


class FacetPoints(NamedTuple):
    """`points` (edges, n, 2) on edges, the outward unit `normals` there, and the `speeds`
    (edges, n), which are the factors on the weights of a rule on [0, 1]."""

    points: Array
    normals: Array
    speeds: Array


def _numbered(keys: Array) -> Array:
    """Numbers (…) from 0 on, which are equal where the keys (…, columns) are."""
    flat = keys.reshape(-1, keys.shape[-1])
    order = np.lexsort(flat.T)
    numbers = np.empty(len(flat), int)
    numbers[order] = np.append(0, np.cumsum(np.diff(flat[order], axis=0).any(axis=1)))
    return numbers.reshape(keys.shape[:-1])


class Triangles:
    """Cells by their `coarse_cell` (cells,) and `corners` (cells, 3, 2) in its unit triangle."""

    coarse: CoarseMesh
    coarse_cell: Array
    corners: Array

    def __len__(self) -> int:
        return len(self.coarse_cell)

    def only(self, cells: Array) -> "Loose":
        return Loose(self.coarse, self.coarse_cell[cells], self.corners[cells])

    @cached_property
    def names(self) -> list[bytes]:
        """They are equal for the same cell in any refinement of the coarse mesh."""
        return list(map(bytes, np.column_stack([self.coarse_cell, self.corners.reshape(-1, 6)])))

    def index(self, other: "Triangles") -> Array:
        """Each of another mesh's cells among these, or −1; (its cells,)."""
        indices = {name: index for index, name in enumerate(self.names)}
        return np.array([indices.get(name, -1) for name in other.names], int)

    def in_coarse(self, unit: Array) -> Array:
        """Unit points (n, 2) of every cell, or (cells, n, 2) of each, in its coarse cell."""
        return self.corners[:, :1] + unit @ (self.corners[:, 1:] - self.corners[:, :1])

    def mapped(self, unit: Array, cells: Array | slice = slice(None)) -> Geometry:
        """The geometry at unit points, in some cells or in all."""
        points, jacobians = self.coarse.mapped(self.coarse_cell[cells], self.in_coarse(unit)[cells])
        edges = (self.corners[cells, 1:] - self.corners[cells, :1]).swapaxes(1, 2)
        flat = jacobians.reshape(len(edges), 2 * points.shape[1], 2) @ edges
        return Geometry(points, flat.reshape(jacobians.shape))

    def geometry(self, order: int) -> Geometry:
        """At the points of the Gauss rule of an order."""
        return self.mapped(gauss_rule(TRIANGLE, order).points)

    def facet_points(self, cells: Array, edges: Array, shares: Array) -> FacetPoints:
        """At shares (n,) or (cells, n) of the way along one edge of each of some cells."""
        points, jacobians = self.only(cells).mapped(on_edges(shares, edges))
        directions = (CORNERS[EDGE_ENDS] - CORNERS[EDGE_STARTS])[edges]
        tangents = np.einsum("eqij,ej->eqi", jacobians, directions)
        # On a line along an axis, data such as where(y >= 1, …) must meet no rounding.
        cell, edge = self.coarse_cell[cells], self.coarse_edges[cells, edges]
        first, last = (self.coarse.corners[cell, ends[edge]] for ends in (EDGE_STARTS, EDGE_ENDS))
        is_straight = (edge >= 0) & ~self.coarse.is_curved[cell, edge]
        fixed = ((first == last) & is_straight[:, None])[:, None]
        points, tangents = np.where(fixed, first[:, None], points), np.where(fixed, 0.0, tangents)
        speeds = length(tangents)
        return FacetPoints(points, -turned(tangents) / speeds[..., None], speeds)

    @cached_property
    def areas(self) -> Array:
        """(cells,)"""
        return self.geometry(AREA_ORDER).areas @ gauss_rule(TRIANGLE, AREA_ORDER).weights

    @cached_property
    def outline(self) -> Array:
        """Each cell's corners in the plane, (cells, 3, 2)."""
        return self.mapped(CORNERS).points

    @cached_property
    def diameters(self) -> Array:
        found = length(self.outline[:, EDGE_ENDS] - self.outline[:, EDGE_STARTS]).max(axis=1)
        tiny = np.flatnonzero(found < BLURRED * np.abs(self.coarse.bounds).max())
        if len(tiny):
            jacobians = self.mapped(CORNERS.mean(axis=0)[None], tiny).jacobians[:, 0]
            sides = (CORNERS[EDGE_ENDS] - CORNERS[EDGE_STARTS]) @ jacobians.swapaxes(1, 2)
            found[tiny] = length(sides).max(axis=1)
        return found

    @cached_property
    def thicknesses(self) -> Array:
        """The least heights."""
        return 2 * self.areas / self.diameters

    @cached_property
    def _on_grid(self) -> Array:
        """The corners' barycentric coordinates on the grid, (cells, 3, 3)."""
        return np.rint(GRID * barycentric(self.corners)).astype(np.int64)

    def _keys(self, points: Array) -> Array:
        """Keys (cells, n, 3) that are equal for one point (cells, n, 3), from any coarse cell."""
        coarse, cell = self.coarse, self.coarse_cell[:, None]
        zeros, edge = (points == 0).sum(axis=2), points.argmin(axis=2)
        along = np.take_along_axis(points, EDGE_ENDS[edge][..., None], axis=2)[..., 0]
        along = np.where(coarse.backward[cell, edge], GRID - along, along)
        owner = np.choose(
            zeros, [cell, coarse.edges[cell, edge], coarse.vertices[cell, points.argmax(axis=2)]]
        )
        first, second = np.choose(zeros, [points[..., 1], along, 0]), points[..., 2] * (zeros == 0)
        return np.stack([3 * owner + zeros, first, second], axis=-1)

    @cached_property
    def vertices(self) -> Array:
        """The corners' numbers, (cells, 3)."""
        return _numbered(self._keys(self._on_grid))

    @cached_property
    def coarse_corners(self) -> Array:
        """Which corner of its coarse cell each corner is, or −1; (cells, 3)."""
        return np.where(self._on_grid.max(axis=2) == GRID, self._on_grid.argmax(axis=2), -1)

    @cached_property
    def _middles(self) -> Array:
        return (self._on_grid[:, EDGE_STARTS] + self._on_grid[:, EDGE_ENDS]) // 2

    @cached_property
    def edges(self) -> Array:
        """The edges' numbers, (cells, 3)."""
        return _numbered(self._keys(self._middles))

    @cached_property
    def coarse_edges(self) -> Array:
        """On which edge of its coarse cell each edge lies, or −1; (cells, 3)."""
        return np.where(self._middles.min(axis=2) == 0, self._middles.argmin(axis=2), -1)

    @cached_property
    def backward(self) -> Array:
        """Marks (cells, 3) that differ between the two cells of an edge, the same in any mesh."""
        steps = self._on_grid[:, EDGE_ENDS] - self._on_grid[:, EDGE_STARTS]
        within = np.where(steps[..., 1] != 0, steps[..., 1], steps[..., 2]) < 0
        # Cells are anticlockwise, so on a coarse edge they run as that does.
        inherited = self.coarse.backward[self.coarse_cell[:, None], self.coarse_edges]
        return np.where(self.coarse_edges >= 0, inherited, within)

    def coarse_edge_of(self, cells: Array, edges: Array) -> Array:
        """The numbers (n,) of the coarse edges on which one edge of each of some cells lies."""
        return self.coarse.edges[self.coarse_cell[cells], self.coarse_edges[cells, edges]]

    def on_edges(self, marks: Array) -> Array:
        """Marks (cells, 3) for the edges that lie on the marked edges (coarse cells, 3)."""
        return (self.coarse_edges >= 0) & marks[self.coarse_cell[:, None], self.coarse_edges]

    def within(self, marks: Array) -> tuple[Array, Array]:
        """The same as cells (n,) and their edges (n,)."""
        cells, edges = np.nonzero(self.on_edges(marks))
        return cells, edges


@dataclass(frozen=True, eq=False)
class Loose(Triangles):
    """Cells that need not cover the region, nor meet edge to edge."""

    coarse: CoarseMesh
    coarse_cell: Array
    corners: Array

    def halved(self) -> "Loose":
        both = [half(self.corners, np.full(len(self), second)) for second in (False, True)]
        return Loose(self.coarse, np.tile(self.coarse_cell, 2), np.concatenate(both))


def half(corners: Array, is_second: Array) -> Array:
    """One half (n, 3, 2) of each triangle. The cut runs from corner 0 to the middle of the opposite
    edge, which becomes corner 0 of both halves."""
    middle = (corners[:, 1:2] + corners[:, 2:]) / 2
    others = np.where(is_second[:, None, None], corners[:, [2, 0]], corners[:, [0, 1]])
    return np.concatenate([middle, others], axis=1)
