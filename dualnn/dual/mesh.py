"""Meshes, and the spline spaces of the base state and the dual fields on them.

The dual fields are splines with knots repeated to C⁰ along the axes in which they are
differentiated, in an integrated Legendre basis, which keeps its digits at high degree.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import Legendre
from numpy.typing import NDArray

from dualnn.dual.piecewise import legendre
from dualnn.problem.box import Array, gauss
from dualnn.problem.system import System

EXTRA = 2
"""How many more modes than the base state a continuous dual field has in each cell."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cell edges and base-state modes per axis. The marched axis `time` has one cell."""

    edges: tuple[Array, ...]
    modes: tuple[int, ...]
    time: int | None

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(len(line) - 1 for line in self.edges)

    @property
    def orders(self) -> tuple[int, ...]:
        """Gauss points in a cell, per axis."""
        return tuple(modes + EXTRA for modes in self.modes)

    def with_edges(self, axis: int, line: Array) -> "Mesh":
        return replace(self, edges=(*self.edges[:axis], line, *self.edges[axis + 1 :]))

    def bisected(self, axis: int, marked: NDArray[np.bool_]) -> "Mesh":
        line = self.edges[axis]
        return self.with_edges(axis, np.union1d(line, ((line[1:] + line[:-1]) / 2)[marked]))

    def enriched(self) -> "Mesh":
        return replace(self, modes=tuple(modes + 2 for modes in self.modes))


@dataclass(frozen=True)
class Shapes:
    """A basis on [0, 1]: values and slopes (order, size), and values at the ends (2, size)."""

    values: Array
    slopes: Array
    ends: Array


@cache
def shapes(size: int, order: int, continuous: bool) -> Shapes:
    """Legendre polynomials, or two hats followed by bubbles, at `order` Gauss points."""
    basis = [Legendre.basis(k, [0, 1]) * np.sqrt(2 * k + 1) for k in range(size)]
    if continuous:
        hats = [Legendre([0.5, -0.5], [0, 1]), Legendre([0.5, 0.5], [0, 1])]
        basis = hats + [polynomial.integ(lbnd=0) for polynomial in basis[1:-1]]
    points = gauss(order)[0]
    return Shapes(
        np.stack([polynomial(points) for polynomial in basis], axis=1),
        np.stack([polynomial.deriv()(points) for polynomial in basis], axis=1),
        np.eye(2, size) if continuous else legendre(np.array([0.0, 1.0]), size),
    )


class DualSpace:
    """The basis and numbering of all dual fields on a mesh.

    `numbers` (cells, local) gives each local function's unknown; `size` stands for those that
    are dropped on a face where the field vanishes. `shared` (local,) marks those on cell faces.
    """

    def __init__(self, system: System, mesh: Mesh) -> None:
        self.shapes: list[list[Shapes]] = []
        numbers, shared, self.size = [], [], 0
        count = len(mesh.edges)
        for equation, row in enumerate(system.flux):
            self.shapes.append([])
            index, dropped, on_face = (
                np.zeros([1] * 2 * count, kind) for kind in (int, bool, bool)
            )
            for axis, (cells, modes) in enumerate(zip(mesh.cells, mesh.modes, strict=True)):
                continuous = row[axis] != 0 and axis != mesh.time
                # Equal dual and base spaces in time give a discontinuous Galerkin step, which is
                # stable for every frequency and superconvergent where the next slice starts.
                size = modes if axis == mesh.time else modes + EXTRA - (not continuous)
                self.shapes[-1].append(shapes(size, mesh.orders[axis], continuous))
                line = np.arange(cells * size).reshape(cells, size)
                gone, hats = np.zeros(line.shape, bool), np.zeros((1, size), bool)
                if continuous:
                    hats[0, :2] = True
                    line[:-1, 1] = line[1:, 0]
                    if axis in system.periodic:
                        line[-1, 1] = 0
                    gone[0, 0], gone[-1, 1] = (
                        (axis, e) in system.vanishing(equation) for e in (0, 1)
                    )
                others = tuple(k for k in range(2 * count) if k not in (axis, count + axis))
                index = index * line.size + np.expand_dims(line, others)
                dropped = dropped | np.expand_dims(gone, others)
                on_face = on_face | np.expand_dims(hats, others)
            used, compact = np.unique(index[~dropped], return_inverse=True)
            index[~dropped], index[dropped] = self.size + compact, -1
            self.size += len(used)
            numbers.append(index.reshape(int(np.prod(mesh.cells)), -1))
            shared.append(on_face.ravel())
        self.offsets = np.cumsum([0, *map(len, shared)])
        self.numbers = np.concatenate(numbers, axis=1) % (self.size + 1)
        self.shared = np.concatenate(shared)

    def assemble(self, local: Array) -> Array:
        """Sum cell vectors (cells, local) into one vector (size + 1,)."""
        return np.bincount(self.numbers.ravel(), local.ravel(), self.size + 1)
