"""The closed form for B-spline duals of a linear problem: sum-factorised assembly, banded Cholesky.

It minimises the same −S as the dense closed form, but works one axis at a time on the few
splines that are non-zero in each cell, so its cost grows in proportion to the cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
import torch

from dualnn.analysis.system import System
from dualnn.arrays import Array, grid_points
from dualnn.geometry.box import BoxFace
from dualnn.linalg.elimination import BandCholesky
from dualnn.mesh.intervals import grid_mesh
from dualnn.nn.fields import DualFields
from dualnn.nn.jets import Field
from dualnn.pieces.piece import Piece
from dualnn.polynomials.legendre import composite_gauss


@dataclass(frozen=True)
class SplineTable:
    """Splines on one axis: each cell's `first` one, and `values` (cells, points, degree + 1)."""

    first: Array
    values: Array
    size: int

    def evaluate(self, weights: Array) -> Array:
        """(size, rest) to (cells * points, rest)."""
        local = weights[self.first[:, None] + np.arange(self.values.shape[2])]
        return (self.values @ local).reshape(-1, weights.shape[1])

    def test(self, values: Array, weights: Array) -> Array:
        """The integrals (size, rest) of values (cells * points or 1, rest) times each spline."""
        weighted = (values * weights[:, None]).reshape(*self.values.shape[:2], -1)
        local = self.values.swapaxes(1, 2) @ weighted
        result = np.zeros((self.size, local.shape[2]))
        for k in range(local.shape[1]):
            result[self.first + k] += local[:, k]
        return result

    def pair(self, values: Array, other: "SplineTable", offsets: Array, weights: Array) -> Array:
        """The same times the `other` splines at `offsets` from it, (size * offsets, rest)."""
        weighted = (values * weights[:, None]).reshape(*self.values.shape[:2], -1)
        result = np.zeros((self.size, len(offsets), weighted.shape[2]))
        columns = (
            (other.first - self.first)[:, None] + np.arange(other.values.shape[2]) - offsets[0]
        )
        for k in range(self.values.shape[2]):
            products = (other.values * self.values[:, :, k, None]).swapaxes(1, 2)
            result[self.first[:, None] + k, columns - k] += products @ weighted
        return result.reshape(-1, weighted.shape[2])


def _along_axes(array: Array, maps: Sequence[Any]) -> Array:
    """Apply one map of (old, rest) to (new, rest) along each axis."""
    for function in maps:
        rest = array.shape[1:]
        array = function(array.reshape(len(array), -1)).T.reshape(*rest, -1)
    return array


class _Grid:
    """The Gauss points in the box or on a face, and the Lagrangian there at the base state."""

    def __init__(self, form: "SplineForm", face: BoxFace | None, base: Field | None) -> None:
        system, box = form.system, form.system.box
        rules = [composite_gauss(line, form.order) for line in form.edges]
        self.potential = form.potential * (1 if face is None else box.lengths[face[0]])
        self.tables = [list(row) for row in form.tables]
        if face is not None:
            rules[face[0]] = np.array([box.position(face)]), np.ones(1)
            for row in self.tables:  # on a face, only the end spline is left, and only its value
                size = row[face[0]][0].size
                row[face[0]] = (
                    SplineTable(np.array([face[1] * (size - 1)]), np.ones((1, 1, 1)), size),
                ) * 2
        lines, self.weights = zip(*rules, strict=True)
        self.shape = tuple(map(len, lines))
        self.base = np.zeros(len(system.fields))
        if base is not None:
            values = [base(part).detach() for part in torch.tensor(grid_points(lines)).split(8192)]
            self.base = torch.cat(values).numpy().T.reshape(-1, *self.shape)
        self.values: dict[tuple[int, ...], Array] = {}
        self.adjoint: list[dict[tuple[int, ...], Array]] = [{} for _ in system.fields]
        for key, expression in system.lagrangian(face).items():
            jacobian = system.jacobian(expression)
            found = system.evaluate([expression, *jacobian.values()], np.ix_(*lines), self.base)
            self.values[key] = found[0]
            for m, entry in zip(jacobian, found[1:], strict=True):
                self.adjoint[m][key] = entry * np.ones([1] * len(lines))

    def of(self, key: tuple[int, ...]) -> list[SplineTable]:
        """Per axis, the table of entry `key[1]` of the jet of dual `key[0]`."""
        return [pair[key[1] == 1 + axis] for axis, pair in enumerate(self.tables[key[0]])]

    def test(self, values: Array, key: tuple[int, ...]) -> Array:
        """The integrals of values times one entry of the jet of each spline of a dual."""
        maps = [partial(t.test, weights=w) for t, w in zip(self.of(key), self.weights, strict=True)]
        return _along_axes(values * np.ones([1] * len(maps)), maps)

    def integrate(
        self, values: Array, left: tuple[int, ...], right: tuple[int, ...], offsets: Sequence[Array]
    ) -> Array:
        """The same for pairs of splines, with (size * offsets) entries along each axis."""
        axes = zip(self.of(left), self.of(right), offsets, self.weights, strict=True)
        maps = [partial(a.pair, other=b, offsets=line, weights=w) for a, b, line, w in axes]
        if values.size > 1:
            return _along_axes(values, maps)
        lines = [function(np.ones((1, 1)))[:, 0] for function in maps]
        return reduce(np.multiply.outer, lines, values.ravel()[0])  # a Kronecker product

    def shifts(self, weights: Sequence[Array]) -> list[Any]:
        """W⁻¹A*D for each primal field."""
        keys = {key for adjoint in self.adjoint for key in adjoint}
        jets = {
            key: _along_axes(weights[key[0]], [t.evaluate for t in self.of(key)]) for key in keys
        }
        pairs = zip(self.adjoint, self.potential, strict=True)
        return [sum(entry / w * jets[key] for key, entry in row.items()) for row, w in pairs]


