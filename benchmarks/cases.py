"""The benchmark problems, their true solutions, and the one way in which errors are measured."""

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

import dualnn
from dualnn.arrays import Array
from dualnn.polynomials.legendre import composite_gauss

ALPHA, NU = 1e4, 0.01 / np.pi
TIMES = np.linspace(0, 1, 21)[1:]

Result = Callable[[Array, Array], Array]
"""Values (len(x), len(second)) of a solution; the second line is TIMES, y, or one dummy point.
On a region, they are those (n,) at the points (x, y)."""
Ladder = Iterator[tuple[str, Callable[[], Result]]]
"""Ever finer settings of a solver: a label, and the run to time."""


def cole_hopf(x: Array, t: Array, nu: float = NU) -> Array:
    """Burgers' solution from −sin(πx), as a ratio of two heat-kernel integrals."""
    z, values = np.linspace(-14, 14, 1401), []
    for time in t:
        source = np.pi * (x[:, None] - np.sqrt(4 * nu * time) * z)
        exponent = -np.cos(source) / (2 * np.pi * nu) - z**2
        kernel = np.exp(exponent - exponent.max(axis=1, keepdims=True))
        values.append(-(np.sin(source) * kernel).sum(axis=1) / kernel.sum(axis=1))
    return np.transpose(values)


@dataclass(frozen=True)
class Case:
    """`built_in` is the problem's name in the gallery, and `edges` grade the rule in x."""

    built_in: str
    parameters: dict[str, float]
    edges: Array
    second: Array
    truth: Result

    def measure(self) -> Callable[[Result], float]:
        """The relative L² error over x, summed over the second line."""
        x, weights = composite_gauss(self.edges, 8)
        truth = self.truth(x, self.second)

        def error(result: Result) -> float:
            squares = np.array([result(x, self.second) - truth, truth]) ** 2
            return float(np.sqrt(np.divide(*(squares.sum(axis=2) @ weights))))

        return error


@dataclass(frozen=True)
class RegionCase:
    """A problem of the gallery on a region, whose own mesh gives the rule for the errors."""

    built_in: str
    truth: Result
    parameters = None

    def measure(self) -> Callable[[Result], float]:
        solution = dualnn.solve(dualnn.built_in(self.built_in), 1e-6)
        points, weights, _ = solution.pieces[0].rule(0)
        truth = self.truth(*points.T)

        def error(result: Result) -> float:
            """Points that a peer's polynomial boundary cuts off are not held against it."""
            misses = np.nan_to_num(result(*points.T) - truth)
            return float(np.sqrt(weights @ misses**2 / (weights @ truth**2)))

        return error


def _eccentric(x: Array, y: Array) -> Array:
    """A Möbius map makes the two circles concentric."""
    pole, z = (1 - np.sqrt(1 - 0.6**2)) / 0.6, x + 1j * y
    return 20 + 60 * np.log(np.abs((z - pole) / (1 - pole * z))) / np.log(pole)


def _l_shape(x: Array, y: Array) -> Array:
    return importlib.import_module("solvers.ng_solve").l_shape(order=18, rings=20, grading=0.4)(
        x, y
    )


def _wave(x: Array, t: Array) -> Array:
    return sum(
        a * np.outer(np.sin(k * x), np.cos(2 * k * t)) for a, k in [(1, np.pi), (0.5, 4 * np.pi)]
    )


UNIFORM, GRADED = np.linspace(0, 1, 24), np.append(0, np.geomspace(1e-5, 1, 40))
CASES: dict[str, Case | RegionCase] = {
    "heat": Case(
        "heat",
        {},
        UNIFORM,
        TIMES,
        lambda x, t: 1 + np.outer(np.sin(np.pi * x / 2), np.exp(-(np.pi**2) * t / 4)),
    ),
    "boundary layer": Case(
        "steady_convection",
        {"alpha": ALPHA},
        1 - GRADED[::-1],
        np.zeros(1),
        lambda x, _: np.exp(ALPHA * (x[:, None] - 1)),
    ),
    "wave": Case("wave", {}, UNIFORM, TIMES, _wave),
    "Helmholtz": Case(
        "helmholtz",
        {},
        np.linspace(0, 1, 8),
        np.linspace(0.013, 0.987, 21),
        lambda x, y: np.outer(np.sin(4 * np.pi * x), np.sin(4 * np.pi * y)),
    ),
    "Burgers": Case("burgers", {}, np.union1d(-GRADED, GRADED), TIMES, cole_hopf),
    "eccentric pipe": RegionCase("eccentric_pipe", _eccentric),
    "L-shape": RegionCase("l_shape", _l_shape),
}
