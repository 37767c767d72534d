"""A piecewise polynomial for a function that may have narrow features anywhere."""

import numpy as np

from dualnn.arrays import Array, grid_points
from dualnn.pieces.piece import Function, Piece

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
        if not len(unseen) or (finer := _bisected_at(piece, unseen)).coefficients.size > MAX_POINTS:
            break
        piece = finer.interpolating(function)
    return piece, np.sqrt(np.mean(misses**2, axis=1))


def _bisected_at(piece: Piece, points: Array) -> Piece:
    """Zero, with the cells halved that hold some points (N, axes). Beside triangles, time stays."""
    factors = list(piece.mesh.factors)
    for index, factor in enumerate(factors if piece.mesh.is_rectilinear else factors[:1]):
        marks = [np.zeros(count, bool) for count in factor.parts]
        marks[0][factor.locate(points[:, factor.axes])[0]] = True
        factors[index] = factor.refined(marks, [0.0 * part for part in marks], graded=False)
    return Piece.zero(piece.mesh.with_factors(factors), piece.modes)
