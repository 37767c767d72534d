"""Meshes on which a solution's derivatives by some constants are accurate too.

A solution at rest needs no mesh at all, while its derivative may oscillate or have a layer. The
derivative is therefore compared with the one that two more degrees give. If they differ, a probe is
solved: the same problem with constants that are changed until the derivative shows in its solution.
The solver then refines for it, with all its guards, and the problem is solved on those meshes.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dualnn.adaptive.pinning import is_pinned, shifted
from dualnn.adaptive.planning import discretisation_of
from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.driving import driven_by
from dualnn.analysis.problem import Problem
from dualnn.analysis.relative import TINY, covered, named, relative_error
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.distance import distance
from dualnn.evaluation.reversal import as_marched, as_stated
from dualnn.gradients.changes import (
    ROUNDING,
    Change,
    Direction,
    Step,
    added_by,
    changes,
    norms_of,
    sizes_of,
)
from dualnn.gradients.sharpening import flatness
from dualnn.pieces.piece import Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, single_threaded
from dualnn.status import OverBudget
from dualnn.stepping.choice import scheme_for
from dualnn.stepping.stepper import Stepper

NEGLIGIBLE, WITHIN_ESTIMATE = 0.01, 10
"""A derivative may be zero, and so have no relative error. An error does not count if over a
direction's reach it stays below the one share of what the tolerance allows the field's variation,
and below so many times the solution's own error."""
LEAK = 10
"""One field's relative error may cause so many times as much in a field that it drives."""
PROBE_EFFECT = 0.01
"""A probe moves the fields by this share, if the longest step can, …"""
BENT, SHORTENING = 0.3, 30
"""… and is shortened by a factor while its effect departs from linear by more than this share."""
PROBES, TIGHTENING, TIGHTEST = 3, 0.03, 1e-13
"""So many are tried, each with this share of the last one's tolerance."""
SAME_SOLUTION = 3
"""On a probe's meshes, the solution may move by so many times its tolerance."""
FAILURES = OverBudget, np.linalg.LinAlgError


@dataclass(frozen=True)
class Resolved:
    """A `solution`, and by each direction's name the relative L² `errors` of its derivative."""

    solution: Solution
    errors: Mapping[str, float]

    @property
    def worst(self) -> float:
        return max(self.errors.values(), default=0.0)


def resolved(job: Job, solution: Solution, directions: Sequence[Direction], aim: float) -> Resolved:
    """The solution itself if its derivatives are within `aim`; else the best on finer meshes."""
    unknown = Resolved(solution, dict.fromkeys((d.name for d in directions), np.inf))
    if not directions:
        return unknown
    system = solution.problem.system
    with single_threaded():
        try:
            worst, best = _assessed(job, solution, directions, aim)
        except FAILURES:
            return unknown
        poor = {d.name for d in directions if d.is_off or best.errors[d.name] > aim}
        reached = [c.effect * c.step.room for name, c in worst.items() if best.errors[name] > aim]
        tol, share = min(job.tol, aim * min([PROBE_EFFECT, *reached]) / 2), 1.0
        for round_ in range(PROBES if poor else 0):
            with suppress(*FAILURES, ProblemError):
                probed = [change for name, change in worst.items() if name in poor]
                finer = _on_probe(job, best.solution, probed, share, max(tol, TIGHTEST))
                if finer is not None and distance(finer, solution) <= SAME_SOLUTION * job.tol:
                    others, found = _assessed(job, finer, directions, aim)
                    poor |= {name for name, error in found.errors.items() if error > aim}
                    if found.worst <= max(best.worst, aim) or (round_ == 0 and best.worst <= aim):
                        worst, best = others, found
            if best.worst <= aim or job.overdue() or tol <= TIGHTEST:
                break
            tol *= TIGHTENING
            # A probe moves a kink, which is then refined in the wrong place.
            if any(map(system.switches, system.lagrangian(None).values())):
                share *= TIGHTENING
    return best


