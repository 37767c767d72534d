"""The default solver on a problem with measurements: the fit, its errors and its verdict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualnn.adaptive.solver import Adaptive
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.fitting.descent import Descent, Outcome
from dualnn.fitting.jacobian import Jacobian, Linearised
from dualnn.fitting.misfit import SINGULAR, undetermined
from dualnn.fitting.search import Search
from dualnn.fitting.trials import Trial, Trials
from dualnn.fitting.uncertainty import reweighted, with_errors, without_errors
from dualnn.fitting.variables import Variables
from dualnn.io.checkpoint import restored_estimates, stored_estimates
from dualnn.language.data.splines import Spline
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, Solver
from dualnn.solving.progress import unpack
from dualnn.status import OUT_OF_TIME, Status, Verdict, decide

BELOW_WEAKEST = 100
"""The last solves are so many times more accurate than the weakest direction is strong."""
MOST_RANGES = 3
"""Splines along a field are laid anew, over the range that it turns out to have, up to so often."""
USELESS_DERIVATIVE = 0.1
"""With a larger relative error in a derivative, neither the optimum nor its errors are known."""
MOST_WEIGHTINGS = 4
"""The quantities are weighted by their noise up to so often. The covariance suits any weights."""


@dataclass(frozen=True)
class FitProgress:
    """The best `estimates` so far, as a checkpoint holds them, with their penalties' `weights`."""

    estimates: dict[str, Any]
    weights: Array
    steps: int


@dataclass(frozen=True)
class Fitter(Solver):
    """Least squares, with a penalty on the roughness of each unknown function. Each trial is a
    solve by the `solver`."""

    solver: Adaptive = Adaptive()

    def run(self, job: Job) -> Solution:
        return _Fit(job, self.solver).solution()


