"""The residuals of the measurements at some values of the unknowns, and their derivatives."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sympy import Symbol

from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.problem import Problem, window
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import predicted
from dualnn.fitting.noise import spreads
from dualnn.fitting.variables import Variables
from dualnn.gradients.motion import has_moving_jump, switches_in_integral
from dualnn.gradients.resolution import Resolved, resolved
from dualnn.gradients.sensitivity import varied
from dualnn.language.data.measurements import Series
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, single_threaded
from dualnn.status import OverBudget

LOOSEST = 1e-3
"""Far from the optimum, solves have this tolerance."""
USABLE = 0.03
"""A solution with a larger error is no guide."""
PATIENCE, LEAST_SECONDS = 10, 3.0
"""A trial may take so many times the slowest good one, and so long in any case. Wild values often
make a problem very stiff."""
INCREMENT = 1e-6
"""The share of its size by which an unknown is changed for a finite difference on fixed meshes."""
EFFECTS = (1e-10, 1e-3)
"""A finite difference is repeated with another increment unless it changes the fitted values by a
share between these, …"""
INCREMENT_ROUNDS, INCREMENT_FACTOR = 4, 1e3
"""… up to so often, and by this factor."""
DERIVATIVE_ERROR = 0.01
"""The relative error that a derivative may have, and with it a standard error."""
MOVES = (1e-4, 1e-2)
"""An unknown that moves the mesh needs a whole solve, and a share of its size between these."""


@dataclass(frozen=True, eq=False)
class Trial:
    """A solution to some `tol`, and the values (N,) that it has `predicted` for the `series`.

    Residuals are taken over any stated noise, and over the `units` (quantities,).
    """

    variables: Variables
    vector: Array
    solution: Solution
    tol: float
    series: Sequence[Series]
    predicted: Array
    units: Array

    @cached_property
    def counts(self) -> Array:
        """The measurements of each quantity."""
        return np.array([len(series.values) for series in self.series])

    def split(self, rows: Array) -> list[Array]:
        """Some rows (N, …), by quantity."""
        return np.split(rows, np.cumsum(self.counts)[:-1])

    @property
    def on_bounds(self) -> Array:
        """Marks (n,) for the unknowns that lie on a bound."""
        lower, upper = np.isclose(self.vector, self.variables.bounds, rtol=1e-9, atol=0)
        return lower | upper

    @property
    def is_noise_stated(self) -> bool:
        return self.series[0].sigmas is not None

    @cached_property
    def sigmas(self) -> Array:
        stated = [np.ones_like(s.values) if s.sigmas is None else s.sigmas for s in self.series]
        return np.concatenate(stated) * np.repeat(self.units, self.counts)

    @cached_property
    def measured(self) -> Array:
        return np.concatenate([series.values for series in self.series]) / self.sigmas

    @cached_property
    def fitted(self) -> Array:
        return self.predicted / self.sigmas

    @cached_property
    def residuals(self) -> Array:
        return self.fitted - self.measured

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def error(self) -> float:
        """About the norm of what the solver's error adds to the residuals."""
        return self.solution.error_estimate * float(np.linalg.norm(self.fitted))


@dataclass(frozen=True, eq=False)
class Linearised:
    """The residuals' `jacobian` (N, n) at a trial, from the `fields` after `increments` (n,).

    Their `origins` are the fields before, on the meshes that each was found from. `errors` are
    those of the derivatives, by unknown, if they were estimated.
    """

    trial: Trial
    jacobian: Array
    fields: list[Fields]
    origins: list[Fields]
    increments: Array
    errors: Mapping[str, float]


