"""Meshes on which a solution's derivatives by some constants are accurate too.

A solution at rest needs no mesh at all, while its derivative may oscillate or have a layer. The
derivative is therefore compared with the one that two more degrees give. If they differ, a probe is
solved: the same problem with constants that are changed until the derivative shows in its solution.
The solver then refines for it, with all its guards, and the problem is solved on those meshes.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dualnn.adaptive.pinning import is_pinned, shifted
from dualnn.adaptive.planning import discretisation_of
from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.relative import covered, reference_sizes, relative_error
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.distance import distance
from dualnn.evaluation.reversal import as_marched, as_stated
from dualnn.gradients.sensitivity import varied
from dualnn.gradients.sharpening import flatness
from dualnn.pieces.piece import Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, single_threaded
from dualnn.status import OverBudget
from dualnn.stepping.choice import scheme_for
from dualnn.stepping.stepper import Stepper

FIRST_STEP = 1e-5
"""A derivative is a difference over this share of its constant, or of 1 in the place of zero, …"""
EFFECTS, STEP_FACTOR, STEP_ROUNDS = (1e-7, 1e-3), 1e3, 4
"""… which is changed by a factor, so often, until it moves the fields by a share between these."""
WORTHWHILE = 5
"""For the sake of one field that hardly moves, a step is lengthened by no less than this factor."""
ROUNDING = 1e-11
"""An error below this share of a field may be that difference's rounding."""
NEGLIGIBLE = 0.01
"""A derivative may be zero, and so have no relative error. An error does not count if over a
direction's reach it stays below this share of what the tolerance allows the field's variation."""
PROBE_EFFECT, PROBE_REACH = 0.01, 0.1
"""A probe moves the fields by the one share, but goes at most the other share of the reach, …"""
BENT, SHORTENING = 0.3, 30
"""… and is shortened by a factor while its effect departs from linear by more than this share."""
PROBES, TIGHTENING, TIGHTEST = 3, 0.03, 1e-13
"""So many are tried, each with this share of the last one's tolerance."""
SAME_SOLUTION = 3
"""On a probe's meshes, the solution may move by so many times its tolerance."""
FAILURES = OverBudget, np.linalg.LinAlgError


@dataclass(frozen=True)
class Direction:
    """A way to change one constant or function of some `size`: its `value` after a step.

    It `is_off` if it is zero, so that no guard of the solve has seen what it would add.
    """

    name: str
    value: Callable[[float], Any]
    size: float
    is_off: bool

    @property
    def reach(self) -> float:
        """The longest step that is thought of. A tiny constant may just be near zero."""
        return max(self.size, 1.0)


@dataclass(frozen=True)
class Resolved:
    """A `solution`, and by each direction's name the relative L² `errors` of its derivative."""

    solution: Solution
    errors: Mapping[str, float]

    @property
    def worst(self) -> float:
        return max(self.errors.values(), default=0.0)


@dataclass(frozen=True)
class _Derivative:
    """The `change` in each piece over a `step`. Its `effect` is relative to the fields."""

    direction: Direction
    step: float
    change: list[Piece]
    effect: float

    @property
    def largest_effect(self) -> float:
        """That of the longest probe."""
        return self.effect * PROBE_REACH * self.direction.reach / self.step


def resolved(job: Job, solution: Solution, directions: Sequence[Direction], aim: float) -> Resolved:
    """The solution itself if its derivatives are within `aim`; else the best on finer meshes."""
    unknown = Resolved(solution, dict.fromkeys((d.name for d in directions), np.inf))
    if not directions:
        return unknown
    system = solution.problem.system
    with single_threaded():
        try:
            derivatives, best = _assessed(job, solution, directions, aim)
        except FAILURES:
            return unknown
        poor = {d.name for d in directions if d.is_off or best.errors[d.name] > aim}
        reached = [d.largest_effect for d in derivatives if best.errors[d.direction.name] > aim]
        tol, share = min(job.tol, aim * min([PROBE_EFFECT, *reached]) / 2), 1.0
        for round_ in range(PROBES if poor else 0):
            with suppress(*FAILURES, ProblemError):
                probed = [found for found in derivatives if found.direction.name in poor]
                finer = _on_probe(job, best.solution, probed, share, max(tol, TIGHTEST))
                if finer is not None and distance(finer, solution) <= SAME_SOLUTION * job.tol:
                    others, found = _assessed(job, finer, directions, aim)
                    poor |= {name for name, error in found.errors.items() if error > aim}
                    if found.worst <= max(best.worst, aim) or (round_ == 0 and best.worst <= aim):
                        derivatives, best = others, found
            if best.worst <= aim or job.overdue() or tol <= TIGHTEST:
                break
            tol *= TIGHTENING
            if any(map(system.switches, system.lagrangian(None).values())):
                share *= (
                    TIGHTENING  # a probe moves a kink, which is then refined in the wrong place
                )
    return best


def _norms(solution: Solution, pieces: Sequence[Piece]) -> Array:
    """The L² norms of the declared fields, (declared,)."""
    return np.sqrt(sum(piece.first(len(solution.problem.fields)).energy() for piece in pieces))


