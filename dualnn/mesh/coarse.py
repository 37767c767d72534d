"""The first triangles of a region, whose curved edges are blended into them.

Every later cell is a part of one of these, and inherits its map. So all meshes of a region
cover exactly the same points.
"""

from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander

from dualnn.arrays import Array
from dualnn.geometry.curves import cross, length
from dualnn.geometry.outline import ON_BOUNDARY
from dualnn.polynomials.dubiner import (
    CORNERS,
    EDGE_ENDS,
    EDGE_STARTS,
    barycentric,
    on_edges,
    triangle_rule,
)

BULGE_MODES = 18
DIFFERENTIATION = chebder(np.eye(BULGE_MODES))
"""From a Chebyshev series to that of its derivative."""
GRADIENTS = np.array([[-1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])
"""Those of the barycentric coordinates."""
EDGE_SAMPLES = 65
PADDING = 1e-3
"""Between those samples, an edge strays from them by less than this share of its length."""
NEWTON_STEPS = 30
ROUNDING = 1e-14
"""A point that is within this share of its coordinates from the boundary is on it too."""
STALLED = 1e-13
OVERHANG = 0.05
"""Newton's method may leave the unit triangle by so much, where the map is still one to one."""


def _chebyshev(coefficients: Any, z: Any) -> Any:
    """Series (n, modes, 2) at points (n, q), as (n, q, 2), by Clenshaw's recurrence."""
    z, later, last = z[..., None], 0.0, 0.0
    for mode in range(coefficients.shape[1] - 1, 0, -1):
        later, last = coefficients[:, None, mode] + 2 * z * later - last, later
    return coefficients[:, None, 0] + z * later - last


def blended(corners: Array, bulges: Array, unit: Array) -> tuple[Array, Array]:
    """Points (n, q, 2) and Jacobian matrices (n, q, 2, 2) of triangles at unit points (n, q, 2).

    The edge from corner a to corner b adds λₐλ_b Q(λ_b − λₐ), where Q is its Chebyshev series in
    `bulges` (n, 3, modes, 2). That vanishes on the other edges (Szabó and Babuška).
    """
    edges, shares = corners[:, 1:] - corners[:, :1], barycentric(unit)
    points = corners[:, None, 0] + unit @ edges
    jacobians = np.repeat(edges.swapaxes(1, 2)[:, None], unit.shape[1], axis=1)
    for edge, (start, end) in enumerate(zip(EDGE_STARTS, EDGE_ENDS, strict=True)):
        curved = np.flatnonzero(bulges[:, edge].any(axis=(1, 2)))
        if not len(curved):
            continue
        series, a, b = bulges[curved, edge], shares[curved, :, start], shares[curved, :, end]
        polynomials = chebvander(b - a, BULGE_MODES - 1)
        height, slope = polynomials @ series, polynomials[..., :-1] @ (DIFFERENTIATION @ series)
        a, b = a[..., None], b[..., None]
        points[curved] += a * b * height
        of_product = b * GRADIENTS[start] + a * GRADIENTS[end]
        of_argument = GRADIENTS[end] - GRADIENTS[start]
        jacobians[curved] += height[..., None] * of_product[..., None, :]
        jacobians[curved] += (a * b * slope)[..., None] * of_argument
    return points, jacobians


def determinants(jacobians: Array) -> Array:
    return cross(jacobians[..., 0], jacobians[..., 1])


@cache
def _derivative_table() -> Array:
    """What each corner and each mode of a bulge adds to the derivatives of a coordinate, at Gauss
    points and beside the corners; (terms, points, 2)."""
    terms = np.eye(3 + 3 * BULGE_MODES)[..., None].repeat(2, axis=2)
    corners, bulges = terms[:, :3], terms[:, 3:].reshape(len(terms), 3, BULGE_MODES, 2)
    within = np.concatenate([triangle_rule(8)[0], 0.999 * CORNERS + 0.001 / 3])[None]
    return blended(corners, bulges, within.repeat(len(terms), axis=0))[1][:, :, 0]


def least_jacobians(corners: Array, bulges: Array) -> Array:
    """The least determinant of each triangle's map, as a share of its mean magnitude; (n,)."""
    series = np.concatenate([corners - corners[:, :1], *bulges.swapaxes(0, 1)], axis=1)
    areas = determinants(np.tensordot(series, _derivative_table(), (1, 0)).swapaxes(1, 2))
    return areas.min(axis=1) / np.abs(areas).mean(axis=1)


def inverses(jacobians: Array) -> Array:
    """Of matrices (…, 2, 2); not finite where one is singular."""
    (a, b), (c, d) = np.moveaxis(jacobians, (-2, -1), (0, 1))
    adjugates = np.moveaxis(np.array([[d, -b], [-c, a]]), (0, 1), (-2, -1))
    return adjugates / determinants(jacobians)[..., None, None]


def _clipped(unit: Array) -> Array:
    shares = np.maximum(barycentric(unit), 0)
    return (shares / shares.sum(axis=-1, keepdims=True))[..., 1:]


def _by_newton(corners: Array, bulges: Array, points: Array, unit: Array) -> tuple[Array, Array]:
    """The unit points (n, 2) of one curved triangle that give some points, from first guesses, and
    marks (n,) for those that were reached.

    The unknowns are the way out from its sharpest corner, and the way across. In a cusp or a thin
    channel, the map is nearly linear in the second.
    """
    apex = length(corners[0, EDGE_ENDS] - corners[0, EDGE_STARTS]).argmin()
    origin, first, last = CORNERS[[apex, EDGE_STARTS[apex], EDGE_ENDS[apex]]]
    frame = np.array([first - origin, last - first])
    inverse, settled = inverses(frame), ROUNDING * np.abs(corners).max()
    out, across = ((unit - origin) @ inverse).T
    out = out.clip(OVERHANG, 1)
    across = (across / out).clip(OVERHANG, 1 - OVERHANG)
    unit = origin + np.stack([out, out * across], axis=1) @ frame
    active, is_exact = np.arange(len(points)), np.zeros(len(points), bool)
    for _ in range(NEWTON_STEPS):
        (reached,), (jacobians,) = blended(corners, bulges, unit[None, active])
        misses = points[active] - reached
        steps = np.nan_to_num(inverses(jacobians) @ misses[..., None], posinf=0, neginf=0)
        outwards, sideways = (steps[..., 0] @ inverse).T
        across = (across + (sideways - across * outwards) / out).clip(-OVERHANG, 1 + OVERHANG)
        out = (out + outwards).clip(OVERHANG * out, 1 + OVERHANG)
        moved = origin + np.stack([out, out * across], axis=1) @ frame
        is_exact[active] = length(misses) <= settled
        moving = ~is_exact[active] & (length(moved - unit[active]) > STALLED)
        unit[active] = moved
        active, out, across = active[moving], out[moving], across[moving]
        if not len(active):
            break
    return unit, is_exact


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """Triangles with their `corners` (n, 3, 2) anticlockwise, and the `bulges` of `blended`.

    Attributes:
        edges: (n, 3) numbers, which are equal for edges that are joined, periodically too.
        backward: (n, 3) marks for the edges that run against the direction of their number.
        outlined: (n, 3) marks for those on the boundary, a periodic face or an interface.
        bounds: the corners (2, 2) of a rectangle around them all.
    """

    corners: Array
    bulges: Array
    edges: Array
    backward: Array
    outlined: Array
    bounds: Array

    def __len__(self) -> int:
        return len(self.corners)

    def equals(self, other: "CoarseMesh") -> bool:
        pairs = ((getattr(self, part.name), getattr(other, part.name)) for part in fields(self))
        return self is other or all(np.array_equal(*pair) for pair in pairs)

    @property
    def size(self) -> float:
        return float(np.ptp(self.bounds, axis=0).max())

    @cached_property
    def is_curved(self) -> Array:
        """(n, 3)"""
        return np.asarray(self.bulges.any(axis=(2, 3)))

    @cached_property
    def is_boundary(self) -> Array:
        """(n, 3)"""
        return np.bincount(self.edges.ravel())[self.edges] == 1

    @cached_property
    def vertices(self) -> Array:
        """Numbers (n, 3) that are equal for corners which edges join. Where the region only
        touches itself at a point, nothing passes through, and they differ."""
        numbers = np.arange(self.edges.size).reshape(-1, 3)
        ends = np.stack([numbers[:, EDGE_STARTS], numbers[:, EDGE_ENDS]], axis=-1)
        ends = np.where(self.backward[..., None], ends[..., ::-1], ends).reshape(-1, 2)
        labels, earlier = numbers.ravel(), np.zeros(0, int)
        while not np.array_equal(labels, earlier):
            least = np.full((self.edges.max() + 1, 2), labels.size)
            np.minimum.at(least, self.edges.ravel(), labels[ends])
            earlier, labels = labels, labels.copy()
            np.minimum.at(labels, ends, least[self.edges.ravel()])
        return np.unique(labels, return_inverse=True)[1].reshape(-1, 3)

    def mapped(self, cells: Array, unit: Array) -> tuple[Array, Array]:
        """Points (n, q, 2) and Jacobian matrices (n, q, 2, 2) at unit points (n, q, 2)."""
        return blended(self.corners[cells], self.bulges[cells], unit)

    def tracked(self, cells: Array, unit: Any) -> Any:
        """The points (n, 2) alone, from a tensor (n, 2) that autograd follows."""
        shares = [1 - unit[:, 0] - unit[:, 1], unit[:, 0], unit[:, 1]]
        corners, bulges = unit.new_tensor(self.corners[cells]), unit.new_tensor(self.bulges[cells])
        points = sum(share[:, None] * corners[:, k] for k, share in enumerate(shares))
        for edge in np.flatnonzero(self.is_curved[cells].any(axis=0)):
            a, b = (shares[ends[edge]][:, None] for ends in (EDGE_STARTS, EDGE_ENDS))
            points = points + a * b * _chebyshev(bulges[:, edge], b - a)[:, 0]
        return points

    @cached_property
    def rectangles(self) -> Array:
        """The corners (n, 2, 2) of a rectangle around each."""
        samples = on_edges(np.linspace(0, 1, EDGE_SAMPLES)).reshape(1, -1, 2)
        lower, upper = self.corners.min(axis=1), self.corners.max(axis=1)
        curved = np.flatnonzero(self.is_curved.any(axis=1))
        points = self.mapped(curved, samples.repeat(len(curved), axis=0))[0]
        margins = PADDING * np.ptp(points, axis=1).max(axis=1, keepdims=True)
        lower[curved], upper[curved] = points.min(axis=1) - margins, points.max(axis=1) + margins
        return np.stack([lower, upper], axis=1)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """For points (n, 2), their cells (n,), or −1 outside, and their unit points (n, 2)."""
        slack = max(ON_BOUNDARY * self.size, ROUNDING * np.abs(self.bounds).max())
        order = np.argsort(points[:, 0])
        first = np.searchsorted(points[order, 0], self.rectangles[:, 0, 0] - slack)
        last = np.searchsorted(points[order, 0], self.rectangles[:, 1, 0] + slack, side="right")
        cells, units = np.full(len(points), -1), np.zeros((len(points), 2))
        gaps = np.full(len(points), slack)
        # The straight ones are cheap, and leave the others fewer points to try.
        for cell in sorted(
            np.flatnonzero(last > first).tolist(), key=lambda k: self.is_curved[k].any()
        ):
            near, (low, high) = order[first[cell] : last[cell]], self.rectangles[cell, :, 1]
            heights = points[near, 1]
            near = near[(low - slack <= heights) & (heights <= high + slack) & (gaps[near] > 0)]
            if len(near):
                unit, gap = self._inverse(cell, points[near])
                nearer = gap <= gaps[near]
                near = near[nearer]
                cells[near], units[near], gaps[near] = cell, unit[nearer], gap[nearer]
        return cells, units

    @np.errstate(all="ignore")
    def _inverse(self, cell: int, points: Array) -> tuple[Array, Array]:
        """Points (n, 2) of the unit triangle, and the distances (n,) by which they miss."""
        corners, bulges = self.corners[[cell]], self.bulges[[cell]]
        unit = (points - corners[0, 0]) @ inverses(corners[0, 1:] - corners[0, :1])
        is_exact = np.ones(len(points), bool)
        if self.is_curved[cell].any():
            unit, is_exact = _by_newton(corners, bulges, points, unit)
        gaps, beyond = np.zeros(len(points)), ~is_exact | (barycentric(unit) < 0).any(axis=1)
        unit[beyond] = _clipped(unit[beyond])
        gaps[beyond] = length(blended(corners, bulges, unit[None, beyond])[0][0] - points[beyond])
        return unit, gaps
