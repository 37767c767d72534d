"""Piecewise polynomials on a tensor mesh."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from dualnn.arrays import Array, along, contract, resized
from dualnn.mesh.discretisation import Discretisation
from dualnn.mesh.intervals import IntervalMesh
from dualnn.mesh.product import Mesh
from dualnn.mesh.reference import Rule
from dualnn.pieces.piece import RESOLVED, Function, Piece, tracked_legendre
from dualnn.polynomials.legendre import (
    analysis,
    gauss,
    legendre,
    legendre_derivative,
)

SAMPLED_MODES = 14
GATHERED = 4_000
"""Up to so many numbers for each cell are gathered point by point; more are multiplied by cell."""


def grid_mesh(edges: Mapping[int, Array]) -> Mesh:
    """The intervals between the edges along some axes, with all their ends tagged."""
    return Mesh(tuple(IntervalMesh(axis, line) for axis, line in edges.items()))


def _cells(edges: Array, line: Array) -> Any:
    return np.clip(np.searchsorted(edges, line, side="right") - 1, 0, len(edges) - 2)


def _locate(edges: Array, line: Array, modes: int) -> tuple[Any, Array]:
    cell = _cells(edges, line)
    return cell, legendre((line - edges[cell]) / (edges[cell + 1] - edges[cell]), modes)


@lru_cache(maxsize=256)
def _legendre_table(unit: bytes, modes: int) -> Array:
    """Slice after slice asks for the same points."""
    return legendre(np.frombuffer(unit), modes)


def _sampled_along(modes: Array, axis: int, edges: Array, onto: Array, unit: Array) -> Array:
    """Coefficients (fields, *cells, *modes), with one axis's cells and modes replaced by the cells
    between the edges `onto` and the values at their `unit` points. They are held constant beyond
    their own `edges`."""
    count = (modes.ndim - 1) // 2
    if len(edges) == len(onto) == 2:
        moved = (onto[0] - edges[0] + unit * (onto[1] - onto[0])) / (edges[1] - edges[0])
        unit, onto = moved.clip(0, 1), edges
    if np.array_equal(edges, onto):
        table = _legendre_table(unit.tobytes(), modes.shape[1 + count + axis])
        return along(modes, table, 1 + count + axis)
    line = (onto[:-1, None] + np.diff(onto)[:, None] * unit).ravel().clip(edges[0], edges[-1])
    values = _evaluated(np.moveaxis(modes, (1 + axis, 1 + count + axis), (-2, -1)), edges, line)
    values = values.reshape(*values.shape[:-1], -1, len(unit))
    return np.moveaxis(values, (-2, -1), (1 + axis, 1 + count + axis))


def _evaluated(modes: Array, edges: Array, line: Array) -> Array:
    """From (…, cells, modes) to the values (…, points) on a line."""
    cell, basis = _locate(edges, line, modes.shape[-1])
    if modes[..., 0, :].size * len(line) < GATHERED * modes.shape[-2]:
        return np.einsum("...nm,nm->...n", np.take(modes, cell, -2), basis)
    values = np.empty((*modes.shape[:-2], len(line)))
    for index in np.unique(cell):
        values[..., cell == index] = modes[..., index, :] @ basis[cell == index].T
    return values


@dataclass(frozen=True, eq=False)
class TensorPiece(Piece):
    """Fields as Legendre coefficients (fields, *cells, *modes) on the cells between `edges`."""

    edges: tuple[Array, ...]
    coefficients: Array

    least_points = 24

    @classmethod
    def zero(cls, edges: Sequence[Array], modes: Sequence[int]) -> "TensorPiece":
        """One field that is zero."""
        return cls(tuple(edges), np.zeros((1, *(len(line) - 1 for line in edges), *modes)))

    @property
    def mesh(self) -> Mesh:
        return grid_mesh(dict(enumerate(self.edges)))

    @property
    def modes(self) -> tuple[int, ...]:
        return self.coefficients.shape[1 + len(self.edges) :]

    def __call__(self, points: Array) -> Array:
        """Values (N, fields) at scattered points (N, axes)."""
        if len(points) > GATHERED and len(self.edges) > 1:  # perhaps they lie on a grid
            lines, back = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
            if math.prod(map(len, lines)) <= 2 * len(points):
                return self.on_grid(lines)[(slice(None), *back)].T
        result = np.empty((len(points), len(self.coefficients)))
        step = max(1, 4_000_000 // int(np.prod(self.modes)) // len(self.coefficients))
        for start in range(0, len(points), step):
            lines = points[start : start + step].T
            located = list(map(_locate, self.edges, lines, self.modes))
            values = self.coefficients[(slice(None), *(cell for cell, _ in located))]
            for _, basis in reversed(located):
                values = np.einsum("fn...m,nm->fn...", values, basis)
            result[start : start + step] = values.T
        return result

    def at(self, points: Tensor, tracked: Tensor | None = None) -> Tensor:
        cells, bases = [], []
        for line, edges, modes in zip(points.T, self.edges, self.modes, strict=True):
            cell = _cells(edges, line.numpy(force=True))
            low, width = (line.new_tensor(ends[cell]) for ends in (edges, np.diff(edges)))
            cells.append(cell)
            bases.append(tracked_legendre((line - low) / width, modes))
        chosen = (slice(None), *cells)
        values = torch.tensor(self.coefficients[chosen]) if tracked is None else tracked[chosen]
        values = values.to(points)
        for basis in reversed(bases):
            values = torch.einsum("fn...m,nm->fn...", values, basis)
        return values.T

    def _aligned(self, other: Piece) -> Array:
        assert isinstance(other, TensorPiece)
        return other.on_mesh(self.edges, self.modes).coefficients

    def bisected_at(self, points: Array) -> "TensorPiece":
        edges = []
        for line, positions in zip(self.edges, points.T, strict=True):
            edges.append(np.union1d(line, (line[:-1] + line[1:])[_cells(line, positions)] / 2))
        return self.zero(edges, self.modes)

    def resolving(self, function: Function, points: int) -> "TensorPiece":
        edges, count = self.edges, len(self.edges)
        while True:
            piece = self.zero(edges, [SAMPLED_MODES] * count).interpolating(function)
            tail = piece - piece.with_modes([SAMPLED_MODES - 2] * count)
            is_resolved = (tail.energy() <= RESOLVED * piece.energy()).all()
            if is_resolved or piece.coefficients[0].size * 2**count > points:
                return piece
            edges = tuple(np.union1d(line, (line[1:] + line[:-1]) / 2) for line in edges)

    def on_grid(self, lines: Sequence[Array]) -> Array:
        """Values (fields, len(lines[0]), …) on a tensor grid."""
        values, count = self.coefficients, len(lines)
        for axis, line in enumerate(lines):
            modes = np.moveaxis(values, (axis + 1, count + 1), (-2, -1))
            values = np.moveaxis(_evaluated(modes, self.edges[axis], line), -1, axis + 1)
        return values

    def energy(self) -> Array:
        """The squared L² norm of each field, (fields,)."""
        volumes = reduce(np.multiply.outer, [line[1:] - line[:-1] for line in self.edges])
        modes = self.coefficients.reshape(len(self.coefficients), volumes.size, -1)
        return np.einsum("fcm,fcm->fc", modes, modes) @ volumes.ravel()

    def with_modes(self, modes: Sequence[int]) -> "TensorPiece":
        """The same fields with modes dropped or zeros added."""
        return TensorPiece(self.edges, resized(self.coefficients, modes))

    def on_mesh(self, edges: Sequence[Array], modes: Sequence[int]) -> "TensorPiece":
        """The same fields on another mesh, held constant beyond their own ends."""
        found, count = self.coefficients, len(edges)
        for axis, (old, new, order) in enumerate(zip(self.edges, edges, modes, strict=True)):
            if old is not new and not np.array_equal(old, new):
                values = _sampled_along(found, axis, old, new, gauss(order)[0])
                found = along(values, analysis(order, order), 1 + count + axis)
        return TensorPiece(tuple(edges), resized(found, modes))

    @classmethod
    def of_modes(cls, discretisation: Discretisation, modes: Array) -> "TensorPiece":
        mesh, time = discretisation.mesh, discretisation.time
        lines = {line.axis: line.edges for line in _intervals(mesh)}
        edges = discretisation.by_axis(lines, np.array(discretisation.span))
        # The axes are the fields, the modes in time and in space, and the cells in both.
        grid = modes.reshape(*modes.shape[:2], *discretisation.mode_counts, 1, *mesh.shape)
        grid = grid.transpose(_piece_order(len(edges), time))
        if time is None:
            grid = grid.reshape(grid.shape[:-2])
        return cls(tuple(edges), np.ascontiguousarray(grid))

    def cell_modes(self, time: int | None) -> Array:
        grid = self.coefficients[..., None, None] if time is None else self.coefficients
        grid = grid.transpose(np.argsort(_piece_order(len(self.edges), time)))
        cells = math.prod(len(line) - 1 for line in self.edges)
        return np.ascontiguousarray(grid).reshape(*grid.shape[:2], -1, cells)

    def discretisation(self, like: Discretisation) -> Discretisation:
        lines = tuple(replace(line, edges=self.edges[line.axis]) for line in _intervals(like.mesh))
        degrees = tuple(self.modes[line.axis] - 1 for line in lines)
        found = replace(like, mesh=Mesh(lines), degrees=degrees)
        if like.time is None:
            return found
        start, end = self.edges[like.time][[0, -1]].tolist()
        return replace(found, time_modes=self.modes[like.time], span=(start, end))

    def at_instant(self, time: int, instant: float, mesh: Mesh, rules: Sequence[Rule]) -> Array:
        frozen = np.full(2, instant)
        found = _sampled_along(self.coefficients, time, self.edges[time], frozen, np.zeros(1))
        for line, rule in zip(_intervals(mesh), rules, strict=True):
            edges = self.edges[line.axis]
            found = _sampled_along(found, line.axis, edges, line.edges, rule.points[:, 0])
        found = found.reshape(len(found), len(mesh), *(len(rule.points) for rule in rules))
        return np.moveaxis(found, 1, -1)

    def derivative(self, axis: int) -> "TensorPiece":
        """The derivative along an axis, cell by cell."""
        matrices: list[Array] = [np.eye(modes) for modes in self.modes]
        matrices[axis] = legendre_derivative(self.modes[axis])
        widths = np.diff(self.edges[axis]).reshape(-1, *[1] * (2 * len(self.edges) - axis - 1))
        return TensorPiece(self.edges, contract(self.coefficients, matrices) / widths)

    def state(self) -> dict[str, Any]:
        edges = [torch.tensor(line) for line in self.edges]
        return {"edges": edges, "coefficients": torch.tensor(self.coefficients)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "TensorPiece":
        return cls(tuple(line.numpy() for line in state["edges"]), state["coefficients"].numpy())


def _intervals(mesh: Mesh) -> Sequence[IntervalMesh]:
    assert mesh.is_rectilinear
    return cast(Sequence[IntervalMesh], mesh.factors)


@lru_cache
def _piece_order(axes: int, time: int | None) -> tuple[int, ...]:
    """The transposition from (fields, modes in time, *modes, 1, *cells) to a piece's order. Without
    time, its two axes come last."""
    count = axes if time is None else axes - 1
    modes, cells = list(range(2, 2 + count)), list(range(3 + count, 3 + 2 * count))
    if time is None:
        return 0, *cells, *modes, 1, 2 + count
    modes.insert(time, 1)
    cells.insert(time, 2 + count)
    return 0, *cells, *modes
