"""How long the quadrature of one expression may go on refining."""

import time
from dataclasses import dataclass

import numpy as np

LEAST_POINTS = 1_000_000
"""So many values of the integrands take about half a second, and are allowed however late."""


@dataclass
class Effort:
    """The `points` at which integrands have been taken so far. Past the `deadline`, by
    `time.perf_counter`, nothing more is refined; the quadrature then `was_cut_short`."""

    deadline: float = np.inf
    points: int = 0
    was_cut_short: bool = False

    def allows(self, most_points: int) -> bool:
        """Whether refinement may go on, if it ends at so many points in any case."""
        if LEAST_POINTS < self.points < most_points and time.perf_counter() > self.deadline:
            self.was_cut_short = True
        return self.points < most_points and not self.was_cut_short
