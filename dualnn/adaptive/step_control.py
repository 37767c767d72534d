"""The length of the next time slice, and the error that it may have."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array


class StepSize(NamedTuple):
    """A step size, and the slices accepted since it last changed.

    After a rejection the count starts below zero, which delays the next growth.
    """

    size: float
    unchanged: int = 0


@dataclass(frozen=True)
class StepControl:
    """Step sizes change by fixed ratios, so that equal slices recur and share their factors.

    Slices end at `stops`, which include the first and the last time. The data jump at the times
    `jumps`, which include the first. A slice has `modes` in time, so its squared error goes as
    the step size to the power 2 × modes. An `excess` is that error over the one allowed.
    """

    stops: Array
    jumps: tuple[float, ...]
    modes: int

    long_run: int = 16
    """After so many slices, the ratio is √2 instead of 2, and steps divide the time left evenly."""
    leap: float = 2
    """A step grows at most so much. Where factors are cheap, equal slices are worth less."""
    stretch: float = 1.01
    """A step is stretched this much to reach a stop, rather than leave a sliver."""
    largest_cut: float = 8
    """One rejection shortens the step at most this much: a large excess is a poor guide."""
    delay: int = 2
    """How many more slices than usual are accepted after a rejection, before the step grows."""
    trials: tuple[tuple[int, float], ...] = ((2, 1e-3), (8, 0.1))
    """(slices, excess): after so many equal slices, a longer one is tried from that excess, though
    the asymptotic rate speaks against it. Rough solutions have a lower rate."""
    easy_resets: int = 10
    """A slice that took more resets than this is not followed by a longer one, …"""
    patience: int = 16
    """… unless the step has been the same for so many slices."""
    shortest: float = 1e-12
    """The shortest step as a share of the time, near which float64 cannot tell times apart."""
    fewest_floats: float = 100
    """Far from t = 0, it holds at least so many floats."""
    transient: float = 1e-6
    """Within this share of the time after a jump, steps may be shorter than `shortest`."""
    shortest_range: tuple[float, float] = (1e-2, 1e3)
    """The factors on `shortest` at a jump and long after it."""
    early: float = 30
    """Slices within one part in so many of the time after a jump are short and weigh little, so
    they may have a larger error, …"""
    loosest_target: float = 0.03
    """… up to this."""
    accumulating: float = 0.3
    """When the estimate passes this share of the target, the slices' errors are adding up, …"""
    independent_slices: float = 8
    """… and the target is shared among all but so many of them, …"""
    smallest_share: float = 0.05
    """… down to this share of the squared error for each."""

    @property
    def span(self) -> float:
        return self.stops[-1] - self.stops[0]

    def _ratio(self, slices: int) -> float:
        return 2.0 if slices < self.long_run else 2**0.5

    def _between_jumps(self, start: float) -> tuple[float, float]:
        """The last jump at or before a slice's start, and the next one or the end."""
        index = bisect_right(self.jumps, start)
        next_jump = self.jumps[index] if index < len(self.jumps) else self.stops[-1]
        return self.jumps[index - 1], next_jump

    def end_of(self, start: float, size: float, slices: int) -> float:
        """The end of the slice that follows so many others."""
        stop = self.stops[np.searchsorted(self.stops, start, side="right")]
        if slices >= self.long_run:
            size = (stop - start) / np.ceil((stop - start) / (self.stretch * size))
        return stop if start + self.stretch * size >= stop else start + size

    def local_target(
        self, start: float, end: float, target: float, estimate: float, errors_fade: bool = True
    ) -> float:
        """The relative error allowed in a slice, when the sweep so far has `estimate`."""
        jump, next_jump = self._between_jumps(start)
        elapsed = end - jump
        share = max(1, (next_jump - jump) / (self.early * elapsed)) if errors_fade else 1
        if estimate > self.accumulating * target:
            fair = self.independent_slices * (end - start) / elapsed
            share *= np.clip(fair, self.smallest_share, 1)
        return min(target * share**0.5, max(target, self.loosest_target))

    def is_shortest(self, start: float, end: float) -> bool:
        """Whether a slice cannot be shortened again."""
        settled = (start - self._between_jumps(start)[0]) / (self.transient * self.span)
        share = self.shortest * np.clip(settled, *self.shortest_range)
        return bool(
            end - start < max(share * self.span, self.fewest_floats * np.spacing(abs(start)))
        )

    def after_failure(self, size: float) -> StepSize:
        """The step to try after the resets diverged."""
        return StepSize(size / 2, -self.delay)

    def after_rejection(self, size: float, excess: float, slices: int) -> StepSize:
        """The step to try after one whose error was too large."""
        ratio = self._ratio(slices)
        cuts = np.ceil(np.log(excess) / np.log(ratio) / (2 * self.modes))
        return StepSize(size / min(ratio**cuts, self.largest_cut), -self.delay)

    def after_acceptance(self, step: StepSize, excess: float, resets: int, slices: int) -> StepSize:
        """The step that follows an accepted one, which took so many `resets`."""
        unchanged, ratio = step.unchanged + 1, self._ratio(slices)
        safe = ratio ** (-2 * self.modes)
        limit = max([safe, *(bound for wait, bound in self.trials if unchanged > wait)])
        easy = resets <= self.easy_resets or unchanged > self.patience
        if unchanged <= 0 or excess >= limit or not easy:
            return StepSize(step.size, unchanged)
        if excess < self.leap ** (-2 * self.modes):
            return StepSize(self.leap * step.size)
        if excess < 2.0 ** (-2 * self.modes):
            return StepSize(2 * step.size)
        return StepSize(ratio * step.size)
