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
    """Between the constants. They are NaN for one whose variance is infinite."""
    indices = {k: span.start for k, span in spans(estimates).items() if not callable(estimates[k])}
    sizes = np.sqrt(np.diag(covariance))
    with np.errstate(all="ignore"):
        matrix = covariance / np.outer(sizes, sizes)
    matrix[np.isinf(sizes)] = matrix[:, np.isinf(sizes)] = np.nan
    return {a: {b: float(matrix[j, k]) for b, k in indices.items()} for a, j in indices.items()}


def _band(spline: Spline, covariance: Array, *arguments: Any) -> Array:
    lines = np.broadcast_arrays(*(np.asarray(line, float) for line in arguments))
    return propagated(spline.design(*lines), covariance).reshape(lines[0].shape)


def propagated(matrix: Array, covariance: Array) -> Array:
    """The standard errors (m,) of a matrix (m, n) times a vector, whose own may be infinite."""
    is_infinite = np.isinf(np.diag(covariance))
    variances = ((matrix @ np.where(np.isinf(covariance), 0, covariance)) * matrix).sum(axis=1)
    return np.where(matrix[:, is_infinite].any(axis=1), np.inf, np.sqrt(np.abs(variances)))
