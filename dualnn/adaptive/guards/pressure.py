"""A pressure that is not square integrable, as at a corner where a given velocity jumps.

Its error does not fall as the mesh is refined, and would take all of the refinement from the fields
that can converge.
"""

from collections.abc import Sequence

import numpy as np

from dualnn.arrays import Array

ROUNDS, LEAST_FALL = 2, 0.5
"""A pressure is slow if so many rounds have not lowered its squared error to this share."""
LEAST_ERROR = 5e-3
"""Below this relative error, a pressure is at worst weakly singular, and will converge."""


class PressureWatch:
    """Follows the errors of the `pressures`, which are indices of fields, over the rounds on one
    slab. Those that are `stuck` no longer count, in any slab."""

    def __init__(self, pressures: Sequence[int]) -> None:
        self.pressures, self.stuck = pressures, list[int]()
        self._rounds: list[Array] = []

    def begin(self) -> None:
        self._rounds = []

    def shares(self, excess: Array, target: float) -> Array:
        """The factors (declared,) with which the fields' errors count in this round.

        `excess` (declared,) are the squared errors in space, over those that a relative `target`
        allows. A slow pressure counts as much as the worst other field, so all are refined for.
        """
        self._rounds.append(excess)
        shares = np.ones(len(excess))
        others = np.delete(excess, list(self.pressures)).max(initial=0)
        for field in self.pressures if len(self._rounds) > ROUNDS and others > 0 else ():
            is_slow = excess[field] > LEAST_FALL * self._rounds[-1 - ROUNDS][field]
            if is_slow and excess[field] > max(others, 1, (LEAST_ERROR / target) ** 2):
                shares[field] = others / excess[field]
                if others <= 1 and field not in self.stuck:
                    self.stuck.append(field)
        shares[self.stuck] = 0
        return shares
