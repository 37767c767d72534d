"""Kronecker products of small matrices, applied by sum factorisation.

Values at points are arrays (k, points, cells), and coefficients are (k, functions, cells). With
the cells last, every product of matrices is a large one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dualnn.arrays import Array


@dataclass(frozen=True, eq=False)
class Table:
    """One matrix (points, functions) for each factor of a mesh."""

    factors: tuple[Array, ...]

    def __call__(self, array: Array) -> Array:
        """(k, functions, cells) to (k, points, cells). The middle axis may come in its factors."""
        count, cells = len(array), array.shape[-1]
        before = count
        for matrix in self.factors:
            array = matrix @ array.reshape(before, matrix.shape[1], -1)
            before *= len(matrix)
        return array.reshape(count, -1, cells)

    @cached_property
    def transposed(self) -> "Table":
        return Table(tuple(np.ascontiguousarray(matrix.T) for matrix in self.factors))


def in_time(matrix: Array, array: Array) -> Array:
    """A matrix applied along the first axis, to which the array may only broadcast."""
    if len(array) > 1:
        return (matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])
    if matrix.shape == (1, 1) and matrix[0, 0] == 1:
        return array
    return np.multiply.outer(matrix.sum(axis=1), array[0])
