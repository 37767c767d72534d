"""From an outline to a coarse mesh of curved triangles, by Delaunay refinement (Ruppert, 1995).

The mesh need only be valid and well shaped; the solver refines it. Good shapes grade it towards
every small feature. In a sharp wedge or a cusp, triangles must be slender. Along a channel between
two arcs they may be, since the points on both sides are lined up, and so no angle is near π.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.geometry.curves import cross, length, turned
from dualnn.geometry.delaunay import Delaunay
from dualnn.geometry.outline import Outline
from dualnn.mesh.coarse import BULGE_MODES, CoarseMesh, least_jacobians
from dualnn.mesh.edges import LONGEST_EDGE, Cuts, Edge, OutlineEdges
from dualnn.polynomials.dubiner import EDGE_ENDS, EDGE_STARTS

SLENDER, SLENDER_IN_GAP = 1.6, 6.0
"""The largest ratio of a triangle's circumradius to its shortest edge; the second holds where that
edge bridges a gap between two arcs."""
NARROW = 0.2
"""Two edges that face each other bound a channel if it is less than this share of them wide."""
GROWTH, WIDENING = 3.0, 5.0
"""Along a channel or a wedge, triangles may be more slender still, if each is at most so many times
as long as the next, and a channel grows at most so many times wider along it."""
BESIDE = 0.05
"""An edge is cut below a point that is nearer to it than this share of the way to its end."""
OBTUSE = -0.6
"""The least cosine of an angle opposite an edge of the outline."""
LEAST_JACOBIAN = 0.2
"""As a share of its mean in a curved triangle, unless that lies in a wedge."""
NEGLIGIBLE_AREA = 1e-13
"""At a very sharp cusp or nose, a triangle folds however short it is. It gets straight edges once
that moves less than this share of the extent's square."""
FINEST_GRADING = 4
"""A triangle need not be well shaped if an edge is below so many times the shortest allowed."""
WELL_SHAPED_POINTS, MOST_POINTS = 10_000, 20_000
"""Beyond the first number of points on the outline, triangles need only be valid."""
MOST_ROUNDS = 300
MIRROR = (-1.0) ** np.arange(BULGE_MODES)[:, None]
"""The factors on a bulge whose edge is reversed."""


@dataclass
class _Changes:
    """Edges to cut or to make `straight`, and new free `points` (n, 2)."""

    cuts: Cuts
    points: Array = field(default_factory=lambda: np.zeros((0, 2)))
    straight: Sequence[Edge] = ()

    def __bool__(self) -> bool:
        return bool(self.cuts or len(self.points) or self.straight)


def coarse_mesh(outline: Outline, periodic: Sequence[int]) -> tuple[CoarseMesh, Array]:
    """The coarse mesh of a region, and the arc on which each facet lies, or −1; (cells, 3).

    The faces across the `periodic` axes of the plane are joined.
    """
    edges, free = OutlineEdges(outline, periodic), np.zeros((0, 2))
    for _ in range(MOST_ROUNDS):
        if len(edges.points) > MOST_POINTS:
            break
        attempt = _Attempt(edges, free)
        changes = attempt.missing()
        if len(edges.points) < WELL_SHAPED_POINTS:
            changes = changes or attempt.unfolding(SLENDER_IN_GAP) or attempt.improvements()
        if not (changes := changes or attempt.unfolding(np.inf)):
            return attempt.result()
        edges.straighten(changes.straight)
        # A free point close to an edge would only force further cuts (Chew, 1993).
        close = _encroaching(edges.cut(changes.cuts), free)[1]
        free = np.concatenate([np.delete(free, close, axis=0), changes.points])
    raise ProblemError(
        f"The region needs more than {MOST_POINTS} points for a first mesh; simplify its shapes."
    )


def _within(centres: Array, radii: Array, points: Array) -> tuple[Array, Array]:
    """All pairs of a disc (n,) and a point (n,) in it, in the order of the discs."""
    from scipy.spatial import KDTree  # slow to import, and only regions need it

    found = KDTree(points).query_ball_point(centres, radii) if len(centres) else []
    discs = np.repeat(np.arange(len(found)), [len(members) for members in found])
    return discs, np.fromiter(chain.from_iterable(found), int)


