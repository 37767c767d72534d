"""The set in a plane where a switch is positive, with the curves among which its edge lies."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.arrays import Array
from dualnn.domain.breaks import breaks_in
from dualnn.geometry.box import Box
from dualnn.geometry.continuation import Untraceable
from dualnn.geometry.curves import Curve, Ellipse, Segment, Traced, length, turned
from dualnn.geometry.shapes import Shape
from dualnn.geometry.tracing import traced
from dualnn.geometry.zeros import sign_changes
from dualnn.language.expressions import Given, Inside, Where, outermost, without
from dualnn.language.intervals import Interval, enclose
from dualnn.language.statements import Statement
from dualnn.language.values import Values

MOST_BRANCHES = 64
MOST_LINES = 200
"""A switch along one axis may change so often."""
FACTORED_OPERATIONS = 30
"""Polynomials up to this size are factorised, since two curves that cross cannot be traced."""
SHORTEST_PART = 1e-9
"""A part of a traced curve below this share of one of its polygon's edges is a touch."""
MEAN_VALUE_REACH = 0.6
"""From the middle of a rectangle, its points are half its sides away; the rest is for rounding."""

Guards = tuple[tuple[Expr, bool], ...]
"""Switches, each with whether it must be positive."""


def is_stepwise(expression: Expr, axes: Sequence[Symbol]) -> bool:
    """Whether an expression depends on some axes only through the choice of its branches."""
    if isinstance(expression, Where):
        return all(is_stepwise(branch, axes) for branch in expression.args[1:])
    return expression not in axes and all(is_stepwise(part, axes) for part in expression.args)


