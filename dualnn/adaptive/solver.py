"""Accuracy on request: refine cells and slices until a richer companion solution agrees."""

from dataclasses import dataclass, replace

import numpy as np

from dualnn.adaptive.estimate import Ringing
from dualnn.adaptive.guards.growth import GrowthLimit
from dualnn.adaptive.guards.uniqueness import check_uniqueness
from dualnn.adaptive.pinning import POINT_MARGIN, is_pinned, pinned
from dualnn.adaptive.planning import STORED, Plan, overlaid, plan_for, restored
from dualnn.adaptive.refinement import PLAUSIBLE_ERROR, Refiner
from dualnn.adaptive.slab import SlabSolver
from dualnn.adaptive.sweep import ROUND_OFF, Sweep, Sweeper
from dualnn.analysis.scaling import reference_sizes
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.admissible import check_admissible
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import measure_outputs
from dualnn.evaluation.reversal import as_stated
from dualnn.mesh.discretisation import Discretisation
from dualnn.pieces.conversion import flipped
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, Solver, single_threaded
from dualnn.solving.marching import march
from dualnn.solving.progress import unpack
from dualnn.status import BUDGET_LIMITS, SAFETY, Status, Verdict, decide
from dualnn.stepping.choice import SCHEMES, default_scheme, scheme_for
from dualnn.stepping.scheme import Scheme
from dualnn.stepping.stepper import Stepper

UNSEEN_DATA = Verdict(Status.UNRESOLVED, "the data have more features than can be searched for")
MOST_DUAL_AXES = 3
"""Up to these, the dual scheme is tried where Galerkin's method has found no solution."""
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


@dataclass(frozen=True)
class Adaptive(Solver):
    """The default solver: hp finite elements, whose mesh, degree and slices follow from `tol`.

    Args:
        scheme: "dual", "galerkin", or "auto" for the dual scheme with one axis in space, and
            elsewhere the one that has measured better. One that cannot take the problem is refused.

    Example:
        `solve(problem, 1e-8, solver=Adaptive(scheme="dual")).scheme`
    """

    scheme: str = "auto"

    def __post_init__(self) -> None:
        if self.scheme not in ("auto", *SCHEMES):
            raise ProblemError(
                f"solver.scheme must be auto, dual or galerkin, not {self.scheme!r}."
            )

    def run(self, job: Job) -> Solution:
        earlier = None
        if job.resumed is not None:
            earlier = unpack(job.resumed, [Progress, Sweep, GrowthLimit, Ringing, *STORED])
        # A run that began on a box goes on there, and by its own scheme.
        if not (earlier and earlier.current.discretisation.mesh.is_rectilinear):
            job = replace(job, problem=job.problem.on_triangles or job.problem)
        job = _marched(job)
        name = default_scheme(job.problem) if self.scheme == "auto" else self.scheme
        scheme = scheme_for(job, earlier.scheme if earlier else name)
        solution = _solve_by(scheme, earlier)
        if self.scheme == "auto" and _may_retry_by_dual(scheme, solution):
            sturdier = _solve_by(scheme_for(job, "dual"), None)
            return sturdier if sturdier.converged else solution
        return solution


def _marched(job: Job) -> Job:
    """A job with final values as one with initial values. Any other stays as it is."""
    system, guess = job.problem.system, job.guess  # a refusal should speak of the user's own time
    problem = job.problem.reversed
    if problem is None:
        return job
    if guess is not None:  # only its declared fields are used, and those keep their signs
        axis = guess.box.axes.index(system.box.axes[problem.time or 0])
        guess = replace(guess, pieces=flipped(guess.pieces, axis))
    return replace(job, problem=problem, guess=guess)


def _may_retry_by_dual(scheme: Scheme, solution: Solution) -> bool:
    """Whether Galerkin's method has found nothing, on a problem that the dual scheme can afford."""
    is_found = solution.whole and np.isfinite(solution.error_estimate)
    is_large = len(solution.problem.axes) > MOST_DUAL_AXES or scheme.pressures
    return not (scheme.name == "dual" or is_found or is_large or solution.status in BUDGET_LIMITS)