def _encroaching(ends: Array, points: Array) -> tuple[Array, Array]:
    """All pairs of a chord (n,) and a point (n,) in the circle that has it as its diameter, from
    the ends (chords, 2, 2)."""
    chords, near = _within(ends.mean(axis=1), 0.51 * length(ends[:, 1] - ends[:, 0]), points)
    is_in = ((points[near] - ends[chords, 0]) * (points[near] - ends[chords, 1])).sum(axis=1) < 0
    return chords[is_in], near[is_in]


class _Attempt:
    """The Delaunay triangles of an outline's points and some free ones, and what is still wrong.

    Attributes:
        ends: the points (edges, 2) of the outline's edges.
        all: those (triangles, 3) of the triangles, within the region or not.
        on: for each of their facets, the edge that it is, or −1.
        backward: marks for the facets that run against their edge.
    """

    def __init__(self, outline: OutlineEdges, free: Array) -> None:
        self.outline, self.edges = outline, outline.edges
        ends = np.array([edge.arc.vertices for edge in self.edges])
        used, self.ends = np.unique(ends, return_inverse=True)
        points = np.concatenate([np.array(outline.points)[used], free])
        self.delaunay = Delaunay(points, outline.lower, outline.extent)
        self.points, self.on_outline = self.delaunay.points, len(used)
        self.all, self.neighbours = self.delaunay.triangles, self.delaunay.neighbours
        self.edge_keys = self._keys(*self.ends.T)
        order = np.argsort(self.edge_keys, kind="stable")
        self.keys = self._keys(self.all[:, EDGE_STARTS], self.all[:, EDGE_ENDS])
        found = order[np.searchsorted(self.edge_keys[order], self.keys, side="right") - 1]
        self.on = np.where(self.edge_keys[found] == self.keys, found, -1)
        self.backward = self.all[:, EDGE_STARTS] != self.ends[self.on, 0]
        self.edge_bulges = np.array([edge.bulge for edge in self.edges])
        self.corners = self.points[self.all]
        self.lengths = length(self.corners[:, EDGE_ENDS] - self.corners[:, EDGE_STARTS])

    def _keys(self, starts: Array, ends: Array) -> Array:
        """Numbers that are equal for the same two points."""
        return np.minimum(starts, ends) * len(self.points) + np.maximum(starts, ends)

    @cached_property
    def inside(self) -> Array:
        """Marks for the triangles that are connected to an edge's side which is in the region."""
        cells, facet = np.nonzero((self.on < 0) & (self.neighbours >= 0))
        links = (np.ones(len(cells)), (cells, self.neighbours[cells, facet]))
        labels = connected_components(sparse.coo_array(links, (len(self.all),) * 2))[1]
        sides = np.array([edge.arc.inside for edge in self.edges])
        is_in = (self.on >= 0) & sides[self.on, np.where(self.backward, 1, 0)]
        return np.isin(labels, labels[is_in.any(axis=1)])

    def _over_chord(self, edges: Array, points: Array) -> tuple[Array, Array]:
        """The shares (n,) of points along the chords of edges, and their heights in such units."""
        first, last = self.points[self.ends[edges].T]
        chords = (last - first) / length(last - first)[:, None] ** 2
        return ((points - first) * chords).sum(axis=1), cross(chords, points - first)

    @cached_property
    def _near(self) -> tuple[Array, Array, Array, Array]:
        """The edges (n,) and the points (n,) that encroach upon them, with shares and heights."""
        edges, near = _encroaching(self.points[self.ends], self.points)
        return edges, near, *self._over_chord(edges, self.points[near])

    @cached_property
    def _cut_shares(self) -> Array:
        """Where to cut each edge: below the point that is nearest to it, so that those line up."""
        edges, _, shares, heights = self._near
        margins = self.outline.shortest / length(np.diff(self.points[self.ends], axis=1))[edges, 0]
        above = np.flatnonzero(np.abs(heights) < np.minimum(shares, 1 - shares) - margins)
        above = above[np.argsort(np.abs(heights[above]), kind="stable")]
        chosen, nearest = np.unique(edges[above], return_index=True)
        found = np.full(len(self.edges), 0.5)
        found[chosen] = shares[above[nearest]]
        return found

    def _cuts(self, edges: Array) -> Cuts:
        return {self.edges[k]: float(self._cut_shares[k]) for k in edges}

    def missing(self) -> _Changes:
        """Cut the edges that are in no triangle, or have a point of the outline just beside them,
        or any point between them and their chord."""
        is_curved = self.edge_bulges.any(axis=(1, 2))
        is_missing = ~np.isin(np.arange(len(self.edges)), self.on)
        is_missing |= is_curved & np.isin(self.edge_keys, self.edge_keys[is_missing])
        edges, points, shares, heights = self._near
        series = chebvander(2 * shares - 1, BULGE_MODES - 1)[:, None] @ self.edge_bulges[edges]
        tops = self._over_chord(edges, self.points[self.ends[edges, 0]] + series[:, 0])[1]
        beyond = heights - tops * shares * (1 - shares)
        is_beside = np.abs(beyond) < BESIDE * np.minimum(shares, 1 - shares)
        is_missing[edges[(is_beside & (points < self.on_outline)) | (heights * beyond <= 0)]] = True
        return _Changes(self._cuts(np.flatnonzero(is_missing)))

    @cached_property
    def _channels(self) -> tuple[Array, Array, Array, Array]:
        """The triangles (n,) that each fill half a stretch of a channel, and three facets of each:
        its wall, its diagonal, and the one that spans the channel. The other half is among them."""
        rows, spans = np.arange(len(self.all)), self.lengths.argmin(axis=1)
        first, second = EDGE_STARTS[spans], EDGE_ENDS[spans]
        is_first = self.on[rows, first] >= 0
        walls, diagonals = np.where(is_first, [first, second], [second, first])
        is_half = self.inside & (is_first != (self.on[rows, second] >= 0))
        is_half &= self.lengths[rows, spans] < NARROW * self.lengths[rows, walls]
        others = self.neighbours[rows, diagonals]
        is_half &= is_half[others] & (others[others] == rows)
        # The two walls start from opposite ends of the diagonal.
        is_half &= is_first == is_first[others]
        return rows[is_half], walls[is_half], diagonals[is_half], spans[is_half]

    @cached_property
    def bulges(self) -> Array:
        """(triangles, 3, modes, 2). A diagonal of a channel bends as its walls do."""
        found = np.zeros((*self.on.shape, BULGE_MODES, 2))
        on = self.on >= 0
        bulges = self.edge_bulges[self.on[on]]
        found[on] = np.where(self.backward[on, None, None], MIRROR * bulges, bulges)
        halves, walls, diagonals, _ = self._channels
        others = np.searchsorted(halves, self.neighbours[halves, diagonals])
        bulges = found[halves, walls]
        found[halves, diagonals] = (MIRROR * bulges + bulges[others]) / 2
        return found

    def _is_tip(self, triangle: int) -> bool:
        """Whether two of its facets are the two sides of a wedge."""
        owners = [self.edges[k].owner for k in self.on[triangle] if k >= 0]
        pairs = (frozenset((a, b)) for k, a in enumerate(owners) for b in owners[:k])
        return not self.outline.wedges.isdisjoint(pairs)

    @cached_property
    def _folded(self) -> list[int]:
        """The triangles whose curved edges make their maps singular, or nearly so."""
        curved = np.flatnonzero(self.inside & self.bulges.any(axis=(1, 2, 3)))
        ratios = least_jacobians(self.corners[curved], self.bulges[curved])
        is_low = ratios <= LEAST_JACOBIAN
        pairs = zip(curved[is_low].tolist(), ratios[is_low], strict=True)
        return [triangle for triangle, ratio in pairs if ratio <= 0 or not self._is_tip(triangle)]

    def unfolding(self, most_slender: float) -> _Changes:
        """What mends folded triangles.

        No cut helps one between two edges of a smooth curve: it needs a point inside. So does one
        whose base is a short edge of the outline; beyond `most_slender`, it is left for later.
        """
        cuts: Cuts = {}
        ears, straight = {}, []
        for triangle in self._folded:
            on, lengths = self.on[triangle], self.lengths[triangle]
            if on[lengths.argmin()] >= 0 and lengths.max() > most_slender * lengths.min():
                continue
            heights = np.where(on >= 0, length(self.bulges[triangle, :, 0]), 0)
            halved = self._cuts(on[(on >= 0) & (heights >= heights.max() / 2)])
            is_negligible = heights @ lengths < NEGLIGIBLE_AREA * self.outline.extent**2
            noses = [edge for edge in halved if self.outline.noses.intersection(edge.arc.vertices)]
            if is_negligible and (noses or self._is_tip(triangle)):
                straight += noses or [self.edges[k] for k in on[on >= 0]]
            elif np.count_nonzero(on >= 0) == 2 and on[lengths.argmax()] < 0:
                ears[triangle] = halved
            else:
                cuts |= halved
        points = self._admitted(np.array(list(ears), int), cuts)
        if not cuts and not len(points):
            cuts = {edge: share for halved in ears.values() for edge, share in halved.items()}
        return _Changes({}, straight=straight) if straight else _Changes(cuts, points)

    @cached_property
    def _circumcircles(self) -> tuple[Array, Array]:
        """The centres (triangles, 2) and radii (triangles,)."""
        first, second = (self.corners[:, k] - self.corners[:, 0] for k in (1, 2))
        squares = [np.vecdot(side, side)[:, None] for side in (first, second)]
        offsets = turned(squares[0] * second - squares[1] * first)
        centres = self.corners[:, 0] - offsets / (2 * cross(first, second))[:, None]
        return centres, length(centres - self.corners[:, 0])

    def improvements(self) -> _Changes:
        """What mends slender, obtuse or large triangles."""
        rows, longest = np.arange(len(self.all)), self.lengths.argmax(axis=1)
        (a, b, c), on = np.sort(self.lengths).T, self.on[rows, longest]
        cosines, radii = (a * a + b * b - c * c) / (2 * a * b), self._circumcircles[1]
        is_poor, apices = self._too_slender(), self.all[rows, longest]
        # Where the points of a channel are lined up already, an angle is just about a right one.
        least = np.where(is_poor & ((a > NARROW * c) | (apices >= self.on_outline)), 0, OBTUSE)
        is_obtuse = self.inside & (on >= 0) & (cosines < least)
        shares = self._over_chord(on[is_obtuse], self.points[apices[is_obtuse]])[0]
        shares[(is_poor & (apices >= self.on_outline))[is_obtuse]] = 0.5
        cuts = {self.edges[k]: s for k, s in zip(on[is_obtuse], shares.tolist(), strict=True)}
        is_large = self.inside & (radii > LONGEST_EDGE * self.outline.extent)
        chosen = np.flatnonzero((is_poor | is_large) & ~is_obtuse)
        points = self._admitted(chosen[np.argsort(-radii[chosen], kind="stable")], cuts)
        return _Changes(cuts, points)

    def _too_slender(self) -> Array:
        """Marks (triangles,) for those in the region."""
        rows, shortest = np.arange(len(self.all)), self.lengths.argmin(axis=1)
        widths, lengths = self.lengths.min(axis=1), self.lengths.max(axis=1)
        ends = self.all[rows, [EDGE_STARTS[shortest], EDGE_ENDS[shortest]]]
        is_in_gap = (self.on[rows, shortest] < 0) & (ends < self.on_outline).all(axis=0)
        found = self._circumcircles[1] > np.where(is_in_gap, SLENDER_IN_GAP, SLENDER) * widths
        found &= self.inside & (widths > FINEST_GRADING * self.outline.shortest)
        is_graded = is_in_gap & (lengths <= GROWTH * lengths[self.neighbours[rows, shortest]])
        halves, _, diagonals, _ = self._channels
        is_even = widths[self.neighbours[halves, diagonals]] <= WIDENING * widths[halves]
        found[halves[is_even & is_graded[halves]]] = False
        for triangle in np.flatnonzero(found & is_graded).tolist():
            found[triangle] = not self._lies_in_wedge(triangle, shortest[triangle])
        return found

    @cached_property
    def _owners(self) -> list[set[int]]:
        """The arcs on which each point lies."""
        found: list[set[int]] = [set() for _ in self.points]
        for edge, pair in zip(self.edges, self.ends.tolist(), strict=True):
            for point in pair:
                found[point].add(edge.owner)
        return found

    def _lies_in_wedge(self, triangle: int, facet: int) -> bool:
        """Whether a facet joins the two sides of a wedge, and the third corner is on one."""
        third, one, other = (self._owners[k] for k in np.roll(self.all[triangle], -facet))
        pairs = {frozenset((a, b)) for a in one for b in other} & self.outline.wedges
        return any(third & pair for pair in pairs)

    def _admitted(self, triangles: Array, cuts: Cuts) -> Array:
        """The circumcentres (n, 2) of some triangles that keep clear of the edges, and of those
        before them. An edge that one is too near to is added to the cuts instead."""
        centres, radii = (part[triangles] for part in self._circumcircles)
        is_finite = np.isfinite(radii)
        triangles, centres, radii = triangles[is_finite], centres[is_finite], radii[is_finite]
        edges, near = _encroaching(self.points[self.ends], centres)
        for index in edges[np.argsort(near, kind="stable")]:
            cuts.setdefault(self.edges[index], 0.5)
        triangles, centres, radii = (np.delete(a, near, 0) for a in (triangles, centres, radii))
        discs, members = _within(centres, radii, centres)
        stops = np.searchsorted(discs, np.arange(len(centres) + 1))
        is_admitted = np.zeros(len(centres), bool)
        for index, triangle in enumerate(triangles.tolist()):
            if not is_admitted[members[stops[index] : stops[index + 1]]].any():
                owner = self.delaunay.containing(centres[index].tolist(), triangle)
                is_admitted[index] = owner >= 0 and self.inside[owner]
        return centres[is_admitted]

    def result(self) -> tuple[CoarseMesh, Array]:
        """The triangles in the region, each turned so that its longest edge is its first, and the
        arcs of their facets."""
        triangles = np.flatnonzero(self.inside)
        vertices, on = self.all[triangles], self.on[triangles]
        numbers = {edge: index for index, edge in enumerate(self.edges)}
        joined, reverses = np.arange(len(self.edges)), np.zeros(len(self.edges), bool)
        for edge, (twin, backward) in self.outline.twins().items():
            if numbers[twin] < numbers[edge]:
                joined[numbers[edge]], reverses[numbers[edge]] = numbers[twin], backward
        keys = np.where(on >= 0, -1 - joined[on], self.keys[triangles])
        descends = vertices[:, EDGE_STARTS] > vertices[:, EDGE_ENDS]
        backward = np.where(on >= 0, self.backward[triangles] != reverses[on], descends)
        longest = self.lengths[triangles].argmax(axis=1)
        order = np.arange(len(triangles))[:, None], (longest[:, None] + np.arange(3)) % 3
        rectangle = self.outline.outline.rectangle
        coarse = CoarseMesh(
            self.points[vertices][order],
            self.bulges[triangles][order],
            np.unique(keys, return_inverse=True)[1][order],
            backward[order],
            (on >= 0)[order],
            rectangle,
        )
        bounds = [coarse.rectangles[:, 0].min(axis=0), coarse.rectangles[:, 1].max(axis=0)]
        arcs = np.array([*(edge.owner for edge in self.edges), -1])[on]
        return replace(coarse, bounds=np.clip(bounds, *rectangle)), arcs[order]
