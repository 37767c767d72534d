"""The dual fields on triangles: scalar, continuous, and two degrees above the base state."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_triangular

from dualnn.adaptive.algebra.cholesky import Skeleton
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.geometry.curves import length
from dualnn.mesh.triangulation import Triangulation
from dualnn.polynomials.dubiner import (
    EDGE_ENDS,
    EDGE_STARTS,
    barycentric,
    dubiner,
    edge_values,
    mode_analysis,
    mode_count,
    mode_slopes,
    mode_values,
    scaled_legendre,
    triangle_rule,
)

EXTRA = 2
"""With one degree more than the base state, the error stalls near 1e-7. Three gain nothing."""
SPARE_POINTS = 2
"""A cell's rule has so many more points along a side than the dual fields' degree."""
BALANCE = 0.3
"""Nested dissection leaves each half at least this share of the cells."""


@dataclass(frozen=True, eq=False)
class Shapes:
    """A dual field's functions in a cell, of which the first are `inner` ones.

    `values` (points, size) and `slopes` (2, points, size) are at the cell's Gauss points, and
    `on_edges` (3, points, size) at those of its edges. `modes` (3, modes, size) are those of the
    values and of the two slopes.
    """

    values: Array
    slopes: Array
    on_edges: Array
    modes: Array
    inner: int

    @property
    def size(self) -> int:
        return self.values.shape[1]


def continuous_modes(degree: int) -> Array:
    """The modes (modes, size) of the bubbles, then of the corners' and the edges' functions.

    Those of an edge are integrated Legendre polynomials on it. All are made orthogonal to the
    bubbles in their gradients, so that eliminating the bubbles cancels few digits.
    """
    points, weights = triangle_rule(degree + 1)
    shares = barycentric(points)
    shared = list(shares.T)
    for start, end in zip(shares.T[EDGE_STARTS], shares.T[EDGE_ENDS], strict=True):
        series = scaled_legendre(end - start, start + end, degree)
        shared += [
            (series[n] - (start + end) ** 2 * series[n - 2]) / np.sqrt(4 * n - 2)
            for n in range(2, degree + 1)
        ]
    analysis = mode_analysis(degree + 1, degree)
    bubbles = analysis @ (shares.prod(axis=1, keepdims=True) * dubiner(points, degree - 3))
    gradients = np.concatenate(mode_slopes(degree + 1, degree) * np.sqrt(weights)[:, None])
    orthonormal, triangle = np.linalg.qr(gradients @ bubbles)
    bubbles = solve_triangular(triangle, bubbles.T, trans="T").T
    outer = analysis @ np.transpose(shared)
    return np.hstack([bubbles, outer - bubbles @ (orthonormal.T @ (gradients @ outer))])


@cache
def shapes(kind: str, degree: int) -> Shapes:
    """For a base state's degree, a dual that is "continuous", "broken" or "uniform"."""
    top, order = degree + EXTRA, degree + EXTRA + SPARE_POINTS
    if kind == "continuous":
        modes, inner = continuous_modes(top), mode_count(top - 3)
    else:
        inner = mode_count(top - 1) if kind == "broken" else 0
        modes = np.eye(mode_count(top), max(inner, 1))
    values, slopes, edges = (
        own(order, top) @ modes for own in (mode_values, mode_slopes, edge_values)
    )
    return Shapes(
        values, slopes, edges, mode_analysis(order, top) @ np.array([values, *slopes]), inner
    )


def shared_labels(cells: Triangulation, degree: int) -> tuple[Array, Array]:
    """Labels (cells, shared) for the corners' and the edges' functions, which are equal where cells
    share one, and marks for those whose signs must change to agree."""
    modes = np.arange(degree - 1)
    on_edges = cells.vertices.size + cells.edges[..., None] * len(modes) + modes
    is_odd = (cells.backward[..., None] & (modes % 2 == 1)).reshape(len(cells), -1)
    labels = np.hstack([cells.vertices, on_edges.reshape(len(cells), -1)])
    return labels, np.pad(is_odd, ((0, 0), (3, 0)))


