"""Accuracy on request: refine cells and slices until a richer companion solution agrees."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dualnn.adaptive.conditions import missed_condition
from dualnn.adaptive.estimate import Ringing
from dualnn.adaptive.growth import GrowthLimit
from dualnn.adaptive.interface import Discretisation, Mesh, Plan
from dualnn.adaptive.pinning import POINT_MARGIN, is_pinned, pinned
from dualnn.adaptive.refinement import PLAUSIBLE_ERROR, Refiner
from dualnn.adaptive.schemes import STORED, discretise, suits_galerkin
from dualnn.adaptive.slab import SlabSolver
from dualnn.adaptive.sweep import ROUND_OFF, Sweep, Sweeper
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.uniqueness import check_uniqueness
from dualnn.analysis.scaling import reference_sizes
from dualnn.arrays import Array
from dualnn.evaluation.admissible import check_admissible
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import measure_outputs
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, Solver, single_threaded
from dualnn.solving.marching import march
from dualnn.solving.progress import unpack
from dualnn.status import BUDGET_LIMITS, SAFETY, Status, Verdict, decide

UNSEEN_DATA = Verdict(Status.UNRESOLVED, "the data have more features than can be searched for")
MOST_DUAL_AXES = 3
"""Up to these, richer duals are tried where the Galerkin scheme has found no solution."""
MAX_SWEEPS = 5
TIGHTENING = (1e-3, 0.3)
"""The range of the factor on the local target, from one sweep to the next."""


@dataclass(frozen=True)
class Progress:
    """The sweep under way, the best earlier one, and the estimates of all earlier ones.

    `sizes` are the declared fields' root mean squares, as far as they are known.
    """

    current: Sweep
    sizes: Array
    earlier: Sweep | None = None
    estimates: tuple[float, ...] = ()
    is_galerkin: bool = False

    @property
    def best(self) -> Sweep:
        sweeps = filter(None, (self.earlier, self.current))
        return min(sweeps, key=lambda sweep: (not sweep.complete, sweep.estimate))


@dataclass(frozen=True)
class Adaptive(Solver):
    """Splines with a solved base state, whose knots, degree and slices follow from `tol`."""

    def run(self, job: Job) -> Solution:
        meshed = job.problem.on_triangles
        # A run that began on a tensor mesh goes on there.
        if meshed and not (job.resumed and isinstance(_resumed(job).current.mesh, TensorMesh)):
            job = replace(job, problem=meshed)
        if not (_resumed(job).is_galerkin if job.resumed else suits_galerkin(job.problem)):
            return solve_adaptively(job, discretise(job))
        galerkin = discretise(job, is_galerkin=True)
        solution = solve_adaptively(job, galerkin)
        is_large = len(job.problem.axes) > MOST_DUAL_AXES or galerkin.pressures
        if solution.whole and np.isfinite(solution.error_estimate):
            return solution
        if is_large or solution.status in BUDGET_LIMITS:
            return solution
        sturdier = solve_adaptively(replace(job, resumed=None), discretise(job))
        return sturdier if sturdier.converged else solution


def _resumed(job: Job) -> Progress:
    progress: Progress = unpack(job.resumed, [Progress, Sweep, GrowthLimit, Ringing, *STORED])
    return progress


def solve_adaptively(job: Job, discretisation: Discretisation[Any, Any, Any]) -> Solution:
    """The default solver on any kind of mesh."""
    goal, margin = job.tol / SAFETY, POINT_MARGIN if is_pinned(job.problem) else 1
    with single_threaded():
        plan, refiner = discretisation.plan(job.tol), Refiner(job, SlabSolver(discretisation))
        if plan.unseen_data:
            refiner.stopped = UNSEEN_DATA
        elif job.problem.time is None and refiner.system.linear:
            first, refiner.stopped = check_uniqueness(job, discretisation, plan.first)
            plan = replace(plan, first=first)
        refiner.unchecked = bool(refiner.stopped)
        progress = _sweep_until(goal / margin, refiner, plan)
    best, solution = progress.best, _solution(job, progress)
    check_admissible(solution, solution.error_estimate, job.tol)
    estimate, miss = solution.error_estimate, None
    if is_pinned(job.problem) and best.pieces:
        best, distance = pinned(job.problem, best)
        solution, estimate = replace(solution, pieces=best.pieces), max(best.estimate, distance)
    if best.complete and best.estimate < 1:
        miss = missed_condition(solution, max(job.tol, best.estimate))
        estimate = np.inf if miss else estimate
    unchecked = (refiner.stopped or Verdict(Status.UNRESOLVED)) if refiner.unchecked else None
    cause = refiner.stopped or _singular_pressure(refiner)
    verdict = decide(estimate, job.tol, best.complete, [miss, unchecked], [cause])
    if verdict.status is not Status.CONVERGED and np.isfinite(estimate) and not unchecked:
        verdict = verdict.with_notes(_fields_at_fault(refiner, best))
    better = Fields(job.problem, best.companions) if best.companions else None
    histories = measure_outputs(solution, better, estimate)
    return replace(solution, verdict=verdict, error_estimate=estimate, histories=histories)


def _singular_pressure(refiner: Refiner) -> Verdict | None:
    names = " and ".join(refiner.system.names[field] for field in refiner.watch.stuck)
    detail = (
        f"{names} does not converge as the mesh is refined; it is infinite where a given velocity "
        "jumps, as at the corner of a lid"
    )
    return Verdict(Status.UNRESOLVED, detail) if names else None


def _fields_at_fault(refiner: Refiner, sweep: Sweep) -> str:
    """Which fields miss the tolerance, if others are much better."""
    problem = refiner.job.problem
    if not sweep.complete or problem.specification.complex_pairs:
        return ""
    errors, norms = np.sqrt(sweep.error), np.sqrt(sweep.norm)
    relative = dict(
        zip(problem.fields, errors / reference_sizes(problem, errors, norms), strict=True)
    )
    stuck = [problem.fields[field] for field in refiner.watch.stuck]
    shown = [name for name in problem.shown if name in problem.specification.tol_fields]
    missing = stuck or [name for name in shown if relative[name] > refiner.job.tol / SAFETY]
    others = [name for name in shown if name not in missing]
    if not (missing and others):
        return ""
    return (
        f"That is due to {', '.join(missing)}; the estimate without is "
        f"{max(map(relative.__getitem__, others)):.1e}. If that will do, add "
        f"'tol_fields: [{', '.join(others)}]' to the problem."
    )


def _sweep_until(goal: float, refiner: Refiner, plan: Plan) -> Progress:
    """Sweep again with a tighter local target while the error that accumulates is too large."""
    job, discretisation, mesh = refiner.job, refiner.solve.discretisation, plan.first
    steady = mesh.time is None
    step = plan.stops[-1] - plan.stops[0]
    # A network's samples say nothing of the cells that a march needs.
    if job.guess and job.guess.box == job.problem.box and (steady or not job.guess.networks):
        mesh = discretisation.following(mesh, job.guess)
        if mesh.time is not None:
            step = np.ptp(job.guess.pieces[0].edges[mesh.time])

    def begin(mesh: Mesh, target: float) -> Sweep:
        return replace(Sweep.begin(plan.stops, refiner.system.declared, mesh, target), step=step)

    progress = Progress(
        begin(mesh, goal), refiner.sizes.values, is_galerkin=not discretisation.is_least_squares
    )
    if job.resumed is not None and discretisation.suits((earlier := _resumed(job)).current.mesh):
        progress = earlier
    while True:
        progress = _finish_sweep(refiner, plan, progress)
        sweep = progress.current
        estimates = (*progress.estimates, sweep.estimate)
        is_over = refiner.stopped or refiner.watch.stuck
        if sweep.estimate <= goal or is_over or _is_exhausted(sweep.target, estimates):
            return progress
        target = sweep.target * np.clip(goal / (SAFETY * sweep.estimate), *TIGHTENING)
        sizes = np.sqrt(sweep.norm / job.problem.volume)
        if steady and progress.is_galerkin and len(estimates) == 1:  # the companion has refined it
            target = max(target, TIGHTENING[1] * sweep.target)
        if steady:
            # If the indicators saw nothing to refine, the error is the quadrature's.
            unchanged = len(estimates) > 1 and not sweep.mesh.is_finer_than(mesh)
            mesh = sweep.mesh.bisected() if unchanged else sweep.mesh
        progress = Progress(
            begin(mesh, target), sizes, progress.best, estimates, progress.is_galerkin
        )


def _finish_sweep(refiner: Refiner, plan: Plan, progress: Progress) -> Progress:
    job = refiner.job
    refiner.sizes.values, refiner.sizes.final = progress.sizes, bool(progress.estimates)

    def keep(sweep: Sweep) -> None:
        reached = replace(progress, current=sweep, sizes=refiner.sizes.values)
        job.keep(reached, partial(_solution, job, reached))

    earlier = progress.earlier if plan.first.time is None else None
    near = earlier.pieces[0] if earlier and earlier.estimate < PLAUSIBLE_ERROR else None
    sweep, reason = march(Sweeper(refiner, plan, keep, near), progress.current)
    refiner.stopped = refiner.stopped or reason
    return replace(progress, current=sweep)


def _is_exhausted(target: float, estimates: tuple[float, ...]) -> bool:
    """Whether another sweep is of no use: two have not halved the estimate, or a limit is met."""
    stuck = len(estimates) > 2 and estimates[-1] > estimates[-3] / 2
    return stuck or target <= ROUND_OFF or len(estimates) == MAX_SWEEPS


def _solution(job: Job, progress: Progress) -> Solution:
    sweep, scheme = progress.best, "galerkin" if progress.is_galerkin else "dual"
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
