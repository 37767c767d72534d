"""Smooth functions without symmetry, which have a share in every smooth mode of an operator."""

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.form import Form


def generic_function(form: Form, index: int) -> Array:
    """Its values at the quadrature points; another function for each index."""
    box, exponent = form.system.box, np.zeros(())
    for axis, line in enumerate(form.coordinates(form.volume)):
        rate = 0.9 + 0.37 * axis + 0.23 * index  # any unrelated numbers near 1
        exponent = exponent + rate * (line - box.lower[axis]) / box.lengths[axis]
    return np.exp(exponent)


def generic_state(form: Form, sizes: Array) -> Array:
    """A base state of such functions, in which the declared fields have about some `sizes`."""
    modes = np.zeros_like(form.assembly.modes(form.base(None)))
    for field, size in enumerate(sizes):
        modes[field] = size * form.project(generic_function(form, field))
    return form.nearest(modes)
