"""The type of NumPy arrays, operations on tensor-product ones, and the way to and from torch."""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]


def as_array(values: Any) -> Array:
    """A tensor's values without their gradient; an array as it is."""
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else values


def as_kind(values: Array, like: Any) -> Any:
    """An array, as a tensor if `like` is one."""
    return like.new_tensor(values) if isinstance(like, torch.Tensor) else values


def concatenated(parts: Sequence[Any]) -> Any:
    """Arrays or tensors, along their first axis."""
    return torch.cat(list(parts)) if isinstance(parts[0], torch.Tensor) else np.concatenate(parts)


def slices(sizes: Iterable[int]) -> list[slice]:
    """Those of parts that follow each other."""
    return [slice(*ends) for ends in pairwise(accumulate(map(int, sizes), initial=0))]


def grid_points(lines: Sequence[Array]) -> Array:
    """The tensor product of one line of coordinates per axis, as (points, axes)."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def along(array: Array, matrix: Array, axis: int) -> Array:
    """Apply a matrix (new, old) to one axis."""
    before, after = array.shape[:axis], array.shape[axis + 1 :]
    if (columns := math.prod(after)) == 1:
        product = array.reshape(-1, array.shape[axis]) @ matrix.T
    else:
        product = matrix @ array.reshape(-1, array.shape[axis], columns)
    return product.reshape(*before, len(matrix), *after)


def contract(array: Array, matrices: Sequence[Array]) -> Array:
    """Apply one matrix (new, old) to each of the last len(matrices) axes."""
    for axis, matrix in enumerate(matrices, array.ndim - len(matrices)):
        array = along(array, matrix, axis)
    return array


def resized(array: Array, sizes: Sequence[int]) -> Array:
    """The array with its last axes cut to some sizes, or filled up with zeros."""
    leading, old = array.shape[: array.ndim - len(sizes)], array.shape[array.ndim - len(sizes) :]
    if old == tuple(sizes):
        return array
    found = np.zeros((*leading, *sizes))
    kept: Any = (..., *map(slice, map(min, old, sizes)))
    found[kept] = array[kept]
    return found


def by_cell(grid: Array, cells: Sequence[int]) -> Array:
    """(fields, n0*q0, n1*q1, …) to (fields, n0, n1, …, q0, q1, …)."""
    shape = [k for n, size in zip(cells, grid.shape[1:], strict=True) for k in (n, size // n)]
    return grid.reshape(len(grid), *shape).transpose(
        0, *range(1, len(shape) + 1, 2), *range(2, len(shape) + 1, 2)
    )
