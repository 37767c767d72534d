"""The Gauss rules of the dual functional, in the domain and on its boundary."""

import math
from collections.abc import Sequence

import numpy as np

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.mesh.curved import TriangleMesh
from dualnn.mesh.intervals import grid_mesh
from dualnn.mesh.quadrature import PointRule, gauss_points
from dualnn.mesh.tags import Tags

DENSITY = 2
"""A region has so many times the points of a box, since its cells do not follow any knots."""
HIGHEST_ORDER = 20
"""The largest cells are bisected until this order gives so many points."""
ORDER_SHARE = 1 / 7
"""However many cells there are, their order is this share of the points along an axis, and 2."""


class Rules:
    """For these `edges` and `orders` along each axis. A region's triangles are about as fine."""

    def __init__(self, problem: Problem, edges: Sequence[Array], orders: Sequence[int]) -> None:
        region, lines = problem.region, dict(enumerate(edges))
        if region is None:
            self.mesh, self.orders = grid_mesh(lines), list(orders)
            return
        counts = [(len(lines.pop(axis)) - 1) * orders[axis] for axis in region.plane]
        cells, wanted = region.mesh, DENSITY * np.prod(counts)
        while len(cells) * HIGHEST_ORDER**2 < wanted:
            cells = cells.refined(cells.areas > cells.areas.max() / 2)
        order = int(max((wanted / len(cells)) ** 0.5, 2 + ORDER_SHARE * max(counts)))
        tags = Tags({part: part.edges for part in problem.region_boundaries})
        self.mesh = grid_mesh(lines).times(TriangleMesh(cells, tuple(region.plane), tags))
        self.orders = [order, *(orders[axis] for axis in lines)]

    @property
    def size(self) -> int:
        """The points in the domain."""
        pairs = zip(self.mesh.factors, self.orders, strict=True)
        return math.prod(len(factor) * order ** len(factor.axes) for factor, order in pairs)

    def on(self, part: BoundaryPart | None) -> PointRule:
        """An edge of a triangle has twice its order."""
        first, *others = self.orders
        first *= 2 if isinstance(part, RegionBoundary) else 1
        return gauss_points(self.mesh, [first, *others], part)
