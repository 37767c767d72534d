"""The weak form on one slice: its residual at a base state, and the derivatives of that."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart
from dualnn.fem.assembly import Assembly, Components, Quadrature, variables_in
from dualnn.fem.elements import projection
from dualnn.fem.terms import Term, Terms, is_slice_end
from dualnn.fem.time_basis import in_time
from dualnn.mesh.discretisation import Discretisation
from dualnn.pieces.conversion import at_instant, modes_on, piece_of
from dualnn.pieces.piece import Piece

OFF_END = 1e-9
"""A coefficient's limit at an end of a slice is taken this share of the slice away from it."""

PointValues = Sequence[Array | None] | Array | None
"""The values of a system's variables. Those that an expression lacks may be None."""


@dataclass(frozen=True)
class Pairing:
    """The sum of some `terms` times their `weights`, over the points of one quadrature.

    The others are the arguments of `System.evaluate` there. The `state` is None where it is that of
    the slice before.
    """

    terms: list[Expr]
    weights: list[Array]
    coordinates: list[Array]
    state: Array | None
    inside: tuple[int, float] | None
    normals: list[Array] | None


class Form:
    """A system tested with an assembly's test functions, per unit of time.

    In a later slice, `before` is the previous one, and supplies the flux at the start. The `system`
    may have other constants than the one from which the assembly was made.
    """

    def __init__(
        self,
        system: System,
        assembly: Assembly,
        discretisation: Discretisation,
        before: Piece | None,
    ) -> None:
        self.system, self.assembly, self.discretisation = system, assembly, discretisation
        self.formulation, self.basis, self.before = assembly.formulation, assembly.basis, before
        self.time, self.duration = discretisation.time, discretisation.duration
        self.given, self.dependent = self.formulation.split_terms(self.time, before is None)
        self._coordinates: dict[Quadrature, list[Array]] = {}

    @property
    def unknowns(self) -> int:
        """The number of dual coefficients."""
        test = self.assembly.test
        count = test.size if test is self.assembly.trial else int(test.is_free.sum())
        return count * self.discretisation.time_modes

    @property
    def volume(self) -> Quadrature:
        """The Gauss points of all cells."""
        return self.assembly.quadratures(None)[0]

    # Base states.

    def base(self, piece: Piece | None) -> Array:
        """A piece from any mesh as a base state on this one; None gives zero."""
        if piece is None:
            return np.zeros((self.discretisation.time_modes, self.assembly.trial.size))
        return self.nearest(modes_on(self.discretisation, piece))

    def nearest(self, modes: Array) -> Array:
        """The same for the modes (primal fields, modes in time, modes in space, cells)."""
        return self.assembly.trial.nearest(modes[self.formulation.fields])

    def piece(self, base: Array) -> Piece:
        """A base state as fields that can be evaluated and stored."""
        return piece_of(self.discretisation, self.assembly.modes(base))

    def squares(self, base: Array) -> Array:
        """The squared L² norms (primal fields,) of those that the trial space holds.

        They are taken with a diagonal mass matrix, which is near enough to steer an iteration. An
        integral's field counts as zero: it follows the others, and may be nothing but their error.
        """
        trial, found = self.assembly.trial, np.zeros(len(self.system.fields))
        squares = np.einsum("tn,tn->n", base, base) * trial.masses
        starts = [span.start for span in trial.spans]
        found[self.formulation.fields] = self.duration * np.add.reduceat(squares, starts)
        found[self.assembly.integral_fields] = 0
        return found

    def weights(self, scales: Array) -> Array:
        """Factors (size,) on a base state, after which its Euclidean norm is about the L² norm of
        its fields, each divided by its scale (primal fields,)."""
        trial = self.assembly.trial
        return np.sqrt(trial.masses * self.duration) / trial.spread(scales[self.formulation.fields])

    def project(self, values: Array) -> Array:
        """The modes (modes in time, modes in space, cells) of values at the Gauss points."""
        at = self.volume
        values = in_time(at.time.tests, np.broadcast_to(values, at.shape))
        return projection(self.basis.modal, at.patch.rules)(values)

    # Expressions at points.

    def coordinates(self, at: Quadrature) -> list[Array]:
        """For each axis, an array that broadcasts to the points."""
        if at not in self._coordinates:
            start, end = self.discretisation.span
            times = (1 - at.time.points) * start + at.time.points * end
            in_space = {axis: x[None] for axis, x in at.patch.geometry.coordinates.items()}
            times = times.reshape(-1, *[1] * len(at.patch.shape))
            self._coordinates[at] = self.discretisation.by_axis(in_space, times)
        return self._coordinates[at]

    def is_inherited(self, boundary: BoundaryPart | None) -> bool:
        """Whether the terms there take the state of the slice before."""
        return self.before is not None and boundary == (self.time, 0)

    def inherited(self, at: Quadrature) -> Array:
        """That state, (fields, 1, *points, cells)."""
        return self._initial_values[:, None, ..., at.patch.cells]

    @cached_property
    def _initial_values(self) -> Array:
        assert self.before is not None and self.time is not None
        start, volume = self.discretisation.span[0], self.basis.volume
        return at_instant(self.before, self.time, start, volume.mesh, volume.rules)

    def near_end(self, end: int, sign: int) -> tuple[int, float]:
        """The axis of time, and a time just after (+1) or before (−1) an end of the slice."""
        assert self.time is not None
        when = self.discretisation.span[end]
        return self.time, when + sign * max(OFF_END * self.duration, 4 * np.spacing(abs(when)))

    def _inside(self, boundary: BoundaryPart | None) -> tuple[int, float] | None:
        """What one slice hands to the next is its flux just before its end."""
        if is_slice_end(boundary, self.time) and (boundary == (self.time, 1) or self.before):
            return self.near_end(int(boundary == (self.time, 1)), -1)
        return None

    def evaluate(
        self,
        at: Quadrature,
        expressions: Iterable[Expr],
        state: PointValues = None,
        inside: tuple[int, float] | None = None,
    ) -> list[Array]:
        """Values that broadcast to the points, and have as many axes."""
        inside, axes = inside or self._inside(at.boundary), len(at.shape)
        found = self.system.evaluate(expressions, self.coordinates(at), state, inside, at.normals)
        return [v if np.ndim(v) == axes else np.reshape(v, (1,) * axes) for v in found]

    def _state(
        self, at: Quadrature, components: Components, expressions: Iterable[Expr]
    ) -> Sequence[Array | None] | Array:
        if self.is_inherited(at.boundary):
            return self.inherited(at)
        needed = variables_in(self.formulation.system, tuple(expressions))
        return at.state(components, self.formulation.variables, needed)

    # The residual.

    def _integrated(self, terms: Terms, components: Components) -> Array:
        def integrands() -> Iterator[tuple[Quadrature, Iterable[tuple[Term, Array]]]]:
            for boundary, found in terms.items():
                expressions = tuple(term.expression for term in found)
                for at in self.assembly.quadratures(boundary, batched=True):
                    state = self._state(at, components, expressions)
                    yield at, zip(found, self.evaluate(at, expressions, state), strict=True)

        return self.assembly.integrals(integrands(), self.duration)

    @cached_property
    def _data(self) -> Array:
        """What does not depend on the base state is integrated once."""
        return self._integrated(self.given, [])

    def residual(self, base: Array) -> Array:
        """The gradient of the dual functional at a base state, with zero dual fields."""
        if self.formulation.is_homogeneous and not base.any():
            return self._data
        return self._data + self._integrated(self.dependent, self.assembly.components(base))

    def integral(self, values: Iterable[tuple[Quadrature, Term, Array]]) -> Array:
        """The residual of some of the system's terms, if they had these values."""
        tested = ((at, self.formulation.tested(term, at.boundary), v) for at, term, v in values)
        integrands = ((at, [(term, value)]) for at, term, value in tested if term is not None)
        return self.assembly.integrals(integrands, self.duration)

    def load(self, equation: int, values: Array) -> Array:
        """The residual of a source in one equation, from its values at the Gauss points."""
        return self.integral([(self.volume, Term(equation, sympy.S.One), values)])

    # Its derivatives.

    def derivatives(self, base: Array) -> Iterator[tuple[Quadrature, Term, int, Array]]:
        """(points, term, variable, the term's derivative by that variable at the points)."""
        components = [] if self.system.linear else self.assembly.components(base)
        for boundary, entries in self.formulation.jacobian(self.time, self.before is None).items():
            expressions = tuple(entries.values())
            for at in self.assembly.quadratures(boundary):
                values = self.evaluate(at, expressions, self._state(at, components, expressions))
                for (term, variable), value in zip(entries, values, strict=True):
                    yield at, term, variable, value

    def adjoint(self, base: Array, duals: Array) -> Array:
        """The gradient by the base state of Σ duals × residual."""
        assembly, trial = self.assembly, self.assembly.trial
        local = assembly.by_kind_of_row(duals)
        gradient = np.zeros((len(base), *trial.numbers.shape))
        weights: dict[tuple[Quadrature, Term], Array] = {}
        for at, term, variable, derivative in self.derivatives(base):
            if (at, term) not in weights:
                weights = {(at, term): assembly.test_weights(term, at, local, self.duration)}
            component, axis = self.formulation.variables[variable]
            densities = in_time(at.time.values.T, weights[at, term] * derivative)
            gradient[:, trial.local[component], at.patch.cells] += at.patch.transposed(
                trial.elements[component], densities, axis
            )
        return trial.assembled(gradient)

    def pairings(self, base: Array, duals: Array) -> Iterator[Pairing]:
        """That sum, in parts that autograd can differentiate by the problem's constants."""
        components, local = self.assembly.components(base), self.assembly.by_kind_of_row(duals)
        for boundary in self.given | self.dependent:
            terms = [*self.given.get(boundary, ()), *self.dependent.get(boundary, ())]
            expressions = [term.expression for term in terms]
            for at in self.assembly.quadratures(boundary):
                weights = [self.assembly.test_weights(t, at, local, self.duration) for t in terms]
                state = None
                if not self.is_inherited(boundary):
                    values = self._state(at, components, expressions)
                    state = np.array([np.zeros(at.shape) if v is None else v for v in values])
                inside = self._inside(boundary)
                yield Pairing(expressions, weights, self.coordinates(at), state, inside, at.normals)
