"""Polynomials and Gauss rules on the unit triangle.

A point (ξ₁, ξ₂) has the barycentric coordinates (1 − ξ₁ − ξ₂, ξ₁, ξ₂). Edge k lies opposite corner
k, and runs from corner k + 1 to corner k + 2. Integrals are means: the weights add up to 1.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dualnn.arrays import Array, grid_points
from dualnn.polynomials.legendre import gauss

CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
EDGE_STARTS, EDGE_ENDS = np.array([1, 2, 0]), np.array([2, 0, 1])
COMPLEX_STEP = 1e-30
"""The derivative of a polynomial is the imaginary part after this step, with no cancellation."""


def mode_count(degree: Any) -> Any:
    """The dimension of the polynomials up to a total degree."""
    return (degree + 1) * (degree + 2) // 2


def degree_of(modes: int) -> int:
    return (math.isqrt(8 * modes + 1) - 3) // 2


def barycentric(unit: Array) -> Array:
    """Points (…, 2) as (…, 3)."""
    return np.concatenate([1 - unit.sum(axis=-1, keepdims=True), unit], axis=-1)


def scaled_legendre(u: Any, v: Any, degree: int) -> list[Any]:
    """vⁿ Pₙ(u/v) for n up to a degree, which are polynomials in u and v."""
    found = [1 + 0 * u, u]
    for n in range(1, degree):
        found.append(((2 * n + 1) * u * found[n] - n * v * v * found[n - 1]) / (n + 1))
    return found[: degree + 1]


def _jacobi(z: Any, alpha: int, degree: int) -> list[Any]:
    """The Jacobi polynomials for the weight (1 − z)^alpha, up to a degree."""
    found = [1 + 0 * z, ((alpha + 2) * z + alpha) / 2]
    for n in range(2, degree + 1):
        c = 2 * n + alpha
        scale = 2 * n * (n + alpha) * (c - 2)
        slope, offset = (c - 1) * c * (c - 2) / scale, (c - 1) * alpha**2 / scale
        lag = 2 * (n + alpha - 1) * (n - 1) * c / scale
        found.append((slope * z + offset) * found[n - 1] - lag * found[n - 2])
    return found


def dubiner(unit: Any, degree: int, stack: Callable[..., Any] = np.stack) -> Any:
    """Dubiner's orthonormal polynomials (…, modes) at points (…, 2), by ascending total degree.

    For tensors, `stack` is torch's.
    """
    first, second = unit[..., 0], unit[..., 1]
    across = scaled_legendre(2 * first + second - 1, 1 - second, degree)
    up = [_jacobi(2 * second - 1, 2 * i + 1, degree - i) for i in range(degree + 1)]
    columns = [
        math.sqrt((2 * i + 1) * (total + 1)) * across[i] * up[i][total - i]
        for total in range(degree + 1)
        for i in range(total + 1)
    ]
    return stack(columns, -1)


def dubiner_slopes(unit: Array, degree: int) -> Array:
    """Their derivatives (2, …, modes) by the two coordinates."""
    steps = 1j * COMPLEX_STEP * np.eye(2)
    return np.array([dubiner(unit + step, degree).imag / COMPLEX_STEP for step in steps])


def collapsed(square: Array) -> Array:
    """Points (…, 2) of the unit square, with its upper side drawn together into corner 2."""
    return np.stack([square[..., 0] * (1 - square[..., 1]), square[..., 1]], axis=-1)


@cache
def triangle_rule(order: int) -> tuple[Array, Array]:
    """Points (order², 2) and weights (order²,), exact up to the degree 2 × order − 2."""
    points, weights = gauss(order)
    square = grid_points([points, points])
    return collapsed(square), 2 * np.outer(weights, weights).ravel() * (1 - square[:, 1])


@cache
def mode_values(order: int, degree: int) -> Array:
    """The modes (points, modes) at the points of a rule."""
    return dubiner(triangle_rule(order)[0], degree)


@cache
def mode_slopes(order: int, degree: int) -> Array:
    """Their derivatives there, (2, points, modes)."""
    return dubiner_slopes(triangle_rule(order)[0], degree)


@cache
def mode_analysis(order: int, degree: int) -> Array:
    """The matrix (modes, points) from values at a rule's points to coefficients."""
    return mode_values(order, degree).T * triangle_rule(order)[1]


def on_edges(shares: Array, edges: Array | slice = slice(None)) -> Array:
    """The points (edges, n, 2) at shares (n,) or (edges, n) of the way along some edges, or all."""
    starts, ends = CORNERS[EDGE_STARTS[edges], None], CORNERS[EDGE_ENDS[edges], None]
    return starts + shares[..., None] * (ends - starts)


@cache
def edge_values(order: int, degree: int) -> Array:
    """The modes (3, order, modes) at the Gauss points of each edge."""
    return dubiner(on_edges(gauss(order)[0]), degree)


@cache
def edge_slopes(order: int, degree: int) -> Array:
    """Their derivatives there by the share of the way along the edge."""
    slopes = dubiner_slopes(on_edges(gauss(order)[0]), degree)
    return np.einsum("rkqm,kr->kqm", slopes, CORNERS[EDGE_ENDS] - CORNERS[EDGE_STARTS])
