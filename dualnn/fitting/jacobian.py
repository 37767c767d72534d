"""The derivatives of a fit's residuals by its unknowns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from sympy import Symbol

from dualnn.analysis.relative import TINY
from dualnn.arrays import Array
from dualnn.evaluation.fields import Fields
from dualnn.fitting.trials import Trial, Trials
from dualnn.gradients.motion import has_moving_jump, switches_in_integral
from dualnn.gradients.resolution import Resolved, resolved
from dualnn.gradients.sensitivity import varied
from dualnn.results.solution import Solution
from dualnn.solving.job import single_threaded
from dualnn.status import OverBudget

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
SHORTENING, MOST_SHORTENINGS = 3, 6
"""That share is cut by a factor, up to so often, until two quotients agree. A place or a threshold
may be far from zero, and its size is then no guide."""
TIGHTER = 3e-3
"""Where the solver's error would spoil a quotient, its solves get this share of the tolerance."""
ROUGH_ERROR = 0.1
"""Far from the optimum, two quotients need agree only to this."""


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


@dataclass(frozen=True)
class _Difference:
    """The `fields` after an `increment` of one unknown from an `origin`, and the `column` (N,) that
    they give. The solver's error may be the share `noise` of that."""

    fields: Fields
    origin: Fields
    increment: float
    column: Array
    noise: float = 0.0


