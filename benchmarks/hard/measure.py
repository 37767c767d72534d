"""The relative L² distance from a true solution, by a composite Gauss rule.

On a region, and with three axes or more, Sobol points take its place. They crowd where the case
says that its solution is sharp, and know nothing of the solver's cells.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.stats import qmc

from hard.case import Array, Case, Positions, Reference, Values


@dataclass(frozen=True)
class Rule:
    """The size of a rule along one axis.

    Attributes:
        order: Gauss points in a cell.
        uniform: equal cells that are there in any case.
        borrowed: the most edges taken from the solution, and from the reference.
        grading: distances from each face, as shares of the axis, so that no layer is missed.
    """

    order: int
    uniform: int
    borrowed: int
    grading: Array


ONE_AXIS = Rule(16, 512, 20_000, 0.5 ** np.arange(10, 40))
SEVERAL_AXES = Rule(6, 16, 40, 0.2 ** np.arange(2, 8))
SEVERAL_AXES_FINE = Rule(12, 32, 100, 0.4 ** np.arange(4, 16))

SCATTERED, SCATTERED_FINE, SCATTERED_FINEST = 2**13, 2**15, 2**18
"""The numbers of Sobol points."""
SHARES = np.unique([*np.linspace(0, 1, 33), *0.25 ** np.arange(3, 9), *1 - 0.25 ** np.arange(3, 9)])
"""These cut an axis into cells, of which each gets as many of the Sobol points."""

Block = tuple[Sequence[Array], Array]
"""The coordinates for `Values`, and their weights."""

CLOSE_CALL = 10
"""A distance within this factor of the tolerance is measured again with the fine rule."""
VERY_CLOSE_CALL = 1.5
"""The fine Sobol points may be a fifth off at a narrow feature, so here the finest decide."""
BLOCK = 100_000
"""The points that are evaluated at once, to bound the memory."""


def distance(case: Case, values: Values, edges: Positions, reference: Reference) -> float:
    """The largest relative L² error among the fields of `values`, whose cells have `edges`."""
    meshes = [edges, reference.steps]
    if len(case.domain) == 1:
        return _distance(case, values, reference, _grid(case, meshes, ONE_AXIS))
    if case.is_scattered:
        coarse, fine = _scatter(case, SCATTERED), _scatter(case, SCATTERED_FINE)
    else:
        coarse, fine = _grid(case, meshes, SEVERAL_AXES), _grid(case, meshes, SEVERAL_AXES_FINE)
    error = _distance(case, values, reference, coarse)
    if case.tol / CLOSE_CALL < error < case.tol * CLOSE_CALL:
        error = _distance(case, values, reference, fine)
    if case.is_scattered and case.tol / VERY_CLOSE_CALL < error < case.tol * VERY_CLOSE_CALL:
        error = _distance(case, values, reference, _scatter(case, SCATTERED_FINEST))
    return error


def _scatter(case: Case, count: int) -> Iterator[Block]:
    sobol = qmc.Sobol(len(case.domain), rng=0).random(count)
    rows, weights = [], np.full(count, 1 / count)
    for axis, shares in zip(case.domain, sobol.T, strict=True):
        if case.region and axis != "t":
            edges = SHARES
        else:
            low, high = case.domain[axis]
            cuts = [*low + (high - low) * SHARES, *case.sharp.get(axis, [])]
            edges = np.unique(np.clip(cuts, low, high))
        widths = np.diff(edges)
        rest, integer = np.modf(shares * len(widths))
        cells = integer.astype(int)
        rows.append(edges[cells] + rest * widths[cells])
        weights *= len(widths) * widths[cells]
    if case.region is None:
        yield rows, weights
        return
    # Each run of a Sobol sequence whose length is a power of two is evenly spread in itself.
    size = count >> (len(case.region.patches) - 1).bit_length()
    for index, patch in enumerate(case.region.patches):
        run = slice(index * size, (index + 1) * size)
        along, across, *time = (row[run] for row in rows)
        points, areas = patch.at(along, across)
        yield [*points, *time], areas * weights[run]


def _grid(case: Case, meshes: list[Positions], rule: Rule) -> Iterator[Block]:
    rules = [_gauss(case, axis, meshes, rule) for axis in case.domain]
    (first, first_weights), *others = rules
    lines = [points for points, _ in others]
    blocks = 1 + np.prod([len(points) for points, _ in rules]) // BLOCK
    for rows in np.array_split(np.arange(len(first)), blocks):
        weights = reduce(np.multiply.outer, [w for _, w in others], first_weights[rows])
        yield [first[rows], *lines], weights


def _distance(case: Case, values: Values, reference: Reference, blocks: Iterable[Block]) -> float:
    (errors, norms), measure = np.zeros((2, len(case.fields))), 0.0
    for lines, weights in blocks:
        measure += np.sum(weights)
        pairs = zip(values(*lines), reference.values(*lines), strict=True)
        for index, (found, true) in enumerate(pairs):
            errors[index] += np.sum(weights * np.abs(found - true) ** 2)
            norms[index] += np.sum(weights * np.abs(true) ** 2)
    if not np.isfinite(norms).all():
        raise ArithmeticError(f"The true solution of {case.name} is not finite.")
    # A field that is exactly zero has no relative error, so the largest field gives its scale.
    norms[norms == 0] = norms.max() or measure * reference.unit**2
    return float(np.sqrt(errors / norms).max())


def _gauss(case: Case, axis: str, meshes: list[Positions], rule: Rule) -> tuple[Array, Array]:
    low, high = case.domain[axis]
    offsets = (high - low) * rule.grading
    cuts = [np.linspace(low, high, rule.uniform + 1), low + offsets, high - offsets]
    cuts.append(np.array(case.sharp.get(axis, [])))
    for mesh in meshes:
        line = np.array(mesh.get(axis, []))
        cuts.append(line[:: 1 + len(line) // rule.borrowed])
    edges = np.unique(np.concatenate(cuts).clip(low, high))
    points, weights = leggauss(rule.order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()
