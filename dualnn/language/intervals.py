"""Interval arithmetic: bounds on an expression over whole boxes, which no sample can miss.

The bounds are not rounded outwards, and are wider than the range where a name occurs twice.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from dualnn.arrays import Array
from dualnn.language.expressions import Given, Where
from dualnn.language.functions import in_numpy
from dualnn.language.values import Values

DOMAINS = {"asin": (-1.0, 1.0), "acos": (-1.0, 1.0), "log": (0.0, np.inf)}
"""An argument's bounds are cut to these. That data are defined is checked elsewhere."""


class Interval(NamedTuple):
    """Bounds on many boxes at once, as arrays that broadcast together."""

    low: Any
    high: Any

    @classmethod
    def around(cls, *values: Any) -> "Interval":
        """The hull of some values, which ignores NaN."""
        return cls(reduce(np.fmin, values), reduce(np.fmax, values))

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def magnitude(self) -> Array:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    @property
    def switches(self) -> Array:
        """Whether it holds both positive values and others."""
        return (self.low <= 0) & (self.high > 0)


@np.errstate(all="ignore")
def enclose(values: Values, node: Expr, known: Mapping[Expr, Interval]) -> Interval:
    """Bounds on an expression, from those on its axes and fields, or on whole nodes of it."""
    if node in known:
        return known[node]
    if node.is_Atom:
        (value,) = values.evaluate([node], {})
        return Interval(value, value)
    if isinstance(node, Given):
        arguments = [enclose(values, argument, known) for argument in node.args[1:]]
        return _given(values, node.args[0], arguments)
    parts = [enclose(values, part, known) for part in node.args]
    if node.is_Add:
        low, high = sum(part.low for part in parts), sum(part.high for part in parts)
        return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))  # ∞ − ∞ is unbounded
    if node.is_Mul:
        return reduce(_product, parts)
    if node.is_Pow:
        return _power(*parts)
    if isinstance(node, Where):
        return _where(node, *parts)
    return _elementary(type(node).__name__, parts[0])


def _product(one: Interval, other: Interval) -> Interval:
    """0 × ∞ counts as 0."""
    products = (a * b for a in one for b in other)
    return Interval.around(*(np.where(np.isnan(value), 0.0, value) for value in products))


def _magnitudes(argument: Interval) -> Interval:
    least = np.maximum(0, np.maximum(argument.low, -argument.high))
    return Interval(least, argument.magnitude)


def _power(base: Interval, exponent: Interval) -> Interval:
    constant = np.ndim(exponent.low) == 0 and exponent.low == exponent.high
    if not constant or exponent.low % 1 != 0:
        return Interval.around(*(np.maximum(b, 0.0) ** e for b in base for e in exponent))
    power = exponent.low
    if power % 2 == 0:
        return Interval.around(*(end**power for end in _magnitudes(base)))
    ends = Interval.around(*(end**power for end in base))
    if power > 0:
        return ends
    pole = (base.low < 0) & (base.high >= 0)
    return Interval(np.where(pole, -np.inf, ends.low), np.where(pole, np.inf, ends.high))


def _where(node: Where, switch: Interval, above: Interval, below: Interval) -> Interval:
    test, first, second = node.args
    if first == test and second == -test:  # abs, whose branches are known to be positive
        return _magnitudes(switch)
    if test == first - second:  # max
        return Interval(np.maximum(above.low, below.low), np.maximum(above.high, below.high))
    if test == second - first:  # min
        return Interval(np.minimum(above.low, below.low), np.minimum(above.high, below.high))
    # A branch that is never taken is replaced by the other one.
    upper = [np.where(switch.high > 0, a, b) for a, b in zip(above, below, strict=True)]
    lower = [np.where(switch.low > 0, a, b) for a, b in zip(above, below, strict=True)]
    return Interval.around(*upper, *lower)


def _passes(argument: Interval, phase: float, period: float) -> Array:
    """Whether the argument holds the phase, give or take whole periods."""
    return np.floor((argument.high - phase) / period) >= np.ceil((argument.low - phase) / period)


def _elementary(name: str, argument: Interval) -> Interval:
    """Every function that is not named here is monotone."""
    if name in DOMAINS:
        argument = Interval(*(np.clip(end, *DOMAINS[name]) for end in argument))
    if name.startswith(("besselj", "bessely")):
        return _oscillating(name, argument)
    if name == "cosh" or (name.startswith("besseli") and int(name[7:]) % 2 == 0):
        argument = _magnitudes(argument)
    ends = Interval.around(*map(in_numpy(name), argument))
    if name in ("sin", "cos"):
        crest = np.pi / 2 if name == "sin" else 0.0
        return Interval(
            np.where(_passes(argument, crest + np.pi, 2 * np.pi), -1.0, ends.low),
            np.where(_passes(argument, crest, 2 * np.pi), 1.0, ends.high),
        )
    if name == "tan":
        pole = _passes(argument, np.pi / 2, np.pi)
        return Interval(np.where(pole, -np.inf, ends.low), np.where(pole, np.inf, ends.high))
    return ends


def _oscillating(name: str, argument: Interval) -> Interval:
    """Bessel's J and Y bend by less than 1 where they turn, which bounds them beside the chord."""
    ends, sag = Interval.around(*map(in_numpy(name), argument)), argument.width**2 / 8
    return Interval(
        np.maximum(ends.low - sag, np.minimum(ends.low, -1)), np.minimum(ends.high + sag, 1)
    )


def _given(values: Values, name: Expr, arguments: list[Interval]) -> Interval:
    """A table of one argument is enclosed. Of anything else, only the diagonal is sampled."""
    (function,), table = values.evaluate([name], {}), values.tables.get(name.name, ())
    ends = [np.broadcast_arrays(*end) for end in zip(*arguments, strict=True)]
    middle = [(low + high) / 2 for low, high in zip(*ends, strict=True)]
    samples = [np.asarray(function(*points), float) for points in (*ends, middle)]
    if len(table) == 2:
        rows, entries = table
        first, last = np.searchsorted(rows, ends[0][0]), np.searchsorted(rows, ends[1][0])
        spans = np.stack([first, last], axis=-1).ravel()
        for extreme in np.minimum, np.maximum:
            inner = extreme.reduceat(np.append(entries, 0), spans)[::2].reshape(first.shape)
            samples.append(np.where(last > first, inner, samples[0]))
    return Interval.around(*samples)
