"""The first base state of a nonlinear problem."""

from collections.abc import Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.geometry.box import Side
from dualnn.geometry.polynomials import Array
from dualnn.problem.expressions import D
from dualnn.results.piecewise import Piece
from dualnn.results.solution import Solution
from dualnn.system.problem import Problem
from dualnn.system.sampling import stated_values


def first_state(
    problem: Problem, edges: Sequence[Array], modes: Sequence[int], guess: Solution | None = None
) -> Piece:
    """The primal fields from an earlier solution, the problem's guess, or its conditions."""
    system = problem.system

    def declared(lines: list[Array]) -> Array:
        grid = np.meshgrid(*lines, indexing="ij")
        if guess is not None:
            box = guess.box
            inside = map(np.clip, grid, box.lower, box.upper)
            values = guess.primal(**dict(zip(box.axes, inside, strict=True)))
            return np.nan_to_num([values[name] for name in problem.fields])
        return np.nan_to_num([_from_data(problem, Symbol(name), grid) for name in problem.fields])

    piece = Piece.project(declared, edges, modes)
    for inner, axis in system.definitions.values():

        def antiderivative(lines: list[Array], inner: Expr = inner, known: Piece = piece) -> Array:
            state = [
                *known.on_grid(lines),
                *[None] * (len(system.fields) - len(known.coefficients)),
            ]
            return np.nan_to_num(system.evaluate([inner], np.ix_(*lines), state))

        slope = Piece.project(antiderivative, edges, modes).derivative(axis)
        piece = Piece(piece.edges, np.concatenate([piece.coefficients, slope.coefficients]))
    return piece


def _from_data(problem: Problem, field: Symbol, grid: Sequence[Array]) -> Array:
    """The guess or the initial value, or else the faces' values weighted by inverse distance."""
    stated, box = stated_values(problem)[field], problem.box

    def value(side: Side | None) -> Array:
        values = dict(zip(problem.axes, grid, strict=True))
        if side is not None:
            values[problem.axes[side[0]]] = np.float64(box.position(side))
        return problem.evaluate([stated[side]], values)[0] + 0 * grid[0]

    for side in (None, (problem.time, 0)):
        if side in stated:
            return value(side)  # type: ignore[arg-type]
    if not stated:
        return _balanced(problem, field) + 0 * grid[0]
    sides = [side for side in stated if side is not None]
    weights = [box.lengths[side[0]] / np.abs(grid[side[0]] - box.position(side)) for side in sides]
    return np.average([value(side) for side in sides], axis=0, weights=weights)


def _balanced(problem: Problem, field: Symbol) -> float:
    """The smallest constant that about meets a Robin condition or an equation.

    Failing that it is ½: at zero, a term such as T⁴ has no slope, and has a root of either sign.
    """
    trials = np.geomspace(1e-12, 1e12, 1000)
    middle = (np.array(problem.box.lower) + problem.box.upper) / 2
    values = {**dict.fromkeys(map(Symbol, problem.fields), 0.0), field: trials}
    values |= dict(zip(problem.axes, middle, strict=True))
    for statement in (*problem.conditions, *problem.equations):
        flat = statement.residual.xreplace(dict.fromkeys(statement.residual.atoms(D), sympy.S.Zero))
        signs = np.sign(problem.evaluate([flat], values)[0] + 0 * trials)
        for change in np.flatnonzero(signs[1:] * signs[:-1] < 0):
            return float(trials[change])
    return 0.5