def _solve_by(scheme: Scheme, earlier: Progress | None) -> Solution:
    job, stepper = scheme.job, Stepper(scheme)
    goal, margin = job.tol / SAFETY, POINT_MARGIN if is_pinned(job.problem) else 1
    with single_threaded():
        plan, refiner = plan_for(scheme, job.tol), Refiner(SlabSolver(stepper))
        if plan.unseen_data:
            refiner.stopped = UNSEEN_DATA
        elif job.problem.time is None and refiner.system.linear:
            first, refiner.stopped = check_uniqueness(stepper, plan.first)
            plan = replace(plan, first=first)
        refiner.unchecked = bool(refiner.stopped)
        progress = _sweep_until(goal / margin, refiner, plan, earlier)
    best, solution = progress.best, _solution(job, progress)
    check_admissible(solution, solution.error_estimate, job.tol)
    estimate = solution.error_estimate
    if is_pinned(job.problem) and best.pieces:
        best, distance = pinned(job.problem, best)
        solution, estimate = replace(solution, pieces=best.pieces), max(best.estimate, distance)
    unchecked = (refiner.stopped or Verdict(Status.UNRESOLVED)) if refiner.unchecked else None
    cause = refiner.stopped or _singular_pressure(refiner)
    verdict = decide(estimate, job.tol, best.complete, [unchecked], [cause])
    if verdict.status is not Status.CONVERGED and np.isfinite(estimate) and not unchecked:
        verdict = verdict.with_notes(_fields_at_fault(refiner, best))
    solution = as_stated(solution)
    better = as_stated(Fields(job.problem, best.companions)) if best.companions else None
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
    covered = [name for name in problem.user_fields if name in problem.specification.tol_fields]
    missing = stuck or [name for name in covered if relative[name] > refiner.job.tol / SAFETY]
    others = [name for name in covered if name not in missing]
    if not (missing and others):
        return ""
    return (
        f"That is due to {', '.join(missing)}; the estimate without is "
        f"{max(map(relative.__getitem__, others)):.1e}. If that will do, add "
        f"'tol_fields: [{', '.join(others)}]' to the problem."
    )


def _sweep_until(goal: float, refiner: Refiner, plan: Plan, earlier: Progress | None) -> Progress:
    """Sweep again with a tighter local target while the error that accumulates is too large."""
    job, scheme, first = refiner.job, refiner.scheme, plan.first
    steady, step = not first.is_marched, plan.stops[-1] - plan.stops[0]
    # A network's samples say nothing of the cells that a march needs.
    if job.guess and job.guess.box == job.problem.box and (steady or not job.guess.networks):
        first = overlaid(job.problem, first, job.guess.pieces[0])
        if first.time is not None:
            step = np.ptp(job.guess.pieces[0].edges[first.time])

    def begin(start: Discretisation, target: float) -> Sweep:
        return replace(Sweep.begin(plan.stops, refiner.system.declared, start, target), step=step)

    progress = Progress(scheme.name, begin(first, goal), refiner.sizes.values)
    # A stored run is begun afresh if it marched along another axis, or had another coarse mesh.
    stored = earlier and earlier.current.discretisation
    if earlier and stored and stored.time == first.time and (mesh := restored(job.problem, stored)):
        progress = replace(earlier, current=replace(earlier.current, discretisation=mesh))
    while True:
        progress = _finish_sweep(refiner, plan, progress)
        sweep = progress.current
        estimates = (*progress.estimates, sweep.estimate)
        is_over = refiner.stopped or refiner.watch.stuck
        if sweep.estimate <= goal or is_over or _is_exhausted(sweep.target, estimates):
            return progress
        target = sweep.target * np.clip(goal / (SAFETY * sweep.estimate), *TIGHTENING)
        sizes = np.sqrt(sweep.norm / job.problem.volume)
        if steady and not scheme.is_sharp and len(estimates) == 1:  # the companion has refined it
            target = max(target, TIGHTENING[1] * sweep.target)
        if steady:
            # If the indicators saw nothing to refine, the error is the quadrature's.
            unchanged = len(estimates) > 1 and not sweep.discretisation.differs_from(first)
            first = sweep.discretisation.bisected() if unchanged else sweep.discretisation
        progress = Progress(scheme.name, begin(first, target), sizes, progress.best, estimates)


def _finish_sweep(refiner: Refiner, plan: Plan, progress: Progress) -> Progress:
    job = refiner.job
    refiner.sizes.values, refiner.sizes.final = progress.sizes, bool(progress.estimates)

    def keep(sweep: Sweep) -> None:
        reached = replace(progress, current=sweep, sizes=refiner.sizes.values)
        job.keep(reached, lambda: as_stated(_solution(job, reached)))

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
    sweep, scheme = progress.best, progress.scheme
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
