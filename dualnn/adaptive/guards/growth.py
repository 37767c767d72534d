"""Where small disturbances grow: the limit on the step size, and the weight of an error."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dualnn.arrays import Array
from dualnn.stepping.stepper import Slab

MAX_OVERSHOOT = 8.0
"""A step counts as at most this many times too long: a failed slab's rates are a poor guide."""
BINDING = 0.5
"""The limit binds on a step above this share of it, which cannot be doubled."""
QUIET = 1e-3
"""Below this excess in time, nothing but the limit holds the step back."""
PROBATION = 16
"""In so many slices at the limit, a mode with half the assumed rate grows from rounding into
sight. If none does, the assumed rate is halved."""
SAME_RATE = 1.5
"""A local rate that changes by more than this factor belongs to a new instability."""
STRONG_GAIN = 1e3
"""A smaller gain is left to the next sweep, whose target is tighter everywhere."""
LARGEST_GAIN = 1e100
"""Its square still fits into float64."""


def error_weights(slab: Slab, sizes: Array, exponents: Array) -> list[Array]:
    """How many times an error may grow in each direction's parts, (declared, parts).

    Ahead of a front that runs into an unstable state, errors grow with the field until that has
    reached its size, by exp(`exponents`) (cells,) at most. There they count relative to the field.
    """
    discretisation, mesh = slab.discretisation, slab.discretisation.mesh
    gains = np.exp(np.minimum(exponents, np.log(LARGEST_GAIN)))
    gains[gains < STRONG_GAIN] = 1
    weights = [np.tile(parts, (len(sizes), 1)) for parts in discretisation.largest(gains)]
    if gains.max() > 1:
        values = np.abs(slab.fields.samples[1]).max(axis=2)
        for field, size in enumerate(sizes):
            local = []
            for index, factor in enumerate(mesh.factors):
                cells, *others = factor.largest(mesh.reduced(index, values[field], np.maximum))
                # A cell's error reaches its neighbours, where the field may be far smaller.
                local += [factor.least_nearby(cells), *others]
            for parts, reached in zip(weights, local, strict=True):
                ratios = np.nan_to_num(size / np.maximum(reached, size / LARGEST_GAIN))
                parts[field] = np.clip(ratios, 1, parts[field])
    return weights


@dataclass(frozen=True)
class GrowthLimit:
    """Bounds the step by the fastest local growth `rate`.

    On one axis that rate is the true one. In a narrow zone of a PDE, such as a standing front,
    nothing may really grow; `quiet` counts the slices that have borne that out.
    """

    rate: float = 0.0
    quiet: int = 0

    def facing(self, rate: float) -> "GrowthLimit":
        """The limit for a slab whose fastest local growth is `rate`."""
        if self.rate / SAME_RATE <= rate <= self.rate * SAME_RATE and self.quiet > 0:
            return self
        return GrowthLimit(rate)

    def _share(self, step: float, modes: int, target: float) -> float:
        """A step as a share of the longest whose growth factor has the relative error `target`.

        A slice multiplies by the (modes − 1, modes) Padé approximant of exp(rate × step).
        """
        constant = 1 / (math.perm(2 * modes, modes) * math.perm(2 * modes - 1, modes))
        longest = (target / constant) ** (1 / (2 * modes))
        return step * self.rate / 2 ** (self.quiet // PROBATION) / longest

    def excess(self, step: float, modes: int, target: float) -> float:
        """The error of that factor over the target, to be treated as any excess in time."""
        return min(self._share(step, modes, target), MAX_OVERSHOOT) ** (2 * modes)

    def after(self, step: float, modes: int, target: float, excess: float) -> "GrowthLimit":
        """The limit after an accepted slice of a PDE, whose own error in time was `excess`."""
        if excess > QUIET:
            return GrowthLimit(self.rate)
        if self._share(step, modes, target) > BINDING:
            return replace(self, quiet=self.quiet + 1)
        return self
