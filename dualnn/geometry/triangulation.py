"""Conforming meshes of a region, by newest-vertex bisection of its roots (Mitchell, 1991).

A cell is always cut from its corner 0 to the middle of the opposite edge, which becomes corner 0
of both halves. So a cell is known by its root and its path of halves, and all else follows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dualnn.geometry.curves import length, turned
from dualnn.geometry.dubiner import (
    CORNERS,
    EDGE_ENDS,
    EDGE_STARTS,
    barycentric,
    on_edges,
    triangle_rule,
)
from dualnn.geometry.polynomials import Array
from dualnn.geometry.roots import Roots, determinants

DEEPEST = 56
"""Cells are marked down to so many bisections, 4e-9 of their root. Their neighbours may need a few
more, and a path holds 62."""
GRID = 2**34
"""All corners and midpoints have whole coordinates on this grid over their root."""
AREA_ORDER = 12


class Geometry(NamedTuple):
    """`points` (cells, n, 2), and the `jacobians` (cells, n, 2, 2) of the cells' maps there."""

    points: Array
    jacobians: Array

    @property
    def areas(self) -> Array:
        """The factors (cells, n) on the weights of a rule on the unit triangle."""
        return determinants(self.jacobians) / 2


class Rim(NamedTuple):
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


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Cells by their `root` (cells,) and `path` (cells,): a 1, then a bit for each half taken."""

    roots: Roots
    root: Array
    path: Array

    @classmethod
    def of(cls, roots: Roots) -> "Triangulation":
        return cls(roots, np.arange(len(roots)), np.ones(len(roots), np.int64))

    def __len__(self) -> int:
        return len(self.root)

    def equals(self, other: "Triangulation") -> bool:
        return self is other or (self.names == other.names and self.roots.equals(other.roots))

    def only(self, cells: Array) -> "Triangulation":
        """Some of the cells, which then need not cover the region."""
        return Triangulation(self.roots, self.root[cells], self.path[cells])

    @cached_property
    def names(self) -> list[tuple[int, int]]:
        """(root, path) of each cell."""
        return list(zip(self.root.tolist(), self.path.tolist(), strict=True))

    def index(self, other: "Triangulation") -> Array:
        """Each of another mesh's cells among these, or −1; (its cells,)."""
        own = {name: index for index, name in enumerate(self.names)}
        return np.array([own.get(name, -1) for name in other.names], int)

    @cached_property
    def depth(self) -> Array:
        return np.searchsorted(2 ** np.arange(63), self.path, side="right") - 1

    @cached_property
    def corners(self) -> Array:
        """(cells, 3, 2) in the unit triangle of each cell's root."""
        corners = np.repeat(CORNERS[None], len(self), axis=0)
        for level in range(self.depth.max(initial=0) - 1, -1, -1):
            deep = np.flatnonzero(self.depth > level)
            is_second = (self.path[deep] >> level & 1 == 1)[:, None, None]
            own = corners[deep]
            corners[deep, 0] = (own[:, 1] + own[:, 2]) / 2
            corners[deep, 1:] = np.where(is_second, own[:, [2, 0]], own[:, [0, 1]])
        return corners

    def in_root(self, unit: Array) -> Array:
        """Unit points (n, 2) of every cell, or (cells, n, 2) of each, as those of its root."""
        return self.corners[:, :1] + unit @ (self.corners[:, 1:] - self.corners[:, :1])

    def mapped(self, unit: Array) -> Geometry:
        points, jacobians = self.roots.mapped(self.root, self.in_root(unit))
        sides = (self.corners[:, 1:] - self.corners[:, :1]).swapaxes(1, 2)
        flat = jacobians.reshape(len(self), -1, 2) @ sides
        return Geometry(points, flat.reshape(jacobians.shape))

    @cached_property
    def _geometries(self) -> dict[int, Geometry]:
        return {}

    def geometry(self, order: int) -> Geometry:
        """At the points of the Gauss rule of an order."""
        if order not in self._geometries:
            self._geometries[order] = self.mapped(triangle_rule(order)[0])
        return self._geometries[order]

    def rim(self, cells: Array, edges: Array, shares: Array) -> Rim:
        """At shares (n,) or (cells, n) of the way along one edge of each of some cells."""
        points, jacobians = self.only(cells).mapped(on_edges(shares, edges))
        directions = (CORNERS[EDGE_ENDS] - CORNERS[EDGE_STARTS])[edges]
        tangents = np.einsum("eqij,ej->eqi", jacobians, directions)
        # On a line along an axis, data such as where(y >= 1, …) must meet no rounding.
        root, side = self.root[cells], self.root_edges[cells, edges]
        first, last = (self.roots.corners[root, ends[side]] for ends in (EDGE_STARTS, EDGE_ENDS))
        is_straight = (side >= 0) & ~self.roots.is_curved[root, side]
        fixed = ((first == last) & is_straight[:, None])[:, None]
        points, tangents = np.where(fixed, first[:, None], points), np.where(fixed, 0.0, tangents)
        speeds = length(tangents)
        return Rim(points, -turned(tangents) / speeds[..., None], speeds)

    @cached_property
    def areas(self) -> Array:
        """(cells,)"""
        return self.mapped(triangle_rule(AREA_ORDER)[0]).areas @ triangle_rule(AREA_ORDER)[1]

    @cached_property
    def outline(self) -> Array:
        """Each cell's corners in the plane, (cells, 3, 2)."""
        return self.mapped(CORNERS).points

    @cached_property
    def diameters(self) -> Array:
        return length(self.outline[:, EDGE_ENDS] - self.outline[:, EDGE_STARTS]).max(axis=1)

    @cached_property
    def _whole(self) -> Array:
        """The corners' barycentric coordinates on the grid, (cells, 3, 3)."""
        return np.rint(GRID * barycentric(self.corners)).astype(np.int64)

    def _keys(self, points: Array) -> Array:
        """Keys (cells, n, 3) that are equal for one point (cells, n, 3), from whichever root."""
        roots, root = self.roots, self.root[:, None]
        zeros, edge = (points == 0).sum(axis=2), points.argmin(axis=2)
        along = np.take_along_axis(points, EDGE_ENDS[edge][..., None], axis=2)[..., 0]
        along = np.where(roots.backward[root, edge], GRID - along, along)
        owner = np.choose(
            zeros, [root, roots.edges[root, edge], roots.vertices[root, points.argmax(axis=2)]]
        )
        first, second = np.choose(zeros, [points[..., 1], along, 0]), points[..., 2] * (zeros == 0)
        return np.stack([3 * owner + zeros, first, second], axis=-1)

    @cached_property
    def vertices(self) -> Array:
        """The corners' numbers, (cells, 3)."""
        return _numbered(self._keys(self._whole))

    @cached_property
    def root_corners(self) -> Array:
        """Which corner of its root each corner is, or −1; (cells, 3)."""
        return np.where(self._whole.max(axis=2) == GRID, self._whole.argmax(axis=2), -1)

    @cached_property
    def _middles(self) -> Array:
        return (self._whole[:, EDGE_STARTS] + self._whole[:, EDGE_ENDS]) // 2

    @cached_property
    def edges(self) -> Array:
        """The edges' numbers, (cells, 3)."""
        return _numbered(self._keys(self._middles))

    @cached_property
    def root_edges(self) -> Array:
        """On which edge of its root each edge lies, or −1; (cells, 3)."""
        return np.where(self._middles.min(axis=2) == 0, self._middles.argmin(axis=2), -1)

    @cached_property
    def backward(self) -> Array:
        """Marks (cells, 3) that differ between the two cells of an edge, the same in any mesh."""
        steps = self._whole[:, EDGE_ENDS] - self._whole[:, EDGE_STARTS]
        within = np.where(steps[..., 1] != 0, steps[..., 1], steps[..., 2]) < 0
        # Cells are anticlockwise, so on the edge of a root they run as that does.
        inherited = self.roots.backward[self.root[:, None], self.root_edges]
        return np.where(self.root_edges >= 0, inherited, within)

    @cached_property
    def pairs(self) -> Array:
        """For each edge between two cells, its two places (n, 2) among the (cells × 3) edges."""
        order = np.argsort(self.edges.ravel(), kind="stable")
        first = np.flatnonzero(np.diff(self.edges.ravel()[order]) == 0)
        return np.stack([order[first], order[first + 1]], axis=1)

    def within(self, marks: Array) -> tuple[Array, Array]:
        """The cells (n,) and their edges (n,) that lie on the marked edges (roots, 3) of roots."""
        cells, edges = np.nonzero(
            (self.root_edges >= 0) & marks[self.root[:, None], self.root_edges]
        )
        return cells, edges

    def halved(self, marks: Array) -> "Triangulation":
        """The marked cells bisected and no others, which may leave vertices hanging."""
        counts = np.where(marks, 2, 1)
        path = np.repeat(np.where(marks, 2 * self.path, self.path), counts)
        path[np.cumsum(counts)[marks] - 1] += 1
        return Triangulation(self.roots, np.repeat(self.root, counts), path)

    def refined(self, marks: Array) -> "Triangulation":
        """The marked cells bisected, and as many others as keep the mesh conforming."""
        cut = np.zeros(self.edges.size, bool)
        cut[self.edges[marks & (self.depth < DEEPEST), 0]] = True
        while (forced := cut[self.edges].any(axis=1) & ~cut[self.edges[:, 0]]).any():
            cut[self.edges[forced, 0]] = True
        first = cut[self.edges[:, 0]]
        if not first.any():
            return self
        # The halves have the edges 2 and 1 of their cell as their own edge 0.
        again = cut[self.edges[:, [2, 1]]][np.stack([np.ones_like(first), first], axis=1)]
        return self.halved(first).halved(again)

    @cached_property
    def ancestors(self) -> set[tuple[int, int]]:
        """(root, path) of all cells that were bisected."""
        found: set[tuple[int, int]] = set()
        for root, path in self.names:
            while path > 1 and (root, path := path >> 1) not in found:
                found.add((root, path))
        return found

    def inherited(self, coarser: "Triangulation", values: Array) -> Array:
        """For each cell, the value (cells,) of the cell of a coarser mesh in which it lies."""
        return values[coarser.descend(self.root, self.corners.mean(axis=1))[0]]

    def holding(self, other: "Triangulation") -> "Triangulation":
        """This mesh, refined until none of another's cells is a proper part of one of its own."""
        mesh = self
        while True:
            finer = mesh.refined(np.array([name in other.ancestors for name in mesh.names]))
            if finer is mesh:
                return mesh
            mesh = finer

    def removable(self, coarsest: "Triangulation") -> Array:
        """The vertices (n,) at which halves can be joined again, without going below a mesh."""
        is_half = (coarsest.index(self) < 0) & (self.depth > 0)
        newest = np.bincount(self.vertices[is_half, 0], minlength=self.vertices.max() + 1)
        return np.flatnonzero(newest == np.bincount(self.vertices.ravel()))

    def without(self, vertices: Array) -> "Triangulation":
        """The mesh after some removable vertices have gone."""
        joined = np.isin(self.vertices[:, 0], vertices)
        if not joined.any():
            return self
        kept = ~joined | (self.path % 2 == 0)
        return Triangulation(
            self.roots, self.root, np.where(joined, self.path // 2, self.path)
        ).only(kept)

    @cached_property
    def _tree(self) -> tuple[Array, Array]:
        """The nodes of the roots, and the halves (ancestors, 2) of the ancestors' nodes. The cells
        are the first nodes, and the ancestors follow."""
        inner = sorted(self.ancestors)
        node = {name: index for index, name in enumerate([*self.names, *inner])}
        halves = [[node[root, 2 * path], node[root, 2 * path + 1]] for root, path in inner]
        tops = [node[root, 1] for root in range(len(self.roots))]
        return np.array(tops), np.array(halves, int).reshape(-1, 2)

    def descend(self, roots: Array, unit: Array) -> tuple[Array, Array]:
        """The cells (n,) that hold unit points (n, 2) of roots (n,), and the unit points there."""
        tops, halves = self._tree
        nodes, shares = tops[roots], barycentric(unit)
        active = np.flatnonzero(nodes >= len(self))
        while len(active):
            peak, left, right = shares[active].T
            is_second = right > left
            shares[active] = np.where(
                is_second, [2 * left, right - left, peak], [2 * right, peak, left - right]
            ).T
            nodes[active] = halves[nodes[active] - len(self), np.where(is_second, 1, 0)]
            active = active[nodes[active] >= len(self)]
        return nodes, shares[:, 1:]
