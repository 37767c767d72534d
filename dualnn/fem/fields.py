"""A slice's primal fields by their modes, as the indicators and the guards examine them.

Whichever scheme has found them, they are read as broken polynomials here.
"""

from collections.abc import Iterable
from functools import cache, cached_property

import numpy as np
from sympy import Expr

from dualnn.arrays import Array
from dualnn.fem.assembly import Quadrature, variables_in
from dualnn.fem.elements import projection
from dualnn.fem.form import Form
from dualnn.fem.formulation import modal_variables
from dualnn.fem.terms import Term, Terms, system_terms
from dualnn.fem.time_basis import time_rule_at
from dualnn.mesh.reference import Rule, Simplex, grid_rule
from dualnn.pieces.conversion import piece_of
from dualnn.pieces.piece import Piece
from dualnn.polynomials.legendre import gauss

SAMPLES = (14, 6, 3, 3)
"""The most Gauss points along each axis of a cell that are samples, by the number of axes."""
TRIANGLE_SAMPLES = 4
"""A collapsed rule crowds its points into one corner, so it takes this many whatever the axes."""


class ModalFields:
    """The `modes` (primal fields, modes in time, modes in space, cells) on a form's slice."""

    def __init__(self, form: Form, modes: Array) -> None:
        self.form, self.modes = form, modes
        self.system, self.discretisation, self.basis = form.system, form.discretisation, form.basis

    @classmethod
    def of(cls, form: Form, base: Array) -> "ModalFields":
        return cls(form, form.assembly.modes(base))

    @cached_property
    def piece(self) -> Piece:
        return piece_of(self.discretisation, self.modes)

    @property
    def terms(self) -> Terms:
        """The system's own, with one row for each of its equations."""
        return system_terms(self.system.origin, self.form.time, self.form.before is None)

    def state(self, at: Quadrature, expressions: Iterable[Expr]) -> list[Array | None]:
        """The variables that some expressions hold, at some points."""
        components = [(self.basis.modal, modes) for modes in self.modes]
        needed = variables_in(self.system.origin, tuple(expressions))
        return at.state(components, modal_variables(self.system), needed)

    def values(self, at: Quadrature, count: int | None = None) -> Array:
        """The first few primal fields or all, (fields, time points, *points, cells)."""
        return np.array([at.values(self.basis.modal, modes) for modes in self.modes[:count]])

    @cached_property
    def samples(self) -> tuple[list[Array], Array]:
        """A few points of each cell: each axis's coordinates (cells, n), and the primal fields
        (fields, cells, n)."""
        at, cells = _sample_points(self.form), len(self.basis.mesh)
        coordinates = [np.broadcast_to(x, at.shape) for x in self.form.coordinates(at)]
        state = self.values(at).reshape(len(self.modes), -1, cells).swapaxes(1, 2)
        return [x.reshape(-1, cells).T for x in coordinates], state

    def initial_miss(self, term: Term, field: int) -> float:
        """The integral over space of the squared change in a field that a flux at the start of the
        slice asks for. What the mesh in space cannot hold is not time's fault, and is left out."""
        form, system = self.form, self.system
        assert form.time is not None
        (at,) = form.assembly.quadratures((form.time, 0))
        flux = system.continued(system.flux[term.row][form.time])
        state = self.state(at, [flux, term.expression])
        expressions = flux, system.jacobian(flux)[field]
        fluxes, factors = form.evaluate(at, expressions, state, form.near_end(0, +1))
        given = form.inherited(at) if form.before else state
        (imposed,) = form.evaluate(at, [term.expression], given)
        missed = np.broadcast_to(np.where(factors != 0, (fluxes - imposed) / factors, 0), at.shape)
        modes = projection(self.basis.modal, at.patch.rules)(missed)[0]
        return float(np.einsum("mc,mc->c", modes, modes) @ self.basis.mesh.volumes)

    @cached_property
    def initial_jumps(self) -> Array:
        """The squared L² norms in space (primal,) of the jumps at the start of a slice. A flux's
        jump is laid to the first field in it."""
        time, jumps = self.form.time, np.zeros(len(self.modes))
        assert time is not None
        for term in self.terms.get((time, 0), ()):
            if fields := self.system.jacobian(self.system.flux[term.row][time]):
                jumps[min(fields)] = max(jumps[min(fields)], self.initial_miss(term, min(fields)))
        return jumps

    def across_facets(self, factor: int, traces: Array) -> Array:
        """Values (facets, …, *points, cells) on each facet of one factor, as the neighbouring cell
        has them. On the boundary they stay as they are."""
        cells, facets = self.basis.mesh.neighbours(factor)
        count = len(self.basis.degrees)
        beyond = np.flip(np.moveaxis(traces[facets, ..., cells], 1, -1), factor - count - 1)
        return np.where(
            np.expand_dims(cells >= 0, tuple(range(1, traces.ndim - 1))), beyond, traces
        )


@cache
def _thinned(order: int, most: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Some Gauss points, with the first and the last among them, and equal weights."""
    chosen = np.linspace(0, order - 1, min(order, most)).round().astype(int)
    return tuple(gauss(order)[0][chosen]), (1 / len(chosen),) * len(chosen)


def _sample_rule(simplex: Simplex, order: int, most: int) -> Rule:
    return grid_rule(
        simplex, *_thinned(order, most if simplex.dimension == 1 else TRIANGLE_SAMPLES)
    )


def _sample_points(form: Form) -> Quadrature:
    basis, most = form.basis, SAMPLES[len(form.system.box.axes) - 1]
    pairs = zip(basis.simplices, basis.orders, strict=True)
    patch = basis.patch(tuple(_sample_rule(simplex, order, most) for simplex, order in pairs))
    times = _thinned(len(form.volume.time.points), most)
    return Quadrature(None, patch, time_rule_at(form.discretisation.time_modes, *times))
