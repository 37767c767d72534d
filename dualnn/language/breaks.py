"""The places along each axis where a problem's data jump or kink."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from sympy import Expr

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.language.declarations import Declarations
from dualnn.language.expressions import Given, Where
from dualnn.language.intervals import Interval, enclose
from dualnn.language.statements import Statement, quoting

FIRST_BRACKETS = 2048
BRANCHING = 16
"""Each round cuts a bracket into so many."""
ROUNDS = 14
"""Enough to go from the first brackets to neighbouring floats."""
MAX_BRACKETS = 100_000
"""The most places at which one switch may change."""
SEPARATION = 1e-11
"""Breaks closer than this share of their axis are one: no cell fits between them."""


def breaks_in(
    problem: Declarations, statements: Sequence[Statement]
) -> tuple[tuple[float, ...], ...]:
    """For each axis, the interior coordinates at which data jump or kink along it alone."""
    found: list[list[Array]] = [[np.zeros(0)] for _ in problem.axes]
    for statement in statements:
        for mark in statement.residual.free_symbols & problem.sources.keys():
            found[problem.sources[mark].axis].append(np.array([problem.sources[mark].position]))
        with quoting(statement.text):
            for axis, roots in _roots(problem, statement):
                found[axis].append(roots)
    breaks = []
    for parts, low, high in zip(found, problem.box.lower, problem.box.upper, strict=True):
        roots = np.sort(np.concatenate(parts))
        gap = max(SEPARATION * (high - low), 4 * np.spacing(max(abs(low), abs(high))))
        roots = roots[roots < high - gap]
        breaks.append(tuple(roots[np.diff(roots, prepend=low) > gap].tolist()))
    return tuple(breaks)


def table_arguments(problem: Declarations, residual: Expr) -> Iterator[tuple[str, Expr, Array]]:
    """(table, argument, the table's abscissae for it) wherever a table is used."""
    for node in residual.atoms(Given):
        name, lines = node.args[0].name, problem.tables.get(node.args[0].name, ())[:-1]
        yield from ((name, *pair) for pair in zip(node.args[1:], lines, strict=False))


def sole_axis(problem: Declarations, expression: Expr, fixed: int | None) -> int | None:
    """The axis on which an expression depends, if it has no field and no other but `fixed`."""
    names = expression.free_symbols - set(problem.constants)
    if fixed is not None:
        names = names - {problem.axes[fixed]}
    if len(names) == 1 and names <= set(problem.axes):
        return problem.axes.index(names.pop())
    return None


def _roots(problem: Declarations, statement: Statement) -> Iterator[tuple[int, Array]]:
    """(axis, places) for each of a statement's switches and tables that varies along one axis."""
    fixed, face = None, {}
    if statement.side is not None:
        fixed = statement.side[0]
        face = {problem.axes[fixed]: np.float64(problem.box.position(statement.side))}
    for switch in {node.args[0] for node in statement.residual.atoms(Where)}:
        if (axis := sole_axis(problem, switch, fixed)) is not None:
            yield axis, _Line(problem, switch, axis, face).sign_changes()
    for _, argument, rows in table_arguments(problem, statement.residual):
        if (axis := sole_axis(problem, argument, fixed)) is not None:
            yield axis, _Line(problem, argument, axis, face).crossings(rows)


class _Line:
    """An expression along one axis, with another one perhaps fixed on a `face`."""

    def __init__(
        self, problem: Declarations, expression: Expr, axis: int, face: dict[Expr, np.float64]
    ) -> None:
        self.problem, self.expression, self.face = problem, expression, face
        self.symbol = problem.axes[axis]
        count = FIRST_BRACKETS
        if expression.has(Given):  # the bounds on a callable are only samples
            count *= BRANCHING
        self.samples = np.linspace(problem.box.lower[axis], problem.box.upper[axis], count + 1)

    def values(self, points: Array) -> Array:
        return self.problem.evaluate([self.expression], {self.symbol: points, **self.face})[0]

    def sign_changes(self) -> Array:
        """Brackets are cut for as long as their bounds allow a change, so no window is missed."""
        known = {axis: Interval(value, value) for axis, value in self.face.items()}
        lines = self.samples[None]
        for _ in range(ROUNDS):
            positive = self.values(lines) > 0
            certain = positive[:, :-1] != positive[:, 1:]
            brackets = Interval(lines[:, :-1], lines[:, 1:])
            bounds = enclose(self.problem, self.expression, known | {self.symbol: brackets})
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
        rank = np.searchsorted(levels, self.values(self.samples))
        counts = np.abs(np.diff(rank))
        bracket = np.repeat(np.arange(len(counts)), counts)
        within = np.arange(len(bracket)) - np.repeat(np.cumsum(counts) - counts, counts)
        level = levels[np.minimum(rank[:-1], rank[1:])[bracket] + within]
        left, right = self.samples[bracket], self.samples[bracket + 1]
        return _bisect(lambda points: self.values(points) > level, left, right)


def _bisect(test: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """In each bracket, the first point at which a test differs from that at its left end."""
    at_left = test(left)
    for _ in range(ROUNDS * int(np.log2(BRANCHING))):
        middle = (left + right) / 2
        same = test(middle) == at_left
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
