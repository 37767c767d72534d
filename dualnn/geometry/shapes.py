"""Sets in the plane. Each can tell its points, and names curves among which its edge lies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.geometry.curves import Curve, Ellipse, Segment, cross, length

FLAT = 1e-12
"""Three corners lie on a line if their triangle is below this share of the polygon's square."""
EVERYWHERE = np.array([[-np.inf] * 2, [np.inf] * 2])


@dataclass(frozen=True, eq=False)
class Shape:
    """`contains` takes points (…, 2) to marks (…). On its edge, those may be either.

    All its points lie between the two corners (2, 2) of its `bounds`.
    """

    contains: Callable[[Array], Array]
    curves: tuple[Curve, ...]
    bounds: Array = field(default_factory=EVERYWHERE.copy)

    def joined(self, signs: Sequence[str], others: Sequence["Shape"]) -> "Shape":
        """With each other shape in turn, the union for the sign `+`, the difference for `-`, and
        the intersection for `*`."""

        def contains(points: Array) -> Array:
            # In the order of their first coordinate, each of many holes looks at few points.
            flat = points.reshape(-1, 2)
            order = np.argsort(flat[:, 0])
            flat = np.asfortranarray(flat[order])
            inside, found = np.array(self.contains(flat)), np.empty(len(flat), bool)
            for sign, other in zip(signs, others, strict=True):
                if sign == "*":
                    inside &= other.contains(flat)
                    continue
                near = slice(*np.searchsorted(flat[:, 0], other.bounds[:, 0]))
                inside[near][other.contains(flat[near])] = sign == "+"
            found[order] = inside
            return found.reshape(points.shape[:-1])

        curves = (curve for shape in (self, *others) for curve in shape.curves)
        return Shape(contains, tuple(dict.fromkeys(curves)))

    def __call__(self, first: Array, second: Array) -> Array:
        """1 inside and −1 outside, from the two coordinates."""
        return np.where(self.contains(np.stack([first, second], axis=-1)), 1.0, -1.0)


def ellipse(x: float, y: float, a: float, b: float) -> Shape:
    """With the centre (x, y), and the half axes a and b."""
    if not min(a, b) > 0:
        raise ProblemError("a radius or half axis must be positive")
    curve = Ellipse(np.array([x, y]), np.diag([a, b]))
    return Shape(lambda points: curve.level(points)[0] > 0, (curve,), curve.bounds)


def circle(x: float, y: float, radius: float) -> Shape:
    return ellipse(x, y, radius, radius)


def rectangle(x0: float, y0: float, x1: float, y1: float) -> Shape:
    """Between two opposite corners."""
    if x0 == x1 or y0 == y1:
        raise ProblemError("rectangle(x0, y0, x1, y1) takes two opposite corners; it has no area")
    return polygon([(x0, y0), (x1, y0), (x1, y1), (x0, y1)])


def polygon(corners: Sequence[tuple[float, float]]) -> Shape:
    """With its corners in order, either way round. The first may be repeated at the end."""
    starts = np.array(corners, float)
    starts = starts[(starts != np.roll(starts, -1, axis=0)).any(axis=1)]
    if len(starts) < 3:
        raise ProblemError("a polygon needs at least three different corners")
    ends = np.roll(starts, -1, axis=0)
    _check_simple(starts, ends)

    def contains(points: Array) -> Array:
        """A ray to the right crosses the edges an odd number of times."""
        inside = np.zeros(points.shape[:-1], bool)
        for start, end in zip(starts, ends, strict=True):
            spans = (start[1] > points[..., 1]) != (end[1] > points[..., 1])
            inside ^= spans & ((cross(end - start, points - start) > 0) == (end[1] > start[1]))
        return inside

    bounds = np.array([starts.min(axis=0), starts.max(axis=0)])
    return Shape(contains, tuple(map(Segment, starts, ends)), bounds)


def _check_simple(starts: Array, ends: Array) -> None:
    """Refuse edges that cross, and a polygon with no area. Corners may touch other edges."""
    chords, flat = ends - starts, FLAT * length(np.ptp(starts, axis=0)) ** 2
    first, last = (cross(chords[:, None], points - starts[:, None]) for points in (starts, ends))
    straddled = (first * last < 0) & (np.minimum(np.abs(first), np.abs(last)) > flat)
    for one, other in np.argwhere(straddled & straddled.T)[:1]:
        x, y = starts[other] + first[one, other] / (first - last)[one, other] * chords[other]
        raise ProblemError(
            f"the polygon crosses itself at ({x:.6g}, {y:.6g}); list its corners in order around it"
        )
    if np.abs(first).max() <= flat:
        raise ProblemError("the polygon has no area: its corners lie on one line")
