"""The linearised equations L + M ∂ₜ, with their coefficients averaged over a slice's time."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array, contract
from dualnn.fem.basis import Patch, rule_weights
from dualnn.fem.elements import Element, Rules, table
from dualnn.fem.form import Form
from dualnn.fem.terms import is_slice_end
from dualnn.fem.time_basis import in_time, time_derivative
from dualnn.mesh.product import Direction

CONSTANT = 1e-14
"""A coefficient that varies by less than this share is a constant, as in a straight cell among
curved ones."""
BATCH_ENTRIES = 2**19
"""Cell matrices are integrated in batches, whose weighted functions have about so many values."""


class Block(NamedTuple):
    """Couples the test component `row` with the trial component `column`. It belongs to M if it
    `is_rate`, and to the rows of the fixed test functions if it is `essential`."""

    row: int
    column: int
    is_rate: bool = False
    essential: bool = False


Entry = tuple[Block, Direction | None, Direction | None]
"""A block, and the reference coordinates along which its test and trial functions are
differentiated."""

Coupling = Callable[[int, int], bool]
"""Whether a row of the terms is to feel a trial component."""


class Jacobian:
    """That of a form at a base state.

    `coefficients` has, for each patch, each entry's factor on the rule's weights. It holds the
    metric, and broadcasts to (*points, cells).

    With a `decay`, each diffusivity times that is also a rate at which its field decays.
    """

    def __init__(
        self, form: Form, base: Array, is_coupled: Coupling | None = None, decay: float = 0.0
    ) -> None:
        self.form, self.assembly, self.volume = form, form.assembly, form.basis.volume
        self.coefficients: dict[Patch, dict[Entry, Array]] = defaultdict(dict)
        for at, term, variable, entry in form.derivatives(base):
            column, axis = form.formulation.variables[variable]
            if is_slice_end(at.boundary, form.time) or (
                is_coupled and not is_coupled(term.row, column)
            ):
                continue
            mean = entry[0] if len(entry) == 1 else in_time(at.time.weights[None], entry)[0]
            if not np.isfinite(mean).all():
                raise np.linalg.LinAlgError("a coefficient is not finite")
            mean = (_compressed(mean) if form.system.linear else mean) * at.patch.geometry.measures
            is_rate = term.axis is not None and term.axis == form.time
            block = Block(term.row, column, is_rate, term.essential)
            if decay and column == term.row and axis is not None and axis == term.axis:
                self._add(at.patch, (block, None, None), decay * mean)
            for tested, left in at.patch.directions(term.axis).items():
                for tried, right in at.patch.directions(axis).items():
                    values = mean if left is None else mean * left
                    self._add(
                        at.patch,
                        (block, tested, tried),
                        values if right is None else values * right,
                    )

    def _add(self, patch: Patch, entry: Entry, values: Array) -> None:
        entries = self.coefficients[patch]
        entries[entry] = entries[entry] + values if entry in entries else values

    @property
    def nbytes(self) -> int:
        return sum(
            values.nbytes for found in self.coefficients.values() for values in found.values()
        )

    @property
    def product_bytes(self) -> int:
        """What `apply` keeps besides: each coefficient at all points."""
        return sum(8 * len(found) * math.prod(p.shape) for p, found in self.coefficients.items())

    def stiffness(self, slowest_rate: float) -> Array:
        """The sizes (2, components, cells) of each row's own reaction and rate, and diffusion."""
        found = np.zeros((2, len(self.assembly.test.elements), len(self.volume.mesh)))
        for patch, entries in self.coefficients.items():
            for (block, tested, tried), values in entries.items():
                if (block.row, tested) == (block.column, tried) and not block.essential:
                    sizes = (np.abs(values) * rule_weights(patch.rules)).reshape(
                        -1, patch.shape[-1]
                    )
                    factor = slowest_rate if block.is_rate else 1
                    found[int(tested is not None), block.row, patch.cells] += factor * sizes.sum(0)
        return found

    @cached_property
    def _weighted(self) -> list[tuple[Patch, Entry, Array]]:
        """The coefficients times the rule's weights, (points, cells), a batch at a time."""
        found = []
        for patch, entries in self.coefficients.items():
            for batch in self.assembly.batches if patch is self.volume else [patch]:
                cells = batch.cells if patch is self.volume else slice(None)
                for entry, values in entries.items():
                    weighted = values[..., cells] * rule_weights(patch.rules)
                    found.append((batch, entry, weighted.reshape(-1, weighted.shape[-1])))
        return found

    def apply(self, vector: Array, transposed: bool = False) -> Array:
        """The change of the residual for a change of the base state, or its transpose."""
        trial, test = self.assembly.trial, self.assembly.test
        derivative = time_derivative(len(vector)) / self.form.duration
        if transposed:
            local, derivative = self.assembly.by_kind_of_row(vector), derivative.T
        else:
            local = trial.gathered(vector)[None]
        sums = np.zeros((2, len(vector), *(trial if transposed else test).numbers.shape))
        for patch, (block, tested, tried), weights in self._weighted:
            ends = [
                (trial, block.column, tried, 0),
                (test, block.row, tested, int(block.essential)),
            ]
            (source, read, inner, kind), (target, written, outer, target_kind) = ends[
                :: -1 if transposed else 1
            ]
            part = local[kind][:, source.local[read], patch.cells]
            if block.is_rate:
                part = in_time(derivative, part)
            densities = table(source.elements[read], patch.rules, inner)(part) * weights
            tests = table(target.elements[written], patch.rules, outer).transposed
            sums[target_kind][:, target.local[written], patch.cells] += tests(densities)
        if transposed:
            return trial.assembled(sums[0])
        return np.where(test.is_free, test.assembled(sums[0]), test.assembled(sums[1]))

    def blocks(
        self, cells: Array, trial: Sequence[Element]
    ) -> Iterator[tuple[Patch, Block, Array | slice, Array]]:
        """The matrices (n, test functions, trial functions) of some cells, without their signs.

        Each comes with its patch, its block, and which n of the cells it belongs to. The `trial`
        elements may be richer than those of the base state.
        """
        for patch, entries in self.coefficients.items():
            members: Array | slice = slice(None)
            chosen = cells
            if patch is not self.volume:
                members, chosen = np.nonzero(cells[:, None] == patch.indices)
            by_block = defaultdict(list)
            for (block, tested, tried), values in entries.items() if len(chosen) else ():
                by_block[block].append((tested, tried, values[..., chosen]))
            for block, parts in by_block.items():
                test = self.assembly.test.elements[block.row]
                yield (
                    patch,
                    block,
                    members,
                    integrals(test, trial[block.column], patch.rules, parts),
                )


