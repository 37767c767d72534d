"""Legendre polynomials over one slice of time, as in a discontinuous Galerkin step."""

from functools import cache
from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array
from dualnn.polynomials.legendre import gauss, legendre, legendre_derivative

SPARE_POINTS = 2
"""The rule in time has so many more points than there are modes, for terms that are not linear."""


class TimeRule(NamedTuple):
    """Time `points` (n,) on the unit slice with their `weights`.

    `values` (n, modes) are the modes there. `tests` and `rates` (modes, n) are the modes and their
    derivatives times the weights.
    """

    points: Array
    weights: Array
    values: Array
    tests: Array
    rates: Array


@cache
def time_rule_at(modes: int, points: tuple[float, ...], weights: tuple[float, ...]) -> TimeRule:
    values = legendre(np.array(points), modes)
    tests = values.T * weights
    rates = legendre_derivative(modes).T @ tests
    return TimeRule(np.array(points), np.array(weights), values, tests, rates)


@cache
def time_rule(modes: int, end: int | None = None) -> TimeRule:
    """The Gauss rule over a slice, or the point at one end. A steady problem has one mode."""
    if end is not None:
        return time_rule_at(modes, (float(end),), (1.0,))
    points, weights = gauss(1 if modes == 1 else modes + SPARE_POINTS)
    return time_rule_at(modes, tuple(points), tuple(weights))


@cache
def time_derivative(modes: int) -> Array:
    """∂ₜ on the unit slice in the weak form, with the flux at the end the state's own."""
    end = legendre(np.ones(1), modes)[0]
    return legendre_derivative(modes).T - np.outer(end, end)


def in_time(matrix: Array, array: Array) -> Array:
    """A matrix applied along the first axis, to which the array may only broadcast."""
    if len(array) > 1:
        return (matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:])
    if matrix.shape == (1, 1) and matrix[0, 0] == 1:
        return array
    return np.multiply.outer(matrix.sum(axis=1), array[0])
