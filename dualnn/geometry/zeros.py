"""Where a function is zero along a curve, be it by crossing or only by touching."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from dualnn.arrays import Array
from dualnn.geometry.curves import Curve, Ellipse, Segment, Traced, cross

BRANCHING = 32
ROUNDS = 11
"""So many rounds, each of which cuts a bracket into so many, reach neighbouring floats."""
BISECTIONS = 56
"""So many halvings do the same."""


def sign_changes(test: Callable[[Array], Array], samples: Array) -> Array:
    """The parameters at which a test changes between samples (n,), to the last digit."""
    truths = test(samples)
    changes = np.flatnonzero(truths[1:] != truths[:-1])
    left, right, rows = samples[changes], samples[changes + 1], np.arange(len(changes))
    for _ in range(ROUNDS if len(changes) else 0):
        lines = np.linspace(left, right, BRANCHING + 1, axis=1)
        differs = test(lines[:, 1:].ravel()).reshape(len(rows), -1) != truths[changes, None]
        differs[:, -1] = True
        first = differs.argmax(axis=1)
        left, right = lines[rows, first], lines[rows, first + 1]
    return right


def bisected(test: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """In each bracket, the first point at which a test differs from that at its left end."""
    at_left = test(left)
    for _ in range(BISECTIONS):
        middle = (left + right) / 2
        same = test(middle) == at_left
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right


def meetings(one: Curve, other: Curve, tolerance: float) -> list[Array]:
    """The points (2,) at which two curves cross or touch, their ends aside.

    Curves within the `tolerance` of each other touch. Those that coincide do not meet.
    """
    if isinstance(one, Traced) and isinstance(other, Traced) and one.function is other.function:
        return []  # they are parts of one set of zeros, which end wherever they meet
    if isinstance(one, Segment) and isinstance(other, Segment):
        points = _crossing_of_lines(one, other, tolerance)
    else:
        # The curve that turns more is the one to sample.
        one, other = sorted((one, other), key=_simplicity)
        points = list(one.at(_zeros_of_level(one, other, tolerance)))
    return [point for point in points if max(one.gap(point), other.gap(point)) <= 2 * tolerance]


def _simplicity(curve: Curve) -> tuple[bool, bool, float]:
    return isinstance(curve, Segment), isinstance(curve, Ellipse), curve.size


def _crossing_of_lines(one: Segment, other: Segment, tolerance: float) -> list[Array]:
    first, last = other.level(np.array([one.first, one.last]))[0]
    if first * last >= 0 or min(abs(first), abs(last)) <= tolerance:
        return []
    return [one.at(first / (first - last))]


def _zeros_of_level(curve: Curve, other: Curve, tolerance: float) -> Array:
    """The parameters at which another curve's level is zero. Between its extremes, it is monotone,
    so no pair of zeros is lost between samples."""

    def distance(parameters: Array) -> Array:
        return other.distance(curve.at(parameters))

    def rises(parameters: Array) -> Array:
        points = curve.at(parameters)
        return cross(curve.gradient(points), other.gradient(points)) > 0

    samples = curve.samples
    distances = distance(samples)
    if not np.ptp(distances[np.isfinite(distances)].tolist() or [0]) > tolerance:
        return np.zeros(0)  # the curves are parallel
    undefined = sign_changes(lambda parameters: np.isnan(distance(parameters)), samples)
    stops = np.union1d(sign_changes(rises, samples), [0, *undefined, curve.end])
    distances = distance(stops)
    touching, found = np.flatnonzero(np.abs(distances) <= tolerance), []
    # Rounding makes many extremes of one flat touch. If that reaches an end, it is placed there.
    for run in np.split(touching, np.flatnonzero(np.diff(touching) > 1) + 1):
        found += list(stops[np.intersect1d(run, [0, len(stops) - 1])]) or list(
            stops[run[len(run) // 2 :][:1]]
        )
    for (start, end), pair in zip(pairwise(stops), pairwise(distances), strict=True):
        if not (pair[0] * pair[1] >= 0 or np.abs(pair).min() <= tolerance):
            found += list(sign_changes(lambda s: distance(s) > 0, np.array([start, end])))
    return np.array(found)
