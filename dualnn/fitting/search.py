"""The way from poor first guesses to the neighbourhood of the best fit."""

import time
from collections.abc import Callable, Iterator

import numpy as np

from dualnn.arrays import Array
from dualnn.fitting.descent import Descent, Outcome
from dualnn.fitting.jacobian import Jacobian
from dualnn.fitting.trials import Trial, Trials
from dualnn.fitting.variables import Variables
from dualnn.solving.job import Job

FACTORS = (0.1, 0.3, 3, 10, -1)
"""A scan tries these multiples of each guess, …"""
DECADES = (1e-1, 1e1, 1e-3, 1e3, 1e-5, 1e5, 1e-8, 1e8, -1)
"""… or these, of 1 in the place of zero."""
RANDOM_STARTS, SCATTER = 6, 10.0
"""Then so many starts are drawn within that factor of the guesses."""
WIDE_STARTS, WIDE_SCATTER = 24, 300.0
"""If those have shown a second optimum, a better one is likely, and so many more are drawn."""
MANY_OPTIMA = 3
"""So many count as many. A decay has two: its own, and the plateau where it is over at once."""
LUCK, FIRST_LUCK = 1e-3, 0.02
"""Among many optima, a fit proves nothing if a wrong one had more than this chance to be as good.
The one that the user's own guesses lead to was not picked from many, and may have the other."""
FEEBLE, SCOUTS = 0.1, 12
"""With a greater chance than this, a second optimum is enough for doubt, and so many of the wide
starts look for one."""
MOST_WINDOWS = 6
PROBATION, PROBATION_SLICES = 10, 120
"""In time, a descent in constants is left after so many steps, or slices in all of them, unless its
residuals look like noise. A shorter window is then the faster way."""
EFFORT, LEAST_SECONDS, MOST_SHARE = 5, 10.0, 0.5
"""Further starts may take so many times as long as the first, or those seconds if that is more, but
only this share of the budget."""
BETTER = 0.99
"""A later start wins with this share of the sum of squares."""


