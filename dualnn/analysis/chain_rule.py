"""Derivatives of expressions in the fields, carried out by the chain rule."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import sympy
from sympy import Expr, Symbol

from dualnn.analysis.local.problem import LocalProblem
from dualnn.language.expressions import D, outermost, rough_along, without


@lru_cache(maxsize=1024)
def partials(expression: Expr, fields: tuple[str, ...] = ()) -> Mapping[Expr, Expr]:
    """The partial derivatives of an expression by `fields`, and by its outermost derivatives."""
    hidden = {node: sympy.Dummy() for node in sorted(outermost(expression, (D,)), key=str)}
    flat, restore = expression.xreplace(hidden), {dummy: node for node, dummy in hidden.items()}
    present = flat.free_symbols
    variables = [v for v in (*map(Symbol, fields), *restore) if v in present]
    return {restore.get(v, v): flat.diff(v).xreplace(restore) for v in variables}


def _chain_rule(problem: LocalProblem, expression: Expr, axis: Symbol, derivative: Any) -> Expr:
    """`derivative` makes that of a field, or of a derivative, along the axis."""
    hidden = {node: sympy.Dummy() for node in expression.atoms(D)}
    total = expression.xreplace(hidden).diff(axis).xreplace({d: n for n, d in hidden.items()})
    for unknown, partial in partials(expression, problem.fields).items():
        total += partial * derivative(unknown, axis)
    return total


def total_derivative(problem: LocalProblem, expression: Expr, axis: Symbol) -> Expr:
    """d(expression, axis) in derivatives of the fields. What may jump is left as it is."""
    if any(rough_along(expression, variable) for variable in (axis, *problem.scope.fields)):
        return problem.scope.derivative(expression, axis)
    return _chain_rule(problem, expression, axis, problem.scope.derivative)


def _replaced(expression: Expr, derivative: Callable[[Expr, Symbol], Expr]) -> Expr:
    """With another `derivative` in place of each outermost one."""
    return expression.xreplace({n: derivative(*n.args) for n in outermost(expression, (D,))})


def expanded(problem: LocalProblem, expression: Expr) -> Expr:
    """An expression with its derivatives carried out, but for those of what may jump."""
    return _replaced(expression, lambda f, x: total_derivative(problem, expanded(problem, f), x))


def pointwise(problem: LocalProblem, expression: Expr) -> Expr:
    """An expression with all derivatives carried out, which holds away from any jump."""
    return _replaced(expression, lambda f, x: _chain_rule(problem, pointwise(problem, f), x, D))


def expanded_inside(problem: LocalProblem, residual: Expr) -> Expr:
    """An equation with its inner derivatives carried out; the outer ones still make fluxes."""
    return _replaced(residual, lambda f, x: problem.scope.derivative(expanded(problem, f), x))


def lowered_by_equations(problem: LocalProblem, condition: Expr) -> Expr:
    """A condition without the derivatives that another field stands for.

    With mu = c^3 - c - c_xx, the derivative c_xx is c^3 - c - mu, and c_xxx follows from that.
    """
    if len(problem.fields) == 1:
        return condition
    for equation in problem.equations:
        found = partials(equation.residual)
        if len(found) != 1:
            continue
        ((node, factor),) = found.items()
        if not factor.has(D) and not factor.has(*problem.scope.fields):
            value, axis = -without(equation.residual, [node]) / factor, node.args[1]
            higher = {problem.scope.derivative(node, axis): total_derivative(problem, value, axis)}
            condition = condition.xreplace({node: value} | higher)
    return condition


def orders_of(problem: LocalProblem, node: Expr) -> tuple[int, tuple[int, ...]]:
    """A declared field, or a plain derivative of one, as its index and its order on each axis."""
    orders = [0] * len(problem.axes)
    while isinstance(node, D):
        node, axis = node.args
        orders[problem.axes.index(axis)] += 1
    return problem.fields.index(node.name), tuple(orders)
