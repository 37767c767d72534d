"""The gradient of the dual functional at a base state, and its linearisation, cell by cell."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce

import numpy as np
import sympy
from sympy import Expr

from dualnn.adaptive.interface import Form, Interface, Nodes, Pairing
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.tensor.spaces import DualSpace, dual_space, shapes
from dualnn.adaptive.terms import Term, terms_of
from dualnn.analysis.system import System
from dualnn.arrays import Array, by_cell, contract, grid_points
from dualnn.geometry.box import Side
from dualnn.pieces.piece import Piece
from dualnn.pieces.tensor import TensorPiece
from dualnn.polynomials.legendre import analysis, composite_gauss, gauss

SAMPLES = (14, 6, 3, 3)
"""The most Gauss points along each axis of a cell that are samples, by the number of axes."""
OFF_FACE = 1e-9
"""A coefficient's limit on a face is taken this share of a cell away from it."""


@dataclass(frozen=True)
class Place:
    """The Gauss points in all cells, or in those on one face."""

    cells: Array | slice
    coordinates: list[Array]  # per axis, broadcastable to (cells, *points)
    weights: Array  # (cells, *points); on a face, signed by the inward normal
    bases: list[Array]  # per axis, the base state's modes at the points


class WeakForm(Form):
    """The system tested with the dual fields on one mesh.

    In a later time slice, `before` is the previous slice and supplies the flux at the start.
    Unknown traces, and the flux at the end of a slice, are the base state's own.
    """

    mesh: TensorMesh

    def __init__(self, system: System, mesh: TensorMesh, before: TensorPiece | None = None) -> None:
        self.system, self.mesh = system, mesh
        self.position = np.indices(mesh.cells).reshape(len(mesh.cells), -1)
        self.widths = grid_points([np.diff(line) for line in mesh.edges])
        self.terms = terms_of(system.origin, mesh.time, is_first=before is None)
        self._rules = list(map(composite_gauss, mesh.edges, mesh.orders))
        self.places = {side: self._place(side) for side in self.terms}
        self.inherited = None if before is None else self._at_start(before)
        self._live = {
            side: live
            for side, terms in self.terms.items()
            if (live := [term for term in terms if system.is_live(term.expression)])
            and not self.is_inherited(side)
        }

    @cached_property
    def space(self) -> DualSpace:
        return dual_space(self.system.origin, self.mesh.cells, self.mesh.modes, self.mesh.time)

    @cached_property
    def _data(self) -> Array:
        """What does not depend on the base state is integrated once."""
        local = np.zeros((len(self.widths), *self.space.shape))
        for side, terms in self.terms.items():
            given = [term for term in terms if term not in self._live.get(side, ())]
            self._integrate(given, self.inherited if self.is_inherited(side) else None, local)
        return local

    def _at_start(self, before: TensorPiece) -> Array:
        """The previous slice at the Gauss points of this one's start, (fields, cells, *points)."""
        mesh = self.mesh
        assert mesh.time is not None
        lines = [points for points, _ in self._rules]
        lines[mesh.time] = mesh.edges[mesh.time][:1]
        values = by_cell(before.on_grid(lines), mesh.cells)
        return values.reshape(len(values), -1, *values.shape[-len(lines) :])

    @property
    def unknowns(self) -> int:
        return self.space.size

    @property
    def coordinates(self) -> list[Array]:
        return self.places[None].coordinates

    def base(self, piece: Piece | None) -> Array:
        """Legendre coefficients (fields, cells, *modes)."""
        base = np.zeros((len(self.system.fields), len(self.widths), *self.mesh.modes))
        if piece is not None:
            assert isinstance(piece, TensorPiece)
            base += piece.on_mesh(self.mesh.edges, self.mesh.modes).coefficients.reshape(base.shape)
        return base

    def piece(self, base: Array) -> TensorPiece:
        return TensorPiece(
            self.mesh.edges, base.reshape(len(base), *self.mesh.cells, *self.mesh.modes)
        )

    def squares(self, base: Array) -> Array:
        flat = base.reshape(*base.shape[:2], -1)
        return np.einsum("fcm,fcm->fc", flat, flat) @ self.widths.prod(axis=1)

    def weights(self, scales: Array) -> Array:
        weights = np.outer(1 / scales, np.sqrt(self.widths.prod(axis=1)))
        return weights.reshape(*weights.shape, *[1] * len(self.mesh.modes))

    def project(self, values: Array) -> Array:
        return contract(values, list(map(analysis, self.mesh.orders, self.mesh.modes)))

    def by_base(self, cotangent: Array) -> Array:
        return cotangent.reshape(len(cotangent), -1, *self.mesh.modes)

    def load(self, equation: int, values: Array) -> Array:
        return self.integral({Term(equation, sympy.S.One): values})

    def integral(self, values: Mapping[Term, Array]) -> Array:
        """The residual of terms that have these values at the points of their places."""
        local = np.zeros_like(self._data)
        for term, own in values.items():
            self.test(term, own, local)
        return self._arranged(local)

    def _place(self, side: Side | None) -> Place:
        mesh, position, count = self.mesh, self.position, len(self.mesh.edges)
        cells: Array | slice = slice(None)
        if side is not None and mesh.cells[side[0]] > 1:
            cells = np.flatnonzero(position[side[0]] == side[1] * (mesh.cells[side[0]] - 1))
        coordinates, weights, bases = [], np.ones(1), []
        for axis, (modes, order) in enumerate(zip(mesh.modes, mesh.orders, strict=True)):
            basis, index = shapes(modes, order, False), position[axis, cells]
            if side is not None and axis == side[0]:
                points = np.full((1, 1), mesh.edges[axis][-side[1]])
                measure = np.full((len(index), 1), 1.0 - 2 * side[1])
                bases.append(basis.ends[[side[1]]])
            else:
                points, measure = (line.reshape(-1, order)[index] for line in self._rules[axis])
                bases.append(basis.values)
            shape = [-1, *(points.shape[1] if k == axis else 1 for k in range(count))]
            coordinates.append(points.reshape(shape))
            weights = weights * measure.reshape(shape)
        return Place(cells, coordinates, weights, bases)

    def is_inherited(self, side: Side | None) -> bool:
        return self.inherited is not None and side == (self.mesh.time, 0)

    def state(self, base: Array, side: Side | None) -> Array:
        """Values (fields, cells, *points) of base coefficients (fields, all cells, *modes)."""
        place = self.places[side]
        return contract(base[:, place.cells], place.bases)

    def _tests(self, term: Term) -> list[Array]:
        """Per axis, the dual functions that a term multiplies, (functions, points)."""
        matrices = []
        for axis, basis in enumerate(self.space.shapes[term.equation]):
            if term.side is not None and axis == term.side[0]:
                matrices.append(basis.ends[term.side[1], :, None])
            else:
                matrices.append((basis.slopes if axis == term.axis else basis.values).T)
        return matrices

    def _local(self, duals: Array) -> Array:
        """The transpose of `_arranged`."""
        duration = 1.0 if self.mesh.time is None else self.widths[0, self.mesh.time]
        return duals[:, np.argsort(self.space.order)] / duration

    def _weights(self, term: Term, local: Array) -> Array:
        """The transpose of `test`: dual fields times the weights, at the points of a term."""
        place, time, tests = self.places[term.side], self.mesh.time, self._tests(term)
        own = local[place.cells, self.space.spans[term.equation]]
        if term.axis is not None:
            own = own / self.widths[:, term.axis, None, None]
        own = own.reshape(len(own), *(len(tests[axis]) for axis in self.mesh.space), -1)
        own = own[..., 0] if time is None else np.moveaxis(own, -1, 1 + time)
        return contract(own, [test.T for test in tests]) * place.weights

    def adjoint(self, base: Array, duals: Array) -> Array:
        weights, gradient = (
            cache(partial(self._weights, local=self._local(duals))),
            np.zeros_like(base),
        )
        for term, field, slope in self.pointwise_slopes(base):
            place = self.places[term.side]
            gradient[field, place.cells] += contract(
                weights(term) * slope, [b.T for b in place.bases]
            )
        return gradient

    def pairing(self, base: Array, duals: Array) -> Iterator[Pairing]:
        local = self._local(duals)
        for side, terms in self.terms.items():
            yield Pairing(
                [term.expression for term in terms],
                [self._weights(term, local) for term in terms],
                self.places[side].coordinates,
                None if self.is_inherited(side) else self.state(base, side),
                self.inside(side),
            )

    def nodes(self) -> Nodes:
        mesh = self.mesh
        units, weights = zip(*map(gauss, mesh.modes), strict=True)
        corners = grid_points([line[:-1] for line in mesh.edges])
        slopes = []
        for axis, modes in enumerate(mesh.modes):
            factors: list[Array] = [np.eye(count) for count in mesh.modes]
            factors[axis] = shapes(modes, modes, False).slopes @ analysis(modes, modes)
            slopes.append(reduce(np.kron, factors))
        return Nodes(
            points=corners[:, None] + self.widths[:, None] * grid_points(units),
            weights=np.outer(self.widths.prod(axis=1), grid_points(weights).prod(axis=1)),
            analysis=reduce(np.kron, [analysis(modes, modes) for modes in mesh.modes]),
            slopes=np.array(slopes),
            metric=[{axis: 1 / own[:, None]} for axis, own in enumerate(self.widths.T)],
        )

    def test(self, term: Term, values: Array, local: Array) -> None:
        """Add the integral of values (cells, *points) times the dual basis to a residual."""
        place, time, matrices = self.places[term.side], self.mesh.time, self._tests(term)
        tested = contract(values * place.weights, matrices)
        if time is not None and time != len(matrices) - 1:
            tested = np.moveaxis(tested, 1 + time, -1)
        tested = tested.reshape(len(tested), -1, local.shape[2])
        if term.axis is not None:
            tested = tested / self.widths[:, term.axis, None, None]
        local[place.cells, self.space.spans[term.equation]] += tested

    def _integrate(self, terms: list[Term], state: Array | None, local: Array) -> None:
        if terms:
            values = self._values(terms[0].side, [term.expression for term in terms], state)
            for term, value in zip(terms, values, strict=True):
                self.test(term, value, local)

    def _values(
        self, side: Side | None, expressions: list[Expr], state: Array | None
    ) -> list[Array]:
        coordinates = self.places[side].coordinates
        return self.system.evaluate(expressions, coordinates, state, self.inside(side))

    def inside(self, side: Side | None) -> tuple[int, float] | None:
        """What one slice hands to the next is its flux just before its end."""
        handed_on = self.is_inherited(side) or side == (self.mesh.time, 1)
        return self._off_face(side, -1) if side is not None and handed_on else None

    def _off_face(self, side: Side, direction: int) -> tuple[int, float]:
        """A face's axis, and a coordinate just above or below the face."""
        axis, end = side
        line = self.mesh.edges[axis]
        position, width = (line[-1], line[-1] - line[-2]) if end else (line[0], line[1] - line[0])
        return axis, position + direction * max(OFF_FACE * width, 4 * np.spacing(abs(position)))

    def missed(self, base: Array, term: Term, field: int, homogeneous: bool = False) -> float:
        """The integral over its face of the squared change in a field that a term's flux asks for.

        With `homogeneous`, the conditions have no data.
        """
        assert term.side is not None
        system, face, (axis, end) = self.system, self.places[term.side], term.side
        own = self.state(base, term.side)
        given = self.inherited if self.is_inherited(term.side) else own
        flux = system.continued(system.flux[term.equation][axis])
        expressions, inside = (
            [flux, system.jacobian(flux)[field]],
            self._off_face(term.side, 1 - 2 * end),
        )
        fluxes, slopes = system.evaluate(expressions, face.coordinates, own, inside)
        (imposed,) = self._values(term.side, [term.expression], given)
        if homogeneous:
            imposed = imposed - self._values(term.side, [term.expression], 0 * own)[0]
        missed = np.where(slopes != 0, (fluxes - imposed) / slopes, 0)
        if axis == self.mesh.time:  # what the mesh in space cannot hold is not time's fault
            projections = [basis @ analysis(*basis.shape) for basis in self.places[None].bases]
            projections[axis] = np.eye(1)
            missed = contract(missed, projections)
        return float(np.sum(missed**2 * np.abs(face.weights)))

    def initial_jumps(self, base: Array) -> Array:
        """A flux's jump is laid to the first field in it."""
        time, jumps = self.mesh.time, np.zeros(len(base))
        assert time is not None
        for term in self.terms.get((time, 0), ()):
            if fields := self.system.jacobian(self.system.flux[term.equation][time]):
                field = min(fields)
                jumps[field] = max(jumps[field], self.missed(base, term, field))
        return jumps

    def samples(self, base: Array) -> tuple[list[Array], Array]:
        place, most = self.places[None], SAMPLES[len(self.mesh.edges) - 1]
        chosen = [np.linspace(0, n - 1, min(n, most)).round().astype(int) for n in self.mesh.orders]
        state = contract(base, [basis[own] for basis, own in zip(place.bases, chosen, strict=True)])
        coordinates = [
            np.broadcast_to(line.take(own, 1 + axis), state.shape[1:]).reshape(len(self.widths), -1)
            for axis, (line, own) in enumerate(zip(place.coordinates, chosen, strict=True))
        ]
        return coordinates, state.reshape(*state.shape[:2], -1)

    def interfaces(self, base: Array) -> Iterator[Interface]:
        mesh, place = self.mesh, self.places[None]
        assert mesh.time is not None
        for axis in mesh.space:
            position = self.position[axis]
            inner = (position < mesh.cells[axis] - 1) | (axis in self.system.periodic)
            if not inner.any():
                continue
            following = np.roll(np.arange(len(position)).reshape(mesh.cells), -1, axis).ravel()
            ends, sides = shapes(mesh.modes[axis], mesh.orders[axis], False).ends, []
            for cells, end in (inner, 1), (following[inner], 0):
                bases = [*place.bases[:axis], ends[[end]], *place.bases[axis + 1 :]]
                sides.append(contract(base[:, cells], bases))
            gaps = np.abs(sides[1] - sides[0])[: self.system.declared].sum(axis=0)
            moment = gaps.argmin(axis=1 + mesh.time, keepdims=True)
            lines = [line[inner] for line in place.coordinates]
            lines[axis] = mesh.edges[axis][1 + position[inner]].reshape(-1, *[1] * len(lines))
            weights = place.weights[inner].sum(axis=(1 + axis, 1 + mesh.time), keepdims=True)
            weights = weights.reshape(len(weights), -1) / self.widths[inner, axis, None]
            picked = np.array(
                [
                    np.take_along_axis(
                        np.broadcast_to(v, gaps.shape), moment, 1 + mesh.time
                    ).ravel()
                    for v in (*lines, *sides[0], *sides[1])
                ]
            )
            coordinates, before, after = np.split(picked, [len(lines), len(lines) + len(base)])
            normal = np.eye(len(lines))[axis]
            yield Interface(normal, list(coordinates), weights.ravel(), before, after)

    def residual(self, base: Array) -> Array:
        """∫ (F·∇D + R D) − ∮ D F·n per unit of time, (cells, local, time modes), inner first."""
        local = self._data.copy()
        for side, terms in self._live.items():
            self._integrate(terms, self.state(base, side), local)
        return self._arranged(local)

    def _arranged(self, local: Array) -> Array:
        duration = 1.0 if self.mesh.time is None else self.widths[0, self.mesh.time]
        return local.take(self.space.order, axis=1) / duration

    def pointwise_slopes(self, base: Array) -> Iterator[tuple[Term, int, Array]]:
        """(term, field, the term's derivative by that field at the points of its place)."""
        ones = np.ones([1] * (1 + len(self.mesh.edges)))
        for side, terms in self._live.items():
            state = None if self.system.linear else self.state(base, side)
            for term in terms:
                jacobian = self.system.jacobian(term.expression)
                values = self._values(side, list(jacobian.values()), state)
                for field, value in zip(jacobian, values, strict=True):
                    yield term, field, value * ones

    def slopes(self, base: Array) -> Iterator[tuple[Term, int, Array]]:
        """The same, averaged over the slice's time, and without the faces in time.

        The derivative is broadcastable to (cells, *points in space), and signed on a face.
        """
        time = self.mesh.time
        for term, field, slope in self.pointwise_slopes(base):
            side = term.side
            if side is not None and side[0] == time:
                continue
            if time is not None:
                slope = np.moveaxis(slope, 1 + time, -1)
                slope = slope @ gauss(slope.shape[-1])[1]
            if side is not None:
                on_face, slope = slope, np.zeros((len(self.widths), *slope.shape[1:]))
                slope[self.places[side].cells] = on_face * (1 - 2 * side[1])
            yield term, field, slope
