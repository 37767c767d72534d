"""Tags on the cells and facets of a coarse mesh of triangles, and the corners that they make."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from dualnn.arrays import Array
from dualnn.geometry.curves import cross, length, unit_vectors
from dualnn.mesh.coarse import CoarseMesh
from dualnn.mesh.triangulation import Triangulation
from dualnn.polynomials.dubiner import CORNERS, EDGE_ENDS, EDGE_STARTS

STRAIGHT = 1e-6
"""Angles within so many radians of a straight or a right one cause no singularity."""
AT_INTERFACES = 0.5
"""The exponent that is assumed where an interface has a corner, or meets another one or the
boundary."""


@dataclass(frozen=True, eq=False)
class Tags:
    """Marks (coarse cells, 3) for the `facets` of each part of the boundary, and (coarse cells,)
    for the `cells` of each subdomain."""

    facets: Mapping[Hashable, Array] = field(default_factory=dict)
    cells: Mapping[Hashable, Array] = field(default_factory=dict)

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
        return np.where(exponents > 1 - STRAIGHT, 1.0, exponents)[vertices]
