"""Derivatives by central differences, for a constant that moves a place, a face or a jump."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
from sympy import Symbol

from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.relative import TINY
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.gradients.sensitivity import varied
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, single_threaded
from dualnn.status import OverBudget

FIRST_STEP, RATIO, LEVELS = 0.01, 3, 9
"""The first step as a share of the constant, the ratio to the next one, and their number."""
SETTLING, MOST_SETBACKS = 0.1, 3
"""An error below the one that has not fallen for so many steps is the solves' noise."""
WEAK = 1e-3
"""A derivative counts as at least this share of the value over the constant's size."""
TIGHTER, TIGHTEST = 0.01, 1e-12
"""A difference loses digits, so its solves have this share of the tolerance."""
PATIENCE, LEAST_SECONDS = 20, 5.0
"""Each may take so many times as long as the first solve, and so long in any case."""
ACCURACY = 1e-9
"""That of a change on the solution's own meshes."""

Neighbours = Callable[[float], Fields | None]
"""The fields after a step in one constant, or None if there are none."""


def solved_anew(job: Job, solution: Solution, name: str) -> Neighbours:
    """Each with meshes of its own. A steady nonlinear problem stays on the solution's branch."""
    problem, seconds = solution.problem, max(LEAST_SECONDS, PATIENCE * solution.seconds)
    follows = problem.sliced_axis is None and not problem.system.linear
    budget = replace(job.budget, seconds=min(job.budget.seconds, seconds))

    @cache
    def after(step: float) -> Fields | None:
        with suppress(ProblemError):
            moved = problem.with_values({name: float(problem.constants[Symbol(name)]) + step})
            found = Adaptive(solution.scheme or "auto").run(
                Job(
                    moved.variant(outputs={}),
                    tol=max(TIGHTER * job.tol, TIGHTEST),
                    budget=budget,
                    guess=solution if follows else None,
                )
            )
            if found.whole and found.error_estimate <= 2 * job.tol:
                return found
        return None

    return after


def on_same_meshes(job: Job, solution: Solution, name: str) -> Neighbours:
    value = float(solution.problem.constants[Symbol(name)])

    @cache
    def after(step: float) -> Fields | None:
        untimed = Job(solution.problem, budget=replace(job.budget, seconds=np.inf))
        with single_threaded(), suppress(ProblemError, OverBudget, np.linalg.LinAlgError):
            return varied(untimed, solution, [{name: value + step}], ACCURACY)[0]
        return None

    return after


def derivative(
    function: Callable[[float], Array | None], size: float, aim: float
) -> tuple[Array | None, float]:
    """That at zero of a function whose argument has some size, and its relative error.

    Steps shrink until two extrapolations by Richardson's rule agree within `aim`, and lead to the
    value at zero. Without that, a kink or a feature narrower than the steps would pass unseen.
    """
    function, best, least, setbacks = cache(function), None, np.inf, 0
    if (centre := function(0.0)) is None:
        return best, least
    last = extrapolated = None
    for step in FIRST_STEP * size / RATIO ** np.arange(LEVELS):
        found = _quotient(function, centre, float(step))
        if found is None or last is None or extrapolated is None:
            setbacks, extrapolated = setbacks + (found is None), found
        else:
            better = found + (found - last) / (RATIO**2 - 1)
            scale = np.linalg.norm(better[0]) + WEAK * np.linalg.norm(centre) / size
            miss = np.linalg.norm([better[0] - extrapolated[0], (better[1] - centre) / step])
            error, extrapolated = float(miss / (scale + TINY)), better
            if error < least:
                best, least, setbacks = better[0], error, 0
            elif least < SETTLING:
                setbacks += 1
        if least <= aim or setbacks == MOST_SETBACKS:
            break
        last = found
    return best, least


def _quotient(
    function: Callable[[float], Array | None], centre: Array, step: float
) -> Array | None:
    """To second order, the slope and the value at zero, (2, n); from one side if need be."""
    above, below = function(step), function(-step)
    if above is not None and below is not None:
        return np.array([(above - below) / (2 * step), (above + below) / 2])
    far, step = (below, -step) if above is None else (above, step)
    if far is None or (near := function(step / RATIO)) is None:
        return None
    return np.array([(RATIO**2 * (near - centre) - (far - centre)) / ((RATIO - 1) * step), centre])
