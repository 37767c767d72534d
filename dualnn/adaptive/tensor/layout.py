"""Where the entries of a cell's matrix lie, and the independent blocks that it falls into.

The rows are the Legendre modes of A*D in each primal field. Along an axis where a coefficient is
constant, a dual function meets only a few modes, and those of one parity. A large cell then
splits into up to eight blocks that share only the unknowns on its faces.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dualnn.adaptive.algebra.operator import EPSILON, Block
from dualnn.adaptive.tensor.spaces import Shapes, dual_space
from dualnn.adaptive.terms import Term
from dualnn.analysis.system import System
from dualnn.arrays import Array

SPLIT_ABOVE = 200
"""Smaller cells are not worth splitting."""


class Kind(NamedTuple):
    """A term's derivative by one field, and the axes in space along which it varies in a cell."""

    term: Term
    field: int
    varies: tuple[bool, ...]


class _Pattern(NamedTuple):
    """One kind's entries in a whole cell: `weights` times its integrals at `sources`."""

    rows: Array
    columns: Array
    sources: Array
    weights: Array


class Entries(NamedTuple):
    """One kind's entries in a block: `weights` times its integrals at `sources` go to `places`."""

    places: Array
    sources: Array
    weights: Array


@dataclass(frozen=True)
class Layout:
    """`modes` (fields, resolved modes) are the rows of A*D, and `base` (fields, base modes) those
    of B. They differ only for a field with a trace. `weights` (rows,) give K + BBᵀ/ε,
    or K alone where the base state is not solved for, and `epsilon` is 1."""

    modes: Array
    base: Array
    in_base: Array
    weights: Array
    epsilon: float
    blocks: tuple[Block, ...]
    entries: tuple[list[Entries], ...]


def factors(bases: list[Shapes], term: Term, axes: list[int]) -> list[Array]:
    """Per axis, weighted modes times a term's dual functions, (modes, functions, points)."""
    ends = {} if term.side is None else dict([term.side])
    return [bases[axis].products(axis == term.axis, ends.get(axis)) for axis in axes]


def _pattern(products: list[Array], varies: tuple[bool, ...]) -> tuple[Array, Array, Array, Array]:
    """The modes, functions, sources and weights of the non-zero entries of a tensor product."""
    modes = functions = sources = np.zeros(1, int)
    weights = np.ones(1)
    for product, varying in zip(products, varies, strict=True):
        table: Array = np.ones(product.shape[:2]) if varying else product.sum(axis=2)
        m, s = np.nonzero(np.abs(table) > 1e-12)
        modes = np.add.outer(modes * len(table), m).ravel()
        functions = np.add.outer(functions * len(table.T), s).ravel()
        if varying:
            sources = np.add.outer(sources * table.size, m * len(table.T) + s).ravel()
        else:
            sources = np.repeat(sources, len(m))
        weights = np.outer(weights, table[m, s]).ravel()
    return modes, functions, sources, weights


@lru_cache(maxsize=8)
def layout(
    system: System,
    modes: tuple[int, ...],
    time: int | None,
    kinds: tuple[Kind, ...],
    solved_base: bool,
) -> Layout:
    space = dual_space(system, (1,) * len(modes), modes, time)
    axes = [axis for axis in range(len(modes)) if axis != time]
    volume = np.arange(len(system.fields) * len(space.in_base)).reshape(len(system.fields), -1)
    base, count = volume[:, space.in_base], volume.size
    traced = sorted({kind.field for kind in kinds if kind.term.side is not None})
    for field in traced:
        base[field] = count + np.arange(base.shape[1])
        count += base.shape[1]
    in_base = np.isin(np.arange(count), base)
    weights = np.sqrt(np.where(np.arange(count) < volume.size, 1, 0) + in_base / EPSILON)
    if not solved_base:
        weights = np.where(in_base, 1.0, 0.0)
        weights[volume[:, ~space.in_base]] = 1
    position = np.argsort(space.order)
    patterns = []
    for term, field, varies in kinds:
        mode, function, source, weight = _pattern(
            factors(space.shapes[term.equation], term, axes), varies
        )
        # A term in the cell fills rows of A*D. A field with a trace has its own rows of B too.
        in_volume = np.arange(len(mode) if term.side is None else 0)
        in_trace = np.flatnonzero(space.in_base[mode] & (field in traced))
        base_mode = np.cumsum(space.in_base)[mode[in_trace]] - 1
        rows = np.append(volume[field, mode[in_volume]], base[field, base_mode])
        both = np.append(in_volume, in_trace)
        columns = position[space.spans[term.equation]][function[both]]
        patterns.append(_Pattern(rows, columns, source[both], weight[both]))
    labels = np.zeros(count + space.inner, int)
    if len(position) > SPLIT_ABOVE:
        labels = _components(patterns, count, space.inner)
    blocks = [
        _block(patterns, labels[:count] == label, labels[count:] == label, len(position))
        for label in np.unique(labels)
    ]
    return Layout(
        volume, base, in_base, weights, EPSILON if solved_base else 1.0, *zip(*blocks, strict=True)
    )


def _components(patterns: list[_Pattern], rows: int, inner: int) -> Array:
    """A label for each row and then each inner unknown; no entry links two labels."""
    row = np.concatenate([pattern.rows for pattern in patterns])
    column = np.concatenate([pattern.columns for pattern in patterns])
    links = row[column < inner], rows + column[column < inner]
    graph = sparse.coo_array((np.ones(len(links[0]), bool), links), (rows + inner,) * 2)
    labels = connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels)
    labels[sizes[labels] < SPLIT_ABOVE / 4] = sizes.argmax()  # a tiny block costs only overhead
    return labels


def _block(
    patterns: list[_Pattern], own_rows: Array, own_inner: Array, local: int
) -> tuple[Block, list[Entries]]:
    """The block of the marked rows and inner unknowns, in a cell of `local` functions."""
    rows, inner = np.flatnonzero(own_rows), np.flatnonzero(own_inner)
    parts = [_Pattern(*(array[own_rows[whole.rows]] for array in whole)) for whole in patterns]
    columns = np.arange(local)
    if not own_rows.all():
        columns = np.union1d(inner, np.concatenate([part.columns for part in parts]))
    entries = []
    for part in parts:
        row, column = np.searchsorted(rows, part.rows), np.searchsorted(columns, part.columns)
        entries.append(Entries(row * len(columns) + column, part.sources, part.weights))
    return Block(rows, columns, len(inner)), entries
