"""The meshes of a region: bisected coarse cells, with thin layers at boundaries and interfaces."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from dualnn.arrays import Array
from dualnn.mesh.bisection import Bisection
from dualnn.mesh.coarse import CoarseMesh, inverses
from dualnn.mesh.triangles import Triangles
from dualnn.polynomials.dubiner import CORNERS, EDGE_ENDS, EDGE_STARTS, barycentric

BISECTIONS_PER_LAYER = 2
"""One more layer halves the thinnest, as so many bisections would."""
MOST_LAYERS = 20
CLOSE_CUTS, FAR_STRIDE = 7, 3
"""Only so many of the cuts nearest to the edge are all made. Beyond, where a layer has faded, one
in so many is."""


@cache
def _strips(levels: tuple[int, int, int]) -> Array:
    """The unit triangle in parts (n, 3, 2), for so many layers at each of its corners.

    An edge is cut if just one of its ends has layers, so neighbours always agree.
    """
    graded = np.flatnonzero(levels)
    if len(graded) in (0, 3):
        return CORNERS[None]

    def towards(corner: int, origin: int) -> list[Array]:
        """The barycentric coordinates of the cuts along an edge."""
        cuts = np.arange(levels[corner] + 1)
        shares = [*0.5 ** cuts[(cuts % FAR_STRIDE == 0) | (cuts > cuts[-1] - CLOSE_CUTS)], 0]
        start, end = np.eye(3)[[corner, origin]]
        return [start + share * (end - start) for share in shares]

    # The parts lie between two rails, which begin or end in the corner that is unlike the others.
    lone = graded[0] if len(graded) == 1 else levels.index(0)
    if len(graded) == 1:
        left, right = (towards(lone, ends[lone])[::-1] for ends in (EDGE_STARTS, EDGE_ENDS))
    else:
        left, right = (towards(ends[lone], lone) for ends in (EDGE_STARTS, EDGE_ENDS))
    parts, left, right = [[left[0], left[1], right[1]]], left[1:], right[1:]
    while len(left) + len(right) > 2:
        # Cuts that lie equally far from the lone corner are joined.
        steps = [rail[1][lone] if len(rail) > 1 else -1 for rail in (left, right)]
        if steps[0] >= steps[1]:
            parts.append([left.pop(0), left[0], right[0]])
        else:
            parts.append([right.pop(0), left[0], right[0]])
    return np.array(parts)[..., 1:]


@dataclass(frozen=True, eq=False)
class Triangulation(Triangles):
    """The cells of a `bisection`, cut into `layers` (coarse edges,) along those edges.

    The thinnest layer keeps about its thickness, so where the cells are smaller, there are fewer.
    """

    bisection: Bisection
    layers: Array

    @classmethod
    def of(cls, coarse: CoarseMesh) -> "Triangulation":
        uncut = Bisection(coarse, np.arange(len(coarse)), np.ones(len(coarse), np.int64))
        return cls(uncut, np.zeros(coarse.edges.max() + 1, int))

    @property
    def coarse(self) -> CoarseMesh:  # type: ignore[override]
        return self.bisection.coarse

    @cached_property
    def _layers_of_depth(self) -> Array:
        """For each vertex of the bisection, the layers that its cells' depth stands for."""
        bisection = self.bisection
        depths = np.full(bisection.vertices.max() + 1, bisection.depth.max())
        np.minimum.at(depths, bisection.vertices, bisection.depth[:, None])
        return depths // BISECTIONS_PER_LAYER

    @cached_property
    def _levels(self) -> Array:
        """The layers at each corner of the bisection's cells, (its cells, 3)."""
        bisection = self.bisection
        if not self.layers.any():
            return np.zeros((len(bisection), 3), int)
        cells, edges = bisection.within(self.layers[self.coarse.edges] > 0)
        levels = np.zeros(len(self._layers_of_depth), int)
        for ends in EDGE_STARTS, EDGE_ENDS:
            layers = self.layers[bisection.coarse_edge_of(cells, edges)]
            np.maximum.at(levels, bisection.vertices[cells, ends[edges]], layers)
        return np.maximum(levels - self._layers_of_depth, 0)[bisection.vertices]

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """Each cell's `parent`, and its corners (cells, 3, 2) in that one's unit triangle."""
        parts = [_strips(tuple(levels)) for levels in self._levels.tolist()]
        return np.repeat(np.arange(len(parts)), list(map(len, parts))), np.concatenate(parts)

    @property
    def parent(self) -> Array:
        """The cell of the bisection in which each cell lies, (cells,)."""
        return self._parts[0]

    @cached_property
    def coarse_cell(self) -> Array:  # type: ignore[override]
        return self.bisection.coarse_cell[self.parent]

    @cached_property
    def corners(self) -> Array:  # type: ignore[override]
        return self.bisection.only(self.parent).in_coarse(self._parts[1])

    def with_bisection(self, bisection: Bisection) -> "Triangulation":
        return self if bisection is self.bisection else replace(self, bisection=bisection)

    def with_layers(self, layers: Array) -> "Triangulation":
        layers = layers.clip(0, MOST_LAYERS)
        return self if np.array_equal(layers, self.layers) else replace(self, layers=layers)

    def in_parents(self, values: Array) -> Array:
        """The sums of some values (cells,) over each cell of the bisection."""
        return np.bincount(self.parent, values)

    def refined(self, marks: Array) -> "Triangulation":
        """The parents of the marked cells bisected."""
        return self.with_bisection(self.bisection.refined(self.in_parents(marks) > 0))

    def overlaid(self, other: "Triangulation") -> "Triangulation":
        """This mesh, with the bisections and the layers of another too."""
        finer = self.with_bisection(self.bisection.overlaid(other.bisection))
        return finer.with_layers(np.maximum(self.layers, other.layers))

    @cached_property
    def divisible(self) -> tuple[Array, Array]:
        """The cells (n,) on the outline that one more layer would cut, and their edges
        (n,) there."""
        bisection = self.bisection
        is_outlined = np.zeros(len(self._layers_of_depth), bool)
        cells, edges = bisection.within(self.coarse.outlined)
        ends = bisection.vertices[cells, [EDGE_STARTS[edges], EDGE_ENDS[edges]]]
        is_outlined[ends] = True
        layers = self.layers[bisection.coarse_edge_of(cells, edges)]
        is_free = np.zeros(len(bisection), bool)
        is_free[cells] = (
            ~is_outlined[bisection.vertices[cells, edges]]
            & (self._layers_of_depth[ends].max(axis=0) <= layers)
            & (layers < MOST_LAYERS)
        )
        cells, edges = self.within(self.coarse.outlined)
        return cells[is_free[self.parent[cells]]], edges[is_free[self.parent[cells]]]

    def descend(self, coarse_cells: Array, unit: Array) -> tuple[Array, Array]:
        """For unit points (n, 2) of coarse cells (n,), their cells (n,) and unit points there."""
        parents, in_parent = self.bisection.descend(coarse_cells, unit)
        if len(self) == len(self.bisection):
            return parents, in_parent
        first, last = (np.searchsorted(self.parent, parents, side) for side in ("left", "right"))
        parts = self._parts[1]
        maps = inverses(parts[:, 1:] - parts[:, :1])
        cells, unit, margins = first.copy(), in_parent.copy(), np.full(len(first), -np.inf)
        for step in range((last - first).max(initial=0)):
            pending = np.flatnonzero((first + step < last) & (margins < 0))
            tried = first[pending] + step
            found = np.einsum("ni,nij->nj", in_parent[pending] - parts[tried, 0], maps[tried])
            margin = barycentric(found).min(axis=1)
            better = margin > margins[pending]
            moved = pending[better]
            cells[moved], unit[moved], margins[moved] = tried[better], found[better], margin[better]
        return cells, unit
