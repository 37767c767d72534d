"""Block Gaussian elimination: the steps of which every direct solver is a chain.

A step eliminates the `inner` unknowns of matrices [[A, B], [C, D]], and leaves the Schur
complements D − CA⁻¹B for their `outer` ones. All matrices may be real or complex.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from dualnn.arrays import Array

SHIFTS = 1e-15 * 100.0 ** np.arange(5)
"""Rounding can cost a nearly singular matrix its sign. Its diagonal is then raised by these shares,
one after the other, and Newton's method corrects the difference."""


class Elimination(ABC):
    """Both substitutions work in place on the vector of all unknowns."""

    @abstractmethod
    def forward(self, vector: Array, transposed: bool) -> None:
        """Take the inner unknowns out of the equations of the outer ones."""

    @abstractmethod
    def backward(self, vector: Array, transposed: bool) -> None:
        """Find the inner unknowns, once the outer ones are known."""


def substitute(steps: Sequence[Elimination], right: Array, transposed: bool = False) -> Array:
    """The solution for a right side (size + 1,), whose last entry stands for dropped unknowns."""
    vector = right.copy()
    for step in steps:
        step.forward(vector, transposed)
    vector[-1] = 0
    for step in reversed(steps):
        step.backward(vector, transposed)
    return vector


def _shifted_cholesky(matrix: Array, factor: Array) -> None:
    """Put into `factor` the lower Cholesky factor of a matrix, its diagonal raised as needed."""
    cholesky = lapack.zpotrf if np.iscomplexobj(factor) else lapack.dpotrf
    for shift in SHIFTS:
        factor[:] = matrix
        diagonal = factor.reshape(-1)[:: len(factor) + 1]
        diagonal *= 1 + shift
        if shift > SHIFTS[0]:
            diagonal[diagonal == 0] = 1
        # The transpose is in Fortran order, so LAPACK works in place.
        if not factor.size or not cholesky(factor.T, overwrite_a=True)[1]:
            return
    raise np.linalg.LinAlgError("a matrix is not positive definite")


def condensed_cholesky(matrices: Array, count: int) -> tuple[Array, Array, Array]:
    """Of Hermitian matrices (…, n, n) whose first unknowns are inner ones: the inverse L⁻¹ of A's
    Cholesky factor, the coupling L⁻¹B, and the Schur complement."""
    inverse = np.empty((*matrices.shape[:-2], count, count), matrices.dtype)
    is_complex = np.iscomplexobj(inverse)
    solve, invert = (blas.ztrsm, lapack.ztrtri) if is_complex else (blas.dtrsm, lapack.dtrtri)
    coupling = matrices[..., :count, count:].copy()
    for index in np.ndindex(matrices.shape[:-2]) if count else ():
        _shifted_cholesky(matrices[index][:count, :count], inverse[index])
        if coupling.size:  # solved, not multiplied: the complement is a small difference
            coupling[index] = solve(1.0, inverse[index].T, coupling[index].T, side=1).T
        invert(inverse[index].T, overwrite_c=True)
    complement = coupling.conj().swapaxes(-1, -2) @ coupling
    np.subtract(matrices[..., count:, count:], complement, out=complement)
    diagonal = np.einsum("...ii->...i", matrices)[..., count:]
    np.einsum("...ii->...i", complement)[:] += SHIFTS[0] * diagonal
    return inverse, coupling, complement


@dataclass(frozen=True, eq=False)
class Cholesky(Elimination):
    """The unknowns are (groups, members, n), and the members of a group share
    their matrices (groups, …) from `condensed_cholesky`."""

    inner: Array
    outer: Array
    inverse: Array
    coupling: Array

    @classmethod
    def of(cls, matrix: Array, inner: Array, outer: Array) -> tuple["Cholesky", Array]:
        """The step for one matrix with unknowns (n,), and its Schur complement."""
        inverse, coupling, complement = condensed_cholesky(matrix[None], len(inner))
        return cls(inner[None, None], outer[None, None], inverse, coupling), complement[0]

    def forward(self, vector: Array, transposed: bool) -> None:
        vector[self.inner] = reduced = vector[self.inner] @ self.inverse.swapaxes(1, 2)
        np.subtract.at(vector, self.outer.ravel(), (reduced.conj() @ self.coupling).conj().ravel())

    def backward(self, vector: Array, transposed: bool) -> None:
        reduced = vector[self.inner] - vector[self.outer] @ self.coupling.swapaxes(1, 2)
        vector[self.inner] = (reduced.conj() @ self.inverse).conj()


