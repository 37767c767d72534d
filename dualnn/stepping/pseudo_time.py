"""Pseudo-transient continuation: a way to a steady solution where Newton's method has found none.

Each equation gets a rate of change in proportion to its diffusivity. Linearly implicit Euler steps
then follow that motion, and grow into Newton steps as it comes to rest.
"""

from collections.abc import Callable

import numpy as np

from dualnn.analysis.relative import largest_ratio, reference_sizes
from dualnn.arrays import Array
from dualnn.fem.form import Form
from dualnn.linalg.inverse import Inverse, Step
from dualnn.stepping.newton import declared_norms, iterate

FIRST_RATE, LEAST_RATE, MOST_RATE = 1e3, 0.3, 1e7
"""The inverse of a step, in units of the time in which diffusion crosses the box. Below the least,
the steps are nearly Newton's; above the most, the motion has stuck."""
AIMED_CURVATURE, LARGEST_CURVATURE = 0.4, 1.0
"""How far the equations may depart from linear over a step, relative to its length."""
LARGEST_CHANGE = 4.0
"""The step changes at most by this factor, since the curvature is a rough guide."""
MOST_STEPS = 80
"""Each takes a factorisation. A motion that has not come to rest by then seldom does."""


def at_rest(form: Form, base: Array, inverse_at: Callable[[Array, float], Inverse]) -> Array | None:
    """Where the motion from a base state comes to rest, if it does. `inverse_at` gives the inverse
    at a state, for a step of one over a rate."""
    rate, linearised = FIRST_RATE, list[tuple[Inverse, Array]]()

    def step(state: Array) -> Step:
        inverse, residual = inverse_at(state, rate), form.residual(state)
        linearised.append((inverse, residual))
        return inverse.step(residual)

    def accepted(state: Array, change: Array) -> Array:
        nonlocal rate
        inverse, start = linearised.pop()
        middle, end = form.residual(state + change / 2), form.residual(state + change)
        bend = inverse.solve(2 * (end - 2 * middle + start))
        moved, missed = declared_norms(form, change), declared_norms(form, bend)
        reached = np.maximum(declared_norms(form, state + change), declared_norms(form, state))
        sizes = reference_sizes(form.system.problem, moved, reached)
        curvature = largest_ratio(missed, sizes) / (largest_ratio(moved, sizes) or 1)
        if curvature <= LARGEST_CURVATURE:
            rate *= max(curvature / AIMED_CURVATURE, 1 / LARGEST_CHANGE)
            return change
        rate *= LARGEST_CHANGE
        return np.zeros_like(change)

    base, _ = iterate(base, step, accepted, lambda _: not LEAST_RATE < rate < MOST_RATE, MOST_STEPS)
    return base if rate <= LEAST_RATE else None
