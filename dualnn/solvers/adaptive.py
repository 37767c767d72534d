"""Accuracy on request: refine cells and slices until a richer companion solution agrees."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dualnn.dual.mesh import Mesh
from dualnn.dual.piecewise import Piece
from dualnn.problem.box import Array
from dualnn.solvers.checkpoint import unpack
from dualnn.solvers.job import Job, Solver, single_threaded
from dualnn.solvers.marching import ROUND_OFF, Sweep, march
from dualnn.solvers.refinement import Refiner
from dualnn.solvers.solution import Solution
from dualnn.solvers.uniqueness import check_uniqueness

SAFETY = 2.0
"""`converged` needs an estimate this many times below the tolerance."""
MAX_SWEEPS = 5


@dataclass(frozen=True)
class Progress:
    """The sweep under way, the best earlier one, and the estimates of all earlier ones."""

    current: Sweep
    sizes: Array
    earlier: Sweep | None = None
    estimates: tuple[float, ...] = ()

    @property
    def best(self) -> Sweep:
        sweeps = filter(None, (self.earlier, self.current))
        return min(sweeps, key=lambda sweep: (not sweep.complete, sweep.estimate))


@dataclass(frozen=True)
class Adaptive(Solver):
    """Splines with a solved base state, whose knots, degree and slices follow from `tol`."""

    def run(self, job: Job) -> Solution:
        with single_threaded():
            refiner, goal = Refiner(job), job.tol / SAFETY
            if job.problem.time is None and refiner.system.linear:
                check_uniqueness(refiner)
            unique = not refiner.stopped
            progress = _sweeps(refiner, goal)
        solution, best = _solution(job, progress.best), progress.best
        solution.converged = unique and best.complete and best.estimate <= goal
        reason = "refinement no longer helps, as round-off or a singularity limits it"
        if not solution.converged:
            solution.message = f"The tolerance was not met: {refiner.stopped or reason}."
        return solution


def _sweeps(refiner: Refiner, goal: float) -> Progress:
    """Sweep again with a tighter local target while the error that accumulates is too large."""
    job, mesh = refiner.job, refiner.first
    if job.guess is not None and mesh.time is None and job.guess.box == job.problem.box:
        for axis in mesh.space:  # its layers are probably where the new ones are
            mesh = mesh.with_edges(axis, np.union1d(mesh.edges[axis], job.guess.edges(axis)))
    progress = Progress(Sweep.begin(refiner, mesh, goal), refiner.sizes)
    if job.resumed is not None:
        progress = unpack(job.resumed, [Progress, Sweep, Mesh, Piece])
    while True:
        refiner.sizes, refiner.sizes_known = progress.sizes, bool(progress.estimates)
        for sweep in march(refiner, progress.current):
            progress = replace(progress, current=sweep, sizes=refiner.sizes)
            if not refiner.stopped:
                job.keep(progress, partial(_solution, job, progress.best))
        sweep = progress.current
        estimates = (*progress.estimates, sweep.estimate)
        stuck = len(estimates) > 2 and estimates[-1] > estimates[-3] / 2
        exhausted = stuck or sweep.target <= ROUND_OFF or len(estimates) == MAX_SWEEPS
        if sweep.estimate <= goal or refiner.stopped or exhausted:
            return progress
        target = sweep.target * np.clip(goal / (2 * sweep.estimate), 1e-3, 0.3)
        following = Sweep.begin(refiner, sweep.mesh if mesh.time is None else mesh, target)
        sizes = np.sqrt(sweep.norm / job.problem.box.volume)
        progress = Progress(following, sizes, progress.best, estimates)


def _solution(job: Job, sweep: Sweep) -> Solution:
    if not sweep.pieces:
        return Solution.missing(job.problem)
    return Solution(
        job.problem,
        sweep.pieces,
        unknowns=sweep.unknowns,
        # S vanishes with the dual fields, and −S at the optimum is −½ the squared error.
        loss=-0.5 * float(sweep.error.sum()),
        error_estimate=sweep.estimate,
    )
