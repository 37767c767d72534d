"""∂ₜ over a slice, split into stages that are each one complex problem in space.

This is how implicit Runge-Kutta methods are solved. A slice has an even number of modes, and the
eigenvalues of its ∂ₜ come in conjugate pairs, of which one each is enough.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from dualnn.arrays import Array
from dualnn.fem.time_basis import time_derivative


class DiagonalStages(NamedTuple):
    """Independent stages, with the eigenvalues `rates` (stages,) on the unit slice.

    `analysis` (stages, modes) takes modes to stages, and the real part of `synthesis` takes them
    back.
    """

    rates: Array
    analysis: Array
    synthesis: Array

    def maps(self, transposed: bool) -> tuple[Array, Array]:
        """The way to the stages and the way back, for a solve or for its transpose."""
        return (
            (self.synthesis.T, self.analysis.T) if transposed else (self.analysis, self.synthesis)
        )


@cache
def diagonal_stages(modes: int) -> DiagonalStages:
    if modes == 1:
        return DiagonalStages(np.zeros(1), np.ones((1, 1)), np.ones((1, 1)))
    rates, vectors = np.linalg.eig(time_derivative(modes))
    is_upper = rates.imag > 0
    return DiagonalStages(
        rates[is_upper], np.linalg.inv(vectors)[is_upper], 2 * vectors[:, is_upper]
    )


class SchurStages(NamedTuple):
    """Stages that follow each other: ∂ₜ has the block triangular `form` in a `basis` of the modes,
    whose `inverse` is given. That basis is nearly orthogonal, so it keeps the norm that the dual
    scheme minimises.

    `blocks` (stages, copies, copies) are those on its diagonal, with each 2 × 2 block as the
    complex number that acts in the same way.
    """

    form: Array
    basis: Array
    inverse: Array
    blocks: Array


@cache
def schur_stages(modes: int, is_marched: bool) -> SchurStages:
    """Unless time is marched, all modes are one real stage."""
    if not is_marched:
        form = time_derivative(modes) if modes > 1 else np.zeros((1, 1))
        return SchurStages(form, np.eye(modes), np.eye(modes), form[None])
    # All blocks are [[a, b], [c, a]] with bc < 0. Scaling makes b = −c.
    form, vectors = schur(time_derivative(modes))
    stretch = (-np.diag(form, 1)[::2] / np.diag(form, -1)[::2]) ** 0.25
    scales = np.stack([stretch, 1 / stretch], axis=1).ravel()
    form = form * scales / scales[:, None]
    rates = np.diag(form)[::2] + 1j * np.diag(form, -1)[::2]
    return SchurStages(form, vectors * scales, (vectors / scales).T, rates[:, None, None])
