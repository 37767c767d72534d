"""The noise of each measured quantity, where none is stated: from its own residuals."""

from collections.abc import Sequence

import numpy as np

from dualnn.analysis.relative import TINY
from dualnn.arrays import Array
from dualnn.language.data.measurements import Series

LEAST_SPREAD = 1e-3
"""A quantity's spread counts as at least this share of its size, as it may be constant."""
FEWEST_FOR_SPREAD = 3
"""With fewer readings, the size stands for the spread."""
AMPLE_FREEDOM = 25
"""With so many degrees of freedom, two standard errors to either side hold 95 %, within 0.7 %."""
NO_FREEDOM = 0.1
"""With fewer, the unknowns follow the readings, and the residuals say nothing of the noise."""
POOLING_FREEDOM, POOLING_LEVEL = 15, 0.05
"""Quantities share one noise if Bartlett's test finds no difference at this level, and each has so
many degrees of freedom that it would find a factor of two."""
LARGEST_CONTRAST = 1e3
"""As a share of its spread, a quantity's weight is at most so many times another's. Beyond that, an
exact quantity would drown the directions that only a noisy one determines."""


def spreads(series: Sequence[Series]) -> Array:
    """The units (quantities,) in which residuals are compared while their noise is unknown."""

    def spread(values: Array) -> float:
        size = float(np.sqrt(np.mean(values**2)))
        if len(values) < FEWEST_FOR_SPREAD:
            return size or 1.0
        return max(float(values.std()), LEAST_SPREAD * size) or 1.0

    return np.array([spread(quantity.values) for quantity in series])


def widening(freedoms: Array) -> Array:
    """A noise from few residuals is often too small. Student's quantile makes up for that."""
    from scipy.special import stdtrit  # slow to import

    few = np.clip(freedoms, NO_FREEDOM, AMPLE_FREEDOM)
    return stdtrit(few, 0.975) / stdtrit(AMPLE_FREEDOM, 0.975)


def estimated(squares: Array, freedoms: Array) -> tuple[Array, Array]:
    """The standard deviations, widened, and the degrees of freedom behind each.

    All are (quantities,), from the sums of squared residuals in the user's units. A noise that the
    residuals do not show is infinite.
    """
    if _are_alike(squares, freedoms):
        squares, freedoms = (np.full(len(squares), part.sum()) for part in (squares, freedoms))
    deviations = widening(freedoms) * np.sqrt(squares / np.maximum(freedoms, NO_FREEDOM))
    return np.where(freedoms > NO_FREEDOM, deviations, np.inf), freedoms


def _are_alike(squares: Array, freedoms: Array) -> bool:
    from scipy.special import chdtrc  # slow to import

    if len(squares) < 2 or freedoms.min() < POOLING_FREEDOM:
        return False
    pooled = squares.sum() / freedoms.sum() + TINY
    statistic = freedoms @ (np.log(pooled) - np.log(squares / freedoms + TINY))
    return bool(chdtrc(len(squares) - 1, max(statistic, 0)) > POOLING_LEVEL)


def as_units(deviations: Array, series: Sequence[Series], tol: float) -> Array:
    """Some standard deviations, as the units of residuals that are known to a relative `tol`."""
    sizes = spreads(series)
    shares = np.minimum(deviations / sizes, 1)
    shares = np.maximum(shares, shares.max() / LARGEST_CONTRAST)
    floors = tol * np.array([np.linalg.norm(quantity.values) or 1.0 for quantity in series])
    return np.maximum(shares * sizes, floors)
