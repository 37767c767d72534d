"""A free constant that is fixed by a value at a point, once the solve has ended."""

from dataclasses import replace
from functools import partial

import numpy as np

from dualnn.adaptive.sweep import Sweep
from dualnn.analysis.problem import Problem
from dualnn.analysis.relative import relative_error
from dualnn.arrays import Array
from dualnn.evaluation.fields import Fields
from dualnn.pieces.piece import Piece

POINT_MARGIN = 30
"""The error at a point may be so many times the mean one, and then spreads over the whole field."""


def is_pinned(problem: Problem) -> bool:
    return any(gauge.shift is not None for gauge in problem.gauges)


def pinned(problem: Problem, sweep: Sweep) -> tuple[Sweep, float]:
    """The sweep with its fields and their companions shifted, and their relative difference."""
    pieces = [shifted(problem, piece) for piece in sweep.pieces]
    companions = [shifted(problem, piece) for piece in sweep.companions]
    declared = [
        [piece.first(len(problem.fields)) for piece in some] for some in (pieces, companions)
    ]
    if not companions or len(companions) != len(pieces):
        return replace(sweep, pieces=tuple(pieces), companions=()), np.inf
    errors = sum((better - piece).energy() for piece, better in zip(*declared, strict=True))
    norms = sum(piece.energy() for piece in declared[1])
    distance = relative_error(problem, np.sqrt(errors), np.sqrt(norms))
    return replace(sweep, pieces=tuple(pieces), companions=tuple(companions)), distance


def shifted(problem: Problem, piece: Piece) -> Piece:
    return piece + piece.interpolating(partial(_shifts, problem, piece))


def _shifts(problem: Problem, piece: Piece, points: Array) -> Array:
    """What to add to each primal field at points (N, axes): (N, primal)."""
    shifts = np.zeros((len(points), len(piece.coefficients)))
    for gauge in problem.gauges:
        if gauge.shift is not None:
            times, back = np.unique(points[:, problem.time or 0], return_inverse=True)
            instants = dict.fromkeys(problem.free_axes(gauge.shift), times)
            values = Fields(problem, [piece]).values_of(gauge.shift, instants)[0]
            shifts[:, problem.fields.index(gauge.field.name)] = values[back] if instants else values
    return shifts
