"""The type of NumPy arrays, and operations on tensor-product ones."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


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
