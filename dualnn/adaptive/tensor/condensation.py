"""Cell matrices of K + BBᵀ/ε, with the unknowns inside each cell eliminated.

The operator is L + M ∂ₜ, where L and M act in space.
"""

from collections import defaultdict
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dualnn.adaptive.tensor.cholesky import SHIFTS, border, shifted_cholesky
from dualnn.adaptive.tensor.layout import Kind, factors, layout
from dualnn.adaptive.tensor.weak_form import Term, WeakForm
from dualnn.geometry.polynomials import Array, contract


class Cells(NamedTuple):
    """The matrices of one block of the layout, in a few cells."""

    spatial: Array  # the modes of L*D, (cells, rows, columns)
    temporal: Array  # those of M*D; it has no rows in a steady problem
    inverse: Array  # inverse Cholesky factor of the inner part, (cells, stages, inner, inner)
    border: Array  # `inverse` times the inner-shared part, (cells, stages, inner, shared)
    complement: Array  # Schur complement, (cells, stages, shared, shared)


def _rounded(values: Array) -> Array:
    """Matrices that agree to ten digits are shared; the resets correct the difference."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa, 10), exponent) + 0.0


class Linearisation:
    """The operator's coefficients, from `WeakForm.slopes`, and which cells have equal ones."""

    def __init__(
        self,
        form: WeakForm,
        slopes: list[tuple[Term, int, Array]],
        scales: Array,
        solved_base: bool,
    ) -> None:
        self.form, self.scales = form, scales
        self.slopes, kinds = [], []
        for term, field, slope in slopes:
            if not np.isfinite(slope).all():
                raise np.linalg.LinAlgError("a coefficient is not finite")
            for axis in range(1, slope.ndim if form.system.linear else 0):
                if slope.shape[axis] > 1 and not np.ptp(slope, axis).any():  # it only jumps
                    slope = slope.take([0], axis)
            self.slopes.append(slope)
            kinds.append(Kind(term, field, tuple(n > 1 for n in slope.shape[1:])))
        self.kinds, count = tuple(kinds), len(form.widths)
        self.layout = layout(form.system, form.mesh.modes, form.mesh.time, self.kinds, solved_base)
        columns = [form.widths, *(s.reshape(count, -1) for s in self.slopes if len(s) == count)]
        self.rows = _rounded(np.concatenate(columns, axis=1))
        common = [scales, *(slope.ravel() for slope in self.slopes if len(slope) < count)]
        shapes = solved_base, form.mesh.modes, [kind.varies for kind in kinds]
        self.common = repr(shapes).encode() + _rounded(np.concatenate(common)).tobytes()

    @cached_property
    def key(self) -> bytes:
        """Equal for equal operators."""
        cells = repr(self.form.mesh.cells).encode()
        return blake2b(self.common + cells + self.rows.tobytes()).digest()

    @cached_property
    def groups(self) -> dict[bytes, list[int]]:
        """The cells that share each matrix, by a key that is the same on any mesh."""
        groups = defaultdict(list)
        for cell, row in enumerate(self.rows):
            groups[row.tobytes()].append(cell)
        return {blake2b(self.common + row).digest(): cells for row, cells in groups.items()}

    def _integrals(self, kind: Kind, slope: Array, cells: Array) -> Array:
        """A slope's integrals along the axes where it varies, (cells, sources), in scaled units."""
        form, term = self.form, kind.term
        products = factors(form.space.shapes[term.equation], term, form.mesh.space)
        matrices = [
            product.reshape(-1, product.shape[2]) if varying else np.ones((1, 1))
            for product, varying in zip(products, kind.varies, strict=True)
        ]
        found = contract(slope[cells] if len(slope) > 1 else slope, matrices)
        size = self.scales[kind.field] * np.sqrt(
            form.widths[cells][:, form.mesh.space].prod(axis=1)
        )
        axis = term.axis if term.side is None else term.side[0]
        size = size if axis is None else size / form.widths[cells, axis]
        return found.reshape(len(found), -1) * size[:, None]

    def condense(self, cells: Array, stages: Array) -> list[Cells]:
        """Each block of `cells`, for each stage's time derivative, (stages, copies, copies)."""
        time, found = self.form.mesh.time, []
        integrals = [
            self._integrals(*pair, cells) for pair in zip(self.kinds, self.slopes, strict=True)
        ]
        for block in self.layout.blocks:
            modes: Array = np.zeros(
                (stages.shape[1], len(cells), len(block.rows) * len(block.columns))
            )
            for kind, values, entries in zip(self.kinds, integrals, block.entries, strict=True):
                is_temporal = time is not None and kind.term.axis == time
                part = modes[1] if is_temporal else modes[0]
                part[:, entries.places] += values[:, entries.sources] * entries.weights
            modes = modes.reshape(*modes.shape[:2], len(block.rows), -1)
            weighted = modes * self.layout.weights[block.rows, None]
            grams = weighted.swapaxes(2, 3) @ weighted
            if time is None:
                stiffness, temporal = grams[0][:, None], modes[0][:, :0]
            else:
                mixed = weighted[1].swapaxes(1, 2) @ weighted[0]
                stiffness, temporal = _staged(grams[0], mixed, grams[1], stages), modes[1]
            found.append(
                Cells(modes[0], temporal, *_eliminate(stiffness, block.inner * stages.shape[1]))
            )
        return found


def _staged(spatial: Array, mixed: Array, temporal: Array, stages: Array) -> Array:
    """(L + M S)(L + M S)ᵀ for each stage S, from LLᵀ, MLᵀ and MMᵀ; (cells, stages, n, n)."""
    cells, local, _ = spatial.shape
    terms = np.stack([spatial, mixed, mixed.swapaxes(1, 2), temporal], axis=-1)
    flipped = stages.swapaxes(1, 2)
    weights = np.stack([np.eye(2) + 0 * stages, stages, flipped, stages @ flipped], axis=2)
    # The axes are (cells, stages, local, copy, local, copy).
    return (terms[:, None, :, None] @ weights[:, None]).reshape(cells, -1, 2 * local, 2 * local)


def _eliminate(stiffness: Array, inner: int) -> tuple[Array, Array, Array]:
    inverse = np.empty((*stiffness.shape[:2], inner, inner))
    borders = stiffness[..., :inner, inner:].copy()
    for index in np.ndindex(stiffness.shape[:2]) if inner else ():
        shifted_cholesky(stiffness[index][:inner, :inner], inverse[index])
        # Solved, not multiplied by the inverse: the complement is a small difference.
        borders[index] = border(inverse[index], borders[index])
        lapack.dtrtri(inverse[index].T, overwrite_c=True)
    complement = stiffness[..., inner:, inner:] - borders.swapaxes(2, 3) @ borders
    shift = SHIFTS[0] * np.einsum("...ii->...i", stiffness)[..., inner:]
    np.einsum("...ii->...i", complement)[:] += shift
    return inverse, borders, complement
