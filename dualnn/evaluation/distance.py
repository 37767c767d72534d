"""The L² distance between two solutions of one problem."""

from collections.abc import Iterator, Sequence

import numpy as np

from dualnn.analysis.scaling import relative_error
from dualnn.arrays import Array, grid_points
from dualnn.evaluation.fields import Fields
from dualnn.pieces.piece import Piece
from dualnn.pieces.triangles import TrianglePiece
from dualnn.polynomials.legendre import composite_gauss


def distance(fields: Fields, reference: Fields) -> float:
    """The largest relative L² difference in one of the user's fields, where both are defined."""
    problem = fields.problem
    # A box and a region restate integrals by different hidden fields.
    is_alike = (problem.region is None) == (reference.problem.region is None)
    count = len(problem.fields if is_alike else problem.user_fields)
    sums = np.zeros((2, len(problem.fields)))
    for ours, other in _overlapping(fields.pieces, reference.pieces, problem.time):
        pair = ours.first(count), other.first(count)
        on_triangles = any(isinstance(piece, TrianglePiece) for piece in pair)
        sums[:, :count] += _on_triangles(*pair) if on_triangles else _on_grid(*pair)
    errors, norms = np.sqrt(sums)
    return relative_error(problem, errors, norms)


def _overlapping(
    ours: Sequence[Piece], theirs: Sequence[Piece], time: int | None
) -> Iterator[tuple[Piece, Piece]]:
    """The pairs of slices that share some time."""
    starts, ends = np.array([piece.edges[time or 0][[0, -1]] for piece in theirs]).T
    for piece in ours:
        start, end = piece.edges[time or 0][[0, -1]]
        first, last = np.searchsorted(ends, start, side="right"), np.searchsorted(starts, end)
        yield from ((piece, other) for other in theirs[first:last])


def _on_grid(one: Piece, other: Piece) -> Array:
    """The squared norms (2, fields) of the difference and of the other, by an exact Gauss rule."""
    rules = []
    for axis, (ours, theirs) in enumerate(zip(one.edges, other.edges, strict=True)):
        edges = np.unique(
            np.append(ours, theirs).clip(max(ours[0], theirs[0]), min(ours[-1], theirs[-1]))
        )
        rules.append(composite_gauss(edges, max(one.modes[axis], other.modes[axis])))
    lines, weights = zip(*rules, strict=True)
    found, truth = one.on_grid(lines), other.on_grid(lines)
    squares = np.array([found - truth, truth]).reshape(2, len(truth), -1) ** 2
    return squares @ grid_points(weights).prod(axis=1)


def _on_triangles(one: Piece, other: Piece) -> Array:
    """The same, on cells that refine both meshes where those have the same coarse mesh."""
    first, *others = [piece for piece in (other, one) if isinstance(piece, TrianglePiece)]
    cells, span = first.cells, first.span
    for piece in others:
        cells = cells.overlaid(piece.cells) if cells.coarse.equals(piece.cells.coarse) else cells
    if first.time is not None:
        ends = np.array([piece.edges[first.time][[0, -1]] for piece in (one, other)])
        span = ends[:, 0].max(), ends[:, 1].min()
    modes = np.maximum(one.modes, other.modes)
    zero = TrianglePiece.zero(
        cells, (modes[first.plane[0]], modes[first.time or 0]), first.time, span
    )
    truth = zero + other
    return np.array([(truth - one).energy(), truth.energy()])
