"""The parts of a region's boundary, each of which has one set of conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from dualnn.arrays import Array
from dualnn.domain.regions import Region, nowhere
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import NORMAL
from dualnn.language.locations import BOUNDARY, ELSEWHERE, Location
from dualnn.language.statements import Located, Statement, quoting
from dualnn.mesh.triangles import FacetPoints
from dualnn.polynomials.legendre import gauss

EDGE_POINTS = 24
"""A boundary part's scattered points are drawn from so many on each of its edges."""


@dataclass(frozen=True, eq=False)
class RegionBoundary:
    """The marked `edges` (coarse cells, 3) of a region's boundary, and the `conditions` on them.

    `sources` has, by equation, what is integrated over it for a uniform field.
    """

    region: Region
    edges: Array
    conditions: tuple[Statement, ...]
    sources: Mapping[int, Expr]

    @cached_property
    def facet_points(self) -> FacetPoints:
        """At Gauss points of each edge."""
        return self.region.facet_points(self.edges, gauss(EDGE_POINTS)[0])

    @cached_property
    def lengths(self) -> Array:
        """The weights (edges, points) of those points."""
        return self.facet_points.speeds * gauss(EDGE_POINTS)[1]

    def scattered(self, uniform: Array) -> tuple[Array, Array]:
        """Points and normals (n, 2), from numbers (n,) in [0, 1). All edges get equally many."""
        points, normals, speeds = self.facet_points
        chosen = (uniform * speeds.size).astype(int)
        return points.reshape(-1, 2)[chosen], normals.reshape(-1, 2)[chosen]

    @cached_property
    def label(self) -> str:
        """Where it is, in the user's words."""
        region, shapes, left, words = self.region, self.region.shapes, self.edges, []
        if np.array_equal(left, region.coarse.is_boundary) and not shapes.texts:
            return "on boundary"
        locations = {f"on {name}": Location(edge=name) for name in shapes.texts}
        for axis, ends in zip(shapes.axes, shapes.levels.rectangle.T, strict=True):
            locations |= {f"at {axis} = {end:.12g}": Location(((axis, end),)) for end in ends}
        for text, location in (locations | {"on boundary": Location(edge=BOUNDARY)}).items():
            marks = region.lies_at(location)
            if (named := marks & left).any():
                if (marks & ~self.edges).any():
                    x, y = region.facet_points(named, np.array([0.5])).points[0, 0]
                    text += f" near ({x:.4g}, {y:.4g})"
                words.append(text)
                left = left & ~marks
        return " and ".join(words)


BoundaryPart = BoxFace | RegionBoundary
"""Where a condition holds: on a face of the box, or on a part of a region's boundary."""


def normal_components(part: BoundaryPart) -> dict[int, Expr | int]:
    """The outward normal by axis, without the components that are always zero."""
    if isinstance(part, RegionBoundary):
        return dict(zip(part.region.plane, NORMAL, strict=True))
    return {part[0]: 2 * part[1] - 1}


def split_boundary(
    region: Region, conditions: Sequence[Located], sources: Sequence[tuple[int, Located]]
) -> tuple[RegionBoundary, ...]:
    """The boundary, split by the conditions and the (equation, source) that hold on it."""
    lines = [*conditions, *(source for _, source in sources)]
    marks = [region.lies_at(line.location) for line in lines]
    named = np.zeros_like(region.coarse.is_boundary)
    for condition, edges in zip(conditions, marks, strict=False):
        if condition.location not in (Location(edge=BOUNDARY), Location(edge=ELSEWHERE)):
            named |= edges
    for line, edges in zip(lines, marks, strict=True):
        if line.location.edge == ELSEWHERE:
            edges &= ~named
        if not edges.any():
            with quoting(line.text):
                raise nowhere(line.location)
    table = np.stack([region.coarse.is_boundary, *marks], axis=-1)
    found = []
    for row in np.unique(table[region.coarse.is_boundary], axis=0)[::-1]:
        holds = row[1:]
        imposed = tuple(line for line, on in zip(conditions, holds, strict=False) if on)
        integrands: dict[int, Expr] = {}
        for (equation, source), on in zip(sources, holds[len(conditions) :], strict=True):
            if on:
                integrands[equation] = integrands.get(equation, sympy.S.Zero) + source.residual
        found.append(RegionBoundary(region, (table == row).all(axis=-1), imposed, integrands))
    return tuple(found)
