"""The stiffness matrix with the base state solved for, factorised.

With B the coupling of dual fields to base modes, the saddle system K d + B c = f, Bᵀd = 0 is
solved by base-state resets: (K + BBᵀ/ε) d = f − B c, then c += Bᵀd/ε. This is the dual scheme
for a potential H whose weight on the base space is ε, and its matrix is positive definite.

In a time slice the coefficients are averaged over time. The real Schur form of ∂ₜ then splits the
slice into stages of two time modes, each a dual problem in space, solved one after the other.
The resets use the true residual, so they correct the averaging.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from dualnn.adaptive.interface import Factors, Mesh
from dualnn.adaptive.tensor.cholesky import Part
from dualnn.adaptive.tensor.condensation import Cells, Linearisation
from dualnn.adaptive.tensor.layout import SPLIT_ABOVE, Block
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.tensor.spaces import shapes
from dualnn.geometry.polynomials import Array, gauss
from dualnn.results.piecewise import Piece

BATCH_BYTES = 2**22
"""Cells are condensed in batches that stay in the processor's cache."""


@cache
def _time_derivative(modes: int) -> tuple[Array, Array]:
    """The Schur form and vectors of ∂ₜ on the unit slice; even `modes` give 2 × 2 blocks."""
    basis = shapes(modes, modes, False)
    weak = (basis.slopes.T * gauss(modes)[1]) @ basis.values
    return schur(weak - np.outer(basis.ends[1], basis.ends[1]))


class _Batch(NamedTuple):
    """One block in groups of equal cells. Indices are flat, (groups, members, …)."""

    cells: Array
    matrices: Cells
    rows: Array  # into (cells, rows)
    columns: Array  # into (cells, local)
    inner: Array  # the first of those columns
    shared: Array  # into the skeleton
    in_base: Array  # (rows, 1): which of the block's rows belong to B