def _assessed(
    job: Job, solution: Solution, directions: Sequence[Direction], aim: float
) -> tuple[dict[str, Change], Resolved]:
    """By each direction's name, its change with the largest error; and those errors."""
    problem, accuracy = solution.problem, aim / 10
    found = changes(job, solution, directions, accuracy)
    pieces = [piece.with_modes([count + 2 for count in piece.modes]) for piece in solution.pieces]
    steps = [change.step for change in found]
    companions = added_by(job, replace(solution, pieces=pieces), steps, accuracy)
    negligible = min(
        NEGLIGIBLE * job.tol * flatness(solution), WITHIN_ESTIMATE * solution.error_estimate
    )
    sizes, worst, errors = sizes_of(solution), dict[str, Change](), dict[str, float]()
    for step, change, better in zip(steps, found, companions, strict=True):
        gaps = norms_of(solution, list(map(Piece.__sub__, better, change.pieces)))
        moved = norms_of(solution, better)
        leaks = _leaks(problem, step, gaps / np.maximum(sizes + moved, TINY))
        ignored = ROUNDING + negligible * step.length / step.direction.reach + leaks
        gaps = np.maximum(gaps - ignored * sizes, 0) * step.fields * covered(problem)
        error = relative_error(problem, gaps, moved)
        name, error = step.direction.name, float(np.nan_to_num(error, nan=np.inf))
        if error > errors.get(name, -1):
            worst[name], errors[name] = change, error
    return worst, Resolved(solution, errors)


def _leaks(problem: Problem, step: Step, errors: Array) -> Array:
    """What the relative `errors` (declared,) of the user's other fields may put into those of a
    step. A field that the step should leave alone has nothing else."""
    is_other = named(problem) & ~step.fields
    if not is_other.any():
        return np.zeros(len(errors))
    return LEAK * errors[is_other].max() * driven_by(problem, is_other)


def _probe_step(job: Job, solution: Solution, change: Change) -> float:
    """One that makes a change show, and still leaves the solution much as it is."""
    factor = min(change.step.room, PROBE_EFFECT / (change.effect or ROUNDING))
    while factor > 1:
        with suppress(np.linalg.LinAlgError):
            (longer,) = added_by(job, solution, [change.step.times(factor)], BENT / 10)
            linear = [p.with_coefficients(factor * p.coefficients) for p in change.pieces]
            bend = norms_of(solution, list(map(Piece.__sub__, longer, linear)))
            allowed = BENT * norms_of(solution, linear)
            # A field that the derivative leaves alone may still change in the second order.
            allowed += BENT * PROBE_EFFECT * norms_of(solution, solution.pieces)
            if ((bend <= allowed) | (allowed == 0)).all():
                return factor * change.step.length
        factor /= SHORTENING
    return change.step.length


def _on_probe(
    job: Job, solution: Solution, probed: Sequence[Change], share: float, tol: float
) -> Solution | None:
    """The solution on the meshes of a probe, which goes a `share` of the way in all directions."""
    problem, rng = solution.problem, np.random.default_rng(job.seed)
    values = {  # unequal shares, lest two effects cancel
        change.step.direction.name: change.step.direction.value(
            rng.uniform(0.5, 1) * share * _probe_step(job, solution, change)
        )
        for change in probed
    }
    probe = Adaptive(solution.scheme or "auto").run(
        Job(
            problem.nudged(values).variant(outputs={}),
            tol=tol,
            budget=replace(job.budget, seconds=max(job.seconds_left(), 1e-3)),
            guess=solution if problem.sliced_axis is None else None,
        )
    )
    if not (probe.whole and np.isfinite(probe.error_estimate)):
        return None
    marched, pieces = as_marched(solution), list[Piece]()
    stepper = Stepper(scheme_for(replace(job, problem=marched.problem), solution.scheme))
    time = problem.sliced_axis or 0
    ends = [piece.edges[time][-1] for piece in marched.pieces[:-1]]
    for piece in as_marched(probe).pieces:
        discretisation = discretisation_of(marched.problem, piece, is_marched=True)
        start = marched.pieces[np.searchsorted(ends, np.mean(piece.edges[time]))]
        slab = stepper.step(discretisation, pieces[-1] if pieces else None, start, tol)
        slab.require_settled()
        pieces.append(slab.piece)
    if is_pinned(problem):
        pieces = [shifted(marched.problem, piece) for piece in pieces]
    return replace(solution, pieces=as_stated(replace(marched, pieces=pieces)).pieces)