def _tables(basis: Any, unit: Array, length: float) -> tuple[SplineTable, SplineTable]:
    """Values and derivatives at points (cells, points) of the unit interval."""
    columns, values, derivatives = (a.numpy() for a in basis.local(torch.tensor(unit.ravel())))
    first, size = columns[:: unit.shape[1], 0], basis.size + len(basis.vanishing)
    return (
        SplineTable(first, values.reshape(*unit.shape, -1), size),
        SplineTable(first, derivatives.reshape(*unit.shape, -1) / length, size),
    )


class SplineForm:
    """−S over the coefficients of tensor-product B-splines that share their knots."""

    def __init__(
        self,
        system: System,
        duals: DualFields,
        potential: Sequence[float],
        base: Field | None,
        order: int,
    ) -> None:
        self.system = system
        self.duals = duals
        self.potential = np.array(potential)
        self.order = order
        self.networks: list[Any] = list(duals.networks)
        box, knots = system.box, [np.unique(b.knots.numpy()) for b in self.networks[0].bases]
        self.edges = [
            low + h * line for low, h, line in zip(box.lower, box.lengths, knots, strict=True)
        ]
        points = [composite_gauss(line, order)[0].reshape(-1, order) for line in knots]
        self.tables = [list(map(_tables, net.bases, points, box.lengths)) for net in self.networks]
        loaded = filter(system.boundaries.get, system.faces)
        self.grids = [_Grid(self, face, base) for face in (None, *loaded)]
        self.numbers, self.size = self._numbering()

    def _numbering(self) -> tuple[list[Array], int]:
        """Each coefficient's unknown, −1 if dropped. They ascend along the axis with most cells."""
        longest, labels, keys, total = int(np.argmax(list(map(len, self.edges)))), [], [], 0
        for network, tables, periodic in zip(
            self.networks, self.tables, self.duals.periodic, strict=True
        ):
            shape = [pair[0].size for pair in tables]
            label = total + np.arange(np.prod(shape)).reshape(shape)
            total += label.size
            for axis in periodic:
                np.moveaxis(label, axis, 0)[-1] = np.moveaxis(label, axis, 0)[0]
            for axis, end in network.vanishing:
                np.moveaxis(label, axis, 0)[-end] = -1
            # The first cell that a spline reaches, less half its width, is about its centre.
            table = tables[longest][0]
            centres = np.indices(shape)[longest] - (table.values.shape[2] - 1) / 2
            key = np.interp(centres, table.first, np.arange(len(table.first)))
            key += 1e-3 * centres / table.size
            key += np.minimum(centres, 0) + np.maximum(centres - table.first[-1], 0)
            if longest in self.system.periodic:  # folded, so that the two ends are neighbours
                key = np.minimum(key, len(table.first) - 1 - key)
            labels.append(label)
            keys.append(key.ravel())
        used = np.unique(np.concatenate([label[label >= 0] for label in labels]))
        rank = np.full(total + 1, -1, np.int32)
        rank[used[np.argsort(np.concatenate(keys)[used], kind="stable")]] = np.arange(len(used))
        return [rank[label] for label in labels], len(used)

    def _block(self, i: int, j: int) -> tuple[Array, Array, Array]:
        """The columns, distances below the diagonal, and entries of K between two dual fields."""
        offsets, total = [], np.zeros(())
        for (table, _), (other, _) in zip(self.tables[i], self.tables[j], strict=True):
            gaps, widths = other.first - table.first, (table.values.shape[2], other.values.shape[2])
            offsets.append(np.arange(gaps.min() - widths[0] + 1, gaps.max() + widths[1]))
        for grid in self.grids:
            for adjoint, weight in zip(grid.adjoint, grid.potential, strict=True):
                for left, right in product(adjoint, repeat=2):
                    if (left[0], right[0]) == (i, j):
                        block = grid.integrate(
                            adjoint[left] * adjoint[right] / weight, left, right, offsets
                        )
                        total = np.add(block, total, out=block)
        if not total.ndim:
            return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        rows, columns = self.numbers[i], self.numbers[j]
        for axis, line in enumerate(offsets):
            reached = np.add.outer(np.arange(self.numbers[i].shape[axis]), line).ravel()
            rows, columns = rows.repeat(len(line), axis), columns.take(reached, axis, mode="clip")
        kept = (total != 0) & (columns >= 0) & (rows >= (columns if i == j else 0))
        rows, columns = rows[kept], columns[kept]
        return np.minimum(rows, columns), np.abs(rows - columns), total[kept]

    def stiffness(self) -> Array:
        """K in band storage, (unknowns, band)."""
        pairs = combinations_with_replacement(range(len(self.networks)), 2)
        blocks = [self._block(i, j) for i, j in pairs]
        width = np.int64(1 + max(gaps.max(initial=0) for _, gaps, _ in blocks))
        band = np.zeros(self.size * width)
        for columns, gaps, entries in blocks:
            np.add.at(band, columns * width + gaps, entries)
        return band.reshape(self.size, -1)

    def load(self, shifts: Sequence[Sequence[Any]]) -> Array:
        """Minus the gradient of −S, (unknowns,), where U − Ū is `shifts` on each grid."""
        total = np.zeros(self.size + 1)
        for grid, grid_shifts in zip(self.grids, shifts, strict=True):
            for key, value in grid.values.items():
                value = value + sum(
                    s[key] * u for s, u in zip(grid.adjoint, grid_shifts, strict=True) if key in s
                )
                if np.any(value):
                    indices = self.numbers[key[0]].ravel() + 1
                    total -= np.bincount(indices, grid.test(value, key).ravel(), self.size + 1)
        return total[1:]

    def solve(self) -> tuple[Piece, float]:
        """The primal fields and −S at the minimum, whose output weights are put into the duals."""
        factors = BandCholesky(self.stiffness())
        shifts = [[0.0] * len(self.potential) for _ in self.grids]
        first, unknowns = self.load(shifts), np.zeros(self.size + 1)
        # The second step recovers the digits that forming K has lost.
        for step in range(2):
            unknowns[:-1] += factors.solve(self.load(shifts) if step else first)
            weights = [unknowns[numbers] for numbers in self.numbers]
            shifts = [grid.shifts(weights) for grid in self.grids]
        for network, coefficients in zip(self.networks, weights, strict=True):
            for axis, end in network.vanishing:
                coefficients = np.delete(coefficients, -end, axis)
            network.weight.data = torch.tensor(coefficients.ravel())
        grid = self.grids[0]
        primal = np.array(
            [np.zeros(grid.shape) + b + u for b, u in zip(grid.base, shifts[0], strict=True)]
        )
        mesh = grid_mesh(dict(enumerate(self.edges)))
        piece = Piece.zero(mesh, [self.order] * len(self.edges)).through(primal)
        return piece, -0.5 * float(first @ unknowns[:-1])
