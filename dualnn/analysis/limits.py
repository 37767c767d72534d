"""Piecewise coefficients on a face or a wall, as limits from inside."""

import math
from dataclasses import replace

import numpy as np
from sympy import Expr, Float

from dualnn.analysis.local.problem import LocalProblem
from dualnn.domain.walls import Border, Wall
from dualnn.geometry.box import Side
from dualnn.language.expressions import NORMAL, Where
from dualnn.language.statements import Statement

STEP = 1e-12
"""A switch is read this share of the axis inside the face, nearer than any knot is placed, …"""
ULPS = 8
"""… but at least so many roundings of the coordinate."""


def coordinate_near(problem: LocalProblem, side: Side, share: float) -> float:
    """The coordinate at a share of the axis from a face."""
    place = problem.box.position(side)
    distance = max(share * problem.box.lengths[side[0]], ULPS * math.ulp(place))
    return place - distance if side[1] else place + distance


def from_inside(problem: LocalProblem, expression: Expr, side: Border) -> Expr:
    """An expression on a face, with each `where` on the branch that it takes just inside."""
    if not expression.has(Where):
        return expression
    parts = [from_inside(problem, part, side) for part in expression.args]
    if isinstance(expression, Where):
        return _branch(problem, side, *parts)
    return _rebuilt(expression, parts)


def with_inner_coefficients(
    problem: LocalProblem, condition: Statement, side: Border | None
) -> Statement:
    """A condition in which what multiplies a field is a limit from inside. Data stay as typed."""
    fields = problem.scope.fields
    assert side is not None

    def limit(expression: Expr) -> Expr:
        if not expression.has(Where) or not expression.has(*fields):
            return expression
        if isinstance(expression, Where):
            switch, above, below = expression.args
            return _branch(
                problem, side, from_inside(problem, switch, side), *map(limit, (above, below))
            )
        parts = [
            limit(part)
            if expression.is_Add or part.has(*fields)
            else from_inside(problem, part, side)
            for part in expression.args
        ]
        return _rebuilt(expression, parts)

    return replace(condition, residual=limit(condition.residual))


def _branch(problem: LocalProblem, side: Border, switch: Expr, above: Expr, below: Expr) -> Expr:
    if isinstance(side, Wall):
        depth, axes = side.region.outline.tolerance, side.region.shapes.axes
        within = {axis: axis - depth * n for axis, n in zip(axes, NORMAL, strict=True)}
        return Where(switch.xreplace(within), above, below)
    if not switch.free_symbols <= {*problem.axes, *problem.constants}:
        return Where(switch, above, below)
    axis, place = problem.axes[side[0]], coordinate_near(problem, side, STEP)
    if switch.free_symbols <= {axis, *problem.constants}:
        return above if problem.evaluate([switch], {axis: np.float64(place)})[0] > 0 else below
    return Where(switch.xreplace({axis: Float(place)}), above, below)


def _rebuilt(expression: Expr, parts: list[Expr]) -> Expr:
    """Functions stay unevaluated, as the parser leaves them."""
    return expression.func(*parts, evaluate=not expression.is_Function)
