"""GMRES, for an operator that is too large to factorise and too uneven to diagonalise."""

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.jacobian import Jacobian
from dualnn.linalg.inverse import CheckTime, Inverse

REDUCTION = 1e-4
"""A solve lowers the preconditioned residual to this share. Newton's method does the rest."""
RESTART, MOST_CYCLES = 80, 6
"""So many vectors are kept, which bounds the memory. A solve that needs more cycles has failed."""


class GMRES(Inverse):
    """`weights` (size,) give the norm of a base state."""

    def __init__(
        self, jacobian: Jacobian, preconditioner: Inverse, weights: Array, check_time: CheckTime
    ) -> None:
        self.jacobian, self.preconditioner, self.weights = jacobian, preconditioner, weights
        self.is_averaged, self.check_time = preconditioner.is_averaged, check_time
        self.nbytes = preconditioner.nbytes

    def solve(self, right: Array, transposed: bool = False) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

        def preconditioned(residual: Array) -> Array:
            return (self.preconditioner.solve(residual, transposed) * self.weights).ravel()

        def product(flat: Array) -> Array:
            self.check_time()
            vector = flat.reshape(right.shape) / self.weights
            return preconditioned(self.jacobian.apply(vector, transposed))

        operator = LinearOperator((right.size,) * 2, product, dtype=float)
        found, failed = gmres(
            operator, preconditioned(right), rtol=REDUCTION, restart=RESTART, maxiter=MOST_CYCLES
        )
        if failed:
            raise np.linalg.LinAlgError("the linearised equations could not be solved")
        return np.asarray(found.reshape(right.shape) / self.weights)
