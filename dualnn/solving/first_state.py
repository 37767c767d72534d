"""The first base state of a nonlinear problem."""

from collections.abc import Mapping
from typing import Any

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

POINT_STRIDE = 2
"""Every other point of the boundary is enough for a first state."""


def first_state(problem: Problem, like: Piece, guess: Solution | None = None) -> Piece:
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

    piece = like.interpolating(declared)
    for inner, axis in system.definitions.values():

        def antiderivative(points: Array, inner: Expr = inner, known: Piece = piece) -> Array:
            return np.nan_to_num(system.evaluate([inner], points.T, known(points).T)).T

        derivative = like.interpolating(antiderivative).derivative(axis).with_modes(like.modes)
        joined = np.concatenate([piece.coefficients, derivative.coefficients])
        piece = piece.with_coefficients(joined)
    return piece


def _from_data(problem: Problem, field: Symbol, points: Array) -> Array:
    """The guess or the initial value, or else the boundary values weighted by inverse distance."""
    stated, box = stated_values(problem)[field], problem.box

    def value(face: Any) -> Array:
        values = dict(zip(problem.axes, points.T, strict=True))
        if face is not None:
            values[problem.axes[face[0]]] = np.float64(box.position(face))
        return problem.evaluate([stated[face]], values)[0] + 0 * points[:, 0]

    for first in (None, (problem.time, 0)):
        if first in stated:
            return value(first)
    if not stated:
        return _balanced(problem, field) + 0 * points[:, 0]
    if problem.region is not None:
        return _from_boundary(problem, stated, points)
    faces = [face for face in stated if isinstance(face, tuple)]
    weights = [box.lengths[j] / np.abs(points[:, j] - box.position((j, end))) for j, end in faces]
    return np.average([value(face) for face in faces], axis=0, weights=weights)


def _from_boundary(problem: Problem, stated: Mapping[Any, Expr], points: Array) -> Array:
    """The integral of the boundary values, weighted by the inverse square of the distance."""
    totals = np.zeros((2, len(points)))
    for part, expression in stated.items():
        nodes, normals = (v[:, ::POINT_STRIDE].reshape(-1, 2) for v in part.facet_points[:2])
        known = dict(zip((*part.region.shapes.axes, *NORMAL), (*nodes.T, *normals.T), strict=True))
        known[Symbol("t")] = np.float64(problem.box.lower[problem.time or 0])
        values = np.nan_to_num(problem.evaluate([expression], known)[0] + 0 * nodes[:, 0])
        for node, value, weight in zip(
            nodes, values, part.lengths[:, ::POINT_STRIDE].flat, strict=True
        ):
            totals += np.outer(
                [value, 1], weight / length(points[:, part.region.plane] - node) ** 2
            )
    return totals[0] / totals[1]


def _balanced(problem: Problem, field: Symbol) -> float:
    """The smallest constant that about meets a Robin condition or an equation.

    Failing that it is ½: at zero, a term such as T⁴ is flat, and has a root of either sign.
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