class Jacobian:
    """Linearises some trials: on their own meshes, or by solves where an unknown moves those."""

    def __init__(self, trials: Trials) -> None:
        self.trials, self._refines = trials, False
        self._last: Linearised | None = None
        self._shortened: dict[str, float] = {}
        self._tightened: tuple[Trial, Trial] | None = None

    def __call__(self, trial: Trial, sizes: Array) -> Linearised | None:
        """For unknowns of some `sizes` (n,), which are zero where nothing is known of them."""
        last = self._last  # one descent often begins where another has ended
        if last is not None and last.trial.solution is trial.solution:
            factors = last.trial.sigmas / trial.sigmas
            return replace(last, trial=trial, jacobian=last.jacobian * factors[:, None])
        self._last = self._linearised(trial, sizes)
        return self._last

    def begins_to_refine(self, trial: Trial) -> bool:
        """If this trial's meshes are too coarse for its derivatives, those of all later ones are
        refined. The answer says whether that is new."""
        if self._refines:
            return False
        found = self._resolved(trial, self._moving(trial))
        self._refines = found.solution is not trial.solution or found.worst > DERIVATIVE_ERROR
        self._last = None if self._refines else self._last
        return self._refines

    def _resolved(self, trial: Trial, moving: list[str]) -> Resolved:
        directions = [d for d in trial.variables.directions(trial.vector) if d.name not in moving]
        tol = max(trial.tol, trial.solution.error_estimate)
        job = self.trials.job_for(trial.solution.problem, tol, np.inf, None)
        return resolved(job, trial.solution, directions, DERIVATIVE_ERROR)

    def _moving(self, trial: Trial) -> list[str]:
        """The unknowns that move something which the meshes or the rules follow."""
        problem, names = trial.solution.problem, trial.variables.spans
        # Along a line, the quadrature follows a jump finely enough for a small increment.
        read = [] if problem.region is None else problem.outputs.values()
        all_move = has_moving_jump(trial.solution, names) or any(
            switches_in_integral(problem, expression, names) for expression in read
        )
        return [name for name in names if all_move or Symbol(name) in problem.shaping]

    def _linearised(self, trial: Trial, sizes: Array) -> Linearised | None:
        variables, moving = trial.variables, self._moving(trial)
        finer = self._resolved(trial, moving) if self._refines else Resolved(trial.solution, {})
        moves, errors = (
            variables.spread({k: k in moving for k in variables.spans}),
            {**finer.errors},
        )
        found = self._on_meshes(trial, finer.solution, sizes, np.flatnonzero(~moves))
        if found is None:
            return None
        for name in moving:
            for index in range(len(moves))[variables.spans[name]]:
                if (solved := self._by_solves(trial, name, index, sizes[index])) is None:
                    return None
                found[index], errors[name] = solved
        differences = [found[index] for index in range(len(moves))]
        jacobian = np.transpose([difference.column for difference in differences])
        if not np.isfinite(jacobian).all():
            return None
        return Linearised(
            trial,
            jacobian,
            [difference.fields for difference in differences],
            [difference.origin for difference in differences],
            np.array([difference.increment for difference in differences]),
            errors,
        )

    def _on_meshes(
        self, trial: Trial, solution: Solution, sizes: Array, indices: Array
    ) -> dict[int, _Difference] | None:
        """On those of a `solution`, for some indices in the vector."""
        variables, pending, fields = trial.variables, indices, dict[int, Fields]()
        before = trial.predicted if solution is trial.solution else self.trials.predicted(solution)
        increments = INCREMENT * np.where(sizes, sizes, 1.0)
        increments[trial.vector + increments > variables.bounds[1]] *= -1
        changes, effects = np.zeros((len(before), len(sizes))), np.zeros(len(sizes))
        job = self.trials.job_for(solution.problem, trial.tol, np.inf, None)
        for round_ in range(INCREMENT_ROUNDS + 1 if len(indices) else 0):
            values = list(map(variables.values, (trial.vector + np.diag(increments))[pending]))
            try:
                with single_threaded():
                    fields |= zip(pending, varied(job, solution, values, trial.tol), strict=True)
            except (OverBudget, np.linalg.LinAlgError):
                return None
            for index in pending:
                changes[:, index] = (self.trials.predicted(fields[index]) - before) / trial.sigmas
            effects = np.linalg.norm(changes, axis=0) / _size(trial)
            effects = variables.spread({k: effects[s].max() for k, s in variables.spans.items()})
            is_too_small = (effects < EFFECTS[0]) & ((sizes == 0) | (round_ == 0))
            pending = indices[(is_too_small | (effects > EFFECTS[1]))[indices]]
            if not len(pending) or round_ == INCREMENT_ROUNDS:
                break
            factors = np.where(is_too_small, INCREMENT_FACTOR, 1 / INCREMENT_FACTOR)
            increments[pending] *= factors[pending]
        changes[:, effects < EFFECTS[0]] = 0
        return {
            k: _Difference(fields[k], solution, increments[k], changes[:, k] / increments[k])
            for k in indices
        }

    def _by_solves(
        self, trial: Trial, name: str, index: int, size: float
    ) -> tuple[_Difference, float] | None:
        """With its relative error. A function's many coefficients are not checked."""
        size, shortened = (
            size or min(trial.solution.problem.box.lengths),
            self._shortened.get(name, 1.0),
        )
        first = size * np.clip(trial.tol**0.5, *MOVES) * shortened
        if trial.vector[index] + first > trial.variables.bounds[1, index]:
            first = -first
        aim = DERIVATIVE_ERROR if trial.tol <= self.trials.job.tol else ROUGH_ERROR
        origin, longer, best, least = trial, None, None, np.inf
        for increment in first / SHORTENING ** np.arange(1 + MOST_SHORTENINGS):
            found = self._solved(origin, index, increment)
            if found is not None and found.noise > aim and origin is trial:
                origin = self._tighter(trial)
                found = self._solved(origin, index, increment)
            if found is not None and longer is None:
                if name in trial.variables.splines or not found.column.any():
                    return found, 0.0
            elif found is not None and longer is not None:
                gap = np.linalg.norm(found.column - longer.column)
                error = max(float(gap / (np.linalg.norm(found.column) + TINY)), found.noise)
                best, least = (found, error) if error < least else (best, least)
                if least <= aim:
                    self._shortened[name] = shortened * SHORTENING * increment / first
                # Solves that are too alike share their meshes, and then agree on a wrong quotient.
                if least <= max(aim, found.noise):
                    break
            longer = found  # a long step may have led to where there is no solution
        return None if best is None else (best, least)

    def _tighter(self, trial: Trial) -> Trial:
        """The same trial with a smaller error, if that can be had."""
        if self._tightened is None or self._tightened[0] is not trial:
            found = self.trials.at(trial.variables, trial.vector, TIGHTER * trial.tol, trial)
            self._tightened = trial, found or replace(trial)
        return self._tightened[1]

    def _solved(self, origin: Trial, index: int, increment: float) -> _Difference | None:
        vector = origin.vector + increment * (np.arange(len(origin.vector)) == index)
        moved = (
            None
            if self.trials.job.overdue()
            else self.trials.at(origin.variables, vector, origin.tol, origin)
        )
        if moved is None:
            return None
        change = moved.fitted - origin.fitted
        if (effect := float(np.linalg.norm(change))) < EFFECTS[0] * _size(origin):
            return _Difference(moved.solution, origin.solution, increment, 0 * change)
        noise = (origin.error + moved.error) / effect
        return _Difference(moved.solution, origin.solution, increment, change / increment, noise)


def _size(trial: Trial) -> float:
    return float(np.linalg.norm(trial.fitted) + np.linalg.norm(trial.measured))
