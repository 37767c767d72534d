"""The linearised equations L + M ∂ₜ, with their coefficients averaged over a slice's time."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, cached_property
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from dualnn.adaptive.algebra.operator import rounded, time_derivative
from dualnn.adaptive.galerkin.elements import VALUE
from dualnn.adaptive.galerkin.form import GalerkinForm
from dualnn.adaptive.galerkin.patches import Batch, Patch, in_time
from dualnn.adaptive.interface import Factors
from dualnn.arrays import Array
from dualnn.polynomials.legendre import gauss


class Entry(NamedTuple):
    """The derivative of the unknown `row`'s functions in the direction `tested`, times that of the
    unknown `column`'s in the direction `tried`. It belongs to M if it `is_rate`."""

    row: int
    tested: int
    column: int
    tried: int
    is_rate: bool = False
    fixes: bool = False


Coefficients = dict[Patch, dict[Entry, Array]]
"""Each is (points, cells), with the weights and the metric in it."""


class Stages(NamedTuple):
    """∂ₜ on the unit slice has the eigenvalues `rates` (stages,) and their conjugates. `analysis`
    (stages, modes) takes modes in time to stages, and the real part of `synthesis` takes them back.
    """

    rates: Array
    analysis: Array
    synthesis: Array


@cache
def stages(modes: int) -> Stages:
    if modes == 1:
        return Stages(np.zeros(1), np.ones((1, 1)), np.ones((1, 1)))
    rates, vectors = np.linalg.eig(time_derivative(modes))
    own = rates.imag > 0
    return Stages(rates[own], np.linalg.inv(vectors)[own], 2 * vectors[:, own])


class Operator:
    """That of a form at a base state. With `inertia`, each diffusivity times that, over the square
    of the box's size, is also a rate of decay."""

    def __init__(self, form: GalerkinForm, base: Array, inertia: float = 0.0) -> None:
        self._decay = inertia / np.sum(np.square(form.mesh.lengths))
        self.form, self.space, self.stages = form, form.space, stages(len(base))
        self.rates = self.stages.rates / form.elements.duration
        found = [self._coefficients(batch, base) for batch in form.batches]
        self.coefficients: Coefficients = {k: own for part in found for k, own in part.items()}

    def _coefficients(self, batch: Batch, base: Array) -> Coefficients:
        form, found = self.form, defaultdict[Patch, dict[Entry, Array]](dict)
        for patch, term, variable, slope in form.slopes(batch, base):
            if isinstance(patch.border, tuple) and patch.border[0] == form.mesh.time:
                continue
            mean = in_time(gauss(len(slope))[1][None], slope)[0] * patch.site.weights
            if not np.isfinite(mean).all():
                raise np.linalg.LinAlgError("a coefficient is not finite")
            column, axis = form.formulation.variables[variable]
            if self._decay and column == term.unknown and axis is not None and axis == term.axis:
                entry = Entry(column, VALUE, column, VALUE)
                found[patch][entry] = found[patch].get(entry, 0) + self._decay * mean
            for tested, left in patch.directions(term.axis).items():
                for tried, right in patch.directions(axis).items():
                    own = mean if left is None else mean * left
                    own = own if right is None else own * right
                    entry = Entry(
                        term.unknown, tested, column, tried, patch.is_rate(term), term.fixes
                    )
                    found[patch][entry] = found[patch].get(entry, 0) + own
        return dict(found)

    def entries(self, batch: Batch) -> Iterator[tuple[Patch, Entry, Array]]:
        for patch in batch.patches:
            yield from ((patch, *pair) for pair in self.coefficients.get(patch, {}).items())

    @cached_property
    def key(self) -> bytes:
        """Equal for the same cells, degrees and length of the slice."""
        parts = rounded(np.abs(self.rates)), self.space.numbers, rounded(self.space.masses)
        return blake2b(b"".join(own.tobytes() for own in parts)).digest()

    def stiffness(self) -> Array:
        """The sizes (2, unknowns, cells) of each unknown's own reaction and rate, and diffusion."""
        found = np.zeros((2, len(self.space.unknowns), self.form.mesh.cell_count))
        for patch, own in self.coefficients.items():
            for entry, values in own.items():
                if (entry.row, entry.tested) == (entry.column, entry.tried) and not entry.fixes:
                    size = np.abs(values).sum(axis=0) * (
                        np.abs(self.rates).min() if entry.is_rate else 1
                    )
                    found[int(entry.tested != VALUE), entry.row, patch.site.cells] += size
        return found

    def apply(self, base: Array, transposed: bool = False) -> Array:
        """The change of the residual for a change of the base state, or its transpose."""
        derivative = time_derivative(len(base)) / self.form.elements.duration

        def product(batch: Batch) -> Array:
            parts = batch.parted(base) if transposed else batch.gathered(base)[None]
            out, local = np.zeros((2, *parts.shape[1:])), self.space.local
            for patch, entry, weights in self.entries(batch):
                sides = [
                    (entry.column, entry.tried, 0),
                    (entry.row, entry.tested, int(entry.fixes)),
                ]
                (source, one, part), (target, other, place) = sides[:: -1 if transposed else 1]
                own = parts[part][:, local[source]][:, :, patch.members]
                if entry.is_rate:
                    own = in_time(derivative.T if transposed else derivative, own)
                density = patch.table(source, one)(own) * weights
                out[place][:, local[target], patch.members] += patch.table(
                    target, other
                ).transposed(density)
            return batch.signed(out[0]) if transposed else batch.joined(out)

        return self.form.each_batch(product)

    def matrices(self, batch: Batch) -> Array:
        """L, and with time M, for a batch's cells: (1 or 2, cells, functions, functions). The
        inner functions come first."""
        space, (size, cells) = self.space, batch.numbers.shape
        order = np.argsort(~space.inner, kind="stable")
        places = [np.argsort(order)[own] for own in space.local]
        found = np.zeros((1 if self.form.mesh.time is None else 2, cells, size, size))
        blocks = defaultdict(list)
        for patch, entry, weights in self.entries(batch):
            tables = patch.table(entry.row, entry.tested), patch.table(entry.column, entry.tried)
            blocks[patch, entry._replace(tested=0, tried=0)].append((*tables, weights))
        for (patch, entry), pairs in blocks.items():
            block, members = pairs[0][0].grams(pairs), np.arange(cells)[patch.members]
            if not entry.fixes:
                block = block * batch.is_free[space.local[entry.row]].T[members, :, None]
            flat = (places[entry.row][:, None] * size + places[entry.column]).ravel()
            flat = members[:, None] * size**2 + flat
            np.add.at(found[int(entry.is_rate)].ravel(), flat.ravel(), block.ravel())
        if batch.signs is not None:
            signs = batch.signs[order].T
            found *= signs[:, :, None] * signs[:, None]
        return found


class Inverse(Factors):
    """Factors that give the step itself."""

    @abstractmethod
    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The operator's inverse or its transpose, perhaps roughly, on arrays (modes, size)."""

    def respond(self, residual: Array) -> Array:
        return self.solve(residual)

    def reset(self, response: Array) -> Array:
        return -response

    def transposed(self, cotangent: Array) -> Array:
        return -self.solve(cotangent, transposed=True)
