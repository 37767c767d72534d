"""Piecewise coefficients on a boundary part, as limits from inside."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from sympy import Expr, Float

from dualnn.analysis.local.problem import LocalProblem
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import NORMAL, D, Where
from dualnn.language.statements import Statement

STEP = 1e-12
"""A switch is read this share of the axis inside the face, nearer than any knot lies, …"""
ULPS = 8
"""… but at least so many roundings of the coordinate."""


def coordinate_near(problem: LocalProblem, face: BoxFace, share: float) -> float:
    """The coordinate at a share of the axis from a face."""
    position = problem.box.position(face)
    distance = max(share * problem.box.lengths[face[0]], ULPS * math.ulp(position))
    return position - distance if face[1] else position + distance


def from_inside(problem: LocalProblem, expression: Expr, boundary: BoundaryPart) -> Expr:
    """An expression on a boundary part, with each `where` on the branch taken just inside."""
    if not expression.has(Where):
        return expression
    parts = [from_inside(problem, part, boundary) for part in expression.args]
    if isinstance(expression, Where):
        return _branch(problem, boundary, *parts)
    return _rebuilt(expression, parts)


def with_inner_coefficients(
    problem: LocalProblem, condition: Statement, boundary: BoundaryPart
) -> Statement:
    """A condition in which what multiplies a field is a limit from inside. Data stay as typed."""
    fields = problem.scope.fields
    # The derivative of a product such as k*u_xx is one quantity, which the equations may hold too.
    fluxes = {node for equation in problem.equations for node in equation.residual.atoms(D)}
    inside = partial(from_inside, problem, boundary=boundary)

    def limit(expression: Expr) -> Expr:
        if not expression.has(Where) or not expression.has(*fields) or expression in fluxes:
            return expression
        if isinstance(expression, Where):
            switch, above, below = expression.args
            return _branch(problem, boundary, inside(switch), limit(above), limit(below))
        is_sum = expression.is_Add
        parts = [limit(e) if is_sum or e.has(*fields) else inside(e) for e in expression.args]
        return _rebuilt(expression, parts)

    return replace(condition, residual=limit(condition.residual))


def _branch(
    problem: LocalProblem, boundary: BoundaryPart, switch: Expr, above: Expr, below: Expr
) -> Expr:
    if isinstance(boundary, RegionBoundary):
        depth, axes = boundary.region.outline.tolerance, boundary.region.shapes.axes
        within = {axis: axis - depth * n for axis, n in zip(axes, NORMAL, strict=True)}
        derivatives = {node: node for node in switch.atoms(D)}  # their axes are no coordinates
        return Where(switch.xreplace(within | derivatives), above, below)
    if not switch.free_symbols <= {*problem.axes, *problem.constants}:
        return Where(switch, above, below)
    axis, position = problem.axes[boundary[0]], coordinate_near(problem, boundary, STEP)
    if switch.free_symbols <= {axis, *problem.constants}:
        return above if problem.evaluate([switch], {axis: np.float64(position)})[0] > 0 else below
    return Where(switch.xreplace({axis: Float(position)}), above, below)


def _rebuilt(expression: Expr, parts: list[Expr]) -> Expr:
    """Functions stay unevaluated, as the parser leaves them."""
    return expression.func(*parts, evaluate=not expression.is_Function)
