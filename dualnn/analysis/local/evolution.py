"""The axis along which a problem is an initial-value problem, whatever its name."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import linear_sum_assignment
from sympy import Expr, Symbol

from dualnn.analysis.chain_rule import partials
from dualnn.analysis.local.problem import LocalProblem
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import D

ABSENT = -1000
"""The order of a field in an equation that lacks it: lower than any sum of true orders."""
NEAR_FACE = 1e-6
"""A pole's order is measured between this share of the axis and ten times as much."""


def evolution_axis(problem: LocalProblem) -> int | None:
    """The axis whose conditions all lie on its lower face, and are as many as its order.

    An elliptic equation with such conditions is no evolution, and is refused later as ill-posed.
    Transport may leave a choice of axes. Then one with constant coefficients is taken, since the
    flow cannot turn along it: the last of the lowest order.

    A singular start, as at r = 0, is solved faster and more surely as a steady problem, since a
    slice averages its coefficients.
    """
    axes, fields, faces = problem.axes, problem.scope.fields, [c.face for c in problem.conditions]
    started = [j for j in range(len(axes)) if (j, 0) in faces and (j, 1) not in faces]
    if Symbol("t") in axes:
        time = axes.index(Symbol("t"))
        return time if time in started or problem.region is not None else None
    residuals = [equation.residual for equation in problem.equations]
    orders = {j: total_order(residuals, fields, axes[j]) for j in started}
    found = [j for j in started if 0 < orders[j] <= faces.count((j, 0))]
    found = [j for j in found if not singular_equations(problem, (j, 0))]
    if len(found) > 1:
        found = [j for j in found if all(_is_explicit(r, axes[j], axes, fields) for r in residuals)]
    return min(reversed(found), key=lambda j: orders[j], default=None)


def total_order(residuals: Sequence[Expr], fields: Sequence[Symbol], axis: Symbol) -> int:
    """The order of a system along an axis."""
    rows = [orders_along(residual, fields, axis) for residual in residuals]
    return matched_order(np.array([[row.get(field, ABSENT) for field in fields] for row in rows]))


def matched_order(orders: Array) -> int:
    """The greatest sum of orders (equations, fields) that gives each field its own equation."""
    return int(orders[linear_sum_assignment(orders, maximize=True)].sum())


def orders_along(expression: Expr, fields: Collection[Symbol], axis: Symbol) -> dict[Symbol, int]:
    """The highest derivative along an axis of each field in an expression."""
    if expression.is_Atom:
        return {expression: 0} if expression in fields else {}
    found: dict[Symbol, int] = {}
    for part in expression.args:
        for field, order in orders_along(part, fields, axis).items():
            found[field] = max(order, found.get(field, 0))
    if isinstance(expression, D) and expression.args[1] == axis:
        return {field: order + 1 for field, order in found.items()}
    return found


def singular_equations(problem: LocalProblem, face: BoxFace) -> int:
    """In how many a coefficient has a pole on a face, or a highest derivative's is zero.

    A pole does not count if the solutions stay finite beside it, as with u_rr + u/r.
    """
    fields, along = problem.scope.fields, problem.axes[face[0]]
    point = dict(zip(problem.axes, problem.domain.plain_point, strict=True))
    inwards = (1 - 2 * face[1]) * problem.box.lengths[face[0]]
    point[along] = problem.box.position(face) + inwards * np.array([0, NEAR_FACE, 10 * NEAR_FACE])

    def is_singular(residual: Expr) -> bool:
        highest = max(orders_along(residual, fields, along).values())
        for factor, order in _factors(residual, fields, along, highest):
            with suppress(ProblemError):  # a callable that a checkpoint has not kept
                value, near, far = np.abs(problem.evaluate([factor], point)[0])
                is_weak = np.isinf(value) and near < 10 ** (highest - order - 0.5) * far
                if not (np.isfinite(value) or is_weak) or (0 < order == highest and value == 0):
                    return True
        return False

    return sum(is_singular(equation.residual) for equation in problem.equations)


def _factors(
    expression: Expr, fields: Sequence[Symbol], axis: Symbol, order: int
) -> Iterator[tuple[Expr, int]]:
    """The factors of fields that vary along an axis, each with the order of its whole term, in an
    expression of some `order`."""
    orders = [
        max(orders_along(part, fields, axis).values(), default=ABSENT) for part in expression.args
    ]
    for part, found in zip(expression.args, orders, strict=True):
        if found != ABSENT:
            yield from _factors(part, fields, axis, order + found - max(orders))
        elif expression.is_Mul and part.has(axis):
            yield part, order


def _is_explicit(
    residual: Expr, axis: Symbol, axes: Sequence[Symbol], fields: Sequence[Symbol]
) -> bool:
    """Whether the derivatives along an axis are of plain fields, unmixed, times constants."""
    for node, factor in partials(residual).items():
        steps = {inner.args[1] for inner in node.atoms(D)}
        if axis not in steps:
            continue
        plain = all(isinstance(inner.args[0], D | Symbol) for inner in node.atoms(D))
        if not plain or len(steps) > 1 or factor.has(*axes, *fields):
            return False
    return True
