"""The curves on which a smooth function is zero, found by its bounds so that none is missed.

A rectangle is quartered until, in each part, the function cannot be zero or its gradient keeps
about one direction (Plantinga and Vegter, 2004). The signs at the corners then show every curve.
Near a singular point no part is small enough for that, and curves are continued into such parts.
"""

import numpy as np

from dualnn.arrays import Array, grid_points
from dualnn.geometry.continuation import Bounds, Untraceable, continued
from dualnn.geometry.curves import Level, Traced, length
from dualnn.geometry.delaunay import Delaunay
from dualnn.geometry.zeros import bisected

FIRST_PARTS = 8
"""Along each axis, to begin with."""
MOST_QUARTERINGS = 36
"""Parts of 4e-12 of the rectangle are left open: they hold a singular point."""
SQUARES, CROWD, CROWDED_SIZE = 32, 150, 2.0**-12
"""Towards a cusp, ever more parts are needed. They are left open too, once one of so many squares
along each axis has so many of them, below this size."""
MOST_PARTS = 30_000
STEADY_GRADIENT = 0.4
"""The gradient keeps its direction if it varies by less than this share of its length."""
SHORT_EDGE = 0.2
"""A polygon's edge below this share of its neighbour's is dropped: its direction says little."""


def traced(level: Level, bounds: Bounds, rectangle: Array) -> list[Traced]:
    """The curves within a rectangle, given by its corners (2, 2), on which a level is zero."""
    nodes, is_open, crowded = _corners(bounds, rectangle)
    points = _scaled(nodes, rectangle)
    values = level(points)[0]
    triangles = Delaunay(nodes, np.zeros(2), 1.0).triangles
    triangles = triangles[(triangles < len(nodes)).all(axis=1)]
    triangles = triangles[np.isfinite(values[triangles]).all(1) & ~is_open[triangles].all(1)]
    loops, lines = [], []
    for chain, closed in _chains(triangles, values > 0):
        zeros = bisected(lambda at: level(at)[0][:, None] > 0, *points[chain.T])
        polygon = _thinned(zeros, closed)
        if closed and len(polygon) > 3:
            loops.append(Traced(level, polygon, closed))
        elif not closed and len(polygon) > 1:
            lines.append(polygon)
    curves = loops + continued(level, bounds, lines, rectangle)
    reached = np.concatenate([np.zeros((0, 2)), *(curve.polygon for curve in curves)])
    for centre in _scaled((crowded + 0.5) / SQUARES, rectangle):
        if not (np.abs(reached - centre) < 1.5 * np.ptp(rectangle, 0) / SQUARES).all(1).any():
            raise Untraceable  # a whole curve may lie hidden there
    return curves


def _scaled(unit: Array, rectangle: Array) -> Array:
    return np.where(unit == 1, rectangle[1], rectangle[0] + unit * (rectangle[1] - rectangle[0]))


def _corners(bounds: Bounds, rectangle: Array) -> tuple[Array, Array, Array]:
    """The corners (n, 2) of all parts in the unit square, marks (n,) for those of open parts, and
    the indices (m, 2) of the crowded squares."""
    quarters = grid_points([np.arange(2.0)] * 2)
    lows, size = grid_points([np.arange(FIRST_PARTS) / FIRST_PARTS] * 2), 1 / FIRST_PARTS
    corners, left_open, crowded = [], [], [np.zeros((0, 2))]
    for remaining in reversed(range(MOST_QUARTERINGS)):
        corners.append((lows[:, None] + size * quarters).reshape(-1, 2))
        if sum(map(len, corners)) > len(quarters) * MOST_PARTS:
            raise Untraceable
        may_vanish, least, greatest = bounds(
            _scaled(lows, rectangle), _scaled(lows + size, rectangle)
        )
        shortest = length(np.maximum(0, np.maximum(least, -greatest)))
        is_steady = length(greatest - least) < STEADY_GRADIENT * shortest
        lows = lows[may_vanish & ~is_steady]
        squares, square, counts = np.unique(
            np.floor(SQUARES * lows), axis=0, return_inverse=True, return_counts=True
        )
        is_crowded = (counts > CROWD) & (size <= CROWDED_SIZE)
        stays = is_crowded[square.ravel()] | (remaining == 0)
        crowded.append(squares[is_crowded])
        left_open.append((lows[stays, None] + size * quarters).reshape(-1, 2))
        size /= 2
        lows = (lows[~stays, None] + size * quarters).reshape(-1, 2)
        if not len(lows):
            break
    # As complex numbers, points can be sorted and compared.
    nodes, of_open = (np.unique(np.concatenate(found) @ [1, 1j]) for found in (corners, left_open))
    return np.column_stack([nodes.real, nodes.imag]), np.isin(nodes, of_open), np.vstack(crowded)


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
