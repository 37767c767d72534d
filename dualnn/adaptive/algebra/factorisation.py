"""The stiffness matrix with the base state solved for, factorised.

With B the coupling of dual fields to base modes, the saddle system K d + B c = f, Bᵀd = 0 is
solved by base-state resets: (K + BBᵀ/ε) d = f − B c, then c += Bᵀd/ε. This is the dual scheme
for a potential H whose weight on the base space is ε, and its matrix is positive definite.

In a time slice the coefficients are averaged over time. The real Schur form of ∂ₜ then splits the
slice into stages of two time modes, each one complex dual problem in space, solved one after the
other. The resets use the true residual, so they correct the averaging.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from dualnn.adaptive.algebra.cholesky import Part
from dualnn.adaptive.algebra.operator import Block, Cells, Operator, time_derivative
from dualnn.adaptive.interface import DualFactors, Mesh
from dualnn.arrays import Array
from dualnn.pieces.piece import Piece

BATCH_BYTES = 2**22
"""Cells are condensed in batches that stay in the processor's cache."""


class _Stages(NamedTuple):
    """∂ₜ as a block triangular `form` in a `basis` of the modes in time, whose `inverse` is given.

    `blocks` (stages, copies, copies) are those on its diagonal, with each 2 × 2 block as the
    complex number that acts in the same way.
    """

    form: Array
    basis: Array
    inverse: Array
    blocks: Array


