"""The stiffness matrix with the base state solved for, condensed by cell and factorised.

With B the coupling of dual fields to base modes, the saddle system K d + B c = f, Bᵀd = 0 is
solved by base-state resets: (K + BBᵀ/ε) d = f − B c, then c += Bᵀd/ε. This is the dual scheme
for a potential H whose weight on the base space is ε, and its matrix is positive definite.
"""

from collections import defaultdict
from dataclasses import dataclass
from hashlib import blake2b

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from dualnn.dual.piecewise import contract
from dualnn.dual.weak_form import Term, WeakForm, kronecker
from dualnn.problem.box import Array

EPSILON = 1e-3
SHIFT = 1e-15
KEPT_BYTES = 2**29


@dataclass(frozen=True)
class Cell:
    """One cell's matrix, with the unknowns inside it eliminated."""

    coupling: Array  # base increment per dual coefficient, (fields * modes, local)
    factor: Array  # Cholesky factor of the inner block
    border: Array  # factor⁻¹ times the inner-shared block
    complement: Array  # Schur complement on the shared unknowns


class TooLarge(Exception):
    """The factorisation would pass the budget; the message says by how much."""


def _condense(
    form: WeakForm, slopes: list[tuple[Term, int, Array]], scales: Array, cell: int
) -> Cell:
    weights, offsets = form.place(None)[1][cell].ravel(), form.space.offsets
    volume, modes = weights.sum(), int(np.prod(form.mesh.modes))
    stiffness = np.zeros((offsets[-1], offsets[-1]))
    coupling = np.zeros((len(scales), modes, offsets[-1]))
    for field, scale in enumerate(scales):
        design = np.zeros((len(weights), offsets[-1]))
        for term, _, slope in (entry for entry in slopes if entry[1] == field):
            columns = slice(*offsets[term.equation : term.equation + 2])
            block = kronecker(form.dual_matrices(term)) * (scale * slope.reshape(-1, 1))
            bases = [matrix.T for matrix in form.base_matrices(term.side)]
            tested = contract(block.T.reshape(-1, *slope.shape), bases)
            coupling[field, :, columns] += tested.reshape(-1, modes).T / np.sqrt(volume)
            if term.side is None:
                design[:, columns] += block
        stacked = np.vstack([design / np.sqrt(weights)[:, None], coupling[field] / EPSILON**0.5])
        used = np.flatnonzero(stacked.any(axis=0))
        stacked = stacked[:, used]
        stiffness[np.ix_(used, used)] += stacked.T @ stacked
    shared, inner = form.space.shared, ~form.space.shared
    diagonal = np.diag(stiffness).copy()
    for shift in SHIFT * 100.0 ** np.arange(4):
        np.fill_diagonal(stiffness, np.where(diagonal > 0, diagonal * (1 + shift), 1))
        factor, failed = linalg.lapack.dpotrf(stiffness[np.ix_(inner, inner)].T, lower=True)
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError("a cell matrix is not positive definite")
    border = linalg.solve_triangular(factor, stiffness[np.ix_(inner, shared)], lower=True)
    coupling *= scales[:, None, None] / (EPSILON * np.sqrt(volume))
    complement = stiffness[np.ix_(shared, shared)] - border.T @ border
    return Cell(coupling.reshape(-1, offsets[-1]), factor, border, complement)


class Factorisation:
    """The operator linearised at `base`. Equal cells, here or in `known`, are condensed once."""

    def __init__(
        self, form: WeakForm, base: Array, scales: Array, known: dict[bytes, Cell], memory: float
    ) -> None:
        self.space = space = form.space
        by_cell: list[list[tuple[Term, int, Array]]] = [[] for _ in space.numbers]
        for term, field, slope in form.slopes(base):
            if not np.isfinite(slope).all():
                raise np.linalg.LinAlgError("a coefficient is not finite")
            touching = np.flatnonzero(form.cells_on(term.side)).tolist()
            for cell, values in zip(touching, slope, strict=True):
                by_cell[cell].append((term, field, values))
        groups = defaultdict(list)
        for cell, slopes in enumerate(by_cell):
            entries = [form.widths[cell], scales, *(slope.ravel() for _, _, slope in slopes)]
            mantissa, exponent = np.frexp(np.concatenate(entries))
            # Cells that agree to ten digits share a matrix; the resets correct the difference.
            key = blake2b(np.round(mantissa, 10).tobytes() + exponent.tobytes())
            key.update(repr((form.mesh.modes, [term.side for term, _, _ in slopes])).encode())
            groups[key.digest()].append(cell)
        local, shared = len(space.shared), int(space.shared.sum())
        needed = 8 * local**2 * (1.5 * len(groups) + 4) + 60 * shared**2 * len(by_cell)
        if needed > memory:
            raise TooLarge(
                f"the next mesh needs about {needed / 2**30:.2g} GiB (budget.memory_gib)"
            )
        if sum(cell.factor.nbytes + cell.coupling.nbytes for cell in known.values()) > KEPT_BYTES:
            for stale in known.keys() - groups.keys():
                del known[stale]
        self.groups = []
        complements = np.empty((len(by_cell), shared, shared))
        for digest, cells in groups.items():
            if digest not in known:
                known[digest] = _condense(form, by_cell[cells[0]], scales, cells[0])
            self.groups.append((np.array(cells), known[digest]))
            complements[cells] = known[digest].complement
        numbers = space.numbers[:, space.shared]
        self.skeleton = np.setdiff1d(numbers, [space.size])
        if size := len(self.skeleton):
            compact = np.searchsorted(self.skeleton, numbers)
            rows, columns = np.repeat(compact, shared, 1).ravel(), np.tile(compact, shared).ravel()
            matrix = sparse.csc_array((complements.ravel(), (rows, columns)), (size + 1, size + 1))
            try:
                self.factors = splu(
                    matrix[:size, :size], "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
                )
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from None

    def increment(self, residual: Array) -> Array:
        """The base-state reset (cells, fields * modes) that answers a residual (size + 1,)."""
        space, shared = self.space, self.space.shared
        inner, passed = residual[space.numbers[:, ~shared]], np.zeros(space.numbers.shape)
        for cells, cell in self.groups:
            inner[cells] = linalg.lapack.dtrtrs(cell.factor, inner[cells].T, lower=True)[0].T
            passed[np.ix_(cells, shared)] = inner[cells] @ cell.border
        dual = np.zeros(space.size + 1)
        if len(self.skeleton):
            dual[self.skeleton] = self.factors.solve(
                (residual - space.assemble(passed))[self.skeleton]
            )
        local = dual[space.numbers]
        result = np.empty((len(local), len(self.groups[0][1].coupling)))
        for cells, cell in self.groups:
            values = local[cells]
            right = inner[cells].T - cell.border @ values[:, shared].T
            values[:, ~shared] = linalg.lapack.dtrtrs(cell.factor, right, lower=True, trans=1)[0].T
            result[cells] = -values @ cell.coupling.T
        return result
