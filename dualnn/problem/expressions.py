"""The nodes of an expression tree, and its numerical evaluation in NumPy or torch."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol

from dualnn.problem.functions import in_numpy


class D(sympy.Function):
    """D(expression, axis): a derivative that has not been carried out."""

    nargs = 2


class Where(sympy.Function):
    """Where(switch, a, b) is a where switch > 0, else b: the only non-smooth primitive."""

    nargs = 3

    def _eval_derivative(self, symbol: Symbol) -> Expr:
        switch, above, below = self.args
        slopes = above.diff(symbol), below.diff(symbol)
        return slopes[0] if slopes[0] == slopes[1] else Where(switch, *slopes)


class Given(sympy.Function):
    """Given(name, *arguments): a table or Python callable, looked up by name."""


INSIDE = "inside"
"""A key for `evaluate`: coordinates just off a face, at which switches are taken instead. That
gives a coefficient's limit from that side."""


@lru_cache(maxsize=4096)
def _number(atom: Expr) -> float:
    return float(atom) if atom.is_real else float("nan")


def evaluate(expression: Expr, values: Mapping[Any, Any], use_torch: bool = False) -> Any:
    """The value of a tree; `values` maps symbols, or whole nodes, to arrays."""
    if expression in values:
        return values[expression]
    if expression.is_Atom:
        number = _number(expression)
        return np.float64(number) if not use_torch else torch.tensor(number, dtype=torch.float64)
    parts = [evaluate(part, values, use_torch) for part in expression.args]
    if expression.is_Add or expression.is_Mul:
        return reduce(operator.add if expression.is_Add else operator.mul, parts)
    if expression.is_Pow:
        return parts[0] ** (int(expression.exp) if expression.exp.is_Integer else parts[1])
    if isinstance(expression, Where):
        if INSIDE in values:
            parts[0] = evaluate(expression.args[0], {**values, **values[INSIDE]}, use_torch)
        return (torch if use_torch else np).where(parts[0] > 0, parts[1], parts[2])
    if isinstance(expression, Given):
        return _call(parts[0], parts[1:], use_torch)
    name = type(expression).__name__
    if use_torch:
        return getattr(torch, name)(parts[0])
    return in_numpy(name)(parts[0])


def _call(function: Callable[..., Any], arguments: list[Any], use_torch: bool) -> Any:
    arrays = [part.detach().cpu().numpy() if use_torch else part for part in arguments]
    result = np.asarray(function(*np.broadcast_arrays(*arrays)), dtype=float)
    return arguments[0].new_tensor(result) if use_torch else result


def rough_along(expression: Expr, axis: Symbol) -> bool:
    """Whether the expression may jump or kink along an axis, so must not be differentiated."""
    return any(node.args[0].has(axis) for node in expression.atoms(Where)) or any(
        node.has(axis) for node in expression.atoms(Given)
    )


class Value(sympy.Function):
    """Value(expression, axis, position): the expression with one coordinate fixed."""

    nargs = 3


class IntegralAlong(sympy.Function):
    """IntegralAlong(expression, axis): over the whole of that axis."""

    nargs = 2


def free_names(expression: Expr) -> set[Symbol]:
    """The symbols in an expression, without the axes that its values and integrals bind."""
    if not expression.has(Value, IntegralAlong):
        return set(expression.free_symbols)
    if isinstance(expression, Value | IntegralAlong):
        return free_names(expression.args[0]) - {expression.args[1]}
    return set().union(*map(free_names, expression.args))


def free_axes(expression: Expr, axes: Sequence[Symbol], fields: Sequence[Symbol]) -> list[Symbol]:
    """The axes on which an expression still depends. A field depends on all of them."""
    spelled = expression.xreplace({field: _AllAxes(k, *axes) for k, field in enumerate(fields)})
    return [axis for axis in axes if axis in free_names(spelled)]


class _AllAxes(sympy.Function):
    """Stands for a field, and shows its arguments."""
