"""The stiffness matrix with the base state solved for, factorised.

With B the coupling of dual fields to base modes, the saddle system K d + B c = f, Bᵀd = 0 is
solved by base-state resets: (K + BBᵀ/ε) d = f − B c, then c += Bᵀd/ε. This is the dual scheme
for a potential H whose weight on the base space is ε, and its matrix is positive definite.

In a time slice the coefficients are averaged over time. The real Schur form of ∂ₜ then splits the
slice into stages of two time modes, each a dual problem in space, solved one after the other.
The resets use the true residual, so they correct the averaging.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from dualnn.dual.cholesky import Part
from dualnn.dual.condensation import Cells, Linearisation
from dualnn.dual.layout import EPSILON, SPLIT_ABOVE
from dualnn.dual.mesh import shapes
from dualnn.dual.piecewise import Piece
from dualnn.problem.box import Array, gauss

BATCH_BYTES = 2**22
"""Cells are condensed in batches that stay in the processor's cache."""


class TooLarge(Exception):
    """The factorisation would pass the budget; the message says by how much."""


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
    inner: int
    shared: Array  # into the skeleton
    in_base: Array  # (rows, 1): which of the block's rows belong to B


class Factorisation:
    """The factors of a linearised operator. Equal cells, here or in `known`, are condensed once."""

    def __init__(
        self, operator: Linearisation, known: dict[bytes, list[Cells]], memory: float
    ) -> None:
        form, self.layout = operator.form, operator.layout
        self.space, self.mesh = space, mesh = form.space, form.mesh
        self.declared, stages = form.system.declared, np.zeros((1, 1, 1))
        self.schur, self.vectors = np.zeros((1, 1)), np.ones((1, 1))
        if mesh.time is not None:
            self.schur, self.vectors = _time_derivative(mesh.modes[mesh.time])
            stages = np.stack(
                [self.schur[k : k + 2, k : k + 2] for k in range(0, len(self.schur), 2)]
            )
        self.copies = copies = stages.shape[1]
        groups, blocks = operator.groups(), self.layout.blocks
        sizes = [
            8 * len(b.columns) * copies * (len(stages) * copies * len(b.columns) + len(b.rows))
            for b in blocks
        ]
        self.bytes = sum(sizes) * len(groups) + space.skeleton.bytes(len(stages))
        if (needed := self.bytes + 2 * max(sizes)) > memory:
            raise TooLarge(f"the mesh needs about {needed / 2**30:.2g} GiB (budget.memory_gib)")
        self.batches: list[_Batch] = []
        lone, batch = [], max(1, BATCH_BYTES // sum(sizes))
        for key, cells in groups.items():
            if len(cells) == 1 and (len(space.order) <= SPLIT_ABOVE or not form.system.linear):
                lone += cells
                continue
            if key not in known:
                known[key] = operator.condense(np.array(cells[:1]), stages)
            self._add(np.array([cells]), known[key])
        for start in range(0, len(lone), batch):
            part = np.array(lone[start : start + batch])
            self._add(part[:, None], operator.condense(part, stages))
        self.factors = [
            space.skeleton.factorise(
                [Part(b.cells, b.shared, b.matrices.complement[:, stage]) for b in self.batches]
            )
            for stage in range(len(stages) if space.skeleton.size else 0)
        ]
        self.units = operator.scales[:, None] / np.sqrt(form.widths[:, mesh.space].prod(axis=1))

    def _add(self, members: Array, condensed: list[Cells]) -> None:
        space, layout, cells = self.space, self.layout, members[..., None]
        for block, matrices in zip(layout.blocks, condensed, strict=True):
            shared = space.skeleton.numbers[cells, block.columns[block.inner :] - space.inner]
            rows, columns = (
                cells * len(layout.weights) + block.rows,
                cells * len(space.order) + block.columns,
            )
            in_base = layout.in_base[block.rows, None]
            self.batches.append(
                _Batch(
                    members,
                    matrices,
                    rows,
                    columns,
                    block.inner,
                    shared.reshape(*members.shape, -1),
                    in_base,
                )
            )

    def _stage(self, stage: int, residual: Array) -> Iterator[Array]:
        """Each batch's dual coefficients (groups, members, columns, copies) that answer a stage's
        residual, (cells * local, copies)."""
        skeleton, reduced = self.space.skeleton, []
        on_faces = residual.reshape(len(skeleton.numbers), -1)[:, self.space.inner * self.copies :]
        right = np.bincount(skeleton.numbers.ravel(), on_faces.ravel(), skeleton.size + 1).astype(
            float
        )
        for _, matrices, _, columns, inner, shared, _ in self.batches:
            own = residual[columns[..., :inner]].reshape(*columns.shape[:2], -1)
            reduced.append(own @ matrices.inverse[:, stage].swapaxes(1, 2))
            np.subtract.at(right, shared.ravel(), (reduced[-1] @ matrices.border[:, stage]).ravel())
        right[-1] = 0
        if self.factors:
            right[:-1] = self.factors[stage].solve(right[:-1])
        for (_, matrices, _, columns, _, shared, _), own in zip(self.batches, reduced, strict=True):
            outer = right[shared]
            own = (own - outer @ matrices.border[:, stage].swapaxes(1, 2)) @ matrices.inverse[
                :, stage
            ]
            yield np.concatenate([own, outer], axis=2).reshape(*columns.shape, self.copies)

    def respond(self, residual: Array) -> Array:
        """The modes of A*D (cells, rows, time modes) for a residual (cells, local, time modes)."""
        cells, _, count = residual.shape
        residual = residual.reshape(-1, count) @ self.vectors
        modes = np.empty((cells * len(self.layout.weights), count))
        for start in reversed(range(0, count, self.copies)):
            own = slice(start, start + self.copies)
            duals = self._stage(start // self.copies, residual[:, own])
            for (_, matrices, rows, columns, _, _, in_base), dual in zip(
                self.batches, duals, strict=True
            ):
                found = _times(matrices.spatial, dual)
                if self.mesh.time is not None:
                    found += _times(matrices.temporal, dual) @ self.schur[own, own]
                modes[rows, own] = found
                if start:
                    moved = _times(matrices.temporal.swapaxes(1, 2), found * in_base)
                    residual[columns, :start] -= moved @ (self.schur[:start, own].T / EPSILON)
        return (modes @ self.vectors.T).reshape(cells, -1, count)

    def _fields(self, response: Array, rows: Array, modes: tuple[int, ...]) -> Array:
        """Rows (fields, modes in space) of a response, in users' units, (fields, cells, *modes)."""
        mesh = self.mesh
        values = response[:, rows].swapaxes(0, 1) * self.units[: len(rows), :, None, None]
        shape = [modes[axis] for axis in mesh.space] + [response.shape[2]] * (self.copies - 1)
        values = values.reshape(*values.shape[:2], *shape)
        return values if mesh.time is None else np.moveaxis(values, -1, 2 + mesh.time)

    def reset(self, response: Array) -> Array:
        """The change (fields, cells, *modes) of the base state in a response."""
        return self._fields(response, self.layout.base, self.mesh.modes) / -EPSILON

    def correction(self, response: Array, edges: tuple[Array, ...]) -> Piece:
        """W⁻¹A*D of the declared fields. At a solved base state, it lies in the higher modes."""
        modes = -self._fields(response, self.layout.modes[: self.declared], self.mesh.orders)
        return Piece(edges, modes.reshape(self.declared, *self.mesh.cells, *modes.shape[2:]))


def _times(matrices: Array, vectors: Array) -> Array:
    """(groups, new, old) times (groups, members, old, copies), reading each matrix once."""
    groups, members, old, copies = vectors.shape
    product = matrices @ vectors.swapaxes(1, 2).reshape(groups, old, members * copies)
    return product.reshape(groups, -1, members, copies).swapaxes(1, 2)
