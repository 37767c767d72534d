"""Which equation and which conditions govern each field, judged by the sizes of their terms."""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from sympy import Expr

from dualnn.analysis.local.evolution import total_order
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import best_match, magnitude, terms
from dualnn.analysis.singular import degenerate_orders, regular
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart

_NOTHING = 1e-300
"""The size of a term that is absent, which has a logarithm."""
_Governing = tuple[Expr, BoundaryPart | None, float]
"""A residual, where it holds, and the size of the term in the field that it governs."""


def term_sizes(
    problem: LocalProblem, residual: Expr, lengths: Array, part: BoundaryPart | None = None
) -> list[tuple[int, tuple[int, ...], float]]:
    """(field, orders, size) of each term, for fields of size 1 that vary over `lengths`."""
    sizes = [
        (
            field,
            orders,
            magnitude(problem, coefficient, part) / float(np.prod(lengths**orders)),
        )
        for field, orders, coefficient in terms(residual, problem)
    ]
    return [term for term in sizes if term[2] > 0]


@lru_cache(maxsize=16)
def governing(problem: LocalProblem) -> tuple[Array, list[list[_Governing]]]:
    """Each field is governed by the equation and the conditions that hold its highest derivative.

    Returns the sizes (fields, fields) of the terms in each field's equation, and for each field
    those statements.
    """
    count, lengths = len(problem.fields), np.array(problem.box.lengths)
    residuals = [regular(problem, equation.residual) for equation in problem.equations]
    sizes, orders = np.zeros((2, count, count))
    for i, residual in enumerate(residuals):
        for field, derivative, size in term_sizes(problem, residual, lengths):
            sizes[i, field] = max(sizes[i, field], size)
            in_time = 0 if problem.time is None else derivative[problem.time]
            orders[i, field] = max(orders[i, field], 10 * in_time + sum(derivative))
    # The order decides, time first; then the size of the term; an absent field comes last of all.
    merit = 1e4 * orders + np.log(np.maximum(sizes, _NOTHING)) - np.where(sizes == 0, 1e7, 0)
    matched = best_match(np.round(merit.T))
    statements: list[list[_Governing]] = [
        [(residuals[i], None, max(sizes[i, field], _NOTHING))] for field, i in enumerate(matched)
    ]
    for condition, part in problem.located_conditions:
        row = term_sizes(problem, condition.residual, lengths, part)
        field = max(row or terms(condition.residual, problem), key=lambda term: sum(term[1]))[0]
        size = max((term[2] for term in row if term[0] == field), default=np.inf)
        statements[field].append((condition.residual, part, size))
    for part in problem.region_boundaries:
        for equation, integrand in part.sources.items():
            # The field is as large as its integrand makes it, on a part as long as the region.
            field = list(matched).index(equation)
            drive = integrand * part.lengths.sum() / part.region.area
            statements[field].append((drive, part, 1.0))
            for other, _, size in term_sizes(problem, drive, lengths, part):
                sizes[equation, other] = max(sizes[equation, other], size)
    return sizes[matched], statements


def have_enough_conditions(problem: LocalProblem, fields: Sequence[int]) -> bool:
    """Whether some fields govern as many conditions as the order of their equations asks for."""
    if not fields:
        return True
    statements = [governing(problem)[1][field] for field in fields]
    residuals, symbols = [rows[0][0] for rows in statements], problem.scope.fields
    orders = [total_order(residuals, [symbols[k] for k in fields], a) for a in problem.axes]
    counts = Counter(part for rows in statements for _, part, _ in rows[1:])
    rows = {k for k, e in enumerate(problem.equations) if regular(problem, e.residual) in residuals}
    for axis in {axis for axis, _ in problem.faces} - set(problem.periodic):
        faces = (axis, 0), (axis, 1)
        # On a degenerate face, boundedness stands for a condition.
        given = [max(counts[f], len(rows & degenerate_orders(problem, f).keys())) for f in faces]
        if sum(given) < orders[axis]:
            return False
    return all(
        2 * counts[part] >= max(orders[axis] for axis in part.region.plane)
        for part in problem.region_boundaries
    )