class Trials:
    """Solves a job's problem up to the time `end`, or throughout, for the measurements so far.

    `failure` says why the last trial had no result.
    """

    def __init__(self, job: Job, solver: Adaptive, end: float | None = None) -> None:
        self.job, self.solver, self.end, self.series = job, solver, end, list(job.problem.series)
        if end is not None:
            axis = job.problem.box.axes[job.problem.time or 0]
            timed = [series for series in self.series if axis in series.points]
            early = [series.only(series.points[axis] <= end) for series in timed]
            self.series = [series for series in early if len(series.values)]
        self._units = np.ones(len(self.series))
        if len(self.series) > 1 and self.series[0].sigmas is None:
            names = [series.name for series in self.series]
            self._units = spreads([s for s in job.problem.series if s.name in names])
        self.failure: Exception | Solution | None = None
        self._slowest, self._refines = 0.0, False
        self._last: Linearised | None = None

    def _job(self, problem: Problem, tol: float, seconds: float, guess: Solution | None) -> Job:
        budget = replace(self.job.budget, seconds=max(min(seconds, self.job.seconds_left()), 1e-3))
        return Job(problem, tol=tol, budget=budget, guess=guess)

    def _predicted(self, fields: Fields) -> Array:
        return np.concatenate([predicted(fields, series) for series in self.series])

    def at(
        self, variables: Variables, vector: Array, tol: float, near: Trial | None = None
    ) -> Trial | None:
        """It takes the units of a trial that it is `near`, and its branch of steady solutions."""
        seconds, start = np.inf, time.perf_counter()
        if self._slowest and not (near is not None and tol < near.tol / 2):
            seconds = max(LEAST_SECONDS, PATIENCE * self._slowest)
        try:
            problem = self.job.problem.with_values(variables.values(vector))
            problem = problem.on_triangles or problem
            if self.end is not None:
                problem = window(problem, problem.box.lower[problem.time or 0], self.end)
            follows = near is not None and problem.sliced_axis is None and not problem.system.linear
            guess = near.solution if near and follows else self.job.guess
            solution = self.solver.run(self._job(problem, tol, seconds, guess))
            self.failure = solution
            if not (solution.whole and solution.error_estimate < max(USABLE, tol)):
                return None
            values = self._predicted(solution)
        except ProblemError as error:
            self.failure = error
            return None
        self._slowest = max(self._slowest, time.perf_counter() - start)
        if not np.isfinite(values).all():
            return None
        units = self._units if near is None else near.units
        return Trial(variables, vector, solution, tol, self.series, values, units)

    def linearised(self, trial: Trial, sizes: Array) -> Linearised | None:
        """For unknowns of some `sizes` (n,), which are zero where nothing is known of them."""
        last = self._last  # one descent often begins where another has ended
        if last is not None and last.trial.solution is trial.solution:
            factors = last.trial.sigmas / trial.sigmas
            return replace(last, trial=trial, jacobian=last.jacobian * factors[:, None])
        self._last = self._linearised(trial, sizes)
        return self._last

    def refine_for_derivatives(self, trial: Trial) -> bool:
        """From now on, do so at each linearisation, if this trial's meshes are too coarse for its
        derivatives. The answer says whether that is new."""
        if self._refines:
            return False
        found = self._resolved(trial, self._moving(trial))
        self._refines = found.solution is not trial.solution or found.worst > DERIVATIVE_ERROR
        self._last = None if self._refines else self._last
        return self._refines

    def _resolved(self, trial: Trial, moves: Array) -> Resolved:
        directions = trial.variables.directions(trial.vector)
        directions = [d for d in directions if not moves[trial.variables.spans[d.name]].any()]
        tol = max(trial.tol, trial.solution.error_estimate)
        job = self._job(trial.solution.problem, tol, np.inf, None)
        return resolved(job, trial.solution, directions, DERIVATIVE_ERROR)

    def _moving(self, trial: Trial) -> Array:
        """Marks (n,) for the unknowns that move something which the meshes or the rules follow."""
        problem, names = trial.solution.problem, trial.variables.spans
        read = [*(problem.measured(s.name) for s in self.series), *problem.outputs.values()]
        # Along a line, the quadrature follows a jump finely enough for a small increment.
        all_move = has_moving_jump(trial.solution, names) or (
            problem.region is not None
            and any(switches_in_integral(problem, expression, names) for expression in read)
        )
        return trial.variables.spread({k: all_move or Symbol(k) in problem.shaping for k in names})

    def _linearised(self, trial: Trial, sizes: Array) -> Linearised | None:
        variables, moves = trial.variables, self._moving(trial)
        finer = self._resolved(trial, moves) if self._refines else Resolved(trial.solution, {})
        origins: list[Fields] = [
            trial.solution if is_moving else finer.solution for is_moving in moves
        ]
        before = self._predicted(finer.solution) if self._refines else trial.predicted
        default_sizes = np.where(moves, min(self.job.problem.box.lengths), 1.0)
        shares = np.where(moves, np.clip(trial.tol**0.5, *MOVES), INCREMENT)
        increments = shares * np.where(sizes, sizes, default_sizes)
        increments[trial.vector + increments > variables.bounds[1]] *= -1
        fields, changes = list(origins), np.zeros((len(trial.fitted), len(increments)))
        pending = np.arange(len(increments))
        size = np.linalg.norm(trial.fitted) + np.linalg.norm(trial.measured)
        for round_ in range(INCREMENT_ROUNDS + 1):
            found = self._perturbed(trial, finer.solution, increments, pending, moves)
            if found is None:
                return None
            for index, perturbed in found.items():
                change = self._predicted(perturbed) - (trial.predicted if moves[index] else before)
                fields[index], changes[:, index] = perturbed, change / trial.sigmas
            effects = np.linalg.norm(changes, axis=0) / size
            effects = variables.spread(
                {k: effects[span].max() for k, span in variables.spans.items()}
            )
            is_too_small = (effects < EFFECTS[0]) & ((sizes == 0) | (round_ == 0))
            pending = np.flatnonzero((is_too_small | (effects > EFFECTS[1])) & ~moves)
            if not len(pending) or round_ == INCREMENT_ROUNDS:
                break
            factors = np.where(is_too_small, INCREMENT_FACTOR, 1 / INCREMENT_FACTOR)
            increments[pending] *= factors[pending]
        changes[:, effects < EFFECTS[0]] = 0
        if not np.isfinite(changes).all():
            return None
        return Linearised(trial, changes / increments, fields, origins, increments, finer.errors)

    def _perturbed(
        self, trial: Trial, finer: Solution, increments: Array, indices: Array, moves: Array
    ) -> dict[int, Fields] | None:
        """Solved anew for the unknowns that move something, and else on the `finer` meshes."""
        variables = trial.variables
        vectors, found = trial.vector + np.diag(increments), dict[int, Fields]()
        for index in indices[moves[indices]]:
            if (moved := self.at(variables, vectors[index], trial.tol, trial)) is None:
                return None
            found[index] = moved.solution
        others = indices[~moves[indices]]
        changes = [variables.values(vectors[index]) for index in others]
        job = self._job(finer.problem, trial.tol, np.inf, None)
        with single_threaded(), suppress(OverBudget, np.linalg.LinAlgError):
            fields = varied(job, finer, changes, trial.tol) if changes else []
            return found | dict(zip(others, fields, strict=True))
        return None
