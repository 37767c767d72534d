"""Reference cells as tables: their corners, facets, polynomials and quadrature rules.

The cell of a mesh is a product of these simplices. A rectangle is two intervals, and a triangle is
one factor on its own. Integrals are means, so the weights of a rule add up to 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from dualnn.arrays import Array, grid_points
from dualnn.polynomials import dubiner, legendre


@dataclass(frozen=True, eq=False)
class Simplex:
    """The unit simplex, whose corner 0 is the origin and whose corner k lies on axis k.

    Attributes:
        entities: the corners of each vertex, each edge, and so on. The interior comes last.
        facets: which of the entities are its facets.
        modes: orthonormal polynomials (n, modes) up to a degree, at points (n, dimension). They
            are in ascending order of degree. The points may be a tensor.
        gradients: their derivatives (dimension, n, modes).
        hierarchical: for a degree, the modes (modes, functions) of functions that can be joined
            continuously, and the entity (functions,) of each. Those of an edge alternate between
            even and odd about its middle.
        nodal: the same for a basis whose mass matrix is as near to diagonal as can be had.
        spare_points: a cell's Gauss rule has so many more points along an edge than the degree.
    """

    entities: tuple[tuple[int, ...], ...]
    facets: tuple[int, ...]
    modes: Callable[[Any, int], Any]
    gradients: Callable[[Array, int], Array]
    hierarchical: Callable[[int], tuple[Array, Array]]
    nodal: Callable[[int], tuple[Array, Array]]
    spare_points: int

    @property
    def dimension(self) -> int:
        return len(self.entities[-1]) - 1

    @property
    def interior(self) -> int:
        """The entity that no other cell shares."""
        return len(self.entities) - 1

    @cached_property
    def corners(self) -> Array:
        """(dimension + 1, dimension)"""
        return np.eye(self.dimension + 1)[:, 1:]

    @cached_property
    def closures(self) -> Array:
        """Marks (facets, entities) for the entities that lie on each facet."""
        facets = [set(self.entities[facet]) for facet in self.facets]
        return np.array([[facet >= set(entity) for entity in self.entities] for facet in facets])

    def mode_count(self, degree: int) -> int:
        return math.comb(degree + self.dimension, self.dimension) if degree >= 0 else 0

    @cache  # noqa: B019
    def degree(self, mode_count: int) -> int:
        return next(degree for degree in range(mode_count) if self.mode_count(degree) == mode_count)


INTERVAL = Simplex(
    entities=((0,), (1,), (0, 1)),
    facets=(0, 1),
    modes=lambda points, degree: legendre.legendre(points[:, 0], degree + 1),
    gradients=lambda points, degree: legendre.legendre_derivatives(points[:, 0], degree + 1)[None],
    hierarchical=legendre.hats_and_bubbles,
    nodal=legendre.lobatto_lagrange,
    spare_points=3,  # exact for the product of two dual functions, which have two more degrees
)

TRIANGLE = Simplex(
    entities=((0,), (1,), (2,), (1, 2), (2, 0), (0, 1), (0, 1, 2)),
    facets=(3, 4, 5),
    modes=dubiner.dubiner,
    gradients=dubiner.dubiner_gradients,
    hierarchical=dubiner.continuous_modes,
    nodal=dubiner.continuous_modes,
    spare_points=4,  # one more, for the collapsed rule's weight and for a curved map
)


@dataclass(frozen=True, eq=False)
class Rule:
    """`points` (n, dimension) in a simplex or on one `facet` of it, with their `weights` (n,).

    They are a grid in collapsed coordinates, whose `shape` has one entry for each of those.
    """

    simplex: Simplex
    facet: int | None
    points: Array
    weights: Array
    shape: tuple[int, ...]


@cache
def grid_rule(
    simplex: Simplex, line: tuple[float, ...], shares: tuple[float, ...], facet: int | None = None
) -> Rule:
    """A rule on [0, 1] along each collapsed coordinate (Duffy's map of the cube)."""
    entity = simplex.entities[simplex.interior if facet is None else simplex.facets[facet]]
    origin, *others = simplex.corners[list(entity)]
    count = len(others)
    if not count:
        return Rule(simplex, facet, origin[None], np.ones(1), ())
    cube = grid_points([np.array(line)] * count)
    weights = math.factorial(count) * grid_points([np.array(shares)] * count).prod(axis=1)
    unit = cube.copy()
    for axis in range(1, count):
        unit[:, :axis] *= 1 - cube[:, [axis]]
        weights = weights * (1 - cube[:, axis]) ** axis
    return Rule(simplex, facet, origin + unit @ (others - origin), weights, (len(line),) * count)


@cache
def gauss_rule(simplex: Simplex, order: int, facet: int | None = None) -> Rule:
    """The rule with `order` Gauss points along each collapsed coordinate."""
    line, shares = legendre.gauss(order)
    return grid_rule(simplex, tuple(line), tuple(shares), facet)
