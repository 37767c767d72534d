"""The L² distance between two solutions of one problem."""

from collections.abc import Iterator, Sequence

import numpy as np

from dualnn.analysis.relative import relative_error
from dualnn.evaluation.fields import Fields
from dualnn.mesh.intervals import IntervalMesh
from dualnn.mesh.product import Mesh
from dualnn.pieces.piece import Piece


def distance(fields: Fields, reference: Fields) -> float:
    """The largest relative L² difference in one of the user's fields, where both are defined."""
    problem = fields.problem
    # A box and a region restate integrals by different hidden fields.
    is_alike = (problem.region is None) == (reference.problem.region is None)
    count = len(problem.fields if is_alike else problem.user_fields)
    sums = np.zeros((2, len(problem.fields)))
    for ours, other in _overlapping(fields.pieces, reference.pieces, problem.sliced_axis):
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
    if other.mesh.is_rectilinear and not one.mesh.is_rectilinear:
        one, other = other, one
    factors = []
    for factor in other.mesh.factors:
        axis = factor.axes[0]
        twin = one.mesh.factors[one.mesh.factor_of(axis)]
        if isinstance(factor, IntervalMesh):
            ours, theirs = one.edges[axis], factor.edges
            start, end = max(ours[0], theirs[0]), min(ours[-1], theirs[-1])
            factor = IntervalMesh(axis, np.unique(np.append(ours, theirs).clip(start, end)))
        elif twin.axes == factor.axes and factor.is_related(twin):
            factor = factor.overlaid(twin)
        factors.append(factor)
    modes = np.maximum(one.modes, other.modes).tolist()
    return Piece.zero(Mesh(tuple(factors)), modes)
