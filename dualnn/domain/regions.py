"""A problem's region, meshed so that its cells follow all edges, materials and changes of data."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.arrays import Array
from dualnn.domain.breaks import breaks_in
from dualnn.domain.levels import is_stepwise
from dualnn.domain.shapes import Shapes
from dualnn.domain.sources import Source
from dualnn.errors import ProblemError
from dualnn.geometry.continuation import Untraceable
from dualnn.geometry.curves import Segment
from dualnn.geometry.outline import CUT_SAMPLES, Arc, Outline
from dualnn.geometry.shapes import Shape
from dualnn.language.expressions import NORMAL, EdgeIntegral, Given, Where, switches_in
from dualnn.language.locations import BOUNDARY, ELSEWHERE, Location
from dualnn.language.parsing.parser import normalise, parse_locations
from dualnn.language.statements import Located, Statement, quoting
from dualnn.language.values import Values
from dualnn.mesh.coarse import CoarseMesh
from dualnn.mesh.delaunay import coarse_mesh
from dualnn.mesh.triangles import FacetPoints
from dualnn.mesh.triangulation import Triangulation
from dualnn.polynomials.dubiner import barycentric, collapsed

MOST_STRIPES, MOST_CUTS = 24, 200
"""Up to so many rows of tables along an axis become lines of the mesh, or vertices on its
boundary. The kinks at more rows are slight, and are left to refinement."""
PROBE = np.array([0.41])
"""What an edge of the boundary belongs to is tested at this share of it."""
CHECK_ORDER = 5
"""Whether a cell straddles an edge is tested at its Gauss points of this order."""
LEAST_CHECKED = 1e-9
"""A cell below this share of the region's square may be the tip of a cusp, which it only nears."""


