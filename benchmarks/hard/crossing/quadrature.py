"""Integrals over space and along walls, by Gauss rules that are cut where a switch changes sign."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss

from hard.case import Array
from hard.region import Curve, Patch, tangent

Function = Callable[..., Array]
Chart = Callable[[Array], tuple[Sequence[Array], Array]]
"""From shares (lines, points) of some lines to a function's arguments, and to weights."""

NODES, WEIGHTS = leggauss(10)
GRADING = 0.5 ** np.arange(6, 18)
"""Distances of further edges from both ends of a line, for the layers there."""
BISECTIONS = 48


def edges(cells: int) -> Array:
    return np.unique([*np.linspace(0, 1, cells + 1), *GRADING, *1 - GRADING])


def gauss(cuts: Array) -> tuple[Array, Array]:
    """The points and weights (lines, points) between the cuts (lines, cuts)."""
    halves = np.diff(cuts)[..., None] / 2
    points, weights = cuts[:, :-1, None] + halves * (1 + NODES), halves * WEIGHTS
    return points.reshape(len(cuts), -1), weights.reshape(len(cuts), -1)


def unit_interval(shares: Array) -> tuple[Sequence[Array], Array]:
    return [shares], np.ones((1, 1))


def across(patch: Patch, cells: int, switches: Sequence[Function]) -> Chart:
    """The straight lines of a patch, at the Gauss points of so many cells along it.

    The lines' integrals have a kink where a switch meets their ends, so a cell is cut there.
    """

    def ends(shares: Array) -> tuple[Sequence[Array], Array]:
        return list(patch.at(shares, np.array([[0.0], [1.0]]))[0]), np.ones((1, 1))

    even = np.linspace(0, 1, cells + 1)
    kinks = [roots(switch, ends, np.tile(even, (2, 1))).ravel() for switch in switches]
    along, weights = (row.T for row in gauss(np.unique(np.concatenate([even, *kinks]))[None]))

    def chart(shares: Array) -> tuple[Sequence[Array], Array]:
        points, areas = patch.at(along, shares)
        return list(points), areas * weights

    return chart


def along(curve: Curve) -> Chart:
    """A wall. The arguments are the two coordinates and the outward normal."""

    def chart(shares: Array) -> tuple[Sequence[Array], Array]:
        dx, dy = tangent(curve, shares)
        speed = np.hypot(dx, dy)
        return [*curve(shares), dy / speed, -dx / speed], speed

    return chart


def roots(switch: Function, chart: Chart, cuts: Array) -> Array:
    """The shares (lines, roots) where it changes sign. Lines with fewer are filled with zeros."""
    signs = switch(*chart(cuts)[0]) > 0
    changes = signs[:, 1:] != signs[:, :-1]
    cells = np.argsort(~changes, axis=1, kind="stable")[:, : changes.sum(axis=1).max()]
    low, high, first, found = (
        np.take_along_axis(rows, cells, 1) for rows in (cuts, cuts[:, 1:], signs, changes)
    )
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        before = (switch(*chart(middle)[0]) > 0) == first
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return np.where(found, low, 0)


def integrate(function: Function, switches: Sequence[Function], chart: Chart, cells: int) -> float:
    lines = len(chart(np.zeros((1, 1)))[1])
    cuts = np.tile(edges(cells), (lines, 1))
    for switch in switches:
        cuts = np.sort(np.hstack([cuts, roots(switch, chart, cuts)]))
    shares, weights = gauss(cuts)
    points, factors = chart(shares)
    return np.sum(function(*points) * factors * weights).item()
