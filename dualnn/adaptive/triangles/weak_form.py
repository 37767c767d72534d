"""The gradient of the dual functional at a base state on triangles, and its linearisation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import sympy
from sympy import Expr

from dualnn.adaptive.interface import Form, Interface, Nodes, Pairing
from dualnn.adaptive.terms import Term, terms_of, wall_terms
from dualnn.adaptive.triangles.mesh import TriangleMesh
from dualnn.adaptive.triangles.spaces import EXTRA, SPARE_POINTS, DualSpace, dual_space
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.walls import Border, Wall
from dualnn.mesh.coarse import inverses
from dualnn.mesh.triangles import Rim
from dualnn.pieces.piece import Piece
from dualnn.pieces.triangles import TrianglePiece
from dualnn.polynomials.dubiner import (
    edge_slopes,
    edge_values,
    mode_analysis,
    mode_slopes,
    mode_values,
    triangle_rule,
)
from dualnn.polynomials.legendre import analysis, gauss, legendre, legendre_derivative

SAMPLES, SAMPLED_MOMENTS = 4, 3
"""The samples in a cell: so many Gauss points along each side, and in time."""
OFF_FACE = 1e-9
"""A coefficient's limit at an end of a slice is taken this share of the slice before it."""


@dataclass(frozen=True)
class Place:
    """The Gauss points (n, moments, points) in all cells, at an end of their time, or on a wall.

    Attributes:
        cells: the cell of each of the n; on a wall, with its `edges` (n,) and their `rim`.
        coordinates: for each axis, an array that broadcasts to the points.
        weights: (n, 1, points) in space.
        in_time: the base state's modes (moments, modes).
        tests: the dual's modes (modes, moments) in time, weighted, and signed as the term is.
    """

    cells: Array
    coordinates: list[Array]
    weights: Array
    in_time: Array
    tests: Array
    edges: Array | None = None
    rim: Rim | None = None

    @property
    def normals(self) -> list[Array] | None:
        return self.rim and [self.rim.normals[:, None, :, k] for k in (0, 1)]


