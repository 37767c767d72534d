"""States at which to freeze the coefficients of nonlinear equations, before a solution exists."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr

from dualnn.analysis.chain_rule import partials
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import (
    SAMPLES,
    Samples,
    coefficient_values,
    explicit_conditions,
    typical_state,
)
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import D, Given

TRIALS = 8
"""What holds in so many states of random signs and sizes is taken to hold in any state."""
DECADES = 3
"""Those sizes reach so many powers of ten above and below the typical ones."""


class State(NamedTuple):
    """Values at scattered points. Those of the `guessed` unknowns come from no condition."""

    values: Samples
    guessed: list[Expr]

    def varied(self, trial: int) -> "State":
        """The same points, with other signs and sizes for what was guessed."""
        random, values = np.random.default_rng(trial), dict(self.values)
        for unknown in self.guessed:
            size = 10 ** random.uniform(-DECADES, DECADES, SAMPLES)
            values[unknown] = random.choice([-1, 1], SAMPLES) * size * self.values[unknown]
        return State(values, self.guessed)


def stated_state(
    problem: LocalProblem, unknowns: Sequence[Expr], face: BoxFace | None, sources: list[BoxFace]
) -> State:
    """A state on a face or in the box, from the conditions on the first of `sources` to give it."""
    values, guessed = typical_state(problem, unknowns, face), []
    for unknown in unknowns:
        found = (stated(problem, unknown, source) for source in sources)
        expression = next((e for e in found if e is not None), None)
        if expression is None:
            guessed.append(unknown)
        else:
            values[unknown] = coefficient_values(problem, expression, values, face)
    return State(values, guessed)


def stated(problem: LocalProblem, expression: Expr, face: BoxFace) -> Expr | None:
    """An expression as the conditions on a face give it, or None if they do not."""
    if face in (given := explicit_conditions(problem).get(expression, {})):
        return given[face]
    if isinstance(expression, D):
        inner, axis = stated(problem, expression.args[0], face), expression.args[1]
        if inner is None or axis == problem.axes[face[0]] or inner.has(Given):
            return None
        return inner.diff(axis)
    if expression.is_Symbol and expression.name in problem.fields:
        return None
    parts = {u: stated(problem, u, face) for u in partials(expression, problem.fields)}
    return None if None in parts.values() else expression.xreplace(parts)
