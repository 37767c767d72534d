"""The spline spaces of the base state and the dual fields on a tensor mesh.

The dual fields are splines with knots repeated to C⁰ along the axes in which they are
differentiated, in an integrated Legendre basis, which keeps its digits at high degree.
"""

import math
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np

from dualnn.adaptive.algebra.cholesky import Skeleton
from dualnn.adaptive.tensor.mesh import EXTRA
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.polynomials.legendre import analysis, gauss, legendre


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
        self._system, self._cells, self._modes, self._time = system, cells, modes, time
        self._space = [axis for axis in range(len(cells)) if axis != time]
        equations = range(len(system.flux))
        self.shapes = [[self._shapes(i, axis) for axis in range(len(cells))] for i in equations]
        on_faces, numbers, self._shared = [], [], 0
        for equation in equations:
            on_face, own = self._face_unknowns(equation)
            on_faces.append(on_face)
            numbers.append(np.where(own < 0, -1, self._shared + own))
            self._shared += int(own.max(initial=-1)) + 1
        self._numbers = np.concatenate(numbers, axis=1)
        self._numbers[self._numbers < 0] = self._shared
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, on_faces)]))]
        self.order = np.argsort(np.concatenate(on_faces), kind="stable")
        self.inner = len(self.order) - int(np.concatenate(on_faces).sum())
        self.shape = len(self.order), 1 if time is None else modes[time]
        self.size = (self._shared + self.inner * math.prod(cells)) * self.shape[1]
        # Which of the Legendre modes that the Gauss points resolve are the base state's.
        self.in_base = np.ones(1, bool)
        for axis in self._space:
            own = np.arange(modes[axis] + EXTRA) < modes[axis]
            self.in_base = np.outer(self.in_base, own).ravel()

    def _is_continuous(self, equation: int, axis: int) -> bool:
        return axis != self._time and self._system.flux[equation][axis] != 0

    def _shapes(self, equation: int, axis: int) -> Shapes:
        modes, continuous = self._modes[axis], self._is_continuous(equation, axis)
        if axis == self._time:
            # Equal dual and base spaces in time give a discontinuous Galerkin step, which is
            # stable for every frequency and superconvergent where the next slice starts.
            size = modes
        elif continuous:
            size = modes + EXTRA
        else:
            size = modes + EXTRA - 1
        return shapes(size, modes + EXTRA, continuous)

    def _line(self, equation: int, axis: int) -> tuple[Array, Array, Array]:
        """Along one axis: the functions' numbers and whether they are dropped, each (cells, size),
        and whether they are hats, (1, size)."""
        size = self.shapes[equation][axis].values.shape[1]
        numbers = np.arange(self._cells[axis] * size).reshape(-1, size)
        dropped, hats = np.zeros(numbers.shape, bool), np.zeros((1, size), bool)
        if self._is_continuous(equation, axis):
            hats[0, :2] = True
            numbers[:-1, 1] = numbers[1:, 0]
            if axis in self._system.periodic:
                numbers[-1, 1] = 0
            vanishing = self._system.vanishing(equation)
            dropped[0, 0] = (axis, 0) in vanishing
            dropped[-1, 1] = (axis, 1) in vanishing
        return numbers, dropped, hats

    def _face_unknowns(self, equation: int) -> tuple[Array, Array]:
        """Which of a cell's functions of one dual lie on its faces, (local,), and their unknowns
        (cells, on faces), which count from 0 and are −1 where the dual must vanish."""
        count = len(self._cells)
        # The axes of these arrays are the cells along each axis, then the functions along each.
        index = np.zeros([1] * 2 * count, int)
        dropped: Array = np.zeros(index.shape, bool)
        on_face: Array = np.zeros(index.shape, bool)
        for axis in self._space:
            numbers, gone, hats = self._line(equation, axis)
            shape = [1] * 2 * count
            shape[axis], shape[count + axis] = -1, numbers.shape[1]
            index = index * numbers.size + numbers.reshape(shape)
            dropped = dropped | gone.reshape(shape)
            on_face = on_face | hats.reshape(shape)
        on_face = on_face.ravel()
        index = index.reshape(-1, on_face.size)[:, on_face]
        dropped = dropped.reshape(-1, on_face.size)[:, on_face]
        index[~dropped] = np.unique(index[~dropped], return_inverse=True)[1]
        index[dropped] = -1
        return on_face, index

    @cached_property
    def skeleton(self) -> Skeleton:
        cells = np.arange(len(self._numbers)).reshape(self._cells)
        is_chain = 1 < cells.size == max(self._cells)  # perhaps a closed one
        return Skeleton(cells, halves, self._numbers, self._shared, 1, reordered=is_chain)


def halves(box: Array) -> list[Array]:
    return np.array_split(box, 2, int(np.argmax(box.shape)))


dual_space = lru_cache(maxsize=16)(DualSpace)
