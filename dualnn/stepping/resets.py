"""When Newton's steps, the base-state resets, stop on one mesh, and when they need new factors."""

from dataclasses import dataclass, field

MAX_RESETS = 40
"""An iteration that contracts by a half has gained twelve digits by then."""
SAFETY, PRECONDITIONED_SAFETY = 1e-2, 1e-1
"""The resets go on to this share of the tolerance, so that the mesh decides the error. With only a
preconditioner, each digit takes several of them."""
STALLED_RATE = 0.7
"""A contraction rate above this, with steps below ROUNDING_STEP, is rounding at work."""
ROUNDING_STEP = 1e-10
DIVERGING_RATE = 0.9
"""A slice with a contraction rate above this is cheaper to shorten than to iterate."""
TRANSIENT_RESETS = 3
"""The first resets of a slice may grow, while the stages pass the error along. Those of a direct
solve may only take back what the very first has put into a small field."""
TRANSIENT_NEWTON_STEPS = 8
"""A field that starts from zero takes some Newton steps to find even its size."""
SETTLED_STEP = 1e-9
"""A last step below this counts as converged, whatever the tolerance."""
SLOW_RATE = 0.1
"""An iteration that contracts more slowly than this is linearised anew, or accelerated."""
FIRST_RESETS = 2
"""In a slice, only the mean over time is factorised, and that is known after so many resets."""
LARGE_STEADY_STEP = 1e-2
LARGE_SLICE_STEP = 1e-3
"""After a step larger than these, the linearisation is out of date."""
PRECONDITIONED_RESETS = 2
"""So many resets with only a preconditioner count as one."""
SLOW_RESETS = 10
"""Beyond so many, new factors would have cost less than the resets did."""
REPETITIONS = 2
"""A direct solve creeps if so many steps in a row repeat the last one. Rounding would change their
direction. The cause is a mode that the weights make dear, or factors that rounding has spoilt."""
CREEP = 1e3
"""The error is then taken to be so many steps, as slower modes hide behind the first."""
CREEP_PATIENCE = 6
"""Its accelerated steps end when so many have not halved their size."""


@dataclass
class ResetControl:
    """Follows the relative `sizes` of the resets' steps, in a slice if `marched`.

    The factors may be those of coefficients `averaged` over time, or only a preconditioner.
    Steps that creep end at once, unless one `may_hasten` them.
    """

    tol: float
    linear: bool
    marched: bool
    averaged: bool
    preconditioned: bool = False
    may_hasten: bool = False
    sizes: list[float] = field(default_factory=list)
    _repetitions: int = 0

    @property
    def is_creeping(self) -> bool:
        return self._repetitions == REPETITIONS

    def note_repetition(self, is_repeated: bool) -> None:
        """Whether the next step is much like the last one. Creeping, once seen, is remembered."""
        if not self.is_creeping:
            counts = is_repeated and self.sizes[-1] >= ROUNDING_STEP
            self._repetitions = self._repetitions + 1 if counts else 0

    def _rate(self, ago: int = 0) -> float:
        """The contraction rate of the last reset, or of an earlier one; zero for the first."""
        if len(self.sizes) < ago + 2 or self.sizes[-ago - 2] == 0:
            return 0.0
        return self.sizes[-ago - 1] / self.sizes[-ago - 2]

    @property
    def _enough(self) -> float:
        return self.tol * (PRECONDITIONED_SAFETY if self.preconditioned else SAFETY)

    @property
    def is_direct(self) -> bool:
        """Whether the factors are those of the true operator, so that only rounding is left."""
        return self.linear and not self.marched

    def is_finished(self) -> bool:
        """Whether the resets have converged, stalled or diverged."""
        count, size, rate = len(self.sizes), self.sizes[-1], self._rate()
        if count == 1:
            return False
        if self.is_creeping:
            earlier, recent = self.sizes[:-CREEP_PATIENCE], self.sizes[-CREEP_PATIENCE:]
            is_stuck = len(earlier) > REPETITIONS and min(recent) > min(earlier) / 2
            return CREEP * size <= self._enough or is_stuck or not self.may_hasten
        if self.marched:  # the stages can make one reset larger than the last, but not two
            rate = min(rate, self._rate(ago=1))
        converged = size <= self._enough
        is_rounding = self.is_direct and count > TRANSIENT_RESETS and not self._repetitions
        stalled = rate > STALLED_RATE and (size < ROUNDING_STEP or is_rounding)
        patience = TRANSIENT_RESETS if self.averaged else TRANSIENT_NEWTON_STEPS
        diverging = self.marched and count > patience and rate > DIVERGING_RATE
        return converged or stalled or diverging

    def effort(self) -> int:
        """The number of resets, in which preconditioned ones count less."""
        return len(self.sizes) // (PRECONDITIONED_RESETS if self.preconditioned else 1)

    def is_slow(self) -> bool:
        """Whether a preconditioner has done badly."""
        return self.preconditioned and (self.effort() > SLOW_RESETS or not self.is_settled())

    def needs_new_factors(self) -> bool:
        if self.linear:
            return False
        if self.averaged:
            return len(self.sizes) == FIRST_RESETS and self.sizes[-1] > LARGE_SLICE_STEP
        return self._rate() > SLOW_RATE or self.sizes[-1] > LARGE_STEADY_STEP

    def needs_acceleration(self) -> bool:
        """Whether a slice's resets have been slow, since its factors were last made."""
        rates = [self._rate(ago) for ago in range(len(self.sizes) - FIRST_RESETS)]
        return self.averaged and any(rate > SLOW_RATE for rate in rates)

    def is_settled(self) -> bool:
        """Whether the last base state can be taken as the solution on this mesh.

        Small steps are not enough: a slow iteration has many of them still to go.
        """
        if self.is_direct or self.sizes[-1] <= max(self._enough, SETTLED_STEP):
            return True
        rate = max(self._rate(), self._rate(ago=1))
        return self.sizes[-1] <= self.tol * min(1, (1 - rate) / max(rate, 0.5))

    def remainder(self) -> float:
        """The error that is left, as a multiple of the last step: a geometric series."""
        if self.is_creeping:
            return CREEP
        if not self.is_settled():
            return 1.0
        rate = min(self._rate(), DIVERGING_RATE)
        return rate / (1 - rate)
