"""Checks of a problem's data."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import sample
from dualnn.domain.breaks import table_arguments
from dualnn.errors import ProblemError
from dualnn.language.expressions import Where
from dualnn.language.statements import quoting


def _data(expression: Expr, fields: Sequence[Symbol]) -> Iterator[Expr]:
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


def check_data(problem: LocalProblem) -> None:
    """Data must be finite, and tables must cover the values they are asked for."""
    fields = problem.scope.fields
    for statement, boundary in problem.located_statements:
        with quoting(statement.text):
            parts = {part for part in _data(statement.residual, fields) if not part.is_Atom}
            if not all(np.isfinite(sample(problem, part, boundary)).all() for part in parts):
                raise ProblemError(
                    "it is not finite on its domain; check logs, roots and divisions"
                )
            for name, argument, line in table_arguments(problem.values, statement.residual):
                if argument.has(*fields):  # only the solution can tell
                    continue
                sampled = [boundary] if boundary else [None, *problem.boundary_parts]
                asked = np.concatenate([sample(problem, argument, where) for where in sampled])
                low, high = line[[0, -1]]
                if max(low - asked.min(), asked.max() - high) > 1e-9 * (high - low):
                    raise ProblemError(
                        f"table '{name}' covers {low:g} to {high:g}, but is needed from "
                        f"{asked.min():g} to {asked.max():g}; add rows"
                    )
