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
"""The first resets of a slice may grow, while the stages pass the error along."""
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


@dataclass
class ResetControl:
    """Follows the relative `sizes` of the resets' steps, in a slice if `marched`.

    The factors may be those of coefficients `averaged` over time, or only a preconditioner.
    """

    tol: float
    linear: bool
    marched: bool
    averaged: bool
    preconditioned: bool = False
    sizes: list[float] = field(default_factory=list)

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
        if self.marched:  # the stages can make one reset larger than the last, but not two
            rate = min(rate, self._rate(ago=1))
        converged = size <= self._enough
        # A direct solve's second step may only take back what the first put into a small field.
        stalled = rate > STALLED_RATE and (size < ROUNDING_STEP or (self.is_direct and count > 2))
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
        if not self.is_settled():
            return 1.0
        rate = min(self._rate(), DIVERGING_RATE)
        return rate / (1 - rate)
