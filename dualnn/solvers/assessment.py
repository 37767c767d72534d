"""An error estimate for a solver that makes none: a comparison with an adaptive solution."""

from dataclasses import replace
from itertools import product

import numpy as np

from dualnn.problem.box import composite_gauss, grid_points
from dualnn.problem.scaling import reference_sizes
from dualnn.solvers.adaptive import SAFETY, Adaptive
from dualnn.solvers.job import Job, single_threaded
from dualnn.solvers.slab import relative
from dualnn.solvers.solution import Solution

REFERENCE_SECONDS = 20.0


def _reference(job: Job, tol: float, guess: Solution | None) -> Solution:
    budget = replace(job.budget, seconds=min(job.budget.seconds, REFERENCE_SECONDS))
    return Adaptive().run(Job(job.problem, tol=tol, budget=budget, guess=guess))


def check_solvable(job: Job) -> Solution | None:
    """Refuse a steady linear problem with no unique solution before any training is spent on it.

    Returns the rough solution that shows this, for `assess`.
    """
    steady = job.problem.time is None and job.problem.system.linear
    return _reference(job, 1e-3, None) if steady else None


def distance(solution: Solution, reference: Solution) -> float:
    """The largest relative L² difference in a declared field, where `solution` is defined."""
    declared = len(solution.problem.fields)
    sums = np.zeros((2, declared))
    for piece, own in product(reference.pieces, solution.pieces):
        rules = []
        for a, b, modes in zip(
            piece.edges, own.edges, map(max, piece.modes, own.modes), strict=True
        ):
            low, high = max(a[0], b[0]), min(a[-1], b[-1])
            if low >= high:
                break
            rules.append(composite_gauss(np.unique(np.append(a, b).clip(low, high)), modes))
        else:
            lines, weights = zip(*rules, strict=True)
            truth, found = (p.first(declared).on_grid(lines) for p in (piece, own))
            squares = np.array([found - truth, truth]).reshape(*sums.shape, -1) ** 2
            sums += squares @ grid_points(weights).prod(axis=1)
    errors, norms = np.sqrt(sums)
    return relative(errors, reference_sizes(solution.problem, errors, norms))


def assess(
    solution: Solution, job: Job, reference: Solution | None = None, margin: float = 4
) -> Solution:
    """Give a solution its estimate and verdict.

    Returns the adaptive reference, which is `margin` times more accurate where the budget allows.
    """
    problem, time = job.problem, job.problem.time or 0
    if not np.isfinite(solution.pieces[0].coefficients).all():
        return solution
    # Of several steady solutions, the one to compare with is the one that was found.
    guess = None
    if problem.time is None and not problem.system.linear:
        guess = solution if solution.pieces[0].coefficients.size < 20_000 else job.guess
    best, trusted = reference or _reference(job, 1e-4, guess), False
    reference, reach = best, solution.box.upper[time] - 1e-12 * problem.box.lengths[time]
    for _ in range(4):
        poorer = reference.error_estimate > min(0.5, best.error_estimate)
        if reference.box.upper[time] < reach or poorer:
            break
        with single_threaded():
            gap, own, best = distance(solution, reference), reference.error_estimate, reference
        # A later reference may miss its tighter target at round-off and still be the better one.
        solution.error_estimate, trusted = gap + own, trusted or reference.converged
        if gap > margin * own or not reference.converged or own < 1e-13:
            break
        reference = _reference(job, max(min(gap, own) / (4 * margin), 1e-13), guess)
    solution.converged = solution.whole and trusted and solution.error_estimate <= job.tol / SAFETY
    verdict = f"This model does not reach {job.tol:g}; enlarge it or use the default solver."
    if not np.isfinite(solution.error_estimate):
        verdict = "Its error is unknown: the default solver found no solution to compare with."
    message = f"{solution.message} {verdict * solution.whole}".strip()
    solution.message = "" if solution.converged else message
    return best
