"""The error of a slab, from a companion solution of higher degree."""

from dataclasses import dataclass

import numpy as np

from dualnn.adaptive.slab import EstimatedSlab
from dualnn.analysis.scaling import TINY
from dualnn.arrays import Array

WORST_GAIN = 0.9
"""The largest ratio assumed between the companion's error and the solution's."""
LAYER_OVERCOUNT = 10
"""In a slice, the jumps that mark a layer count it as if it filled its cell, and so overstate its
squared error about this much."""
RESOLVED_JUMP = 0.2
"""Of a motion that a slice resolves, the companion's jump is below this share of the slab's."""


def squared_error(slab: EstimatedSlab, companion: EstimatedSlab, singular_data: bool) -> Array:
    """Of the declared fields (declared,): the difference, plus what the companion may miss."""
    declared = slab.form.system.declared
    difference = (companion.piece - slab.piece).energy()[:declared]
    missed = companion.indicators.total
    if singular_data:  # quadrature errors, which both solutions share, decay as slowly
        difference = difference / (1 - WORST_GAIN) ** 2
    elif not slab.discretisation.is_marched:
        # Near a singularity the companion gains little, and the difference is only the first
        # term of a geometric series. In time, the slices shrink towards a singularity instead.
        gain = np.sqrt(missed / np.maximum(slab.indicators.total, TINY))
        difference = difference / (1 - np.minimum(gain, WORST_GAIN)) ** 2
    else:
        missed = missed / LAYER_OVERCOUNT
    return difference + missed + companion.iteration_error**2


@dataclass(frozen=True)
class Ringing:
    """Vibrations that the true solution has and the computed ones lack: their squared L² norms in
    space (declared,), and the `lifetime` over which those fall by a factor of e."""

    squares: Array | float = 0.0
    lifetime: float = np.inf

    def __add__(self, other: "Ringing") -> "Ringing":
        if not np.any(self.squares):
            return other
        return Ringing(self.squares + other.squares, max(self.lifetime, other.lifetime))

    def error(self, duration: float) -> Array | float:
        """The squared L² norms over the time to come, or a little more."""
        return self.squares * min(duration, self.lifetime)

    def after(self, duration: float) -> "Ringing":
        return Ringing(self.squares * np.exp(-duration / self.lifetime), self.lifetime)


def erased_vibration(slab: EstimatedSlab, companion: EstimatedSlab, frequency: float) -> Array:
    """The squared L² norm in space (declared,) of what both solutions drop at a slice's start.

    A mode far too fast for a slice is lost at once, as a jump that the higher degree does not
    reduce. A lost velocity is a lost amplitude at the lowest such `frequency`.
    """
    system = slab.form.system
    resolved = RESOLVED_JUMP**2 * slab.fields.initial_jumps
    lost = np.maximum(companion.fields.initial_jumps - resolved, 0)
    for field, (inner, axis) in system.definitions.items():
        if axis == slab.form.time and inner in system.fields:
            lost[system.fields.index(inner)] += lost[field] / frequency**2
    return lost[: system.declared]
