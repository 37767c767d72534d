"""The residuals of the measurements at some values of the unknowns."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.problem import Problem, window
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import predicted
from dualnn.fitting.noise import spreads
from dualnn.fitting.variables import Variables
from dualnn.language.data.measurements import Series
from dualnn.results.solution import Solution
from dualnn.solving.job import Job

LOOSEST = 1e-3
"""Far from the optimum, solves have this tolerance, …"""
OF_SPREAD = 0.01
"""… or this share of the readings' spread, if those vary little about a high level."""
USABLE = 0.03
"""A solution with a larger error is no guide."""
PATIENCE, LEAST_SECONDS = 10, 3.0
"""A trial may take so many times the slowest good one, and so long in any case. Wild values often
make a problem very stiff."""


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


class Trials:
    """Solves a job's problem up to the time `end`, or throughout, for the measurements so far.

    `failure` says why the last trial had no result. `flatness` is the factor by which readings that
    vary little about a high level tighten a tolerance.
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
        self._slowest = 0.0
        sizes = [np.sqrt(np.mean(series.values**2)) or 1.0 for series in job.problem.series]
        relative_spread = float(np.min(spreads(job.problem.series) / np.array(sizes)))
        self.loosest = min(LOOSEST, max(OF_SPREAD * relative_spread, job.tol))
        self.flatness = min(1, OF_SPREAD * relative_spread / LOOSEST)

    def job_for(self, problem: Problem, tol: float, seconds: float, guess: Solution | None) -> Job:
        budget = replace(self.job.budget, seconds=max(min(seconds, self.job.seconds_left()), 1e-3))
        return Job(problem, tol=tol, budget=budget, guess=guess)

    def predicted(self, fields: Fields) -> Array:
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
            solution = self.solver.run(self.job_for(problem, tol, seconds, guess))
            self.failure = solution
            if not (solution.whole and solution.error_estimate < max(USABLE, tol)):
                return None
            values = self.predicted(solution)
        except ProblemError as error:
            self.failure = error
            return None
        self._slowest = max(self._slowest, time.perf_counter() - start)
        if not np.isfinite(values).all():
            return None
        units = self._units if near is None else near.units
        return Trial(variables, vector, solution, tol, self.series, values, units)
