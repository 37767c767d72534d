"""A more accurate solution, where a gradient depends on more than the tolerance covers.

A temperature of 293 ± 0.01 meets a tolerance of 1e-3 whatever its shape. But a slope depends on
that shape alone, and so may a nonlinear term.
"""

from dataclasses import replace

import numpy as np

from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.relative import TINY, covered
from dualnn.results.solution import Solution
from dualnn.solving.job import Job

FLAT = 0.1
"""A field whose standard deviation is below this share of its size needs more digits."""
FLATTEST, TIGHTEST = 1e-6, 1e-12
"""The tolerance falls by at most the one factor, and not below the other."""
SLOPE_TOL = 1e-5
"""A slope at a point has about two digits fewer than the field, and should keep three."""


def flatness(solution: Solution) -> float:
    """The factor on the tolerance that makes it relative to how much the fields vary."""
    declared = len(solution.problem.fields)
    rules = [piece.first(declared).rule(0) for piece in solution.pieces]
    weights = np.concatenate([rule.weights for rule in rules])
    values = np.hstack([rule.values for rule in rules])[covered(solution.problem)]
    means = np.average(values, axis=1, weights=weights, keepdims=True)
    deviations = np.sqrt(np.average((values - means) ** 2, axis=1, weights=weights))
    ratios = (deviations + TINY) / (FLAT * np.abs(means[:, 0]) + TINY)
    return float(np.clip(ratios.min(), FLATTEST, 1))


def sharpened(job: Job, solution: Solution, tol: float) -> Solution | None:
    """The same solution to a tolerance, or None if that cannot be had."""
    tol, problem = max(tol, TIGHTEST), solution.problem
    if tol >= job.tol:
        return solution
    guess = solution if problem.sliced_axis is None else None
    finer = Adaptive(solution.scheme or "auto").run(
        Job(problem.variant(outputs={}), tol=tol, budget=job.budget, guess=guess)
    )
    return replace(solution, pieces=finer.pieces) if finer.converged else None
