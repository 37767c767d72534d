"""The first base state of a nonlinear problem."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import stated_values
from dualnn.arrays import Array
from dualnn.geometry.curves import length
from dualnn.language.expressions import NORMAL, D
from dualnn.pieces.piece import Piece, Sliced
from dualnn.results.solution import Solution

Kind = TypeVar("Kind", bound=Piece)

WALL_STRIDE = 2
"""Every other point of a wall is enough for a first state."""


def first_state(problem: Problem, like: Kind, guess: Solution | None = None) -> Kind:
    """The primal fields from an earlier solution, the problem's guess, or its conditions.

    They have the cells and the modes of another piece.
    """
    system = problem.system

    def declared(points: Array) -> Array:
        if guess is None:
            values = [_from_data(problem, Symbol(name), points) for name in problem.fields]
            return np.nan_to_num(values).T
        box, order = guess.box, [problem.box.axes.index(axis) for axis in guess.box.axes]
        found = Sliced(tuple(guess.pieces))(points[:, order].clip(box.lower, box.upper))
        return np.nan_to_num(found[:, list(map(guess.names.index, problem.fields))])

    piece = like.following(declared)
    for inner, axis in system.definitions.values():

        def antiderivative(points: Array, inner: Expr = inner, known: Piece = piece) -> Array:
            return np.nan_to_num(system.evaluate([inner], points.T, known(points).T)).T

        slope = like.following(antiderivative).derivative(axis).with_modes(like.modes)
        piece = piece.holding(np.concatenate([piece.coefficients, slope.coefficients]))
    return piece


def _from_data(problem: Problem, field: Symbol, points: Array) -> Array:
    """The guess or the initial value, or else the borders' values weighted by inverse distance."""
    stated, box = stated_values(problem)[field], problem.box

    def value(side: Any) -> Array:
        values = dict(zip(problem.axes, points.T, strict=True))
        if side is not None:
            values[problem.axes[side[0]]] = np.float64(box.position(side))
        return problem.evaluate([stated[side]], values)[0] + 0 * points[:, 0]

    for first in (None, (problem.time, 0)):
        if first in stated:
            return value(first)
    if not stated:
        return _balanced(problem, field) + 0 * points[:, 0]
    if problem.region is not None:
        return _from_walls(problem, stated, points)
    sides = [side for side in stated if isinstance(side, tuple)]
    weights = [box.lengths[j] / np.abs(points[:, j] - box.position((j, end))) for j, end in sides]
    return np.average([value(side) for side in sides], axis=0, weights=weights)


def _from_walls(problem: Problem, stated: Mapping[Any, Expr], points: Array) -> Array:
    """The integral of the values over the walls, weighted by the inverse square of the distance."""
    totals = np.zeros((2, len(points)))
    for wall, expression in stated.items():
        places, normals = (vectors[:, ::WALL_STRIDE].reshape(-1, 2) for vectors in wall.rim[:2])
        known = dict(zip((*wall.region.shapes.axes, *NORMAL), (*places.T, *normals.T), strict=True))
        known[Symbol("t")] = np.float64(problem.box.lower[problem.time or 0])
        values = np.nan_to_num(problem.evaluate([expression], known)[0] + 0 * places[:, 0])
        for place, value, weight in zip(
            places, values, wall.lengths[:, ::WALL_STRIDE].flat, strict=True
        ):
            totals += np.outer(
                [value, 1], weight / length(points[:, wall.region.plane] - place) ** 2
            )
    return totals[0] / totals[1]


def _balanced(problem: Problem, field: Symbol) -> float:
    """The smallest constant that about meets a Robin condition or an equation.

    Failing that it is ½: at zero, a term such as T⁴ has no slope, and has a root of either sign.
    """
    trials = np.geomspace(1e-12, 1e12, 1000)
    middle = (np.array(problem.box.lower) + problem.box.upper) / 2
    values = {**dict.fromkeys(map(Symbol, problem.fields), 0.0), field: trials}
    values |= dict(zip(problem.axes, middle, strict=True))
    values |= dict.fromkeys(NORMAL, 0.5**0.5)
    for statement in (*problem.statements[len(problem.equations) :], *problem.equations):
        flat = statement.residual.xreplace(dict.fromkeys(statement.residual.atoms(D), sympy.S.Zero))
        signs = np.sign(problem.evaluate([flat], values)[0] + 0 * trials)
        for change in np.flatnonzero(signs[1:] * signs[:-1] < 0):
            return float(trials[change])
    return 0.5
