"""Lagrange's polynomials through the Lobatto points of a tensor mesh's cells."""

from collections.abc import Iterator
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from dualnn.adaptive.galerkin.elements import VALUE, Elements, Numbering, Site, Table
from dualnn.adaptive.galerkin.formulation import Kind
from dualnn.adaptive.tensor.mesh import EXTRA
from dualnn.adaptive.tensor.spaces import halves
from dualnn.adaptive.tensor.weak_form import WeakForm
from dualnn.arrays import Array
from dualnn.domain.walls import Border
from dualnn.pieces.tensor import TensorPiece
from dualnn.polynomials.legendre import analysis, gauss, legendre, legendre_derivative


@cache
def line_table(kind: Kind, modes: int, sloped: bool, end: int | None = None) -> Array:
    """The functions or their slopes (points, functions) at a cell's Gauss points, or at an end."""
    points = gauss(modes + EXTRA)[0] if end is None else np.array([float(end)])
    if kind == "uniform":
        return np.full((len(points), 1), 0.0 if sloped else 1.0)
    count = modes - (kind == "pressure")
    inner = np.polynomial.Legendre.basis(count - 1).deriv().roots().astype(float)
    to_modes = np.linalg.inv(legendre(np.concatenate([[0], (inner + 1) / 2, [1]]), count))
    return legendre(points, count) @ (legendre_derivative(count) @ to_modes if sloped else to_modes)


@cache
def _table(
    modes: tuple[int, ...], ends: tuple[int | None, ...], kind: Kind, direction: int
) -> Table:
    lines = enumerate(zip(modes, ends, strict=True), VALUE + 1)
    return Table(tuple(line_table(kind, count, k == direction, end) for k, (count, end) in lines))


@cache
def _analysis(modes: tuple[int, ...]) -> Table:
    return Table(tuple(analysis(count + EXTRA, count) for count in modes))


class TensorElements(Elements):
    """Each field's unknowns are a grid, in C order."""

    dual: WeakForm

    def __init__(self, dual: WeakForm) -> None:
        self.dual, self.mesh, mesh = dual, dual.mesh, dual.mesh
        self.modes = tuple(mesh.modes[axis] for axis in mesh.space)
        self.cells, self.halves = np.arange(mesh.cell_count).reshape(mesh.parts), halves
        self.moments = 1 if mesh.time is None else mesh.orders[mesh.time]
        self.duration = 1.0 if mesh.time is None else mesh.lengths[mesh.time]
        self.analysis = _analysis(self.modes)

    def line(self, kind: Kind, axis: int) -> Array:
        """The numbers (functions, cells) along one axis."""
        cells, count = (
            self.mesh.cells[axis],
            line_table(kind, self.mesh.modes[axis], False).shape[1],
        )
        stride = count if kind == "broken" else count - 1
        numbers = np.add.outer(np.arange(count), stride * np.arange(cells))
        if kind != "broken" and axis in self.dual.system.periodic:
            numbers[-1, -1] = 0
        return numbers

    def numbering(self, kind: Kind) -> Numbering:
        numbers, inner = np.zeros((1, 1), int), np.ones(1, bool)
        for axis in self.mesh.space:
            line = self.line(kind, axis)
            numbers = numbers[:, None, :, None] * (line.max() + 1) + line[:, None]
            numbers = numbers.reshape(len(inner) * len(line), -1)
            is_end = np.isin(np.arange(len(line)), (0, len(line) - 1)) & (kind != "broken")
            inner = np.outer(inner, ~is_end).ravel()
        return Numbering(numbers, inner)

    def sites(self, border: Border | None) -> Iterator[Site]:
        assert border is None or isinstance(border, tuple)
        mesh, cells = self.mesh, np.arange(self.mesh.cell_count)[self.dual.places[border].cells]
        ends = tuple(border[1] if border and border[0] == axis else None for axis in mesh.space)
        spanned = [axis for axis, end in zip(mesh.space, ends, strict=True) if end is None]
        widths = self.dual.widths[cells]
        shares = reduce(np.kron, [gauss(mesh.orders[axis])[1] for axis in spanned])
        metric = {
            axis: {k: 1 / widths[None, :, axis]} for k, axis in enumerate(mesh.space, VALUE + 1)
        }
        weights = np.outer(shares, widths[:, spanned].prod(axis=1))
        yield Site(cells, np.arange(len(cells)), partial(_table, self.modes, ends), metric, weights)

    def flat(self, values: Any, border: Border | None) -> Array:
        assert border is None or isinstance(border, tuple)
        shape, time = self.dual.places[border].weights.shape, self.mesh.time
        own = np.reshape(values, (1,) * (len(shape) - np.ndim(values)) + np.shape(values))
        own = own[None] if time is None else np.moveaxis(own, 1 + time, 0)
        own = np.moveaxis(own, 1, -1)
        if max(own.shape[1:-1]) > 1:
            points = [shape[1 + axis] for axis in self.mesh.space]
            own = np.broadcast_to(own, (len(own), *points, own.shape[-1]))
        return own.reshape(len(own), -1, own.shape[-1])

    def by_cell(self, coefficients: Array) -> Array:
        mesh = self.mesh
        own = coefficients.reshape(len(coefficients), -1, *mesh.modes)
        own = own[:, None] if mesh.time is None else np.moveaxis(own, 2 + mesh.time, 1)
        return np.moveaxis(own, 2, -1).reshape(*own.shape[:2], -1, mesh.cell_count)

    def piece(self, modes: Array) -> TensorPiece:
        mesh = self.mesh
        own = np.moveaxis(modes.reshape(*modes.shape[:2], *self.modes, -1), -1, 2)
        own = own[:, 0] if mesh.time is None else np.moveaxis(own, 1, 2 + mesh.time)
        return self.dual.piece(np.ascontiguousarray(own))
