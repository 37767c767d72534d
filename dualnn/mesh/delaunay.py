"""From an outline to a coarse mesh of curved triangles, by Delaunay refinement (Ruppert, 1995).

The mesh need only be valid and well shaped; the solver refines it. Across a narrow gap, triangles
may be slender, and in a sharp wedge or a cusp they must be.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebval
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.geometry.curves import Segment, cross, length, turned
from dualnn.geometry.outline import Arc, Outline
from dualnn.mesh.coarse import BULGE_MODES, CoarseMesh, blended, determinants
from dualnn.polynomials.dubiner import CORNERS, EDGE_ENDS, EDGE_STARTS, triangle_rule

LARGEST_TURN = 1.1
"""The radians through which one edge may turn: a circle gets six."""
LONGEST_EDGE = 0.55
"""As a share of the region's extent."""
EXACT = 2e-14
"""A curved edge follows its curve to this share of the coordinates."""
SLENDER, SLENDER_IN_GAP = 1.6, 6.0
"""The largest ratio of a triangle's circumradius to its shortest edge; the second holds where that
edge bridges a gap between two arcs."""
SHARP = 0.6
"""Between arcs that meet at fewer radians, no triangle could be well shaped."""
OBTUSE = -0.6
"""The least cosine of an angle opposite an edge of the outline."""
LEAST_JACOBIAN = 0.2
"""As a share of its mean in a curved triangle, unless that lies in a wedge."""
SHORTEST_EDGE = 1e-7
"""As a share of the extent. Nearer points are beyond the precision of a Delaunay test."""
WELL_SHAPED_POINTS, MOST_POINTS = 2_000, 6_000
"""Beyond the first number of points, triangles need only be valid."""
MOST_ROUNDS = 300
FRAME = np.array([[-3.0, -3.1], [4.1, -3.0], [4.0, 4.2], [-3.2, 4.0]])
"""Points far around the region, in units of its extent, keep its straight edges off the hull."""


@dataclass(frozen=True, eq=False)
class _Edge:
    """A part of the outline's arc `owner`, with the Chebyshev series (modes, 2) of its bulge."""

    arc: Arc
    owner: int
    bulge: Array


Cuts = dict[_Edge, float]
"""Edges to cut, each at a share of its way."""


@cache
def _fit() -> tuple[Array, Array, Array]:
    """Shares of an edge, the matrix from offsets there to a bulge, and the one back."""
    nodes = -np.cos(np.pi * (np.arange(2 * BULGE_MODES) + 0.5) / (2 * BULGE_MODES))
    factors = (1 - nodes**2) / 4
    matrix = chebfit(nodes, np.diag(1 / factors), BULGE_MODES - 1, w=factors)
    return (nodes + 1) / 2, matrix, factors[:, None] * chebval(nodes, np.eye(BULGE_MODES)).T


def coarse_mesh(outline: Outline, periodic: Sequence[int]) -> CoarseMesh:
    """The coarse mesh of a region. Its faces across the `periodic` axes of the plane are joined."""
    mesher = _Mesher(outline, periodic)
    for _ in range(MOST_ROUNDS):
        attempt = _Attempt(mesher)
        cuts, points = attempt.missing(), np.zeros((0, 2))
        if not cuts:
            cuts, points = attempt.unfolding()
        if not cuts and not len(points) and len(mesher.points) < WELL_SHAPED_POINTS:
            cuts, points = attempt.improvements()
        if not cuts and not len(points):
            return attempt.result()
        mesher.cut(cuts)
        mesher.free = np.concatenate([mesher.free, points])
        if len(mesher.points) > MOST_POINTS:
            break
    raise ProblemError(
        f"The region needs more than {MOST_POINTS} points for a first mesh; simplify its shapes."
    )


