"""What measurements say of a problem's unknowns."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from dualnn.arrays import Array, slices
from dualnn.language.data.splines import Spline

Estimates = Mapping[str, float | Spline]


def spans(estimates: Estimates) -> dict[str, slice]:
    """Where each unknown lies in the vector of all constants and coefficients."""
    sizes = (v.coefficients.size if isinstance(v, Spline) else 1 for v in estimates.values())
    return dict(zip(estimates, slices(sizes), strict=True))


def standard_errors(estimates: Estimates, covariance: Array) -> dict[str, Any]:
    """From the covariance (n, n) of their vector. That of a function is a function."""
    found: dict[str, float | Callable[..., Array]] = {}
    for name, span in spans(estimates).items():
        estimate, block = estimates[name], covariance[span, span]
        if isinstance(estimate, Spline):
            found[name] = partial(_band, estimate, block)
        else:
            found[name] = block.item() ** 0.5
    return found


def correlations(estimates: Estimates, covariance: Array) -> dict[str, dict[str, float]]:
    """Between the constants."""
    indices = {k: span.start for k, span in spans(estimates).items() if not callable(estimates[k])}
    sizes = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        matrix = covariance / np.outer(sizes, sizes)
    return {a: {b: float(matrix[j, k]) for b, k in indices.items()} for a, j in indices.items()}


def _band(spline: Spline, covariance: Array, *arguments: Any) -> Array:
    lines = np.broadcast_arrays(*(np.asarray(line, float) for line in arguments))
    design = spline.design(*lines)
    return np.sqrt(np.abs(((design @ covariance) * design).sum(axis=1))).reshape(lines[0].shape)
