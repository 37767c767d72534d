"""Curves of zeros, continued step by step where bounds could not tell them apart.

That is so near a cusp or a crossing. A step follows the tangent, and Newton's method returns to the
zeros (Allgower and Georg, 1990). The gradient may change only a little on the way, which keeps a
step off the other side of a cusp. At a singular point, the steps shrink to nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dualnn.arrays import Array
from dualnn.geometry.curves import Level, Traced, cross, length, turned, unit_vectors

TRIALS = np.arange(1, 13) / 6
"""These multiples of the last step are tried at once, and the longest good one is taken."""
CORRECTIONS = 6
STEADY, TURN, SETTLED = 0.6, 0.25, 1e-2
"""In a good step, the gradient's length changes by less than the first share, and its direction by
fewer radians than the second. The last correction is below the third share of the step."""
CLEAN = 1e-6
"""Where that correction is above this share, rounding blurs the curve."""
SHORTEST_STEP, STRAIGHT_END = 1e-13, 1e-7
"""As shares of the rectangle. A curve runs straight over at least the second to a singular end."""
MOST_STEPS = 400
LONG_STEP = 2.0**-12
"""As a share of the rectangle. Shorter steps are many, and are not worth the cost of bounds."""

Bounds = Callable[[Array, Array], tuple[Array, Array, Array]]
"""From the lower and upper corners (n, 2) of rectangles to marks (n,) for those in which the
function may have a zero that is wanted, and the least and greatest derivatives (n, 2) there."""


class Untraceable(Exception):
    """A function's zeros are too many, or are no smooth curves."""


@dataclass(eq=False)
class _Branch:
    """A polygon (n, 2), and whether it begins and ends at a singular point."""

    polygon: Array
    singular: list[bool]
    closed: bool = False


def continued(
    level: Level, bounds: Bounds, polygons: list[Array], rectangle: Array
) -> list[Traced]:
    """The curves along open polygons (n, 2) that have positive values to their left. Each goes on
    until it leaves a rectangle (2, 2), joins another one, ends at a singular point, or is no longer
    wanted, as where another branch of a piecewise function holds."""
    branches = [_Branch(polygon, [False, False]) for polygon in polygons]
    for branch in list(branches):
        while branch in branches and not branch.closed:
            heads = np.array([other.polygon[0] for other in branches])
            branch.polygon, branch.singular[1], met = _walk(
                level, bounds, branch.polygon, 1, heads, rectangle
            )
            if met is None:
                break
            other = branches[met]
            branch.closed = other is branch
            rest = other.polygon[:1] if branch.closed else branches.pop(met).polygon
            branch.polygon = np.concatenate([branch.polygon, rest])
            if other in branches or other.singular[1]:
                branch.singular[1] = other.singular[1]
                break
    for branch in (branch for branch in branches if not branch.closed):
        polygon, branch.singular[0], _ = _walk(
            level, bounds, branch.polygon[::-1], -1, np.zeros((0, 2)), rectangle
        )
        branch.polygon = polygon[::-1].copy()
    _share_tips(branches)
    return [curve for branch in branches for curve in _curves(level, branch)]


def _walk(
    level: Level, bounds: Bounds, polygon: Array, sense: int, heads: Array, rectangle: Array
) -> tuple[Array, bool, int | None]:
    """A polygon continued with or against the `sense` of the curve, whether it then ends at a
    singular point, and which of some `heads` (n, 2) of polygons comes next, if any."""
    points, size = list(polygon), np.ptp(rectangle, axis=0).max()
    step, clean = float(length(polygon[-1] - polygon[-2])) / 2, len(polygon)
    for _ in range(MOST_STEPS):
        here = points[-1]
        if not ((rectangle[0] < here) & (here < rectangle[1])).all():
            return np.array(points), False, None
        if step > LONG_STEP * size and not bounds(here[None] - step, here[None] + step)[0].any():
            return np.array(points), False, None
        if step < SHORTEST_STEP * size:
            kept = np.array(points[: min(clean, len(points) - 1)])
            far = np.flatnonzero(length(kept - here) > STRAIGHT_END * size)
            return np.vstack([kept[: far.max(initial=0) + 1], here]), True, None
        if (taken := _step(level, here, sense * step)) is None:
            step *= TRIALS[0] / 2
            continue
        chord, noise = taken[0] - here, taken[1]
        step = float(length(chord))
        # A head just beyond the step is joined at once, so that no edge is very short.
        shares = (heads - here) @ chord / step**2
        is_met = (shares > 0) & (shares < 1.2) & (np.abs(cross(chord, heads - here)) < step**2 / 10)
        is_met &= _changes(_gradient(level, heads), _gradient(level, here))[1] < 2 * TURN
        if is_met.any():
            return np.array(points), False, int(np.where(is_met, shares, np.inf).argmin())
        clean += clean == len(points) and noise < CLEAN * step
        points.append(taken[0])
    raise Untraceable


def _gradient(level: Level, points: Array) -> Array:
    return np.stack(level(points)[1:], axis=-1)


def _changes(gradients: Array, first: Array) -> tuple[Array, Array]:
    """The logarithm of the factor by which gradients (…, 2) differ from a first, and their turn."""
    growth = np.abs(np.log(length(gradients) / length(first)))
    return growth, length(unit_vectors(gradients) - unit_vectors(first))


def _step(level: Level, start: Array, step: float) -> tuple[Array, float] | None:
    """The next point (2,) on the curve, and the rounding in it; or None if no trial is good."""
    first = _gradient(level, start)
    normal = unit_vectors(first)
    points = start - np.outer(step * TRIALS, turned(normal))
    is_good = np.ones(len(TRIALS), bool)
    for _ in range(CORRECTIONS):
        values, *partials = level(points)
        gradients = np.stack(partials, axis=-1)
        growth, turn = _changes(gradients, first)
        is_good &= (growth < STEADY) & (turn < TURN)
        corrections = values / (gradients @ normal)
        points = points - np.outer(corrections, normal)
    is_good &= np.abs(corrections) < SETTLED * abs(step) * TRIALS
    if not (count := np.logical_and.accumulate(is_good).sum()):
        return None
    return points[count - 1], float(np.abs(corrections[:count]).max())


def _share_tips(branches: list[_Branch]) -> None:
    """Singular ends that lie within each other's straight edges are one point."""
    ends = [
        (branch.polygon, tip, length(branch.polygon[inner] - branch.polygon[tip]))
        for branch in branches
        for is_singular, tip, inner in zip(branch.singular, (0, -1), (1, -2), strict=True)
        if is_singular
    ]
    for index, (polygon, tip, reach) in enumerate(ends):
        for other, other_tip, other_reach in ends[:index]:
            if length(polygon[tip] - other[other_tip]) < min(reach, other_reach) / 2:
                polygon[tip] = other[other_tip]


def _curves(level: Level, branch: _Branch) -> list[Traced]:
    """A loop from a singular point back to it is halved, so that a point has one parameter."""
    polygon, (first, last) = branch.polygon, branch.singular
    if not (first and last and np.array_equal(polygon[0], polygon[-1])):
        return [Traced(level, polygon, branch.closed, (first, last))]
    middle = int(length(polygon - polygon[0]).argmax())
    return [
        Traced(level, polygon[: middle + 1], False, (True, False)),
        Traced(level, polygon[middle:], False, (False, True)),
    ]
