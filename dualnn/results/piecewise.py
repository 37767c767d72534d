"""Piecewise polynomials on a tensor mesh: base states, and the stored form of every solution."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualnn.geometry.polynomials import (
    Array,
    analysis,
    by_cell,
    composite_gauss,
    contract,
    grid_points,
    legendre,
)
from dualnn.system.system import System

SAMPLE_POINTS = 60_000
PREVIEW_POINTS = 4_000
GATHERED = 4_000
"""Up to so many numbers for each cell are gathered point by point; more are multiplied by cell."""


def on_grids(function: Callable[[Array], Array]) -> Callable[[list[Array]], Array]:
    """A function (N, axes) -> (N, fields), as one from grid lines to values (fields, *grid)."""
    return lambda lines: function(grid_points(lines)).T.reshape(-1, *map(len, lines))


def _cells(edges: Array, line: Array) -> Any:
    return np.clip(np.searchsorted(edges, line, side="right") - 1, 0, len(edges) - 2)


def _legendre(unit: Tensor, modes: int) -> Tensor:
    """`legendre` in torch, by the three-term recurrence."""
    x = 2 * unit - 1
    columns = [torch.ones_like(x), x]
    for n in range(1, modes - 1):
        columns.append(((2 * n + 1) * x * columns[n] - n * columns[n - 1]) / (n + 1))
    return torch.stack(columns[:modes], 1) * x.new_tensor(np.sqrt(2 * np.arange(modes) + 1))


def _locate(edges: Array, line: Array, modes: int) -> tuple[Any, Array]:
    cell = _cells(edges, line)
    return cell, legendre((line - edges[cell]) / (edges[cell + 1] - edges[cell]), modes)


@dataclass(frozen=True, eq=False)
class Piece:
    """Fields as Legendre coefficients (fields, *cells, *modes) on the cells between `edges`."""

    edges: tuple[Array, ...]
    coefficients: Array

    @property
    def modes(self) -> tuple[int, ...]:
        return self.coefficients.shape[1 + len(self.edges) :]

    def __call__(self, points: Array) -> Array:
        """Values (N, fields) at scattered points (N, axes)."""
        if len(points) > GATHERED and len(self.edges) > 1:  # perhaps they lie on a grid
            lines, places = zip(*(np.unique(x, return_inverse=True) for x in points.T), strict=True)
            if math.prod(map(len, lines)) <= 2 * len(points):
                return self.on_grid(lines)[(slice(None), *places)].T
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

    def at(self, points: Tensor) -> Tensor:
        """Values (N, fields) at points (N, axes), which autograd can differentiate."""
        cells, bases = [], []
        for line, edges, modes in zip(points.T, self.edges, self.modes, strict=True):
            cell = _cells(edges, line.detach().cpu().numpy())
            low, width = (line.new_tensor(ends[cell]) for ends in (edges, np.diff(edges)))
            cells.append(cell)
            bases.append(_legendre((line - low) / width, modes))
        values = points.new_tensor(self.coefficients[(slice(None), *cells)])
        for basis in reversed(bases):
            values = torch.einsum("fn...m,nm->fn...", values, basis)
        return values.T

    def __add__(self, other: "Piece") -> "Piece":
        """The sum, on this piece's mesh."""
        theirs = other.on_mesh(self.edges, self.modes).coefficients
        return Piece(self.edges, self.coefficients + theirs)

    def __sub__(self, other: "Piece") -> "Piece":
        """The difference, on this piece's mesh."""
        theirs = other.on_mesh(self.edges, self.modes).coefficients
        return Piece(self.edges, self.coefficients - theirs)

    def on_grid(self, lines: Sequence[Array]) -> Array:
        """Values (fields, len(lines[0]), …) on a tensor grid."""
        values, count = self.coefficients, len(lines)
        for axis, line in enumerate(lines):
            cell, basis = _locate(self.edges[axis], line, self.modes[axis])
            values = np.moveaxis(values, (axis + 1, count + 1), (-2, -1))
            if values[..., 0, :].size * len(line) < GATHERED * values.shape[-2]:
                values = np.einsum("...nm,nm->...n", np.take(values, cell, -2), basis)
            else:
                modes, values = values, np.empty((*values.shape[:-2], len(line)))
                for index in np.unique(cell):
                    values[..., cell == index] = modes[..., index, :] @ basis[cell == index].T
            values = np.moveaxis(values, -1, axis + 1)
        return values

    def squares(self) -> Array:
        """The integrals of each field's squared modes, (fields, *cells, *modes)."""
        volumes = reduce(np.multiply.outer, [line[1:] - line[:-1] for line in self.edges])
        return self.coefficients**2 * volumes.reshape(*volumes.shape, *[1] * volumes.ndim)

    def energy(self) -> Array:
        """The squared L² norm of each field, (fields,)."""
        return self.squares().reshape(len(self.coefficients), -1).sum(axis=1)

    def largest(self) -> float:
        """About the largest magnitude of any field."""
        return float(np.abs(self.coefficients).max())

    def first(self, count: int) -> "Piece":
        """The first few fields."""
        return Piece(self.edges, self.coefficients[:count])

    def with_modes(self, modes: Sequence[int]) -> "Piece":
        """The same fields with modes dropped or zeros added."""
        matrices = [np.eye(new, old) for new, old in zip(modes, self.modes, strict=True)]
        return Piece(self.edges, contract(self.coefficients, matrices))

    def on_mesh(self, edges: Sequence[Array], modes: Sequence[int]) -> "Piece":
        """The same fields on another mesh, held constant beyond their own ends."""
        if all(map(np.array_equal, edges, self.edges)):
            return self.with_modes(modes)

        def clipped(lines: list[Array]) -> Array:
            return self.on_grid(
                [x.clip(e[0], e[-1]) for x, e in zip(lines, self.edges, strict=True)]
            )

        return Piece.project(clipped, edges, modes)

    def derivative(self, axis: int) -> "Piece":
        """The derivative along an axis, cell by cell."""
        matrices, norms = (
            [np.eye(m) for m in self.modes],
            np.sqrt(2 * np.arange(self.modes[axis]) + 1),
        )
        odd = np.add.outer(range(len(norms)), range(len(norms))) % 2
        matrices[axis] = 2 * np.triu(np.outer(norms, norms) * odd)
        widths = np.diff(self.edges[axis]).reshape(-1, *[1] * (2 * len(self.edges) - axis - 1))
        return Piece(self.edges, contract(self.coefficients, matrices) / widths)

    @classmethod
    def project(
        cls, function: Callable[[list[Array]], Array], edges: Sequence[Array], modes: Sequence[int]
    ) -> "Piece":
        """Interpolate a function from grid lines to values (fields, *grid) at Gauss points."""
        lines = [composite_gauss(line, order)[0] for line, order in zip(edges, modes, strict=True)]
        values = by_cell(function(lines), [len(line) - 1 for line in edges])
        return cls(tuple(edges), contract(values, [analysis(order, order) for order in modes]))

    @classmethod
    def sample(
        cls,
        system: System,
        function: Callable[[Array], Array],
        edges: Sequence[Array] | None = None,
        points: int = SAMPLE_POINTS,
    ) -> "Piece":
        """Resolve a function (N, axes) -> (N, fields) to round-off, or as `points` allow."""
        box = system.box
        mesh = [
            np.unique(np.clip([low, high, *breaks, *(edges[axis] if edges else ())], low, high))
            for axis, (low, high, breaks) in enumerate(
                zip(box.lower, box.upper, system.breaks, strict=True)
            )
        ]

        while True:
            piece = cls.project(on_grids(function), mesh, [14] * len(mesh))
            tail = (
                piece.coefficients
                - piece.with_modes([12] * len(mesh)).with_modes(piece.modes).coefficients
            )
            resolved = (cls(piece.edges, tail).energy() <= 1e-22 * piece.energy()).all()
            if resolved or piece.coefficients[0].size * 2 ** len(mesh) > points:
                return piece
            mesh = [np.union1d(line, (line[1:] + line[:-1]) / 2) for line in mesh]

    def state(self) -> dict[str, Any]:
        edges = [torch.tensor(line) for line in self.edges]
        return {"edges": edges, "coefficients": torch.tensor(self.coefficients)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Piece":
        return cls(tuple(line.numpy() for line in state["edges"]), state["coefficients"].numpy())


@dataclass(frozen=True, eq=False)
class Sliced:
    """Pieces that follow each other along one axis."""

    pieces: tuple[Piece, ...]

    def edges(self, axis: int) -> Array:
        """The cell edges of all pieces along an axis."""
        return np.unique(np.concatenate([piece.edges[axis] for piece in self.pieces]))

    def __call__(self, points: Any) -> Any:
        """Values (N, fields) at points (N, axes), which may be a tensor."""
        is_tensor = isinstance(points, Tensor)
        first, last = self.pieces[0], self.pieces[-1]
        if first is last or not len(points):
            return first.at(points) if is_tensor else first(points)
        axis = next(j for j, line in enumerate(first.edges) if line[-1] < last.edges[j][-1])
        times = points[:, axis].detach().cpu().numpy() if is_tensor else points[:, axis]
        owner = np.searchsorted([piece.edges[axis][-1] for piece in self.pieces[:-1]], times)
        order = np.argsort(owner, kind="stable")
        owners, starts = np.unique(owner[order], return_index=True)
        parts = [
            self.pieces[k].at(points[own]) if is_tensor else self.pieces[k](points[own])
            for k, own in zip(owners, np.split(order, starts[1:]), strict=True)
        ]
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return (torch.cat(parts) if is_tensor else np.concatenate(parts))[back]