class _Mesher:
    """The `edges` of the outline, the `points` at their ends, and the `free` points within."""

    def __init__(self, outline: Outline, periodic: Sequence[int]) -> None:
        self.outline, self.periodic = outline, periodic
        self.points, self.free = list(outline.vertices), np.zeros((0, 2))
        samples = np.concatenate([arc.at(np.linspace(0, 1, 9)) for arc in outline.arcs])
        self.lower, self.extent = samples.min(axis=0), float(np.ptp(samples, axis=0).max())
        self.exact = EXACT * max(self.extent, np.abs(samples).max())
        self.edges = [
            edge
            for owner, arc in enumerate(outline.arcs)
            for part in self._evenly(arc)
            for edge in self._resolved(part, owner)
        ]
        self.wedges = _wedges(outline)

    def _parted(self, arc: Arc, parameter: float) -> tuple[Arc, Arc]:
        point = arc.curve.at(parameter)
        if min(length(point - self.points[k]) for k in arc.vertices) < SHORTEST_EDGE * self.extent:
            raise ProblemError(
                f"The region cannot be meshed near ({point[0]:.6g}, {point[1]:.6g}): an edge is "
                "not smooth there, or two edges nearly touch. Let them touch, overlap or part "
                "clearly, and make a corner by joining or intersecting shapes."
            )
        self.points.append(point)
        return arc.cut(parameter, len(self.points) - 1)

    def _evenly(self, arc: Arc) -> list[Arc]:
        """An arc in parts of about equal turn, or length where that needs more."""
        curve = arc.curve
        samples = np.append(curve.samples, curve.samples + curve.end)
        inner = samples[(arc.start < samples) & (samples < arc.stop)]
        parameters = np.union1d(inner, [arc.start, arc.stop])
        points = curve.at(parameters)
        turns = length(np.diff(curve.tangents(points), axis=0)) / LARGEST_TURN
        lengths = length(np.diff(points, axis=0)) / (LONGEST_EDGE * self.extent)
        measure = np.append(0, np.cumsum(np.fmax(turns, lengths)))
        count, parts = int(np.ceil(measure[-1])), [arc]
        for parameter in np.interp(measure[-1] * np.arange(1, count) / count, measure, parameters):
            parts[-1:] = self._parted(parts[-1], parameter)
        return parts

    def _resolved(self, arc: Arc, owner: int) -> list[_Edge]:
        """An arc as edges, halved until their series follow it."""
        if isinstance(arc.curve, Segment):
            return [_Edge(arc, owner, np.zeros((BULGE_MODES, 2)))]
        shares, matrix, back = _fit()
        points = arc.curve.between(arc.start, arc.stop, np.append(shares, [0, 1]))
        offsets = points[:-2] - points[-2] - np.outer(shares, points[-1] - points[-2])
        if np.abs(offsets).max() <= self.exact:
            return [_Edge(arc, owner, np.zeros((BULGE_MODES, 2)))]
        if np.abs(back @ (bulge := matrix @ offsets) - offsets).max() <= self.exact:
            return [_Edge(arc, owner, bulge)]
        halves = self._parted(arc, self._parameter(arc, 0.5))
        return [edge for half in halves for edge in self._resolved(half, owner)]

    def _parameter(self, arc: Arc, share: float) -> float:
        """That of the point of an arc above a share of its chord."""
        parameters = np.linspace(arc.start, arc.stop, 2 if isinstance(arc.curve, Segment) else 65)
        offsets = arc.curve.at(parameters) - self.points[arc.vertices[0]]
        reached = np.maximum.accumulate(offsets @ offsets[-1]) / (offsets[-1] @ offsets[-1])
        return float(np.interp(share, reached, parameters))

    def twins(self) -> dict[_Edge, tuple[_Edge, bool]]:
        """For each edge on a periodic face, the opposite one, and whether that runs backward."""
        found: dict[_Edge, tuple[_Edge, bool]] = {}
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

    def cut(self, cuts: Cuts) -> None:
        cuts = dict(cuts)
        for edge, (twin, backward) in self.twins().items():
            if edge in cuts:
                cuts[twin] = 1 - cuts[edge] if backward else cuts[edge]
        self.edges = [edge for edge in self.edges if edge not in cuts]
        for edge, share in cuts.items():
            # A free point close to an edge would only force further cuts (Chew, 1993).
            first, last = (self.points[k] for k in edge.arc.vertices)
            self.free = self.free[((self.free - first) * (self.free - last)).sum(axis=1) > 0]
            for part in self._parted(edge.arc, self._parameter(edge.arc, share)):
                self.edges += self._resolved(part, edge.owner)


