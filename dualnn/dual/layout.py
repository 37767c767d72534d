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

from dualnn.dual.mesh import Shapes, dual_space
from dualnn.dual.weak_form import Term
from dualnn.problem.box import Array
from dualnn.problem.system import System

EPSILON = 1e-4
"""The weight of the base space in the potential. A reset leaves about this share of the error."""
SPLIT_ABOVE = 200
"""Smaller cells are not worth splitting."""


class Kind(NamedTuple):
    """A term's derivative by one field, and the axes in space along which it varies in a cell."""

    term: Term
    field: int
    varies: tuple[bool, ...]


class Entries(NamedTuple):
    """One kind's entries in a block: `weights` times its integrals at `sources` go to `places`."""

    places: Array
    sources: Array
    weights: Array


@dataclass(frozen=True)
class Block:
    """Rows, and columns in the dual space's order: `inner` unknowns, then shared ones."""

    rows: Array
    columns: Array
    inner: int
    entries: list[Entries]


@dataclass(frozen=True)
class Layout:
    """`modes` (fields, resolved modes) are the rows of A*D, and `base` (fields, base modes) those
    of B. They differ only for a field with a trace. `weights` (rows,) give K + BBᵀ/ε."""

    modes: Array
    base: Array
    in_base: Array
    weights: Array
    blocks: list[Block]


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
        own = (m * len(table.T) + s) * varying
        sources = np.add.outer(sources * (table.size if varying else 1), own).ravel()
        weights = np.outer(weights, table[m, s]).ravel()
    return modes, functions, sources, weights


@lru_cache(maxsize=8)
def layout(
    system: System, modes: tuple[int, ...], time: int | None, kinds: tuple[Kind, ...]
) -> Layout:
    space = dual_space(system, (1,) * len(modes), modes, time)
    axes, position = [axis for axis in range(len(modes)) if axis != time], np.argsort(space.order)
    volume = np.arange(len(system.fields) * len(space.in_base)).reshape(len(system.fields), -1)
    base, count = volume[:, space.in_base], volume.size
    traced = sorted({kind.field for kind in kinds if kind.term.side is not None})
    for field in traced:
        base[field], count = count + np.arange(base.shape[1]), count + base.shape[1]
    in_base = np.isin(np.arange(count), base)
    weights = np.sqrt((np.arange(count) < volume.size) + in_base / EPSILON)
    found: list[tuple[Array, ...]] = []
    for term, field, varies in kinds:
        mode, function, source, weight = _pattern(
            factors(space.shapes[term.equation], term, axes), varies
        )
        own = np.arange(len(mode) if term.side is None else 0)
        again = np.flatnonzero(space.in_base[mode] & (field in traced))
        rows = np.append(
            volume[field, mode[own]], base[field, np.cumsum(space.in_base)[mode[again]] - 1]
        )
        both = np.append(own, again)
        found.append(
            (rows, position[space.spans[term.equation]][function[both]], source[both], weight[both])
        )
    labels = np.zeros(count + space.inner, int)
    if len(position) > SPLIT_ABOVE:
        rows, columns = (np.concatenate([entry[k] for entry in found]) for k in (0, 1))
        links = rows[columns < space.inner], count + columns[columns < space.inner]
        graph = sparse.coo_array((np.ones(len(links[0]), bool), links), (len(labels),) * 2)
        labels = connected_components(graph, directed=False)[1]
        sizes = np.bincount(labels)
        labels[sizes[labels] < SPLIT_ABOVE / 4] = sizes.argmax()
    blocks = []
    for label in np.unique(labels):
        rows, inner = (
            np.flatnonzero(labels[:count] == label),
            np.flatnonzero(labels[count:] == label),
        )
        parts = [[array[labels[entry[0]] == label] for array in entry] for entry in found]
        columns = np.union1d(inner, np.concatenate([part[1] for part in parts]))
        if len(rows) == count:
            columns = np.arange(len(position))
        entries = [
            Entries(
                np.searchsorted(rows, r) * len(columns) + np.searchsorted(columns, c),
                source,
                weight,
            )
            for r, c, source, weight in parts
        ]
        blocks.append(Block(rows, columns, len(inner), entries))
    return Layout(volume, base, in_base, weights, blocks)
