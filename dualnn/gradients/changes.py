"""The change in a solution along some directions, over steps at which each field shows it.

A step must be short enough for the change to be linear, and long enough to outweigh rounding. A
field of 300 ± 0.001 needs a much longer one than a field near zero does, so it may get its own.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dualnn.analysis.relative import covered, named, reference_sizes
from dualnn.arrays import Array
from dualnn.gradients.sensitivity import varied
from dualnn.pieces.piece import Piece, l2_norms
from dualnn.results.solution import Solution
from dualnn.solving.job import Job

FIRST_STEP = 1e-5
"""A derivative is a difference over this share of its constant, or of 1 in the place of zero, …"""
EFFECTS, STEP_FACTOR, STEP_ROUNDS = (1e-7, 1e-3), 1e3, 4
"""… which is changed by a factor, so often, until it moves the fields by a share between these."""
LONGEST_STEP = 0.1
"""No step is longer than this share of its direction's reach."""
WORTHWHILE = 5
"""A longer step is tried only if it gains at least this factor."""
ROUNDING = 1e-11
"""An error below this share of a field may be a difference's rounding."""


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
class Step:
    """One of some `length`, made for the declared fields that `fields` (declared,) marks."""

    direction: Direction
    length: float
    fields: Array

    def times(self, factor: float) -> "Step":
        return Step(self.direction, factor * self.length, self.fields)

    @property
    def room(self) -> float:
        """How many times as long it could be."""
        return LONGEST_STEP * self.direction.reach / self.length


@dataclass(frozen=True)
class Change:
    """What a `step` adds to each of the `pieces`. Its `effect` is relative to the step's fields."""

    step: Step
    pieces: list[Piece]
    effect: float


def norms_of(solution: Solution, pieces: Sequence[Piece]) -> Array:
    """The L² norms of the declared fields, (declared,)."""
    return l2_norms(pieces, len(solution.problem.fields))


def sizes_of(solution: Solution) -> Array:
    """The norms (declared,) to which a change is relative; zero for a field that is exactly so."""
    norms = norms_of(solution, solution.pieces)
    return np.where(norms > 0, reference_sizes(solution.problem, norms, norms), 0)


def added_by(
    job: Job, solution: Solution, steps: Sequence[Step], accuracy: float
) -> list[list[Piece]]:
    """What each step adds to the pieces, to a relative `accuracy`."""
    values = [{step.direction.name: step.direction.value(step.length)} for step in steps]
    found = varied(job, solution, values, accuracy)
    return [list(map(Piece.__sub__, fields.pieces, solution.pieces)) for fields in found]


def changes(
    job: Job, solution: Solution, directions: Sequence[Direction], accuracy: float
) -> list[Change]:
    """One along each direction, and a second one where that leaves some fields too faint."""
    problem, sizes = solution.problem, sizes_of(solution)
    steps = [Step(d, FIRST_STEP * (d.size or 1.0), named(problem)) for d in directions]
    found, longer = _measurable(job, solution, steps, accuracy), []
    for change in found:
        is_faint = (norms_of(solution, change.pieces) < EFFECTS[0] * sizes) & covered(problem)
        direction = change.step.direction
        length = LONGEST_STEP * (direction.size or 1.0)
        if is_faint.any() and length > WORTHWHILE * change.step.length:
            longer.append(Step(direction, length, is_faint))
    if longer:
        with suppress(np.linalg.LinAlgError):  # the other fields may not bear such steps
            found += _measurable(job, solution, longer, accuracy)
    return found


def _measurable(job: Job, solution: Solution, steps: list[Step], accuracy: float) -> list[Change]:
    """The changes after each step has been given a length that suits its fields."""
    sizes, found = sizes_of(solution), dict[str, Change]()
    # A field that is zero has no scale, and any change in it has all its digits.
    is_zero = (sizes == 0) & sizes[steps[0].fields].any()
    sizes = np.where(is_zero, np.inf, np.where(sizes > 0, sizes, solution.volume**0.5))
    for rounds_left in reversed(range(STEP_ROUNDS)):
        try:
            added, again = added_by(job, solution, steps, accuracy), []
        except np.linalg.LinAlgError:
            if not rounds_left:
                raise
            steps = [step.times(1 / STEP_FACTOR) for step in steps]
            continue
        for step, pieces in zip(steps, added, strict=True):
            norms = norms_of(solution, pieces) * step.fields
            effect = float(np.max(norms / sizes))
            found[step.direction.name] = Change(step, pieces, effect)
            if effect < EFFECTS[0] and not norms[is_zero].any() and step.room > WORTHWHILE:
                again.append(step.times(min(STEP_FACTOR, step.room)))
            elif effect > EFFECTS[1] and step.length / STEP_FACTOR > ROUNDING * step.direction.size:
                again.append(step.times(1 / STEP_FACTOR))
        if not (steps := again):
            break
    return list(found.values())
