"""The positions along each axis where a problem's data jump or kink."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from sympy import Expr, Symbol

from dualnn.arrays import Array
from dualnn.domain.sources import Source
from dualnn.errors import ProblemError
from dualnn.geometry.box import Box
from dualnn.geometry.zeros import bisected
from dualnn.language.expressions import Given, switches_in
from dualnn.language.intervals import Interval, enclose
from dualnn.language.statements import Statement, quoting
from dualnn.language.values import Values

FIRST_BRACKETS = 2048
BRANCHING = 16
"""Each round cuts a bracket into so many."""
ROUNDS = 14
"""Enough to go from the first brackets to neighbouring floats."""
MAX_BRACKETS = 100_000
"""The most positions at which one switch may change."""
SEPARATION = 1e-11
"""Breaks closer than this share of their axis are one: no cell fits between them."""


def breaks_in(
    box: Box, values: Values, statements: Sequence[Statement], sources: Iterable[Source] = ()
) -> tuple[tuple[float, ...], ...]:
    """For each axis, the interior coordinates at which data jump or kink along it alone."""
    found: list[list[Array]] = [[np.zeros(0)] for _ in box.axes]
    for axis, position in sources:
        found[axis].append(np.array([position]))
    for statement in statements:
        with quoting(statement.text):
            for axis, zeros in _zeros(box, values, statement):
                found[axis].append(zeros)
    breaks = []
    for parts, low, high in zip(found, box.lower, box.upper, strict=True):
        zeros = np.sort(np.concatenate(parts))
        gap = max(SEPARATION * (high - low), 4 * np.spacing(max(abs(low), abs(high))))
        zeros = zeros[zeros < high - gap]
        breaks.append(tuple(zeros[np.diff(zeros, prepend=low) > gap].tolist()))
    return tuple(breaks)


def table_arguments(values: Values, residual: Expr) -> Iterator[tuple[str, Expr, Array]]:
    """(table, argument, the table's abscissae for it) wherever a table is used."""
    for node in residual.atoms(Given):
        name, lines = node.args[0].name, values.tables.get(node.args[0].name, ())[:-1]
        yield from ((name, *pair) for pair in zip(node.args[1:], lines, strict=False))


def sole_axis(box: Box, values: Values, expression: Expr, fixed: int | None) -> int | None:
    """The axis on which an expression depends, if it has no field and no other but `fixed`."""
    names = {symbol.name for symbol in expression.free_symbols - values.constants.keys()}
    if fixed is not None:
        names.discard(box.axes[fixed])
    return box.axes.index(names.pop()) if len(names) == 1 and names <= set(box.axes) else None


def _zeros(box: Box, values: Values, statement: Statement) -> Iterator[tuple[int, Array]]:
    """(axis, positions) for each switch and table in a statement that varies along one axis."""
    fixed, face = None, {}
    if statement.face is not None:
        fixed = statement.face[0]
        face = {Symbol(box.axes[fixed]): np.float64(box.position(statement.face))}
    for switch in switches_in(statement.residual):
        if (axis := sole_axis(box, values, switch, fixed)) is not None:
            yield axis, _Line(box, values, switch, axis, face).sign_changes()
    for _, argument, rows in table_arguments(values, statement.residual):
        if (axis := sole_axis(box, values, argument, fixed)) is not None:
            yield axis, _Line(box, values, argument, axis, face).crossings(rows)


class _Line:
    """An expression along one axis, with another one perhaps fixed on a `face`."""

    def __init__(
        self, box: Box, values: Values, expression: Expr, axis: int, face: dict[Expr, np.float64]
    ) -> None:
        self.values, self.expression, self.face = values, expression, face
        self.symbol = Symbol(box.axes[axis])
        count = FIRST_BRACKETS
        if expression.has(Given):  # the bounds on a callable are only samples
            count *= BRANCHING
        self.samples = np.linspace(box.lower[axis], box.upper[axis], count + 1)

    def at(self, points: Array) -> Array:
        return self.values.evaluate([self.expression], {self.symbol: points, **self.face})[0]

    def sign_changes(self) -> Array:
        """Brackets are cut for as long as their bounds allow a change, so no window is missed."""
        known = {axis: Interval(value, value) for axis, value in self.face.items()}
        lines = self.samples[None]
        for _ in range(ROUNDS):
            positive = self.at(lines) > 0
            certain = positive[:, :-1] != positive[:, 1:]
            brackets = Interval(lines[:, :-1], lines[:, 1:])
            bounds = enclose(self.values, self.expression, known | {self.symbol: brackets})
            kept = certain | (bounds.switches & (brackets.width > 0))
            if certain.sum() > MAX_BRACKETS:
                raise ProblemError(
                    f"it switches more than {MAX_BRACKETS} times along {self.symbol}; "
                    "shorten the axis, or use its mean"
                )
            if kept.sum() > MAX_BRACKETS / BRANCHING + 2 * certain.sum():
                kept = certain  # terms that cancel keep the bounds wide
            if not kept.any():
                break
            lines = np.linspace(brackets.low[kept], brackets.high[kept], BRANCHING + 1, axis=1)
        return brackets.high[certain]

    def crossings(self, levels: Array) -> Array:
        """Where the expression passes any of the ascending `levels`."""
        rank = np.searchsorted(levels, self.at(self.samples))
        counts = np.abs(np.diff(rank))
        bracket = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(bracket)) - np.repeat(np.cumsum(counts) - counts, counts)
        level = levels[np.minimum(rank[:-1], rank[1:])[bracket] + within]
        left, right = self.samples[bracket], self.samples[bracket + 1]
        return bisected(lambda points: self.at(points) > level, left, right)
