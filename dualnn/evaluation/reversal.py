"""Between the fields of a problem with final values and those of its `reversed` problem."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
from sympy import Expr

from dualnn.analysis.local.reversal import mirrored
from dualnn.analysis.problem import Problem
from dualnn.analysis.system import System
from dualnn.evaluation.fields import Fields
from dualnn.pieces.conversion import flipped
from dualnn.pieces.piece import Piece

AnyFields = TypeVar("AnyFields", bound=Fields)


def as_stated(fields: AnyFields) -> AnyFields:
    """Fields that were marched, as those of the problem that the user has stated."""
    stated = cast(Problem | None, fields.problem.reverses)
    return fields if stated is None else _converted(fields, stated)


def as_marched(fields: AnyFields) -> AnyFields:
    """The inverse of `as_stated`."""
    marched = fields.problem.reversed
    return fields if marched is None else _converted(fields, marched)


def _converted(fields: AnyFields, problem: Problem) -> AnyFields:
    pieces = mirrored_pieces(fields.pieces, fields.problem, problem)
    return replace(fields, problem=problem, pieces=pieces, names=())


def mirrored_pieces(pieces: Sequence[Piece], source: Problem, target: Problem) -> tuple[Piece, ...]:
    """The pieces of one of two such problems as those of the other.

    The map is orthogonal, so it takes gradients by the coefficients across as well.
    """
    axis = source.sliced_axis
    assert axis is not None
    known: dict[Expr, tuple[int, float]] = {}
    for index, meaning in enumerate(_meanings(source.system)):
        image = mirrored(source, source.axes[axis], meaning)
        known |= {image: (index, 1.0), -image: (index, -1.0)}
    order, signs = np.transpose([known[meaning] for meaning in _meanings(target.system)])
    return tuple(
        piece.with_coefficients((piece.coefficients[order.astype(int)].T * signs).T)
        for piece in flipped(pieces, axis)
    )


def _meanings(system: System) -> list[Expr]:
    """Each primal field in terms of the declared ones."""
    problem, found = system.problem, {field: field for field in system.problem.scope.fields}
    for index, (inner, axis) in system.definitions.items():
        meaning = problem.scope.derivative(inner.xreplace(found), problem.axes[axis])
        found[system.fields[index]] = meaning
    return list(found.values())
