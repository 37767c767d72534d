"""The matrices of a tensor mesh's cells, by sum factorisation."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b

import numpy as np

from dualnn.adaptive.algebra.operator import Cells, Operator, Reader, eliminate, rounded, staged
from dualnn.adaptive.interface import Mesh
from dualnn.adaptive.tensor.layout import SPLIT_ABOVE, Kind, Layout, factors, layout
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.tensor.weak_form import WeakForm
from dualnn.adaptive.terms import Term
from dualnn.arrays import Array, contract
from dualnn.pieces.tensor import TensorPiece


class Linearisation(Operator):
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
        self.layout = layout(
            form.system.origin, form.mesh.modes, form.mesh.time, self.kinds, solved_base
        )
        self.skeleton, self.inner = form.space.skeleton, form.space.inner
        self.local, self.time_modes = form.space.shape
        self.copies, self.is_small = 1, self.local <= SPLIT_ABOVE
        self.blocks, self.in_base = self.layout.blocks, self.layout.in_base
        self.epsilon, self.is_linear = self.layout.epsilon, form.system.linear
        columns = [form.widths, *(s.reshape(count, -1) for s in self.slopes if len(s) == count)]
        self.rows = rounded(np.concatenate(columns, axis=1))
        common = [scales, *(slope.ravel() for slope in self.slopes if len(slope) < count)]
        shapes = solved_base, form.mesh.modes, [kind.varies for kind in kinds]
        self.common = repr(shapes).encode() + rounded(np.concatenate(common)).tobytes()

    @cached_property
    def key(self) -> bytes:
        cells = repr(self.form.mesh.cells).encode()
        return blake2b(self.common + cells + self.rows.tobytes()).digest()

    @cached_property
    def groups(self) -> dict[bytes, list[int]]:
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
        time, found = self.form.mesh.time, []
        integrals = [
            self._integrals(*pair, cells) for pair in zip(self.kinds, self.slopes, strict=True)
        ]
        for block, placed in zip(self.blocks, self.layout.entries, strict=True):
            modes: Array = np.zeros(
                (1 if time is None else 2, len(cells), len(block.rows) * len(block.columns))
            )
            for kind, values, entries in zip(self.kinds, integrals, placed, strict=True):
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
                stiffness, temporal = staged(grams[0], mixed, grams[1], stages), modes[1]
            found.append(Cells(modes[0], temporal, *eliminate(stiffness, block.inner)))
        return found

    def reader(self) -> Reader:
        form = self.form
        units = self.scales[:, None] / np.sqrt(form.widths[:, form.mesh.space].prod(axis=1))
        return _Reader(form.mesh, self.layout, units)


@dataclass(frozen=True)
class _Reader(Reader):
    mesh: TensorMesh
    layout: Layout
    units: Array

    def _fields(self, response: Array, rows: Array, modes: tuple[int, ...]) -> Array:
        """Rows (fields, modes in space) of a response, as (fields, cells, *modes)."""
        mesh = self.mesh
        values = response[:, rows].swapaxes(0, 1) * self.units[: len(rows), :, None, None]
        shape = (*values.shape[:2], *(modes[axis] for axis in mesh.space))
        if mesh.time is None:
            return values.reshape(shape)
        return np.moveaxis(values.reshape(*shape, -1), -1, 2 + mesh.time)

    def base(self, response: Array) -> Array:
        return self._fields(response, self.layout.base, self.mesh.modes)

    def piece(self, response: Array, mesh: Mesh) -> TensorPiece:
        assert isinstance(mesh, TensorMesh)
        modes = self._fields(response, self.layout.modes, self.mesh.orders)
        return TensorPiece(mesh.edges, modes.reshape(len(modes), *mesh.cells, *modes.shape[2:]))
