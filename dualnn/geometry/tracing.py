"""The curves on which a smooth function is zero, found by its bounds so that none is missed.

A rectangle is quartered until, in each part, the function cannot be zero or its gradient keeps
about one direction (Plantinga and Vegter, 2004). The signs at the corners then show every curve.
"""

from collections.abc import Callable

import numpy as np

from dualnn.arrays import Array, grid_points
from dualnn.geometry.curves import Level, Traced, cross, length
from dualnn.geometry.zeros import bisected

FIRST_PARTS = 8
"""Along each axis, to begin with."""
MOST_QUARTERINGS = 18
"""Parts of 5e-7 of the rectangle are left as they are: they hold a singular point."""
MOST_PARTS = 30_000
STEADY_GRADIENT = 0.4
"""The gradient keeps its direction if it varies by less than this share of its length."""
SHORT_EDGE = 0.2
"""A polygon's edge below this share of its neighbour's is dropped: its direction says little."""

Bounds = Callable[[Array, Array], tuple[Array, Array, Array]]
"""From the lower and upper corners (n, 2) of rectangles to marks (n,) for those in which the
function may be zero, and the least and greatest derivatives (n, 2) there."""


class Untraceable(Exception):
    """A function's zeros are too many, or are no smooth curves."""


def traced(level: Level, bounds: Bounds, rectangle: Array) -> list[Traced]:
    """The curves within a rectangle, given by its corners (2, 2), on which a level is zero."""
    from scipy.spatial import Delaunay  # slow to import, and only regions need it

    nodes, near = _corners(bounds, rectangle)
    if not near:
        return []
    points = _scaled(nodes, rectangle)
    values = level(points)[0]
    triangles = Delaunay(nodes).simplices
    edges = nodes[triangles[:, 1:]] - nodes[triangles[:, :1]]
    areas = cross(edges[:, 0], edges[:, 1])
    triangles = np.where(areas[:, None] > 0, triangles, triangles[:, ::-1])
    triangles = triangles[np.isfinite(values[triangles]).all(axis=1)]
    curves = []
    for chain, closed in _chains(triangles, values > 0):
        zeros = bisected(lambda at: level(at)[0][:, None] > 0, *points[chain.T])
        polygon = _thinned(zeros, closed)
        if len(polygon) > (3 if closed else 1):
            curves.append(Traced(level, polygon, closed))
    return curves


def _scaled(unit: Array, rectangle: Array) -> Array:
    return np.where(unit == 1, rectangle[1], rectangle[0] + unit * (rectangle[1] - rectangle[0]))


def _corners(bounds: Bounds, rectangle: Array) -> tuple[Array, bool]:
    """The corners (n, 2) of all parts in the unit square, and whether any part may hold a zero."""
    quarters = grid_points([np.arange(2.0)] * 2)
    lows, size = grid_points([np.arange(FIRST_PARTS) / FIRST_PARTS] * 2), 1 / FIRST_PARTS
    corners, near = [], False
    for _ in range(MOST_QUARTERINGS):
        corners.append((lows[:, None] + size * quarters).reshape(-1, 2))
        if sum(map(len, corners)) > len(quarters) * MOST_PARTS:
            raise Untraceable
        may_vanish, least, greatest = bounds(
            _scaled(lows, rectangle), _scaled(lows + size, rectangle)
        )
        shortest = length(np.maximum(0, np.maximum(least, -greatest)))
        is_steady = length(greatest - least) < STEADY_GRADIENT * shortest
        near = near or bool((may_vanish & is_steady).any())
        size /= 2
        lows = (lows[may_vanish & ~is_steady, None] + size * quarters).reshape(-1, 2)
        if not len(lows):
            break
    return np.unique(np.concatenate(corners), axis=0), near


def _chains(triangles: Array, positive: Array) -> list[tuple[Array, bool]]:
    """Each curve's crossed edges (n, 2), from the positive node on its left to the other one, and
    whether it is closed."""
    signs = positive[triangles]
    mixed = signs.any(axis=1) & ~signs.all(axis=1)
    starts, signs = triangles[mixed], signs[mixed]
    ends, later = np.roll(starts, -1, axis=1), np.roll(signs, -1, axis=1)
    entering, leaving = signs & ~later, ~signs & later
    entries = zip(starts[entering].tolist(), ends[entering].tolist(), strict=True)
    exits = zip(ends[leaving].tolist(), starts[leaving].tolist(), strict=True)
    successors = dict(zip(entries, exits, strict=True))
    chains = []
    for first in [*sorted(successors.keys() - set(successors.values())), *sorted(successors)]:
        chain = [first]
        while chain[-1] in successors:
            chain.append(successors.pop(chain[-1]))
        if len(chain) > 1:
            chains.append((np.array(chain), chain[-1] == first))
    return chains


def _thinned(polygon: Array, closed: bool) -> Array:
    """A polygon without its very short edges. Its ends stay."""
    lengths = length(np.diff(polygon, axis=0))
    padded = np.pad(lengths, 2, mode="wrap" if closed else "edge")
    usual = np.lib.stride_tricks.sliding_window_view(padded, 5).max(axis=1)
    floor = 1e3 * np.spacing(np.abs(polygon).max())
    kept = [0]
    for index in range(1, len(polygon) - 1):
        gaps = length(polygon[index] - polygon[[kept[-1], -1]])
        least = max(SHORT_EDGE * usual[index], floor)
        if gaps.min() > least:
            kept.append(index)
    if len(kept) == 1 and length(polygon[-1] - polygon[0]) <= floor:
        return polygon[:1]
    return polygon[[*kept, -1]]