def _changes(
    job: Job, solution: Solution, steps: Sequence[tuple[Direction, float]], accuracy: float
) -> list[list[Piece]]:
    found = varied(job, solution, [{d.name: d.value(step)} for d, step in steps], accuracy)
    return [list(map(Piece.__sub__, fields.pieces, solution.pieces)) for fields in found]


def _derivatives(
    job: Job, solution: Solution, directions: Sequence[Direction], accuracy: float
) -> list[_Derivative]:
    sizes, found = _scales(solution), dict[str, _Derivative]()
    judged, is_zero = covered(solution.problem), np.isinf(sizes)
    steps = [(d, FIRST_STEP * (d.size or 1.0)) for d in directions]
    for rounds_left in reversed(range(STEP_ROUNDS)):
        try:
            changes, again = _changes(job, solution, steps, accuracy), []
        except np.linalg.LinAlgError:
            if not rounds_left:
                raise
            steps = [(direction, step / STEP_FACTOR) for direction, step in steps]
            continue
        for (direction, step), change in zip(steps, changes, strict=True):
            norms = _norms(solution, change)
            effect = float(np.max(norms / sizes))
            found[direction.name] = _Derivative(direction, step, change, effect)
            # On a high level, a field's change is lost in rounding long before another's is.
            is_faint = (norms < EFFECTS[0] * sizes)[judged & ~is_zero].any()
            has_digits = norms[judged & is_zero].any()
            longest = PROBE_REACH * direction.reach
            factor = min(STEP_FACTOR, longest / step, EFFECTS[1] / (2 * effect or ROUNDING))
            if is_faint and not has_digits and factor > WORTHWHILE:
                again.append((direction, step * factor))
            elif effect > EFFECTS[1] and step / STEP_FACTOR > ROUNDING * direction.size:
                again.append((direction, step / STEP_FACTOR))
        if not (steps := again):
            break
    return [found[direction.name] for direction in directions]


def _scales(solution: Solution) -> Array:
    """The norms (declared,) to which a change is relative.

    Infinity stands for a hidden field, which only follows the others, and for one that is zero:
    any change in that has all its digits.
    """
    problem, norms = solution.problem, _norms(solution, solution.pieces)
    sizes = np.where(norms > 0, reference_sizes(problem, norms, norms), 0)
    sizes[len(problem.user_fields) :] = 0
    if not sizes.any():
        sizes[: len(problem.user_fields)] = solution.volume**0.5
    return np.where(sizes > 0, sizes, np.inf)


def _assessed(
    job: Job, solution: Solution, directions: Sequence[Direction], aim: float
) -> tuple[list[_Derivative], Resolved]:
    accuracy, sizes = aim / 10, _norms(solution, solution.pieces)
    derivatives, errors = _derivatives(job, solution, directions, accuracy), {}
    pieces = [piece.with_modes([count + 2 for count in piece.modes]) for piece in solution.pieces]
    steps = [(found.direction, found.step) for found in derivatives]
    companions = _changes(job, replace(solution, pieces=pieces), steps, accuracy)
    negligible = NEGLIGIBLE * job.tol * flatness(solution)
    for found, better in zip(derivatives, companions, strict=True):
        gaps = _norms(solution, list(map(Piece.__sub__, better, found.change)))
        ignored = ROUNDING + negligible * found.step / found.direction.reach
        gaps = np.maximum(gaps - ignored * sizes, 0) * covered(solution.problem)
        error = relative_error(solution.problem, gaps, _norms(solution, better))
        errors[found.direction.name] = float(np.nan_to_num(error, nan=np.inf))
    return derivatives, Resolved(solution, errors)


def _probe_step(job: Job, solution: Solution, derivative: _Derivative) -> float:
    """One that makes the derivative show, and still leaves the solution much as it is."""
    direction, least = derivative.direction, derivative.step
    step = min(
        PROBE_REACH * direction.reach, least * PROBE_EFFECT / (derivative.effect or ROUNDING)
    )
    while step > least:
        with suppress(np.linalg.LinAlgError):
            (change,) = _changes(job, solution, [(direction, step)], BENT / 10)
            linear = [p.with_coefficients(p.coefficients * step / least) for p in derivative.change]
            bend = _norms(solution, list(map(Piece.__sub__, change, linear)))
            allowed = BENT * _norms(solution, linear)
            # A field that the derivative leaves alone may still change in the second order.
            allowed += BENT * PROBE_EFFECT * _norms(solution, solution.pieces)
            if ((bend <= allowed) | (allowed == 0)).all():
                return step
        step /= SHORTENING
    return least


def _on_probe(
    job: Job, solution: Solution, derivatives: Sequence[_Derivative], share: float, tol: float
) -> Solution | None:
    """The solution on the meshes of a probe, which goes a `share` of the way in all directions."""
    problem, rng = solution.problem, np.random.default_rng(job.seed)
    values = {  # unequal shares, lest two effects cancel
        found.direction.name: found.direction.value(
            rng.uniform(0.5, 1) * share * _probe_step(job, solution, found)
        )
        for found in derivatives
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
