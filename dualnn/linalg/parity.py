"""The independent parts into which the matrix of a large cell falls.

Its rows are the modes of A*D in each primal field, and its columns are the dual functions. Along
an interval on which a coefficient is constant, a dual function meets only a few modes, and those of
one parity. A cell of a box then splits into up to eight parts that share only its outer unknowns.
"""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dualnn.arrays import Array
from dualnn.fem.elements import Element, Rules, function_count, inner_marks
from dualnn.fem.jacobian import Entry, Jacobian, reference_products

SPLIT_ABOVE = 200
"""Cells with fewer functions are not worth splitting."""
ROUNDING = 1e-12
"""An integral over the reference cell below this is zero."""


class Selection(NamedTuple):
    """Some of a field's modes or of a dual's functions, and their `span` in a part."""

    chosen: Array | slice
    span: slice


class ParityClass(NamedTuple):
    """Some `rows` of a cell's matrix, and the `columns` that they hold.

    Parts share no row and no inner unknown. `modes` selects the rows by field, and `functions` the
    columns by dual field. `order` then brings the `inner` ones to the front, as in `columns`.
    """

    rows: Array
    columns: Array
    inner: int
    modes: list[Selection]
    functions: list[Selection]
    order: Array


def parts_of(jacobian: Jacobian, modal: Element) -> list[ParityClass]:
    """Those for rows that are the `modal` element's functions in each primal field."""
    test, fields = jacobian.assembly.test, len(jacobian.assembly.trial.elements)
    kinds = []
    if jacobian.volume.mesh.is_rectilinear and len(test.is_inner) > SPLIT_ABOVE:
        for patch, entries in jacobian.coefficients.items():
            for entry, values in entries.items():
                kinds.append((patch.rules, entry, tuple(n > 1 for n in values.shape[:-1])))
    return _parts(tuple(test.elements), modal, fields, tuple(kinds))


@lru_cache(maxsize=32)
def _parts(
    tests: tuple[Element, ...],
    modal: Element,
    fields: int,
    kinds: tuple[tuple[Rules, Entry, tuple[bool, ...]], ...],
) -> list[ParityClass]:
    """Each kind of entry comes with the factors along which its coefficient varies."""
    is_inner, modes = np.concatenate(list(map(inner_marks, tests))), function_count(modal)
    row_starts = modes * np.arange(fields + 1)
    column_starts = np.cumsum([0, *map(function_count, tests)])

    def part(rows: Array, columns: Array) -> ParityClass:
        order, count = np.argsort(~is_inner[columns], kind="stable"), int(is_inner[columns].sum())
        selections = _selections(rows, row_starts), _selections(columns, column_starts)
        return ParityClass(rows, columns[order], count, *selections, order)

    if not kinds:
        return [part(np.arange(row_starts[-1]), np.arange(column_starts[-1]))]
    links = []
    for rules, (block, tested, tried), varies in kinds:
        products = reference_products(tests[block.row], modal, rules, tested, tried, varies)
        patterns = (sparse.coo_array(np.abs(p).max(axis=2) > ROUNDING) for p in products)
        functions, met = reduce(sparse.kron, patterns).nonzero()
        links.append([row_starts[block.column] + met, column_starts[block.row] + functions])
    rows, columns = np.concatenate(links, axis=1)
    labels = _components(rows, columns, row_starts[-1], is_inner)
    found = []
    for label in np.unique(labels[labels >= 0]):
        is_row, is_column = np.split(labels == label, [row_starts[-1]])
        is_column[columns[is_row[rows]]] = True
        found.append(part(np.flatnonzero(is_row), np.flatnonzero(is_column)))
    return found


def _components(rows: Array, columns: Array, count: int, is_inner: Array) -> Array:
    """A label for each of so many rows, and then for each column; −1 for those that are outer
    unknowns. No entry links two labels."""
    links = rows[is_inner[columns]], count + columns[is_inner[columns]]
    graph = sparse.coo_array((np.ones(len(links[0]), bool), links), (count + len(is_inner),) * 2)
    labels = connected_components(graph, directed=False)[1]
    sizes = np.bincount(labels)
    labels[sizes[labels] < SPLIT_ABOVE / 4] = sizes.argmax()  # a tiny part costs only overhead
    labels[count:][~is_inner] = -1
    return labels


def _selections(indices: Array, starts: Array) -> list[Selection]:
    """Sorted indices, by the ranges between some starts."""
    found, ends = [], np.searchsorted(indices, starts).tolist()
    for start, stop, first, last in zip(starts, starts[1:], ends, ends[1:], strict=False):
        chosen = slice(None) if last - first == stop - start else indices[first:last] - start
        found.append(Selection(chosen, slice(first, last)))
    return found
