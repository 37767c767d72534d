"""Meshes, and the spline spaces of the base state and the dual fields on them.

The dual fields are splines with knots repeated to C⁰ along the axes in which they are
differentiated, in an integrated Legendre basis, which keeps its digits at high degree.
"""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from dualnn.dual.cholesky import Skeleton
from dualnn.problem.box import Array, analysis, gauss, legendre
from dualnn.problem.system import System

EXTRA = 2
"""How many more modes than the base state a continuous dual field has in each cell."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Edges and base-state modes per axis. The marched `time` has one cell and even modes."""

    edges: tuple[Array, ...]
    modes: tuple[int, ...]
    time: int | None

    @cached_property
    def space(self) -> list[int]:
        """The axes that are not marched."""
        return [axis for axis in range(len(self.edges)) if axis != self.time]

    @cached_property
    def cells(self) -> tuple[int, ...]:
        return tuple(len(line) - 1 for line in self.edges)

    @cached_property
    def orders(self) -> tuple[int, ...]:
        """Gauss points in a cell, per axis."""
        return tuple(modes + EXTRA for modes in self.modes)

    def with_edges(self, axis: int, line: Array) -> "Mesh":
        return replace(self, edges=(*self.edges[:axis], line, *self.edges[axis + 1 :]))

    def cut(self, axis: int, marked: NDArray[np.bool_], shares: Array | float = 0.5) -> "Mesh":
        """The marked cells along an axis, each cut in two at a share of its width."""
        line = self.edges[axis]
        return self.with_edges(axis, np.union1d(line, (line[:-1] + shares * np.diff(line))[marked]))

    def halved(self) -> "Mesh":
        """Every cell bisected along every axis in space."""
        mesh = self
        for axis in self.space:
            mesh = mesh.cut(axis, np.ones(self.cells[axis], bool))
        return mesh

    def enriched(self, more: int = 2) -> "Mesh":
        return replace(self, modes=tuple(modes + more for modes in self.modes))


@dataclass(frozen=True)
class Shapes:
    """A basis on [0, 1]: values and slopes (order, size), and values at the ends (2, size)."""

    values: Array
    slopes: Array
    ends: Array
    _products: dict[tuple[bool, int | None], Array] = field(default_factory=dict)

    def products(self, sloped: bool, end: int | None) -> Array:
        """Weighted Legendre modes times the basis, (order, size, points), or at one end."""
        if (sloped, end) not in self._products:
            order = len(self.values)
            if end is None:
                modes, own = analysis(order, order), self.slopes if sloped else self.values
            else:
                modes, own = legendre(np.array([float(end)]), order).T, self.ends[[end]]
            self._products[sloped, end] = modes[:, None] * own.T
        return self._products[sloped, end]


@cache
def shapes(size: int, order: int, continuous: bool) -> Shapes:
    """Legendre polynomials, or two hats followed by bubbles, at `order` Gauss points."""
    series = np.polynomial.legendre
    # Columns of coefficients on [−1, 1].
    basis = np.diag(np.sqrt(2 * np.arange(size) + 1.0))
    if continuous:
        basis[:, 2:] = series.legint(basis[:-1, 1:-1], lbnd=-1, scl=0.5)
        basis[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    table = series.legvander(2 * gauss(order)[0] - 1, size - 1)
    slopes = series.legder(basis, scl=2)
    return Shapes(
        table @ basis,
        table[:, : len(slopes)] @ slopes,
        np.eye(2, size) if continuous else legendre(np.array([0.0, 1.0]), size),
    )


class DualSpace:
    """The basis of all dual fields on a mesh, and the numbering of those that cells share.

    A cell's functions in space are listed by equation, at `spans`; `order` puts the `inner` ones
    before those on its faces. Each is multiplied by every time mode. `size` counts the unknowns.
    """

    def __init__(
        self, system: System, cells: tuple[int, ...], modes: tuple[int, ...], time: int | None
    ) -> None:
        self.position = np.indices(cells).reshape(len(cells), -1)
        self.shapes: list[list[Shapes]] = []
        numbers, shared, total, count = [], [], 0, len(cells)
        for equation, row in enumerate(system.flux):
            self.shapes.append([])
            index, dropped, on_face = (np.zeros([1] * 2 * count, k) for k in (int, bool, bool))
            for axis in range(count):
                continuous = row[axis] != 0 and axis != time
                # Equal dual and base spaces in time give a discontinuous Galerkin step, which is
                # stable for every frequency and superconvergent where the next slice starts.
                size = modes[axis] + (0 if axis == time else EXTRA - (not continuous))
                self.shapes[-1].append(shapes(size, modes[axis] + EXTRA, continuous))
                if axis == time:
                    continue
                line = np.arange(cells[axis] * size).reshape(-1, size)
                gone, hats = np.zeros(line.shape, bool), np.zeros((1, size), bool)
                if continuous:
                    hats[0, :2] = True
                    line[:-1, 1] = line[1:, 0]
                    if axis in system.periodic:
                        line[-1, 1] = 0
                    vanishing = system.vanishing(equation)
                    gone[0, 0], gone[-1, 1] = ((axis, end) in vanishing for end in (0, 1))
                shape = [1] * 2 * count
                shape[axis], shape[count + axis] = -1, size
                index = index * line.size + line.reshape(shape)
                dropped, on_face = dropped | gone.reshape(shape), on_face | hats.reshape(shape)
            shared.append(on_face.ravel())
            index, dropped = (a.reshape(-1, on_face.size)[:, shared[-1]] for a in (index, dropped))
            used, compact = np.unique(index[~dropped], return_inverse=True)
            index[~dropped], index[dropped] = total + compact, -1
            total += len(used)
            numbers.append(index)
        self.sizes = list(map(len, shared))
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *self.sizes]))]
        self.order = np.argsort(np.concatenate(shared), kind="stable")
        self.inner = len(self.order) - int(np.concatenate(shared).sum())
        self.shape = len(self.order), 1 if time is None else modes[time]
        self.size = (total + self.inner * self.position.shape[1]) * self.shape[1]
        self._shared = (
            cells,
            np.concatenate(numbers, axis=1) % (total + 1),
            total,
            1 + (time is not None),
        )
        # Which of the Legendre modes that the Gauss points resolve are the base state's.
        self.in_base = np.ones(1, bool)
        for axis in (axis for axis in range(count) if axis != time):
            own = np.arange(modes[axis] + EXTRA) < modes[axis]
            self.in_base = np.outer(self.in_base, own).ravel()

    @cached_property
    def skeleton(self) -> Skeleton:
        return Skeleton(*self._shared)


dual_space = lru_cache(maxsize=16)(DualSpace)
