"""A tensor-product mesh: a line of edges along each axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from dualnn.adaptive.interface import Mesh
from dualnn.arrays import Array
from dualnn.pieces.piece import Piece
from dualnn.pieces.tensor import TensorPiece

EXTRA = 2
"""How many more modes than the base state a continuous dual field has in each cell."""
NARROWEST = 1e-12
"""A cell below this share of its axis is not cut: its Gauss points would run together."""
CONCENTRATED = 30
"""A cell on a face with this many times its neighbour's squared error holds a layer, …"""
LAYER_CUT = 0.125
"""… and is cut at this share of its width from the face."""
STEEP = 8
"""So is one with this many times that error, if it goes on falling more steeply."""
EQUAL_WIDTHS = 1e-3
"""Only cells whose widths agree to this share are merged: they were once one cell."""


@dataclass(frozen=True, eq=False)
class TensorMesh(Mesh):
    """Edges and base-state modes per axis. In a slice, `time` has one cell and even modes."""

    edges: tuple[Array, ...]
    modes: tuple[int, ...]
    time: int | None

    @cached_property
    def space(self) -> list[int]:
        """The axes that are not marched. They are the directions of refinement."""
        return [axis for axis in range(len(self.edges)) if axis != self.time]

    @cached_property
    def cells(self) -> tuple[int, ...]:
        return tuple(len(line) - 1 for line in self.edges)

    @cached_property
    def orders(self) -> tuple[int, ...]:
        """Gauss points in a cell, per axis."""
        return tuple(modes + EXTRA for modes in self.modes)

    @property
    def stops(self) -> Array:
        """The edges in time. A steady problem is one slice, from 0 to 1."""
        return np.array([0.0, 1.0]) if self.time is None else self.edges[self.time]

    @property
    def lengths(self) -> tuple[float, ...]:
        return tuple(float(line[-1] - line[0]) for line in self.edges)

    @property
    def volume(self) -> float:
        return math.prod(self.lengths)

    @property
    def parts(self) -> tuple[int, ...]:
        return tuple(self.cells[axis] for axis in self.space)

    @property
    def base_size(self) -> int:
        return math.prod(self.cells) * math.prod(self.modes)

    @property
    def time_modes(self) -> int:
        return 1 if self.time is None else self.modes[self.time]

    @property
    def cell_count(self) -> int:
        return math.prod(self.cells)

    @property
    def resolution(self) -> Array:
        return 2 * np.array(self.modes) / [np.diff(line).min() for line in self.edges]

    def _largest_along(self, axis: int, values: Array) -> Array:
        """The largest of some values (cells,) in each interval along an axis."""
        by_interval = np.moveaxis(values.reshape(self.cells), axis, 0)
        return by_interval.reshape(self.cells[axis], -1).max(axis=1)

    def largest(self, values: Array) -> list[Array]:
        return [self._largest_along(axis, values) for axis in self.space]

    def least_nearby(self, direction: int, values: Array) -> Array:
        padded = np.pad(values, 1, mode="edge")
        return np.minimum.reduce([padded[:-2], values, padded[2:]])

    def phases(self, wave_numbers: Array) -> list[Array]:
        return [
            self._largest_along(axis, wave_numbers[:, axis])
            * np.diff(self.edges[axis])
            / self.modes[axis]
            for axis in self.space
        ]

    def keeping(self, other: Self, cells: Array) -> Self:
        mesh = self
        for axis in self.space:
            line, marks = other.edges[axis], other._largest_along(axis, cells)
            kept = np.union1d(line[:-1][marks], line[1:][marks])
            mesh = mesh.with_edges(axis, np.union1d(self.edges[axis], kept))
        return mesh

    def with_edges(self, axis: int, line: Array) -> Self:
        return replace(self, edges=(*self.edges[:axis], line, *self.edges[axis + 1 :]))

    def during(self, start: float, end: float) -> Self:
        return self if self.time is None else self.with_edges(self.time, np.array([start, end]))

    def enriched(self, more: int = 2) -> Self:
        return replace(self, modes=tuple(modes + more for modes in self.modes))

    def _cut(self, axis: int, marks: Array, shares: Array | float = 0.5) -> Self:
        """The marked cells along an axis, each cut in two at a share of its width."""
        line = self.edges[axis]
        return self.with_edges(axis, np.union1d(line, (line[:-1] + shares * np.diff(line))[marks]))

    def bisected(self) -> Self:
        mesh = self
        for axis in self.space:
            mesh = mesh._cut(axis, np.ones(self.cells[axis], bool))
        return mesh

    def divided(self) -> Self:
        """With at least two cells along each axis in space."""
        mesh = self
        for axis in self.space:
            mesh = mesh._cut(axis, np.full(self.cells[axis], self.cells[axis] == 1))
        return mesh

    def refined(self, marks: Sequence[Array], errors: Sequence[Array]) -> Self:
        mesh = self
        for axis, marked, own in zip(self.space, marks, errors, strict=True):
            line = self.edges[axis]
            wide = np.diff(line) > NARROWEST * np.maximum(self.lengths[axis], np.abs(line[1:]))
            # Time slices keep to halves, which can merge again.
            shares = _graded_cuts(own) if self.time is None else 0.5
            mesh = mesh._cut(axis, marked & wide, shares)
        return mesh

    def mergers(
        self, direction: int, piece: Piece, coarsest: Self, turn: int
    ) -> tuple[Array, Array]:
        """Every other inner edge may go, if it is between equal cells. Its index is the label."""
        assert isinstance(piece, TensorPiece)
        axis = self.space[direction]
        line, widths = self.edges[axis], np.diff(self.edges[axis])
        inner = np.arange(1 + turn % 2, len(line) - 1, 2)
        equal = np.abs(widths[inner - 1] - widths[inner]) <= EQUAL_WIDTHS * widths[inner]
        inner = inner[equal & ~np.isin(line[inner], coarsest.edges[axis])]
        if not len(inner):
            return inner, np.zeros((len(piece.coefficients), 0))
        coarse = self.coarsened(direction, inner)
        merged = piece.on_mesh(coarse.edges, self.modes).on_mesh(self.edges, self.modes)
        lost = np.moveaxis((merged - piece).squares(), axis + 1, 1)
        lost = lost.reshape(*lost.shape[:2], -1).sum(axis=2)
        return inner, lost[:, inner - 1] + lost[:, inner]

    def coarsened(self, direction: int, labels: Array) -> Self:
        axis = self.space[direction]
        return self.with_edges(axis, np.delete(self.edges[axis], labels))


def _graded_cuts(errors: Array) -> Array:
    """Where to cut each cell along an axis, as a share of its width.

    Error that stays in the cell on a face means a layer or a singularity there. A cut close to the
    face skips levels, and high degree copes with the steeper grading.
    """
    cuts = np.full(len(errors), 0.5)
    for end, own, share in (0, errors, LAYER_CUT), (-1, errors[::-1], 1 - LAYER_CUT):
        if len(own) > 2 and own[0] > min(
            CONCENTRATED * own[1], max(STEEP * own[1], STEEP**3 * own[2])
        ):
            cuts[end] = share
    return cuts
