"""Gauss rules over a region, its boundary parts and its time, from its mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.polynomials.dubiner import triangle_rule
from dualnn.polynomials.legendre import composite_gauss, gauss

DENSITY = 2
"""A region has so many times the points of a box, since its cells do not follow any knots."""
HIGHEST_ORDER = 20
"""The largest cells are bisected until this order gives so many points."""
ORDER_SHARE = 1 / 7
"""However many cells there are, their order is this share of the points along an axis, and 2."""


class PointRule(NamedTuple):
    """`points` (N, axes) and `weights` (N,); on a boundary in space, with `normals` (N, 2)."""

    points: Array
    weights: Array
    normals: Array | None


class RegionRules:
    """About as fine as those of a box with these `edges` and `orders` along each axis."""

    def __init__(self, problem: Problem, edges: Sequence[Array], orders: Sequence[int]) -> None:
        assert problem.region is not None
        self.problem, self.cells = problem, problem.region.mesh
        counts = [(len(edges[axis]) - 1) * orders[axis] for axis in problem.region.plane]
        wanted = DENSITY * np.prod(counts)
        while len(self.cells) * HIGHEST_ORDER**2 < wanted:
            self.cells = self.cells.refined(self.cells.areas > self.cells.areas.max() / 2)
        self.order = int(max((wanted / len(self.cells)) ** 0.5, 2 + ORDER_SHARE * max(counts)))
        self.in_time = np.zeros(1), np.ones(1)
        if problem.time is not None:
            self.in_time = composite_gauss(np.asarray(edges[problem.time]), orders[problem.time])

    @property
    def size(self) -> int:
        """The points in the region."""
        return len(self.cells) * self.order**2 * len(self.in_time[0])

    def on(self, part: BoundaryPart | None) -> PointRule:
        (times, shares), normals = self.in_time, None
        if isinstance(part, RegionBoundary):
            along, weights = gauss(2 * self.order)
            facets = self.cells.within(part.edges)
            in_plane, normals, speeds = self.cells.facet_points(*facets, along)
            weights = speeds * weights
            normals = normals.reshape(-1, 2).repeat(len(times), axis=0)
        else:
            geometry = self.cells.geometry(self.order)
            in_plane, weights = geometry.points, geometry.areas * triangle_rule(self.order)[1]
            if part is not None:
                times, shares = np.array([self.problem.box.position(part)]), np.ones(1)
        points = in_plane.reshape(-1, 2).repeat(len(times), axis=0)
        if self.problem.time is not None:
            points = np.insert(points, self.problem.time, np.tile(times, weights.size), axis=1)
        return PointRule(points, np.outer(weights, shares).ravel(), normals)
