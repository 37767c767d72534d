"""Sweep after sweep, each with a tighter local target than the last."""

from dataclasses import dataclass, replace

import numpy as np

from dualnn.adaptive.planning import Plan, overlaid, restored
from dualnn.adaptive.refinement import PLAUSIBLE_ERROR, Refiner
from dualnn.adaptive.sweep import ROUND_OFF, Sweep, Sweeper
from dualnn.arrays import Array
from dualnn.evaluation.reversal import as_stated
from dualnn.mesh.discretisation import Discretisation
from dualnn.results.solution import Solution
from dualnn.solving.job import Job
from dualnn.solving.marching import march
from dualnn.status import SAFETY

MAX_SWEEPS = 5
"""Each aims at the tolerance from the last one's estimate, so more would hardly come nearer."""
TIGHTENING = (1e-3, 0.3)
"""The range of the factor on the local target, from one sweep to the next."""


@dataclass(frozen=True)
class Progress:
    """The sweep under way, the best earlier one, and the estimates of all earlier ones.

    `sizes` are the declared fields' root mean squares, as far as they are known.
    """

    scheme: str
    current: Sweep
    sizes: Array
    earlier: Sweep | None = None
    estimates: tuple[float, ...] = ()

    @property
    def best(self) -> Sweep:
        sweeps = filter(None, (self.earlier, self.current))
        return min(sweeps, key=lambda sweep: (not sweep.complete, sweep.estimate))


class Sweeping:
    """The sweeps of one solve, from the start or from the progress of an `earlier` run."""

    def __init__(self, refiner: Refiner, plan: Plan, earlier: Progress | None) -> None:
        self.refiner, self.plan, self.job = refiner, plan, refiner.job
        job, self._first = self.job, plan.first
        self._is_steady, self._step = not plan.first.is_marched, plan.stops[-1] - plan.stops[0]
        # A network's samples say nothing of the cells that a march needs.
        guess = job.guess
        if guess and guess.box == job.problem.box and (self._is_steady or not guess.networks):
            self._first = overlaid(job.problem, plan.first, guess.pieces[0])
            if plan.first.time is not None:
                self._step = np.ptp(guess.pieces[0].edges[plan.first.time])
        self._resumed = self._restored(earlier) if earlier else None

    def _restored(self, earlier: Progress) -> Progress | None:
        """None for a run that marched along another axis, or had another coarse mesh."""
        stored = earlier.current.discretisation
        mesh = restored(self.job.problem, stored) if stored.time == self._first.time else None
        if mesh is None:
            return None
        return replace(earlier, current=replace(earlier.current, discretisation=mesh))

    def _begun(self, start: Discretisation, target: float) -> Sweep:
        sweep = Sweep.begin(self.plan.stops, self.refiner.system.declared, start, target)
        return replace(sweep, step=self._step)

    def until(self, goal: float) -> Progress:
        """Sweep again while the error that accumulates is too large."""
        refiner, scheme = self.refiner, self.refiner.scheme
        begun = Progress(scheme.name, self._begun(self._first, goal), refiner.sizes.values)
        progress = self._finished(self._resumed or begun)
        while not (progress.current.estimate <= goal or refiner.stopped or refiner.watch.stuck):
            if _is_exhausted(progress):
                break
            factor = np.clip(goal / (SAFETY * progress.current.estimate), *TIGHTENING)
            if self._is_steady and not scheme.is_sharp and not progress.estimates:
                factor = TIGHTENING[1]  # the companion has refined the mesh already
            progress = self.again(progress, factor * progress.current.target)
        return progress

    def again(self, progress: Progress, target: float) -> Progress:
        """One more sweep. A steady one goes on from the last mesh."""
        sweep = progress.current
        if self._is_steady:
            # If the indicators saw nothing to refine, the error is the quadrature's.
            unchanged = progress.estimates and not sweep.discretisation.differs_from(self._first)
            self._first = sweep.discretisation.bisected() if unchanged else sweep.discretisation
        sizes = np.sqrt(sweep.norm / self.job.problem.volume)
        begun, estimates = self._begun(self._first, target), (*progress.estimates, sweep.estimate)
        return self._finished(Progress(progress.scheme, begun, sizes, progress.best, estimates))

    def _finished(self, progress: Progress) -> Progress:
        refiner, job = self.refiner, self.job
        refiner.sizes.values, refiner.sizes.final = progress.sizes, bool(progress.estimates)

        def keep(sweep: Sweep) -> None:
            reached = replace(progress, current=sweep, sizes=refiner.sizes.values)
            job.keep(reached, lambda: as_stated(solution_of(job, reached.best, reached.scheme)))

        earlier = progress.earlier if self.plan.first.time is None else None
        near = earlier.pieces[0] if earlier and earlier.estimate < PLAUSIBLE_ERROR else None
        sweep, reason = march(Sweeper(refiner, self.plan, keep, near), progress.current)
        refiner.stopped = refiner.stopped or reason
        return replace(progress, current=sweep)


def _is_exhausted(progress: Progress) -> bool:
    """Whether another sweep is of no use: two have not halved the estimate, or a limit is met."""
    estimates = (*progress.estimates, progress.current.estimate)
    stuck = len(estimates) > 2 and estimates[-1] > estimates[-3] / 2
    return stuck or progress.current.target <= ROUND_OFF or len(estimates) >= MAX_SWEEPS


def solution_of(job: Job, sweep: Sweep, scheme: str) -> Solution:
    """A sweep's pieces, not yet judged."""
    if not sweep.pieces:
        return replace(Solution.missing(job.problem), scheme=scheme)
    return Solution(
        job.problem,
        sweep.pieces,
        unknowns=sweep.unknowns,
        # S vanishes with the dual fields, and −S at the optimum is −½ the squared error.
        loss=-0.5 * float(sweep.error.sum()),
        error_estimate=sweep.estimate,
        scheme=scheme,
    )
