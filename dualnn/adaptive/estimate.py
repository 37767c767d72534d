"""The error of a slab, from a companion solution of higher degree."""

import numpy as np

from dualnn.adaptive.slab import Slab
from dualnn.geometry.polynomials import Array
from dualnn.system.scaling import TINY

WORST_GAIN = 0.9
"""The largest ratio assumed between the companion's error and the solution's."""
LAYER_OVERCOUNT = 10
"""In a slice, the jumps that mark a layer count it as if it filled its cell, and so overstate its
squared error about this much."""


def squared_error(slab: Slab, companion: Slab, singular_data: bool) -> Array:
    """Of the declared fields (declared,): the difference, plus what the companion may miss."""
    declared = slab.form.system.declared
    difference = (companion.piece - slab.piece).energy()[:declared]
    missed = companion.indicators.total
    if singular_data:  # quadrature errors, which both solutions share, decay as slowly
        difference = difference / (1 - WORST_GAIN) ** 2
    elif slab.mesh.time is None:
        # Near a singularity the companion gains little, and the difference is only the first
        # term of a geometric series. In time, the slices shrink towards a singularity instead.
        gain = np.sqrt(missed / np.maximum(slab.indicators.total, TINY))
        difference = difference / (1 - np.minimum(gain, WORST_GAIN)) ** 2
    else:
        missed = missed / LAYER_OVERCOUNT
    return difference + missed + companion.iteration_error**2
