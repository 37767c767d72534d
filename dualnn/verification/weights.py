"""A few test functions for each factor of a mesh, with their derivatives, at points of its cells.

The tables are (functions, points, cells), by the orders of the derivative along the factor's axes.
"""

from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import polynomial
from scipy.spatial import KDTree

from dualnn.arrays import Array
from dualnn.geometry.box import Box
from dualnn.mesh.reference import Rule
from dualnn.mesh.simplicial import CellMap, SimplicialMesh

DEGREE = 2
"""In a plane, the test functions are the monomials up to this degree, times any cut-off."""
CUT_OFF_POWER = 3
"""The cut-off vanishes to this order, so that a pole such as 1/r² leaves no boundary term."""

Tables = dict[tuple[int, ...], Array]


def on_a_line(at: CellMap, box: Box, flatness: tuple[int, int], highest: int) -> Tables:
    """Functions sᵃ(1 − s)ᵇ across a box, whose powers are at least the `flatness` at the two ends,
    with their derivatives up to the `highest`."""
    ((axis, x),) = at.coordinates.items()
    share, coefficients = (x - box.lower[axis]) / box.lengths[axis], _bumps(flatness, highest)
    return {
        (order,): polynomial.polyval(share, derivative) / box.lengths[axis] ** order
        for order, derivative in enumerate(coefficients)
    }


@cache
def _bumps(flatness: tuple[int, int], highest: int) -> list[Array]:
    """The coefficients (powers, functions) of each derivative. For each term at one end there is a
    function that sees it and none at the other end, and three functions see no end."""
    lower, upper = (max(least, highest) for least in flatness)
    powers = [(a, upper) for a in range(flatness[0], lower + 1)]
    powers += [(lower, b) for b in range(flatness[1], upper)]
    powers += [(lower + 2, upper), (lower, upper + 2)]
    coefficients = np.zeros((lower + upper + 3, len(powers)))
    for column, (a, b) in enumerate(powers):
        coefficients[a : a + b + 1, column] = polynomial.polypow([1, -1], b)
    return [polynomial.polyder(coefficients, order) for order in range(highest + 1)]


def monomials(at: CellMap, box: Box) -> Tables:
    """Those in the coordinates that go from −1 to 1 across a box, and their first derivatives."""
    axes = list(at.coordinates)
    scales = 2 / np.array(box.lengths)[axes, None, None]
    unit = np.array([at.coordinates[axis] - box.lower[axis] for axis in axes]) * scales - 1
    all_powers = product(range(DEGREE + 1), repeat=len(axes))
    powers = np.array([row for row in all_powers if sum(row) <= DEGREE])[..., None, None]
    tables = {(0,) * len(axes): (unit**powers).prod(axis=1)}
    for index, orders in enumerate(np.eye(len(axes), dtype=int)):
        lowered = (unit ** np.maximum(powers - orders[:, None, None], 0)).prod(axis=1)
        tables[tuple(orders.tolist())] = powers[:, index] * scales[index] * lowered
    return tables


def cut_off_monomials(factor: SimplicialMesh, rule: Rule, at: CellMap, box: Box) -> Tables:
    """The same times a continuous function that vanishes on the boundary, on all cells."""
    (plain, values), *slopes = monomials(at, box).items()
    modes = _distance(factor, box)
    distance = factor.simplex.modes(rule.points, 2) @ modes
    gradients = factor.simplex.gradients(rule.points, 2) @ modes
    tables = {plain: values * distance**CUT_OFF_POWER}
    for axis, (orders, slope) in zip(factor.axes, slopes, strict=True):
        rise = (np.array(at.metric[axis]) * gradients).sum(axis=0)
        inner = slope * distance + CUT_OFF_POWER * values * rise
        tables[orders] = inner * distance ** (CUT_OFF_POWER - 1)
    return tables


def _distance(factor: SimplicialMesh, box: Box) -> Array:
    """The modes (modes, cells) of the quadratic through the distances from the boundary, at the
    vertices and the edges' middles. A periodic seam counts as boundary."""
    simplex, axes = factor.simplex, list(factor.axes)
    entities = [entity for entity in simplex.entities if len(entity) <= 2]
    nodes = np.array([simplex.corners[list(entity)].mean(axis=0) for entity in entities])
    mapped = factor.mapped(Rule(simplex, None, nodes, nodes[:, 0], ()), np.arange(len(factor)))
    points = np.stack(list(mapped.coordinates.values()), axis=-1)  # (nodes, cells, dimension)
    is_outer = ((factor.neighbours < 0) @ simplex.closures[:, : len(nodes)]).T
    unit = (points - np.array(box.lower)[axes]) / np.array(box.lengths)[axes]
    is_outer |= np.isclose(np.abs(unit - 0.5), 0.5, rtol=0, atol=1e-12).any(axis=-1)
    return np.linalg.solve(simplex.modes(nodes, 2), KDTree(points[is_outer]).query(points)[0])
