"""The arcs that a mesh must follow: the boundary of a region, and the interfaces within it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.geometry.curves import Curve, Segment, cross, length, turned
from dualnn.geometry.shapes import Shape
from dualnn.geometry.zeros import meetings, sign_changes

ON_BOUNDARY = 2e-7
"""A point within this share of a region's size, as float32 leaves it, is on its boundary."""

TOUCHING = 1e-11
"""Curves and points touch if they are within this share of the box, or of its coordinates."""
NARROWEST = 5e-9
"""A shape must be this share of that wide. Its edges then have eight digits."""
BESIDE = 0.3
"""What lies to either side of an arc is tested at this share of that distance."""
PROBES = np.array([0.37, 0.52, 0.69])
"""An arc is looked at there: at shares of it where nothing is likely to touch it."""
CUT_SAMPLES = 2000
"""A condition's `where` has no bounds along an arc, so it is tested at so many points."""

BoundaryTest = Callable[[Array, Array], Array]
"""From points (n, 2) of the boundary and its outward normals (n, 2) to marks (n,)."""


def _size(rectangle: Array) -> float:
    """Its longer side; or more, if it is so far from the origin that rounding tells."""
    return float(max(np.ptp(rectangle, axis=0).max(), np.abs(rectangle).max() / 100))


def check_width(loop: Array, rectangle: Array) -> None:
    """Refuse a shape that is too small or too thin for a box, from points (n, 2) around it."""
    offsets, following = loop - loop[0], np.roll(loop, -1, axis=0) - loop[0]
    area, least = abs(cross(offsets, following).sum()) / 2, NARROWEST * _size(rectangle)
    # That is the width of a strip or a square, and most of that of a circle.
    width = area / max(np.ptp(loop, axis=0).max(), np.finfo(float).tiny)
    if width < 0.99 * least:
        raise ProblemError(
            f"it is about {width:.1g} wide, and in this domain a shape must be at least "
            f"{least:.2g} wide, or float64 cannot place its edge. Widen it, or shrink the domain"
        )


@dataclass(frozen=True)
class Arc:
    """A curve from the parameter `start` to `stop`, between two vertices.

    `inside` says whether the region lies to its left and to its right.
    """

    curve: Curve
    start: float
    stop: float
    vertices: tuple[int, int]
    inside: tuple[bool, bool] = (True, True)

    @property
    def is_boundary(self) -> bool:
        return self.inside[0] != self.inside[1]

    def at(self, shares: Array) -> Array:
        return self.curve.at(self.start + shares * (self.stop - self.start))

    @property
    def samples(self) -> Array:
        """Parameters from `start` to `stop`, between which it turns little."""
        samples = np.append(self.curve.samples, self.curve.samples + self.curve.end)
        inner = samples[(self.start < samples) & (samples < self.stop)]
        return np.union1d(inner, [self.start, self.stop])

    @cached_property
    def probes(self) -> Array:
        """Points (n, 2) at the shares PROBES of its length."""
        samples = self.samples
        lengths = np.append(0, np.cumsum(length(np.diff(self.curve.at(samples), axis=0))))
        return self.curve.at(np.interp(PROBES * lengths[-1], lengths, samples))

    @cached_property
    def leftwards(self) -> Array:
        """The unit normals (n, 2) to the left, at those points."""
        return turned(self.curve.tangents(self.probes))

    def normals(self, points: Array) -> Array:
        """Out of the region, at points (n, 2) of a boundary."""
        return turned(self.curve.tangents(points)) * (-1 if self.inside[0] else 1)

    def cut(self, parameter: float, vertex: int) -> tuple["Arc", "Arc"]:
        first, last = self.vertices
        return (
            replace(self, stop=parameter, vertices=(first, vertex)),
            replace(self, start=parameter, vertices=(vertex, last)),
        )

    def parameter(self, point: Array) -> float:
        """That of a point on its curve, from `start` on."""
        found = self.curve.parameter(point)
        return self.start + (found - self.start) % self.curve.end if self.curve.closed else found


