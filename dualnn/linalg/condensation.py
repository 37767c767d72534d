"""The dual scheme's cell matrices K + BBᵀ/ε, with the unknowns inside each cell eliminated.

The rows of a cell's operator L + M ∂ₜ are the modes of A*D in each primal field, of the dual
fields' own degree. Those that the base state has too are B, and hold the terms on the boundary.
The others give K.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.elements import Element, all_of, function_count, is_uniform
from dualnn.fem.jacobian import Jacobian
from dualnn.linalg.elimination import condensed_cholesky
from dualnn.linalg.parity import SPLIT_ABOVE, parts_of
from dualnn.linalg.skeleton import LEAF_UNKNOWNS, Skeleton, skeleton_of
from dualnn.linalg.stages import schur_stages

BATCH_BYTES = 2**22
"""Cells are condensed in batches that stay in the processor's cache."""
UNIFORM_WEIGHT = 1e-3
"""A uniform field's rows add up over all cells, so they join the factors by Woodbury's formula. In
each cell they keep this small weight. Without it, an equation in such fields alone would have no
diagonal, and whatever stood in for one would depend on the units."""


class CellMatrices(NamedTuple):
    """Those of one part, in a few cells."""

    spatial: Array  # the modes of L*D, (cells, rows, columns)
    temporal: Array  # those of M*D; it has no rows in a steady problem
    inverse: Array  # this and the next two are from `condensed_cholesky`, (cells, stages, …)
    coupling: Array
    complement: Array


KnownCells = dict[bytes, list[CellMatrices]]
"""The matrices of each part of one cell, by a key that is the same on any mesh."""