@dataclass(frozen=True, eq=False)
class Region:
    """The coarse `mesh` of an `outline`. Each of the `switches` keeps its sign in every cell.

    `facet_arcs` (coarse cells, 3) has the index of the arc on which each facet lies, or −1.
    """

    shapes: Shapes
    shape: Shape
    outline: Outline
    mesh: Triangulation
    facet_arcs: Array
    switches: frozenset[Expr]

    @property
    def coarse(self) -> CoarseMesh:
        return self.mesh.coarse

    @property
    def plane(self) -> list[int]:
        """The indices of its two axes."""
        return self.shapes.levels.indices

    @cached_property
    def area(self) -> float:
        return float(self.mesh.areas.sum())

    @property
    def share(self) -> float:
        """That of the rectangle around it which it fills."""
        return self.area / float(np.ptp(self.coarse.bounds, axis=0).prod())

    def scattered(self, uniform: Array) -> Array:
        """Points (n, 2) spread evenly over it, from numbers (n, 2) spread evenly in [0, 1)."""
        ends = np.append(0, np.cumsum(self.mesh.areas)) / self.area
        cell, share = np.divmod(np.interp(uniform[:, 0], ends, np.arange(len(ends))), 1)
        unit = collapsed(np.stack([share, 1 - np.sqrt(1 - uniform[:, 1])], axis=1))
        cell = cell.astype(int).clip(max=len(self.coarse) - 1)
        return self.coarse.mapped(cell, unit[:, None])[0][:, 0]

    def lies_at(self, location: Location, coarse: CoarseMesh | None = None) -> Array:
        """Marks (coarse cells, 3) for the edges of the boundary that a location names.

        The `coarse` mesh of a stored solution may differ from the region's own.
        """
        coarse = self.coarse if coarse is None else coarse
        marks = np.zeros(coarse.edges.shape, bool)
        if not coarse.is_boundary.any():
            return marks
        points, normals, arcs = self._probes(coarse)
        found = _values(self.shapes, location.part, points, normals) > 0
        if location.edge not in (None, BOUNDARY, ELSEWHERE):
            sides = self.outline.sides(self.outline.arcs, [self.shapes(str(location.edge))])
            found &= sides[arcs, 0, 0] != sides[arcs, 1, 0]
        for axis, position in location.fixed:
            index = self.shapes.axes.index(axis)
            found &= np.abs(points[:, index] - position) <= self.outline.tolerance
            found &= np.abs(normals[:, 1 - index]) <= self.outline.tolerance / coarse.size
        marks[coarse.is_boundary] = found
        return marks

    @lru_cache(maxsize=2)  # noqa: B019
    def _probes(self, coarse: CoarseMesh) -> tuple[Array, Array, Array]:
        """A point (n, 2) on each edge of a coarse mesh's boundary, its normal, and its arc (n,)."""
        cells, edges = np.nonzero(coarse.is_boundary)
        facets = Triangulation.of(coarse).facet_points(cells, edges, PROBE)
        if not coarse.equals(self.coarse):
            cells, unit = self.coarse.locate(facets.points[:, 0])
            edges = barycentric(unit).argmin(axis=1)
        return facets.points[:, 0], facets.normals[:, 0], self.facet_arcs[cells, edges]

    def boundary_at(self, text: str, values: Values) -> Array:
        """As `lies_at`, for a text such as "on pipe"."""
        specification = self.shapes.specification
        layout = specification.layout(values)
        with quoting(text):
            locations = parse_locations(normalise(str(text)), specification.scope, layout)
            if not all(map(layout.is_on_boundary, locations)):
                raise ProblemError("name a part of the boundary, as in 'on pipe' or 'at x = 0'")
            marks = [self._complete_arcs_at(layout.resolved(location)) for location in locations]
        return np.logical_or.reduce(marks)

    def _complete_arcs_at(self, location: Location) -> Array:
        """For a location that is not empty, and ends where arcs of the outline do."""
        for arc in self.arcs_on(self.lies_at(replace(location, part=sympy.S.One))):
            points = arc.at(np.linspace(0, 1, CUT_SAMPLES)[1:-1])
            holds = _values(self.shapes, location.part, points, arc.normals(points)) > 0
            if holds.any() != holds.all():
                raise ProblemError("the boundary is not cut there; give a condition that 'where'")
        if not (marks := self.lies_at(location)).any():
            raise nowhere(location)
        return marks

    def arcs_on(self, marks: Array) -> list[Arc]:
        """The arcs of the outline on which some marked edges (coarse cells, 3) lie."""
        return [self.outline.arcs[k] for k in np.unique(self.facet_arcs[marks]) if k >= 0]

    @cached_property
    def interfaces(self) -> Array:
        """Marks (coarse cells, 3) for the edges between materials, from both sides."""
        inner = self.coarse.outlined & ~self.coarse.is_boundary
        middles = self.facet_points(inner, PROBE).points[:, 0]
        on_box = np.abs(middles[:, None] - self.outline.rectangle) <= self.outline.tolerance
        inner[inner] = ~on_box.any(axis=(1, 2))  # periodic faces are no interfaces
        return inner

    def facet_points(self, marks: Array, shares: Array) -> FacetPoints:
        """At some shares of the way along the marked edges (coarse cells, 3)."""
        cells, edges = np.nonzero(marks)
        return self.mesh.facet_points(cells, edges, shares)

    def section(self, index: int, position: float) -> list[tuple[float, float]]:
        """The intervals in which it holds the line on which one of its two axes is fixed."""
        (line,) = self.shapes.levels.stripes(index, [position]).curves
        assert isinstance(line, Segment)
        stops = np.unique(np.vstack([self.outline.crossings(line), line.bounds])[:, 1 - index])
        middles = np.insert((stops[1:, None] + stops[:-1, None]) / 2, index, position, axis=1)
        inside = (self.coarse.locate(middles)[0] >= 0) & (np.diff(stops) > self.outline.tolerance)
        return list(zip(stops[:-1][inside], stops[1:][inside], strict=True))

    def fitted_mesh(self, expression: Expr) -> Triangulation | None:
        """Another coarse mesh, if an expression has switches that this one does not follow."""
        if _traceable(self.shapes, [expression]).keys() <= self.switches:
            return None
        tests = [Where(switch, 1, 0) for switch in sorted(self.switches, key=str)]
        try:
            return meshed(self.shapes, self.shape, {}, [], [expression, *tests], ()).mesh
        except ProblemError:  # adaptive quadrature will do what it can
            return None

    def check_edges(self, expression: Expr) -> None:
        """Refuse an integral on a shape along whose edge no boundary lies."""
        for node in expression.atoms(EdgeIntegral):
            if not self.lies_at(location := Location.of(node)).any():
                raise nowhere(location)


