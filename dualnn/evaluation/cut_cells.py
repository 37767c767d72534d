"""Gauss rules for triangles through which a switch changes.

If it parts one corner from the other two, each ray from that corner meets it once. The rays are cut
there, and the integrand is smooth on both sides, also from ray to ray.
"""

from collections.abc import Callable

import numpy as np

from dualnn.arrays import Array
from dualnn.evaluation.hidden import first_change
from dualnn.mesh.reference import TRIANGLE
from dualnn.polynomials.legendre import gauss

INSIDE = 1e-9
"""A corner's sign is taken this share of the way to the middle, where the cell's map is regular."""


def lone_corners(switch: Callable[[Array], Array]) -> Array:
    """The corner (n,) that has another sign than the others, or −1, in each of n triangles.

    The `switch` gives its values (n, q) at unit points (q, 2) of all of them.
    """
    signs = switch(TRIANGLE.corners + INSIDE * (1 / 3 - TRIANGLE.corners)) > 0
    is_lone = signs != (signs.sum(axis=1, keepdims=True) > 1)
    return np.where(is_lone.any(axis=1), is_lone.argmax(axis=1), -1)


def cut_rule(switch: Callable[[Array], Array], corners: Array, order: int) -> tuple[Array, Array]:
    """The unit points (n, q, 2) and weights (n, q) for triangles with some lone `corners` (n,).

    The `switch` gives its values (n, q) at unit points (n, q, 2) of each.
    """
    (nodes, weights), count = gauss(order), len(corners)
    apex, start, end = (TRIANGLE.corners[(corners + step) % 3][:, None] for step in range(3))
    rays = start + nodes[:, None] * (end - start) - apex

    def along_rays(shares: Array) -> Array:
        return (apex[:, None] + shares[..., None] * rays[:, :, None]).reshape(count, -1, 2)

    probes = np.array([INSIDE, *nodes, 1 - INSIDE])
    roots = first_change(switch(along_rays(probes)).reshape(-1, len(probes)), probes)
    roots = np.nan_to_num(roots, nan=0.5).reshape(count, order, 1)
    shares = np.concatenate([roots * nodes, roots + (1 - roots) * nodes], axis=2)
    lengths = np.concatenate([roots * weights, (1 - roots) * weights], axis=2)
    return along_rays(shares), (weights[:, None] * shares * lengths).reshape(count, -1)
