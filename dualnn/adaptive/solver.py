"""Accuracy on request: refine cells and slices until a richer companion solution agrees."""

from dataclasses import dataclass, replace

import numpy as np

from dualnn.adaptive.estimate import Ringing
from dualnn.adaptive.guards.growth import GrowthLimit
from dualnn.adaptive.guards.uniqueness import check_uniqueness
from dualnn.adaptive.output_control import OutputControl
from dualnn.adaptive.pinning import POINT_MARGIN, is_pinned, pinned
from dualnn.adaptive.planning import STORED, plan_for
from dualnn.adaptive.refinement import Refiner
from dualnn.adaptive.slab import SlabSolver
from dualnn.adaptive.sweep import ROUND_OFF, Sweep
from dualnn.adaptive.sweeping import Progress, Sweeping, solution_of
from dualnn.analysis.relative import reference_sizes
from dualnn.errors import ProblemError
from dualnn.evaluation.admissible import check_admissible
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import measure_outputs
from dualnn.evaluation.reversal import as_stated
from dualnn.pieces.conversion import flipped
from dualnn.results.solution import Solution
from dualnn.solving.job import GRACE, Job, Solver, single_threaded
from dualnn.solving.progress import unpack
from dualnn.status import BUDGET_LIMITS, SAFETY, Status, Verdict, decide
from dualnn.stepping.choice import SCHEMES, default_scheme, scheme_for
from dualnn.stepping.scheme import Scheme
from dualnn.stepping.stepper import Stepper

UNSEEN_DATA = Verdict(Status.UNRESOLVED, "the data have more features than can be searched for")
MOST_DUAL_AXES = 3
"""Up to these, the dual scheme is tried where Galerkin's method has found no solution."""
OUTPUT_SWEEPS = 4
"""Once the fields have converged, there are at most so many more sweeps for the outputs."""
OUTPUT_TIGHTENING = (0.02, 0.3)
"""The range of the factor on the fields' error in each. At the outputs' places it applies twice."""
OUTPUT_COST = 2
"""Such a sweep is begun only if so many times the seconds so far are left."""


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
        sweeping = Sweeping(refiner, plan, earlier)
        progress = sweeping.until(goal / margin)
        control = OutputControl(_judged(refiner, progress.best), job.tol)
        if control.solution.converged:
            _refine_for_outputs(sweeping, progress, control)
        return control.concluded()


def _judged(refiner: Refiner, sweep: Sweep) -> Solution:
    """A sweep as the user's solution, with its verdict and its outputs."""
    job = refiner.job
    solution, estimate = solution_of(job, sweep, refiner.scheme.name), sweep.estimate
    check_admissible(solution, solution.error_estimate, job.tol)
    if is_pinned(job.problem) and sweep.pieces:
        sweep, distance = pinned(job.problem, sweep)
        solution, estimate = replace(solution, pieces=sweep.pieces), max(estimate, distance)
    unchecked = (refiner.stopped or Verdict(Status.UNRESOLVED)) if refiner.unchecked else None
    cause = refiner.stopped or _singular_pressure(refiner)
    verdict = decide(estimate, job.tol, sweep.complete, [unchecked], [cause])
    if verdict.status is not Status.CONVERGED and np.isfinite(estimate) and not unchecked:
        verdict = verdict.with_notes(_fields_at_fault(refiner, sweep))
    solution = as_stated(solution)
    better = as_stated(Fields(job.problem, sweep.companions)) if sweep.companions else None
    seconds, rounding = job.seconds_left(GRACE), refiner.scheme.slope_rounding
    histories = measure_outputs(solution, better, estimate, seconds, rounding)
    return replace(solution, verdict=verdict, error_estimate=estimate, histories=histories)


def _refine_for_outputs(sweeping: Sweeping, progress: Progress, control: OutputControl) -> None:
    """Sweep again until the outputs meet the tolerance too, where they can."""
    refiner, job = sweeping.refiner, sweeping.job
    for _ in range(OUTPUT_SWEEPS):
        sweep, excess = progress.current, control.excess()
        is_late = job.seconds_left() < OUTPUT_COST * (job.budget.seconds - job.seconds_left())
        if excess <= 1 or is_late or refiner.stopped or sweep.target <= ROUND_OFF:
            break
        factor = np.clip(1 / (SAFETY * excess), *OUTPUT_TIGHTENING)
        refiner.places.focus /= factor
        progress = sweeping.again(progress, factor * min(sweep.target, sweep.estimate))
        finer = _judged(refiner, progress.current)
        is_hurried = any(output.quadrature_error == np.inf for output in finer.histories.values())
        if not finer.converged or refiner.stopped or is_hurried:
            break
        control.follow(finer)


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
