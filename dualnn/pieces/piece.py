"""Piecewise polynomials on any mesh: base states, and the stored form of every solution."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dualnn.arrays import (
    Array,
    along,
    as_array,
    by_cell,
    concatenated,
    contract,
    grid_points,
    resized,
)
from dualnn.mesh.product import Mesh
from dualnn.mesh.quadrature import gauss_points
from dualnn.mesh.reference import Simplex, gauss_rule
from dualnn.mesh.simplicial import SimplicialMesh

GATHERED = 4_000
"""Up to so many numbers for each cell are gathered point by point; more are multiplied by cell."""
BATCH = 500_000
"""Points are taken in batches, whose modes have about so many values."""
CACHED_POINTS = 1_000
"""Slice after slice asks for the modes at the same few points, so those are kept."""
LEAST_POINTS = 24
"""A box's `rule` has so many points along an axis, however few cells there are."""
CURVED_DEGREES = 2
"""A curved map adds so many degrees to a derivative, and so many points to a rule."""

Function = Callable[[Array], Array]
"""From points (N, axes) to fields (N, fields)."""


class Sampled(NamedTuple):
    """Quadrature `points` (N, axes) and `weights` (N,), and a piece's `values` (fields, N)."""

    points: Array
    weights: Array
    values: Array


@lru_cache(maxsize=256)
def _cached_modes(simplex: Simplex, unit: bytes, degree: int) -> Array:
    return simplex.modes(np.frombuffer(unit).reshape(-1, simplex.dimension), degree)


def modes_at(simplex: Simplex, unit: Array, degree: int) -> Array:
    """The modes (n, modes) at unit points (n, dimension)."""
    if len(unit) > CACHED_POINTS:
        return simplex.modes(unit, degree)
    return _cached_modes(simplex, unit.tobytes(), degree)


def _analysis(simplex: Simplex, order: int, degree: int) -> Array:
    """The matrix (modes, points) from values at the points of a Gauss rule to coefficients."""
    rule = gauss_rule(simplex, order)
    return modes_at(simplex, rule.points, degree).T * rule.weights


def evaluated(modes: Array, simplex: Simplex, cells: Array, unit: Array) -> Array:
    """From coefficients (…, cells, modes) to the values (…, n) at unit points (n, dimension) of
    cells (n,). They are NaN where the cell is −1."""
    degree, step = simplex.degree(modes.shape[-1]), BATCH // modes.shape[-1]
    if modes[..., 0, :].size * len(cells) < GATHERED * modes.shape[-2]:
        found = np.einsum("...nm,nm->...n", modes[..., cells, :], modes_at(simplex, unit, degree))
    else:
        found, order = np.empty((*modes.shape[:-2], len(cells))), np.argsort(cells, kind="stable")
        for batch in np.split(order, range(step, len(order), step)):
            basis = modes_at(simplex, unit[batch], degree)
            labels, firsts = np.unique(cells[batch], return_index=True)
            for cell, first, last in zip(labels, firsts, [*firsts[1:], len(batch)], strict=True):
                found[..., batch[first:last]] = modes[..., cell, :] @ basis[first:last].T
    found[..., cells < 0] = np.nan
    return found