def nowhere(location: Location) -> ProblemError:
    """The error for a location that names no part of the boundary."""
    if location.edge == ELSEWHERE:
        return ProblemError("other conditions name all of the boundary already; remove this one")
    where = f"on {location.edge}"
    if location.fixed:
        where = f"at {location.fixed[0][0]} = {location.fixed[0][1]:g}"
    if location.part != 1:
        return ProblemError(
            f"no part of the region's boundary {where} meets its 'where'; correct it"
        )
    return ProblemError(
        f"no part of the region's boundary lies {where}. Check the position; and for the edge of a "
        "shape inside the region to be a boundary, remove that shape from 'region'"
    )


def _values(shapes: Shapes, expression: Expr, points: Array, normals: Array) -> Array:
    known = dict(zip((*shapes.axes, *NORMAL), (*points.T, *normals.T), strict=True))
    return shapes.values.evaluate([expression], known)[0] + np.zeros(len(points))


def _fixed_switches(
    space: Sequence[Symbol], values: Values, expressions: Iterable[Expr]
) -> list[Expr]:
    """The outermost switches that depend on the position in space, and on nothing else."""
    allowed = {*space, *values.constants}

    def found(node: Expr) -> Iterator[Expr]:
        parts = node.args
        if isinstance(node, Where) and node.args[0].free_symbols <= allowed:
            parts = node.args[1:]
            if node.args[0].has(*space):
                yield node.args[0]
        for part in parts:
            yield from found(part)

    return list(dict.fromkeys(switch for tree in expressions for switch in found(tree)))


def is_slanted(space: Sequence[Symbol], values: Values, expressions: Iterable[Expr]) -> bool:
    """Whether data jump or kink across a fixed curve that does not run along an axis."""
    switches = _fixed_switches(space, values, expressions)
    switches += [inner for switch in switches for inner in switches_in(switch)]
    return any(not any(is_stepwise(switch, [axis]) for axis in space) for switch in switches)


def _traceable(shapes: Shapes, expressions: Iterable[Expr]) -> dict[Expr, Shape]:
    """Any other switch is left to the solver's guard on its quadrature."""
    found = {}
    for switch in _fixed_switches(shapes.axes, shapes.values, expressions):
        with suppress(Untraceable):
            found[switch] = shapes.levels.shape(switch)
    return found


def _stripes(
    shapes: Shapes, sources: Mapping[Symbol, Source], expressions: Sequence[Expr], most: int
) -> list[Shape]:
    """Between the rows of tables, and between sources on lines."""
    nodes = {node for tree in expressions for node in tree.atoms(Given) if not node.has(Where)}
    levels, statements = shapes.levels, [Statement(str(node), node) for node in nodes]
    breaks = breaks_in(levels.box, shapes.values, statements, sources.values())
    lines = [breaks[axis] for axis in levels.indices]
    return [levels.stripes(k, line) for k, line in enumerate(lines) if 0 < len(line) <= most]


