"""The parts of a region's boundary, each of which has one set of conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from dualnn.arrays import Array
from dualnn.domain.regions import Region, nowhere
from dualnn.geometry.box import Side
from dualnn.language.places import BOUNDARY, ELSEWHERE, Place
from dualnn.language.statements import Placed, Statement, quoting
from dualnn.mesh.triangles import Rim
from dualnn.polynomials.legendre import gauss

EDGE_POINTS = 24
"""A wall's scattered points are drawn from so many on each of its edges."""


@dataclass(frozen=True, eq=False)
class Wall:
    """The marked `edges` (roots, 3) of a region, and the `conditions` on them.

    `sources` has, by equation, what is integrated over the wall for a uniform field.
    """

    region: Region
    edges: Array
    conditions: tuple[Statement, ...]
    sources: Mapping[int, Expr]

    @cached_property
    def rim(self) -> Rim:
        """At Gauss points of each edge."""
        return self.region.rim(self.edges, gauss(EDGE_POINTS)[0])

    @cached_property
    def lengths(self) -> Array:
        """The weights (edges, points) of those points."""
        return self.rim.speeds * gauss(EDGE_POINTS)[1]

    def scattered(self, uniform: Array) -> tuple[Array, Array]:
        """Points and normals (n, 2), from numbers (n,) in [0, 1). All edges get equally many."""
        chosen = (uniform * self.rim.speeds.size).astype(int)
        return self.rim.points.reshape(-1, 2)[chosen], self.rim.normals.reshape(-1, 2)[chosen]

    @cached_property
    def label(self) -> str:
        """Where it is, in the user's words."""
        region, shapes, left, words = self.region, self.region.shapes, self.edges, []
        if np.array_equal(left, region.roots.is_boundary) and not shapes.texts:
            return "on boundary"
        places = {f"on {name}": Place(edge=name) for name in shapes.texts}
        for axis, ends in zip(shapes.axes, shapes.levels.rectangle.T, strict=True):
            places |= {f"at {axis} = {end:.12g}": Place(((axis, end),)) for end in ends}
        for text, place in (places | {"on boundary": Place(edge=BOUNDARY)}).items():
            marks = region.lies_at(place)
            if (named := marks & left).any():
                if (marks & ~self.edges).any():
                    x, y = region.rim(named, np.array([0.5])).points[0, 0]
                    text += f" near ({x:.4g}, {y:.4g})"
                words.append(text)
                left = left & ~marks
        return " and ".join(words)


Border = Side | Wall
"""Where a condition holds: on a face of the box, or on a wall."""


def walls_of(
    region: Region, conditions: Sequence[Placed], sources: Sequence[tuple[int, Placed]]
) -> tuple[Wall, ...]:
    """The boundary, split by the conditions and the (equation, source) that hold on it."""
    lines = [*conditions, *(source for _, source in sources)]
    marks = [region.lies_at(line.place) for line in lines]
    named = np.zeros_like(region.roots.is_boundary)
    for condition, edges in zip(conditions, marks, strict=False):
        if condition.place not in (Place(edge=BOUNDARY), Place(edge=ELSEWHERE)):
            named |= edges
    for line, edges in zip(lines, marks, strict=True):
        if line.place.edge == ELSEWHERE:
            edges &= ~named
        if not edges.any():
            with quoting(line.text):
                raise nowhere(line.place)
    table = np.stack([region.roots.is_boundary, *marks], axis=-1)
    walls = []
    for row in np.unique(table[region.roots.is_boundary], axis=0)[::-1]:
        holds = row[1:]
        imposed = tuple(line for line, on in zip(conditions, holds, strict=False) if on)
        integrands: dict[int, Expr] = {}
        for (equation, source), on in zip(sources, holds[len(conditions) :], strict=True):
            if on:
                integrands[equation] = integrands.get(equation, sympy.S.Zero) + source.residual
        walls.append(Wall(region, (table == row).all(axis=-1), imposed, integrands))
    return tuple(walls)
