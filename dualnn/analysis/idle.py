"""The fields that nothing drives, and that are therefore zero."""

from collections.abc import Sequence

import sympy
from sympy import Expr, Symbol

from dualnn.analysis.governing import governing, have_enough_conditions
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.system import System
from dualnn.language.expressions import D, without


def idle_part(system: System) -> tuple[list[int], list[int]]:
    """The primal fields that stay zero if they start so, and the equations in them alone."""
    problem = system.problem
    idle = idle_fields(problem)
    for field, (inner, _) in system.definitions.items():
        if _is_zero(problem, inner, [system.fields[index] for index in idle]):
            idle.append(field)
    zeros = [system.fields[index] for index in idle]
    parts = None, *problem.region_boundaries
    terms = [term for part in parts for term in system.lagrangian(part).items()]
    active = {row for (row, _), term in terms if not _is_zero(problem, term, zeros)}
    return idle, sorted(set(range(len(system.duals))) - active)


def idle_fields(problem: LocalProblem) -> list[int]:
    """The declared fields whose own equations and conditions are homogeneous, and determine them.

    With u_xx = M and M_xx = 0, four conditions on u leave M none of its own, and so drive it.
    """
    statements, idle = governing(problem)[1], list(range(len(problem.fields)))
    while True:
        zeros = [problem.scope.fields[field] for field in idle]
        kept = [
            field
            for field in idle
            if all(_is_zero(problem, residual, zeros) for residual, *_ in statements[field])
        ]
        if kept == idle and not have_enough_conditions(problem, idle):
            kept = [field for field in idle if have_enough_conditions(problem, [field])]
            kept = [] if kept == idle else kept
        if kept == idle:
            return idle
        idle = kept


def _is_zero(problem: LocalProblem, expression: Expr, fields: Sequence[Symbol]) -> bool:
    """Whether it vanishes with some fields. That is decided on the symbols, since samples can miss
    narrow data."""
    zeros = [k for k, value in problem.constants.items() if isinstance(value, float) and value == 0]
    left = expression.xreplace(dict.fromkeys([*zeros, *fields], sympy.S.Zero))
    while nodes := [node for node in left.atoms(D) if node.args[0] == 0]:
        left = without(left, nodes)
    return bool(left == 0)
