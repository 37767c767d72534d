"""A region's triangles, with one degree in all of them, over a slice of time if there is any."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dualnn.adaptive.interface import Mesh
from dualnn.arrays import Array
from dualnn.mesh.bisection import Bisection
from dualnn.mesh.triangulation import Triangulation
from dualnn.pieces.piece import Piece
from dualnn.pieces.triangles import TrianglePiece
from dualnn.polynomials.dubiner import EDGE_ENDS, EDGE_STARTS, mode_count

CELLS, LAYERS, MOMENTS = range(3)
"""The directions of refinement."""
CONCENTRATED = 20
"""The cells at a root's corner hold a singularity if their squared error is so many times that of
the cells around them. They are then bisected several times at once, …"""
GAIN_PER_BISECTION = 6.0
"""… each of which lowers that error at most so much, as for r² log r; …"""
MOST_BISECTIONS = 14
"""… but no more often than this."""
FAR_OFF = 1e4
"""Any cell with so many times its share of the squared error is cut twice."""
SPREAD = 4
"""An error in layers is spread along them if it is so many times that in any one stack of cells.
The degree is then raised, …"""
HIGHEST_DEGREE = 11
"""… unless it has come to this."""
MOST_TIME_MODES = 14
"""Where time is not marched, its modes are raised up to this."""


@dataclass(frozen=True, eq=False)
class TriangleMesh(Mesh):
    """`cells` with polynomials of a `degree`, times `moments` modes along the axis `clock`, if
    there is one, over its `span`. That axis is `time` too if it is marched.

    The directions of refinement are the cells, the layers along each edge of the roots, and the
    pairs of modes in a time that is not marched.
    """

    cells: Triangulation
    degree: int
    moments: int = 1
    clock: int | None = None
    span: tuple[float, float] = (0.0, 1.0)
    time: int | None = None

    @cached_property
    def blank(self) -> TrianglePiece:
        """One field that is zero on it."""
        return TrianglePiece.zero(
            self.cells, (self.degree + 1, self.moments), self.clock, self.span
        )

    @property
    def duration(self) -> float:
        return self.span[1] - self.span[0]

    @property
    def is_whole(self) -> bool:
        """Whether it has time, but is not marched."""
        return self.clock != self.time

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(float(line[-1] - line[0]) for line in self.blank.edges)

    @property
    def volume(self) -> float:
        return float(self.cells.areas.sum()) * self.duration

    @property
    def parts(self) -> tuple[int, ...]:
        in_space = len(self.cells), len(self.cells.layers)
        return (*in_space, self.moments // 2) if self.is_whole else in_space

    @property
    def base_size(self) -> int:
        return len(self.cells) * mode_count(self.degree) * self.moments

    @property
    def time_modes(self) -> int:
        return 1 if self.time is None else self.moments

    @property
    def cell_count(self) -> int:
        return len(self.cells)

    @property
    def resolution(self) -> Array:
        in_space = 2 * (self.degree + 1) / self.cells.thicknesses.min()
        return np.array(self.blank.by_axis([in_space] * 2, 2 * self.moments / self.duration))

    def is_finer_than(self, origin: Self) -> bool:
        """A new layer may take the place of an old one."""
        return self.base_size != origin.base_size or not self.cells.equals(origin.cells)

    def _by_direction(self, in_cells: Array, in_layers: Array, in_time: float) -> list[Array]:
        return [in_cells, in_layers, *(np.full(count, in_time) for count in self.parts[2:])]

    def largest(self, values: Array) -> list[Array]:
        cells, edges = self.cells.divisible
        in_layers = np.zeros(len(self.cells.layers))
        np.maximum.at(in_layers, self.cells.edge_of_root(cells, edges), values[cells])
        return self._by_direction(values, in_layers, values.max())

    def least_nearby(self, direction: int, values: Array) -> Array:
        if direction != CELLS:
            return values
        least = np.full(self.cells.vertices.max() + 1, np.inf)
        np.minimum.at(least, self.cells.vertices, values[:, None])
        return least[self.cells.vertices].min(axis=1)

    def phases(self, wave_numbers: Array) -> list[Array]:
        in_space = wave_numbers[:, self.blank.plane].max(axis=1) * self.cells.diameters
        in_time = wave_numbers[:, self.clock or 0].max() * self.duration / self.moments
        return self._by_direction(in_space / (self.degree + 1), 0.0 * self.cells.layers, in_time)

    def on(self, cells: Triangulation) -> Self:
        return self if cells is self.cells else replace(self, cells=cells)

    def keeping(self, other: Self, cells: Array) -> Self:
        if not cells.any():
            return self
        kept = other.cells.bisection.among(np.unique(other.cells.parent[cells]))
        return self.on(self.cells.holding(other.cells.with_bisection(kept)))

    def during(self, start: float, end: float) -> Self:
        return self if self.time is None else replace(self, span=(float(start), float(end)))

    def enriched(self, more: int = 2) -> Self:
        moments = 1 if self.clock is None else self.moments + more
        return replace(self, degree=self.degree + more, moments=moments)

    def bisected(self) -> Self:
        coarse = self.cells.bisection
        depths = coarse.depth + 2
        return self.on(self.cells.with_bisection(_deepened(coarse, depths, depths)))

    def refined(self, marks: Sequence[Array], errors: Sequence[Array]) -> Self:
        cells, coarse = self.cells, self.cells.bisection
        if self._needs_higher_degree(errors):
            return replace(self, degree=self.degree + 2)
        marked = cells.in_parents(marks[CELLS]) > 0
        excess = len(coarse) * cells.in_parents(errors[CELLS])
        depths = coarse.depth + np.where(excess > FAR_OFF, 2, 1) * marked
        at_corners = _graded(coarse, depths, excess) if self.time is None else depths
        finer = cells.with_bisection(_deepened(coarse, depths, at_corners))
        more = np.where(len(coarse) * errors[LAYERS] > FAR_OFF, 2, 1) * marks[LAYERS]
        mesh = self.on(finer.with_layers(cells.layers + more))
        if self.is_whole and marks[MOMENTS].any() and self.moments < MOST_TIME_MODES:
            return replace(mesh, moments=self.moments + 2)
        return mesh

    def _needs_higher_degree(self, errors: Sequence[Array]) -> bool:
        """Whether the error is spread along layers, which bisection would make no thinner."""
        own, total = errors[CELLS].astype(float), sum(float(part.sum()) for part in errors)
        is_layered = np.bincount(self.cells.parent) > 1
        by_parent = self.cells.in_parents(own)[is_layered]
        if self.is_whole or self.degree >= HIGHEST_DEGREE or by_parent.sum() <= total / 2:
            return False
        return bool(by_parent.sum() > SPREAD * by_parent.max() and total < FAR_OFF)

    def mergers(
        self, direction: int, piece: Piece, coarsest: Self, turn: int
    ) -> tuple[Array, Array]:
        """A label is the vertex that goes, or the edge that loses a layer."""
        assert isinstance(piece, TrianglePiece)
        cells, coarse = self.cells, self.cells.bisection
        if direction == CELLS:
            labels = coarse.removable(coarsest.cells.bisection)
            touching = coarse.vertices[:, :1] == labels
        else:
            labels = np.flatnonzero(cells.layers > coarsest.cells.layers)
            touching = _touching(coarse, labels)
        if not len(labels):
            return labels, np.zeros((len(piece.coefficients), 0))
        own = self.blank + piece
        lost = (own - (self.coarsened(direction, labels).blank + own)).squares()
        return labels, np.array(list(map(cells.in_parents, lost))) @ touching

    def coarsened(self, direction: int, labels: Array) -> Self:
        cells = self.cells
        if direction == CELLS:
            return self.on(cells.with_bisection(cells.bisection.without(labels)))
        return self.on(cells.with_layers(cells.layers - np.isin(range(len(cells.layers)), labels)))


def _touching(cells: Bisection, labels: Array) -> Array:
    """Marks (cells, n) for those with a corner on each of some edges (n,) of the roots."""
    on_edge = np.zeros((cells.vertices.max() + 1, cells.roots.edges.max() + 1), bool)
    owners, edges = cells.within(cells.roots.outlined)
    for ends in EDGE_STARTS, EDGE_ENDS:
        on_edge[cells.vertices[owners, ends[edges]], cells.edge_of_root(owners, edges)] = True
    return np.asarray(on_edge[:, labels][cells.vertices].any(axis=1))


def _deepened(cells: Bisection, depths: Array, at_corners: Array) -> Bisection:
    """The cells bisected down to some depths (cells,), and their parts at a root's corner to
    others."""
    finer = cells
    while True:
        is_corner = (finer.root_corners >= 0).any(axis=1)
        wanted = np.where(is_corner, *(finer.inherited(cells, own) for own in (at_corners, depths)))
        finer, last = finer.refined(wanted > finer.depth), finer
        if finer is last:
            return finer


def _graded(cells: Bisection, depths: Array, excess: Array) -> Array:
    """How deep each cell's parts at a corner of its root should become, (cells,)."""
    is_marked, depths = (depths > cells.depth) & (cells.depth > 1), depths.copy()
    for vertex in np.unique(cells.vertices[(cells.root_corners >= 0) & is_marked[:, None]]):
        fan = (cells.vertices == vertex).any(axis=1)
        around = np.isin(cells.vertices, cells.vertices[fan]).any(axis=1) & ~fan
        worst = excess[fan].max()
        if worst > CONCENTRATED * excess[around].max(initial=0) and worst > 1:
            count = min(np.log(worst) / np.log(GAIN_PER_BISECTION), MOST_BISECTIONS)
            depths[fan] = np.maximum(depths[fan], cells.depth[fan].min() + int(np.ceil(count)))
    return depths
