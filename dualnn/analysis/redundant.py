"""Conditions on degenerate faces that the regular solution meets by itself, or not at all."""

from functools import lru_cache

import numpy as np

from dualnn.analysis.chain_rule import expanded, partials
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import NEAR, fields_in, terms, unknowns_in, vanishes_on
from dualnn.analysis.singular import degenerate_orders, linearised, median_near, regular
from dualnn.errors import ProblemError
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import D, without
from dualnn.language.statements import Statement


def imposed_conditions(problem: LocalProblem) -> list[Statement]:
    """The conditions that the first-order system has to impose."""
    left_out = redundant_conditions(problem)
    return [condition for condition in problem.conditions if condition not in left_out]


@lru_cache(maxsize=16)
def redundant_conditions(problem: LocalProblem) -> tuple[Statement, ...]:
    """The conditions that a degenerate face makes surplus, since the regular solution is settled
    without them. They are not imposed, so a solution must be checked against them."""
    found = [c for c in problem.conditions if c.face and _is_redundant(problem, c, c.face)]
    if len(problem.axes) > 1 or not found:
        return tuple(found)
    # In a homogeneous ODE, a value such as Legendre's u(1) = 1 sets the scale. It is imposed, and
    # one condition at the other end is checked in its place.
    others = [c for c in problem.conditions if c not in found]
    if all(_is_homogeneous(problem, s) for s in (*problem.equations, *others)):
        for value in found:
            assert value.face is not None
            free = not value.residual.has(D) and not _is_closed(problem, value, value.face)
            if free and not _is_homogeneous(problem, value):
                opposite = [c for c in others if c.face != value.face]
                return (*(c for c in found if c != value), *opposite[:1])
    return tuple(found)


def _is_redundant(problem: LocalProblem, condition: Statement, face: BoxFace) -> bool:
    """Whether a condition is on fields whose highest derivatives all vanish on its face."""
    if not degenerate_orders(problem, face):
        return False
    fields, rows = fields_in(problem, [condition]), linearised(problem)
    across = [term for row in rows for term in row if term.field in fields and term.orders[face[0]]]
    order = max((term.orders[face[0]] for term in across), default=0)
    for field in {term.field for term in across}:
        of_field = [term for term in across if term.field == field]
        top = max(term.orders[face[0]] for term in of_field)
        highest = [term.coefficient for term in of_field if term.orders[face[0]] == top]
        if not all(vanishes_on(problem, coefficient, face) for coefficient in highest):
            return False
    starts_ode = len(problem.axes) == 1 and all(c.face == face for c in problem.conditions)
    if starts_ode or face[0] == problem.time:
        return order == 1 and _attracts(problem, fields, face)
    if order == 2 and len(problem.axes) > 1:
        _check_not_held(problem, condition, face)
    return order in (1, 2)  # of a higher order, several solutions are bounded


def _is_closed(problem: LocalProblem, condition: Statement, face: BoxFace) -> bool:
    """Whether the equations on a condition's face hold no derivative of its fields across it."""
    fields = condition.residual.free_symbols & set(problem.scope.fields)
    for equation in problem.equations:
        for node, entry in partials(expanded(problem, regular(problem, equation.residual))).items():
            crosses = any(inner.args[1] == problem.axes[face[0]] for inner in node.atoms(D))
            if crosses and node.has(*fields) and not vanishes_on(problem, entry, face):
                return False
    return True


def _attracts(problem: LocalProblem, fields: set[int], face: BoxFace) -> bool:
    """Whether a·u' + c·u = f has one bounded solution from a face where a vanishes.

    The others go as a power of the distance, which is negative if c/a is positive inwards.
    """
    for equation in degenerate_orders(problem, face):
        residual = expanded(problem, regular(problem, problem.equations[equation].residual))
        sums = np.zeros(2)
        for field, orders, coefficient in terms(residual, problem):
            if field in fields and sum(orders) == orders[face[0]] <= 1:
                sums[orders[face[0]]] += median_near(problem, coefficient, face, NEAR)
        if sums[1] != 0:
            return bool(sums.prod() * (1 - 2 * face[1]) > 0)
    return False


def _check_not_held(problem: LocalProblem, condition: Statement, face: BoxFace) -> None:
    """Refuse a constant value on the axis of a cylinder, where no source could keep it so."""
    constant = not condition.residual.has(D, *problem.axes)
    unforced = all(_is_homogeneous(problem, equation) for equation in problem.equations)
    if constant and unforced and not _is_closed(problem, condition, face):
        raise ProblemError(
            f"'{condition.text}' cannot be imposed: the equations are singular at "
            f"{problem.box.label(face)}, and their bounded solution takes its own value there. "
            "On the axis of a cylinder or sphere, state no condition."
        )


def _is_homogeneous(problem: LocalProblem, statement: Statement) -> bool:
    unknowns = unknowns_in(problem, [statement.residual])
    data = without(statement.residual, unknowns)
    return vanishes_on(problem, data, statement.face)
