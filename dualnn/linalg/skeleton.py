"""The unknowns that cells share, eliminated as a band or by nested dissection.

SciPy's only sparse direct solver is an LU that is some ten times slower on these matrices.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.space import Space
from dualnn.linalg.elimination import BandCholesky, Cholesky, Elimination
from dualnn.linalg.inverse import CheckTime
from dualnn.mesh.product import Mesh

WIDEST_BAND = 250
"""Beyond this width, nested dissection is faster than a band."""
LEAF_UNKNOWNS = 400
"""A block of cells with fewer unknowns is factorised whole, which saves overhead."""


class Complements(NamedTuple):
    """Matrices (groups, n, n) for the unknowns (groups, members, n) of cells (groups, members)."""

    cells: Array
    numbers: Array
    matrices: Array


class Front(NamedTuple):
    """A block of cells: a leaf with its `cells`, or else the union of the last two blocks."""

    cells: Array
    inner: Array  # the unknowns eliminated here
    outer: Array  # those shared with the rest of the mesh


class Skeleton:
    """`numbers` (cells, shared) are each cell's shared unknowns, or `size` for a dropped one."""

    def __init__(self, mesh: Mesh, numbers: Array, size: int, leaf_unknowns: int) -> None:
        self.mesh, self.numbers, self.size, self.leaf_unknowns = mesh, numbers, size, leaf_unknowns

    @cached_property
    def fronts(self) -> list[Front]:
        owners = np.bincount(self.numbers.ravel(), minlength=self.size + 1)
        grid = np.arange(len(self.mesh)).reshape(self.mesh.shape)

        def dissect(block: Sequence[Array]) -> Iterator[Front]:
            cells = grid[np.ix_(*block)].ravel()
            unknowns, counts = np.unique(self.numbers[cells], return_counts=True)
            is_kept, is_outer = unknowns < self.size, counts < owners[unknowns]
            outer = unknowns[is_kept & is_outer]
            if len(cells) == 1 or len(unknowns) <= self.leaf_unknowns:
                yield Front(cells, unknowns[is_kept & ~is_outer], outer)
                return
            halves = [list(dissect(half)) for half in self.mesh.halves(block)]
            yield from (front for half in halves for front in half)
            joined = np.union1d(*(half[-1].outer for half in halves))
            yield Front(cells[:0], np.setdiff1d(joined, outer), outer)

        return list(dissect([np.arange(count) for count in self.mesh.shape]))

    def dissected(
        self,
        parts: Sequence[Complements],
        eliminate: Callable[[Array, Array, Array], tuple[Elimination, Array]],
        check_time: CheckTime,
    ) -> list[Elimination]:
        """The multifrontal method: blocks of cells are merged in pairs, and each merger eliminates
        the unknowns between them. `eliminate` takes a matrix, its inner and its outer unknowns."""
        by_cell = defaultdict(list)
        for cells, numbers, matrices in parts:
            for group, member in np.ndindex(cells.shape):
                by_cell[cells[group, member]].append((numbers[group, member], matrices[group]))
        steps: list[Elimination] = []
        pending: list[tuple[Array, Array]] = []
        position = np.zeros(self.size + 1, int)
        for cells, inner, outer in self.fronts:
            count = len(inner) + len(outer)
            check_time(2.0 * len(inner) * count**2)
            position[np.concatenate([inner, outer, [self.size]])] = np.arange(count + 1)
            matrix = np.zeros((count + 1, count + 1), parts[0].matrices.dtype)
            summands = [summand for cell in cells for summand in by_cell[cell]]
            for numbers, values in summands or [pending.pop(), pending.pop()]:
                rows = position[numbers]
                np.add.at(
                    matrix.ravel(), (rows[:, None] * (count + 1) + rows).ravel(), values.ravel()
                )
            complement = matrix[:count, :count]
            if len(inner):
                step, complement = eliminate(complement, inner, outer)
                steps.append(step)
            pending.append((outer, complement))
        return steps

    @cached_property
    def _band(self) -> tuple[Array, Array, int]:
        """The unknowns in the order of the band, each one's position in it, and the band's width.

        They follow the cells, either in turn or, as suits a periodic axis, from both ends at once.
        """
        cells, options = np.arange(len(self.mesh)), []
        for ranks in cells, np.minimum(2 * cells, 2 * cells[::-1] + 1):
            listed = self.numbers[np.argsort(ranks)].ravel()
            unknowns, first = np.unique(listed[listed < self.size], return_index=True)
            unknowns, position = unknowns[np.argsort(first)], np.full(self.size + 1, -1)
            position[unknowns] = np.arange(len(unknowns))
            local = position[self.numbers]
            lowest = np.where(local < 0, self.size, local).min(axis=1, initial=self.size)
            width = 1 + int(np.max(local.max(axis=1, initial=0) - lowest, initial=0))
            options.append((unknowns, position, width))
            if width <= self.numbers.shape[1]:
                break
        return min(options, key=lambda option: option[2])

    def cholesky(self, parts: Sequence[Complements], check_time: CheckTime) -> list[Elimination]:
        """The steps for Hermitian matrices."""
        unknowns, position, width = self._band
        if not len(unknowns):
            return []
        if width <= WIDEST_BAND:
            band = np.zeros(len(unknowns) * width + 1, parts[0].matrices.dtype)
            for _, numbers, matrices in parts:
                rows, columns = position[numbers][..., :, None], position[numbers][..., None, :]
                flat = np.where(
                    (columns >= 0) & (columns <= rows), columns * (width - 1) + rows, -1
                )
                np.add.at(
                    band, flat.ravel(), np.broadcast_to(matrices[:, None], flat.shape).ravel()
                )
            with suppress(np.linalg.LinAlgError):  # only the fronts can shift their diagonals
                return [BandCholesky(band[:-1].reshape(-1, width), unknowns)]
        return self.dissected(parts, Cholesky.of, check_time)

    def cholesky_bytes(self, count: int) -> int:
        """What so many real Cholesky factorisations take, with the work space of one."""
        unknowns, _, width = self._band
        if width <= WIDEST_BAND:
            return 8 * len(unknowns) * width * count + 24 * self.numbers.size * width
        sizes = [(len(front.inner), len(front.inner) + len(front.outer)) for front in self.fronts]
        return 8 * count * sum(a * b for a, b in sizes) + 24 * max(b for _, b in sizes) ** 2

    def lu_bytes(self) -> int:
        """What one real LU factorisation takes, with its work space."""
        sizes = [(len(front.inner), len(front.outer)) for front in self.fronts]
        return 8 * sum(a * (a + 2 * b) for a, b in sizes) + 32 * max(a + b for a, b in sizes) ** 2


_SKELETONS: WeakKeyDictionary[Space, Skeleton] = WeakKeyDictionary()


def skeleton_of(space: Space, numbers: Callable[[], Array], size: int, leaf: int) -> Skeleton:
    """That of a space, whose ordering is found once for all its factorisations."""
    if space not in _SKELETONS:
        _SKELETONS[space] = Skeleton(space.basis.mesh, numbers(), size, leaf)
    return _SKELETONS[space]
