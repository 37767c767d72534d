"""Tags on the cells and facets of a coarse mesh of triangles, and the corners that they make."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from dualnn.arrays import Array
from dualnn.geometry.curves import cross, length, unit_vectors
from dualnn.mesh.coarse import CoarseMesh
from dualnn.mesh.triangulation import Triangulation
from dualnn.polynomials.dubiner import CORNERS, EDGE_ENDS, EDGE_STARTS

STRAIGHT = 1e-6
"""Angles within so many radians of a straight or a right one cause no singularity."""
AT_INTERFACES = 0.5
"""The exponent that is assumed where an interface has a corner, or meets another one or the
boundary, unless the materials make it less."""


class Diffusion(NamedTuple):
    """Of one equation: its `coefficients` (coarse cells, 3) beside each corner, and marks
    (coarse cells, 3) for the facets on which its field is `given`."""

    coefficients: Array
    given: Array


@dataclass(frozen=True, eq=False)
class Tags:
    """Marks (coarse cells, 3) for the `facets` of each part of the boundary, and (coarse cells,)
    for the `cells` of each subdomain. The `diffusions` tell how unequal those are."""

    facets: Mapping[Hashable, Array] = field(default_factory=dict)
    cells: Mapping[Hashable, Array] = field(default_factory=dict)
    diffusions: Sequence[Diffusion] = ()

    @lru_cache(maxsize=16)  # noqa: B019
    def corner_exponents(self, coarse: CoarseMesh) -> Array:
        """The exponent α of Laplace's equation at each corner, up to 1; (coarse cells, 3).

        It is π over the corner's angle, and half of that where two parts of the boundary meet.
        """
        vertices = coarse.vertices
        jacobians = Triangulation.of(coarse).mapped(CORNERS).jacobians
        edges = CORNERS[EDGE_STARTS] - CORNERS, CORNERS[EDGE_ENDS] - CORNERS
        first, second = (np.einsum("nkij,kj->nki", jacobians, edge) for edge in edges)
        turns = np.abs(np.arctan2(cross(first, second), (first * second).sum(axis=2)))
        angles = np.bincount(vertices.ravel(), turns.ravel()) + np.finfo(float).tiny ** 0.5

        def touching(marks: Array) -> Array:
            """For each vertex, how many marked edges end there."""
            ends = np.append(vertices[:, EDGE_STARTS][marks], vertices[:, EDGE_ENDS][marks])
            return np.bincount(ends, minlength=len(angles))

        parts = np.zeros(len(angles), int)
        for marks in self.facets.values():
            parts += touching(marks) > 0
        exponents = np.where(parts > 0, np.pi / (np.maximum(parts, 1) * angles), 1.0)
        inner = coarse.outlined & ~coarse.is_boundary
        # Within the region, an interface runs straight on if its two tangents cancel.
        leaving = np.zeros((len(angles), 2))
        for marks, tangents in (inner[:, EDGE_ENDS], first), (inner[:, EDGE_STARTS], second):
            np.add.at(leaving, vertices[marks], unit_vectors(tangents[marks]))
        is_kinked = (length(leaving) > STRAIGHT) | (touching(inner) > 4)
        exponents[is_kinked] = np.minimum(exponents[is_kinked], AT_INTERFACES)
        for vertex, diffusion in product(np.flatnonzero(is_kinked), self.diffusions):
            least = _least_exponent(coarse, turns, diffusion, vertices == vertex)
            exponents[vertex] = min(exponents[vertex], least)
        return np.where(exponents > 1 - STRAIGHT, 1.0, exponents)[vertices]


def _least_exponent(coarse: CoarseMesh, angles: Array, diffusion: Diffusion, fan: Array) -> float:
    """The least α > 0 for which r^α f(θ) solves div(k grad u) = 0 around the marked corners
    (coarse cells, 3). So (k f′)′ + α² k f = 0, and f is taken as linear in each of their angles."""
    cells, corners = np.nonzero(fan)
    sides = cells[:, None], np.column_stack([EDGE_STARTS[corners], EDGE_ENDS[corners]])
    nodes = np.unique(coarse.edges[sides], return_inverse=True)[1]
    k, widths = diffusion.coefficients[fan], np.maximum(angles[fan], STRAIGHT)
    if not (np.isfinite(k) & (k > 0)).all():
        return 1.0
    stiffness, mass = np.zeros((2, nodes.max() + 1, nodes.max() + 1))
    pairs = nodes[:, :, None], nodes[:, None]
    np.add.at(stiffness, pairs, np.multiply.outer(k / widths, [[1, -1], [-1, 1]]))
    np.add.at(mass, pairs, np.multiply.outer(k * widths / 6, [[2, 1], [1, 2]]))
    free = np.setdiff1d(nodes, nodes[diffusion.given[sides]])
    if not len(free):
        return 1.0
    squares = eigh(stiffness[np.ix_(free, free)], mass[np.ix_(free, free)], eigvals_only=True)
    # Where no value is given, the first is that of the constant.
    return float(np.abs(squares[int(len(free) == len(mass)) :]).min(initial=1) ** 0.5)