class Outline:
    """The `arcs` of a region within a rectangle (2, 2), and their `vertices`.

    An arc is kept if the region or one of the `materials` differs on its two sides. It ends
    wherever that changes, or anything about the `named` shapes.
    """

    def __init__(
        self, rectangle: Array, region: Shape, materials: Sequence[Shape], named: Sequence[Shape]
    ) -> None:
        self.rectangle, self.tolerance = rectangle, TOUCHING * _size(rectangle)
        self.vertices: list[Array] = []
        self._by_square: dict[tuple[int, int], list[int]] = defaultdict(list)
        shapes = [region, *materials, *named]
        curves = dict.fromkeys(curve for shape in shapes for curve in shape.curves)
        near = [curve for curve in curves if self._overlap(curve.bounds, rectangle)]
        # Straight lines come first, since their vertices are exact and others are merged into them.
        near.sort(key=lambda curve: not isinstance(curve, Segment))
        arcs = self._distinct(self._arcs(near))
        sides = self.sides(arcs, shapes)
        differs = (sides[:, 0] != sides[:, 1])[:, : 1 + len(materials)].any(axis=1)
        kept = np.flatnonzero(differs & sides[:, :, 0].any(axis=1))
        arcs = [replace(arcs[k], inside=tuple(sides[k, :, 0].tolist())) for k in kept]
        self.arcs = _joined(arcs, [marks.tobytes() for marks in sides[kept]])
        self._straighten()

    def _overlap(self, one: Array, other: Array) -> Array:
        """Whether rectangles (…, 2, 2) overlap or touch."""
        gaps = np.maximum(one[..., 0, :] - other[..., 1, :], other[..., 0, :] - one[..., 1, :])
        return np.asarray((gaps <= self.tolerance).all(axis=-1))

    def _vertex(self, point: Array) -> int:
        """The vertex at a point, which is a new one unless an earlier one touches it."""
        x, y = map(int, point // (8 * self.tolerance))
        squares = product((x - 1, x, x + 1), (y - 1, y, y + 1))
        near = (k for square in squares for k in self._by_square.get(square, ()))
        gap, nearest = min(
            ((length(self.vertices[k] - point), k) for k in near), default=(np.inf, 0)
        )
        if gap <= 4 * self.tolerance:
            return nearest
        self._by_square[x, y].append(len(self.vertices))
        self.vertices.append(np.array(point))
        return len(self.vertices) - 1

    def _arcs(self, curves: list[Curve]) -> list[Arc]:
        """All curves, cut at every vertex that lies on them."""
        for curve in curves:
            for end in () if curve.closed else (0.0, curve.end):
                self._vertex(curve.at(end))
        bounds = np.array([curve.bounds for curve in curves])
        for one, other in np.argwhere(np.triu(self._overlap(bounds[:, None], bounds), 1)):
            for point in meetings(curves[one], curves[other], self.tolerance):
                self._vertex(point)
        points, arcs = np.reshape(self.vertices, (-1, 2)), []
        for curve in curves:
            # A closed curve that meets nothing begins anywhere, but as any that coincides with it.
            if not (stops := self._stops(curve, points)):
                self._vertex(curve.at(0.0))
                points = np.append(points, self.vertices[-1][None], axis=0)[: len(self.vertices)]
                stops = self._stops(curve, points)
            if curve.closed:
                stops.append((stops[0][0] + curve.end, stops[0][1]))
            arcs += [Arc(curve, a, b, (first, last)) for (a, first), (b, last) in pairwise(stops)]
        return arcs

    def _stops(self, curve: Curve, points: Array) -> list[tuple[float, int]]:
        """(parameter, vertex) along a curve, from the points (n, 2) of the vertices."""
        reach, (low, high) = 5 * self.tolerance, curve.bounds
        near = np.flatnonzero(((low - reach <= points) & (points <= high + reach)).all(axis=1))
        near = near[~(np.abs(curve.distance(points[near])) > reach)]
        found = [k for k in near.tolist() if curve.gap(points[k]) <= reach]
        return sorted((curve.parameter(points[k]), k) for k in found)

    def _distinct(self, arcs: list[Arc]) -> list[Arc]:
        """Of arcs that coincide, the first."""
        by_ends: dict[frozenset[int], list[Arc]] = defaultdict(list)
        for arc in arcs:
            earlier = by_ends[frozenset(arc.vertices)]
            if not any(self._holds(other, arc.probes[0]) for other in earlier):
                earlier.append(arc)
        return [arc for group in by_ends.values() for arc in group]

    def _holds(self, arc: Arc, point: Array) -> bool:
        return (
            arc.curve.gap(point) <= self.tolerance and arc.start < arc.parameter(point) < arc.stop
        )

    def sides(self, arcs: Sequence[Arc], shapes: Sequence[Shape]) -> Array:
        """Marks (arcs, 2, shapes) for what lies to the left and to the right of each arc."""
        points = np.array([arc.probes for arc in arcs])
        offsets = BESIDE * self.tolerance * np.array([arc.leftwards for arc in arcs])
        beside = np.stack([points + offsets, points - offsets], axis=1)
        votes = np.stack([shape.contains(beside).sum(axis=2) for shape in shapes], axis=-1)
        return 2 * votes > len(PROBES)

    def _straighten(self) -> None:
        """Put the vertices of lines along an axis exactly on those lines."""
        for arc in self.arcs:
            if isinstance(arc.curve, Segment):
                fixed = arc.curve.first == arc.curve.last
                for vertex in arc.vertices:
                    self.vertices[vertex][fixed] = arc.curve.first[fixed]

    def _cut(self, arc: Arc, parameters: Sequence[float]) -> list[Arc]:
        parts = [arc]
        for parameter in sorted(parameters):
            vertex = self._vertex(arc.curve.at(parameter))
            if arc.start < parameter < arc.stop and vertex not in parts[-1].vertices:
                parts[-1:] = parts[-1].cut(parameter, vertex)
        return parts

    def cut_boundary(self, test: BoundaryTest) -> None:
        """Add a vertex wherever a test changes along the boundary."""

        def changes(arc: Arc) -> list[float]:
            def along(parameters: Array) -> Array:
                points = arc.curve.at(parameters)
                return test(points, arc.normals(points))

            shares = np.linspace(1e-10, 1 - 1e-10, CUT_SAMPLES)
            samples = arc.start + shares * (arc.stop - arc.start)
            if np.count_nonzero(np.diff(along(samples))) > CUT_SAMPLES / 10:
                raise ProblemError(
                    "it switches too often along the boundary, or is on the point of switching "
                    "all along it; name that part by 'on' and a shape"
                )
            return list(sign_changes(along, samples))

        self.arcs = [
            part
            for arc in self.arcs
            for part in (self._cut(arc, changes(arc)) if arc.is_boundary else [arc])
        ]
        self._straighten()

    def normals_near(self, point: Array) -> Array:
        """The normals (n, 2) of the boundary's arcs through a point, as users round it."""
        reach, found = ON_BOUNDARY * np.ptp(self.rectangle, axis=0).max(), []
        for arc in self.arcs:
            nearest = np.clip(arc.parameter(point), arc.start, arc.stop)
            points = arc.curve.at(np.array([arc.start, arc.stop, nearest]))
            if arc.is_boundary and length(points - point).min() <= reach:
                found.append(arc.normals(points)[length(points - point).argmin()])
        return np.reshape(found, (-1, 2))

    def crossings(self, line: Segment) -> Array:
        """Points (n, 2) of a line, among which are all where it meets an arc."""
        curves = dict.fromkeys(arc.curve for arc in self.arcs)
        found = [point for curve in curves for point in meetings(line, curve, self.tolerance)]
        found += [vertex for vertex in self.vertices if line.gap(vertex) <= self.tolerance]
        return np.reshape(found, (-1, 2))

    def on_face(self, arc: Arc, axis: int, end: int) -> bool:
        """Whether an arc lies on a face of the rectangle."""
        positions = [self.vertices[vertex][axis] for vertex in arc.vertices]
        return isinstance(arc.curve, Segment) and positions == [self.rectangle[end, axis]] * 2

    def match_faces(self, axis: int) -> bool:
        """Give the two faces across an axis the same vertices. Returns whether their arcs agree."""
        faces = [[arc for arc in self.arcs if self.on_face(arc, axis, end)] for end in (0, 1)]
        along = {self.vertices[k][1 - axis] for arc in faces[0] + faces[1] for k in arc.vertices}
        spans = []
        for end, face in enumerate(faces):
            points = np.full((len(along), 2), self.rectangle[end, axis])
            points[:, 1 - axis] = sorted(along)
            parts = [
                part for arc in face for part in self._cut(arc, list(map(arc.parameter, points)))
            ]
            self.arcs = [arc for arc in self.arcs if arc not in face] + parts
            spans.append(
                sorted(sorted(self.vertices[k][1 - axis] for k in p.vertices) for p in parts)
            )
        if not spans[0] or len(spans[0]) != len(spans[1]):
            return False
        return bool(np.abs(np.subtract(spans[0], spans[1])).max() <= 4 * self.tolerance)


def _joined(arcs: list[Arc], kinds: list[bytes]) -> list[Arc]:
    """Arcs joined where one follows another of its kind on the same curve, and no third meets."""
    degrees = np.bincount(np.array([arc.vertices for arc in arcs], int).ravel())
    starting = {(arc.curve, kinds[k], arc.vertices[0]): k for k, arc in enumerate(arcs)}
    left = dict(enumerate(arcs))
    for index in range(len(arcs)):
        while (arc := left.get(index)) is not None and degrees[arc.vertices[1]] == 2:
            successor = starting.get((arc.curve, kinds[index], arc.vertices[1]), index)
            if successor == index:
                break
            other = left.pop(successor)
            stop = arc.stop + other.stop - other.start
            left[index] = replace(arc, stop=stop, vertices=(arc.vertices[0], other.vertices[1]))
    return list(left.values())
