"""The way to a steady solution through an artificial time, where Newton's method has found none.

Each equation gets a rate of change in proportion to its diffusivity. Linearly implicit Euler steps
then follow that motion, and grow into Newton steps as it comes to rest.
"""

from collections.abc import Callable

import numpy as np

from dualnn.adaptive.interface import Factors, Form
from dualnn.analysis.scaling import largest_ratio, reference_sizes
from dualnn.arrays import Array

FIRST_INERTIA, LEAST_INERTIA, MOST_INERTIA = 1e3, 0.3, 1e7
"""The inverse of a step, in units of the time in which diffusion crosses the box."""
AIMED_CURVATURE, LARGEST_CURVATURE = 0.4, 1.0
"""How far the equations may depart from linear over a step, relative to its length."""
LARGEST_CHANGE = 4.0
"""The inertia changes at most by this factor in a step."""
MOST_STEPS = 80


def rested(form: Form, base: Array, slowed: Callable[[Array, float], Factors]) -> Array | None:
    """A base state near a steady one, or None. `slowed` gives the factors with some inertia."""
    inertia, residual, problem = FIRST_INERTIA, form.residual(base), form.system.problem

    def norms(state: Array) -> Array:
        return np.sqrt(form.squares(state)[: form.system.declared])

    for _ in range(MOST_STEPS):
        factors = slowed(base, inertia)
        step = factors.reset(factors.respond(residual))
        following = form.residual(base + step)
        bend = 2 * (following - 2 * form.residual(base + step / 2) + residual)
        moved, missed = norms(step), norms(factors.reset(factors.respond(bend)))
        sizes = reference_sizes(problem, moved, np.maximum(norms(base + step), norms(base)))
        curvature = largest_ratio(missed, sizes) / (largest_ratio(moved, sizes) or 1)
        if curvature <= LARGEST_CURVATURE:
            base, residual = base + step, following
            inertia *= max(curvature / AIMED_CURVATURE, 1 / LARGEST_CHANGE)
        else:
            inertia *= LARGEST_CHANGE
        if not LEAST_INERTIA < inertia < MOST_INERTIA:
            break
    return base if inertia <= LEAST_INERTIA else None
