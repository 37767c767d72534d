"""Piecewise polynomials: base states, and the stored form of every solution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from dualnn.arrays import Array, as_array, by_cell, concatenated, contract, grid_points
from dualnn.mesh.discretisation import Discretisation
from dualnn.mesh.product import Mesh
from dualnn.mesh.quadrature import gauss_points
from dualnn.mesh.reference import Rule, Simplex, gauss_rule

SAMPLE_POINTS = 60_000
PREVIEW_POINTS = 4_000
RESOLVED = 1e-22
"""A sampled function is resolved when its last modes hold this share of its squared norm."""

Function = Callable[[Array], Array]
"""From points (N, axes) to fields (N, fields)."""


class Sampled(NamedTuple):
    """Quadrature `points` (N, axes) and `weights` (N,), and a piece's `values` (fields, N)."""

    points: Array
    weights: Array
    values: Array


def tracked_legendre(unit: Tensor, modes: int) -> Tensor:
    """`legendre` in torch, by the three-term recurrence."""
    x = 2 * unit - 1
    columns = [torch.ones_like(x), x]
    for n in range(1, modes - 1):
        columns.append(((2 * n + 1) * x * columns[n] - n * columns[n - 1]) / (n + 1))
    return torch.stack(columns[:modes], 1) * x.new_tensor(np.sqrt(2 * np.arange(modes) + 1))


@lru_cache(maxsize=64)
def _mode_values(simplex: Simplex, order: int, degree: int) -> Array:
    """The modes (points, modes) at the points of a Gauss rule."""
    return simplex.modes(gauss_rule(simplex, order).points, degree)


class Piece(ABC):
    """Fields with `coefficients` (fields, …) on one mesh, over one slice of time if there is any.

    `edges` has, for each axis, the coordinates across which all cells end. The coefficients are in
    the order (fields, *cells, *modes) of the factors of `mesh`, but for axes of length 1.
    """

    coefficients: Array
    edges: tuple[Array, ...]
    least_points: ClassVar[int] = 0
    """A `rule` has so many points along an axis, however few cells there are."""

    @property
    @abstractmethod
    def mesh(self) -> Mesh:
        """Its cells in all axes, with time as an interval."""

    @property
    @abstractmethod
    def modes(self) -> tuple[int, ...]:
        """One more than the degree along each axis."""

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """Values (N, fields) at scattered points (N, axes); NaN outside a region."""

    @abstractmethod
    def at(self, points: Tensor, tracked: Tensor | None = None) -> Tensor:
        """The same, which autograd can differentiate; also by coefficients that are `tracked`."""

    @abstractmethod
    def energy(self) -> Array:
        """The squared L² norm of each field, (fields,)."""

    @abstractmethod
    def derivative(self, axis: int) -> Self:
        """The derivative along an axis, cell by cell."""

    @abstractmethod
    def with_modes(self, modes: Sequence[int]) -> Self:
        """The same fields with modes dropped or zeros added."""

    @abstractmethod
    def bisected_at(self, points: Array) -> Self:
        """One field that is zero, on these cells with those halved that hold points (N, axes)."""

    @abstractmethod
    def resolving(self, function: Function, points: int) -> Self:
        """A function to round-off, or as so many `points` allow, on refinements of this mesh."""

    @classmethod
    @abstractmethod
    def of_modes(cls, discretisation: Discretisation, modes: Array) -> Self:
        """From the coefficients (fields, modes in time, modes in space, cells) of the core."""

    @abstractmethod
    def cell_modes(self, time: int | None) -> Array:
        """The inverse of `of_modes`, for a discretisation with this axis of `time`."""

    @abstractmethod
    def discretisation(self, like: Discretisation) -> Discretisation:
        """Its cells, degrees and span, with the axes and the tags of another."""

    @abstractmethod
    def at_instant(self, time: int, instant: float, mesh: Mesh, rules: Sequence[Rule]) -> Array:
        """Values (fields, *points of each rule, cells) in any mesh of its space, at one time."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What a checkpoint holds of it."""

    @abstractmethod
    def _aligned(self, other: "Piece") -> Array:
        """The coefficients of another piece of its kind, on this mesh."""

    def with_coefficients(self, coefficients: Array) -> Self:
        return replace(self, coefficients=coefficients)  # type: ignore[type-var]

    def first(self, count: int) -> Self:
        """The first few fields."""
        return self.with_coefficients(self.coefficients[:count])

    def __add__(self, other: "Piece") -> Self:
        """The sum, on this piece's mesh."""
        return self.with_coefficients(self.coefficients + self._aligned(other))

    def __sub__(self, other: "Piece") -> Self:
        """The difference, on this piece's mesh."""
        return self.with_coefficients(self.coefficients - self._aligned(other))

    @property
    def orders(self) -> list[int]:
        """For each factor of `mesh`, the least Gauss order whose points determine the fields."""
        return [self.modes[factor.axes[0]] for factor in self.mesh.factors]

    def through(self, values: Array) -> Self:
        """Other fields with this mesh and these modes, from values (fields, N) at those points."""
        mesh, analyses = self.mesh, []
        for factor, order in zip(mesh.factors, self.orders, strict=True):
            weights = gauss_rule(factor.simplex, order).weights
            analyses.append(_mode_values(factor.simplex, order, order - 1).T * weights)
        sizes = np.multiply(mesh.shape, [matrix.shape[1] for matrix in analyses])
        modes = contract(by_cell(values.reshape(-1, *sizes), mesh.shape), analyses)
        return self.with_coefficients(modes.reshape(-1, *self.coefficients.shape[1:]))

    def interpolating(self, function: Function) -> Self:
        """The same from a function."""
        return self.through(function(gauss_points(self.mesh, self.orders).points).T)

    def rule(self, more: int) -> Sampled:
        """A Gauss rule with some more points along each axis of a cell than there are modes."""
        mesh, orders, tables = self.mesh, [], []
        for factor, modes in zip(mesh.factors, self.orders, strict=True):
            orders.append(max(modes + more, self.least_points // len(factor)))
            tables.append(_mode_values(factor.simplex, orders[-1], modes - 1))
        points, weights, _ = gauss_points(mesh, orders)
        grid = self.coefficients.reshape(-1, *mesh.shape, *(table.shape[1] for table in tables))
        # The rule has each factor's points right after its cells.
        order = 1 + np.arange(2 * len(tables)).reshape(2, -1).T.ravel()
        values = contract(grid, tables).transpose(0, *order)
        return Sampled(points, weights, values.reshape(len(values), -1))

    def largest(self) -> float:
        """About the largest magnitude of any field."""
        return float(np.abs(self.coefficients).max())

    def on_grid(self, lines: Sequence[Array]) -> Array:
        """Values (fields, len(lines[0]), …) on a tensor grid."""
        return self(grid_points(lines)).T.reshape(-1, *map(len, lines))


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
