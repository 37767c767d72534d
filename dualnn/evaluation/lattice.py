"""Small straight triangles within a solution's curved ones, for pictures and exports."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dualnn.arrays import Array
from dualnn.evaluation.fields import Fields
from dualnn.mesh.curved import triangles_of
from dualnn.mesh.triangles import Triangles
from dualnn.pieces.piece import Piece

TRIANGLES = 20_000
"""About so many in all, unless the cells' degree asks for more."""
INSET = 1e-9
"""Values are taken this share of the way into each cell, so that they may jump at an interface."""
EDGE_POINTS = 17


def finest_piece(fields: Fields) -> Piece:
    return max(fields.pieces, key=lambda piece: len(piece.mesh))


@dataclass(frozen=True)
class Lattice:
    """`points` (n, 2) on the two `axes`, and `triangles` (m, 3) of them. Cells share no points."""

    axes: list[str]
    points: Array
    probes: Array
    triangles: Array

    @classmethod
    def of(cls, fields: Fields) -> "Lattice":
        piece = finest_piece(fields)
        factor = triangles_of(piece.mesh)
        cells = factor.triangles
        steps = max(int((TRIANGLES / len(cells)) ** 0.5), (piece.orders[0] + 1) // 2)
        number = np.full((steps + 1, steps + 1), -1)
        i, j = np.nonzero(np.add.outer(*[np.arange(steps + 1)] * 2) <= steps)
        number[i, j] = np.arange(len(i))
        lower = np.stack([number[:-1, :-1], number[1:, :-1], number[:-1, 1:]], axis=-1)
        upper = np.stack([number[1:, 1:], number[:-1, 1:], number[1:, :-1]], axis=-1)
        local = np.concatenate([corners[(corners >= 0).all(axis=-1)] for corners in (lower, upper)])
        unit = np.stack([i, j], axis=1) / steps
        points, probes = (
            cells.mapped(local_points).points.reshape(-1, 2)
            for local_points in (unit, unit + INSET * (1 / 3 - unit))
        )
        triangles = (len(i) * np.arange(len(cells))[:, None, None] + local).reshape(-1, 3)
        return cls([fields.box.axes[axis] for axis in factor.axes], points, probes, triangles)

    def values(self, function: Callable[..., dict[str, Array]], **times: Array) -> dict[str, Array]:
        """A function of named coordinates at the points, (n,); or at some times too, (n, times)."""
        columns = self.probes.T[..., None] if times else self.probes.T
        return function(**dict(zip(self.axes, columns, strict=True)), **times, outside="nan")


def strokes(cells: Triangles, owners: Array, edges: Array) -> Array:
    """One line (2, n) along one edge of each of some cells, with NaN between the edges."""
    points = cells.facet_points(owners, edges, np.linspace(0, 1, EDGE_POINTS)).points
    return np.pad(points, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