class DualSpace:
    """The functions of all dual fields on some cells, and the numbering of those that cells share.

    A cell's functions are listed by equation, at `spans`; `order` puts the `inner` ones first. The
    `signs` (cells, local), in the first listing, make them agree across edges.
    """

    def __init__(self, system: System, cells: Triangulation, degree: int) -> None:
        self.system, self.cells, self.degree = system, cells, degree
        kinds = list(map(self._kind, range(len(system.flux))))
        self.shapes = [shapes(kind, degree) for kind in kinds]
        self.spans = [
            slice(*s) for s in pairwise(np.cumsum([0, *(own.size for own in self.shapes)]))
        ]
        is_shared = np.concatenate([np.arange(own.size) >= own.inner for own in self.shapes])
        self.order, self.inner = np.argsort(is_shared, kind="stable"), int(np.sum(~is_shared))
        self.signs = np.ones((len(cells), len(self.order)))
        numbers, self._shared = [np.zeros((len(cells), 0), int)], 0
        for equation, kind in enumerate(kinds):
            if kind == "broken":
                continue
            own = np.zeros((len(cells), 1), int)
            if kind == "continuous":
                own, odd = self._numbered(equation)
                self.signs[:, self.spans[equation]][:, -own.shape[1] :] = np.where(odd, -1, 1)
            numbers.append(np.where(own < 0, -1, self._shared + own))
            self._shared += int(own.max()) + 1
        self._numbers = np.concatenate(numbers, axis=1)
        self._numbers[self._numbers < 0] = self._shared
        self.size = self._shared + self.inner * len(cells)
        self._skeletons: dict[int, Skeleton] = {}

    def _kind(self, equation: int) -> str:
        problem = self.system.problem
        assert problem.region is not None
        if equation in problem.uniform.equations:
            return "uniform"
        crosses = any(self.system.flux[equation][axis] != 0 for axis in problem.region.plane)
        return "continuous" if crosses else "broken"

    def _numbered(self, equation: int) -> tuple[Array, Array]:
        """A continuous dual's shared unknowns (cells, shared), which count from 0 and are −1 where
        it must vanish, and marks for the functions whose signs change."""
        cells = self.cells
        labels, is_odd = shared_labels(cells, self.degree + EXTRA)
        on_edges = labels[:, 3:].reshape(len(cells), 3, -1)
        kept = np.zeros(labels.max() + 1, bool)
        kept[labels] = True
        for wall in self.system.vanishing_walls(equation):
            owners, edges = cells.within(wall.edges)
            kept[on_edges[owners, edges]] = False
            for ends in EDGE_STARTS, EDGE_ENDS:
                kept[cells.vertices[owners, ends[edges]]] = False
        return np.where(kept, np.cumsum(kept) - 1, -1)[labels], is_odd

    @cached_property
    def columns(self) -> list[list[tuple[slice, slice]]]:
        """For each equation, its inner and its shared functions, and their places in `order`."""
        found, inner, shared = [], 0, self.inner
        for own in self.shapes:
            first = slice(own.inner), slice(inner, inner := inner + own.inner)
            second = slice(own.inner, None), slice(shared, shared := shared + own.size - own.inner)
            found.append([first, second])
        return found

    def skeleton(self, copies: int) -> Skeleton:
        if copies not in self._skeletons:
            cells, halves = np.arange(len(self.cells)), Halves(self.cells)
            self._skeletons[copies] = Skeleton(
                cells, halves, self._numbers, self._shared, copies, False
            )
        return self._skeletons[copies]


class Halves:
    """Cuts some of a mesh's cells in two, across few edges."""

    def __init__(self, cells: Triangulation) -> None:
        self.cells, self.centres = cells, cells.outline.mean(axis=1)

    @cached_property
    def _neighbours(self) -> Array:
        return self.cells.pairs // 3

    def __call__(self, group: Array) -> list[Array]:
        """Straight cuts suit an even mesh, and rings around the smallest cell a graded one."""
        centres, place = self.centres[group], np.full(len(self.cells), -1)
        x, y = centres.T
        rings = length(centres - centres[self.cells.diameters[group].argmin()])
        first = max(1, int(BALANCE * len(group)))
        options = []
        for key in x, y, x + y, x - y, rings:
            order = group[np.argsort(key, kind="stable")]
            place[order] = np.arange(len(group))
            ends = np.sort(place[self._neighbours], axis=1)
            low, high = (np.bincount(own, minlength=len(group)) for own in ends[ends[:, 0] >= 0].T)
            crossing = np.cumsum(low - high)[first - 1 : len(group) - first]
            counts = np.arange(first, len(group) - first + 1)
            costs = (1 + crossing) / (counts * (len(group) - counts))
            options.append((costs.min(), np.split(order, [counts[costs.argmin()]])))
        return min(options, key=lambda option: option[0])[1]


dual_space = lru_cache(maxsize=8)(DualSpace)
