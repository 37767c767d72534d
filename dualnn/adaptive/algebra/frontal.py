"""LU factors of a sum of cell matrices that are not symmetric, by nested dissection."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dualnn.adaptive.algebra.cholesky import Front
from dualnn.arrays import Array


class Elimination(NamedTuple):
    """Of matrices [[A, B], [C, D]] for the unknowns `inner` and `outer` (n, …): the `factors` and
    `pivots` of A with its `rows` scaled, `upper` A⁻¹B and `lower` C."""

    inner: Array
    outer: Array
    factors: Tensor
    pivots: Tensor
    rows: Array
    upper: Array
    lower: Array

    def solve(self, right: Array) -> Array:
        scaled = torch.from_numpy(self.rows * right)[..., None]
        return torch.linalg.lu_solve(self.factors, self.pivots, scaled)[..., 0].numpy()

    def solve_transposed(self, right: Array) -> Array:
        own = torch.from_numpy(np.conjugate(right))[..., None]
        found = torch.linalg.lu_solve(self.factors, self.pivots, own, adjoint=True)
        return np.asarray(self.rows * found[..., 0].numpy().conj())


def eliminated(
    matrices: Array, inner: Array, outer: Array, sizes: Array
) -> tuple[Elimination, Array]:
    """The first unknowns of some matrices (n, size, size), and the Schur complements.

    Pivots are chosen by size, which must not depend on units. So each row is scaled by its terms,
    for unknowns of the given `sizes`. Torch's triangular solves are three times as fast as SciPy's.
    """
    count = inner.shape[1]
    parts = np.abs(matrices.view(float)[:, :count, : count * matrices.itemsize // 8])
    rows = 1 / _times(parts, sizes[inner].repeat(matrices.itemsize // 8, axis=1))
    scaled = torch.from_numpy(matrices[:, :count] * rows[..., None])
    # One at a time: with MKL, a batch can hang once a program has set torch's threads.
    found = [torch.linalg.lu_factor_ex(own[:, :count]) for own in scaled]
    factors = torch.stack([own.LU.T for own in found]).mT
    if not np.isfinite(rows).all() or any(own.info for own in found):
        raise np.linalg.LinAlgError("the linearised equations are singular")
    pivots = torch.stack([own.pivots for own in found])
    upper = torch.linalg.lu_solve(factors, pivots, scaled[..., count:]).numpy()
    lower = matrices[:, count:, :count].copy()
    complement = lower @ upper
    np.subtract(matrices[:, count:, count:], complement, out=complement)
    return Elimination(inner, outer, factors, pivots, rows, upper, lower), complement


def front_bytes(fronts: Sequence[Front]) -> int:
    """What real factors take, with their work space."""
    sizes = [(len(front.inner), len(front.outer)) for front in fronts]
    return 8 * sum(a * (a + 2 * b) for a, b in sizes) + 32 * max(a + b for a, b in sizes) ** 2


class FrontalLU:
    """`cells` are batches of cells in their order, each with its Schur complements."""

    def __init__(
        self,
        cells: Sequence[tuple[Elimination, Array]],
        fronts: Sequence[Front],
        sizes: Array,
        check_time: Callable[..., None],
    ) -> None:
        self.steps = [step for step, _ in cells]
        by_cell = [pair for step, own in cells for pair in zip(step.outer, own, strict=True)]
        pending: list[tuple[Array, Array]] = []
        place = np.zeros(len(sizes), int)
        for members, inner, outer in fronts:
            count = len(inner) + len(outer)
            check_time(2.0 * len(inner) * count**2)
            place[np.concatenate([inner, outer])] = np.arange(count)
            matrix = np.zeros((1, count, count), cells[0][1].dtype)
            summands = [by_cell[cell] for cell in members] or [pending.pop(), pending.pop()]
            for numbers, values in summands:
                own = place[numbers]
                np.add.at(matrix.ravel(), (own[:, None] * count + own).ravel(), values.ravel())
            step, complement = eliminated(matrix, inner[None], outer[None], sizes)
            pending.append((outer, complement[0]))
            self.steps += [step] if len(inner) else []

    def solve(self, right: Array) -> Array:
        right = right.copy()
        for step in self.steps:
            right[step.inner] = own = step.solve(right[step.inner])
            np.subtract.at(right, step.outer.ravel(), _times(step.lower, own).ravel())
        for step in reversed(self.steps):
            right[step.inner] -= _times(step.upper, right[step.outer])
        return right

    def solve_transposed(self, right: Array) -> Array:
        right = right.copy()
        for step in self.steps:
            moved = _times(step.upper.swapaxes(1, 2), right[step.inner])
            np.subtract.at(right, step.outer.ravel(), moved.ravel())
        for step in reversed(self.steps):
            own = right[step.inner] - _times(step.lower.swapaxes(1, 2), right[step.outer])
            right[step.inner] = step.solve_transposed(own)
        return right


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
