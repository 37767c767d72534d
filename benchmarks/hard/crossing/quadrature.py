"""Integrals over space and along walls, by Gauss rules that are cut where a switch changes sign."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from hard.case import Array
from hard.region import Curve, Patch, tangent

Function = Callable[..., Array]
Chart = Callable[[Array], tuple[Sequence[Array], Array]]
"""From shares (lines, points) of some lines to a function's arguments, and to weights."""

NODES, WEIGHTS = leggauss(10)
GRADING = 0.5 ** np.arange(6, 18)
"""Distances of further edges from both ends of a line, for the layers there."""
BISECTIONS = 48
TO_ENDS = legvander([-1, 1], len(NODES) - 1) @ np.linalg.inv(legvander(NODES, len(NODES) - 1))
"""From a polynomial's values at the nodes to those at the two ends."""
ROUGH, HALVINGS = 1e-11, 16
"""A cell is halved while its error may be this share of the whole, and so often at most."""


def edges(cells: int) -> Array:
    return np.unique([*np.linspace(0, 1, cells + 1), *GRADING, *1 - GRADING])


def gauss(cuts: Array) -> tuple[Array, Array]:
    """The points and weights (lines, points) between the cuts (lines, cuts)."""
    halves = np.diff(cuts)[..., None] / 2
    points, weights = cuts[:, :-1, None] + halves * (1 + NODES), halves * WEIGHTS
    return points.reshape(len(cuts), -1), weights.reshape(len(cuts), -1)


def unit_interval(shares: Array) -> tuple[Sequence[Array], Array]:
    return [shares], np.ones((1, 1))


def across(patch: Patch, positions: Array) -> Chart:
    """The straight lines of a patch, at some positions (lines,) along it."""

    def chart(shares: Array) -> tuple[Sequence[Array], Array]:
        points, areas = patch.at(positions[:, None], shares)
        return list(points), areas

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


def on_lines(function: Function, switches: Sequence[Function], chart: Chart, cells: int) -> Array:
    """The integrals (lines,) along each of a chart's lines."""
    lines = len(chart(np.zeros((1, 1)))[1])
    cuts = np.tile(edges(cells), (lines, 1))
    for switch in switches:
        cuts = np.sort(np.hstack([cuts, roots(switch, chart, cuts)]))
    shares, weights = gauss(cuts)
    points, factors = chart(shares)
    return np.sum(function(*points) * factors * weights, axis=1)


def integrate(function: Function, switches: Sequence[Function], chart: Chart, cells: int) -> float:
    return on_lines(function, switches, chart, cells).sum().item()


def over(function: Function, switches: Sequence[Function], patch: Patch, cells: int) -> float:
    """The integral over a patch.

    The integrals on its lines are rough where a switch meets their ends or touches them. The cells
    along the patch are halved towards such lines, which a polynomial through the rest misses.
    """
    ends = np.linspace(0, 1, cells + 1)
    spans, total, size = np.stack([ends[:-1], ends[1:]], axis=1), 0.0, 0.0
    for halvings in range(HALVINGS + 1):
        points, weights = gauss(spans)
        chart = across(patch, np.hstack([points, spans]).ravel())
        values = on_lines(function, switches, chart, cells).reshape(len(spans), -1)
        inside, at_ends = values[:, :-2], values[:, -2:]
        size = max(size, np.abs(inside * weights).sum())
        errors = np.abs(inside @ TO_ENDS.T - at_ends).sum(axis=1) * np.diff(spans)[:, 0]
        is_rough = (errors > ROUGH * size) & bool(switches) & (halvings < HALVINGS)
        total += (inside * weights)[~is_rough].sum().item()
        if not is_rough.any():
            break
        low, high = spans[is_rough].T
        spans = np.hstack([[low, (low + high) / 2], [(low + high) / 2, high]]).T
    return total
