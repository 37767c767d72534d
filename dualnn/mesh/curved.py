"""A triangulation as the mesh of two axes, with its tags and its rules of refinement."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from torch import Tensor

from dualnn.arrays import Array
from dualnn.geometry.curves import length
from dualnn.mesh.bisection import Bisection
from dualnn.mesh.coarse import CoarseMesh, determinants, inverses
from dualnn.mesh.product import Mesh
from dualnn.mesh.reference import TRIANGLE, Rule
from dualnn.mesh.simplicial import TANGENT, CellMap, SimplicialMesh
from dualnn.mesh.tags import Tags
from dualnn.mesh.triangulation import Triangulation
from dualnn.polynomials.dubiner import EDGE_ENDS, EDGE_STARTS, constant_along_edges, mode_count

CELLS, LAYERS = range(2)
"""The directions of refinement: the cells, and the layers along each edge of the coarse mesh."""
CONCENTRATED = 20
"""The cells at a coarse corner hold a singularity if their squared error is so many times that of
the cells around them. They are then bisected several times at once, …"""
GAIN_PER_BISECTION = 6.0
"""… each of which lowers that error at most so much, as for r² log r; …"""
GAIN_PER_EXPONENT, LEAST_EXPONENT = 8.0, 0.1
"""… and for r^α by 4^α. More is assumed, as the corner's exponent may be half the true one; …"""
MOST_GAIN = 7e10
"""… but no more often than would gain this."""
FAR_OFF = 1e4
"""Any cell with so many times its share of the squared error is cut twice."""
SPREAD = 4
"""An error in layers is spread along them if it is so many times that in any one stack of cells."""
LAYERED = 0.5
"""A cell at the boundary holds a layer if so much of its higher modes varies only across it."""
BESIDE_LAYER = 10
"""A layer spoils the cells beside and behind that one, by up to so many times its own error."""
TRACKED_STEPS = 3
"""Each Newton step from the exact inverse of a map gives autograd one more order of it."""
BALANCE = 0.3
"""Nested dissection leaves each half at least this share of the cells."""


