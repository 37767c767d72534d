"""Derivatives by central differences, for a constant that moves a place, a face or a jump."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
from sympy import Symbol

from dualnn.adaptive.solver import Adaptive
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.gradients.sensitivity import varied
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, single_threaded
from dualnn.status import OverBudget

FIRST_STEP, RATIO, LEVELS = 0.01, 3, 7
"""The first step as a share of the constant, the ratio to the next one, and their number."""
MOST_SETBACKS = 3
"""When the error has not fallen for so many steps, it is the solves' noise."""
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

    Steps shrink until two extrapolations by Richardson's rule agree within `aim`.
    """
    best, least, setbacks = None, np.inf, 0
    quotient = extrapolated = None
    for step in FIRST_STEP * size / RATIO ** np.arange(LEVELS):
        if (found := _quotient(function, float(step))) is None:
            quotient = extrapolated = None
            setbacks += 1
        elif quotient is None or extrapolated is None:
            quotient = extrapolated = found[0]
        else:
            better = found[0] + (found[0] - quotient) / (RATIO**2 - 1)
            scale = np.linalg.norm(better) + WEAK * np.linalg.norm(found[1]) / size
            error = float(np.linalg.norm(better - extrapolated) / (scale or np.inf))
            quotient, extrapolated = found[0], better
            best, least, setbacks = (
                (better, error, 0) if error < least else (best, least, setbacks + 1)
            )
        if least <= aim or setbacks == MOST_SETBACKS:
            break
    return best, least


def _quotient(function: Callable[[float], Array | None], step: float) -> tuple[Array, Array] | None:
    """A difference quotient of second order, on one side if need be, and a value."""
    above, below = function(step), function(-step)
    if above is not None and below is not None:
        return (above - below) / (2 * step), above
    far, step = (below, -step) if above is None else (above, step)
    if far is None or (near := function(step / RATIO)) is None or (at := function(0.0)) is None:
        return None
    return (RATIO**2 * (near - at) - (far - at)) / ((RATIO - 1) * step), at