def _compressed(values: Array) -> Array:
    """Values (*points, cells), with length 1 along each factor in whose cells they are constant.
    A coefficient that only jumps between cells then costs no more than a constant."""
    for axis in range(values.ndim - 1):
        if values.shape[axis] > 1 and not np.ptp(values, axis).any():
            values = values.take([0], axis)
    return values


Part = tuple[Direction | None, Direction | None, Array]


def integrals(test: Element, trial: Element, rules: Rules, parts: Sequence[Part]) -> Array:
    """Σ ∫ coefficient × test function × trial function, as (cells, test, trial)."""
    if len(rules) == 1 and any(len(values) > 1 for *_, values in parts):
        if not all(np.all(np.abs(v - v[0]) <= CONSTANT * np.abs(v[0])) for *_, v in parts):
            return _dense_integrals(test, trial, rules, parts)
        parts = [(tested, tried, values[:1]) for tested, tried, values in parts]
    total: Array | float = 0.0
    for tested, tried, values in parts:
        varies = tuple(count > 1 for count in values.shape[:-1])
        products = reference_products(test, trial, rules, tested, tried, varies)
        flat = [product.reshape(-1, product.shape[2]) for product in products]
        total = total + contract(np.moveaxis(values, -1, 0), flat)
    sizes = [len(part) for pair in zip(test, trial, strict=True) for part in pair]
    order = 0, *range(1, len(sizes) + 1, 2), *range(2, len(sizes) + 1, 2)
    found = np.reshape(total, (-1, *sizes)).transpose(order)
    return found.reshape(len(found), math.prod(sizes[::2]), -1)


@lru_cache(maxsize=1024)
def reference_products(
    test: Element,
    trial: Element,
    rules: Rules,
    tested: Direction | None,
    tried: Direction | None,
    varies: tuple[bool, ...],
) -> list[Array]:
    """For each factor, the weighted products (test, trial, points) of the functions. They are
    summed over the points of a factor along which the coefficient does not vary."""
    tables = table(test, rules, tested).factors, table(trial, rules, tried).factors
    found = []
    for left, right, rule, is_varying in zip(*tables, rules, varies, strict=True):
        weighted = left.T * rule.weights
        found.append(weighted[:, None] * right.T if is_varying else (weighted @ right)[..., None])
    return found


def _dense_integrals(test: Element, trial: Element, rules: Rules, parts: Sequence[Part]) -> Array:
    """With one factor there is no sum to factorise. Each table of test functions then takes one
    product of matrices, for a batch of cells and all the trial tables that it meets."""
    weights, count = rules[0].weights[:, None], parts[0][2].shape[-1]
    found = np.zeros((len(test[0]), count, len(trial[0])))
    size = max(1, BATCH_ENTRIES // (len(weights) * len(trial[0])))
    for direction in dict.fromkeys(tested for tested, *_ in parts):
        chosen = [(tried, values) for tested, tried, values in parts if tested == direction]
        densities = np.stack([values * weights for _, values in chosen], axis=2)
        tables = np.stack([table(trial, rules, tried).factors[0] for tried, _ in chosen], axis=1)
        tests = table(test, rules, direction).transposed.factors[0]
        for start in range(0, count, size):
            weighted = (densities[:, start : start + size] @ tables).reshape(len(weights), -1)
            found[:, start : start + size] += (tests @ weighted).reshape(
                len(tests), -1, len(trial[0])
            )
    return found.swapaxes(0, 1)
