"""Cell matrices of K + BBᵀ/ε, with the unknowns inside each cell eliminated.

The operator is L + M ∂ₜ, where L and M act in space. The rows of its matrices are the modes of A*D
in each primal field, and their columns are the dual functions.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dualnn.adaptive.algebra.cholesky import SHIFTS, Skeleton, border, shifted_cholesky
from dualnn.adaptive.interface import Mesh
from dualnn.arrays import Array
from dualnn.pieces.piece import Piece
from dualnn.polynomials.legendre import legendre, legendre_derivative

EPSILON = 1e-4
"""The weight of the base space in the potential. A reset leaves about this share of the error."""


class Block(NamedTuple):
    """Some rows of a cell's matrix, and the columns that they hold: `inner` unknowns, then shared
    ones. Blocks share no row and no inner unknown."""

    rows: Array
    columns: Array
    inner: int


class Cells(NamedTuple):
    """The matrices of one block of the layout, in a few cells."""

    spatial: Array  # the modes of L*D, (cells, rows, columns)
    temporal: Array  # those of M*D; it has no rows in a steady problem
    inverse: Array  # inverse Cholesky factor of the inner part, (cells, stages, inner, inner)
    border: Array  # `inverse` times the inner-shared part, (cells, stages, inner, shared)
    complement: Array  # Schur complement, (cells, stages, shared, shared)


def rounded(values: Array) -> Array:
    """Matrices that agree to ten digits are shared; the resets correct the difference."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa, 10), exponent) + 0.0


class Operator(ABC):
    """The equations on a mesh, linearised at a base state.

    Attributes:
        skeleton: the unknowns that cells share. Of a cell's `local` dual functions, they are all
            but the first `inner`.
        in_base: marks (rows,) for those of B.
        epsilon: ε, or 1 where the base state is not solved for.
        time_modes: 1 without time.
        copies: a stage's unknowns for each function in space. Where time is marched, that is one
            complex number; otherwise, all modes in time.
        summed: the rows (n,) of a field that is uniform, which add up over all cells.
        is_small: whether a cell's matrices cost less to copy than to keep apart.
    """

    skeleton: Skeleton
    local: int
    inner: int
    blocks: Sequence[Block]
    in_base: Array
    epsilon: float
    time_modes: int
    copies: int
    summed: Array = np.zeros(0, int)
    is_small: bool
    is_linear: bool

    @property
    @abstractmethod
    def key(self) -> bytes:
        """Equal for equal operators."""

    @property
    @abstractmethod
    def groups(self) -> dict[bytes, list[int]]:
        """The cells that share each matrix, by a key that is the same on any mesh."""

    @abstractmethod
    def condense(self, cells: Array, stages: Array) -> list[Cells]:
        """Each block of `cells`, for each stage's time derivative, (stages, copies, copies)."""

    @abstractmethod
    def reader(self) -> "Reader":
        """What the factors need of it afterwards."""


class Reader(ABC):
    """Turns a response (cells, rows, time modes) into fields in users' units."""

    @abstractmethod
    def base(self, response: Array) -> Array:
        """Its rows of B, as a base state."""

    @abstractmethod
    def piece(self, response: Array, mesh: Mesh) -> Piece:
        """All its rows, on a mesh of the same cells, but perhaps in another slice."""


@cache
def time_derivative(modes: int) -> Array:
    """∂ₜ on the unit slice as the dual fields see it, with the flux at the end the state's own."""
    end = legendre(np.ones(1), modes)[0]
    return legendre_derivative(modes).T - np.outer(end, end)


def staged(spatial: Array, mixed: Array, temporal: Array, stages: Array) -> Array:
    """(L + M S)(L + M S)ᴴ for each stage S, from LLᵀ, MLᵀ and MMᵀ; (cells, stages, n, n)."""
    (cells, local, _), copies = spatial.shape, stages.shape[1]
    if np.iscomplexobj(stages):
        parts = [spatial, mixed + mixed.swapaxes(1, 2), temporal, mixed - mixed.swapaxes(1, 2)]
        rates = stages.ravel()
        weights = np.stack([1 + 0 * rates, rates.real, np.abs(rates) ** 2, 1j * rates.imag], axis=1)
        flat = np.stack(parts, axis=1).reshape(cells, 1, len(parts), -1).swapaxes(2, 3)
        pairs = flat @ weights.view(float).reshape(len(rates), len(parts), 2)
        return pairs.view(complex).reshape(cells, -1, local, local)
    terms = np.stack([spatial, mixed, mixed.swapaxes(1, 2), temporal], axis=-1)
    flipped = stages.swapaxes(1, 2)
    weights = np.stack([np.eye(copies) + 0 * stages, stages, flipped, stages @ flipped], axis=2)
    # The axes are (cells, stages, local, copy, local, copy).
    return (terms[:, None, :, None] @ weights[:, None]).reshape(
        cells, -1, copies * local, copies * local
    )


def eliminate(stiffness: Array, inner: int) -> tuple[Array, Array, Array]:
    """The last three matrices of `Cells`."""
    inverse = np.empty((*stiffness.shape[:2], inner, inner), stiffness.dtype)
    invert = lapack.ztrtri if np.iscomplexobj(inverse) else lapack.dtrtri
    borders = stiffness[..., :inner, inner:].copy()
    for index in np.ndindex(stiffness.shape[:2]) if inner else ():
        shifted_cholesky(stiffness[index][:inner, :inner], inverse[index])
        # Solved, not multiplied by the inverse: the complement is a small difference.
        borders[index] = border(inverse[index], borders[index])
        invert(inverse[index].T, overwrite_c=True)
    complement = borders.conj().swapaxes(2, 3) @ borders
    np.subtract(stiffness[..., inner:, inner:], complement, out=complement)
    shift = SHIFTS[0] * np.einsum("...ii->...i", stiffness)[..., inner:]
    np.einsum("...ii->...i", complement)[:] += shift
    return inverse, borders, complement
