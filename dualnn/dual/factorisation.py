"""The stiffness matrix with the base state solved for, factorised.

With B the coupling of dual fields to base modes, the saddle system K d + B c = f, Bᵀd = 0 is
solved by base-state resets: (K + BBᵀ/ε) d = f − B c, then c += Bᵀd/ε. This is the dual scheme
for a potential H whose weight on the base space is ε, and its matrix is positive definite.

In a time slice the coefficients are averaged over time. The real Schur form of ∂ₜ then splits the
slice into stages of two time modes, each a dual problem in space, solved one after the other.
The resets use the true residual, so they correct the averaging.
"""

from collections import defaultdict
from functools import cache, cached_property
from hashlib import blake2b

import numpy as np
from scipy.linalg import schur

from dualnn.dual.condensation import EPSILON, Cells, condense
from dualnn.dual.mesh import shapes
from dualnn.dual.piecewise import Piece
from dualnn.dual.weak_form import WeakForm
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


def _rounded(values: Array) -> Array:
    """Matrices that agree to ten digits are shared; the resets correct the difference."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa, 10), exponent) + 0.0


class Linearisation:
    """The operator's coefficients at a base state, and which cells have equal ones."""

    def __init__(self, form: WeakForm, base: Array, scales: Array) -> None:
        self.form, self.scales, self.slopes = form, scales, list(form.slopes(base))
        if not all(np.isfinite(slope).all() for _, _, slope in self.slopes):
            raise np.linalg.LinAlgError("a coefficient is not finite")
        count = len(form.widths)
        columns = [
            form.widths,
            *(s.reshape(count, -1) for _, _, s in self.slopes if len(s) == count),
        ]
        self.rows = _rounded(np.concatenate(columns, axis=1))
        common = [scales, *(slope.ravel() for _, _, slope in self.slopes if len(slope) < count)]
        self.common = repr(form.mesh.modes).encode() + _rounded(np.concatenate(common)).tobytes()

    @cached_property
    def key(self) -> bytes:
        """Equal for equal operators."""
        cells = repr(self.form.mesh.cells).encode()
        return blake2b(self.common + cells + self.rows.tobytes()).digest()

    def groups(self) -> dict[bytes, list[int]]:
        groups = defaultdict(list)
        for cell, row in enumerate(self.rows):
            groups[row.tobytes()].append(cell)
        return {blake2b(self.common + row).digest(): cells for row, cells in groups.items()}


