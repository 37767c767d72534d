"""An unknown function of one to three arguments, as a layer of B-splines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from dualnn.arrays import Array, grid_points

BATCH = 20_000
SAMPLES_PER_SPLINE = 3


@dataclass(frozen=True, eq=False)
class Spline:
    """`coefficients` (splines along each argument, …) on even knots over `ranges` (arguments, 2).

    Beyond those, it goes on along its tangent. It is differentiated so many `orders` of times.
    """

    ranges: Array
    degree: int
    coefficients: Array
    orders: tuple[int, ...] = ()

    @classmethod
    def near(
        cls, function: Callable[..., Array], ranges: Array, degree: int, intervals: int
    ) -> "Spline":
        """The least-squares fit to a function."""
        blank = cls(ranges, degree, np.zeros([intervals + degree] * len(ranges)))
        points = grid_points(blank.lines(SAMPLES_PER_SPLINE * (intervals + degree))).T
        values = function(*points) + 0 * points[0]
        if not np.ptp(values):  # exactly, as a guess of zero must stay zero
            return blank.with_coefficients(blank.coefficients + values[0])
        return blank.with_coefficients(np.linalg.lstsq(blank.design(*points), values)[0])

    def lines(self, count: int) -> list[Array]:
        """So many even points over the range of each argument."""
        return [np.linspace(low, high, count) for low, high in self.ranges]

    def with_coefficients(self, coefficients: Array) -> "Spline":
        return replace(self, coefficients=np.reshape(coefficients, self.coefficients.shape))

    def differentiated(self, index: int) -> "Spline":
        """The derivative by one argument."""
        return replace(self, orders=(*self.orders, index))

    def _basis(self, index: int, line: Array) -> Array:
        """(n, splines)"""
        (low, high), order = self.ranges[index], self.orders.count(index)
        splines, inside = self._splines[index], np.clip(line, low, high)
        values, beyond = splines(inside, order), line != inside
        if order == 0:
            values[beyond] += (line - inside)[beyond, None] * splines(inside[beyond], 1)
        elif order > 1:
            values[beyond] = 0
        return values

    @cached_property
    def _splines(self) -> list[Any]:
        from scipy.interpolate import BSpline  # slow to import, and seldom needed

        found = []
        for (low, high), count in zip(self.ranges, self.coefficients.shape, strict=True):
            steps = np.arange(-self.degree, count + 1) / (count - self.degree)
            found.append(BSpline(low + (high - low) * steps, np.eye(count), self.degree))
        return found

    def design(self, *arguments: Array) -> Array:
        """The splines' values (n, coefficients) at n points."""
        bases = (self._basis(k, np.ravel(line)) for k, line in enumerate(arguments))
        return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), bases)

    def __call__(self, *arguments: Any) -> Array:
        lines = np.broadcast_arrays(*(np.asarray(line, float) for line in arguments))
        values, flat = np.empty(lines[0].size), [line.ravel() for line in lines]
        for start in range(0, len(values), BATCH):
            bases = [self._basis(k, line[start : start + BATCH]) for k, line in enumerate(flat)]
            found = np.tensordot(bases[0], self.coefficients, 1)
            for basis in bases[1:]:
                found = np.einsum("nk,nk...->n...", basis, found)
            values[start : start + BATCH] = found
        return values.reshape(lines[0].shape)

    def roughness(self) -> Array:
        """All second differences (rows, coefficients). Only linear functions have none."""
        shape, rows = self.coefficients.shape, []
        unit = np.eye(self.coefficients.size).reshape(*shape, -1)
        for one, other in combinations_with_replacement(range(len(shape)), 2):
            differences = np.diff(np.diff(unit, axis=one), axis=other).reshape(-1, unit.shape[-1])
            rows.append(differences if one == other else np.sqrt(2) * differences)
        return np.concatenate(rows)

    def state(self) -> list[Any]:
        return [self.ranges.tolist(), self.degree, self.coefficients.tolist()]

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "Spline":
        return cls(np.array(state[0]), state[1], np.array(state[2]))
