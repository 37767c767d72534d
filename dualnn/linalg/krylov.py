"""GMRES, for an operator that is too large to factorise and too uneven to diagonalise."""

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.jacobian import Jacobian
from dualnn.linalg.inverse import CheckTime, Inverse
from dualnn.status import OverBudget, Status, Verdict

REDUCTION = 1e-4
"""A solve lowers the preconditioned residual to this share. Newton's method does the rest."""
RESTART, MOST_CYCLES = 80, 6
"""So many vectors are kept, if there is room. A solve that needs more cycles of them has failed."""
LEAST_RESTART = 15
"""With fewer vectors, the iteration would stagnate."""


class GMRES(Inverse):
    """`weights` (size,) give the norm of a base state. It keeps as many vectors as fit, with the
    preconditioner, into `room` bytes."""

    def __init__(
        self,
        jacobian: Jacobian,
        preconditioner: Inverse,
        weights: Array,
        check_time: CheckTime,
        room: float,
    ) -> None:
        self.jacobian, self.preconditioner, self.weights = jacobian, preconditioner, weights
        self.is_averaged, self.check_time = preconditioner.is_averaged, check_time
        held, vector = preconditioner.nbytes, jacobian.assembly.time_modes * weights.nbytes
        self.restart = int(np.clip((room - held) / vector, LEAST_RESTART, RESTART))
        self.nbytes = held + self.restart * vector

    def solve(self, right: Array, transposed: bool = False) -> Array:
        from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

        def preconditioned(residual: Array) -> Array:
            return (self.preconditioner.solve(residual, transposed) * self.weights).ravel()

        def product(flat: Array) -> Array:
            self.check_time()
            vector = flat.reshape(right.shape) / self.weights
            return preconditioned(self.jacobian.apply(vector, transposed))

        operator = LinearOperator((right.size,) * 2, product, dtype=float)
        cycles = MOST_CYCLES * RESTART // self.restart
        found, failed = gmres(
            operator, preconditioned(right), rtol=REDUCTION, restart=self.restart, maxiter=cycles
        )
        if failed and self.restart < RESTART:
            raise OverBudget(Verdict(Status.OUT_OF_MEMORY))
        if failed:
            raise np.linalg.LinAlgError("the linearised equations could not be solved")
        return np.asarray(found.reshape(right.shape) / self.weights)
