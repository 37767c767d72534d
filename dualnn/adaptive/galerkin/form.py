"""The residual of continuous fields, tested with their own functions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
import sympy
from sympy import Expr

from dualnn.adaptive.galerkin.elements import Elements, Site
from dualnn.adaptive.galerkin.formulation import Formulation, Tested
from dualnn.adaptive.galerkin.patches import Batch, Moments, Patch, in_time
from dualnn.adaptive.galerkin.space import Space
from dualnn.adaptive.interface import Form, Interface, Nodes, Pairing
from dualnn.adaptive.terms import Term
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.walls import Border
from dualnn.pieces.piece import Piece
from dualnn.polynomials.legendre import gauss, legendre, legendre_derivative

BATCH_POINTS, FEWEST_CELLS = 40_000, 8
"""A batch has about so many Gauss points, but at least so many cells."""
BATCH_ENTRIES = 2**21
"""Without time, the entries of its cells' matrices limit it."""


class GalerkinForm(Form):
    """A base state holds the coefficients (modes in time, size) of a `Space`.

    The mesh's `dual` form supplies the points, the previous slice, and all that looks at pieces.
    """

    def __init__(self, formulation: Formulation, elements: Elements) -> None:
        self.formulation, self.elements, self.dual = formulation, elements, elements.dual
        self.system, self.mesh = self.dual.system, self.dual.mesh
        self.space = Space(formulation, elements)
        self.terms = formulation.all_terms(self.dual.inherited is None)
        self.live = {
            border: [term for term in terms if self.system.is_live(term.expression)]
            for border, terms in self.terms.items()
            if not self.dual.is_inherited(border)
        }
        self.batches = self._batches()
        self._last: tuple[Array, Piece] | None = None

    def _batches(self) -> list[Batch]:
        space, count = self.space, self.mesh.cell_count
        by_points = BATCH_POINTS // (len(space.volume.weights) * self.elements.moments)
        size = max(FEWEST_CELLS, by_points)
        if self.mesh.time is None:
            size = max(1, min(size, BATCH_ENTRIES // len(space.inner) ** 2))
        size = -(-count // -(-count // size))  # equal ones
        is_signed = (space.signs != 1).any()
        batches = []
        for start in range(0, count, size):
            cells = slice(start, min(start + size, count))
            numbers = np.ascontiguousarray(space.numbers[:, cells])
            signs = space.signs[:, cells] if is_signed else None
            batches.append(Batch(cells, numbers, signs, space.is_free[numbers], []))
        for border in self.terms:
            for index, patch in self._patches(border, size):
                batches[index].patches.append(patch)
        return batches

    def _is_end(self, border: Border | None) -> bool:
        return isinstance(border, tuple) and border[0] == self.mesh.time

    def _patches(self, border: Border | None, size: int) -> Iterator[tuple[int, Patch]]:
        """A place's patches, each with the index of its batch."""
        elements, is_whole = self.elements, border is None or self._is_end(border)
        coordinates = [elements.flat(own, border) for own in self.dual.places[border].coordinates]
        normals = [elements.flat(own, border) for own in elements.normals(border) or ()]
        moments = self._moments(border)
        for site in [self.space.volume] if is_whole else elements.sites(border):
            owners = site.cells // size
            for index in np.unique(owners):
                part = site.only(np.flatnonzero(owners == index))
                yield (
                    index,
                    Patch(
                        self.formulation,
                        self.space.local,
                        border,
                        part,
                        slice(None) if is_whole else part.cells - index * size,
                        moments,
                        [_rows(own, part) for own in coordinates],
                        [_rows(own, part) for own in normals] or None,
                    ),
                )

    def _moments(self, border: Border | None) -> Moments:
        """The residual is one per unit of time."""
        modes, duration = self.mesh.time_modes, self.elements.duration
        points, shares = gauss(self.elements.moments)
        if isinstance(border, tuple) and self._is_end(border):
            points, shares = np.array([float(border[1])]), np.array([1 / duration])
        values = legendre(points, modes)
        tests = values.T * shares
        return Moments(values, tests, legendre_derivative(modes).T @ tests / duration)

    def each_batch(self, work: Callable[[Batch], Array]) -> Array:
        """The assembly of what some work gives each batch's functions."""
        return self.space.assembled(np.concatenate(list(map(work, self.batches)), axis=2))

    def _blank(self, batch: Batch) -> Array:
        return np.zeros((2, self.mesh.time_modes, *batch.numbers.shape))

    def evaluate(
        self, patch: Patch, expressions: Sequence[Expr], state: Sequence[Array | None] | None
    ) -> list[Array]:
        inside = self.dual.inside(patch.border)
        return self.system.evaluate(expressions, patch.coordinates, state, inside, patch.normals)

    def _state(self, patch: Patch, local: Array, expressions: Sequence[Expr]) -> list[Array | None]:
        return patch.state(local, _variables_in(self.system.origin, tuple(expressions)))

    @cached_property
    def _data(self) -> Array:
        """The part of the residual that does not depend on the base state."""
        given = {
            border: [term for term in terms if term not in self.live.get(border, ())]
            for border, terms in self.terms.items()
        }
        inherited: dict[int, Array] = {}
        for border in filter(self.dual.is_inherited, given):
            expressions = tuple(term.expression for term in given[border])
            for field in _variables_in(self.system.origin, expressions):
                inherited[field] = self.elements.flat(self.dual.inherited[field], border)

        def integrated(batch: Batch) -> Array:
            out = self._blank(batch)
            for patch, terms in batch.live(given):
                state = None
                if self.dual.is_inherited(patch.border):
                    fields = map(inherited.get, range(len(self.system.fields)))
                    state = [None if own is None else _rows(own, patch.site) for own in fields]
                values = self.evaluate(patch, [term.expression for term in terms], state)
                patch.add_tested(out, zip(terms, values, strict=True))
            return batch.joined(out)

        return self.each_batch(integrated)

    def residual(self, base: Array) -> Array:
        def integrated(batch: Batch) -> Array:
            local, out = batch.gathered(base), self._blank(batch)
            for patch, terms in batch.live(self.live):
                expressions = [term.expression for term in terms]
                values = self.evaluate(patch, expressions, self._state(patch, local, expressions))
                patch.add_tested(out, zip(terms, values, strict=True))
            return batch.joined(out)

        return (
            self._data + self.each_batch(integrated)
            if base.any() or not self._is_homogeneous
            else self._data
        )

    @cached_property
    def _is_homogeneous(self) -> bool:
        """Whether the terms that hold the fields vanish with them."""
        zero = dict.fromkeys(self.system.variables, sympy.S.Zero)
        live = [term for terms in self.live.values() for term in terms]
        return self.system.linear and all(term.expression.xreplace(zero) == 0 for term in live)

    def slopes(self, batch: Batch, base: Array) -> Iterator[tuple[Patch, Tested, int, Array]]:
        """(patch, term, variable, the term's derivative by it, which broadcasts to the points)."""
        local = batch.gathered(base)
        for patch, terms in batch.live(self.live):
            found = [
                (term, *pair)
                for term in terms
                for pair in self.system.jacobian(term.expression).items()
            ]
            slopes = [slope for *_, slope in found]
            values = self.evaluate(patch, slopes, self._state(patch, local, slopes))
            for (term, variable, _), own in zip(found, values, strict=True):
                yield patch, term, variable, own if np.ndim(own) else np.reshape(own, (1, 1, 1))

    def adjoint(self, base: Array, duals: Array) -> Array:
        def gradient(batch: Batch) -> Array:
            parts, out = batch.parted(duals), self._blank(batch)[0]
            for patch, term, variable, slope in self.slopes(batch, base):
                density = in_time(patch.moments.values.T, patch.weights(term, parts) * slope)
                patch.add_transposed(out, density, *self.formulation.variables[variable])
            return batch.signed(out)

        return self.each_batch(gradient)

    def pairing(self, base: Array, duals: Array) -> Iterator[Pairing]:
        for batch in self.batches:
            local, parts = batch.gathered(base), batch.parted(duals)
            for patch, terms in batch.live(self.terms):
                expressions = [term.expression for term in terms]
                weights = [patch.weights(term, parts) for term in terms]
                state = self._state(patch, local, expressions)
                values = np.array([0 * weights[0] if own is None else own for own in state])
                yield Pairing(
                    expressions,
                    weights,
                    patch.coordinates,
                    None if self.dual.is_inherited(patch.border) else values,
                    self.dual.inside(patch.border),
                    patch.normals,
                )

    def integral(self, values: Mapping[Term, Array]) -> Array:
        """The residual of the dual form's terms, if they have these values at its points."""
        flat: dict[Border | None, list[tuple[Tested, Array]]] = {}
        for term, own in values.items():
            if row := self.formulation.row(term.equation):
                tested = Tested(row[0], term.expression, term.axis, row[1])
                is_fixed = term.border in self.formulation.unknowns[row[0]].fixed
                if is_fixed == tested.fixes:
                    pair = tested, self.elements.flat(own, term.border)
                    flat.setdefault(term.border, []).append(pair)

        def integrated(batch: Batch) -> Array:
            out = self._blank(batch)
            for patch in batch.patches:
                pairs = flat.get(patch.border, ())
                patch.add_tested(out, ((term, _rows(own, patch.site)) for term, own in pairs))
            return batch.joined(out)

        return self.each_batch(integrated)

    def load(self, equation: int, values: Array) -> Array:
        return self.integral({Term(equation, sympy.S.One): values})

    @property
    def unknowns(self) -> int:
        return self.space.size * self.mesh.time_modes

    @property
    def coordinates(self) -> Sequence[Array]:
        return list(self.dual.coordinates)

    def base(self, piece: Piece | None) -> Array:
        if piece is None:
            return np.zeros((self.mesh.time_modes, self.space.size))
        if self._last is not None and self._last[1] is piece:
            return self._last[0]
        return self.space.averaged(self.elements.by_cell(self.dual.base(piece)))

    @property
    def _shown(self) -> list[tuple[int, tuple[int, int | None]]]:
        """The primal fields that are not zero, each with its unknown and axis."""
        return [
            own for own in self.formulation.variables.items() if own[0] < len(self.system.fields)
        ]

    def piece(self, base: Array) -> Piece:
        if self._last is not None and self._last[0] is base:
            return self._last[1]
        analysis = self.elements.analysis
        count = int(np.prod([len(own) for own in analysis.factors]))
        modes = np.zeros((len(self.system.fields), len(base), count, self.mesh.cell_count))

        for batch in self.batches:
            local = batch.gathered(base)
            for field, variable in self._shown:
                modes[field, :, :, batch.cells] = analysis(
                    batch.patches[0].values(local, *variable)
                )
        self._last = base, self.elements.piece(modes)
        return self._last[1]

    def by_base(self, cotangent: Array) -> Array:
        modes, synthesis = self.elements.by_cell(cotangent), self.elements.analysis.transposed

        def gradient(batch: Batch) -> Array:
            out = self._blank(batch)[0]
            for field, variable in self._shown:
                density = synthesis(np.ascontiguousarray(modes[field, :, :, batch.cells]))
                batch.patches[0].add_transposed(out, density, *variable)
            return batch.signed(out)

        return self.each_batch(gradient)

    def squares(self, base: Array) -> Array:
        """With a diagonal mass matrix, and for the unknowns that vary in space alone. That is near
        enough to steer the resets."""
        own = np.einsum("tn,tn->n", base, base) * self.space.masses * self.elements.duration
        found = np.zeros(len(self.system.fields))
        for unknown, span in zip(self.formulation.unknowns, self.space.spans, strict=True):
            found[unknown.field] = 0 if unknown.kind == "uniform" else own[span].sum()
        return found

    def weights(self, scales: Array) -> Array:
        return np.sqrt(self.space.masses * self.elements.duration) / self.space.spread(scales)

    def modal(self, base: Array) -> Array:
        """A base state as one of the dual form."""
        coefficients = self.piece(base).coefficients
        return coefficients.reshape(self.dual.base(None).shape)

    def project(self, values: Array) -> Array:
        return np.asarray(self.dual.project(values))

    def nodes(self) -> Nodes:
        raise NotImplementedError("networks are trained on the dual form")

    def samples(self, base: Array) -> tuple[list[Array], Array]:
        coordinates, state = self.dual.samples(self.modal(base))
        return coordinates, state

    def interfaces(self, base: Array) -> Iterator[Interface]:
        """There are no jumps."""
        return iter(())

    def initial_jumps(self, base: Array) -> Array:
        return np.asarray(self.dual.initial_jumps(self.modal(base)))


def _rows(values: Array, site: Site) -> Array:
    return values if values.shape[2] == 1 else values.take(site.rows, axis=2)


@lru_cache(maxsize=256)
def _variables_in(system: System, expressions: tuple[Expr, ...]) -> list[int]:
    present = set().union(*(expression.free_symbols for expression in expressions))
    return [index for index, variable in enumerate(system.variables) if variable in present]
