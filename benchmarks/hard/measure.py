"""The relative L² distance from a true solution, by a composite Gauss rule."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.polynomial.legendre import leggauss

from hard.case import Array, Case, Places, Reference, Values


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

CLOSE_CALL = 10
"""A distance within this factor of the tolerance is measured again with the fine rule."""
BLOCK = 100_000
"""The points that are evaluated at once, to bound the memory."""


def distance(case: Case, values: Values, edges: Places, reference: Reference) -> float:
    """The largest relative L² error among the fields of `values`, whose cells have `edges`."""
    if len(case.domain) == 1:
        return _distance(case, values, edges, reference, ONE_AXIS)
    error = _distance(case, values, edges, reference, SEVERAL_AXES)
    if case.tol / CLOSE_CALL < error < case.tol * CLOSE_CALL:
        return _distance(case, values, edges, reference, SEVERAL_AXES_FINE)
    return error


def _distance(case: Case, values: Values, edges: Places, reference: Reference, rule: Rule) -> float:
    rules = [_gauss(case, axis, [edges, reference.steps], rule) for axis in case.domain]
    (first, first_weights), *others = rules
    lines = [points for points, _ in others]
    blocks = 1 + np.prod([len(points) for points, _ in rules]) // BLOCK
    errors, norms = np.zeros((2, len(case.fields)))
    for rows in np.array_split(np.arange(len(first)), blocks):
        weights = reduce(np.multiply.outer, [w for _, w in others], first_weights[rows])
        pairs = zip(values(first[rows], *lines), reference.values(first[rows], *lines), strict=True)
        for index, (found, true) in enumerate(pairs):
            errors[index] += np.sum(weights * (found - true) ** 2)
            norms[index] += np.sum(weights * true**2)
    if not np.isfinite(norms).all():
        raise ArithmeticError(f"The true solution of {case.name} is not finite.")
    # A field that is exactly zero has no relative error, so the largest field gives its scale.
    norms[norms == 0] = norms.max()
    return float(np.sqrt(errors / norms).max())


def _gauss(case: Case, axis: str, meshes: list[Places], rule: Rule) -> tuple[Array, Array]:
    low, high = case.domain[axis]
    offsets = (high - low) * rule.grading
    places = [np.linspace(low, high, rule.uniform + 1), low + offsets, high - offsets]
    places.append(np.array(case.sharp.get(axis, [])))
    for mesh in meshes:
        line = np.array(mesh.get(axis, []))
        places.append(line[:: 1 + len(line) // rule.borrowed])
    edges = np.unique(np.concatenate(places).clip(low, high))
    points, weights = leggauss(rule.order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + points)).ravel(), (halves * weights).ravel()
