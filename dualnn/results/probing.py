"""A piecewise polynomial for a function that may have narrow features anywhere."""

from collections.abc import Callable

import numpy as np

from dualnn.geometry.polynomials import Array, grid_points
from dualnn.results.piecewise import Piece, on_grids

PROBES = ((60_000,), (400, 400), (56, 56, 56))
"""The probes along each axis, by the number of axes."""
MAX_POINTS = 500_000
MAX_ROUNDS = 30
AGREEMENT = 1e-9
"""A piece has seen a probe that it matches to this share of the field's largest value, …"""
ABOVE_NOISE = 30
"""… or to this many times its median miss, which is the noise of a float32 function."""


def probed(
    piece: Piece, function: Callable[[Array], Array], values: Callable[[Array], Array]
) -> tuple[Piece, Array]:
    """A function's piece, refined wherever it misses the function on a much finer grid.

    Args:
        piece: the function on a first mesh.
        function: from points (N, axes) to all of the piece's fields (N, fields).
        values: the same for its first few fields, which may be cheaper.

    Returns:
        The refined piece, and the root mean squares of what it still misses of those few fields.
    """
    counts = PROBES[len(piece.edges) - 1]
    lines = [
        edges[0] + np.ptp(edges) * (np.arange(count) + 0.5) / count
        for edges, count in zip(piece.edges, counts, strict=True)
    ]
    truth = on_grids(values)(lines)
    sizes = np.abs(truth).reshape(len(truth), -1).max(axis=1)
    for _ in range(MAX_ROUNDS):
        misses = np.abs(piece.first(len(truth)).on_grid(lines) - truth).reshape(len(truth), -1)
        allowed = np.maximum(AGREEMENT * sizes, ABOVE_NOISE * np.median(misses, axis=1))
        unseen = grid_points(lines)[(misses > allowed[:, None]).any(axis=0)]
        edges = list(map(_bisected, piece.edges, unseen.T))
        points = np.prod([(len(e) - 1) * n for e, n in zip(edges, piece.modes, strict=True)])
        if not len(unseen) or points > MAX_POINTS:
            break
        piece = Piece.project(on_grids(function), edges, piece.modes)
    return piece, np.sqrt(np.mean(misses**2, axis=1))


def _bisected(edges: Array, places: Array) -> Array:
    cells = np.unique(np.searchsorted(edges, places) - 1)
    return np.union1d(edges, (edges[cells] + edges[cells + 1]) / 2)
