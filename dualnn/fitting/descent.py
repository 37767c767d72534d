"""Gauss-Newton steps in a trust region, on solves that are only as accurate as the steps need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualnn.analysis.relative import TINY
from dualnn.arrays import Array
from dualnn.fitting.jacobian import Jacobian, Linearised
from dualnn.fitting.least_squares import LeastSquares
from dualnn.fitting.misfit import Misfit
from dualnn.fitting.trials import Trial
from dualnn.solving.job import DEFAULT_TOL

MOST_STEPS = 40
COARSE_STEP, FINAL_STEP = 0.5, 0.003
"""A descent has settled when the next step is below so many standard errors."""
SOLVER_BIAS = 0.05
"""In the end, the solver's error should move the estimates by less than so many of those, …"""
TIGHTEST = 0.03
"""… but its tolerance is not below this share of the one asked for, or exact data would ask for
ever more."""
REAL_NOISE = 2
"""Residuals of so many times the solver's error are noise. For those, a loose tolerance allows as
much as the default one, lest the solver decide the standard errors."""
STEP_ACCURACY = 0.02
"""Until then, its error may be this share of a step's effect."""
FIRST_RADIUS, LARGEST_RADIUS, SMALLEST_RADIUS = 2.0, 10.0, 1e-4
"""The trust region, in multiples of each unknown's size."""
SHRINKING = 4
"""That size falls at most so much in a step, and so does an unknown that must keep its sign."""
GOOD, POOR = 0.7, 0.25
"""The radius changes if the gain is above or below these shares of that predicted."""
LUCK = 6
"""The solver's error is taken to change the sum of squares by so many times its product with the
noise."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where a descent has ended. It is `linearised` there, unless that failed."""

    trial: Trial
    weights: Array | None
    linearised: Linearised | None
    is_settled: bool

    @cached_property
    def model(self) -> LeastSquares | None:
        return None if self.linearised is None else LeastSquares(self.linearised)

    @cached_property
    def misfit(self) -> Misfit:
        if self.model is None or self.weights is None:
            return Misfit(self.trial)
        return Misfit(self.trial, self.model.freedoms(self.weights))


class Descent:
    """To a tolerance `tol`, or with None only roughly. `report` is told of each step."""

    def __init__(
        self, jacobian: Jacobian, tol: float | None, report: Callable[[Trial, Array], None]
    ) -> None:
        self.jacobian, self.trials, self.tol, self.report = jacobian, jacobian.trials, tol, report
        self.radius = FIRST_RADIUS

    def __call__(self, trial: Trial, weights: Array | None, steps: int = MOST_STEPS) -> Outcome:
        variables, sizes = trial.variables, np.zeros(len(trial.vector))
        for _ in range(steps):
            sizes = np.maximum(variables.sizes(trial.vector), sizes / SHRINKING)
            if (linearised := self.jacobian(trial, sizes)) is None:
                return Outcome(trial, weights, None, False)
            model, scales = (
                LeastSquares(linearised),
                _filled(sizes, linearised),
            )
            weights, is_reached = model.smoothing(weights)
            self.report(trial, weights)
            effect = (
                max(model.gain(weights, model.step(weights, variables.bounds, scales)), 0) ** 0.5
            )
            noise = np.linalg.norm(trial.residuals) / max(model.freedoms(weights).sum(), 1) ** 0.5
            tol = self._tolerance(trial, effect, noise)
            least_step = COARSE_STEP if self.tol is None else FINAL_STEP
            is_near = effect <= max(least_step * noise, trial.error)
            if is_near and is_reached and trial.tol <= 2 * self._tolerance(trial, 0, noise):
                return Outcome(trial, weights, linearised, True)
            if is_near and is_reached:
                next_trial = self.trials.at(
                    variables, trial.vector, self._tolerance(trial, 0, noise), trial
                )
            else:
                next_trial = self._step(trial, model, weights, scales, tol, noise)
            if next_trial is None or self.trials.job.overdue():
                return Outcome(trial, weights, linearised, False)
            trial = next_trial
        return Outcome(trial, weights, self.jacobian(trial, sizes), False)

    def _tolerance(self, trial: Trial, effect: float, noise: float) -> float:
        """For the solve after a step with some effect on the residuals."""
        if self.tol is None:
            return self.trials.loosest
        size = float(np.linalg.norm(trial.fitted)) or 1.0
        is_noisy = np.linalg.norm(trial.residuals) > REAL_NOISE * trial.error
        floor = TIGHTEST * min(self.tol, DEFAULT_TOL if is_noisy else np.inf) * self.trials.flatness
        final = float(np.clip(SOLVER_BIAS * noise / size, floor, self.tol))
        return min(
            max(final, STEP_ACCURACY * effect / size if effect > noise else 0),
            self.trials.loosest,
            trial.tol,
        )

    def _step(
        self,
        trial: Trial,
        model: LeastSquares,
        weights: Array,
        sizes: Array,
        tol: float,
        noise: float,
    ) -> Trial | None:
        """The next trial that lowers the sum of squares. If one that changes a sign fails, all
        signs are kept."""
        variables, vector, keep_sign = trial.variables, trial.vector, trial.variables.keep_sign
        before = trial.squares + model.penalty(weights, vector)
        while self.radius > SMALLEST_RADIUS and not self.trials.job.overdue():
            low, high = variables.bounds
            low = np.where(keep_sign & (vector > 0), np.maximum(low, vector / SHRINKING), low)
            high = np.where(keep_sign & (vector < 0), np.minimum(high, vector / SHRINKING), high)
            step = model.step(weights, np.array([low, high]), sizes, self.radius)
            length, share = float(np.abs(step / sizes).max()), -np.inf
            if (found := self.trials.at(variables, vector + step, tol, trial)) is not None:
                after = found.squares + model.penalty(weights, found.vector)
                error = trial.error + found.error
                slack = error * (LUCK * noise + error)
                share = float(before - after + slack) / (model.gain(weights, step) + TINY)
            if share > GOOD:
                self.radius = min(max(self.radius, 2 * length), LARGEST_RADIUS)
            if share <= 0 and (vector * (vector + step) < 0).any():
                keep_sign = np.ones(len(vector), bool)
            elif share < POOR:
                self.radius = length / (2 if share > 0 else 4)
            if share > 0:
                return found
        return None


def _filled(sizes: Array, linearised: Linearised) -> Array:
    """An unknown that is zero is taken to be as large as would explain the residuals."""
    trial = linearised.trial
    blocks = {name: linearised.jacobian[:, span] for name, span in trial.variables.spans.items()}
    norms = {name: np.linalg.norm(block.sum(axis=1)) for name, block in blocks.items()}
    effects = trial.variables.spread(norms)
    explaining = np.linalg.norm(trial.residuals) / np.where(effects > 0, effects, np.inf)
    return np.where(sizes > 0, sizes, np.where(explaining > 0, explaining, 1))