@cache
def _stages(modes: int, copies: int) -> _Stages:
    if copies == modes:
        form = time_derivative(modes) if modes > 1 else np.zeros((1, 1))
        return _Stages(form, np.eye(modes), np.eye(modes), form[None])
    # For even `modes`, all blocks are [[a, b], [c, a]] with bc < 0. Scaling makes b = −c.
    form, vectors = schur(time_derivative(modes))
    stretch = (-np.diag(form, 1)[::2] / np.diag(form, -1)[::2]) ** 0.25
    scales = np.stack([stretch, 1 / stretch], axis=1).ravel()
    form = form * scales / scales[:, None]
    rates = np.diag(form)[::2] + 1j * np.diag(form, -1)[::2]
    return _Stages(form, vectors * scales, (vectors / scales).T, rates[:, None, None])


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
    operator: Operator,
    groups: dict[bytes, list[int]],
    known: dict[bytes, list[Cells]],
    stages: Array,
    size: int,
) -> Iterator[tuple[Array, list[Cells]]]:
    """Cells (groups, members) and their matrices, which take `size` bytes for each group."""
    batch, small = max(1, BATCH_BYTES // size), operator.is_small
    if small and 2 < len(groups) < len(operator.skeleton.numbers) <= 2 * batch:
        # For a few small cells, one batch with copies is faster than one for each group.
        members = list(groups.values())
        index = np.repeat(np.arange(len(members)), list(map(len, members)))
        (block,) = operator.condense(np.array([cells[0] for cells in members]), stages)
        yield np.concatenate(members)[:, None], [Cells(*(array[index] for array in block))]
        return
    lone = []
    for key, cells in groups.items():
        if len(cells) == 1 and (batch > 1 or not operator.is_linear):
            lone.append(key)
            continue
        if key not in known:
            known[key] = operator.condense(np.array(cells[:1]), stages)
        yield np.array([cells]), known[key]
    lone.sort(key=known.__contains__)
    for start in range(0, len(lone), batch):
        keys = lone[start : start + batch]
        new = np.array([groups[key][0] for key in keys if key not in known])
        parts = [operator.condense(new, stages)] if len(new) else []
        parts += [known[key] for key in keys[len(new) :]]
        blocks = parts[0] if len(parts) == 1 else list(map(_joined, *parts))
        for k, key in enumerate(keys if operator.is_linear and not small else ()):
            known[key] = [Cells(*(array[k : k + 1] for array in own)) for own in blocks]
        yield np.array([groups[key] for key in keys]), blocks


def _joined(*parts: Cells) -> Cells:
    return Cells(*map(np.concatenate, zip(*parts, strict=True)))


class FactorBytes(NamedTuple):
    """The memory of one cell's matrices, of all factors, and of making them."""

    cell: int
    kept: int
    peak: int


def factor_bytes(operator: Operator) -> FactorBytes:
    modes, copies = operator.time_modes, operator.copies
    blocks = [
        8
        * len(block.columns)
        * (copies * modes * len(block.columns) + min(modes, 2) * len(block.rows))
        for block in operator.blocks
    ]
    kept = sum(blocks) * len(operator.groups) + operator.skeleton.bytes(modes // copies)
    return FactorBytes(sum(blocks), kept, kept + 2 * max(blocks))


def _operations(block: Block, time_modes: int, copies: int) -> float:
    """About the work of condensing one cell's block: its Gram matrices, then each stage."""
    rows, columns = len(block.rows), len(block.columns)
    grams = 2.0 * rows * min(time_modes, 3)
    return columns**2 * (grams + max(copies**2, min(time_modes, 2)) * time_modes * columns)


class Factorisation(DualFactors):
    """The factors of a linearised operator. Equal cells, here or in `known`, are condensed once."""

    def __init__(
        self,
        operator: Operator,
        known: dict[bytes, list[Cells]],
        check_time: Callable[..., None],
    ) -> None:
        self.skeleton, self.local, self.inner = operator.skeleton, operator.local, operator.inner
        self.in_base, self.epsilon, self.reader = (
            operator.in_base,
            operator.epsilon,
            operator.reader(),
        )
        modes, copies, self.summed = operator.time_modes, operator.copies, operator.summed
        self.schur, self.basis, self.inverse, stages = _stages(modes, copies)
        self.width, self.kind = modes // len(stages), stages.dtype  # a stage's modes in time
        self.averaged = modes > 1
        size = factor_bytes(operator)
        self.bytes = size.kept
        if operator.groups.keys() - known.keys():
            check_time(sum(_operations(block, modes, copies) for block in operator.blocks))
        self.batches: list[_Batch] = []
        for members, condensed in _condensed(operator, operator.groups, known, stages, size.cell):
            self.batches += map(partial(self._batch, members), operator.blocks, condensed)
            check_time()
        self.factors = [
            self.skeleton.factorise(
                [Part(b.cells, b.shared, b.matrices.complement[:, stage]) for b in self.batches],
                check_time,
            )
            for stage in range(len(stages) if self.skeleton.size else 0)
        ]
        self._updates = [self._update(stage) for stage in range(len(stages)) if len(self.summed)]

    def _batch(self, members: Array, block: Block, matrices: Cells) -> _Batch:
        cells = members[..., None]
        shared = self.skeleton.numbers[cells, block.columns[block.inner :] - self.inner]
        rows = cells * len(self.in_base) + block.rows
        columns = cells * self.local + block.columns
        inner, in_base = columns[..., : block.inner].copy(), self.in_base[block.rows, None]
        shared = shared.reshape(*members.shape, -1)
        return _Batch(members, matrices, rows, columns, inner, shared, in_base)

    def _stage(self, stage: int, residual: Array) -> Iterator[Array]:
        """Each batch's dual coefficients (groups, members, columns, width) that answer a stage's
        residual, (cells * local, width)."""
        skeleton, reduced = self.skeleton, []
        residual = np.ascontiguousarray(residual).view(self.kind)
        on_faces = residual.reshape(len(skeleton.numbers), self.local, -1)[:, self.inner :]
        right = np.zeros(skeleton.size + 1, self.kind)
        np.add.at(right, skeleton.numbers.ravel(), on_faces.ravel())
        for batch in self.batches:
            inverse, border = batch.matrices.inverse[:, stage], batch.matrices.border[:, stage]
            own = residual.take(batch.inner, axis=0).reshape(*batch.cells.shape, -1)
            reduced.append(own @ inverse.swapaxes(1, 2))
            np.subtract.at(
                right, batch.shared.ravel(), (reduced[-1].conj() @ border).conj().ravel()
            )
        right[-1] = 0
        if self.factors:
            right[:-1] = self.factors[stage].solve(right[:-1])
        for batch, own in zip(self.batches, reduced, strict=True):
            inverse, border = batch.matrices.inverse[:, stage], batch.matrices.border[:, stage]
            outer = right[batch.shared]
            own = ((own - outer @ border.swapaxes(1, 2)).conj() @ inverse).conj()
            dual = np.concatenate([own, outer], axis=2)
            yield dual.view(float).reshape(*batch.columns.shape, self.width)

    def _solved(self, stage: int, residual: Array) -> Array:
        """The same for all cells, arranged as the residual is."""
        duals = np.zeros_like(residual)
        for batch, dual in zip(self.batches, self._stage(stage, residual), strict=True):
            duals[batch.columns] = dual
        return duals

    def _update(self, stage: int) -> tuple[Array, Array]:
        """The summed rows E (n × width, cells × local, width) of a stage, and the map from a
        residual r to ED/ε, by Woodbury's formula: (ε + EK⁻¹Eᵀ)⁻¹EK⁻¹r.

        K alone may be singular, as it is for a free constant. Its shifted factors then serve as
        they do in inverse iteration.
        """
        modes = slice(stage * self.width, (stage + 1) * self.width)
        derivative = self.schur[modes, modes]
        shape = len(self.summed), self.width, len(self.skeleton.numbers) * self.local, self.width
        rows: Array = np.zeros(shape)
        for batch in self.batches:
            parts = (
                (batch.matrices.spatial, np.eye(self.width)),
                (batch.matrices.temporal, derivative),
            )
            for matrices, in_time in parts[: 2 if self.averaged else 1]:
                own = np.einsum("gnc,ba->nagcb", matrices[:, self.summed], in_time)
                rows[:, :, batch.columns] += own[:, :, :, None]
        rows = rows.reshape(-1, *shape[2:])
        answers = np.array([self._solved(stage, row).ravel() for row in rows])
        capacitance = self.epsilon * np.eye(len(rows)) + answers @ rows.reshape(len(rows), -1).T
        return rows, np.linalg.solve(capacitance, answers)

    def respond(self, residual: Array) -> Array:
        """The modes of A*D (cells, rows, time modes) for a residual (cells, local, time modes)."""
        cells, _, count = residual.shape
        residual = residual.reshape(-1, count) @ self.inverse.T
        modes = np.empty((cells * len(self.in_base), count))
        moved = np.zeros_like(residual)  # M times the resets of the stages solved so far
        for start in reversed(range(0, count, self.width)):
            own, stage = slice(start, start + self.width), start // self.width
            right, sums = residual[:, own] + moved @ self.schur[own].T, None
            if self._updates:
                rows, to_sums = self._updates[stage]
                sums = to_sums @ right.ravel()
                right = right - np.tensordot(sums, rows, 1)
            for batch, dual in zip(self.batches, self._stage(stage, right), strict=True):
                found, temporal = _times(batch.matrices.spatial, dual), batch.matrices.temporal
                if self.averaged:
                    found += _times(temporal, dual) @ self.schur[own, own]
                if sums is not None:
                    found[:, :, self.summed] = self.epsilon * sums.reshape(-1, self.width)
                modes[batch.rows, own] = found
                if start:
                    reset = found * (batch.in_base / -self.epsilon)
                    moved[batch.columns, own] += _times(temporal.swapaxes(1, 2), reset)
        return (modes @ self.basis.T).reshape(cells, -1, count)

    def reset(self, response: Array) -> Array:
        return self.reader.base(response) / -self.epsilon

    def _as_response(self, cotangent: Array) -> Array:
        """The transpose of `reset`, which only picks entries and scales them."""
        shape = len(self.skeleton.numbers), len(self.in_base), len(self.schur)
        factors, response = self.reset(np.ones(shape)), np.zeros(shape)
        picked = np.rint(self.reset(np.arange(response.size).reshape(shape)) / factors)
        response.flat[picked.astype(int)] = factors * cotangent
        return response

    def _with_sums(self, stage: int, right: Array, on_sums: Array) -> Array:
        """(K + EᵀE/ε)⁻¹ of a right side and of Eᵀ times values `on_sums`."""
        if not self._updates:
            return self._solved(stage, right)
        rows, to_sums = self._updates[stage]
        sums = to_sums @ right.ravel()
        duals = self._solved(stage, right - np.tensordot(sums, rows, 1))
        # Where K is singular, rounding has left any multiple of its kernel; the sums say which.
        missed = self.epsilon * (sums + on_sums.ravel()) - np.tensordot(rows, duals, 2)
        return duals + (missed @ to_sums).reshape(duals.shape)

    def transposed(self, cotangent: Array) -> Array:
        """The stages run the other way."""
        cells, count = len(self.skeleton.numbers), len(self.schur)
        modes = self._as_response(cotangent).reshape(-1, count) @ self.basis
        duals = np.zeros((cells * self.local, count))
        for start in range(0, count, self.width):
            own, stage = slice(start, start + self.width), start // self.width
            moved, right = duals @ self.schur[:, own], np.zeros((len(duals), self.width))
            sums = np.zeros((len(self.summed), self.width))
            for batch in self.batches:
                found, (spatial, temporal, *_) = modes[batch.rows, own], batch.matrices
                if start:
                    found += _times(temporal, moved[batch.columns]) * (
                        batch.in_base / -self.epsilon
                    )
                sums += found[:, :, self.summed].sum(axis=(0, 1))
                found[:, :, self.summed] = 0
                right[batch.columns] += _times(spatial.swapaxes(1, 2), found)
                if self.averaged:
                    found = found @ self.schur[own, own].T
                    right[batch.columns] += _times(temporal.swapaxes(1, 2), found)
            duals[:, own] = self._with_sums(stage, right, sums)
        return (duals @ self.inverse).reshape(cells, -1, count)

    def correction(self, response: Array, mesh: Mesh) -> Piece:
        return self.reader.piece(-response, mesh)

    def duals(self, residual: Array) -> Array:
        assert len(self.schur) == self.width and not self._updates
        return self._solved(0, residual.reshape(-1, self.width)).reshape(residual.shape)


def _times(matrices: Array, vectors: Array) -> Array:
    """(groups, new, old) times (groups, members, old, copies), reading each matrix once."""
    groups, members, old, copies = vectors.shape
    product = matrices @ vectors.swapaxes(1, 2).reshape(groups, old, members * copies)
    return product.reshape(groups, -1, members, copies).swapaxes(1, 2)