class Levels:
    """For switches in a problem's two `axes` in space, within the `rectangle` (2, 2) of its box."""

    def __init__(self, box: Box, values: Values, axes: Sequence[Symbol]) -> None:
        self.box, self.values, self.axes = box, values, tuple(axes)
        self.indices = [box.axes.index(axis.name) for axis in axes]
        self.rectangle = np.array([box.lower, box.upper])[:, self.indices]
        self.known: dict[Expr, tuple[Curve, ...]] = {}

    def at(self, expressions: Sequence[Expr], points: Any) -> list[Any]:
        """Each (…), at points (…, 2) in NumPy or torch."""
        known = {axis: points[..., k] for k, axis in enumerate(self.axes)}
        return [value + 0 * points[..., 0] for value in self.values.evaluate(expressions, known)]

    def shape(self, switch: Expr) -> Shape:
        """Where a switch is positive; or Untraceable."""
        with np.errstate(all="ignore"):
            return Shape(lambda points: self.at([switch], points)[0] > 0, self._curves(switch))

    def stripes(self, index: int, positions: Sequence[float]) -> Shape:
        """Every other stripe between ascending positions along one of the two axes."""
        lines = tuple(self._line_across(index, position) for position in positions)
        return Shape(lambda points: np.searchsorted(positions, points[..., index]) % 2 == 1, lines)

    def _line_across(self, index: int, position: float) -> Segment:
        ends = self.rectangle.copy()
        ends[:, index] = position
        return Segment(*ends)

    def _curves(self, switch: Expr) -> tuple[Curve, ...]:
        if switch not in self.known:
            self.known[switch] = tuple(self._found(switch))
        return self.known[switch]

    def _found(self, switch: Expr) -> Iterator[Curve]:
        if isinstance(switch, Given) and isinstance(switch.args[0], Inside):
            yield from self.values.evaluate([switch.args[0]], {})[0].curves
            return
        for node in sorted(switch.atoms(Where), key=str):
            yield from self._curves(node.args[0])
        if is_stepwise(switch, self.axes):
            return
        if not all(switch.has(axis) for axis in self.axes):
            yield from self._lines(switch)
            return
        for count, (branch, guards) in enumerate(_branches(switch)):
            if count > MOST_BRANCHES:
                raise Untraceable
            yield from self._zeros(branch, guards)

    def _lines(self, switch: Expr) -> list[Curve]:
        """Those of a switch that depends on one axis."""
        index = 0 if switch.has(self.axes[0]) else 1
        if not switch.has(Given, Where) and not switch.diff(self.axes[index]).has(*self.axes):
            zero, one = self.at([switch], np.outer([0.0, 1.0], np.ones(2)))[0]
            (slope,) = self.values.evaluate([switch.diff(self.axes[index])], {})
            return [self._line_across(index, -zero / slope)] if one != zero else []
        test = Statement(str(switch), Where(switch, 1, 0))
        positions = breaks_in(self.box, self.values, [test])[self.indices[index]]
        if len(positions) > MOST_LINES:
            raise Untraceable
        return list(self.stripes(index, positions).curves)

    def _zeros(self, level: Expr, guards: Guards) -> list[Curve]:
        """Curves that hold the zeros of a smooth function, at least where its guards hold."""
        if not all(level.has(axis) for axis in self.axes):
            return list(self._curves(level))
        if level.has(Given):
            raise Untraceable
        if (simple := self._line_or_ellipse(level)) is not None:
            return simple
        is_small = level.is_polynomial() and sympy.count_ops(level) < FACTORED_OPERATIONS
        factors = sympy.Mul.make_args(sympy.factor(level) if is_small else level)
        factors = [f.base if f.is_Pow and f.exp.is_number else f for f in factors]
        varying = [factor for factor in factors if factor.has(*self.axes)]
        if len(varying) > 1 or (level.is_Pow and varying != [level]):
            return [curve for factor in varying for curve in self._zeros(factor, guards)]
        if (squared := _without_root(level, self.axes)) is not None:
            rational, radicand, sign = squared
            return [
                *self._zeros(rational, (*guards, (sign, False))),
                *self._zeros(radicand, guards),
            ]
        partials = [level.diff(axis) for axis in self.axes]
        function: Any = partial(self.at, [level, *partials])
        # Only a polynomial's second derivatives are cheap enough to narrow the bounds on the first.
        is_polynomial = level.is_polynomial(*self.axes)
        bends = [[entry.diff(axis) for axis in self.axes if is_polynomial] for entry in partials]
        bounds = partial(self._bounds, level, partials, bends, guards)
        curves = traced(function, bounds, self.rectangle)
        return [part for curve in curves for part in self._guarded(curve, guards)]

    def _line_or_ellipse(self, level: Expr) -> list[Curve] | None:
        partials = [level.diff(axis) for axis in self.axes]
        bends = [entry.diff(axis) for entry in partials for axis in self.axes]
        if not level.is_polynomial(*self.axes) or any(bend.has(*self.axes) for bend in bends):
            return None
        centre, reach = self.rectangle.mean(axis=0), length(np.ptp(self.rectangle, axis=0))
        hessian = np.reshape(self.at(bends, centre), (2, 2))
        if not hessian.any():
            value, *rest = self.at([level, *partials], centre)
            if not (steepness := length(gradient := np.array(rest))) > 0:
                return []
            foot, along = centre - value * gradient / steepness**2, turned(gradient) / steepness
            return [Segment(foot - reach * along, foot + reach * along)]
        curvatures, directions = np.linalg.eigh(hessian)
        if not curvatures.prod() > np.finfo(float).eps * (curvatures**2).max():
            return None
        for _ in range(2):  # the second step mends the rounding of the first
            centre = centre - np.linalg.solve(hessian, self.at(partials, centre))
        squares = -2 * self.at([level], centre)[0] / curvatures
        if not squares.min() > (np.finfo(float).eps * reach) ** 2 / np.finfo(float).eps ** 0.5:
            return []
        return [Ellipse(centre, directions * np.sqrt(squares) @ directions.T)]

    def _bounds(
        self,
        level: Expr,
        partials: list[Expr],
        bends: list[list[Expr]],
        guards: Guards,
        lows: Array,
        highs: Array,
    ) -> tuple[Array, Array, Array]:
        known = {axis: Interval(lows[:, k], highs[:, k]) for k, axis in enumerate(self.axes)}

        def bounded(expression: Expr, derivatives: list[Interval]) -> Interval:
            """Where terms cancel, the mean value theorem gives much narrower bounds."""
            low, high = (
                end + np.zeros(len(lows)) for end in enclose(self.values, expression, known)
            )
            if not derivatives:
                return Interval(low, high)
            pairs = zip(derivatives, (highs - lows).T, strict=True)
            change = MEAN_VALUE_REACH * sum(entry.magnitude * width for entry, width in pairs)
            (middle,) = self.at([expression], (lows + highs) / 2)
            return Interval(np.fmax(low, middle - change), np.fmin(high, middle + change))

        steep = [
            bounded(entry, [bounded(bend, []) for bend in row])
            for entry, row in zip(partials, bends, strict=True)
        ]
        heights = bounded(level, steep)
        may_vanish = (heights.low <= 0) & (heights.high >= 0)
        for switch, is_positive in guards:
            bounds = bounded(switch, [])
            may_vanish &= bounds.high >= 0 if is_positive else bounds.low <= 0
        least, greatest = np.transpose(steep, (1, 2, 0))
        return may_vanish, least, greatest

    def _guarded(self, curve: Traced, guards: Guards) -> list[Traced]:
        """The parts of a curve on which its guards hold."""

        def holds(parameters: Array) -> Array:
            values = self.at([switch for switch, _ in guards], curve.at(parameters))
            wanted = np.array([is_positive for _, is_positive in guards])
            return np.asarray(((np.array(values) > 0) == wanted[:, None]).all(axis=0))

        if not guards:
            return [curve]
        stops = list(sign_changes(holds, curve.samples))
        if not stops:
            return [curve] if holds(np.array([curve.end / 2]))[0] else []
        stops = [*stops, stops[0] + curve.end] if curve.closed else [0, *stops, curve.end]
        spans = [(start, end) for start, end in pairwise(stops) if end - start > SHORTEST_PART]
        return [curve.part(*span) for span in spans if holds(np.array([np.mean(span)]))[0]]


def _branches(expression: Expr, guards: Guards = ()) -> Iterator[tuple[Expr, Guards]]:
    """The smooth functions of which an expression is made, and where each is taken."""
    nodes = outermost(expression, (Where,))
    if not nodes:
        yield expression, guards
        return
    switch, above, below = (node := min(nodes, key=str)).args
    if above == below:
        yield from _branches(expression.xreplace({node: above}), guards)
        return
    for branch, is_positive in (above, True), (below, False):
        if (switch, not is_positive) not in guards:
            yield from _branches(
                expression.xreplace({node: branch}), (*guards, (switch, is_positive))
            )


def _without_root(level: Expr, axes: Sequence[Symbol]) -> tuple[Expr, Expr, Expr] | None:
    """For a + b√g, whose slope is infinite where g = 0: a² − b²g, then g, and then ab, which is
    negative at the zeros that squaring has not added."""
    for root in sorted(level.atoms(sympy.Pow), key=str):
        if root.exp in (sympy.S.Half, sympy.Float(0.5)) and root.has(*axes):
            hidden = level.xreplace({root: (dummy := sympy.Dummy())})
            factor = hidden.diff(dummy)
            if not factor.has(dummy):
                rest = without(hidden, [dummy])
                return rest**2 - factor**2 * root.base, root.base, rest * factor
    return None
