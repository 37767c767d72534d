"""The gradient of the dual functional at a base state, and its linearisation, cell by cell."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from sympy import Expr

from dualnn.dual.mesh import DualSpace, Mesh, shapes
from dualnn.dual.piecewise import Piece, by_cell, contract
from dualnn.problem.box import Array, Side, composite_gauss, gauss, grid_points
from dualnn.problem.system import System


@dataclass(frozen=True)
class Term:
    """∫ expression × (dual `equation`, differentiated along `axis`) over the cells or a face."""

    equation: int
    expression: Expr
    axis: int | None = None
    side: Side | None = None


class WeakForm:
    """The system tested with the dual fields on one mesh.

    In a later time slice, `before` is the previous slice and supplies the flux at the start.
    Unknown traces, and the flux at the end of a slice, are the base state's own.
    """

    def __init__(self, system: System, mesh: Mesh, before: Piece | None = None) -> None:
        self.system, self.mesh, self.before = system, mesh, before
        self.space = DualSpace(system, mesh)
        self.widths = grid_points([np.diff(line) for line in mesh.edges])
        self.position = grid_points([np.arange(cells, dtype=float) for cells in mesh.cells])
        self.terms = [Term(i, source) for i, source in enumerate(system.source)]
        for i, row in enumerate(system.flux):
            self.terms += [Term(i, flux, axis) for axis, flux in enumerate(row)]
        for side, face in system.faces.items():
            fluxes = face.flux
            if side[0] == mesh.time and (side[1] or before is not None):
                fluxes = {i: row[side[0]] for i, row in enumerate(system.flux) if row[side[0]] != 0}
            self.terms += [Term(i, flux, side=side) for i, flux in fluxes.items()]
        # A face term of value zero stays: it is a condition, and a miss of it is an error.
        self.terms = [term for term in self.terms if term.expression != 0 or term.side]
        self._places: dict[Side | None, tuple[list[Array], Array]] = {}
        self.inherited: Array | None = None
        if before is not None and mesh.time is not None:
            values = before.on_grid(self._lines((mesh.time, 0)))
            values = by_cell(values, mesh.cells)
            self.inherited = values.reshape(len(values), -1, *values.shape[-len(mesh.cells) :])

    def _lines(self, side: Side | None) -> list[Array]:
        lines = [
            composite_gauss(e, q)[0] for e, q in zip(self.mesh.edges, self.mesh.orders, strict=True)
        ]
        if side is not None:
            lines[side[0]] = self.mesh.edges[side[0]][[-side[1]]]
        return lines

    def cells_on(self, side: Side | None) -> Array:
        """Which cells touch a face; all of them for None."""
        if side is None:
            return np.ones(len(self.widths), bool)
        return self.position[:, side[0]] == side[1] * (self.mesh.cells[side[0]] - 1)

    def place(self, side: Side | None) -> tuple[list[Array], Array]:
        """Coordinates and signed weights (cells, *points) in the cells, or on one face."""
        if side not in self._places:
            cells, count = self.cells_on(side), len(self.mesh.edges)
            coordinates, weights = [], np.ones(1)
            for axis, line in enumerate(self._lines(side)):
                shape = [-1, *(self.mesh.orders[axis] if k == axis else 1 for k in range(count))]
                if side is not None and axis == side[0]:
                    coordinates.append(line.reshape([1] * (count + 1)))
                    weights = weights * (1 - 2 * side[1])
                    continue
                rows = line.reshape(self.mesh.cells[axis], -1)
                coordinates.append(rows[self.position[cells, axis].astype(int)].reshape(shape))
                unit = gauss(self.mesh.orders[axis])[1]
                weights = weights * np.outer(self.widths[cells, axis], unit).reshape(shape)
            self._places[side] = coordinates, weights.reshape(-1, *weights.shape[1:] or [1])
        return self._places[side]

    def base_matrices(self, side: Side | None) -> list[Array]:
        """Per axis, the base state's modes at the points of the cells or of a face."""
        bases = [
            shapes(m, q, False) for m, q in zip(self.mesh.modes, self.mesh.orders, strict=True)
        ]
        return [
            basis.ends[[side[1]]] if side is not None and axis == side[0] else basis.values
            for axis, basis in enumerate(bases)
        ]

    def dual_matrices(self, term: Term) -> list[Array]:
        """Per axis, the dual basis of a term at its points."""
        matrices = []
        for axis, basis in enumerate(self.space.shapes[term.equation]):
            if term.side is not None and axis == term.side[0]:
                matrices.append(basis.ends[[term.side[1]]])
            else:
                matrices.append(basis.slopes if axis == term.axis else basis.values)
        return matrices

    def state(self, base: Array, side: Side | None) -> Array:
        """Values (fields, cells, *points) of base coefficients (fields, all cells, *modes)."""
        return contract(base[:, self.cells_on(side)], self.base_matrices(side))

    def is_inherited(self, term: Term) -> bool:
        return self.inherited is not None and term.side == (self.mesh.time, 0)

    def _integrand(self, base: Array) -> Callable[[Term, Expr], Array]:
        states: dict[Side | None, Array] = {}

        def weighted(term: Term, expression: Expr) -> Array:
            coordinates, weights = self.place(term.side)
            if term.side not in states:
                inherited = self.inherited if self.is_inherited(term) else None
                states[term.side] = self.state(base, term.side) if inherited is None else inherited
            values = self.system.evaluate([expression], coordinates, list(states[term.side]))[0]
            if term.axis is not None:
                weights = weights / self.widths[:, term.axis].reshape(-1, *[1] * len(coordinates))
            return values * weights

        return weighted

    def test(self, term: Term, weighted: Array, local: Array) -> None:
        """Add a weighted integrand (cells, *points), times the dual basis, to (cells, local)."""
        tested = contract(weighted, [matrix.T for matrix in self.dual_matrices(term)])
        start, stop = self.space.offsets[term.equation : term.equation + 2]
        local[self.cells_on(term.side), start:stop] += tested.reshape(len(tested), -1)

    def residual(self, base: Array) -> Array:
        """∫ (F·∇D + R D) − ∮ D F·n for each dual basis function, (size + 1,)."""
        local, weighted = np.zeros(self.space.numbers.shape), self._integrand(base)
        for term in self.terms:
            self.test(term, weighted(term, term.expression), local)
        return self.space.assemble(local)

    def slopes(self, base: Array) -> Iterator[tuple[Term, int, Array]]:
        """(term, field, weighted derivative of the term by that field (cells, *points))."""
        weighted = self._integrand(base)
        for term in self.terms:
            if not self.is_inherited(term):
                for field, slope in self.system.jacobian(term.expression).items():
                    yield term, field, weighted(term, slope)


def kronecker(matrices: list[Array]) -> Array:
    return reduce(np.kron, matrices)
