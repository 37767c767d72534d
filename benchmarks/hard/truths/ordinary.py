"""True solutions of ordinary differential equations, by SciPy."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import sympy
from scipy.integrate import OdeSolution, solve_bvp, solve_ivp

from hard.case import Array, Case, Reference
from hard.truths.numerical import Numerical
from hard.truths.reader import Reader, isolate, order, plain

RTOL = {"DOP853": 1e-13, "Radau": 1e-12}
CONTINUATION_TOL = 1e-4
"""The bound on solve_bvp's residual on the way to the wanted parameter."""
RESIDUAL_SHARE = 0.1
"""Its last bound, as a share of the case's tolerance. The error is far below the residual."""
LEAST_RESIDUAL = 1e-8
"""Below this, rounding makes solve_bvp refine without end."""
COARSER = 10
"""The factor on the tolerance of the run that a reference is tested against."""
CONTINUATION_RATIO = 1.3
"""A step in the parameter that Newton's method can follow."""
FEWEST_NODES, MOST_NODES = 1001, 300_000
MARGIN = 64
"""Data are taken this many rounding units inside an interval, on the right side of a jump."""


class FirstOrder:
    """A case as y' = rates(axis, y), where y holds each field and its lower derivatives."""

    def __init__(self, case: Case) -> None:
        self.case, self.reader = case, Reader.of(case)
        ((self.name, self.axis),) = self.reader.axes.items()
        self.low, self.high = case.domain[self.name]
        residuals = [self.reader.residual(equation) for equation in case.equations]
        fields = list(self.reader.fields.values())
        orders = {field: order(residuals, field, self.axis) for field in fields}
        state = [field.diff(self.axis, n) for field in fields for n in range(orders[field])]
        highest = [field.diff(self.axis, orders[field]) for field in fields]
        solved = dict(zip(map(plain, highest), isolate(residuals, highest), strict=True))
        self.state = [plain(entry) for entry in state]
        self.rates = sympy.Matrix([plain(y.diff(self.axis)) for y in state]).xreplace(solved)
        self.rows = [state.index(field) for field in fields]

    def function(self, expression: object, module: str) -> Callable:
        return sympy.lambdify([self.axis, self.state], expression, module)

    def conditions(self) -> tuple[Array, Array, Array]:
        """The conditions, which must be linear, as left @ y(low) + right @ y(high) = data."""
        size = len(self.state)
        if self.case.conditions[0].startswith("periodic"):
            return np.eye(size), -np.eye(size), np.zeros(size)
        matrices = {self.low: np.zeros((size, size)), self.high: np.zeros((size, size))}
        data = np.zeros(size)
        for row, text in enumerate(self.case.conditions):
            residual, _, place = self.reader.condition(text)
            residual = plain(residual).subs(self.axis, sympy.Rational(repr(place)))
            matrices[place][row] = [residual.diff(entry) for entry in self.state]
            data[row] = -residual.subs(dict.fromkeys(self.state, 0)).evalf(30)
        return matrices[self.low], matrices[self.high], data

    def reference(self, solution: Callable[[Array], Array], steps: Array) -> Reference:
        return Reference(lambda line: solution(line)[self.rows], {self.name: steps})


@dataclass(frozen=True)
class Integrated(Numerical):
    """solve_ivp, started anew at each sharp place. A linear two-point problem is shot.

    `max_step` is for narrow features in a function of the field, whose times are not known.
    """

    method: str = "DOP853"
    atol: float = 1e-18
    max_step: float = np.inf

    def compute(self, case: Case, coarse: bool) -> Reference:
        system = FirstOrder(case)
        march = self._marcher(system, RTOL[self.method] * (COARSER if coarse else 1))
        left, right, data = system.conditions()
        if right.any():
            particular = march(np.zeros(len(data)))(system.high)
            ends = [march(start)(system.high) - particular for start in np.eye(len(data))]
            left, data = left + right @ np.transpose(ends), data - right @ particular
        solution = march(np.linalg.solve(left, data))
        return system.reference(solution, solution.ts)

    def _marcher(self, system: FirstOrder, rtol: float) -> Callable[[Array], OdeSolution]:
        rates = system.function(list(system.rates), "math")
        options = {"rtol": rtol, "atol": self.atol, "max_step": self.max_step}
        if self.method == "Radau":
            options["jac"] = system.function(system.rates.jacobian(system.state), "numpy")
        places = [system.low, system.high, *system.case.sharp.get(system.name, [])]
        breaks = np.unique(np.clip(places, system.low, system.high))

        def inside(time: float, y: Array, low: float, high: float) -> list[float]:
            margin = MARGIN * np.spacing(max(abs(low), abs(high)))
            if self.method == "Radau":
                return rates(time, y)
            return rates(min(max(time, low + margin), high - margin), y)

        def march(y: Array) -> OdeSolution:
            steps, pieces = [system.low], []
            for ends in pairwise(breaks):
                result = solve_ivp(
                    lambda time, y, ends=ends: inside(time, y, *ends),
                    ends,
                    y,
                    self.method,
                    dense_output=True,
                    **options,
                )
                if not result.success:
                    raise ArithmeticError(f"{system.case.name}: {result.message}")
                steps.extend(result.t[1:])
                pieces.extend(result.sol.interpolants)
                y = result.y[:, -1]
            return OdeSolution(steps, pieces)

        return march


@dataclass(frozen=True)
class Continued(Numerical):
    """solve_bvp, with continuation in the parameter `eps` from the easy value `start`."""

    start: float

    def compute(self, case: Case, coarse: bool) -> Reference:
        target = float(case.parameters["eps"])
        system = FirstOrder(replace(case, parameters={}))
        eps = system.reader.expression("eps")
        rates = sympy.lambdify([system.axis, system.state, eps], list(system.rates))
        left, right, data = system.conditions()

        def solve(x: Array, y: Array, value: float, tol: float) -> object:
            result = solve_bvp(
                lambda x, y: np.array(rates(x, y, value)),
                lambda first, last: left @ first + right @ last - data,
                x,
                y,
                tol=tol,
                max_nodes=MOST_NODES,
            )
            if not result.success:
                raise ArithmeticError(f"{case.name}, eps = {value:g}: {result.message}")
            return result

        x = np.linspace(system.low, system.high, FEWEST_NODES)
        ends = np.linalg.lstsq(np.hstack([left, right]), data)[0].reshape(2, -1)
        y = np.linspace(*ends, len(x)).T
        count = 2 + int(abs(np.log(target / self.start)) / np.log(CONTINUATION_RATIO))
        for value in np.geomspace(self.start, target, count):
            result = solve(x, y, value, CONTINUATION_TOL)
            x, y = result.x, result.y
        tol = max(RESIDUAL_SHARE * case.tol, LEAST_RESIDUAL)
        result = solve(x, y, target, tol * (COARSER if coarse else 1))
        return system.reference(result.sol, result.x)
