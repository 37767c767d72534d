"""Polynomials and Gauss rules on the unit triangle.

A point (ξ₁, ξ₂) has the barycentric coordinates (1 − ξ₁ − ξ₂, ξ₁, ξ₂). Edge k lies opposite corner
k, and runs from corner k + 1 to corner k + 2. Integrals are means: the weights add up to 1.
"""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.linalg import solve_triangular

from dualnn.arrays import Array, grid_points
from dualnn.polynomials.legendre import gauss, scaled_legendre

CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
EDGE_STARTS, EDGE_ENDS = np.array([1, 2, 0]), np.array([2, 0, 1])
COMPLEX_STEP = 1e-30
"""The derivative of a polynomial is the imaginary part after this step, with no cancellation."""


def mode_count(degree: Any) -> Any:
    """The dimension of the polynomials up to a total degree."""
    return (degree + 1) * (degree + 2) // 2


def barycentric(unit: Array) -> Array:
    """Points (…, 2) as (…, 3)."""
    return np.concatenate([1 - unit.sum(axis=-1, keepdims=True), unit], axis=-1)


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


def dubiner(unit: Any, degree: int) -> Any:
    """Dubiner's orthonormal polynomials (…, modes) at points (…, 2), by ascending total degree.
    The points may be a tensor."""
    first, second = unit[..., 0], unit[..., 1]
    across = scaled_legendre(2 * first + second - 1, 1 - second, degree)
    up = [_jacobi(2 * second - 1, 2 * i + 1, degree - i) for i in range(degree + 1)]
    columns = [
        math.sqrt((2 * i + 1) * (total + 1)) * across[i] * up[i][total - i]
        for total in range(degree + 1)
        for i in range(total + 1)
    ]
    return torch.stack(columns, -1) if isinstance(unit, torch.Tensor) else np.stack(columns, -1)


def dubiner_gradients(unit: Array, degree: int) -> Array:
    """Their derivatives (2, …, modes) by the two coordinates."""
    steps = 1j * COMPLEX_STEP * np.eye(2)
    return np.array([dubiner(unit + step, degree).imag / COMPLEX_STEP for step in steps])


def collapsed(square: Array) -> Array:
    """Points (…, 2) of the unit square, with its upper edge drawn together into corner 2."""
    return np.stack([square[..., 0] * (1 - square[..., 1]), square[..., 1]], axis=-1)


@cache
def triangle_rule(order: int) -> tuple[Array, Array]:
    """Points (order², 2) and weights (order²,), exact up to the degree 2 × order − 2."""
    points, weights = gauss(order)
    square = grid_points([points, points])
    return collapsed(square), 2 * np.outer(weights, weights).ravel() * (1 - square[:, 1])


def _analysis(degree: int) -> Array:
    """The matrix (modes, points) from values at the points of the least rule to coefficients."""
    points, weights = triangle_rule(degree + 1)
    return dubiner(points, degree).T * weights


@cache
def constant_along_edges(degree: int) -> Array:
    """Of the higher degrees, the modes (3, modes, n) that are constant along each edge."""
    shares = barycentric(triangle_rule(degree + 1)[0])
    points = np.stack([0 * shares.T, shares.T], axis=-1)
    values = dubiner(points, degree)[..., mode_count(np.arange(degree // 2, degree))]
    return _analysis(degree) @ values


def on_edges(shares: Array, edges: Array | slice = slice(None)) -> Array:
    """The points (edges, n, 2) at shares (n,) or (edges, n) of the way along some edges, or all."""
    starts, ends = CORNERS[EDGE_STARTS[edges], None], CORNERS[EDGE_ENDS[edges], None]
    return starts + shares[..., None] * (ends - starts)


@cache
def continuous_modes(degree: int) -> tuple[Array, Array]:
    """The modes (modes, functions) of the bubbles, then of the corners' and the edges' functions,
    and where each belongs: to corner 0 to 2, to edge 3 to 5, or with 6 to the interior.

    Those of an edge are integrated Legendre polynomials on it. All are made orthogonal to the
    bubbles in their gradients, so that eliminating the bubbles cancels few digits.
    """
    points, weights = triangle_rule(degree + 1)
    shares = barycentric(points)
    shared = list(shares.T)
    for start, end in zip(shares.T[EDGE_STARTS], shares.T[EDGE_ENDS], strict=True):
        series = scaled_legendre(end - start, start + end, degree)
        shared += [
            (series[n] - (start + end) ** 2 * series[n - 2]) / np.sqrt(4 * n - 2)
            for n in range(2, degree + 1)
        ]
    analysis = _analysis(degree)
    bubbles = analysis @ (shares.prod(axis=1, keepdims=True) * dubiner(points, degree - 3))
    gradients = np.concatenate(dubiner_gradients(points, degree) * np.sqrt(weights)[:, None])
    orthonormal, triangle = np.linalg.qr(gradients @ bubbles)
    bubbles = solve_triangular(triangle, bubbles.T, trans="T").T
    outer = analysis @ np.transpose(shared)
    outer = outer - bubbles @ (orthonormal.T @ (gradients @ outer))
    counts = [bubbles.shape[1], 1, 1, 1, *[degree - 1] * 3]
    return np.hstack([bubbles, outer]), np.repeat([6, 0, 1, 2, 3, 4, 5], counts)
