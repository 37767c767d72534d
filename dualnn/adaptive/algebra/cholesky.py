"""Cholesky factors of a sum of dense cell matrices, by LAPACK on a band or on nested fronts.

The matrices are real or complex. SciPy's only sparse direct solver is an LU that is some ten
times slower on them.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dualnn.arrays import Array
from dualnn.dual.banded import Banded

WIDEST_BAND = 250
"""Beyond this width, nested dissection is faster than a band."""
LEAF_UNKNOWNS = 400
"""A box of cells with fewer unknowns is factorised whole, which saves overhead."""
SHIFTS = 1e-15 * 100.0 ** np.arange(5)
"""Rounding can cost a nearly singular matrix its sign. The resets correct such a shift."""


def shifted_cholesky(matrix: Array, factor: Array) -> None:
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


def border(factor: Array, right: Array) -> Array:
    """factor⁻¹ right, for a lower triangular factor."""
    solve = blas.ztrsm if np.iscomplexobj(factor) else blas.dtrsm
    return solve(1.0, factor.T, right.T, side=1).T if right.size else right


class Part(NamedTuple):
    """Matrices (groups, n, n) for the unknowns (groups, members, n) of cells (groups, members)."""

    cells: Array
    numbers: Array
    matrices: Array


class Front(NamedTuple):
    """A box of cells: a leaf with its `cells`, or else the union of the last two boxes."""

    cells: Array
    inner: Array  # the unknowns eliminated here
    outer: Array  # those shared with the rest of the mesh


class Dissected:
    """Nested dissection: boxes of cells are merged in pairs, eliminating the face between them."""

    def __init__(
        self,
        fronts: Sequence[Front],
        parts: Sequence[Part],
        size: int,
        check_time: Callable[[], None],
    ) -> None:
        by_cell = defaultdict(list)
        for part in parts:
            for group, member in np.ndindex(part.cells.shape):
                by_cell[part.cells[group, member]].append(
                    (part.numbers[group, member], part.matrices[group])
                )
        self.steps, kind = [], parts[0].matrices.dtype
        pending: list[tuple[Array, Array]] = []
        place = np.zeros(size + 1, int)
        for cells, inner, outer in fronts:
            check_time()
            count = len(inner) + len(outer)
            place[np.concatenate([inner, outer, [size]])] = np.arange(count + 1)
            matrix = np.zeros((count + 1, count + 1), kind)
            if len(cells):
                summands = [summand for cell in cells for summand in by_cell[cell]]
            else:  # the Schur complements of its two halves
                summands = [pending.pop(), pending.pop()]
            for numbers, values in summands:
                own = place[numbers]
                np.add.at(
                    matrix.ravel(), (own[:, None] * (count + 1) + own).ravel(), values.ravel()
                )
            near, far = slice(len(inner)), slice(len(inner), count)
            shifted_cholesky(matrix[near, near], factor := np.empty((len(inner),) * 2, kind))
            coupling = border(factor, matrix[near, far])
            update = coupling.conj().T @ coupling
            pending.append((outer, np.subtract(matrix[far, far], update, out=update)))
            if len(inner):
                self.steps.append((inner, outer, factor, coupling))

    def solve(self, right: Array) -> Array:
        right, solve = right.copy(), blas.ztrsv if np.iscomplexobj(right) else blas.dtrsv
        for inner, outer, factor, coupling in self.steps:
            right[inner] = own = solve(factor.T, right[inner], trans=1)
            right[outer] -= (own.conj() @ coupling).conj()
        for inner, outer, factor, coupling in reversed(self.steps):
            right[inner] = solve(factor.T, (right[inner] - coupling @ right[outer]).conj()).conj()
        return right


class Skeleton:
    """The unknowns that the cells of a mesh share.

    `numbers` (cells, local, copies) holds each local function's unknowns, or `size` for a function
    that is dropped. They are in an order that keeps the band narrow, as given or if `reordered`.
    Nested dissection cuts the array `cells` into `halves`, again and again.
    """

    def __init__(
        self,
        cells: Array,
        halves: Callable[[Array], Sequence[Array]],
        numbers: Array,
        size: int,
        copies: int,
        reordered: bool,
    ) -> None:
        if size and reordered:
            owners, kept = np.nonzero(numbers < size)
            incidence = sparse.csr_array((np.ones(len(owners)), (owners, numbers[owners, kept])))
            order = reverse_cuthill_mckee((incidence.T @ incidence).tocsr(), symmetric_mode=True)
            numbers = np.append(np.argsort(order), size)[numbers]
        self.cells, self.halves, self.size = cells, halves, size * copies
        self.numbers = np.minimum(numbers[:, :, None] * copies + np.arange(copies), self.size)
        highest = np.where(self.numbers < self.size, self.numbers, 0).max(axis=(1, 2), initial=0)
        lowest = self.numbers.min(axis=(1, 2), initial=self.size)
        self.band = 1 + int(np.max(highest - lowest, initial=0))

    @cached_property
    def fronts(self) -> list[Front]:
        return self.dissected(LEAF_UNKNOWNS)

    def dissected(self, leaf_unknowns: int) -> list[Front]:
        owners = np.bincount(self.numbers.ravel(), minlength=self.size + 1)

        def dissect(box: Array) -> Iterator[Front]:
            unknowns, counts = np.unique(self.numbers[box], return_counts=True)
            outer = unknowns[(counts < owners[unknowns]) & (unknowns < self.size)]
            if box.size == 1 or len(unknowns) <= leaf_unknowns:
                yield Front(box.ravel(), np.setdiff1d(unknowns, np.append(outer, self.size)), outer)
                return
            halves = [list(dissect(half)) for half in self.halves(box)]
            yield from (front for half in halves for front in half)
            joined = np.union1d(*(half[-1].outer for half in halves))
            yield Front(box.ravel()[:0], np.setdiff1d(joined, outer), outer)

        return list(dissect(self.cells))

    def bytes(self, count: int) -> int:
        """What so many real factorisations take, with the work space of one."""
        if self.band <= WIDEST_BAND:
            return 8 * self.size * self.band * count + 24 * self.numbers.size * self.band
        sizes = [(len(front.inner), len(front.inner) + len(front.outer)) for front in self.fronts]
        return 8 * count * sum(a * b for a, b in sizes) + 24 * max(b for _, b in sizes) ** 2

    def factorise(
        self, parts: Sequence[Part], check_time: Callable[[], None]
    ) -> Banded | Dissected:
        size, width = self.size, self.band
        if width <= WIDEST_BAND:
            band = np.zeros(size * width + 1, parts[0].matrices.dtype)
            for _, numbers, matrices in parts:
                rows, columns = numbers[..., :, None], numbers[..., None, :]
                places = np.where(
                    (columns <= rows) & (rows < size), columns * (width - 1) + rows, -1
                )
                np.add.at(
                    band, places.ravel(), np.broadcast_to(matrices[:, None], places.shape).ravel()
                )
            with suppress(np.linalg.LinAlgError):
                return Banded(band[:-1].reshape(size, width))
        return Dissected(self.fronts, parts, size, check_time)