class Factorisation:
    """The factors of a linearised operator. Equal cells, here or in `known`, are condensed once."""

    def __init__(self, operator: Linearisation, known: dict[bytes, Cells], memory: float) -> None:
        form = operator.form
        self.space, self.mesh = space, mesh = form.space, form.mesh
        self.schur, self.vectors, stages = np.zeros((1, 1)), np.ones((1, 1)), np.zeros((1, 1, 1))
        if mesh.time is not None:
            self.schur, self.vectors = _time_derivative(mesh.modes[mesh.time])
            pairs = range(0, len(self.schur), 2)
            stages = np.stack([self.schur[k : k + 2, k : k + 2] for k in pairs])
        self.copies = copies = stages.shape[1]
        groups, local = operator.groups(), len(space.order)
        each = 8 * local**2 * (len(stages) * copies**2 + copies)
        skeleton = 12 * len(form.widths) * (copies * (local - space.inner)) ** 2
        self.bytes = each * len(groups) + skeleton * (1 + 2 * len(stages))
        if (needed := self.bytes + 3 * each + 3 * skeleton) > memory:
            raise TooLarge(f"the mesh needs about {needed / 2**30:.2g} GiB (budget.memory_gib)")
        # Each batch is (cells (groups, members), matrices); lone cells share one.
        self.batches: list[tuple[Array, Cells]] = []
        lone, batch = [], max(1, BATCH_BYTES // each)
        for key, cells in groups.items():
            if len(cells) == 1 and batch > 4:
                lone += cells
                continue
            if key not in known:
                known[key] = condense(
                    form, operator.slopes, operator.scales, np.array(cells[:1]), stages
                )
            self.batches.append((np.array([cells]), known[key]))
        for start in range(0, len(lone), batch):
            part = np.array(lone[start : start + batch])
            matrices = condense(form, operator.slopes, operator.scales, part, stages)
            self.batches.append((part[:, None], matrices))
        self.factors = []
        for stage in range(len(stages) if space.skeleton.size else 0):
            complements = np.empty((*space.skeleton.numbers.shape, space.skeleton.numbers.shape[1]))
            for members, matrices in self.batches:
                complements[members] = matrices.complement[:, stage, None]
            self.factors.append(space.skeleton.factorise(complements))
        volumes = form.widths[:, mesh.space].prod(axis=1)
        self.units = operator.scales[:, None] / np.sqrt(volumes)

    def _stage(self, stage: int, residual: Array) -> Array:
        """The dual coefficients that answer a stage's residual, both (cells, local * copies)."""
        inner, skeleton = self.space.inner * self.copies, self.space.skeleton
        dual = residual.copy()
        for members, matrices in self.batches:
            reduced = residual[members, :inner] @ matrices.inverse[:, stage].swapaxes(1, 2)
            dual[members, :inner] = reduced
            dual[members, inner:] -= reduced @ matrices.border[:, stage]
        shared = np.zeros(skeleton.size + 1)
        if self.factors:
            shared[:-1] = self.factors[stage].solve(skeleton.assemble(dual[:, inner:]))
        dual[:, inner:] = shared[skeleton.numbers]
        for members, matrices in self.batches:
            passed = dual[members, inner:] @ matrices.border[:, stage].swapaxes(1, 2)
            dual[members, :inner] = (dual[members, :inner] - passed) @ matrices.inverse[:, stage]
        return dual

    def respond(self, residual: Array) -> Array:
        """The modes of A*D (cells, modes, time modes) for a residual (cells, local, time modes)."""
        residual, copies = residual @ self.vectors, self.copies
        count = len(self.units) * int(self.space.in_base.sum())
        modes = np.empty((len(residual), self.batches[0][1].spatial.shape[1], residual.shape[2]))
        for start in reversed(range(0, residual.shape[2], copies)):
            own = slice(start, start + copies)
            dual = self._stage(start // copies, residual[..., own].reshape(len(residual), -1))
            dual = dual.reshape(len(dual), -1, copies)
            for members, matrices in self.batches:
                found = _times(matrices.spatial, dual[members])
                if self.mesh.time is not None:
                    found += _times(matrices.temporal, dual[members]) @ self.schur[own, own]
                modes[members, :, own] = found
                if start:
                    moved = _times(matrices.temporal[:, :count].swapaxes(1, 2), found[:, :, :count])
                    residual[members, :, :start] -= moved @ (self.schur[:start, own].T / EPSILON)
        return modes @ self.vectors.T

    def reset(self, response: Array) -> Array:
        """The change (fields, cells, *modes) of the base state in a response."""
        mesh, count = self.mesh, len(self.units) * int(self.space.in_base.sum())
        shape = [mesh.modes[axis] for axis in mesh.space] + [response.shape[2]] * (self.copies - 1)
        step = response[:, :count].reshape(len(response), len(self.units), -1).swapaxes(0, 1)
        step = (step * (self.units[:, :, None] / -EPSILON)).reshape(*self.units.shape, *shape)
        return step if mesh.time is None else np.moveaxis(step, -1, 2 + mesh.time)

    def correction(self, response: Array, edges: tuple[Array, ...]) -> Piece:
        """W⁻¹A*D of the declared fields, in the modes that the base state lacks."""
        mesh, in_base = self.mesh, self.space.in_base
        higher = response[:, len(self.units) * int(in_base.sum()) :]
        declared = higher.shape[1] // max(1, int((~in_base).sum()))
        modes = np.zeros((declared, len(response), len(in_base), response.shape[2]))
        if declared:
            higher = higher.reshape(len(response), declared, -1, response.shape[2]).swapaxes(0, 1)
            modes[:, :, ~in_base] = -higher * self.units[:declared, :, None, None]
        shape = [mesh.orders[axis] for axis in mesh.space] + [response.shape[2]] * (self.copies - 1)
        modes = modes.reshape(declared, *mesh.cells, *shape)
        if mesh.time is not None:
            modes = np.moveaxis(modes, -1, 1 + len(edges) + mesh.time)
        return Piece(edges, modes)


def _times(matrices: Array, vectors: Array) -> Array:
    """(groups, new, old) times (groups, members, old, copies), reading each matrix once."""
    groups, members, old, copies = vectors.shape
    product = matrices @ vectors.swapaxes(1, 2).reshape(groups, old, members * copies)
    return product.reshape(groups, -1, members, copies).swapaxes(1, 2)
