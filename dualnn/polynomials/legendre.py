"""Legendre polynomials and Gauss rules on the unit interval."""

from functools import cache

import numpy as np

from dualnn.arrays import Array


@cache
def gauss(order: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1], each (order,)."""
    points, weights = np.polynomial.legendre.leggauss(order)
    return (points + 1) / 2, weights / 2


def legendre(points: Array, modes: int) -> Array:
    """Legendre polynomials (points, modes), orthonormal on [0, 1]."""
    scale = np.sqrt(2 * np.arange(modes) + 1)
    return np.polynomial.legendre.legvander(2 * points - 1, modes - 1) * scale


@cache
def analysis(order: int, modes: int) -> Array:
    """The matrix (modes, order) from values at Gauss points to Legendre coefficients."""
    points, weights = gauss(order)
    return legendre(points, modes).T * weights


def legendre_derivative(modes: int) -> Array:
    """The matrix (modes, modes) from Legendre coefficients to those of the derivative."""
    norms = np.sqrt(2 * np.arange(modes) + 1)
    return 2 * np.triu(np.outer(norms, norms) * (np.add.outer(range(modes), range(modes)) % 2))


def composite_gauss(edges: Array, order: int) -> tuple[Array, Array]:
    """Gauss points and weights on the cells between `edges`, each (cells * order,)."""
    points, weights = gauss(order)
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * points).ravel(), (widths * weights).ravel()
