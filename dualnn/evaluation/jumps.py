"""Whether an expression jumps where some fields take it, as `u > 1` does and `abs(u - 1)` does not.

A jump moves with the fields, and neither autograd nor a linearisation sees that motion.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
from sympy import Expr

from dualnn.arrays import Array
from dualnn.language.expressions import Given, Where, switches_in
from dualnn.language.values import Values

BEYOND = 0.25
"""The samples' range is widened by this share to each side, as they miss faces and peaks."""
STEPS = 768
"""That range is searched in so many brackets, …"""
MOST_PAIRS = 2000
"""… and so are at most so many pairs of neighbouring samples."""
HALVINGS = 36
"""They leave some hundred floats, which hold a jump even if rounding sets it off its switch."""
VANISHED = 0.01
"""A change that has fallen to this share of the whole bracket's was no jump."""
LEAST_STEP, LEAST_JUMP = 1e-5, 1e-6
"""As a share of its size, a smaller step of a function is the rounding of float32, and a smaller
jump of an expression is that of a square root."""
ANY_NORMAL = 0.6, 0.8
"""The normal with which the terms of a boundary are taken at samples inside the domain."""

Samples = Mapping[Expr, Array]
"""The values (N,) of all that varies in an expression. Most samples lie near the next one."""


def switches_on(expression: Expr, values: Values, causes: Collection[Expr]) -> list[Expr]:
    """The steps, tables and callables in an expression whose arguments follow some `causes`."""
    nodes = [*(Where(switch, 1, 0) for switch in switches_in(expression)), *expression.atoms(Given)]
    return [
        node
        for node in nodes
        if any(not values.origins(part.free_symbols).isdisjoint(causes) for part in _inputs(node))
    ]


def _inputs(node: Expr) -> tuple[Expr, ...]:
    return tuple(node.args[:1] if isinstance(node, Where) else node.args[1:])


@np.errstate(all="ignore")
def jumps(
    expressions: Iterable[Expr], switches: Iterable[Expr], values: Values, at: Samples
) -> bool:
    """Whether any expression jumps at one of its `switches`, among or near the samples."""
    keys, points, expressions = list(at), np.array(list(at.values())), list(expressions)

    def evaluated(nodes: Iterable[Expr], columns: Array) -> Array:
        found = values.evaluate(nodes, dict(zip(keys, columns, strict=True)))
        return np.array([part + np.zeros(columns.shape[1]) for part in found])

    for node in switches:
        low, high = np.hstack(list(_brackets(points, evaluated(_inputs(node), points)))).reshape(
            2, len(keys), -1
        )
        below, above = (evaluated([node], ends)[0] for ends in (low, high))
        change = np.nan_to_num(np.abs(above - below))
        size = np.nan_to_num(np.abs(above), posinf=0).max(initial=0)
        least = np.maximum(VANISHED * change, LEAST_STEP * size)
        kept = np.argsort(-change)[: MOST_PAIRS + STEPS * len(_inputs(node))]
        kept = np.union1d(kept, np.arange(STEPS * len(_inputs(node))))
        for _ in range(HALVINGS):
            low, high, below, above, least = (
                a[..., kept] for a in (low, high, below, above, least)
            )
            middle = (low + high) / 2
            value = evaluated([node], middle)[0]
            is_lower = np.abs(value - below) > np.abs(above - value)
            low, high = np.where(is_lower, low, middle), np.where(is_lower, middle, high)
            below, above = np.where(is_lower, below, value), np.where(is_lower, value, above)
            if not (kept := np.abs(above - below) > least).any():
                break
        else:
            sizes = np.nan_to_num(np.abs(evaluated(expressions, points)), posinf=0).max(axis=1)
            low, high = low[:, kept], high[:, kept]
            steps = evaluated(expressions, 2 * high - low) - evaluated(expressions, 2 * low - high)
            if (np.abs(steps) > LEAST_JUMP * sizes[:, None]).any():
                return True
    return False


def _brackets(points: Array, arguments: Array) -> Iterator[Array]:
    """Pairs of points (2 × keys, n): along the line through each argument's extremes, and then
    from each sample to the next."""
    for argument in np.nan_to_num(arguments):
        start, end = points[:, argument.argmin()], points[:, argument.argmax()]
        line = start[:, None] + np.outer(end - start, np.linspace(-BEYOND, 1 + BEYOND, STEPS + 1))
        yield np.vstack([line[:, :-1], line[:, 1:]])
    yield np.vstack([points[:, :-1], points[:, 1:]])