def _wedges(outline: Outline) -> set[frozenset[int]]:
    """The pairs of arcs that meet at a sharp angle."""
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


class _Attempt:
    """The Delaunay triangles of a mesher's points, and what is still wrong with them."""

    def __init__(self, mesher: _Mesher) -> None:
        from scipy.spatial import Delaunay  # slow to import, and only regions need it

        self.mesher, self.edges = mesher, mesher.edges
        ends = np.array([edge.arc.vertices for edge in self.edges])
        used, self.ends = np.unique(ends, return_inverse=True)
        frame = mesher.lower + mesher.extent * FRAME
        self.points = np.concatenate([np.array(mesher.points)[used], mesher.free, frame])
        self.delaunay = Delaunay((self.points - mesher.lower) / mesher.extent)
        self.all = self.delaunay.simplices  # SciPy lists them anticlockwise
        by_ends = {tuple(pair): k for k, pair in enumerate(np.sort(self.ends).tolist())}
        pairs = np.sort(np.stack([self.all[:, EDGE_STARTS], self.all[:, EDGE_ENDS]], -1), axis=-1)
        # For each facet of a triangle, the edge of the outline that it is, or −1.
        self.on = np.array([[by_ends.get(tuple(p), -1) for p in cell] for cell in pairs.tolist()])
        self.backward = self.all[:, EDGE_STARTS] != self.ends[self.on, 0]
        self.inside = self._inside()
        self.owners: list[set[int]] = [set() for _ in self.points]
        for edge, pair in zip(self.edges, self.ends, strict=True):
            for vertex in pair:
                self.owners[vertex].add(edge.owner)

    def _inside(self) -> Array:
        """Marks for the triangles that are connected to an edge's side which is in the region."""
        cells, facet = np.nonzero((self.on < 0) & (self.delaunay.neighbors >= 0))
        links = (np.ones(len(cells)), (cells, self.delaunay.neighbors[cells, facet]))
        labels = connected_components(sparse.coo_array(links, (len(self.all),) * 2))[1]
        sides = np.array([edge.arc.inside for edge in self.edges])
        is_in = (self.on >= 0) & sides[self.on, np.where(self.backward, 1, 0)]
        return np.isin(labels, labels[is_in.any(axis=1)])

    def _over_chord(self, index: int, points: Array) -> tuple[Array, Array]:
        """The points' shares along an edge's chord, and their heights in units of it."""
        first, last = self.points[self.ends[index]]
        chord = (last - first) / length(last - first) ** 2
        return (points - first) @ chord, (points - first) @ turned(chord)

    def _share_below_nearest(self, index: int) -> float:
        """Where to cut an edge: below the point that is nearest to it, so that those line up."""
        shares, heights = self._over_chord(index, self.points)
        heights = np.abs(heights)
        above = heights < np.minimum(shares, 1 - shares) - SHORTEST_EDGE
        above[self.ends[index]] = False
        return float(shares[above][heights[above].argmin()]) if above.any() else 0.5

    def _covers_a_point(self, index: int) -> bool:
        """Whether a point lies between an edge and its chord."""
        shares, heights = self._over_chord(index, self.points)
        over = (shares > 0) & (shares < 1)
        over[self.ends[index]] = False
        first = self.points[self.ends[index, 0]]
        bulges = first + chebval(2 * shares[over] - 1, self.edges[index].bulge).T
        tops = self._over_chord(index, bulges)[1] * shares[over] * (1 - shares[over])
        return bool((heights[over] * (heights[over] - tops) <= 0).any())

    def _bulges(self, triangles: Array) -> Array:
        bulges = np.array([edge.bulge for edge in self.edges])[self.on[triangles]]
        mirror = (-1.0) ** np.arange(BULGE_MODES)[:, None]
        bulges = np.where(self.backward[triangles, :, None, None], mirror * bulges, bulges)
        return np.where(self.on[triangles, :, None, None] >= 0, bulges, 0.0)

    def _in_wedge(self, one: int, other: int) -> bool:
        """Whether two points lie on the two sides of a wedge."""
        pairs = (frozenset((a, b)) for a in self.owners[one] for b in self.owners[other])
        return not self.mesher.wedges.isdisjoint(pairs)

    def missing(self) -> Cuts:
        """The edges that are in no triangle, or whose chords are on the wrong side of a point."""
        curved = [k for k, edge in enumerate(self.edges) if edge.bulge.any()]
        missing = set(range(len(self.edges))) - set(self.on.ravel().tolist())
        doubles = {frozenset(self.ends[k].tolist()) for k in missing}
        missing |= {k for k in curved if frozenset(self.ends[k].tolist()) in doubles}
        missing |= set(filter(self._covers_a_point, curved))
        return {self.edges[k]: self._share_below_nearest(k) for k in sorted(missing)}

    def _folded(self) -> list[int]:
        """The triangles whose curved edges make their maps singular, or nearly so."""
        triangles = np.flatnonzero(self.inside)
        unit = np.concatenate([triangle_rule(8)[0], 0.999 * CORNERS + 0.001 / 3])
        corners, units = self.points[self.all[triangles]], unit[None].repeat(len(triangles), 0)
        areas = determinants(blended(corners, self._bulges(triangles), units)[1])
        ratios, found = areas.min(axis=1) / np.abs(areas).mean(axis=1), []
        for triangle, ratio in zip(triangles, ratios, strict=True):
            owners = frozenset(self.edges[k].owner for k in self.on[triangle] if k >= 0)
            in_wedge = any(wedge <= owners for wedge in self.mesher.wedges)
            if ratio <= (0 if in_wedge else LEAST_JACOBIAN):
                found.append(int(triangle))
        return found

    def unfolding(self) -> tuple[Cuts, Array]:
        """The cuts and the new free points (n, 2) that mend folded triangles.

        No cut helps one between two edges of a smooth curve: it needs a point inside.
        """
        cuts: Cuts = {}
        ears = []
        for triangle in self._folded():
            on, corners = self.on[triangle], self.points[self.all[triangle]]
            heights = length(self._bulges(np.array([triangle]))[0, :, 0])
            halved = {
                self.edges[k]: self._share_below_nearest(k) for k in on[heights > heights.max() / 2]
            }
            longest = length(corners[EDGE_ENDS] - corners[EDGE_STARTS]).argmax()
            if np.count_nonzero(on >= 0) == 2 and on[longest] < 0:
                centre = _circumcentre(corners)
                ears.append((float(length(centre - corners[0])), centre, halved))
            else:
                cuts |= halved
        points = self._admitted([ear[:2] for ear in ears], cuts)
        if not cuts and not len(points):
            cuts = {edge: share for *_, halved in ears for edge, share in halved.items()}
        return cuts, points

    def improvements(self) -> tuple[Cuts, Array]:
        """The cuts and the new free points (n, 2) that mend slender, obtuse or large triangles."""
        cuts, centres = {}, []
        for triangle in np.flatnonzero(self.inside).tolist():
            vertices = self.all[triangle]
            corners = self.points[vertices]
            lengths = length(corners[EDGE_ENDS] - corners[EDGE_STARTS])
            longest, (a, b, c) = int(lengths.argmax()), np.sort(lengths)
            cosine, on = (a * a + b * b - c * c) / (2 * a * b), self.on[triangle, longest]
            centre = _circumcentre(corners)
            radius = float(length(centre - corners[0]))
            is_poor = radius > self._most_slender(triangle, int(lengths.argmin())) * a
            is_poor = is_poor and a > 100 * SHORTEST_EDGE * self.mesher.extent
            if on >= 0 and cosine < (0 if is_poor else OBTUSE):
                share = float(self._over_chord(on, corners[longest])[0])
                cuts[self.edges[on]] = (
                    0.5 if is_poor and not self.owners[vertices[longest]] else share
                )
            elif is_poor or radius > LONGEST_EDGE * self.mesher.extent:
                centres.append((radius, centre))
        points = self._admitted(sorted(centres, key=lambda entry: -entry[0]), cuts)
        return cuts, points

    def _most_slender(self, triangle: int, shortest: int) -> float:
        one, other = (self.all[triangle, ends[shortest]] for ends in (EDGE_STARTS, EDGE_ENDS))
        if self.on[triangle, shortest] >= 0 or not (self.owners[one] and self.owners[other]):
            return SLENDER
        return np.inf if self._in_wedge(one, other) else SLENDER_IN_GAP

    def _admitted(self, centres: list[tuple[float, Array]], cuts: Cuts) -> Array:
        """Of circumcentres, those that keep clear of the edges and of each other. An edge that
        one is too near to is added to the cuts instead."""
        points = np.zeros((0, 2))
        firsts, lasts = self.points[self.ends[:, 0]], self.points[self.ends[:, 1]]
        for radius, centre in centres:
            encroached = np.flatnonzero(((centre - firsts) * (centre - lasts)).sum(axis=1) < 0)
            for index in encroached:
                cuts.setdefault(self.edges[index], 0.5)
            if len(encroached) or (length(points - centre) < radius).any():
                continue
            owner = self.delaunay.find_simplex((centre - self.mesher.lower) / self.mesher.extent)
            if owner >= 0 and self.inside[owner]:
                points = np.append(points, centre[None], axis=0)
        return points

    def result(self) -> CoarseMesh:
        """The triangles in the region, each turned so that its longest edge is its first."""
        triangles = np.flatnonzero(self.inside)
        vertices, on = self.all[triangles], self.on[triangles]
        starts, ends = vertices[:, EDGE_STARTS], vertices[:, EDGE_ENDS]
        keys = np.minimum(starts, ends) * len(self.points) + np.maximum(starts, ends)
        numbers = {edge: index for index, edge in enumerate(self.edges)}
        joined, reverses = np.arange(len(self.edges)), np.zeros(len(self.edges), bool)
        for edge, (twin, backward) in self.mesher.twins().items():
            if numbers[twin] < numbers[edge]:
                joined[numbers[edge]], reverses[numbers[edge]] = numbers[twin], backward
        keys = np.where(on >= 0, -1 - joined[on], keys)
        backward = np.where(on >= 0, self.backward[triangles] != reverses[on], starts > ends)
        longest = length(self.points[ends] - self.points[starts]).argmax(axis=1)
        order = np.arange(len(triangles))[:, None], (longest[:, None] + np.arange(3)) % 3
        rectangle = self.mesher.outline.rectangle
        coarse = CoarseMesh(
            self.points[vertices][order],
            self._bulges(triangles)[order],
            np.unique(keys, return_inverse=True)[1][order],
            backward[order],
            (on >= 0)[order],
            rectangle,
        )
        bounds = [coarse.rectangles[:, 0].min(axis=0), coarse.rectangles[:, 1].max(axis=0)]
        return replace(coarse, bounds=np.clip(bounds, *rectangle))


def _circumcentre(corners: Array) -> Array:
    first, second = corners[1:] - corners[0]
    offset = turned((first @ first) * second - (second @ second) * first)
    return corners[0] - offset / (2 * cross(first, second))