class TriangleForm(Form):
    """The system tested with the dual fields on one mesh.

    A base state is a `TrianglePiece`'s coefficients. In a later slice, `before` supplies the flux
    at the start. Unknown traces, and the flux at the end of the time, are the base state's own.
    """

    mesh: TriangleMesh

    def __init__(self, system: System, mesh: TriangleMesh, before: TrianglePiece | None) -> None:
        self.system, self.mesh, self.plane = system, mesh, mesh.blank.plane
        self.order = mesh.degree + EXTRA + SPARE_POINTS
        self.geometry = mesh.cells.geometry(self.order)
        self.metric = inverses(self.geometry.jacobians)
        self.moments = gauss(1 if mesh.clock is None else mesh.moments + EXTRA)
        # A slice's residual is one per unit of time, so that its factors suit any equal slice.
        self.extent = mesh.duration if mesh.is_whole else 1.0
        on_faces = terms_of(system.origin, mesh.clock, is_first=before is None)
        self.terms: dict[Border | None, list[Term]] = dict(
            [*on_faces.items(), *wall_terms(system.origin).items()]
        )
        self.places = {border: self._place(border) for border in self.terms}
        self.inherited = None
        if before is not None:
            in_space = before.on_cells(mesh.cells, triangle_rule(self.order)[0])
            self.inherited = (in_space @ before.in_time(np.array(mesh.span[:1]))[0])[:, :, None]
        self.live = {
            border: live
            for border, terms in self.terms.items()
            if (live := [term for term in terms if system.is_live(term.expression)])
            and not self.is_inherited(border)
        }

    @cached_property
    def space(self) -> DualSpace:
        return dual_space(self.system.origin, self.mesh.cells, self.mesh.degree)

    @cached_property
    def _data(self) -> Array:
        """What does not depend on the base state is integrated once."""
        local = np.zeros((len(self.mesh.cells), self.mesh.moments, len(self.space.order)))
        for border, terms in self.terms.items():
            given = [term for term in terms if term not in self.live.get(border, ())]
            self._integrate(given, self.inherited if self.is_inherited(border) else None, local)
        return local

    def is_inherited(self, border: Border | None) -> bool:
        return self.inherited is not None and border == (self.mesh.clock, 0)

    def _place(self, border: Border | None) -> Place:
        mesh, (moments, shares) = self.mesh, self.moments
        cells, edges, rim = np.arange(len(mesh.cells)), None, None
        points, weights = self.geometry.points, self.geometry.areas * triangle_rule(self.order)[1]
        if isinstance(border, Wall):
            cells, edges = mesh.cells.within(border.edges)
            rim = mesh.cells.rim(cells, edges, gauss(self.order)[0])
            points, weights, shares = rim.points, rim.speeds * gauss(self.order)[1], -shares
        elif border is not None:
            moments, shares = (
                np.array([float(border[1])]),
                np.array([1 - 2 * border[1]]) / mesh.duration,
            )
        times = np.interp(moments, [0, 1], mesh.span)[None, :, None]
        coordinates = mesh.blank.by_axis([points[:, None, :, k] for k in (0, 1)], times)
        in_time = legendre(moments, mesh.moments)
        tests = self.extent * in_time.T * shares
        return Place(cells, coordinates, weights[:, None], in_time, tests, edges, rim)

    @property
    def unknowns(self) -> int:
        return self.space.size * self.mesh.moments

    @property
    def coordinates(self) -> list[Array]:
        return self.places[None].coordinates

    def base(self, piece: Piece | None) -> Array:
        base = np.zeros((len(self.system.fields), *self.mesh.blank.coefficients.shape[1:]))
        if piece is not None:
            base += (self.mesh.blank + piece).coefficients
            self._make_uniform(base)
        return base

    def _make_uniform(self, base: Array) -> None:
        for field in self.system.problem.uniform.fields:
            mean = np.average(base[field, :, 0], axis=0, weights=self.mesh.cells.areas)
            base[field] = 0
            base[field, :, 0] = mean

    def piece(self, base: Array) -> TrianglePiece:
        return self.mesh.blank.holding(base)

    def squares(self, base: Array) -> Array:
        """With each cell's mean Jacobian, which is near enough to steer the resets."""
        return np.einsum("fcmt,fcmt->fc", base, base) @ self.mesh.cells.areas * self.mesh.duration

    def weights(self, scales: Array) -> Array:
        return np.outer(1 / scales, np.sqrt(self.mesh.cells.areas * self.mesh.duration))[
            ..., None, None
        ]

    def project(self, values: Array) -> Array:
        in_time = analysis(len(self.moments[0]), self.mesh.moments) @ values
        return (in_time @ mode_analysis(self.order, self.mesh.degree).T).swapaxes(1, 2)

    def by_base(self, cotangent: Array) -> Array:
        return cotangent

    def felt(self, cotangent: Array) -> Array:
        """A uniform field cannot vary."""
        shares = self.mesh.cells.areas[:, None] / self.mesh.cells.areas.sum()
        for field in self.system.problem.uniform.fields:
            total, cotangent[field] = cotangent[field, :, 0].sum(axis=0), 0
            cotangent[field, :, 0] = total * shares
        return cotangent

    def traces(self, place: Place, variable: int) -> tuple[int, Array]:
        """A variable's primal field, and what its modes in space give at the points of a wall's
        edges, (n, points, modes)."""
        assert place.rim is not None
        count, arguments = len(self.system.fields), (self.order, self.mesh.degree)
        if variable < count:
            return variable, edge_values(*arguments)[place.edges]
        field = self.system.tangential[self.system.variables[variable]]
        return field, edge_slopes(*arguments)[place.edges] / place.rim.speeds[..., None]

    def state(self, base: Array, border: Border | None) -> Array:
        """Values (variables, n, moments, points) at a place."""
        place = self.places[border]
        if not isinstance(border, Wall):
            modes, table = (
                place.in_time @ base.swapaxes(2, 3),
                mode_values(self.order, self.mesh.degree),
            )
            return (modes.reshape(-1, modes.shape[3]) @ table.T).reshape(*modes.shape[:3], -1)
        modes = place.in_time @ base[:, place.cells].swapaxes(2, 3)
        traces = (self.traces(place, variable) for variable in range(len(self.system.variables)))
        return np.array([modes[field] @ table.swapaxes(1, 2) for field, table in traces])

    def values(
        self, border: Border | None, expressions: list[Expr], state: Array | None
    ) -> list[Array]:
        place, inside = self.places[border], self.inside(border)
        return self.system.evaluate(expressions, place.coordinates, state, inside, place.normals)

    def inside(self, border: Border | None) -> tuple[int, float] | None:
        """What one slice hands to the next is its flux just before its end."""
        if not (isinstance(border, tuple) and (self.is_inherited(border) or border[1] == 1)):
            return None
        moment = self.mesh.span[border[1]]
        return border[0], moment - max(OFF_FACE * self.mesh.duration, 4 * np.spacing(abs(moment)))

    def _tests_in_time(self, term: Term) -> Array:
        tests = self.places[term.border].tests
        if term.axis is None or term.axis != self.mesh.clock:
            return tests
        return legendre_derivative(self.mesh.moments).T @ tests / self.mesh.duration

    def directions(self, term: Term) -> dict[int, Array | float]:
        """The factors (cells, points) on a dual's values, under 0, and on its two slopes."""
        if term.axis not in self.plane:
            return {0: 1.0}
        return {1 + k: self.metric[..., k, self.plane.index(term.axis)] for k in (0, 1)}

    def _add_tested(self, values: Mapping[Term, Array], local: Array) -> None:
        """Add the integrals of values (n, moments, points) times the dual basis to a residual."""
        in_cells: dict[tuple[int, int], Array] = {}
        for term, own in values.items():
            place, tests = self.places[term.border], self._tests_in_time(term)
            own = own + np.zeros((1, tests.shape[1], 1))
            weighted = (own * tests[0, 0] if tests.size == 1 else tests @ own) * place.weights
            if term.wall is not None:
                tested = weighted @ self.space.shapes[term.equation].on_edges[place.edges]
                np.add.at(local[:, :, self.space.spans[term.equation]], place.cells, tested)
                continue
            for part, factor in self.directions(term).items():
                density = weighted if part == 0 else weighted * np.asarray(factor)[:, None]
                in_cells[term.equation, part] = in_cells.get((term.equation, part), 0) + density
        for (equation, part), density in in_cells.items():
            shapes = self.space.shapes[equation]
            tested = density.reshape(-1, density.shape[2]) @ (shapes.values, *shapes.slopes)[part]
            local[:, :, self.space.spans[equation]] += tested.reshape(*local.shape[:2], -1)

    def _integrate(self, terms: list[Term], state: Array | None, local: Array) -> None:
        if terms:
            values = self.values(terms[0].border, [term.expression for term in terms], state)
            self._add_tested(dict(zip(terms, values, strict=True)), local)

    def _arranged(self, local: Array) -> Array:
        signed = (local * self.space.signs[:, None]).swapaxes(1, 2)
        return signed.take(self.space.order, axis=1)

    def residual(self, base: Array) -> Array:
        """∫ (F·∇D + R D) − ∮ D F·n, as (cells, local, time modes) with the inner ones first."""
        local = self._data.copy()
        for border, terms in self.live.items():
            self._integrate(terms, self.state(base, border), local)
        return self._arranged(local)

    def integral(self, values: Mapping[Term, Array]) -> Array:
        """The residual of terms that have these values at the points of their places."""
        local = np.zeros_like(self._data)
        self._add_tested(values, local)
        return self._arranged(local)

    def load(self, equation: int, values: Array) -> Array:
        return self.integral({Term(equation, sympy.S.One): values})

    def pointwise_slopes(self, base: Array) -> Iterator[tuple[Term, int, Array]]:
        """(term, variable, the term's derivative by it, which broadcasts to its place's points)."""
        for border, terms in self.live.items():
            state = None if self.system.linear else self.state(base, border)
            for term in terms:
                jacobian = self.system.jacobian(term.expression)
                values = self.values(border, list(jacobian.values()), state)
                for variable, value in zip(jacobian, values, strict=True):
                    yield term, variable, value * np.ones((1, 1, 1))

    def slopes(self, base: Array) -> Iterator[tuple[Term, int, Array]]:
        """The same, averaged over time and so (n, points) at most, without the ends of time."""
        for term, variable, slope in self.pointwise_slopes(base):
            if term.side is None:
                yield (
                    term,
                    variable,
                    slope[:, 0] if slope.shape[1] == 1 else self.moments[1] @ slope,
                )

    def _local(self, duals: Array) -> Array:
        """The transpose of `_arranged`."""
        return duals[:, np.argsort(self.space.order)].swapaxes(1, 2) * self.space.signs[:, None]

    def _weights(self, term: Term, local: Array) -> Array:
        """The transpose of `_add_tested`: dual fields times the weights, at a term's points."""
        place, shapes = self.places[term.border], self.space.shapes[term.equation]
        own = self._tests_in_time(term).T @ local[place.cells, :, self.space.spans[term.equation]]
        if term.wall is not None:
            return own @ shapes.on_edges[place.edges].swapaxes(1, 2) * place.weights
        tables = shapes.values, *shapes.slopes
        return place.weights * sum(
            own @ tables[part].T * np.reshape(factor, (len(own), 1, -1) if part else ())
            for part, factor in self.directions(term).items()
        )

    def adjoint(self, base: Array, duals: Array) -> Array:
        weights, gradient = (
            cache(partial(self._weights, local=self._local(duals))),
            np.zeros_like(base),
        )
        for term, variable, slope in self.pointwise_slopes(base):
            place = self.places[term.border]
            field, trial = variable, mode_values(self.order, self.mesh.degree)
            if term.wall is not None:
                field, trial = self.traces(place, variable)
            modes = place.in_time.T @ (weights(term) * slope) @ trial
            np.add.at(gradient[field], place.cells, modes.swapaxes(1, 2))
        return gradient

    def pairing(self, base: Array, duals: Array) -> Iterator[Pairing]:
        local = self._local(duals)
        for border, terms in self.terms.items():
            yield Pairing(
                [term.expression for term in terms],
                [self._weights(term, local) for term in terms],
                self.places[border].coordinates,
                None if self.is_inherited(border) else self.state(base, border),
                self.inside(border),
                self.places[border].normals,
            )

    def nodes(self) -> Nodes:
        """The directions are the two of a cell, and then time."""
        mesh, order = self.mesh, self.mesh.degree + 1
        points, weights = mesh.blank.nodes(mesh.cells, order, mesh.moments)
        in_space, in_time = mode_analysis(order, mesh.degree), analysis(mesh.moments, mesh.moments)
        at_moments = legendre(gauss(mesh.moments)[0], mesh.moments)
        slopes = [
            np.kron(own @ in_space, np.eye(mesh.moments)) for own in mode_slopes(order, mesh.degree)
        ]
        slopes.append(
            np.kron(np.eye(order**2), at_moments @ legendre_derivative(mesh.moments) @ in_time)
        )
        factors = inverses(mesh.cells.geometry(order).jacobians).repeat(mesh.moments, axis=1)
        metric = mesh.blank.by_axis(
            [{k: factors[..., k, axis] for k in (0, 1)} for axis in (0, 1)],
            {2: np.full((len(points), 1), 1 / mesh.duration)},
        )
        flat = points.reshape(len(points), -1, points.shape[-1])
        return Nodes(
            flat,
            weights.reshape(flat.shape[:2]),
            np.kron(in_space, in_time),
            np.array(slopes),
            metric,
        )

    @cached_property
    def _sampled(self) -> tuple[Array, Array]:
        """The indices of the samples among the moments, and among a cell's points."""
        count = len(self.moments[0])
        moments = np.linspace(0, count - 1, min(count, SAMPLED_MOMENTS)).round().astype(int)
        line = np.linspace(0, self.order - 1, SAMPLES).round().astype(int)
        return moments, np.add.outer(self.order * line, line).ravel()

    def samples(self, base: Array) -> tuple[list[Array], Array]:
        place, (moments, points) = self.places[None], self._sampled
        state = place.in_time[moments] @ (
            mode_values(self.order, self.mesh.degree)[points] @ base
        ).swapaxes(2, 3)
        shape = len(place.cells), len(place.in_time), place.weights.shape[2]
        coordinates = [
            np.broadcast_to(line, shape)[:, moments[:, None], points].reshape(shape[0], -1)
            for line in place.coordinates
        ]
        return coordinates, state.reshape(*state.shape[:2], -1)

    @cached_property
    def inner_rim(self) -> Rim:
        """The Gauss points of the edges between cells, as the first cell of each pair sees them."""
        cells = self.mesh.cells
        return cells.rim(*np.divmod(cells.pairs[:, 0], 3), gauss(self.order)[0])

    def sides(self, base: Array) -> tuple[Array, Array]:
        """The coefficients in time (fields, pairs, points, modes) there, from both cells."""
        found = []
        for own in self.mesh.cells.pairs.T:
            cells, edges = np.divmod(own, 3)
            found.append(edge_values(self.order, self.mesh.degree)[edges] @ base[:, cells])
        return found[0], found[1][:, :, ::-1]

    def interfaces(self, base: Array) -> Iterator[Interface]:
        mesh, rim, in_time = self.mesh, self.inner_rim, self.places[None].in_time
        sides = [own @ in_time.T for own in self.sides(base)]
        moments = np.abs(sides[1] - sides[0])[: self.system.declared].sum(axis=0).argmin(axis=2)
        before, after = (
            np.take_along_axis(own, moments[None, ..., None], 3)[..., 0] for own in sides
        )
        times = np.interp(self.moments[0], [0, 1], mesh.span)[moments]
        weights = mesh.duration * rim.speeds * gauss(self.order)[1]
        for edge, points in enumerate(rim.points):
            normal = np.array(mesh.blank.by_axis(rim.normals[edge, self.order // 2], 0.0))
            coordinates = mesh.blank.by_axis(points.T, times[edge])
            yield Interface(normal, coordinates, weights[edge], before[:, edge], after[:, edge])

    def initial_miss(self, base: Array, term: Term, field: int) -> float:
        """The integral of the squared change in a field that a flux at the start asks for.

        What the mesh in space cannot hold is not time's fault, and is left out.
        """
        assert term.side is not None
        system, mesh, place = self.system, self.mesh, self.places[term.side]
        own = self.state(base, term.side)
        flux = system.continued(system.flux[term.equation][term.side[0]])
        inside = (
            term.side[0],
            mesh.span[0] + max(OFF_FACE * mesh.duration, 4 * np.spacing(abs(mesh.span[0]))),
        )
        fluxes, slopes = system.evaluate(
            [flux, system.jacobian(flux)[field]], place.coordinates, own, inside
        )
        given = self.inherited if self.is_inherited(term.side) else own
        (imposed,) = self.values(term.side, [term.expression], given)
        missed = np.where(slopes != 0, (fluxes - imposed) / slopes, 0)[:, 0]
        modes = missed @ mode_analysis(self.order, mesh.degree).T
        return float(np.sum(modes**2, axis=1) @ mesh.cells.areas)

    def initial_jumps(self, base: Array) -> Array:
        """A flux's jump is laid to the first field in it."""
        time, jumps = self.mesh.clock, np.zeros(len(base))
        assert time is not None
        for term in self.terms.get((time, 0), ()):
            if fields := self.system.jacobian(self.system.flux[term.equation][time]):
                field = min(fields)
                jumps[field] = max(jumps[field], self.initial_miss(base, term, field))
        return jumps