@dataclass(frozen=True, eq=False)
class TriangleMesh(SimplicialMesh):
    """Curved `triangles`, which inherit the `tags` of their coarse mesh.

    The tags belong to the problem, so a checkpoint does not hold them.
    """

    triangles: Triangulation
    axes: tuple[int, ...]
    tags: Tags = field(default=Tags(), compare=False)

    simplex = TRIANGLE

    def __len__(self) -> int:
        return len(self.triangles)

    @cached_property
    def key(self) -> bytes:
        return b"".join(self.triangles.names)

    def mapped(self, rule: Rule, cells: Array) -> CellMap:
        points, jacobians = self.triangles.mapped(rule.points, cells)
        if not self.is_curved:
            jacobians = jacobians[:, :1]
        factors = inverses(jacobians).T
        metric = {
            axis: list(np.ascontiguousarray(factors[index])) for index, axis in enumerate(self.axes)
        }
        if rule.facet is None:
            return CellMap(self._by_axis(points), metric, determinants(jacobians).T / 2, {})
        start, end = TRIANGLE.corners[[EDGE_STARTS[rule.facet], EDGE_ENDS[rule.facet]]]
        tangent = end - start
        shares = (rule.points - start) @ tangent / (tangent @ tangent)
        at = self.triangles.facet_points(cells, np.full(len(cells), rule.facet), shares)
        metric[TANGENT] = [component / at.speeds.T for component in tangent]
        return CellMap(self._by_axis(at.points), metric, at.speeds.T, self._by_axis(at.normals))

    def _by_axis(self, vectors: Array) -> dict[int, Array]:
        """(n, points, 2) as an array (points, n) for each axis."""
        return dict(zip(self.axes, np.ascontiguousarray(vectors.T), strict=True))

    @cached_property
    def entities(self) -> Array:
        vertices = self.triangles.vertices
        edges = vertices.max() + 1 + self.triangles.edges
        return np.column_stack([vertices, edges, edges.max() + 1 + np.arange(len(self))])

    @cached_property
    def flipped(self) -> Array:
        return np.pad(self.triangles.backward, ((0, 0), (3, 1)))

    def halves(self, cells: Array) -> Sequence[Array]:
        """Straight cuts suit an even mesh, and rings around the smallest cell a graded one."""
        centres, position = self.triangles.outline[cells].mean(axis=1), np.full(len(self) + 1, -1)
        neighbours = self.neighbours[cells] // 3
        x, y = centres.T
        rings = length(centres - centres[self.diameters[cells].argmin()])
        least = max(1, int(BALANCE * len(cells)))
        counts, options = np.arange(least, len(cells) - least + 1), []
        for key in x, y, x + y, x - y, rings:
            order = np.argsort(key, kind="stable")
            position[cells[order]] = np.arange(len(cells))
            beside = position[neighbours[order]]
            # Each cell opens its edges to later cells, and closes those to earlier ones.
            opened = np.sign(beside - np.arange(len(cells))[:, None]) * (beside >= 0)
            crossing = np.cumsum(opened.sum(axis=1))[counts - 1]
            costs = (1 + crossing) / (counts * (len(cells) - counts))
            options.append((costs.min(), np.split(cells[order], [counts[costs.argmin()]])))
        return min(options, key=lambda option: option[0])[1]

    @property
    def is_curved(self) -> bool:
        return bool(self.triangles.coarse.is_curved.any())

    def locate(self, points: Array) -> tuple[Array, Array]:
        coarse_cells, in_coarse = _in_coarse(self.triangles.coarse, points.astype(float).tobytes())
        cells, unit = np.full(len(points), -1), np.full(points.shape, 1 / 3)
        inside = coarse_cells >= 0
        cells[inside], unit[inside] = self.triangles.descend(
            coarse_cells[inside], in_coarse[inside]
        )
        return cells, unit

    def tracked(self, points: Tensor) -> tuple[Array, Tensor]:
        cells, plain = self.locate(points.numpy(force=True))
        owners, unit = self.triangles.only(cells), points.new_tensor(plain)
        if points.requires_grad:
            with np.errstate(all="ignore"):  # the map is singular in the tip of a cusp
                inverse = inverses(owners.mapped(plain[:, None]).jacobians[:, 0])
            metric = points.new_tensor(np.nan_to_num(inverse, posinf=0, neginf=0))
            corners = points.new_tensor(owners.corners)
            for _ in range(TRACKED_STEPS):
                mapped = corners[:, 0] + (unit[:, None] @ (corners[:, 1:] - corners[:, :1]))[:, 0]
                miss = points - owners.coarse.tracked(owners.coarse_cell, mapped)
                unit = unit + (metric @ (miss - miss.detach())[..., None])[..., 0]
        return cells, unit

    def is_related(self, other: Self) -> bool:
        return self.triangles.coarse.equals(other.triangles.coarse)

    def with_cells_of(self, other: Self) -> Self:
        return self.on(other.triangles)

    def index(self, other: Self) -> Array:
        is_related = self.is_related(other)
        return self.triangles.index(other.triangles) if is_related else super().index(other)

    def find(self, other: Self, cells: Array, unit: Array) -> tuple[Array, Array]:
        chosen = other.triangles.only(cells)
        if not self.is_related(other):
            return self.locate(chosen.mapped(unit).points.reshape(-1, 2))
        in_coarse = chosen.in_coarse(unit).reshape(-1, 2)
        return self.triangles.descend(np.repeat(chosen.coarse_cell, len(unit)), in_coarse)

    @cached_property
    def facet_tags(self) -> Mapping[Hashable, Array]:
        return {tag: self.triangles.on_edges(marks) for tag, marks in self.tags.facets.items()}

    @cached_property
    def cell_tags(self) -> Mapping[Hashable, Array]:
        return {tag: marks[self.triangles.coarse_cell] for tag, marks in self.tags.cells.items()}

    @property
    def bounds(self) -> Array:
        return self.triangles.coarse.bounds

    @property
    def volumes(self) -> Array:
        return self.triangles.areas

    @property
    def diameters(self) -> Array:
        return self.triangles.diameters

    @property
    def thicknesses(self) -> Array:
        return self.triangles.thicknesses

    @cached_property
    def corner_exponents(self) -> Array:
        triangles = self.triangles
        exponents = self.tags.corner_exponents(triangles.coarse)
        at_corners = exponents[triangles.coarse_cell[:, None], triangles.coarse_corners]
        return np.where(triangles.coarse_corners >= 0, at_corners, 1).min(axis=1)

    @property
    def parts(self) -> tuple[int, ...]:
        return len(self), len(self.triangles.layers)

    def largest(self, values: Array) -> list[Array]:
        cells, edges = self.triangles.divisible
        in_layers = np.zeros(len(self.triangles.layers))
        np.maximum.at(in_layers, self.triangles.coarse_edge_of(cells, edges), values[cells])
        return [values, in_layers]

    def by_direction(self, errors: Array, modes: Array, degree: int) -> list[Array]:
        triangles = self.triangles
        cells, edges = triangles.divisible
        across = np.square(constant_along_edges(degree)[edges].swapaxes(1, 2) @ modes[:, cells])
        higher = np.square(modes[:, cells, mode_count(degree // 2) :])
        is_layer = across.sum(axis=(2, 3)) > LAYERED * higher.sum(axis=(2, 3))
        in_cells, in_layers = errors.copy(), np.zeros((len(errors), len(triangles.layers)))
        for row, index in np.argwhere(is_layer):
            cell, edge = cells[index], edges[index]
            ends = np.delete(triangles.vertices[cell], edge)
            touching = np.isin(triangles.vertices, ends).sum(axis=1)
            beside = triangles.in_parents(touching)[triangles.parent] > 0
            beside &= errors[row] <= BESIDE_LAYER * errors[row, cell]
            beside[cells] = cells == cell
            in_layers[row, triangles.coarse_edge_of(cell, edge)] += in_cells[row, beside].sum()
            in_cells[row, beside] = 0
        return [in_cells, in_layers]

    def prefers_higher_degree(self, errors: Sequence[Array]) -> bool:
        """It does if the error is spread along layers, which bisection would make no thinner."""
        total = sum(float(parts.sum()) for parts in errors)
        is_layered = np.bincount(self.triangles.parent) > 1
        stacks = self.triangles.in_parents(errors[CELLS].astype(float))[is_layered]
        return bool(total / 2 < stacks.sum() > SPREAD * stacks.max(initial=0) and total < FAR_OFF)

    def on(self, triangles: Triangulation) -> Self:
        """Other triangles of the same coarse mesh."""
        return self if triangles is self.triangles else replace(self, triangles=triangles)

    def bisected(self) -> Self:
        parents = self.triangles.bisection
        depths = parents.depth + 2
        return self.on(self.triangles.with_bisection(_deepened(parents, depths, depths)))

    def refined(self, marks: Sequence[Array], errors: Sequence[Array], graded: bool) -> Self:
        """Corners are graded even in time, since bisections can always be undone."""
        triangles, parents = self.triangles, self.triangles.bisection
        is_marked = triangles.in_parents(marks[CELLS]) > 0
        excess = len(parents) * triangles.in_parents(errors[CELLS])
        depths = parents.depth + np.where(excess > FAR_OFF, 2, 1) * is_marked
        exponents = np.ones(len(parents))
        np.minimum.at(exponents, triangles.parent, self.corner_exponents)
        at_corners = _graded(parents, depths, excess, exponents)
        finer = triangles.with_bisection(_deepened(parents, depths, at_corners))
        more = np.where(len(parents) * errors[LAYERS] > FAR_OFF, 2, 1) * marks[LAYERS]
        return self.on(finer.with_layers(triangles.layers + more))

    def overlaid(self, other: Self, cells: Array | None = None) -> Self:
        triangles = other.triangles
        if cells is not None:
            if not cells.any():
                return self
            kept = triangles.bisection.among(np.unique(triangles.parent[cells]))
            triangles = triangles.with_bisection(kept)
        return self.on(self.triangles.overlaid(triangles))

    def thinned(self, coarsest: Self) -> Self:
        merged = self.coarsened(CELLS, self.mergers(CELLS, coarsest, 0)).triangles
        return coarsest.on(merged.with_layers(merged.layers - 1))

    def mergers(self, direction: int, coarsest: Self, turn: int) -> Array:
        """A label is the vertex that goes, or the coarse edge that loses a layer."""
        if direction == CELLS:
            return self.triangles.bisection.removable(coarsest.triangles.bisection)
        return np.flatnonzero(self.triangles.layers > coarsest.triangles.layers)

    def merger_sums(self, direction: int, labels: Array, values: Array) -> Array:
        parents = self.triangles.bisection
        touching = (
            parents.vertices[:, :1] == labels if direction == CELLS else _touching(parents, labels)
        )
        return np.array(list(map(self.triangles.in_parents, values))) @ touching

    def coarsened(self, direction: int, labels: Array) -> Self:
        triangles = self.triangles
        if direction == CELLS:
            return self.on(triangles.with_bisection(triangles.bisection.without(labels)))
        is_merged = np.isin(range(len(triangles.layers)), labels)
        return self.on(triangles.with_layers(triangles.layers - is_merged))


def triangles_of(mesh: Mesh) -> TriangleMesh:
    """The factor in the plane of a region's mesh."""
    assert isinstance(mesh.factors[0], TriangleMesh)
    return mesh.factors[0]


@lru_cache(maxsize=2)
def _in_coarse(coarse: CoarseMesh, points: bytes) -> tuple[Array, Array]:
    """An expression takes each of its fields at the same points."""
    return coarse.locate(np.frombuffer(points).reshape(-1, 2))


def _touching(cells: Bisection, labels: Array) -> Array:
    """Marks (cells, n) for those with a corner on each of some coarse edges (n,)."""
    on_edge = np.zeros((cells.vertices.max() + 1, cells.coarse.edges.max() + 1), bool)
    owners, edges = cells.within(cells.coarse.outlined)
    for ends in EDGE_STARTS, EDGE_ENDS:
        on_edge[cells.vertices[owners, ends[edges]], cells.coarse_edge_of(owners, edges)] = True
    return np.asarray(on_edge[:, labels][cells.vertices].any(axis=1))


def _deepened(cells: Bisection, depths: Array, at_corners: Array) -> Bisection:
    """The cells bisected down to some depths (cells,), and their parts at a coarse corner to
    others."""
    finer = cells
    while True:
        is_corner = (finer.coarse_corners >= 0).any(axis=1)
        wanted = np.where(
            is_corner, finer.inherited(cells, at_corners), finer.inherited(cells, depths)
        )
        finer, last = finer.refined(wanted > finer.depth), finer
        if finer is last:
            return finer


def _graded(cells: Bisection, depths: Array, excess: Array, exponents: Array) -> Array:
    """How deep each cell's parts at a coarse corner should become, (cells,)."""
    is_marked, depths = (depths > cells.depth) & (cells.depth > 1), depths.copy()
    for vertex in np.unique(cells.vertices[(cells.coarse_corners >= 0) & is_marked[:, None]]):
        fan = (cells.vertices == vertex).any(axis=1)
        around = np.isin(cells.vertices, cells.vertices[fan]).any(axis=1) & ~fan
        worst = excess[fan].max()
        if worst > CONCENTRATED * excess[around].max(initial=0) and worst > 1:
            exponent = max(exponents[fan].min(), LEAST_EXPONENT)
            gain = min(GAIN_PER_BISECTION, GAIN_PER_EXPONENT**exponent)
            count = np.log(min(worst, MOST_GAIN)) / np.log(gain)
            depths[fan] = np.maximum(depths[fan], cells.depth[fan].min() + int(np.ceil(count)))
    return depths