class _Fit:
    def __init__(self, job: Job, solver: Adaptive) -> None:
        self.job, self.trials, self.steps = job, Trials(job, solver), 0
        self.jacobian = Jacobian(self.trials)
        self._best, self._is_final = np.inf, False

    def solution(self) -> Solution:
        job, weights = self.job, None
        problem = job.problem
        if job.resumed is not None:
            earlier: FitProgress = unpack(job.resumed, [FitProgress])
            problem = problem.with_values(restored_estimates(earlier.estimates))
            weights, self.steps = earlier.weights, earlier.steps
        variables = Variables.first(problem)
        self._check_count()
        if variables.splines and len(variables.spans) > 1:
            self._check_at_guesses(variables)
        search = Search(job, self.jacobian, self._report)
        if (outcome := search(variables, weights)) is None:
            return self._without_result(variables)
        outcome = self._on_fitting_ranges(outcome)
        refusal = outcome.linearised and undetermined(self.jacobian, outcome.linearised)
        if refusal and self.jacobian.begins_to_refine(outcome.trial):
            outcome = Descent(self.jacobian, None, self._report)(outcome.trial, outcome.weights)
            refusal = outcome.linearised and undetermined(self.jacobian, outcome.linearised)
        if refusal and not self._refusal_near(outcome.trial.variables, outcome.trial.vector):
            outcome = self._off_saddle(outcome)
            refusal = outcome.linearised and undetermined(self.jacobian, outcome.linearised)
        if refusal and not outcome.misfit.has_failed:
            raise refusal
        self._is_final, tol = True, job.tol
        if outcome.model is not None and not refusal:
            tol = min(tol, max(outcome.model.weakest()[0], SINGULAR) / BELOW_WEAKEST)
        return self._finished(self._polished(outcome, tol), search)

    def _polished(self, outcome: Outcome, tol: float) -> Outcome:
        """The last descent. It is repeated while the residuals ask for other weights, and if the
        derivatives ask for finer meshes."""
        trial = reweighted(outcome, tol)
        for _ in range(MOST_WEIGHTINGS):
            outcome = Descent(self.jacobian, tol, self._report)(trial, outcome.weights)
            if not outcome.is_settled or (trial := reweighted(outcome, tol)) is outcome.trial:
                break
        if self.jacobian.begins_to_refine(outcome.trial):
            return self._polished(outcome, tol)
        return outcome

    def _check_count(self) -> None:
        """A function counts as the linear ones, which no penalty holds."""
        free = sum(1 + len(unknown.arguments) for unknown in self.job.problem.to_fit.values())
        series = self.trials.series
        count, is_stated = sum(len(s.values) for s in series), series[0].sigmas is not None
        if count < free or (count == free and not is_stated):
            labels = ", ".join(unknown.label for unknown in self.job.problem.to_fit.values())
            remedy = (
                "add more" if count < free else "add more, or state the noise in a column 'sigma'"
            )
            raise ProblemError(f"{count} measurements are too few for {labels}; {remedy}.")

    def _trial_near(self, variables: Variables, vector: Array) -> Trial | None:
        return self.trials.at(
            variables, variables.randomly_shifted(vector, self.job.seed), self.trials.loosest
        )

    def _refusal_near(self, variables: Variables, vector: Array) -> ProblemError | None:
        """That of unknowns which are undetermined at a point with no special symmetry."""
        trial = self._trial_near(variables, vector)
        linearised = trial and self.jacobian(trial, variables.sizes(trial.vector))
        return (
            undetermined(self.jacobian, linearised) if isinstance(linearised, Linearised) else None
        )

    def _check_at_guesses(self, variables: Variables) -> None:
        """A penalty would shrink a function for ever, if another unknown could make up for it."""
        is_generic = variables.sizes(variables.vector).all()
        if is_generic and (refusal := self._refusal_near(variables, variables.vector)):
            raise refusal

    def _off_saddle(self, outcome: Outcome) -> Outcome:
        """Unknowns that play like parts stay equal for as long as their guesses are."""
        start = self._trial_near(outcome.trial.variables, outcome.trial.vector)
        return outcome if start is None else Descent(self.jacobian, None, self._report)(start, None)

    def _on_fitting_ranges(self, outcome: Outcome) -> Outcome:
        for _ in range(MOST_RANGES):
            trial = outcome.trial
            if trial.variables.suit(trial.solution):
                break
            problem = self.job.problem.with_values(trial.variables.values(trial.vector))
            variables = Variables.first(problem, trial.solution)
            if (start := self.trials.at(variables, variables.vector, trial.tol, trial)) is None:
                break
            outcome = Descent(self.jacobian, None, self._report)(start, None)
        return outcome

    def _report(self, trial: Trial, weights: Array) -> None:
        self.steps += 1
        values, misfit = trial.variables.values(trial.vector), _root_mean_square(trial)
        curves = {f"unknowns/{k}": v for k, v in values.items() if not isinstance(v, Spline)}
        curves |= {
            f"fit/smoothing/{k}": w for k, w in zip(trial.variables.splines, weights, strict=True)
        }
        self.job.monitor.scalars(self.steps, {"fit/misfit": misfit} | curves)
        self.job.monitor.progress(
            0.9 if self._is_final else 0.5 - 0.5 / self.steps, f"misfit {misfit:.4g}"
        )
        if trial.squares < self._best or self._is_final:
            self._best = trial.squares
            progress = FitProgress(stored_estimates(values), weights, self.steps)
            self.job.keep(progress, lambda: without_errors(replace(trial.solution, misfit=misfit)))

    def _without_result(self, variables: Variables) -> Solution:
        failure = self.trials.failure
        note = "at the first guesses, and at all others that were tried"
        if isinstance(failure, ProblemError):
            raise ProblemError(f"{failure} (So it is {note}.)") from None
        cause = failure.verdict if isinstance(failure, Solution) else OUT_OF_TIME
        if cause.status is Status.CONVERGED:  # its values at the measurements are not finite
            cause = Verdict(Status.NO_SOLUTION)
        verdict = cause.with_notes(f"The problem could not be solved {note}.")
        scheme = failure.scheme if isinstance(failure, Solution) else None
        problem = self.job.problem
        at_guesses = problem.variant(values=problem.values.changed(variables.estimates))
        missing = replace(Solution.missing(problem), problem=at_guesses)
        return without_errors(replace(missing, verdict=verdict, scheme=scheme))

    def _finished(self, outcome: Outcome, search: Search) -> Solution:
        """With its errors and its verdict."""
        trial, misfit, objections = outcome.trial, outcome.misfit, []
        solution = replace(trial.solution, misfit=_root_mean_square(trial))
        # A solve may stall short of the fit's own, tighter tolerance and still meet the user's.
        if solution.status not in (Status.CONVERGED, Status.STALLED):
            objections.append(solution.verdict)
        if not outcome.is_settled:
            objections.append(OUT_OF_TIME if self.job.overdue() else Verdict(Status.FIT_UNSETTLED))
        errors = outcome.linearised.errors if outcome.linearised else {}
        if rough := [name for name, error in errors.items() if error > USELESS_DERIVATIVE]:
            outcome = replace(outcome, linearised=None)
            detail = (
                f"the derivative by {', '.join(rough)} could not be found accurately; lower tol"
            )
            objections.append(
                OUT_OF_TIME if self.job.overdue() else Verdict(Status.UNRESOLVED, detail)
            )
        if misfit.has_failed:
            objections.append(Verdict(Status.FIT_UNEXPLAINED))
        elif outcome.is_settled and not trial.variables.splines:
            objections += _ambiguities(outcome, search)
        cause = None if solution.converged else solution.verdict
        verdict = decide(solution.error_estimate, self.job.tol, solution.whole, objections, [cause])
        verdict = verdict.with_notes(misfit.remark, *_on_bounds(trial))
        return with_errors(replace(solution, verdict=verdict), outcome)


def _ambiguities(outcome: Outcome, search: Search) -> list[Verdict]:
    """The objection, if any, to an optimum that does not stand out among the others."""
    if (rival := outcome.misfit.rival_among([end.trial for end in search.ends])) is not None:
        values = rival.variables.values(rival.vector).items()
        named = ", ".join(f"{name} = {value:.4g}" for name, value in values)
        cause = f"quite another fit, with {named}, explains the measurements as well"
    elif search.may_be_luck(outcome):
        cause = "the fit has many optima, and this one explains no more than luck could"
    else:
        return []
    return [Verdict(Status.FIT_UNEXPLAINED, f"{cause}; measure more, or give guesses and bounds")]


def _root_mean_square(trial: Trial) -> float:
    return float(np.sqrt(np.mean((trial.residuals * np.repeat(trial.units, trial.counts)) ** 2)))


def _on_bounds(trial: Trial) -> list[str]:
    return [
        f"'{name}' lies on a bound, where its standard error is only a guide."
        for name, span in trial.variables.spans.items()
        if trial.on_bounds[span].any()
    ]
