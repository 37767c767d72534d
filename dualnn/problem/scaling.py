"""Typical sizes of the primal fields and equations, found from the problem's own terms."""

from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr

from dualnn.problem.box import Array, Side
from dualnn.problem.checks import sample, terms
from dualnn.problem.system import System


@dataclass(frozen=True)
class Scales:
    """Sizes of the primal fields (primal,) and of the terms of each equation (duals,)."""

    fields: Array
    equations: Array


def natural_scales(system: System, extents: tuple[float, ...] | None = None) -> Scales:
    """Give the declared fields size 1 and each derivative the size its operator implies.

    Along an axis, the shortest length over which the highest derivative balances a lower
    one sets the size of a derivative: 1/α in a boundary layer, √(κT) in diffusion. `extents`
    replaces the box's lengths, for a time slice.
    """
    problem, lengths = system.problem, np.array(extents or system.box.lengths)

    def size(expression: Expr, side: Side | None = None) -> float:
        return float(np.sqrt(np.mean(sample(problem, expression, side) ** 2)))

    waves = np.ones(len(lengths))
    for equation in problem.equations:
        row = [
            (orders, size(coefficient) / np.prod(lengths ** np.array(orders)))
            for _, orders, coefficient in terms(equation.residual, problem)
        ]
        row = [term for term in row if term[1] > 0]
        for axis in range(len(lengths)):
            top, largest = max((orders[axis], value) for orders, value in row)
            for orders, value in row:
                if orders[axis] < top:
                    waves[axis] = max(waves[axis], (value / largest) ** (1 / (top - orders[axis])))
    fields = np.ones(len(system.fields))

    def variation(expression: Expr) -> float:
        slopes = system.jacobian(sympy.S.Zero + expression).items()
        return float(sum(size(slope) * fields[m] for m, slope in slopes))

    for index, (inner, axis) in system.definitions.items():
        fields[index] = variation(inner) * waves[axis] / lengths[axis] or 1.0
    equations = [
        max(variation(source), *(variation(f) / h for f, h in zip(row, lengths, strict=True)))
        for row, source in zip(system.flux, system.source, strict=True)
    ]
    return Scales(fields, np.array(equations))