def _factor_last(array: Array, index: int) -> Array:
    """(fields, *cells, *modes), with one factor's cells and modes as the last two axes."""
    return np.moveaxis(array, (1 + index, (1 + array.ndim) // 2 + index), (-2, -1))


def _factor_back(array: Array, index: int) -> Array:
    """The inverse of `_factor_last`."""
    return np.moveaxis(array, (-2, -1), (1 + index, (1 + array.ndim) // 2 + index))


def sampled_in(
    array: Array, index: int, source: SimplicialMesh, target: SimplicialMesh, unit: Array
) -> Array:
    """Coefficients (fields, *cells, *modes), with the cells and modes of one factor, `source`,
    replaced by the cells of `target` and the values at their unit points (n, dimension)."""
    simplex, axis = source.simplex, (1 + array.ndim) // 2 + index
    table = modes_at(simplex, unit, simplex.degree(array.shape[axis]))
    if source.has_cells_of(target):
        return along(array, table, axis)
    modes, same = _factor_last(array, index), source.index(target)
    found, is_new = np.empty((*modes.shape[:-2], len(target), len(unit))), same < 0
    if not is_new.all():
        found[..., ~is_new, :] = modes[..., same[~is_new], :] @ table.T
    if is_new.any():
        values = evaluated(modes, simplex, *source.find(target, np.flatnonzero(is_new), unit))
        found[..., is_new, :] = values.reshape(*values.shape[:-1], -1, len(unit))
    return _factor_back(found, index)


@dataclass(frozen=True, eq=False)
class Piece:
    """Fields with `coefficients` (fields, *cells, *modes) on the factors of a `mesh`.

    The mesh spans all axes, so a slice of time is one of its intervals. Triangles come first, and
    intervals in the order of their axes.
    """

    mesh: Mesh
    coefficients: Array

    @classmethod
    def zero(cls, mesh: Mesh, modes: Sequence[int]) -> "Piece":
        """One field that is zero, with some `modes` along each axis."""
        return cls(mesh, np.zeros((1, *mesh.shape, *_mode_counts(mesh, modes))))

    @property
    def edges(self) -> tuple[Array, ...]:
        """For each axis, the coordinates across which all cells end."""
        return self.mesh.edges

    @cached_property
    def orders(self) -> list[int]:
        """One more than each factor's degree: the least Gauss order that determines the fields."""
        pairs = zip(
            self.mesh.factors, self.coefficients.shape[-len(self.mesh.shape) :], strict=True
        )
        return [factor.simplex.degree(count) + 1 for factor, count in pairs]

    @property
    def modes(self) -> tuple[int, ...]:
        """One more than the degree along each axis."""
        return tuple(self.orders[self.mesh.factor_of(axis)] for axis in range(len(self.edges)))

    # Values.

    def __call__(self, points: Array) -> Array:
        """Values (N, fields) at scattered points (N, axes); NaN outside a region."""
        factors, count = self.mesh.factors, len(self.coefficients)
        parts = [np.asarray(points[:, factor.axes], float) for factor in factors]
        if len(points) > GATHERED and len(factors) > 1:  # perhaps they lie on a grid
            distinct, back = zip(*map(_distinct, parts), strict=True)
            if math.prod(map(len, distinct)) <= 2 * len(points):
                return self._on_product(distinct)[(slice(None), *back)].T
        first, *others = self.coefficients.shape[1 + len(factors) :]
        modes = np.moveaxis(self.coefficients.reshape(count, -1, first, *others), (1, 2), (-2, -1))
        found, step = np.empty((len(points), count)), max(1, BATCH // (count * math.prod(others)))
        for start in range(0, len(points), step):
            located = [
                f.locate(x[start : start + step]) for f, x in zip(factors, parts, strict=True)
            ]
            cells, units = zip(*located, strict=True)
            flat = np.ravel_multi_index(cells, self.mesh.shape, mode="clip")
            values = evaluated(
                modes, factors[0].simplex, np.where(cells[0] < 0, -1, flat), units[0]
            )
            for factor, unit, order in zip(factors[1:], units[1:], self.orders[1:], strict=True):
                values = np.einsum(
                    "fm...n,nm->f...n", values, modes_at(factor.simplex, unit, order - 1)
                )
            found[start : start + step] = values.T
        return found

    def _on_product(self, parts: Sequence[Array]) -> Array:
        """Values (fields, len(parts[0]), …) at the product of some points of each factor."""
        values, count = self.coefficients, len(parts)
        for index, (factor, part) in enumerate(zip(self.mesh.factors, parts, strict=True)):
            modes = np.moveaxis(values, (1 + index, 1 + count), (-2, -1))
            values = np.moveaxis(
                evaluated(modes, factor.simplex, *factor.locate(part)), -1, 1 + index
            )
        return values

    def on_grid(self, lines: Sequence[Array]) -> Array:
        """Values (fields, len(lines[0]), …) on a tensor grid."""
        if self.mesh.is_rectilinear:
            return self._on_product([np.asarray(line, float)[:, None] for line in lines])
        return self(grid_points(lines)).T.reshape(-1, *map(len, lines))

    def at(self, points: Tensor, tracked: Tensor | None = None) -> Tensor:
        """Values (N, fields) that autograd can differentiate, also by `tracked` coefficients."""
        factors = self.mesh.factors
        cells, units = zip(*(f.tracked(points[:, f.axes]) for f in factors), strict=True)
        chosen = (slice(None), *cells)
        values = torch.tensor(self.coefficients[chosen]) if tracked is None else tracked[chosen]
        values = values.to(points)
        for factor, unit, order in zip(factors, units, self.orders, strict=True):
            values = torch.einsum("fnm...,nm->fn...", values, factor.simplex.modes(unit, order - 1))
        return values.masked_fill(torch.as_tensor(cells[0] < 0, device=points.device), torch.nan).T

    def rule(self, more: int) -> Sampled:
        """A Gauss rule with some more points along each axis of a cell than there are modes."""
        mesh, orders, tables = self.mesh, [], []
        for factor, modes in zip(mesh.factors, self.orders, strict=True):
            orders.append(max(modes + more, mesh.is_rectilinear * LEAST_POINTS // len(factor)))
            unit = gauss_rule(factor.simplex, orders[-1]).points
            tables.append(modes_at(factor.simplex, unit, modes - 1))
        points, weights, _ = gauss_points(mesh, orders)
        # The rule has each factor's points right after its cells.
        order = 1 + np.arange(2 * len(tables)).reshape(2, -1).T.ravel()
        values = contract(self.coefficients, tables).transpose(0, *order)
        return Sampled(points, weights, values.reshape(len(values), -1))

    def energy(self) -> Array:
        """The squared L² norm of each field, (fields,)."""
        values = self.coefficients
        for index, (factor, order) in enumerate(zip(self.mesh.factors, self.orders, strict=True)):
            if factor.is_curved:  # its modes are not orthogonal
                rule = gauss_rule(factor.simplex, order + CURVED_DEGREES)
                weights = factor.mapped(rule, np.arange(len(factor))).measures.T * rule.weights
                values = _factor_last(sampled_in(values, index, factor, factor, rule.points), index)
                values = _factor_back(values * np.sqrt(weights / factor.volumes[:, None]), index)
        values = values.reshape(len(values), len(self.mesh), -1)
        return np.einsum("fcm,fcm->fc", values, values) @ self.mesh.volumes

    # Other pieces.

    def with_coefficients(self, coefficients: Array) -> "Piece":
        return Piece(self.mesh, coefficients)

    def first(self, count: int) -> "Piece":
        """The first few fields."""
        return Piece(self.mesh, self.coefficients[:count])

    def with_modes(self, modes: Sequence[int]) -> "Piece":
        """The same fields with modes dropped or zeros added."""
        return Piece(self.mesh, resized(self.coefficients, _mode_counts(self.mesh, modes)))

    def truncated(self, degrees: int) -> "Piece":
        """The same fields with zeros in place of their last few degrees."""
        lower = self.with_modes([max(count - degrees, 1) for count in self.modes])
        return lower.with_modes(self.modes)

    def derivative(self, axis: int) -> "Piece":
        """The derivative along an axis, cell by cell."""
        index = self.mesh.factor_of(axis)
        factor, degree = self.mesh.factors[index], self.orders[index] - 1
        simplex, order = factor.simplex, 1 + degree + CURVED_DEGREES * factor.is_curved
        rule, modes = gauss_rule(simplex, order), _factor_last(self.coefficients, index)
        metric = factor.mapped(rule, np.arange(len(factor))).metric[axis]
        pairs = zip(metric, simplex.gradients(rule.points, degree), strict=True)
        values = sum(entry.T * (modes @ table.T) for entry, table in pairs)
        found = _factor_back(values @ _analysis(simplex, order, order - 1).T, index)
        return Piece(self.mesh, np.ascontiguousarray(found))

    def through(self, values: Array) -> "Piece":
        """Other fields with this mesh and these modes, from values (fields, N) at the Gauss points
        of its `orders`."""
        pairs = zip(self.mesh.factors, self.orders, strict=True)
        analyses = [_analysis(factor.simplex, order, order - 1) for factor, order in pairs]
        sizes = np.multiply(self.mesh.shape, [matrix.shape[1] for matrix in analyses])
        grid = by_cell(values.reshape(-1, *sizes), self.mesh.shape)
        return Piece(self.mesh, contract(grid, analyses))

    def interpolating(self, function: Function) -> "Piece":
        """The same from a function."""
        return self.through(function(gauss_points(self.mesh, self.orders).points).T)

    def projecting(self, other: "Piece") -> "Piece":
        """The same from any other piece, which is held constant beyond its own intervals."""
        if other.mesh.axes != self.mesh.axes or len(other.orders) != len(self.orders):
            ends = np.array([line[[0, -1]] for line in other.edges]).T
            return self.interpolating(lambda points: other(points.clip(*ends)))
        found = other.coefficients
        for index, (old, new) in enumerate(zip(other.mesh.factors, self.mesh.factors, strict=True)):
            if not old.has_cells_of(new):
                order = max(self.orders[index], other.orders[index])
                values = sampled_in(found, index, old, new, gauss_rule(new.simplex, order).points)
                matrix = _analysis(new.simplex, order, self.orders[index] - 1)
                found = along(values, matrix, 1 + len(self.orders) + index)
        return Piece(self.mesh, resized(found, self.coefficients.shape[-len(self.orders) :]))

    def __add__(self, other: "Piece") -> "Piece":
        """The sum, on this piece's mesh."""
        return Piece(self.mesh, self.coefficients + self.projecting(other).coefficients)

    def __sub__(self, other: "Piece") -> "Piece":
        """The difference, on this piece's mesh."""
        return Piece(self.mesh, self.coefficients - self.projecting(other).coefficients)


def _mode_counts(mesh: Mesh, modes: Sequence[int]) -> list[int]:
    """The modes of each factor, from those along each axis."""
    return [factor.simplex.mode_count(modes[factor.axes[0]] - 1) for factor in mesh.factors]


def _distinct(points: Array) -> tuple[Array, Array]:
    """The distinct ones among points (N, dimension), and the index (N,) of each among those."""
    labels = np.zeros(len(points), int)
    for column in points.T:
        line, back = np.unique(column, return_inverse=True)
        labels = labels * len(line) + back
    if points.shape[1] == 1:
        return line[:, None], labels
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    return points[firsts], labels


@dataclass(frozen=True, eq=False)
class Sliced:
    """Pieces that follow each other along one axis, perhaps with `tracked` coefficients."""

    pieces: tuple[Piece, ...]
    tracked: Sequence[Tensor] | None = None

    def _of(self, index: int, points: Any) -> Any:
        if isinstance(points, Tensor):
            return self.pieces[index].at(points, self.tracked[index] if self.tracked else None)
        return self.pieces[index](points)

    def edges(self, axis: int) -> Array:
        """The cell edges of all pieces along an axis."""
        return np.unique(np.concatenate([piece.edges[axis] for piece in self.pieces]))

    def __call__(self, points: Any) -> Any:
        """Values (N, fields) at points (N, axes), which may be a tensor."""
        first, last = self.pieces[0], self.pieces[-1]
        if first is last:
            return self._of(0, points)
        axis = next(j for j, line in enumerate(first.edges) if line[-1] < last.edges[j][-1])
        functions = [partial(self._of, index) for index in range(len(self.pieces))]
        return by_slice(functions, [piece.edges[axis][-1] for piece in self.pieces], axis, points)


def by_slice(
    functions: Sequence[Callable[[Any], Any]], ends: Sequence[float], time: int, points: Any
) -> Any:
    """Values (N, fields) at points (N, axes), by one function for each slice up to its end."""
    if len(functions) == 1 or not len(points):
        return functions[0](points)
    owner = np.searchsorted(ends[:-1], as_array(points[:, time]))
    order = np.argsort(owner, kind="stable")
    owners, starts = np.unique(owner[order], return_index=True)
    groups = zip(owners, np.split(order, starts[1:]), strict=True)
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    return concatenated([functions[index](points[rows]) for index, rows in groups])[back]


def l2_norms(pieces: Sequence[Piece], count: int) -> Array:
    """Those of the first fields (count,), over all of some pieces."""
    return np.sqrt(sum(piece.first(count).energy() for piece in pieces))
