"""Cholesky factors of a band matrix, by LAPACK."""

import numpy as np
from scipy.linalg import lapack

from dualnn.arrays import Array


class Banded:
    """Those of a Hermitian matrix in LAPACK's lower band storage, transposed: (size, band)."""

    def __init__(self, band: Array) -> None:
        factorise, self._solve = lapack.get_lapack_funcs(("pbtrf", "pbtrs"), (band,))
        self.factor, failed = factorise(band.T, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("a matrix is not positive definite")

    def solve(self, right: Array) -> Array:
        return self._solve(self.factor, right, lower=True)[0]
