"""Legendre polynomials, Gauss rules, and their tensor products."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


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


def grid_points(lines: Sequence[Array]) -> Array:
    """The tensor product of one line of coordinates per axis, as (points, axes)."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def contract(array: Array, matrices: Sequence[Array]) -> Array:
    """Apply one matrix (new, old) to each of the last len(matrices) axes."""
    shape = list(array.shape)
    for axis, matrix in enumerate(matrices, array.ndim - len(matrices)):
        after = math.prod(shape[axis + 1 :])
        if after == 1:
            array = array.reshape(-1, shape[axis]) @ matrix.T
        else:
            array = matrix @ array.reshape(-1, shape[axis], after)
        shape[axis] = len(matrix)
    return array.reshape(shape)


def by_cell(grid: Array, cells: Sequence[int]) -> Array:
    """(fields, n0*q0, n1*q1, …) to (fields, n0, n1, …, q0, q1, …)."""
    shape = [k for n, size in zip(cells, grid.shape[1:], strict=True) for k in (n, size // n)]
    return grid.reshape(len(grid), *shape).transpose(
        0, *range(1, len(shape) + 1, 2), *range(2, len(shape) + 1, 2)
    )
