"""Checks of a problem's data and conditions, made before anything is solved."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import sympy
from scipy.optimize import brentq, linear_sum_assignment
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.problem.box import Array, Side
from dualnn.problem.expressions import D, Given, Where
from dualnn.problem.problem import Problem, quoting

SAMPLES = 2001


def sample(problem: Problem, expression: Expr, side: Side | None = None) -> Array:
    """Values (SAMPLES,) at scattered points of the box or a face, for fields of size about 1."""
    generator, box = np.random.default_rng(0), problem.box
    values: dict[Any, Any] = {
        axis: generator.uniform(low, high, SAMPLES)
        for axis, low, high in zip(problem.axes, box.lower, box.upper, strict=True)
    }
    if side is not None:
        values[problem.axes[side[0]]] = np.full(SAMPLES, box.position(side))
    unknowns = (expression.free_symbols | expression.atoms(D)) - {*values, *problem.constants}
    values |= {unknown: generator.uniform(0.3, 0.7) for unknown in sorted(unknowns, key=str)}
    return problem.evaluate([expression], values)[0] + np.zeros(SAMPLES)


def vanishes_on(problem: Problem, expression: Expr, side: Side | None = None) -> bool:
    return expression == 0 or not sample(problem, expression, side).any()


def check_data(problem: Problem) -> None:
    """Data must be finite, and tables must cover the values they are asked for."""
    for statement in (*problem.equations, *problem.conditions):
        with quoting(statement.text):
            if not np.isfinite(sample(problem, statement.residual, statement.side)).all():
                raise ProblemError(
                    "it is not finite on its domain; check logs, roots and divisions"
                )
            for node in statement.residual.atoms(Given):
                if (name := node.args[0].name) in problem.tables:
                    sides = [(a, end) for a in range(len(problem.axes)) for end in (0, 1)]
                    places = [statement.side] if statement.side else [None, *sides]
                    asked = np.concatenate([sample(problem, node.args[1], s) for s in places])
                    low, high = problem.tables[name][0][[0, -1]]
                    if max(low - asked.min(), asked.max() - high) > 1e-9 * (high - low):
                        raise ProblemError(
                            f"table '{name}' covers {low:g} to {high:g}, but is needed from "
                            f"{asked.min():g} to {asked.max():g}; add rows"
                        )


def find_breaks(problem: Problem) -> tuple[tuple[float, ...], ...]:
    """For each axis, the interior coordinates at which data jump or kink."""
    switches = set()
    for statement in (*problem.equations, *problem.conditions):
        switches |= {node.args[0] for node in statement.residual.atoms(Where)}
        for node in statement.residual.atoms(Given):
            if node.args[0].name in problem.tables:
                switches |= {node.args[1] - row for row in problem.tables[node.args[0].name][0]}
    breaks = []
    for axis, low, high in zip(problem.axes, problem.box.lower, problem.box.upper, strict=True):
        along = (s for s in switches if s.free_symbols - set(problem.constants) == {axis})
        roots = sorted(root for s in along for root in _roots(problem, s, axis, low, high))
        gap = 1e-11 * (high - low)
        inside = pairwise([low, *(root for root in roots if root < high - gap)])
        breaks.append(tuple(root for before, root in inside if root - before > gap))
    return tuple(breaks)


def _roots(problem: Problem, switch: Expr, axis: Symbol, low: float, high: float) -> list[float]:
    def positive(coordinate: Any) -> Any:
        return np.where(problem.evaluate([switch], {axis: coordinate})[0] > 0, 1.0, -1.0)

    line = np.linspace(low, high, SAMPLES)
    changes = np.flatnonzero(np.diff(positive(line)))
    precision = 1e-16 * (high - low)
    return [brentq(positive, line[k], line[k + 1], xtol=precision, maxiter=500) for k in changes]


def terms(residual: Expr, problem: Problem) -> Iterator[tuple[int, tuple[int, ...], Expr]]:
    """(field, derivative orders by axis, frozen coefficient) of the linearised terms."""
    fields = [Symbol(name) for name in problem.fields]
    hidden = {node: sympy.Dummy() for node in residual.atoms(D)}
    flat = residual.xreplace(hidden)
    restore = {dummy: node for node, dummy in hidden.items()}
    for index, field in enumerate(fields):
        if flat.has(field):
            yield index, (0,) * len(problem.axes), flat.diff(field).xreplace(restore)
    for node, dummy in hidden.items():
        if flat.has(dummy):
            outer = flat.diff(dummy).xreplace(restore)
            for index, orders, inner in terms(node.args[0], problem):
                steps = zip(orders, problem.axes, strict=True)
                yield index, tuple(n + (axis == node.args[1]) for n, axis in steps), outer * inner


def check_conditions(problem: Problem) -> None:
    """Each axis needs as many conditions as the equations' order along it, on the right faces."""
    rows = [
        [term for term in terms(equation.residual, problem) if not vanishes_on(problem, term[2])]
        for equation in problem.equations
    ]
    box = problem.box
    for axis, name in enumerate(box.axes):
        given = [[c for c in problem.conditions if c.side == (axis, end)] for end in (0, 1)]
        orders = np.full((len(rows), len(rows)), -1000)
        for equation, row in enumerate(rows):
            for field, derivative, _ in row:
                orders[equation, field] = max(orders[equation, field], derivative[axis])
        order = int(orders[linear_sum_assignment(orders, maximize=True)].sum())
        if order < 0:
            raise ProblemError(
                "The equations do not determine every field; check that each appears."
            )
        highest = [term for row in rows for term in row if term[1][axis] == orders.max()]
        axis_of_symmetry = [
            order == 2 * len(rows) and _singular(problem, highest, (axis, end)) for end in (0, 1)
        ]
        counts = [len(conditions) for conditions in given]
        if axis in problem.periodic:
            wanted = [0, 0]
        elif name == "t" and (len(box.axes) > 1 or not counts[1]):
            wanted = [order, 0]
        elif sum(counts) == order and (len(box.axes) == 1 or order % 2 or "t" not in box.axes):
            wanted = counts
        else:
            wanted = [(order + 1) // 2, order // 2]
        if "t" in box.axes and name != "t" and order and axis not in problem.periodic:
            wanted = _inflow(problem, rows, axis) or wanted
        for end in (0, 1):
            label = box.label((axis, end))
            if counts[end] > wanted[end]:
                raise ProblemError(
                    f"Too many conditions at {label}: the equations take {wanted[end]} there, but "
                    f"have {', '.join(repr(c.text) for c in given[end])}. Remove or move one."
                )
            if counts[end] < wanted[end] and not axis_of_symmetry[end]:
                raise ProblemError(
                    f"A condition is missing at {label}: the equations need {wanted[end]} there "
                    f"and have {counts[end]}. Add one, as in '{problem.fields[0]} = 0 at {label}'."
                )


Term = tuple[int, tuple[int, ...], Expr]


def _singular(problem: Problem, highest: list[Term], side: Side) -> bool:
    """Whether a face is a singular point of the equations, like r = 0."""
    return all(vanishes_on(problem, term[2], side) for term in highest) or any(
        not np.isfinite(sample(problem, e.residual, side)).any() for e in problem.equations
    )


def _inflow(problem: Problem, rows: list[list[Term]], axis: int) -> list[int] | None:
    """Conditions per face for a scalar transport equation: one where the flow enters."""
    if len(rows) > 1 or any(sum(term[1]) > 1 for term in rows[0]):
        return None
    along, in_time = (
        sympy.Add(*(term[2] for term in rows[0] if term[1][j]))
        for j in (axis, problem.box.axes.index("t"))
    )
    if in_time == 0:
        return None
    wanted = []
    for end in (0, 1):
        entering = sample(problem, along * in_time, (axis, end)) * (1 - 2 * end) > 0
        if entering.any() and not entering.all():
            raise ProblemError(
                f"The flow enters through only part of {problem.box.label((axis, end))}; "
                "conditions on part of a face are not supported."
            )
        wanted.append(int(entering.all()))
    return wanted