def _condensed(
    operator: Linearisation,
    groups: dict[bytes, list[int]],
    known: dict[bytes, list[Cells]],
    stages: Array,
    size: int,
) -> Iterator[tuple[Array, list[Cells]]]:
    """Cells (groups, members) and their matrices, which take `size` bytes for each group."""
    form, batch = operator.form, max(1, BATCH_BYTES // size)
    small = len(form.space.order) <= SPLIT_ABOVE
    if small and 2 < len(groups) < len(form.widths) <= 2 * batch:
        # For a few small cells, one batch with copies is faster than one for each group.
        members = list(groups.values())
        index = np.repeat(np.arange(len(members)), list(map(len, members)))
        (block,) = operator.condense(np.array([cells[0] for cells in members]), stages)
        yield np.concatenate(members)[:, None], [Cells(*(array[index] for array in block))]
        return
    lone = []
    for key, cells in groups.items():
        if len(cells) == 1 and (small or not form.system.linear):
            lone += cells
            continue
        if key not in known:
            known[key] = operator.condense(np.array(cells[:1]), stages)
        yield np.array([cells]), known[key]
    for start in range(0, len(lone), batch):
        part = np.array(lone[start : start + batch])
        yield part[:, None], operator.condense(part, stages)


class FactorBytes(NamedTuple):
    """The memory of one cell's matrices, of all factors, and of making them."""

    cell: int
    kept: int
    peak: int


def factor_bytes(operator: Linearisation) -> FactorBytes:
    form = operator.form
    modes = form.mesh.time_modes
    copies = min(modes, 2)
    blocks = [
        8 * len(block.columns) * copies * (modes * len(block.columns) + len(block.rows))
        for block in operator.layout.blocks
    ]
    kept = sum(blocks) * len(operator.groups) + form.space.skeleton.bytes(modes // copies)
    return FactorBytes(sum(blocks), kept, kept + 2 * max(blocks))


def _operations(block: Block, time_modes: int) -> float:
    """About the work of condensing one cell's block: its Gram matrices, then each stage."""
    rows, columns, copies = len(block.rows), len(block.columns), min(time_modes, 2)
    return (copies * columns) ** 2 * (2.0 * rows + time_modes * columns)


class Factorisation(Factors):
    """The factors of a linearised operator. Equal cells, here or in `known`, are condensed once."""

    def __init__(
        self,
        operator: Linearisation,
        known: dict[bytes, list[Cells]],
        check_time: Callable[..., None],
    ) -> None:
        form, self.layout = operator.form, operator.layout
        self.space, self.mesh = space, mesh = form.space, form.mesh
        stages = np.zeros((1, 1, 1))
        self.schur, self.vectors = np.zeros((1, 1)), np.ones((1, 1))
        if mesh.time is not None:
            self.schur, self.vectors = _time_derivative(mesh.modes[mesh.time])
            stages = np.stack(
                [self.schur[k : k + 2, k : k + 2] for k in range(0, len(self.schur), 2)]
            )
        self.averaged = mesh.time is not None
        self.copies = stages.shape[1]
        size, blocks = factor_bytes(operator), self.layout.blocks
        self.bytes = size.kept
        if operator.groups.keys() - known.keys():
            check_time(sum(_operations(block, mesh.time_modes) for block in blocks))
        self.batches: list[_Batch] = []
        for members, condensed in _condensed(operator, operator.groups, known, stages, size.cell):
            self.batches += map(partial(self._batch, members), blocks, condensed)
            check_time()
        self.factors = [
            space.skeleton.factorise(
                [Part(b.cells, b.shared, b.matrices.complement[:, stage]) for b in self.batches],
                check_time,
            )
            for stage in range(len(stages) if space.skeleton.size else 0)
        ]
        self.units = operator.scales[:, None] / np.sqrt(form.widths[:, mesh.space].prod(axis=1))

    def _batch(self, members: Array, block: Block, matrices: Cells) -> _Batch:
        space, layout, cells = self.space, self.layout, members[..., None]
        shared = space.skeleton.numbers[cells, block.columns[block.inner :] - space.inner]
        rows = cells * len(layout.weights) + block.rows
        columns = cells * len(space.order) + block.columns
        inner, in_base = columns[..., : block.inner].copy(), layout.in_base[block.rows, None]
        shared = shared.reshape(*members.shape, -1)
        return _Batch(members, matrices, rows, columns, inner, shared, in_base)

    def _stage(self, stage: int, residual: Array) -> Iterator[Array]:
        """Each batch's dual coefficients (groups, members, columns, copies) that answer a stage's
        residual, (cells * local, copies)."""
        skeleton, reduced = self.space.skeleton, []
        on_faces = residual.reshape(len(skeleton.numbers), -1)[:, self.space.inner * self.copies :]
        right = np.zeros(skeleton.size + 1)
        np.add.at(right, skeleton.numbers.ravel(), on_faces.ravel())
        for batch in self.batches:
            inverse, border = batch.matrices.inverse[:, stage], batch.matrices.border[:, stage]
            own = residual.take(batch.inner, axis=0).reshape(*batch.cells.shape, -1)
            reduced.append(own @ inverse.swapaxes(1, 2))
            np.subtract.at(right, batch.shared.ravel(), (reduced[-1] @ border).ravel())
        right[-1] = 0
        if self.factors:
            right[:-1] = self.factors[stage].solve(right[:-1])
        for batch, own in zip(self.batches, reduced, strict=True):
            inverse, border = batch.matrices.inverse[:, stage], batch.matrices.border[:, stage]
            outer = right[batch.shared]
            own = (own - outer @ border.swapaxes(1, 2)) @ inverse
            yield np.concatenate([own, outer], axis=2).reshape(*batch.columns.shape, self.copies)

    def respond(self, residual: Array) -> Array:
        """The modes of A*D (cells, rows, time modes) for a residual (cells, local, time modes)."""
        cells, _, count = residual.shape
        residual = residual.reshape(-1, count) @ self.vectors
        modes = np.empty((cells * len(self.layout.weights), count))
        moved = np.zeros_like(residual)  # M times the resets of the stages solved so far
        for start in reversed(range(0, count, self.copies)):
            own = slice(start, start + self.copies)
            duals = self._stage(start // self.copies, residual[:, own] + moved @ self.schur[own].T)
            for batch, dual in zip(self.batches, duals, strict=True):
                found, temporal = _times(batch.matrices.spatial, dual), batch.matrices.temporal
                if self.mesh.time is not None:
                    found += _times(temporal, dual) @ self.schur[own, own]
                modes[batch.rows, own] = found
                if start:
                    reset = found * (batch.in_base / -self.layout.epsilon)
                    moved[batch.columns, own] += _times(temporal.swapaxes(1, 2), reset)
        return (modes @ self.vectors.T).reshape(cells, -1, count)

    def _fields(self, response: Array, rows: Array, modes: tuple[int, ...]) -> Array:
        """Rows (fields, modes in space) of a response, in users' units, (fields, cells, *modes)."""
        mesh = self.mesh
        values = response[:, rows].swapaxes(0, 1) * self.units[: len(rows), :, None, None]
        shape = (*values.shape[:2], *(modes[axis] for axis in mesh.space))
        if mesh.time is None:
            return values.reshape(shape)
        return np.moveaxis(values.reshape(*shape, -1), -1, 2 + mesh.time)

    def reset(self, response: Array) -> Array:
        """The change (fields, cells, *modes) of the base state in a response."""
        return self._fields(response, self.layout.base, self.mesh.modes) / -self.layout.epsilon

    def correction(self, response: Array, mesh: Mesh) -> Piece:
        assert isinstance(mesh, TensorMesh)  # of the same cells, but perhaps in another slice
        modes = -self._fields(response, self.layout.modes, self.mesh.orders)
        return Piece(mesh.edges, modes.reshape(len(modes), *self.mesh.cells, *modes.shape[2:]))

    def duals(self, residual: Array) -> Array:
        assert self.mesh.time is None
        flat = residual.reshape(-1, 1)
        duals = np.zeros_like(flat)
        for batch, dual in zip(self.batches, self._stage(0, flat), strict=True):
            duals[batch.columns] = dual
        return duals.reshape(residual.shape)


def _times(matrices: Array, vectors: Array) -> Array:
    """(groups, new, old) times (groups, members, old, copies), reading each matrix once."""
    groups, members, old, copies = vectors.shape
    product = matrices @ vectors.swapaxes(1, 2).reshape(groups, old, members * copies)
    return product.reshape(groups, -1, members, copies).swapaxes(1, 2)
