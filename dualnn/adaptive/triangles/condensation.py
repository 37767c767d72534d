"""The matrices of curved triangles, block by block: few equations hold each field."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, reduce
from hashlib import blake2b
from itertools import product

import numpy as np

from dualnn.adaptive.algebra.operator import (
    EPSILON,
    Block,
    Cells,
    Operator,
    Reader,
    eliminate,
    rounded,
    staged,
)
from dualnn.adaptive.interface import Mesh
from dualnn.adaptive.terms import Term
from dualnn.adaptive.triangles.mesh import TriangleMesh
from dualnn.adaptive.triangles.spaces import EXTRA, Shapes
from dualnn.adaptive.triangles.stretches import stretches
from dualnn.adaptive.triangles.weak_form import TriangleForm
from dualnn.arrays import Array
from dualnn.pieces.triangles import TrianglePiece
from dualnn.polynomials.dubiner import mode_count, mode_values, triangle_rule

CONSTANT = 1e-14
"""A density that varies by less in a cell is a constant, as in a straight one."""

Blocks = dict[tuple[int, int], Array]
"""By (field, equation), the rows of A*D (cells, modes, functions)."""


def _integrals(form: TriangleForm, shapes: Shapes, part: int, density: Array) -> Array:
    """(cells, modes, functions), from a density (cells, points) on the values or a slope."""
    weights, top = triangle_rule(form.order)[1], form.mesh.degree + EXTRA
    factors = density / weights
    if (np.ptp(factors, axis=1) <= CONSTANT * np.abs(factors[:, 0])).all():
        return factors[:, :1, None] * shapes.modes[part]
    modes = mode_values(form.order, top).T
    return modes @ (density[..., None] * (shapes.values, *shapes.slopes)[part])


class Linearisation(Operator):
    """The operator's coefficients, from `TriangleForm.slopes`, for primal fields of some sizes.

    Each field has a row for every mode of the dual fields. Its first rows, with the terms on walls,
    are those of B.
    """

    is_small = False

    def __init__(
        self,
        form: TriangleForm,
        slopes: list[tuple[Term, int, Array]],
        scales: Array,
        solved_base: bool,
    ) -> None:
        if not all(np.isfinite(slope).all() for *_, slope in slopes):
            raise np.linalg.LinAlgError("a coefficient is not finite")
        mesh, space, system = form.mesh, form.space, form.system
        self.form, self.slopes, self.is_linear = form, slopes, system.linear
        self.time_modes = mesh.moments
        self.copies = mesh.moments if mesh.is_whole else 1
        self.skeleton, self.local, self.inner = (
            space.skeleton(self.copies),
            len(space.order),
            space.inner,
        )
        self.epsilon = EPSILON if solved_base else 1.0
        self.modes, uniform = mode_count(mesh.degree + EXTRA), list(system.problem.uniform.fields)
        in_base = np.tile(np.arange(self.modes) < mode_count(mesh.degree), (len(scales), 1))
        in_base[uniform, 1:] = False
        self.in_base, self.summed = in_base.ravel(), self.modes * np.array(uniform, int)
        self.weights = np.where(in_base, 1 / self.epsilon, 1.0)[..., None]
        self.blocks = [Block(np.arange(in_base.size), np.arange(self.local), self.inner)]
        # One correction of a given base state sees a smooth error best with none.
        factors = stretches(system, mesh.cells, form.plane, scales) if solved_base else 1
        areas = np.tile(mesh.cells.areas, (len(scales), 1))
        areas[uniform] = mesh.cells.areas.sum()
        self.units = scales[:, None] * factors / np.sqrt(areas * form.extent)

    @cached_property
    def key(self) -> bytes:
        """The cells in their order, since the skeleton is kept too."""
        return blake2b(b"".join([*self.groups, *self.form.mesh.cells.names])).digest()

    @cached_property
    def groups(self) -> dict[bytes, list[int]]:
        """Congruent straight cells share their matrices, where the coefficients are constant."""
        form, cells = self.form, self.form.mesh.cells
        is_alone = np.asarray(cells.roots.is_curved[cells.root].any(axis=1))
        columns = [form.geometry.jacobians[:, 0].reshape(-1, 4), cells.backward, self.units.T]
        for term, _, slope in self.slopes:
            place, own = form.places[term.border], np.zeros((len(cells), 2))
            slope = np.broadcast_to(slope, (len(place.cells), slope.shape[1]))
            # Two moments of a slope tell whether it has changed, as it may from slice to slice.
            np.add.at(own, place.cells, slope @ np.linspace([1, 0], [1, 1], slope.shape[1]))
            is_alone[place.cells] |= (term.wall is not None) | (np.ptp(slope, axis=1) > 0)
            columns.append(own)
        kinds = [(term.equation, term.axis, variable) for term, variable, _ in self.slopes]
        duration = rounded(np.array(form.mesh.duration))
        common = repr((self.modes, self.time_modes, self.copies, self.epsilon, duration, kinds))
        groups = defaultdict(list)
        for cell, row in enumerate(rounded(np.hstack(columns))):
            groups[row.tobytes() + (cells.names[cell] if is_alone[cell] else b"")].append(cell)
        return {blake2b(common.encode() + row).digest(): own for row, own in groups.items()}

    def _in_cells(self, cells: Array) -> tuple[Blocks, Blocks]:
        """Those of L and of M, before any scaling."""
        form = self.form
        densities: dict[tuple[bool, int, int], dict[int, Array]] = defaultdict(dict)
        weights = form.places[None].weights[cells, 0]
        for term, field, slope in self.slopes:
            if term.wall is not None:
                continue
            is_temporal = term.axis is not None and term.axis == form.mesh.clock
            density = weights * (slope[cells] if len(slope) > 1 else slope)
            own = densities[is_temporal, field, term.equation]
            for part, factor in form.directions(term).items():
                own[part] = own.get(part, 0) + (
                    density * np.asarray(factor)[cells] if part else density
                )
        spatial: Blocks = {}
        temporal: Blocks = {}
        for (is_temporal, field, equation), own in densities.items():
            shapes = form.space.shapes[equation]
            rows = reduce(np.add, (_integrals(form, shapes, *pair) for pair in own.items()))
            if is_temporal:
                temporal[field, equation] = rows / form.mesh.duration
            else:
                spatial[field, equation] = rows
        return spatial, temporal

    def _add_walls(self, cells: Array, spatial: Blocks) -> None:
        form = self.form
        for term, variable, slope in self.slopes:
            if term.wall is None:
                continue
            place, shapes = form.places[term.wall], form.space.shapes[term.equation]
            edges, owners = np.nonzero(place.cells[:, None] == cells)
            if not len(edges):
                continue
            assert place.edges is not None
            field, traces = form.traces(place, variable)
            density = (place.weights[:, 0] * slope)[edges, :, None]
            rows = traces[edges].swapaxes(1, 2) @ (density * shapes.on_edges[place.edges[edges]])
            block = spatial.setdefault(
                (field, term.equation), np.zeros((len(cells), self.modes, shapes.size))
            )
            np.subtract.at(block[:, : rows.shape[1]], owners, rows)

    def _dense(self, blocks: Blocks, count: int) -> Array:
        """(cells, rows, local), with the inner unknowns first."""
        matrix = np.zeros((count, len(self.units), self.modes, self.local))
        for (field, equation), rows in blocks.items():
            for own, placed in self.form.space.columns[equation]:
                matrix[:, field, :, placed] = rows[..., own]
        return matrix.reshape(count, -1, self.local)

    def _gram(self, left: Blocks, right: Blocks, count: int) -> Array:
        """(cells, local, local), likewise."""
        columns, uniform = self.form.space.columns, self.form.system.problem.uniform.fields
        gram = np.zeros((count, self.local, self.local))
        for one, other in product(range(len(columns)), repeat=2):
            fields = [m for m, i in left if i == one and (m, other) in right and m not in uniform]
            if not fields or (left is right and one > other):
                continue
            weighted = np.concatenate([left[m, one] * self.weights[m] for m in fields], axis=1)
            block = weighted.swapaxes(1, 2) @ np.concatenate(
                [right[m, other] for m in fields], axis=1
            )
            for (rows, to_rows), (own, placed) in product(columns[one], columns[other]):
                gram[:, to_rows, placed] = block[:, rows, own]
                if left is right and one < other:
                    gram[:, placed, to_rows] = block[:, rows, own].swapaxes(1, 2)
        return gram

    def condense(self, cells: Array, stages: Array) -> list[Cells]:
        form, count = self.form, len(cells)
        spatial, temporal = self._in_cells(cells)
        self._add_walls(cells, spatial)
        for (field, equation), rows in (*spatial.items(), *temporal.items()):
            signs = form.space.signs[cells, None, form.space.spans[equation]]
            rows *= form.extent * self.units[field, cells, None, None] * signs
            if field in form.system.problem.uniform.fields:
                rows[:, 1:] = 0
        rows, gram = self._dense(spatial, count), self._gram(spatial, spatial, count)
        if self.time_modes == 1:
            return [Cells(rows, rows[:, :0], *eliminate(gram[:, None], self.inner))]
        mixed, own = self._gram(temporal, spatial, count), self._gram(temporal, temporal, count)
        factors = eliminate(staged(gram, mixed, own, stages), self.inner * self.copies)
        return [Cells(rows, self._dense(temporal, count), *factors)]

    def reader(self) -> Reader:
        return _Reader(self.units, mode_count(self.form.mesh.degree))


@dataclass(frozen=True)
class _Reader(Reader):
    units: Array
    base_modes: int

    def _fields(self, response: Array) -> Array:
        rows = response.reshape(len(response), len(self.units), -1, response.shape[2])
        return rows.swapaxes(0, 1) * self.units[:, :, None, None]

    def base(self, response: Array) -> Array:
        return self._fields(response)[:, :, : self.base_modes]

    def piece(self, response: Array, mesh: Mesh) -> TrianglePiece:
        """Where time is not marched, it has room for the modes in time that a companion adds."""
        assert isinstance(mesh, TriangleMesh)
        piece = mesh.blank.holding(self._fields(response))
        return piece.with_modes(mesh.enriched(EXTRA).blank.modes) if mesh.is_whole else piece
