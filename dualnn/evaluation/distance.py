"""The L² distance between two solutions of one problem."""

from collections.abc import Iterator, Sequence

import numpy as np

from dualnn.analysis.scaling import relative_error
from dualnn.evaluation.fields import Fields
from dualnn.pieces.piece import Piece
from dualnn.pieces.tensor import TensorPiece
from dualnn.pieces.triangles import TrianglePiece


def distance(fields: Fields, reference: Fields) -> float:
    """The largest relative L² difference in one of the user's fields, where both are defined."""
    problem = fields.problem
    # A box and a region restate integrals by different hidden fields.
    is_alike = (problem.region is None) == (reference.problem.region is None)
    count = len(problem.fields if is_alike else problem.user_fields)
    sums = np.zeros((2, len(problem.fields)))
    for ours, other in _overlapping(fields.pieces, reference.pieces, problem.time):
        truth = _holding_both(ours, other) + other.first(count)
        sums[:, :count] += (truth - ours.first(count)).energy(), truth.energy()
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


def _holding_both(one: Piece, other: Piece) -> Piece:
    """Zero where both pieces are defined, on cells that refine both meshes. Triangles of different
    coarse meshes have no such cells, and the other's are taken."""
    modes, edges = np.maximum(one.modes, other.modes), []
    for ours, theirs in zip(one.edges, other.edges, strict=True):
        start, end = max(ours[0], theirs[0]), min(ours[-1], theirs[-1])
        edges.append(np.unique(np.append(ours, theirs).clip(start, end)))
    on_triangles = [piece for piece in (other, one) if isinstance(piece, TrianglePiece)]
    if not on_triangles:
        return TensorPiece.zero(edges, modes.tolist())
    first, last = on_triangles[0], on_triangles[-1]
    cells, time = first.cells, first.time
    if first is not last and cells.coarse.equals(last.cells.coarse):
        cells = cells.overlaid(last.cells)
    span = first.span if time is None else edges[time].tolist()
    return TrianglePiece.zero(cells, (modes[first.plane[0]], modes[time or 0]), time, span)