@np.errstate(all="ignore")
def meshed(
    shapes: Shapes,
    shape: Shape,
    sources: Mapping[Symbol, Source],
    statements: Sequence[Statement],
    outputs: Sequence[Expr],
    periodic: Sequence[int],
) -> Region:
    """The region that fills a shape, for a problem's statements and outputs."""
    located = [statement for statement in statements if isinstance(statement, Located)]
    within = [*(line.residual for line in statements if line not in located), *outputs]
    on_boundary = [part for line in located for part in (line.residual, line.location.part)]
    shapes.values.check_shapes(on_boundary)
    materials, cuts = _traceable(shapes, within), _traceable(shapes, on_boundary)
    named = [*map(shapes, shapes.texts), *cuts.values()]
    named += _stripes(shapes, {}, on_boundary, MOST_CUTS)
    for statement in located:
        with quoting(statement.text):
            if statement.location.edge not in (None, BOUNDARY, ELSEWHERE):
                named.append(shapes(str(statement.location.edge)))
    layers = [*materials.values(), *_stripes(shapes, sources, within, MOST_STRIPES)]
    outline = Outline(shapes.levels.rectangle, shape, layers, named)
    if not outline.arcs:
        raise ProblemError(
            "The region is empty: nothing of it lies in the box of 'domain'. Check the shapes' "
            "places and sizes, and that 'region' does not remove everything."
        )
    _cut_at_other_switches(shapes, outline, located, set(cuts))
    joined = _joined_axes(shapes, outline, periodic)
    coarse, facet_arcs = coarse_mesh(outline, joined)
    mesh = Triangulation.of(coarse)
    points = mesh.geometry(CHECK_ORDER).points
    _check_followed(points[mesh.areas > LEAST_CHECKED * coarse.size**2], shape, layers)
    steps = [Symbol(shapes.levels.box.axes[axis]) - position for axis, position in sources.values()]
    steps = [step for step in steps if step.has(*shapes.axes)]
    followed = [s for s in steps if not _straddles(shapes.levels.at([s], points)[0] > 0).any()]
    return Region(shapes, shape, outline, mesh, facet_arcs, frozenset([*materials, *followed]))


def _straddles(inside: Array) -> Array:
    """Marks (cells,) for those that lie partly in a set, from marks (cells, points)."""
    return np.asarray(inside.any(axis=1) != inside.all(axis=1))


def _cut_at_other_switches(
    shapes: Shapes, outline: Outline, located: Sequence[Located], done: set[Expr]
) -> None:
    """Cut the boundary where switches change that hold the normal, or could not be traced."""
    allowed = {*shapes.axes, *shapes.values.constants, *NORMAL}
    done = done.union(*map(switches_in, done))

    def is_positive(switch: Expr, points: Array, normals: Array) -> Array:
        return _values(shapes, switch, points, normals) > 0

    for statement in located:
        switches = switches_in(statement.residual + statement.location.part) - done
        # Inner ones come first, as a narrow window has one in its middle.
        for switch in sorted(switches, key=lambda tree: (sympy.count_ops(tree), str(tree))):
            if switch.free_symbols <= allowed and switch.has(*shapes.axes, *NORMAL):
                with quoting(statement.text):
                    outline.cut_boundary(partial(is_positive, switch))
                done.add(switch)


def _joined_axes(shapes: Shapes, outline: Outline, periodic: Sequence[int]) -> list[int]:
    """The periodic ones of the plane's two axes, whose faces are given the same vertices."""
    indices, names = shapes.levels.indices, shapes.levels.box.axes
    for axis in periodic:
        if axis not in indices:
            raise ProblemError("A region takes initial values; it cannot be periodic in time.")
        if not outline.match_faces(indices.index(axis)):
            raise ProblemError(
                f"'periodic in {names[axis]}' needs a region that meets both faces alike; repeat "
                "a shape that crosses one face on the other."
            )
    return [indices.index(axis) for axis in periodic]


def _check_followed(points: Array, region: Shape, materials: Sequence[Shape]) -> None:
    """A last guard against an edge that was lost: the `points` of no cell may straddle one."""
    straddles = ~region.contains(points).all(axis=1)
    for material in materials:
        straddles |= _straddles(material.contains(points))
    for x, y in points[straddles].mean(axis=1)[:1]:
        raise ProblemError(
            f"The edge of a shape or a switch could not be followed near ({x:.4g}, {y:.4g}). "
            "State it as simpler shapes, joined by +, - and *."
        )
