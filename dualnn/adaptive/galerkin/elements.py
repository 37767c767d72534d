"""What the Galerkin scheme needs of a kind of mesh.

Values at points are arrays (moments, points, cells), and coefficients are (modes in time,
functions, cells). With the cells last, every product of matrices is a large one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from dualnn.adaptive.galerkin.formulation import Kind
from dualnn.arrays import Array
from dualnn.domain.walls import Border
from dualnn.pieces.piece import Piece

VALUE = 0
"""The direction that stands for no derivative. From 1 on, they are a cell's own coordinates."""


@dataclass(frozen=True, eq=False)
class Table:
    """The Kronecker product of some matrices (points, functions)."""

    factors: tuple[Array, ...]

    def __call__(self, array: Array) -> Array:
        """(k, functions, cells) to (k, points, cells)."""
        count, cells = len(array), array.shape[2]
        before = count
        for matrix in self.factors:
            array = matrix @ array.reshape(before, matrix.shape[1], -1)
            before *= len(matrix)
        return array.reshape(count, -1, cells)

    @cached_property
    def transposed(self) -> "Table":
        return Table(tuple(np.ascontiguousarray(own.T) for own in self.factors))

    @cached_property
    def squared(self) -> "Table":
        return Table(tuple(own**2 for own in self.factors))

    def grams(self, pairs: Sequence[tuple["Table", "Table", Array]]) -> Array:
        """Σ leftᵀ diag(weights) right, as (cells, functions, functions), for tables that are shaped
        like this one on the left, and weights (points, cells)."""
        if len(self.factors) == 1:
            return _dense_grams(pairs)
        total = sum(_products(left, right)(weights[None]) for left, right, weights in pairs)
        both = zip(self.factors, pairs[0][1].factors, strict=True)
        shape = [own.shape[1] for pair in both for own in pair]
        order = len(shape), *range(0, len(shape), 2), *range(1, len(shape), 2)
        found = np.reshape(total, (*shape, -1)).transpose(order)
        return found.reshape(len(found), math.prod(shape[::2]), -1)


def _dense_grams(pairs: Sequence[tuple[Table, Table, Array]]) -> Array:
    """Each table on the left takes one product, for all cells and all its pairs."""
    lefts, weighted = list(dict.fromkeys(left for left, *_ in pairs)), []
    for left in lefts:
        own = [(right.factors[0], weights) for table, right, weights in pairs if table is left]
        tables, weights = zip(*own, strict=True)
        weighted.append(np.stack(weights, axis=2) @ np.stack(tables, axis=1))
    found = sum(
        left.factors[0].T @ own.reshape(len(own), -1)
        for left, own in zip(lefts, weighted, strict=True)
    )
    return np.reshape(found, (-1, *weighted[0].shape[1:])).swapaxes(0, 1)


@lru_cache(maxsize=512)
def _products(left: Table, right: Table) -> Table:
    pairs = zip(left.factors, right.factors, strict=True)
    return Table(tuple((a.T[:, None] * b.T).reshape(-1, len(a)) for a, b in pairs))


class Numbering(NamedTuple):
    """The `numbers` (functions, cells) of one field's unknowns, from 0 on, and the `signs` that
    make its functions agree between cells. `inner` (functions,) marks those of one cell alone."""

    numbers: Array
    inner: Array
    signs: Array | float = 1.0


class Site(NamedTuple):
    """The same points in n `cells`, which have the indices `rows` in the dual form's place.

    `tables` gives a kind of function's values there, or its derivatives in a direction. For each
    axis, `metric` has the factors (points or 1, n) on the directions. `weights` are (points, n).
    """

    cells: Array
    rows: Array
    tables: Callable[[Kind, int], Table]
    metric: dict[int, dict[int, Array]]
    weights: Array

    def only(self, chosen: Array) -> "Site":
        metric = {
            axis: {direction: factor.take(chosen, 1) for direction, factor in own.items()}
            for axis, own in self.metric.items()
        }
        weights = self.weights.take(chosen, 1)
        return Site(self.cells[chosen], self.rows[chosen], self.tables, metric, weights)


class Elements(ABC):
    """The continuous functions on the mesh of a `dual` form, at that form's Gauss points.

    Attributes:
        cells: the cells' indices, as `halves` cuts them for nested dissection.
        moments: the Gauss points in time, or 1.
        duration: the slice's, or 1.
        analysis: from values at a cell's points to a piece's modes in space.
    """

    dual: Any
    cells: Array
    halves: Callable[[Array], Sequence[Array]]
    moments: int
    duration: float
    analysis: Table

    @abstractmethod
    def numbering(self, kind: Kind) -> Numbering:
        """That of a field that is not uniform."""

    @abstractmethod
    def sites(self, border: Border | None) -> Iterator[Site]:
        """Those of a border in space, or the one of all cells."""

    @abstractmethod
    def flat(self, values: Any, border: Border | None) -> Array:
        """Values that broadcast to a place of the dual form, as ones that broadcast to ours."""

    @abstractmethod
    def by_cell(self, coefficients: Array) -> Array:
        """A piece's coefficients as (fields, modes in time, modes in space, cells)."""

    @abstractmethod
    def piece(self, modes: Array) -> Piece:
        """The piece with such coefficients."""

    def normals(self, border: Border | None) -> list[Array] | None:
        """On a wall, in the dual form's layout."""
        return None
