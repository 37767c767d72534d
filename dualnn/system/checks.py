"""Checks of a problem's data, and the places where they jump."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.geometry.polynomials import Array
from dualnn.problem.expressions import Given, Where
from dualnn.problem.specification import Specification, quoting
from dualnn.system.sampling import SAMPLES, sample


def _data(expression: Expr, fields: list[Symbol]) -> Iterator[Expr]:
    """The largest parts that hold no field. A branch of `where` counts only where it is taken."""
    if not expression.has(*fields):
        yield expression
    elif isinstance(expression, Where):
        switch, above, below = expression.args
        if not switch.has(*fields):
            yield from (Where(switch, part, sympy.S.Zero) for part in _data(above, fields))
            yield from (Where(switch, sympy.S.Zero, part) for part in _data(below, fields))
    else:
        for part in expression.args:
            yield from _data(part, fields)


def check_data(problem: Specification) -> None:
    """Data must be finite, and tables must cover the values they are asked for."""
    fields = [Symbol(name) for name in problem.fields]
    for statement in (*problem.equations, *problem.conditions):
        with quoting(statement.text):
            parts = {part for part in _data(statement.residual, fields) if not part.is_Atom}
            if not all(np.isfinite(sample(problem, part, statement.side)).all() for part in parts):
                raise ProblemError(
                    "it is not finite on its domain; check logs, roots and divisions"
                )
            for name, argument, line in _table_arguments(problem, statement.residual):
                sides = [(a, end) for a in range(len(problem.axes)) for end in (0, 1)]
                places = [statement.side] if statement.side else [None, *sides]
                asked = np.concatenate([sample(problem, argument, side) for side in places])
                low, high = line[[0, -1]]
                if max(low - asked.min(), asked.max() - high) > 1e-9 * (high - low):
                    raise ProblemError(
                        f"table '{name}' covers {low:g} to {high:g}, but is needed from "
                        f"{asked.min():g} to {asked.max():g}; add rows"
                    )


def _table_arguments(problem: Specification, residual: Expr) -> Iterator[tuple[str, Expr, Array]]:
    """(table, argument, the table's abscissae for it) wherever a table is used."""
    for node in residual.atoms(Given):
        name, lines = node.args[0].name, problem.tables.get(node.args[0].name, ())[:-1]
        yield from ((name, *pair) for pair in zip(node.args[1:], lines, strict=False))


def find_breaks(problem: Specification) -> tuple[tuple[float, ...], ...]:
    """For each axis, the interior coordinates at which data jump or kink."""
    switches = set()
    for statement in (*problem.equations, *problem.conditions):
        switches |= {node.args[0] for node in statement.residual.atoms(Where)}
        for _, argument, line in _table_arguments(problem, statement.residual):
            switches |= {argument - row for row in line}
    breaks = []
    for axis, low, high in zip(problem.axes, problem.box.lower, problem.box.upper, strict=True):
        along = (s for s in switches if s.free_symbols - set(problem.constants) == {axis})
        roots = sorted(root for s in along for root in _roots(problem, s, axis, low, high))
        gap = 1e-11 * (high - low)
        inside = pairwise([low, *(root for root in roots if root < high - gap)])
        breaks.append(tuple(root for before, root in inside if root - before > gap))
    return tuple(breaks)


def _roots(
    problem: Specification, switch: Expr, axis: Symbol, low: float, high: float
) -> list[float]:
    def positive(coordinate: Any) -> Any:
        return np.where(problem.evaluate([switch], {axis: coordinate})[0] > 0, 1.0, -1.0)

    line = np.linspace(low, high, SAMPLES)
    changes = np.flatnonzero(np.diff(signs := positive(line)))
    left, right = line[changes], line[changes + 1]
    for _ in range(7):  # each round narrows the brackets 256 times
        inner = np.linspace(left, right, 257)
        first = (positive(inner) != signs[changes]).argmax(axis=0)
        left, right = (inner[k, range(len(changes))] for k in (np.maximum(first - 1, 0), first))
    return right.tolist()
