"""An error estimate for a solver that makes none: a comparison with an adaptive solution."""

from dataclasses import dataclass, field, replace

import numpy as np

from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.problem import Problem
from dualnn.evaluation.distance import distance
from dualnn.results.solution import Solution
from dualnn.solving.budget import Budget
from dualnn.solving.job import Job, Solver, single_threaded
from dualnn.status import SAFETY, Status, Verdict, decide, meets

REFERENCE_SECONDS = 20.0
REFERENCE_GRACE = 0.15
"""A job that has used up its time may take this share of it more, for its reference, …"""
LEAST_SHARE = 0.05
"""… and the first one gets this share in any case."""
MARGIN = 4
"""How many times more accurate than a solution its reference should be."""
SOLVABLE_TOL = 1e-3
"""Any tolerance shows whether a problem is solvable, so a cheap one is taken."""
FIRST_TOL = 1e-4
FINEST_TOL = 1e-13
MAX_REFERENCES = 4
USELESS_ERROR = 0.5
LARGEST_GUESS = 20_000
"""A solution with more coefficients would hand its fine mesh on to the reference."""


@dataclass
class References:
    """The adaptive solutions of one problem. Each is found once, however many are measured by it.

    Those of a steady nonlinear problem start from a guess, and serve only that guess. With
    measurements, the `solver` is the one that fits them.
    """

    problem: Problem
    budget: Budget
    solver: Solver = field(default_factory=Adaptive)
    _found: list[tuple[object, Solution]] = field(default_factory=list)

    def add(self, reference: Solution) -> None:
        """Make use of an adaptive solution that started from no guess."""
        self._found.append((None, reference))

    def _started_from(self, guess: Solution | None) -> list[Solution]:
        return [solution for start, solution in self._found if start is (guess and guess.pieces)]

    def best(self, guess: Solution | None) -> Solution | None:
        """The most accurate converged one so far."""
        found = [solution for solution in self._started_from(guess) if solution.converged]
        return min(found, key=lambda solution: solution.error_estimate, default=None)

    def to(self, tol: float, job: Job, guess: Solution | None = None) -> Solution:
        """One that meets a tolerance, or else has been tried for it in the time that a job has."""
        for solution in self._started_from(guess):
            if (solution.tol or np.inf) <= tol:
                return solution
        left = max(job.seconds_left(REFERENCE_GRACE), LEAST_SHARE * self.budget.seconds)
        budget = replace(self.budget, seconds=min(left, REFERENCE_SECONDS))
        reference = self.solver.run(Job(self.problem, tol=tol, budget=budget, guess=guess))
        reference = replace(reference, tol=tol)
        self._found.append((guess and guess.pieces, reference))
        return reference

    def check_solvable(self, job: Job) -> None:
        """Refuse a steady linear problem with no unique solution before any training is spent."""
        if self.problem.to_fit or (self.problem.sliced_axis is None and self.problem.system.linear):
            self.to(SOLVABLE_TOL, job)


def assess(
    solution: Solution, job: Job, references: References, margin: float = MARGIN
) -> tuple[Solution, Solution]:
    """A solution with its estimate and verdict, and the adaptive reference that gave them.

    That is `margin` times more accurate where the budget allows.
    """
    if not np.isfinite(solution.pieces[0].coefficients).all():
        return _judged(solution, np.inf, job.tol), solution
    guess = _branch(solution, job)
    best = reference = references.best(guess) or references.to(FIRST_TOL, job, guess)
    estimate, trusted = solution.error_estimate, False
    for _ in range(MAX_REFERENCES):
        uncertainty = reference.error_estimate
        if not _covers(reference, solution) or uncertainty > min(
            USELESS_ERROR, best.error_estimate
        ):
            break
        best = reference
        with single_threaded():
            gap = distance(solution, reference)
        estimate = gap + uncertainty
        # A later reference may miss its tighter target at round-off and still be the better one.
        trusted = trusted or reference.converged
        if gap > margin * uncertainty or not reference.converged or uncertainty < FINEST_TOL:
            break
        if job.overdue(REFERENCE_GRACE):
            break
        reference = references.to(
            max(min(gap, uncertainty) / (MARGIN * margin), FINEST_TOL), job, guess
        )
    unverified = Verdict(Status.UNVERIFIED) if meets(estimate, job.tol) and not trusted else None
    return _judged(solution, estimate, job.tol, unverified), best


def confirm(
    solution: Solution, job: Job, references: References
) -> tuple[Solution, Solution | None]:
    """A solution that has an estimate of its own with its verdict, and any reference that was made.

    That estimate lacks the default solver's checks for seeds, resonances and hidden data. So before
    convergence is claimed, the default solver may object, if it finds a solution.
    """
    goal, estimate = job.tol / SAFETY, solution.error_estimate
    if not (solution.whole and meets(estimate, job.tol)):
        return _judged(solution, estimate, job.tol), None
    reference = references.to(goal / MARGIN, job, _branch(solution, job))
    if reference.whole:
        with single_threaded():
            least = distance(solution, reference) - SAFETY * reference.error_estimate
        estimate = least if least > goal else estimate
    return _judged(solution, estimate, job.tol), reference


def _branch(solution: Solution, job: Job) -> Solution | None:
    """The reference's guess: of several steady solutions, it must be the one that was found."""
    if job.problem.sliced_axis is not None or job.problem.system.linear:
        return None
    return solution if solution.pieces[0].coefficients.size < LARGEST_GUESS else job.guess


def _covers(reference: Solution, solution: Solution) -> bool:
    """Whether the reference reaches as far in time."""
    time = solution.problem.sliced_axis
    if time is None:
        return True
    rounding = 1e-12 * solution.problem.box.lengths[time]
    return reference.box.lengths[time] >= solution.box.lengths[time] - rounding


def _judged(
    solution: Solution, estimate: float, tol: float, objection: Verdict | None = None
) -> Solution:
    causes = [solution.stopped]
    if solution.whole and np.isfinite(estimate):
        detail = f"this model does not reach {tol:g}; enlarge it or use the default solver"
        causes.append(Verdict(Status.MODEL_TOO_SMALL, detail))
    elif not objection and (solution.whole or not solution.stopped):
        causes.append(Verdict(Status.UNVERIFIED))
    verdict = decide(estimate, tol, solution.whole, [objection], causes)
    return replace(solution, verdict=verdict, error_estimate=estimate)
