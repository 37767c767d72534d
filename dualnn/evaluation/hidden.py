"""What an integrand may hide between its points: a switch, or a narrow function of the fields.

With u > 0.384, all points of a panel can lie just below a crest that is above. The fields are
smooth between the points, so a function's argument has bounds there, and the function has too.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from numpy.polynomial import legendre
from sympy import Expr, Symbol

from dualnn.analysis.features import is_function
from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.language.expressions import Given, IntegralAlong, PlaneIntegral, Value, Where
from dualnn.language.intervals import Interval, enclose

HIDDEN = 30
"""A function may hide something if its bounds are so many times wider than all its values."""
ROUNDING = 1e-12
AT_END = 1e-6
"""A point within this share of a panel's end stands for it. A switch may change just there."""
DEEPEST = 10
"""In a plane, such cells are halved only so often. What is left has a millionth of their area."""
ROOT_CUTS, NEWTON_STEPS = 6, 6
"""So often a panel is cut where a switch changes, which is found in so many steps. That is exact
for a polynomial. If a change is still inside, the argument is rough, and halving is surer."""
ARGUMENT = Symbol("[argument]")


class Watched(NamedTuple):
    """A `function` of ARGUMENT, and what that stands for inside some further `integrals`."""

    function: Expr
    argument: Expr
    integrals: tuple[Expr, ...] = ()


def watched(problem: Problem, tree: Expr) -> Iterator[Watched]:
    """The switches and the functions of one argument in an integrand that hold the fields."""
    if isinstance(tree, PlaneIntegral) or not tree.has(*problem.scope.fields):
        return
    if isinstance(tree, Value):
        for found in watched(problem, tree.args[0]):
            yield found._replace(argument=Value(found.argument, *tree.args[1:]))
        return
    if isinstance(tree, IntegralAlong):
        for found in watched(problem, tree.args[0]):
            yield found._replace(integrals=(*found.integrals, tree))
        return
    varying = [part for part in tree.args if part.has(*problem.scope.fields, *problem.axes)]
    if isinstance(tree, Where):
        # A switch such as (u > 0) & (u < 1) changes only where one of its own does.
        if _varies_smoothly(problem, tree.args[0]):
            yield Watched(Where(ARGUMENT, 1, 0), tree.args[0])
    elif is_function(tree) and len(varying) == 1 and not is_whole_power(tree):
        yield Watched(tree.func(*(ARGUMENT if p in varying else p for p in tree.args)), varying[0])
    for part in tree.args[isinstance(tree, Given) :]:
        yield from watched(problem, part)


def _varies_smoothly(problem: Problem, node: Expr) -> bool:
    """Whether it holds a field other than in the switches of its branches."""
    parts = node.args[1:] if isinstance(node, Where) else node.args
    return node in problem.scope.fields or any(_varies_smoothly(problem, part) for part in parts)


def is_whole_power(node: Expr) -> bool:
    return isinstance(node, sympy.Pow) and bool(node.exp.is_Integer and node.exp > 0)


def cuts(problem: Problem, function: Expr, arguments: Array, shares: Array, depth: int) -> Array:
    """Where to cut panels (n,) of some `depth`, from an argument's values (n, q) at some `shares`:
    where a switch changes, or in the middle if something may hide. NaN leaves a panel whole."""
    found = np.where(may_hide(problem, function, arguments, [shares]), 0.5, np.nan)
    if not isinstance(function, Where) or depth >= ROOT_CUTS:
        return found
    roots = first_change(arguments, shares)
    return np.where(np.isnan(roots), found, roots)


def first_change(values: Array, shares: Array) -> Array:
    """The first root (n,) of the polynomial through each row of values (n, q) at some `shares`; NaN
    where they keep their sign."""
    changes, found = np.diff(values > 0), np.full(len(values), np.nan)
    crossed = changes.any(axis=1) & np.isfinite(values).all(axis=1)
    if not crossed.any():
        return found
    series = legendre.legfit(2 * shares - 1, values[crossed].T, len(shares) - 1)
    gaps = changes[crossed].argmax(axis=1)
    slopes, low, high = 2 * legendre.legder(series), shares[gaps], shares[gaps + 1]
    root = (low + high) / 2
    for _ in range(NEWTON_STEPS):
        value, slope = (legendre.legval(2 * root - 1, c, tensor=False) for c in (series, slopes))
        root = np.clip(root - value / np.where(slope == 0, np.inf, slope), low, high)
    found[crossed] = root
    return found


def may_hide(problem: Problem, function: Expr, arguments: Array, lines: Sequence[Array]) -> Array:
    """Marks (n,) for the cells in which a function may be far from all its values at the points.

    Args:
        arguments: their values (n, len(lines[0]), …) on a grid in each cell.
        lines: the grid's ascending shares of the cell, along each direction.
    """
    within, reach = tuple(range(1, arguments.ndim)), np.zeros(arguments.shape)
    for axis, shares in enumerate(lines, 1):
        reach += np.moveaxis(_reach(np.moveaxis(arguments, axis, -1), shares), -1, axis)
    ranging = Interval((arguments - reach).min(within), (arguments + reach).max(within))
    bounds = enclose(problem.values, function, {ARGUMENT: ranging})
    (values,) = problem.evaluate([function], {ARGUMENT: arguments})
    seen = HIDDEN * np.ptp(values, axis=within) + ROUNDING * np.abs(values).max()
    return np.asarray(bounds.width > seen)


def _reach(values: Array, shares: Array) -> Array:
    """How far a smooth function may pass its values (…, n) beside each point: where it may turn, by
    twice what a parabola would, and by its slope beyond the outer points."""
    gaps = np.diff(shares)
    slopes = np.diff(values) / gaps
    turns = np.abs(np.diff(slopes))
    may_turn = np.minimum(np.abs(slopes[..., 1:]), np.abs(slopes[..., :-1])) < 2 * turns
    bends = may_turn * turns * np.maximum(gaps[1:], gaps[:-1]) / 2
    beyond = np.array([shares[0], 1 - shares[-1]])
    ends = bends[..., [0, -1]] + np.abs(slopes[..., [0, -1]]) * beyond * (beyond > AT_END)
    return np.concatenate([ends[..., :1], bends, ends[..., 1:]], axis=-1)
