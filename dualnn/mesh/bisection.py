"""Conforming meshes of a region, by newest-vertex bisection of coarse cells (Mitchell, 1991).

A cell is always halved from its corner 0. So it is known by its coarse cell and its path, and
all else follows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualnn.arrays import Array
from dualnn.mesh.coarse import CoarseMesh
from dualnn.mesh.triangles import Triangles, half
from dualnn.polynomials.dubiner import CORNERS, barycentric

DEEPEST = 92
"""Cells are marked down to so many bisections, 1e-14 of a coarse cell, which r^(1/4) needs for
eight digits. Neighbours may need a few more, and the grid of their corners holds 98."""
WORD = 2**62


@dataclass(frozen=True, eq=False)
class Bisection(Triangles):
    """Each cell has a `coarse_cell` and a `path`: a 1, then a bit for each half taken.

    The paths are (cells,), or (cells, 2) in digits of the base WORD once one is too long for that.
    """

    coarse: CoarseMesh
    coarse_cell: Array
    path: Array

    def among(self, cells: Array) -> "Bisection":
        """Some of the cells, which then need not cover the region."""
        return Bisection(self.coarse, self.coarse_cell[cells], self.path[cells])

    @cached_property
    def _numbers(self) -> Array:
        """The paths (cells,) as Python's integers, which have no limit."""
        digits = self.path.astype(object)
        return digits if digits.ndim == 1 else digits[:, 0] * WORD + digits[:, 1]

    def _of(self, coarse_cell: Array, numbers: Array) -> "Bisection":
        if numbers.max() >= WORD:
            numbers = np.column_stack([numbers // WORD, numbers % WORD])
        return Bisection(self.coarse, coarse_cell, numbers.astype(np.int64))

    @cached_property
    def _paths(self) -> list[tuple[int, int]]:
        return list(zip(self.coarse_cell.tolist(), self._numbers.tolist(), strict=True))

    @cached_property
    def depth(self) -> Array:
        return np.array([number.bit_length() - 1 for number in self._numbers], int)

    @cached_property
    def corners(self) -> Array:  # type: ignore[override]
        corners = np.repeat(CORNERS[None], len(self), axis=0)
        for level in range(self.depth.max(initial=0) - 1, -1, -1):
            deep = np.flatnonzero(self.depth > level)
            corners[deep] = half(corners[deep], self._numbers[deep] >> level & 1 == 1)
        return corners

    def _halved(self, marks: Array) -> "Bisection":
        """The marked cells bisected and no others, which may leave vertices hanging."""
        counts = np.where(marks, 2, 1)
        path = np.repeat(np.where(marks, 2 * self._numbers, self._numbers), counts)
        path[np.cumsum(counts)[marks] - 1] += 1
        return self._of(np.repeat(self.coarse_cell, counts), path)

    def refined(self, marks: Array) -> "Bisection":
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
        return self._halved(first)._halved(again)

    @cached_property
    def ancestors(self) -> set[tuple[int, int]]:
        """(coarse cell, path) of all cells that were bisected."""
        found: set[tuple[int, int]] = set()
        for cell, path in self._paths:
            while path > 1 and (cell, path := path >> 1) not in found:
                found.add((cell, path))
        return found

    def inherited(self, coarser: "Bisection", values: Array) -> Array:
        """For each cell, the value (cells,) of the cell of a coarser mesh in which it lies."""
        return values[coarser.descend(self.coarse_cell, self.corners.mean(axis=1))[0]]

    def overlaid(self, other: "Bisection") -> "Bisection":
        """This mesh, refined until none of another's cells is a proper part of one of its own."""
        mesh = self
        while True:
            finer = mesh.refined(np.array([name in other.ancestors for name in mesh._paths]))
            if finer is mesh:
                return mesh
            mesh = finer

    def removable(self, coarsest: "Bisection") -> Array:
        """The vertices (n,) at which halves can be joined again, without going below a mesh."""
        is_half = (coarsest.index(self) < 0) & (self.depth > 0)
        newest = np.bincount(self.vertices[is_half, 0], minlength=self.vertices.max() + 1)
        return np.flatnonzero(newest == np.bincount(self.vertices.ravel()))

    def without(self, vertices: Array) -> "Bisection":
        """The mesh after some removable vertices have gone."""
        joined = np.isin(self.vertices[:, 0], vertices)
        if not joined.any():
            return self
        numbers = self._numbers
        kept = ~joined | (numbers % 2 == 0)
        return self._of(self.coarse_cell[kept], np.where(joined, numbers // 2, numbers)[kept])

    @cached_property
    def _tree(self) -> tuple[Array, Array]:
        """The nodes of coarse cells, and the halves (ancestors, 2) of ancestors' nodes. The cells
        are the first nodes, and the ancestors follow."""
        inner = sorted(self.ancestors)
        node = {name: index for index, name in enumerate([*self._paths, *inner])}
        halves = [[node[cell, 2 * path], node[cell, 2 * path + 1]] for cell, path in inner]
        tops = [node[cell, 1] for cell in range(len(self.coarse))]
        return np.array(tops), np.array(halves, int).reshape(-1, 2)

    def descend(self, coarse_cells: Array, unit: Array) -> tuple[Array, Array]:
        """For unit points (n, 2) of coarse cells (n,), their cells (n,) and unit points there."""
        tops, halves = self._tree
        nodes, shares = tops[coarse_cells], barycentric(unit)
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
