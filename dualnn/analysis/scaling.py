"""Typical sizes of the primal fields and equations."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr

from dualnn.analysis.driving import declared_sizes
from dualnn.analysis.governing import term_sizes
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import magnitude
from dualnn.analysis.singular import regular
from dualnn.analysis.system import System
from dualnn.arrays import Array

SCALE_BASE = 8.0
"""Sizes are rounded to its powers: they are rough, and like fields should weigh the same."""


@dataclass(frozen=True)
class Scales:
    """Sizes of the primal fields (primal,) and of the terms of each equation (duals,).

    They are relative to the largest declared field, whose own size is about `amplitude`.
    """

    fields: Array
    equations: Array
    amplitude: float


def natural_scales(
    system: System,
    extents: tuple[float, ...] | None = None,
    layers: bool = True,
    least: tuple[float, ...] | None = None,
) -> Scales:
    """Size the declared fields by their data, and each derivative as its operator implies.

    With `layers`, the shortest length over which the highest derivative along an axis balances a
    lower one sets the size of a derivative: 1/α in a boundary layer, √(κT) in diffusion.
    `extents` replaces the box's lengths, for a time slice, and `least` holds sizes that the
    declared fields are known to reach.
    """
    problem, lengths = system.problem, np.array(extents or system.box.lengths)
    declared = _with_integrals(problem, np.maximum(declared_sizes(problem), least or 0))
    fields = np.ones(len(system.fields))
    powers = np.round(np.log(declared / declared.max()) / np.log(SCALE_BASE))
    fields[: system.declared] = SCALE_BASE**powers
    waves = _layers(problem, lengths, fields) if layers else np.ones(len(lengths))
    readings = _hidden_readings(problem)
    if readings and extents and problem.time is not None and problem.region is None:
        # If these weigh as much as the others in a short slice, the others are corrected to suit
        # them, and waves grow by a factor of 100 in each slice.
        shortening = waves / _layers(problem, np.array(system.box.lengths), fields)
        fields[readings] *= shortening.max(initial=1) ** 2
    for index, (inner, axis) in system.definitions.items():
        fields[index] = variation(system, inner, fields) * waves[axis] / lengths[axis] or 1.0
    equations = [
        max(
            variation(system, e, fields) / h
            for e, h in zip((source, *row), (1, *lengths), strict=True)
        )
        for row, source in zip(system.flux, system.source, strict=True)
    ]
    return Scales(fields, np.array(equations), float(declared.max()))


def _with_integrals(problem: LocalProblem, sizes: Array) -> Array:
    """An integral over a region may vary as much as its integrand does, even if a condition holds
    it near zero."""
    sizes, lengths = sizes.copy(), np.array(problem.box.lengths)
    for field in sorted(set(problem.uniform.fields) & set(_hidden_readings(problem))):
        row = term_sizes(problem, problem.equations[field].residual, lengths)
        sizes[field] = max(size * sizes[other] for other, _, size in row)
    return sizes


@lru_cache(maxsize=16)
def _hidden_readings(problem: LocalProblem) -> list[int]:
    """The hidden fields for the integrals and values of fields that vary in space. Each has the
    equation of its own index."""
    named = set(problem.scope.fields[: len(problem.user_fields)])
    in_space = named - set(problem.specification.scope.real.fields_of_time)
    hidden = range(len(named), len(problem.fields))
    return [field for field in hidden if problem.equations[field].residual.has(*in_space)]


def thinnest_layer(system: System) -> float:
    """The shortest length that the operator implies, as a share of the box."""
    scales = natural_scales(system).fields
    widths = [
        scales[field] / (scales[derivative] * system.box.lengths[axis])
        for (field, axis), derivative in system.derivatives.items()
    ]
    return min([1, *widths])


def peclet_number(problem: LocalProblem) -> float:
    """The largest ratio of a field's convection along an axis to its diffusion along that axis."""
    largest, lengths = 0.0, np.array(problem.box.lengths)
    for equation in problem.equations:
        found = term_sizes(problem, regular(problem, equation.residual), lengths)
        sizes = {(field, orders): size for field, orders, size in found}
        for (field, orders), size in sizes.items():
            diffusion = sizes.get((field, tuple(2 * order for order in orders)))
            if sum(orders) == 1 and diffusion:
                largest = max(largest, size / diffusion)
    return largest


def _layers(problem: LocalProblem, lengths: Array, sizes: Array) -> Array:
    """Per axis, its length over the shortest one at which the highest derivative balances a lower
    one, for declared fields of the given sizes."""
    ratios = np.ones(len(lengths))
    for equation in problem.equations:
        found = term_sizes(problem, regular(problem, equation.residual), lengths)
        row = [(orders, size * sizes[field]) for field, orders, size in found]
        for axis in range(len(lengths)):
            top, leading = max((orders[axis], value) for orders, value in row)
            for orders, value in row:
                if orders[axis] < top:
                    ratio = (value / leading) ** (1 / (top - orders[axis]))
                    ratios[axis] = max(ratios[axis], ratio)
    return ratios


def variation(system: System, expression: Expr, sizes: Array) -> float:
    """How much an expression varies when the primal fields vary by `sizes`."""
    entries = system.jacobian(sympy.S.Zero + expression).items()
    return float(sum(magnitude(system.problem, entry) * sizes[m] for m, entry in entries))
