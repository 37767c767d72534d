"""When a problem with other values of its constants can keep the system that was derived."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy

from dualnn.analysis.checks.data import check_data
from dualnn.analysis.checks.posedness import check_posedness
from dualnn.analysis.first_order.derivation import derive
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import (
    coefficient_values,
    is_periodic,
    terms,
    typical_state,
    unknowns_in,
)
from dualnn.analysis.system import System


def system_of(problem: LocalProblem, systems: list[System]) -> System:
    """One of the earlier `systems` if it would be derived again; else a new one, added to them."""
    for earlier in systems:
        if _pattern(problem) == _pattern(earlier.problem):
            check_data(problem)
            if not _is_judged_by_signs(problem):
                check_posedness(problem)
            return replace(earlier, problem=problem, derived=earlier)
    systems.append(derive(problem))
    return systems[-1]


@lru_cache(maxsize=16)
def _pattern(problem: LocalProblem) -> list[object]:
    """What the derivation has asked of the numbers: where the coefficients vanish, their signs,
    whether they are periodic, and which powers are whole."""
    found: list[object] = []
    for statement, boundary in problem.located_statements:
        for _, _, factor in terms(statement.residual, problem):
            if not factor.has(*problem.constants):
                continue
            if not factor.free_symbols - problem.constants.keys():
                found.append(np.sign(problem.evaluate([factor], {})[0]))
                continue
            for where in [boundary] if boundary else [None, *problem.boundary_parts]:
                state = typical_state(problem, unknowns_in(problem, [factor]), where)
                signs = np.sign(coefficient_values(problem, factor, state, where))
                found.append([(signs == sign).any() for sign in (-1, 0, 1)])
            found += [is_periodic(problem, factor, axis) for axis in problem.periodic]
        for power in sorted(statement.residual.atoms(sympy.Pow), key=str):
            if set() < power.exp.free_symbols <= problem.constants.keys():
                (exponent,) = problem.evaluate([power.exp], {})
                found.append((exponent > 0, exponent % 1 == 0))
    return found


def _is_judged_by_signs(problem: LocalProblem) -> bool:
    """Whether the signs of its coefficients alone say if a problem is well posed: for one field,
    with no mixed derivative and no condition on several derivatives. The data of a free constant
    must also balance."""
    if len(problem.fields) > 1:
        return False
    (equation,) = problem.equations
    if any(np.count_nonzero(term.orders) > 1 for term in terms(equation.residual, problem)):
        return False
    return all(
        len({term.orders for term in terms(condition.residual, problem) if any(term.orders)}) < 2
        for condition, boundary in problem.located_conditions
        if isinstance(boundary, tuple)
    )
