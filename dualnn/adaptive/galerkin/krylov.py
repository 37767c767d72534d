"""GMRES, for an operator that is too large to factorise and too uneven to diagonalise."""

from collections.abc import Callable

import numpy as np

from dualnn.adaptive.galerkin.operator import Inverse, Operator
from dualnn.arrays import Array

REDUCTION = 1e-4
"""A solve lowers the preconditioned residual to this share. The resets do the rest."""
RESTART, MOST_CYCLES = 80, 6


class KrylovFactors(Inverse):
    """`weights` (size,) give the norm of a base state."""

    def __init__(
        self, operator: Operator, near: Inverse, weights: Array, check_time: Callable[..., None]
    ) -> None:
        self.operator, self.near, self.weights = operator, near, weights
        self.averaged, self.check_time = near.averaged, check_time

    def solve(self, right: Array, transposed: bool = False) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

        def product(flat: Array) -> Array:
            self.check_time()
            applied = self.operator.apply(flat.reshape(right.shape) / self.weights, transposed)
            return (self.near.solve(applied, transposed) * self.weights).ravel()

        first = (self.near.solve(right, transposed) * self.weights).ravel()
        operator = LinearOperator((right.size,) * 2, product, dtype=float)
        found, failed = gmres(operator, first, rtol=REDUCTION, restart=RESTART, maxiter=MOST_CYCLES)
        if failed:
            raise np.linalg.LinAlgError("the linearised equations could not be solved")
        return np.asarray(found.reshape(right.shape) / self.weights)
