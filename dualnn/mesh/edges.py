"""An outline as the edges of a mesh, each of which is a chord with a bulge."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebval

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.geometry.curves import Segment, length
from dualnn.geometry.outline import Arc, Outline
from dualnn.mesh.coarse import BULGE_MODES

LARGEST_TURN = 1.1
"""The radians through which one edge may turn: a circle gets six."""
LONGEST_EDGE = 0.55
"""As a share of the region's extent."""
SHORTEST_EDGE = 10
"""As a multiple of the distance at which points touch."""
NOSE = 10
"""Where a curve turns that far within so many of the shortest edges, it is given a corner."""
EXACT = 2e-14
"""A curved edge follows its curve to this share of the coordinates."""
SHORT = 1e-2
"""No series follows a curve into a cusp. So an edge below this share of its curve may stray from it
further, as long as the area between them is no more than along the whole curve."""
SHARP = 0.6
"""Between arcs that meet at fewer radians, no triangle could be well shaped."""
CHORD_SAMPLES, ZOOMS, LINED_UP = 65, 4, 1e-12
"""The point above a share of a chord is found among so many, up to so many times, to this share."""

STRAIGHT = np.zeros((BULGE_MODES, 2))


@dataclass(frozen=True, eq=False)
class Edge:
    """A part of the outline's arc `owner`, with the Chebyshev series (modes, 2) of its bulge."""

    arc: Arc
    owner: int
    bulge: Array


Cuts = dict[Edge, float]
"""Edges to cut, each at a share of its way."""


@cache
def _fit() -> tuple[Array, Array, Array]:
    """Shares of an edge, the matrix from offsets there to a bulge, and the one back."""
    nodes = -np.cos(np.pi * (np.arange(2 * BULGE_MODES) + 0.5) / (2 * BULGE_MODES))
    factors = (1 - nodes**2) / 4
    matrix = chebfit(nodes, np.diag(1 / factors), BULGE_MODES - 1, w=factors)
    return (nodes + 1) / 2, matrix, factors[:, None] * chebval(nodes, np.eye(BULGE_MODES)).T


