"""Legendre polynomials and Gauss rules on the unit interval."""

from functools import cache
from typing import Any

import numpy as np
import torch

from dualnn.arrays import Array


@cache
def gauss(order: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1], each (order,)."""
    points, weights = np.polynomial.legendre.leggauss(order)
    return (points + 1) / 2, weights / 2


def legendre(points: Any, modes: int) -> Any:
    """Legendre polynomials (points, modes), orthonormal on [0, 1]. The points may be a tensor."""
    x, scale = 2 * points - 1, np.sqrt(2 * np.arange(modes) + 1)
    if isinstance(x, torch.Tensor):
        return torch.stack(scaled_legendre(x, 1, modes - 1), 1) * x.new_tensor(scale)
    return np.polynomial.legendre.legvander(x, modes - 1) * scale


def scaled_legendre(u: Any, v: Any, degree: int) -> list[Any]:
    """vⁿ Pₙ(u/v) for n up to a degree, which are polynomials in u and v."""
    found = [1 + 0 * u, u]
    for n in range(1, degree):
        found.append(((2 * n + 1) * u * found[n] - n * v * v * found[n - 1]) / (n + 1))
    return found[: degree + 1]


@cache
def legendre_derivative(modes: int) -> Array:
    """The matrix (modes, modes) from Legendre coefficients to those of the derivative."""
    norms = np.sqrt(2 * np.arange(modes) + 1)
    return 2 * np.triu(np.outer(norms, norms) * (np.add.outer(range(modes), range(modes)) % 2))


def legendre_derivatives(points: Array, modes: int) -> Array:
    """The derivatives (points, modes) of `legendre`."""
    return legendre(points, modes) @ legendre_derivative(modes)


def hats_and_bubbles(degree: int) -> tuple[Array, Array]:
    """The modes (modes, functions) of two hats and the integrated Legendre polynomials, and where
    each function belongs: to end 0, to end 1, or with 2 to the interior.

    They keep their digits at high degree, and each meets only a few modes.
    """
    norms = np.sqrt(2 * np.arange(degree + 1) + 1.0)
    series = np.diag(norms)  # columns of coefficients on [−1, 1]
    series[:, 2:] = np.polynomial.legendre.legint(series[:-1, 1:-1], lbnd=-1, scl=0.5)
    series[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    return series / norms[:, None], np.minimum(np.arange(degree + 1), 2)


def lobatto_lagrange(degree: int) -> tuple[Array, Array]:
    """The same for Lagrange's polynomials through the Gauss-Lobatto points, from left to right."""
    inner = np.polynomial.Legendre.basis(degree).deriv().roots().astype(float)
    nodes = np.concatenate([[0], (inner + 1) / 2, [1]])
    return np.linalg.inv(legendre(nodes, degree + 1)), np.array([0, *[2] * (degree - 1), 1])


def composite_gauss(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss points and weights on the cells between `edges`, each (cells * order,)."""
    points, weights = gauss(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel()
