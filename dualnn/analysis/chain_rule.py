"""Derivatives of expressions in the fields, carried out by the chain rule."""

import sympy
from sympy import Expr, Symbol

from dualnn.analysis.local.problem import LocalProblem
from dualnn.language.expressions import D, rough_along


def slopes(expression: Expr, fields: tuple[str, ...] = ()) -> dict[Expr, Expr]:
    """The partial derivatives of an expression by its outermost derivatives, and by `fields`."""
    hidden = {node: sympy.Dummy() for node in sorted(expression.atoms(D), key=str)}
    flat, restore = expression.xreplace(hidden), {dummy: node for node, dummy in hidden.items()}
    present = flat.free_symbols
    variables = [v for v in (*map(Symbol, fields), *restore) if v in present]
    return {restore.get(v, v): flat.diff(v).xreplace(restore) for v in variables}


def total_derivative(problem: LocalProblem, expression: Expr, axis: Symbol) -> Expr:
    """d(expression, axis) in derivatives of the fields. What may jump is left as it is."""
    if rough_along(expression, axis) or _switches(problem, expression):
        return problem.scope.derivative(expression, axis)
    result = _explicit_derivative(expression, axis)
    for unknown, slope in slopes(expression, problem.fields).items():
        result += slope * problem.scope.derivative(unknown, axis)
    return result


def _explicit_derivative(expression: Expr, axis: Symbol) -> Expr:
    """The derivative along an axis, with the fields and their derivatives held fixed."""
    hidden = {node: sympy.Dummy() for node in expression.atoms(D)}
    return expression.xreplace(hidden).diff(axis).xreplace({d: n for n, d in hidden.items()})


def _switches(problem: LocalProblem, expression: Expr) -> bool:
    return any(rough_along(expression, Symbol(name)) for name in problem.fields)


def expanded(problem: LocalProblem, expression: Expr) -> Expr:
    """An expression with all its derivatives carried out."""
    return expression.xreplace(
        {
            node: total_derivative(problem, expanded(problem, node.args[0]), node.args[1])
            for node in slopes(expression)
        }
    )


def expanded_inside(problem: LocalProblem, residual: Expr) -> Expr:
    """An equation with its inner derivatives carried out; the outer ones still make fluxes."""
    return residual.xreplace(
        {
            node: problem.scope.derivative(expanded(problem, node.args[0]), node.args[1])
            for node in slopes(residual)
        }
    )


def lowered_by_equations(problem: LocalProblem, condition: Expr) -> Expr:
    """A condition without the derivatives that another field stands for.

    With mu = c^3 - c - c_xx, the derivative c_xx is c^3 - c - mu, and c_xxx follows from that.
    """
    if len(problem.fields) == 1:
        return condition
    for equation in problem.equations:
        found = slopes(equation.residual)
        if len(found) != 1:
            continue
        ((node, slope),) = found.items()
        if not slope.has(D) and not slope.has(*map(Symbol, problem.fields)):
            value, axis = -equation.residual.xreplace({node: sympy.S.Zero}) / slope, node.args[1]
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


def pointwise(problem: LocalProblem, expression: Expr) -> Expr:
    """An expression with all derivatives carried out, which holds away from any jump."""
    return expression.xreplace(
        {
            node: _pointwise_derivative(problem, pointwise(problem, node.args[0]), node.args[1])
            for node in slopes(expression)
        }
    )


def _pointwise_derivative(problem: LocalProblem, expression: Expr, axis: Symbol) -> Expr:
    total = _explicit_derivative(expression, axis)
    for unknown, slope in slopes(expression, problem.fields).items():
        total += slope * D(unknown, axis)
    return total
