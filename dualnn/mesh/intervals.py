"""The cells between a line of edges along one axis."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from torch import Tensor

from dualnn.arrays import Array
from dualnn.mesh.product import Mesh
from dualnn.mesh.reference import INTERVAL, Rule
from dualnn.mesh.simplicial import CellMap, SimplicialMesh

NARROWEST = 1e-12
"""A cell below this share of its axis is not cut: its Gauss points would run together."""
CONCENTRATED = 30
"""A cell at an end with this many times its neighbour's squared error holds a layer, …"""
LAYER_CUT = 0.125
"""… and is cut at this share of its width from the end."""
STEEP = 8
"""So is one with this many times that error, if it goes on falling more steeply."""
EQUAL_WIDTHS = 1e-3
"""Only cells whose widths agree to this share are merged: they were once one cell."""


@dataclass(frozen=True, eq=False)
class IntervalMesh(SimplicialMesh):
    """Its two ends are joined if it `is_periodic`, and else tagged (axis, 0) and (axis, 1)."""

    axis: int
    edges: Array
    is_periodic: bool = False

    simplex = INTERVAL

    @property
    def axes(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.axis,)

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def key(self) -> bytes:
        return self.edges.tobytes()

    def mapped(self, rule: Rule, cells: Array) -> CellMap:
        widths = self.volumes[None, cells]
        metric = {self.axis: [1 / widths]}
        if rule.facet is None:
            return CellMap(
                {self.axis: self.edges[cells] + rule.points * widths}, metric, widths, {}
            )
        ones, ends = np.ones_like(widths), self.edges[None, cells + rule.facet]
        return CellMap({self.axis: ends}, metric, ones, {self.axis: (2 * rule.facet - 1) * ones})

    @cached_property
    def entities(self) -> Array:
        """Vertices and cells are numbered in turn, from left to right."""
        numbers = 2 * np.arange(len(self))[:, None] + [0, 2, 1]
        return numbers % (2 * len(self)) if self.is_periodic else numbers

    def halves(self, cells: Array) -> Sequence[Array]:
        return np.array_split(cells, 2)

    def locate(self, points: Array) -> tuple[Array, Array]:
        cells = np.searchsorted(self.edges[1:-1], points[:, 0], side="right")
        return cells, (points - self.edges[cells, None]) / self.volumes[cells, None]

    def tracked(self, points: Tensor) -> tuple[Array, Tensor]:
        cells = self.locate(points.numpy(force=True))[0]
        low, width = (points.new_tensor(ends[cells, None]) for ends in (self.edges, self.volumes))
        return cells, (points - low) / width

    def with_cells_of(self, other: Self) -> Self:
        return replace(self, edges=other.edges)

    def find(self, other: Self, cells: Array, unit: Array) -> tuple[Array, Array]:
        """Points beyond an end are taken at that end."""
        points = other.edges[cells] + unit * other.volumes[cells]
        return self.locate(points.T.reshape(-1, 1).clip(self.edges[0], self.edges[-1]))

    @cached_property
    def facet_tags(self) -> Mapping[Hashable, Array]:
        if self.is_periodic:
            return {}
        vertices = self.entities[:, :2]
        return {(self.axis, 0): vertices == 0, (self.axis, 1): vertices == 2 * len(self)}

    @property
    def bounds(self) -> Array:
        return self.edges[[0, -1], None]

    @property
    def lines(self) -> Sequence[Array]:
        return [self.edges]

    @cached_property
    def volumes(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    def with_edges(self, edges: Array) -> Self:
        """Those of a finer or a coarser mesh. If none is new or gone, it is this one."""
        return self if len(edges) == len(self.edges) else replace(self, edges=edges)

    def _cut(self, marks: Array | slice, shares: Array | float = 0.5) -> Self:
        """The marked cells, each cut in two at a share of its width."""
        cuts = self.edges[:-1] + shares * self.volumes
        return self.with_edges(np.union1d(self.edges, cuts[marks]))

    def bisected(self) -> Self:
        return self._cut(slice(None))

    def refined(self, marks: Sequence[Array], errors: Sequence[Array], graded: bool) -> Self:
        reach = np.maximum(self.edges[-1] - self.edges[0], np.abs(self.edges[1:]))
        is_wide = self.volumes > NARROWEST * reach
        return self._cut(marks[0] & is_wide, _graded_cuts(errors[0]) if graded else 0.5)

    def overlaid(self, other: Self, cells: Array | None = None) -> Self:
        edges = other.edges
        if cells is not None:
            edges = np.append(edges[:-1][cells], edges[1:][cells])
        return self.with_edges(np.union1d(self.edges, edges)) if len(edges) else self

    def thinned(self, coarsest: Self) -> Self:
        return coarsest.with_edges(np.union1d(coarsest.edges, self.edges[::2]))

    def mergers(self, direction: int, coarsest: Self, turn: int) -> Array:
        """Every other inner edge may go, if it is between equal cells. Its index is the label."""
        inner, widths = np.arange(1 + turn % 2, len(self), 2), self.volumes
        is_even = np.abs(widths[inner - 1] - widths[inner]) <= EQUAL_WIDTHS * widths[inner]
        return inner[is_even & ~np.isin(self.edges[inner], coarsest.edges)]

    def merger_sums(self, direction: int, labels: Array, values: Array) -> Array:
        return values[:, labels - 1] + values[:, labels]

    def coarsened(self, direction: int, labels: Array) -> Self:
        return self.with_edges(np.delete(self.edges, labels))


def grid_mesh(edges: Mapping[int, Array]) -> Mesh:
    """The intervals between the edges along some axes, with all their ends tagged."""
    return Mesh(tuple(IntervalMesh(axis, line) for axis, line in edges.items()))


def _graded_cuts(errors: Array) -> Array:
    """Where to cut each cell, as a share of its width.

    Error that stays in the cell at an end means a layer or a singularity there. A cut close to the
    end skips levels, and high degree copes with the steeper grading.
    """
    cuts = np.full(len(errors), 0.5)
    for end, inwards, share in (0, errors, LAYER_CUT), (-1, errors[::-1], 1 - LAYER_CUT):
        if len(inwards) > 2:
            first, second, third = inwards[:3]
            if first > min(CONCENTRATED * second, max(STEEP * second, STEEP**3 * third)):
                cuts[end] = share
    return cuts
