"""Piecewise polynomials on a tensor mesh."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualnn.analysis.system import System
from dualnn.arrays import Array, by_cell, contract, grid_points
from dualnn.pieces.piece import SAMPLE_POINTS, Function, Piece, Rule, tracked_legendre
from dualnn.polynomials.legendre import analysis, composite_gauss, legendre, legendre_derivative

LEAST_POINTS = 24
"""A rule has so many points along an axis, however few cells there are."""
GATHERED = 4_000
"""Up to so many numbers for each cell are gathered point by point; more are multiplied by cell."""


def on_grids(function: Callable[[Array], Array]) -> Callable[[list[Array]], Array]:
    """A function (N, axes) -> (N, fields), as one from grid lines to values (fields, *grid)."""
    return lambda lines: function(grid_points(lines)).T.reshape(-1, *map(len, lines))


def _cells(edges: Array, line: Array) -> Any:
    return np.clip(np.searchsorted(edges, line, side="right") - 1, 0, len(edges) - 2)


def _locate(edges: Array, line: Array, modes: int) -> tuple[Any, Array]:
    cell = _cells(edges, line)
    return cell, legendre((line - edges[cell]) / (edges[cell + 1] - edges[cell]), modes)


@dataclass(frozen=True, eq=False)
class TensorPiece(Piece):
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

    def at(self, points: Tensor, tracked: Tensor | None = None) -> Tensor:
        cells, bases = [], []
        for line, edges, modes in zip(points.T, self.edges, self.modes, strict=True):
            cell = _cells(edges, line.detach().cpu().numpy())
            low, width = (line.new_tensor(ends[cell]) for ends in (edges, np.diff(edges)))
            cells.append(cell)
            bases.append(tracked_legendre((line - low) / width, modes))
        own = (slice(None), *cells)
        values = torch.tensor(self.coefficients[own]) if tracked is None else tracked[own]
        values = values.to(points)
        for basis in reversed(bases):
            values = torch.einsum("fn...m,nm->fn...", values, basis)
        return values.T

    def _aligned(self, other: Piece) -> Array:
        assert isinstance(other, TensorPiece)
        return other.on_mesh(self.edges, self.modes).coefficients

    def following(self, function: Function) -> "TensorPiece":
        return TensorPiece.project(on_grids(function), self.edges, self.modes)

    def rule(self, more: int) -> Rule:
        rules = [
            composite_gauss(line, max(modes + more, LEAST_POINTS // (len(line) - 1)))
            for line, modes in zip(self.edges, self.modes, strict=True)
        ]
        lines, weights = zip(*rules, strict=True)
        values = self.on_grid(lines).reshape(len(self.coefficients), -1)
        return Rule(grid_points(lines), grid_points(weights).prod(axis=1), values)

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

    def with_modes(self, modes: Sequence[int]) -> "TensorPiece":
        """The same fields with modes dropped or zeros added."""
        matrices = [np.eye(new, old) for new, old in zip(modes, self.modes, strict=True)]
        return TensorPiece(self.edges, contract(self.coefficients, matrices))

    def on_mesh(self, edges: Sequence[Array], modes: Sequence[int]) -> "TensorPiece":
        """The same fields on another mesh, held constant beyond their own ends."""
        if all(map(np.array_equal, edges, self.edges)):
            return self.with_modes(modes)

        def clipped(lines: list[Array]) -> Array:
            return self.on_grid(
                [x.clip(e[0], e[-1]) for x, e in zip(lines, self.edges, strict=True)]
            )

        return TensorPiece.project(clipped, edges, modes)

    def derivative(self, axis: int) -> "TensorPiece":
        """The derivative along an axis, cell by cell."""
        matrices: list[Array] = [np.eye(modes) for modes in self.modes]
        matrices[axis] = legendre_derivative(self.modes[axis])
        widths = np.diff(self.edges[axis]).reshape(-1, *[1] * (2 * len(self.edges) - axis - 1))
        return TensorPiece(self.edges, contract(self.coefficients, matrices) / widths)

    @classmethod
    def project(
        cls, function: Callable[[list[Array]], Array], edges: Sequence[Array], modes: Sequence[int]
    ) -> "TensorPiece":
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
    ) -> "TensorPiece":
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
    def from_state(cls, state: dict[str, Any]) -> "TensorPiece":
        return cls(tuple(line.numpy() for line in state["edges"]), state["coefficients"].numpy())
