"""True solutions of smooth evolutions in x and t, by spectral collocation and Radau's method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy
from numpy.polynomial import chebyshev
from scipy.integrate import solve_ivp

from hard.case import Array, Case, Reference
from hard.truths.numerical import Numerical
from hard.truths.reader import Reader, isolate, order, plain

RTOL, COARSE_RTOL = 1e-11, 1e-10
"""Rounding in the derivative matrices leaves no room for less."""


@dataclass(frozen=True)
class Grid:
    """Nodes, the matrix of the derivative, the matrix to any line, and 0 on nodes that are held."""

    nodes: Array
    derivative: Array
    interpolation: Callable[[Array], Array]
    free: Array


def mirrored(length: float, count: int) -> Grid:
    """Fourier nodes on [−length, length], for walls about which each field is even or odd."""
    half = count // 2
    numbers = np.arange(-half, half + 1) * np.pi / length
    nodes = np.arange(-half, half + 1) * 2 * length / len(numbers)
    transform = np.exp(-1j * np.outer(numbers, nodes)) / len(nodes)

    def interpolation(line: Array, factor: Array | int = 1) -> Array:
        return ((factor * np.exp(1j * np.outer(line, numbers))) @ transform).real

    return Grid(nodes, interpolation(nodes, 1j * numbers), interpolation, np.ones(len(nodes)))


def held(length: float, count: int) -> Grid:
    """Chebyshev nodes on [0, length], for ends that keep their initial values."""
    unit = chebyshev.chebpts2(count + 1)
    transform = np.linalg.inv(chebyshev.chebvander(unit, count))
    derivative = chebyshev.chebval(unit, chebyshev.chebder(transform)).T * 2 / length

    def interpolation(line: Array) -> Array:
        return chebyshev.chebvander(2 * line / length - 1, count) @ transform

    return Grid(length * (unit + 1) / 2, derivative, interpolation, np.pad(np.ones(count - 1), 1))


@dataclass(frozen=True)
class Lines(Numerical):
    """The grid stands for the conditions in x. A field may be defined as `mu = expression`."""

    grid: Callable[[float, int], Grid]
    count: int
    atol: float = 1e-13

    def compute(self, case: Case, coarse: bool) -> Reference:
        grid = self.grid(case.domain["x"][1], 3 * self.count // 4 if coarse else self.count)
        system = _Collocation(case, grid)
        result = solve_ivp(
            system.rates,
            case.domain["t"],
            system.initial,
            "Radau",
            jac=system.jacobian,
            rtol=COARSE_RTOL if coarse else RTOL,
            atol=self.atol,
            dense_output=True,
        )
        if not result.success:
            raise ArithmeticError(f"{case.name}: {result.message}")

        def values(x: Array, t: Array) -> list[Array]:
            return [grid.interpolation(x) @ field for field in system.fields(result.sol(t))]

        return Reference(values, {"t": result.t})


class _Collocation:
    """The ordinary differential equations for the evolving fields' values at the nodes."""

    def __init__(self, case: Case, grid: Grid) -> None:
        reader = Reader.of(case)
        x, t = reader.axes["x"], reader.axes["t"]
        fields = list(reader.fields.values())
        sides = [reader.sides(equation) for equation in case.equations]
        defined = {left: right for left, right in sides if left in fields}
        evolving = [field for field in fields if field not in defined]
        residuals = [(a - b).subs(defined).doit() for a, b in sides if a not in defined]
        highest = max(order(residuals, field, x) for field in evolving)
        symbols = [plain(field.diff(x, n)) for field in evolving for n in range(highest + 1)]
        rates = isolate(residuals, [field.diff(t) for field in evolving])

        self.grid, self.size = grid, len(evolving)
        self.powers = [np.linalg.matrix_power(grid.derivative, n) for n in range(highest + 1)]
        self._rates = sympy.lambdify(symbols, list(rates))
        self._slopes = sympy.lambdify(symbols, list(rates.jacobian(symbols)))
        self._fields = sympy.lambdify(symbols, [plain(defined.get(f, f)) for f in fields])
        conditions = map(reader.condition, case.conditions)
        start = isolate([residual for residual, axis, _ in conditions if axis == "t"], evolving)
        initial = sympy.lambdify(x, list(start))(grid.nodes)
        self.initial = np.concatenate(np.broadcast_arrays(*initial, grid.nodes)[:-1])

    def _derivatives(self, y: Array) -> list[Array]:
        return [power @ field for field in np.split(y, self.size) for power in self.powers]

    def fields(self, y: Array) -> list[Array]:
        return self._fields(*self._derivatives(y))

    def rates(self, _: float, y: Array) -> Array:
        return (self.grid.free * np.array(self._rates(*self._derivatives(y)))).ravel()

    def jacobian(self, _: float, y: Array) -> Array:
        slopes = np.array([self.grid.free * s for s in self._slopes(*self._derivatives(y))])
        slopes = slopes.reshape(self.size, self.size, len(self.powers), -1)
        return np.einsum("abni,nij->aibj", slopes, self.powers).reshape(len(y), len(y))
