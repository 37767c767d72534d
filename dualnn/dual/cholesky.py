"""Sparse positive definite systems: banded Cholesky where the band is narrow, else SuperLU."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from dualnn.problem.box import Array

MAX_BAND_FILL = 6
"""Beyond this ratio of band to entries, a fill-reducing order wins despite its slower kernel."""


class Banded:
    """The factors of a matrix in LAPACK's lower band storage, transposed: (size, band)."""

    def __init__(self, band: Array) -> None:
        self.factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, right: Array) -> Array:
        return lapack.dpbtrs(self.factor, right, lower=True)[0]


class Skeleton:
    """Where dense cell matrices go in one sparse matrix.

    `numbers` (cells, local) holds each local function's unknown, in an order that keeps the band
    narrow, or `size` for a function that is dropped.
    """

    def __init__(self, numbers: Array, size: int, copies: int) -> None:
        if size:
            cells, kept = np.nonzero(numbers < size)
            incidence = sparse.csr_array((np.ones(len(cells)), (cells, numbers[cells, kept])))
            order = reverse_cuthill_mckee((incidence.T @ incidence).tocsr(), symmetric_mode=True)
            numbers = np.append(np.argsort(order), size)[numbers]
        self.size = size * copies
        spread = numbers[:, :, None] * copies + np.arange(copies)
        self.numbers = np.minimum(spread, self.size).reshape(len(numbers), -1)
        highest = np.where(self.numbers < self.size, self.numbers, 0).max(axis=1, initial=0)
        self.band = 1 + int(
            np.max(highest - self.numbers.min(axis=1, initial=self.size), initial=0)
        )

    def assemble(self, local: Array) -> Array:
        """Sum cell vectors (cells, local) into one vector (size,)."""
        return np.bincount(self.numbers.ravel(), local.ravel(), self.size + 1)[:-1]

    def factorise(self, matrices: Array) -> Banded:
        """Factors of the sum of cell matrices (cells, local, local)."""
        size, rows, columns = self.size, self.numbers[:, :, None], self.numbers[:, None, :]
        if size * self.band <= MAX_BAND_FILL * matrices.size:
            lower = (columns <= rows) & (rows < size)
            places = np.where(lower, columns * (self.band - 1) + rows, size * self.band)
            band = np.bincount(places.ravel(), matrices.ravel(), size * self.band + 1)
            try:
                return Banded(band[:-1].reshape(size, self.band))
            except np.linalg.LinAlgError:
                pass  # rounding can cost a nearly singular matrix its sign, which LU tolerates
        indices = tuple(index.ravel() for index in np.broadcast_arrays(rows, columns))
        matrix = sparse.csc_array((matrices.ravel(), indices), (size + 1, size + 1))[:size, :size]
        try:
            return splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None