class OutlineEdges:
    """The `edges` of an outline, and the `points` at their ends.

    `wedges` are the pairs of its arcs that meet at a sharp angle, and `noses` the points at which
    one turns too tightly to be followed, as the end of a very slender ellipse does.
    """

    def __init__(self, outline: Outline, periodic: Sequence[int]) -> None:
        self.outline, self.periodic, self.points = outline, periodic, list(outline.vertices)
        samples = np.concatenate([arc.at(np.linspace(0, 1, 9)) for arc in outline.arcs])
        self.lower, self.extent = samples.min(axis=0), float(np.ptp(samples, axis=0).max())
        self.exact = EXACT * max(self.extent, np.abs(samples).max())
        self.shortest = SHORTEST_EDGE * outline.tolerance
        self.noses: set[int] = set()
        self.edges = [
            edge
            for owner, arc in enumerate(outline.arcs)
            for part in self._evenly(arc)
            for edge in self._resolved(part, owner)
        ]
        self.wedges = _wedges(outline)

    def _parted(self, arc: Arc, parameter: float) -> tuple[Arc, Arc]:
        point = arc.curve.at(parameter)
        if not min(length(point - self.points[k]) for k in arc.vertices) >= self.shortest:
            raise ProblemError(
                f"The region cannot be meshed near ({point[0]:.6g}, {point[1]:.6g}): it would need "
                f"edges shorter than {self.shortest:.1g}, as an edge is not smooth there, or two "
                "edges nearly touch. Let them touch, overlap or part clearly, and make a corner by "
                "joining or intersecting shapes."
            )
        self.points.append(point)
        return arc.cut(parameter, len(self.points) - 1)

    def _evenly(self, arc: Arc) -> list[Arc]:
        """An arc in parts of about equal turn, or length where that needs more."""
        parameters = arc.samples
        points = arc.curve.at(parameters)
        turns = length(np.diff(arc.curve.tangents(points), axis=0)) / LARGEST_TURN
        lengths = length(np.diff(points, axis=0)) / (LONGEST_EDGE * self.extent)
        measure = np.append(0, np.cumsum(np.fmax(turns, lengths)))
        count, parts = int(np.ceil(measure[-1])), [arc]
        for parameter in np.interp(measure[-1] * np.arange(1, count) / count, measure, parameters):
            point, ends = arc.curve.at(parameter), parts[-1].vertices
            near = {k for k in ends if length(self.points[k] - point) < NOSE * self.shortest}
            self.noses |= near
            if not near:
                parts[-1:] = self._parted(parts[-1], parameter)
        return parts

    def _resolved(self, arc: Arc, owner: int) -> list[Edge]:
        """An arc as edges, halved until their series follow it."""
        if isinstance(arc.curve, Segment):
            return [Edge(arc, owner, STRAIGHT)]
        shares, matrix, back = _fit()
        points = arc.curve.between(arc.start, arc.stop, np.append(shares, [0, 1]))
        chord = points[-1] - points[-2]
        offsets = points[:-2] - points[-2] - np.outer(shares, chord)
        if np.abs(offsets).max() <= self.exact:
            return [Edge(arc, owner, STRAIGHT)]
        share = length(chord) / arc.curve.size
        allowed = self.exact / share if share < SHORT else self.exact
        if np.abs(back @ (bulge := matrix @ offsets) - offsets).max() <= allowed:
            return [Edge(arc, owner, bulge)]
        halves = self._parted(arc, self._parameter(arc, 0.5))
        return [edge for half in halves for edge in self._resolved(half, owner)]

    def _parameter(self, arc: Arc, share: float) -> float:
        """That of the point of an arc above a share of its chord."""
        count = 2 if isinstance(arc.curve, Segment) else CHORD_SAMPLES
        first, span = self.points[arc.vertices[0]], np.array([arc.start, arc.stop])
        chord = arc.curve.at(arc.stop) - first
        for _ in range(ZOOMS):
            parameters = np.linspace(span[0], span[1], count)
            offsets = arc.curve.at(parameters) - first
            reached = np.maximum.accumulate(offsets @ chord) / (chord @ chord)
            found = float(np.interp(share, reached, parameters))
            if abs((arc.curve.at(found) - first) @ chord / (chord @ chord) - share) <= LINED_UP:
                break
            span = parameters[np.searchsorted(reached, share).clip(1, count - 1) - [1, 0]]
        return found

    def twins(self) -> dict[Edge, tuple[Edge, bool]]:
        """For each edge on a periodic face, the opposite one, and whether that runs backward."""
        found: dict[Edge, tuple[Edge, bool]] = {}
        for axis in self.periodic:
            faces = []
            for end in (0, 1):
                positions = {
                    edge: [self.points[k][1 - axis] for k in edge.arc.vertices]
                    for edge in self.edges
                    if self.outline.on_face(self.outline.arcs[edge.owner], axis, end)
                }
                order = sorted(positions.items(), key=lambda item: sum(item[1]))
                faces.append([(edge, first < last) for edge, (first, last) in order])
            for (one, rises), (other, also) in zip(*faces, strict=True):
                found |= {one: (other, rises != also), other: (one, rises != also)}
        return found

    def cut(self, cuts: Cuts) -> Array:
        """Cut some edges and their twins. Returns the ends (n, 2, 2) that all of those had."""
        cuts = dict(cuts)
        for edge, (twin, backward) in self.twins().items():
            if edge in cuts:
                cuts[twin] = 1 - cuts[edge] if backward else cuts[edge]
        self.edges = [edge for edge in self.edges if edge not in cuts]
        for edge, share in cuts.items():
            for part in self._parted(edge.arc, self._parameter(edge.arc, share)):
                self.edges += self._resolved(part, edge.owner)
        return np.reshape([self.points[k] for edge in cuts for k in edge.arc.vertices], (-1, 2, 2))

    def straighten(self, edges: Iterable[Edge]) -> None:
        """Replace some edges by their chords."""
        chosen = set(edges)
        self.edges = [replace(e, bulge=STRAIGHT) if e in chosen else e for e in self.edges]


def _wedges(outline: Outline) -> set[frozenset[int]]:
    leaving: dict[int, list[tuple[int, Array]]] = {}
    for owner, arc in enumerate(outline.arcs):
        tangents = arc.curve.tangents(arc.at(np.array([0.0, 1.0]))) * [[1], [-1]]
        for vertex, tangent in zip(arc.vertices, tangents, strict=True):
            leaving.setdefault(vertex, []).append((owner, tangent))
    return {
        frozenset((one, other))
        for rays in leaving.values()
        for index, (one, first) in enumerate(rays)
        for other, second in rays[:index]
        if length(first - second) < SHARP
    }
