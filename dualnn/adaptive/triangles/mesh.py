"""A region's triangles, with one degree in all of them, over a slice of time if there is any."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dualnn.adaptive.interface import Mesh
from dualnn.geometry.dubiner import mode_count
from dualnn.geometry.polynomials import Array
from dualnn.geometry.triangulation import Triangulation
from dualnn.results.piecewise import Piece
from dualnn.results.triangle_piece import TrianglePiece

CONCENTRATED = 20
"""The cells at a root's corner hold a singularity if their squared error is so many times that of
the cells around them. They are then bisected several times at once, …"""
GAIN_PER_BISECTION = 6.0
"""… each of which lowers that error at most so much, as for r² log r; …"""
MOST_BISECTIONS = 14
"""… but no more often than this."""
FAR_OFF = 1e4
"""Any cell with so many times its share of the squared error is quartered instead of halved."""
MOST_TIME_MODES = 14
"""Where time is not marched, its modes are raised up to this."""


@dataclass(frozen=True, eq=False)
class TriangleMesh(Mesh):
    """`cells` with polynomials of a `degree`, times `moments` modes along the axis `clock`, if
    there is one, over its `span`. That axis is `time` too if it is marched. Otherwise its modes are
    a second direction of refinement, with one part for each pair of them.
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
        return (len(self.cells), self.moments // 2) if self.is_whole else (len(self.cells),)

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
        in_space = 2 * (self.degree + 1) / self.cells.diameters.min()
        return np.array(self.blank.by_axis([in_space] * 2, 2 * self.moments / self.duration))

    def _with_time(self, in_space: Array, in_time: float) -> list[Array]:
        return [in_space, *(np.full(count, in_time) for count in self.parts[1:])]

    def largest(self, values: Array) -> list[Array]:
        return self._with_time(values, values.max())

    def least_nearby(self, direction: int, values: Array) -> Array:
        least = np.full(self.cells.vertices.max() + 1, np.inf)
        np.minimum.at(least, self.cells.vertices, values[:, None])
        return least[self.cells.vertices].min(axis=1)

    def phases(self, wave_numbers: Array) -> list[Array]:
        in_space = wave_numbers[:, self.blank.plane].max(axis=1) * self.cells.diameters
        in_time = wave_numbers[:, self.clock or 0].max() * self.duration / self.moments
        return self._with_time(in_space / (self.degree + 1), in_time)

    def on(self, cells: Triangulation) -> Self:
        return self if cells is self.cells else replace(self, cells=cells)

    def keeping(self, other: Self, cells: Array) -> Self:
        return self.on(self.cells.holding(other.cells.only(cells))) if cells.any() else self

    def during(self, start: float, end: float) -> Self:
        return self if self.time is None else replace(self, span=(float(start), float(end)))

    def enriched(self, more: int = 2) -> Self:
        moments = 1 if self.clock is None else self.moments + more
        return replace(self, degree=self.degree + more, moments=moments)

    def bisected(self) -> Self:
        halves = self.cells.refined(np.ones(len(self.cells), bool))
        return self.on(
            halves.refined(halves.inherited(self.cells, self.cells.depth + 2) > halves.depth)
        )

    def refined(self, marks: Sequence[Array], errors: Sequence[Array]) -> Self:
        cells, excess = self.cells, len(self.cells) * errors[0].astype(float)
        depths = cells.depth + np.where(excess > FAR_OFF, 2, 1) * marks[0]
        at_corners = self._graded_depths(marks[0], excess) if self.time is None else depths
        finer = cells
        while True:
            is_corner = (finer.root_corners >= 0).any(axis=1)
            wanted = np.where(
                is_corner, *(finer.inherited(cells, own) for own in (at_corners, depths))
            )
            finer, last = finer.refined(wanted > finer.depth), finer
            if finer is last:
                break
        if self.is_whole and marks[1].any() and self.moments < MOST_TIME_MODES:
            return replace(self, cells=finer, moments=self.moments + 2)
        return self.on(finer)

    def _graded_depths(self, marks: Array, excess: Array) -> Array:
        """How deep each cell's parts at a corner of its root should become, (cells,)."""
        cells = self.cells
        depths = cells.depth + np.where(excess > FAR_OFF, 2, 1) * marks
        is_root = cells.root_corners >= 0
        for vertex in np.unique(cells.vertices[is_root & (marks & (cells.depth > 1))[:, None]]):
            fan = (cells.vertices == vertex).any(axis=1)
            around = np.isin(cells.vertices, cells.vertices[fan]).any(axis=1) & ~fan
            worst = excess[fan].max()
            if worst > CONCENTRATED * excess[around].max(initial=0) and worst > 1:
                count = min(np.log(worst) / np.log(GAIN_PER_BISECTION), MOST_BISECTIONS)
                depths[fan] = np.maximum(depths[fan], cells.depth[fan].min() + int(np.ceil(count)))
        return depths

    def mergers(
        self, direction: int, piece: Piece, coarsest: Self, turn: int
    ) -> tuple[Array, Array]:
        """A label is the vertex that goes."""
        assert isinstance(piece, TrianglePiece)
        labels = self.cells.removable(coarsest.cells)
        if not len(labels):
            return labels, np.zeros((len(piece.coefficients), 0))
        lost = (piece - (self.coarsened(direction, labels).blank + piece)).squares()
        return labels, np.array(
            [np.bincount(self.cells.vertices[:, 0], own)[labels] for own in lost]
        )

    def coarsened(self, direction: int, labels: Array) -> Self:
        return self.on(self.cells.without(labels))
