"""The Delaunay triangles of points, however much their distances vary.

Qhull squares the coordinates, and so loses points that are nearer than 1e-7 of the whole. It gets
only those that are well apart. The others are inserted one by one (Lawson, 1977), with tests in
coordinates that start from the new point.
"""

from functools import cached_property

import numpy as np

from dualnn.arrays import Array

CROWDED = 2e-5
"""A point is left to insertion if another is within this share of the extent."""
ROUNDING = 2e-15
"""A determinant has no sure sign below this share of its terms."""
FRAME = np.array([[-3.0, -3.1], [4.1, -3.0], [4.0, 4.2], [-3.2, 4.0]])
"""Points far around the others, in units of their extent, keep straight rows off the hull."""


class Delaunay:
    """Of some points (n, 2) in a square, given by its lower corner and its side.

    Attributes:
        points: those, and then the four of the frame.
        triangles: their corners (m, 3), anticlockwise.
        neighbours: the triangle opposite each corner, or −1; (m, 3).
    """

    def __init__(self, points: Array, origin: Array, extent: float) -> None:
        from scipy import spatial  # slow to import, and only regions need it

        self.points = np.concatenate([points, origin + extent * FRAME])
        unit = (self.points - origin) / extent
        nearest = spatial.KDTree(unit).query(unit, k=2)[0][:, 1]
        apart, crowded = np.flatnonzero(nearest >= CROWDED), np.flatnonzero(nearest < CROWDED)
        first = spatial.Delaunay(unit[apart])
        self.triangles, self.neighbours = apart[first.simplices], first.neighbors
        if not len(crowded):
            return
        # From coarse to fine, each point changes few triangles, and is near the one before it.
        crowded = crowded[np.argsort(-nearest[crowded], kind="stable")]
        latest: dict[int, int] = {}
        owners = first.find_simplex(unit[crowded]).clip(0)
        for point, owner in zip(crowded.tolist(), owners.tolist(), strict=True):
            latest[owner] = self.containing(self._lists[0][point], latest.get(owner, owner))
            self._insert(point, latest[owner])
        self.triangles, self.neighbours = map(np.array, self._lists[1:])

    @cached_property
    def _lists(self) -> tuple[list[list[float]], list[list[int]], list[list[int]]]:
        """The points, triangles and neighbours, which are faster to walk through as lists."""
        return self.points.tolist(), self.triangles.tolist(), self.neighbours.tolist()

    def containing(self, point: list[float], start: int) -> int:
        """The triangle that holds a point, or −1, by a walk from another one."""
        (points, triangles, neighbours), (x, y), here = self._lists, point, start
        for step in range(len(triangles)):
            corners = triangles[here]
            for turn in range(step, step + 3):  # in a fixed order, the walk could go in circles
                (ax, ay), (bx, by) = points[corners[turn % 3 - 2]], points[corners[turn % 3 - 1]]
                left, right = (ax - x) * (by - y), (ay - y) * (bx - x)
                if left - right < -ROUNDING * abs(left):
                    here = neighbours[here][turn % 3]
                    break
            else:
                break
            if here < 0:
                break
        return here

    def _insert(self, point: int, triangle: int) -> None:
        """Join a point to the corners of its triangle, and flip the edges that it spoils."""
        _, triangles, neighbours = self._lists
        corners, outer = triangles[triangle], neighbours[triangle]
        fan = [triangle, len(triangles), len(triangles) + 1]
        triangles += [[], []]
        neighbours += [[], []]
        for k, part in enumerate(fan):
            triangles[part] = [point, corners[k - 2], corners[k - 1]]
            neighbours[part] = [outer[k], fan[k - 2], fan[k - 1]]
            self._relink(outer[k], triangle, part)
        while fan:
            here = fan.pop()
            (_, a, b), (other, after, before) = triangles[here], neighbours[here]
            if other < 0:
                continue
            k = neighbours[other].index(here)
            far, by_a, by_b = (
                triangles[other][k],
                neighbours[other][k - 2],
                neighbours[other][k - 1],
            )
            if self._in_circle(point, a, far, b):
                triangles[here], neighbours[here] = [point, a, far], [by_a, other, before]
                triangles[other], neighbours[other] = [point, far, b], [by_b, after, here]
                self._relink(by_a, other, here)
                self._relink(after, here, other)
                fan += [here, other]

    def _relink(self, triangle: int, old: int, new: int) -> None:
        if triangle >= 0:
            links = self._lists[2][triangle]
            links[links.index(old)] = new

    def _in_circle(self, point: int, first: int, second: int, third: int) -> bool:
        """Whether a point surely lies in the circle through three anticlockwise ones."""
        points = self._lists[0]
        (x, y), (ax, ay), (bx, by) = points[point], points[first], points[second]
        cx, cy = points[third]
        ax, ay, bx, by, cx, cy = ax - x, ay - y, bx - x, by - y, cx - x, cy - y
        a, b, c = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
        value = a * (bx * cy - by * cx) + b * (cx * ay - cy * ax) + c * (ax * by - ay * bx)
        return value > ROUNDING * (a * b * c) ** 0.5 * (a**0.5 + b**0.5 + c**0.5)