class BandCholesky(Elimination):
    """The last step, for all `unknowns` that are left. Their Hermitian matrix is in LAPACK's lower
    band storage, transposed: (unknowns, width)."""

    def __init__(self, band: Array, unknowns: Array | slice = slice(None)) -> None:
        factorise, self._solve = lapack.get_lapack_funcs(("pbtrf", "pbtrs"), (band,))
        self.unknowns = unknowns
        self.factor, failed = factorise(band.T, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("a matrix is not positive definite")

    def solve(self, right: Array) -> Array:
        return self._solve(self.factor, right, lower=True)[0]

    def forward(self, vector: Array, transposed: bool) -> None:
        vector[self.unknowns] = self.solve(vector[self.unknowns])

    def backward(self, vector: Array, transposed: bool) -> None:
        """There are no outer unknowns."""


@dataclass(frozen=True, eq=False)
class PivotedLU(Elimination):
    """For matrices that are not symmetric, with unknowns (matrices, n): the `factors` and `pivots`
    of A with its `rows` scaled, `upper` A⁻¹B and `lower` C."""

    inner: Array
    outer: Array
    factors: Tensor
    pivots: Tensor
    rows: Array
    upper: Array
    lower: Array

    @classmethod
    def of(
        cls, matrices: Array, inner: Array, outer: Array, sizes: Array
    ) -> tuple["PivotedLU", Array]:
        """The step, and its Schur complements.

        Pivots are chosen by size, which must not depend on units. So each row is scaled by its
        terms, for unknowns of the given `sizes`. Torch's triangular solves are three times as fast
        as SciPy's.
        """
        count, floats = inner.shape[1], matrices.itemsize // 8
        magnitudes = np.abs(matrices.view(float)[:, :count, : count * floats])
        rows = 1 / _times(magnitudes, sizes[inner].repeat(floats, axis=1))
        scaled = torch.from_numpy(matrices[:, :count] * rows[..., None])
        # One at a time: with MKL, a batch can hang once a program has set torch's threads.
        found = [torch.linalg.lu_factor_ex(matrix[:, :count]) for matrix in scaled]
        if not np.isfinite(rows).all() or any(result.info for result in found):
            raise np.linalg.LinAlgError("the linearised equations are singular")
        factors = torch.stack([result.LU.T for result in found]).mT
        pivots = torch.stack([result.pivots for result in found])
        upper = torch.linalg.lu_solve(factors, pivots, scaled[..., count:]).numpy()
        lower = matrices[:, count:, :count].copy()
        complement = lower @ upper
        np.subtract(matrices[:, count:, count:], complement, out=complement)
        return cls(inner, outer, factors, pivots, rows, upper, lower), complement

    def forward(self, vector: Array, transposed: bool) -> None:
        if transposed:
            moved = _times(self.upper.swapaxes(1, 2), vector[self.inner])
        else:
            scaled = torch.from_numpy(self.rows * vector[self.inner])[..., None]
            reduced = torch.linalg.lu_solve(self.factors, self.pivots, scaled)[..., 0].numpy()
            vector[self.inner], moved = reduced, _times(self.lower, reduced)
        np.subtract.at(vector, self.outer.ravel(), moved.ravel())

    def backward(self, vector: Array, transposed: bool) -> None:
        if not transposed:
            vector[self.inner] -= _times(self.upper, vector[self.outer])
            return
        reduced = vector[self.inner] - _times(self.lower.swapaxes(1, 2), vector[self.outer])
        right = torch.from_numpy(np.conjugate(reduced))[..., None]
        found = torch.linalg.lu_solve(self.factors, self.pivots, right, adjoint=True)
        vector[self.inner] = self.rows * found[..., 0].numpy().conj()


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