class Search:
    """Descends roughly from the guesses. If the residuals then look like more than noise, it fits a
    short time first and lengthens it, from the guesses and from other starts.

    `ends` are the outcomes of all those descents.
    """

    def __init__(
        self, job: Job, jacobian: Jacobian, report: Callable[[Trial, Array], None]
    ) -> None:
        self.job, self.jacobian, self.trials, self.report = job, jacobian, jacobian.trials, report
        self.ends: list[Outcome] = []

    def __call__(self, variables: Variables, weights: Array | None) -> Outcome | None:
        start = time.perf_counter()
        best = self._descended([self.trials], variables, variables.vector, weights)
        refusal, spent = self.trials.failure, time.perf_counter() - start
        seconds = min(max(EFFORT * spent, LEAST_SECONDS), MOST_SHARE * self.job.seconds_left())
        if best is not None and not self._needs_more_starts(best):
            return best
        windows = [
            *(Trials(self.job, self.trials.solver, end) for end in self._window_ends(variables)),
            self.trials,
        ]
        for vector in self._starts(variables, windows):
            found = self._descended(windows, variables, vector, None)
            if found is not None and (
                best is None or found.trial.squares < BETTER * best.trial.squares
            ):
                best = found
            is_late = time.perf_counter() > start + spent + seconds
            if is_late or (best is not None and not self._needs_more_starts(best)):
                break
        self.trials.failure = refusal
        return best

    def _needs_more_starts(self, outcome: Outcome) -> bool:
        if outcome.linearised is None:
            return True
        effects = outcome.trial.variables.sizes(np.abs(outcome.linearised.jacobian).max(axis=0))
        return not effects.all() or outcome.misfit.is_suspicious

    def _descended(
        self, windows: list[Trials], variables: Variables, vector: Array, weights: Array | None
    ) -> Outcome | None:
        outcome = None
        for trials in windows:
            if (
                self.job.overdue()
                or (trial := trials.at(variables, vector, self.trials.loosest)) is None
            ):
                return None
            report = self.report if trials is self.trials else lambda *_: None
            descent = Descent(
                self.jacobian if trials is self.trials else Jacobian(trials), None, report
            )
            steps = min(PROBATION, 1 + PROBATION_SLICES // len(trial.solution.pieces))
            outcome = descent(trial, weights, steps)
            is_promising = variables.splines or not outcome.misfit.is_suspicious
            if not outcome.is_settled and (is_promising or self.job.problem.time is None):
                outcome = descent(outcome.trial, outcome.weights)
            vector, weights = outcome.trial.vector, outcome.weights
        self.ends += [outcome] if outcome else []
        return outcome

    def _window_ends(self, variables: Variables) -> list[float]:
        """Each window holds twice the measurements of the one before, and the first two for each
        unknown and two more."""
        problem = self.job.problem
        if problem.time is None:
            return []
        axis = problem.box.axes[problem.time]
        times = np.sort(np.concatenate([s.points.get(axis, np.zeros(0)) for s in problem.series]))
        times = times[times > problem.box.lower[problem.time]]
        least = max(
            2 * (len(variables.spans) + len(variables.splines)) + 2, len(times) >> MOST_WINDOWS
        )
        counts = least * 2 ** np.arange(MOST_WINDOWS)
        return np.unique(times[counts[counts < len(times)] - 1]).tolist()

    def _starts(self, variables: Variables, windows: list[Trials]) -> Iterator[Array]:
        if len(windows) > 1:
            yield variables.vector
        is_zero = variables.sizes(variables.vector) == 0
        centre = np.clip(np.where(is_zero, 1.0, variables.vector), *variables.bounds)
        scanned = self._scanned(variables, windows[0], centre, is_zero)
        yield scanned
        rng, centre = np.random.default_rng(self.job.seed), np.where(is_zero, scanned, centre)
        for _ in range(RANDOM_STARTS):
            factors = variables.spread(
                {name: SCATTER ** rng.uniform(-1, 1) for name in variables.spans}
            )
            yield np.clip(factors * centre, *variables.bounds)
        if variables.splines:
            return
        # Each unknown has one start in each equal part of its range.
        parts = np.array([rng.permutation(WIDE_STARTS) for _ in centre]).T
        shares = (parts + rng.uniform(size=parts.shape)) / WIDE_STARTS
        for count, exponents in enumerate(2 * shares - 1):
            best = min(self.ends, key=lambda end: end.trial.squares, default=None)
            if best is None:
                return
            is_scouting = count < SCOUTS and best.misfit.chance > FEEBLE
            if not (is_scouting or self.may_be_luck(best, many=2)):
                return
            yield np.clip(WIDE_SCATTER**exponents * centre, *variables.bounds)

    def may_be_luck(self, outcome: Outcome, many: int = MANY_OPTIMA) -> bool:
        """Whether the sum of squares has `many` local minima, as it does along a frequency, and an
        outcome is no better than the best of many wrong ones could be."""
        optima: list[Trial] = []
        for trial in (end.trial for end in self.ends if end.is_settled):
            if all(_are_apart(trial, other) for other in optima):
                optima.append(trial)
        if len(optima) < (2 if outcome.misfit.chance > FEEBLE else many):
            return False
        is_first = not _are_apart(outcome.trial, self.ends[0].trial)
        return outcome.misfit.chance > (FIRST_LUCK if is_first else LUCK)

    def _scanned(
        self, variables: Variables, trials: Trials, vector: Array, is_zero: Array
    ) -> Array:
        """The best multiple of one unknown after another."""

        def squares(tried: Array) -> float:
            trial = (
                None
                if self.job.overdue()
                else trials.at(variables, tried, 10 * self.trials.loosest)
            )
            return np.inf if trial is None else trial.squares

        lowest = squares(vector)
        for span in variables.spans.values():
            start = vector
            for factor in DECADES if is_zero[span].all() else FACTORS:
                tried = start.copy()
                tried[span] *= factor
                if (found := squares(tried := tried.clip(*variables.bounds))) < BETTER * lowest:
                    vector, lowest = tried, found
        return vector


def _are_apart(trial: Trial, other: Trial) -> bool:
    """Whether the fitted values differ by more than the residuals; a rough descent leaves less."""
    change = (trial.predicted - other.predicted) / trial.sigmas
    return bool(change @ change > trial.squares)
