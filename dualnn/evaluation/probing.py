"""A piecewise polynomial for a function that may have narrow features anywhere."""

from dataclasses import replace

import numpy as np

from dualnn.arrays import Array, grid_points
from dualnn.pieces.piece import Function, Piece
from dualnn.pieces.tensor import TensorPiece, on_grids
from dualnn.pieces.triangles import TrianglePiece

PROBES = ((60_000,), (400, 400), (56, 56, 56))
"""The probes along each axis, by the number of axes."""
MAX_POINTS = 500_000
MAX_ROUNDS = 30
AGREEMENT = 1e-9
"""A piece has seen a probe that it matches to this share of the field's largest value, …"""
ABOVE_NOISE = 30
"""… or to this many times its median miss, which is the noise of a float32 function."""


def probed(piece: Piece, function: Function, values: Function) -> tuple[Piece, Array]:
    """A function's piece, refined wherever it misses the function on a much finer grid.

    Args:
        piece: the function on a first mesh.
        function: from points (N, axes) to all of the piece's fields (N, fields).
        values: the same for its first few fields, which may be cheaper.

    Returns:
        The refined piece, and the root mean squares of what it still misses of those few fields.
    """
    lines = [
        edges[0] + np.ptp(edges) * (np.arange(count) + 0.5) / count
        for edges, count in zip(piece.edges, PROBES[len(piece.edges) - 1], strict=True)
    ]
    zero = piece.with_coefficients(np.zeros_like(piece.coefficients[:1]))
    inside = ~np.isnan(zero.on_grid(lines).ravel())
    probes = grid_points(lines)[inside]
    truth = values(probes).T
    sizes = np.abs(truth).max(axis=1)
    for _ in range(MAX_ROUNDS):
        found = piece.first(len(truth)).on_grid(lines).reshape(len(truth), -1)
        misses = np.abs(found[:, inside] - truth)
        allowed = np.maximum(AGREEMENT * sizes, ABOVE_NOISE * np.median(misses, axis=1))
        unseen = probes[(misses > allowed[:, None]).any(axis=0)]
        if not len(unseen) or (finer := _refined(piece, unseen, function)) is None:
            break
        piece = finer
    return piece, np.sqrt(np.mean(misses**2, axis=1))


def _refined(piece: Piece, points: Array, function: Function) -> Piece | None:
    """The function on cells that are bisected at some points, unless those are too many."""
    if isinstance(piece, TrianglePiece):
        marks = np.zeros(len(piece.cells), bool)
        marks[piece.located(points[:, piece.plane])[1]] = True
        cells = piece.cells.refined(marks)
        if len(cells) * piece.coefficients[0, 0].size > MAX_POINTS:
            return None
        return replace(piece, cells=cells).interpolating(function)
    edges = list(map(_bisected, piece.edges, points.T))
    if np.prod([(len(e) - 1) * n for e, n in zip(edges, piece.modes, strict=True)]) > MAX_POINTS:
        return None
    return TensorPiece.project(on_grids(function), edges, piece.modes)


def _bisected(edges: Array, positions: Array) -> Array:
    cells = np.unique(np.searchsorted(edges, positions) - 1)
    return np.union1d(edges, (edges[cells] + edges[cells + 1]) / 2)