def rounded(values: Array) -> Array:
    """Matrices that agree to ten digits are shared; Newton's method corrects the difference."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa, 10), exponent) + 0.0


class DualOperator:
    """A Jacobian between a broken trial space and richer dual fields.

    Args:
        modal: the broken element of the dual fields' degree.
        sizes: what each primal field is expected to be in each cell, (fields, cells). W is their
            inverse square.
        epsilon: the weight of the base space in the potential.

    Attributes:
        units: factors (fields, cells) from a field's rows to its modes.
        in_base: marks (fields, modes) for the rows of B.
        summed: the rows (n,) of the uniform fields, which add up over all cells.
        copies: a stage's unknowns for each function in space. Where time is marched, that is one
            complex number; otherwise, all modes in time.
    """

    def __init__(self, jacobian: Jacobian, modal: Element, sizes: Array, epsilon: float) -> None:
        self.jacobian, self.epsilon, self.test = jacobian, epsilon, jacobian.assembly.test
        discretisation, trial = jacobian.form.discretisation, jacobian.assembly.trial
        self.stages = schur_stages(discretisation.time_modes, discretisation.is_marched)
        self.time_modes, self.copies = discretisation.time_modes, self.stages.blocks.shape[1]
        uniform = np.array(list(map(is_uniform, trial.elements)))
        self._trial = [e if u else modal for e, u in zip(trial.elements, uniform, strict=True)]
        self.in_base = np.array(
            [
                all_of(
                    [np.arange(len(wide)) < len(part) for wide, part in zip(modal, e, strict=True)]
                )
                for e in trial.elements
            ]
        )
        self.summed = function_count(modal) * np.flatnonzero(uniform)
        volumes = discretisation.mesh.volumes
        self.units = sizes / np.sqrt(np.where(uniform[:, None], volumes.sum(), volumes))
        weights = np.where(self.in_base, epsilon**-0.5, 1.0)
        self._weights = np.where(uniform[:, None], UNIFORM_WEIGHT, weights).ravel()
        self.parts = parts_of(jacobian, modal)

    def unknowns(self, cells: Array, functions: Array) -> Array:
        """A stage's unknowns (…, functions × copies) in cells (…). Fixed ones are dropped."""
        numbers, size = self.test.numbers[functions, cells[..., None]], self.test.size
        found = numbers[..., None] * self.copies + np.arange(self.copies)
        found[~self.test.is_free[numbers]] = size * self.copies
        return found.reshape(*cells.shape, -1)

    @property
    def skeleton(self) -> Skeleton:
        def numbers() -> Array:
            return self.unknowns(
                np.arange(self.units.shape[1]), np.flatnonzero(~self.test.is_inner)
            )

        return skeleton_of(self.test, numbers, self.test.size * self.copies, LEAF_UNKNOWNS)

    @cached_property
    def groups(self) -> dict[bytes, list[int]]:
        """The cells that share each matrix. Those of a nonlinear problem are all different."""
        jacobian, count = self.jacobian, self.units.shape[1]
        if not jacobian.form.system.linear:
            return {}
        names = [b""] * count
        for patch, entries in jacobian.coefficients.items():
            columns = [values.reshape(-1, values.shape[-1]) for values in entries.values()]
            kind = repr((patch.facet, list(entries), list(map(len, columns)))).encode()
            for cell, row in zip(patch.indices, rounded(np.concatenate(columns)).T, strict=True):
                names[cell] += kind + row.tobytes()
        columns = [self.units] if self.test.signs is None else [self.units, self.test.signs]
        duration = rounded(np.array(jacobian.form.duration))
        common = jacobian.form.basis.degrees, self.time_modes, self.copies, self.epsilon, duration
        start = blake2b(repr((common, [len(part.columns) for part in self.parts])).encode())
        groups = defaultdict(list)
        for cell, row in enumerate(rounded(np.concatenate(columns)).T):
            key = start.copy()
            key.update(names[cell] + row.tobytes())
            groups[key.digest()].append(cell)
        return dict(groups)

    @cached_property
    def part_bytes(self) -> list[int]:
        """The memory of each part of one cell."""
        return [
            8 * len(columns) * (self.copies * self.time_modes * len(columns))
            + 8 * len(columns) * min(self.time_modes, 2) * len(rows)
            for rows, columns, *_ in self.parts
        ]

    @property
    def nbytes(self) -> int:
        """The memory of all factors."""
        in_cells = sum(self.part_bytes) * (len(self.groups) or self.units.shape[1])
        return in_cells + self.skeleton.cholesky_bytes(self.time_modes // self.copies)

    @property
    def cell_operations(self) -> float:
        """About the work of condensing one cell: its Gram matrices, then each stage."""
        grams = 2.0 * min(self.time_modes, 3)
        stages = max(self.copies**2, min(self.time_modes, 2)) * self.time_modes
        return sum(len(c) ** 2 * (grams * len(r) + stages * len(c)) for r, c, *_ in self.parts)

    def batches(self, known: KnownCells) -> Iterator[tuple[Array, list[CellMatrices]]]:
        """Cells (groups, members), and the matrices that the members of each group share. Those
        that are not `known` yet are added to it, where that may pay."""
        count, groups = self.units.shape[1], self.groups
        size = max(1, BATCH_BYTES // sum(self.part_bytes))
        is_small = (
            len(self.test.is_inner) <= SPLIT_ABOVE and self.jacobian.volume.mesh.is_rectilinear
        )
        if not groups:
            for cells in np.array_split(np.arange(count), -(-count // size)):
                yield cells[:, None], self._condensed(cells)
        elif is_small and 2 < len(groups) < count <= 2 * size:
            # For a few small cells, one batch with copies is faster than one for each group.
            members = list(groups.values())
            index = np.repeat(np.arange(len(members)), list(map(len, members)))
            (matrices,) = self._condensed(np.array([cells[0] for cells in members]))
            yield np.concatenate(members)[:, None], [_taken(matrices, index)]
        else:
            lone = [key for key, cells in groups.items() if len(cells) == 1 and size > 1]
            for key in (key for key in groups if len(groups[key]) > 1 or size == 1):
                if key not in known:
                    known[key] = self._condensed(np.array(groups[key][:1]))
                yield np.array([groups[key]]), known[key]
            lone.sort(key=known.__contains__)
            for start in range(0, len(lone), size):
                keys = lone[start : start + size]
                yield np.array([groups[key] for key in keys]), self._joined(keys, known, is_small)

    def _joined(self, keys: list[bytes], known: KnownCells, is_small: bool) -> list[CellMatrices]:
        """The matrices of single cells as one batch. The known ones come last."""
        new = np.array([self.groups[key][0] for key in keys if key not in known])
        found = [self._condensed(new)] if len(new) else []
        found += [known[key] for key in keys[len(new) :]]
        joined = found[0]
        if len(found) > 1:
            by_part = zip(*found, strict=True)
            joined = [CellMatrices(*map(np.concatenate, zip(*p, strict=True))) for p in by_part]
        for index, key in enumerate(() if is_small else keys):
            known[key] = [_taken(matrices, slice(index, index + 1)) for matrices in joined]
        return joined

    def _rows(self, cells: Array) -> list[Array]:
        """For each part, L and with time M: (1 or 2, cells, rows, columns), inner columns first."""
        jacobian, signs = self.jacobian, self.test.signs
        shape = min(self.time_modes, 2), len(cells)
        found = [np.zeros((*shape, len(part.columns), len(part.rows))) for part in self.parts]
        for patch, block, members, values in jacobian.blocks(cells, self._trial):
            factors = self.units[block.column, cells[members], None, None]
            if block.is_rate:
                factors = factors / jacobian.form.duration
            if patch is not jacobian.volume:
                factors = factors * self.in_base[block.column, : values.shape[2]]
            if signs is not None:
                factors = factors * signs[
                    self.test.local[block.row], cells[members], None
                ].swapaxes(0, 1)
            for part, matrices in zip(self.parts, found, strict=True):
                functions, modes = part.functions[block.row], part.modes[block.column]
                chosen = values[:, functions.chosen][:, :, modes.chosen]
                scale = factors[..., modes.chosen] if factors.shape[2] > 1 else factors
                target = matrices[int(block.is_rate), :, functions.span, modes.span]
                target[members, :, : chosen.shape[2]] += chosen * scale
        pairs = zip(self.parts, found, strict=True)
        return [matrices.take(part.order, axis=2).swapaxes(2, 3) for part, matrices in pairs]

    def _condensed(self, cells: Array) -> list[CellMatrices]:
        found = []
        for part, rows in zip(self.parts, self._rows(cells), strict=True):
            weighted = rows * self._weights[part.rows, None]
            grams = weighted.swapaxes(2, 3) @ weighted
            if self.time_modes == 1:
                stiffness, temporal = grams[0][:, None], rows[0][:, :0]
            else:
                mixed = weighted[1].swapaxes(1, 2) @ weighted[0]
                stiffness = _staged(grams[0], mixed, grams[1], self.stages.blocks)
                temporal = rows[1]
            factors = condensed_cholesky(stiffness, part.inner * self.copies)
            found.append(CellMatrices(rows[0], temporal, *factors))
        return found


def _taken(matrices: CellMatrices, cells: Array | slice) -> CellMatrices:
    return CellMatrices(*(array[cells] for array in matrices))


def _staged(spatial: Array, mixed: Array, temporal: Array, stages: Array) -> Array:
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
    found = terms[:, None, :, None] @ weights[:, None]
    return found.reshape(cells, -1, copies * local, copies * local)
