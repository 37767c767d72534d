"""Typical sizes of the primal fields and equations."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components
from sympy import Expr

from dualnn.analysis.governing import (
    governing,
    have_enough_conditions,
    term_sizes,
)
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import magnitude, terms
from dualnn.analysis.singular import regular
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart
from dualnn.language.expressions import D, Where

NOISE = 1e-11
"""A field that cancels to this share of its expected size may be rounding and nothing else."""
NOISY = 1e-2
"""A field looks like noise if its error is at least this share of it."""
SCALE_BASE = 8.0
"""Sizes are rounded to its powers: they are rough, and like fields should weigh the same."""
TINY = 1e-300
"""Stands for zero in a denominator."""


@dataclass(frozen=True)
class Scales:
    """Sizes of the primal fields (primal,) and of the terms of each equation (duals,).

    They are relative to the largest declared field, whose own size is about `amplitude`.
    """

    fields: Array
    equations: Array
    amplitude: float


def _data(
    problem: LocalProblem, residual: Expr, part: BoundaryPart | None, nonlinear: bool
) -> float:
    """The size of what is left of a residual when the fields are zero."""
    if not nonlinear:  # exp(293 - u) is huge at zero, where u never is
        residual = residual.replace(partial(_is_nonlinear, problem), lambda _: sympy.S.Zero)
    zero = dict.fromkeys([*residual.atoms(D), *problem.scope.fields], sympy.S.Zero)
    return magnitude(problem, residual.xreplace(zero), part)


def _is_nonlinear(problem: LocalProblem, node: Expr) -> bool:
    """Whether a node is a power, a function or a switch of a field."""
    deciding = node.args[0] if isinstance(node, Where) else node
    is_function = isinstance(node, sympy.Pow | sympy.Function) and not isinstance(node, D)
    return is_function and deciding.has(*problem.scope.fields)


@lru_cache(maxsize=16)
def _driven_sizes(problem: LocalProblem, nonlinear: bool) -> Array:
    """Each field is as large as its data, its source and the other fields can make it.

    The size of `nonlinear` terms rests on a guess at the fields, and can be far too large.
    """
    data = [
        max(_data(problem, residual, part, nonlinear) / size for residual, part, size in rows)
        for rows in governing(problem)[1]
    ]
    guesses = [problem.guess.get(field, sympy.S.Zero) for field in problem.scope.fields]
    guessed = np.array([magnitude(problem, guess) for guess in guesses])
    coupling = _coupling(problem, nonlinear)
    sizes = _with_reactions(problem, coupling, np.array(data))
    return _spread(coupling, np.maximum(sizes, guessed))


@lru_cache(maxsize=16)
def _coupling(problem: LocalProblem, nonlinear: bool) -> Array:
    """How large each field is made by each other one of size 1, (driven, driving)."""
    sizes, statements = governing(problem)
    diagonal = np.array([rows[0][2] for rows in statements])
    coupling = sizes / diagonal[:, None] - np.eye(len(diagonal))
    if not nonlinear:
        coupling *= [_linear_terms(problem, rows[0][0]) for rows in statements]
    # Around a loop of fields, a gain above 1 says nothing about sizes: only the balance does.
    loops = connected_components(coupling > 0, connection="strong")[1]
    for loop in np.flatnonzero(np.bincount(loops) > 1):
        block = np.ix_(loops == loop, loops == loop)
        coupling[block] /= max(1, np.abs(np.linalg.eigvals(coupling[block])).max())
    return coupling


def _spread(coupling: Array, sizes: Array) -> Array:
    """Sizes (fields,) with what each field's size makes of those that it drives."""
    for _ in range(len(sizes) - 1):
        sizes = np.maximum(sizes, (coupling * sizes).max(axis=1))
    return sizes


def _with_reactions(problem: LocalProblem, coupling: Array, data: Array) -> Array:
    """A field that lacks conditions of its own, as an unknown constant does, takes the size that
    it needs to act on the fields that have those conditions."""
    sizes = _spread(coupling, data)
    undriven = np.flatnonzero(sizes == 0).tolist()
    pending = [field for field in undriven if not have_enough_conditions(problem, [field])]
    for field in pending * len(pending):  # one may act only through another
        acted_on = (coupling[:, field] > 0) & (sizes > 0)
        if sizes[field] == 0 and acted_on.any():
            sizes[field] = (sizes[acted_on] / coupling[acted_on, field]).min()
    return sizes


def _declared_sizes(problem: LocalProblem, nonlinear: bool = True) -> Array:
    """A field that nothing is seen to drive is taken to be as large as any of the user's. The
    hidden ones are integrals, and have other units: they follow from the user's."""
    sizes, count = _driven_sizes(problem, nonlinear).copy(), len(problem.user_fields)
    largest = sizes[:count].max() or sizes.max() or 1.0
    sizes[:count] = np.where(sizes > 0, sizes, largest)[:count]
    sizes = np.where(sizes > 0, sizes, _spread(_coupling(problem, nonlinear), sizes))
    return np.where(sizes > 0, sizes, largest)


def _linear_terms(problem: LocalProblem, residual: Expr) -> Array:
    """Marks (fields,) for the fields that have only terms with coefficients free of fields."""
    linear = np.ones(len(problem.fields), bool)
    for field, _, coefficient in terms(residual, problem):
        if coefficient.has(*problem.scope.fields):
            linear[field] = False
    return linear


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
    declared = _with_integrals(problem, np.maximum(_declared_sizes(problem), least or 0))
    fields = np.ones(len(system.fields))
    powers = np.round(np.log(declared / declared.max()) / np.log(SCALE_BASE))
    fields[: system.declared] = SCALE_BASE**powers
    waves = _layers(problem, lengths, fields) if layers else np.ones(len(lengths))
    if extents and problem.time is not None and problem.region is None:
        # If these weigh as much as the others in a short slice, the others are corrected to suit
        # them, and waves grow by a factor of 100 in each slice.
        shortening = waves / _layers(problem, np.array(system.box.lengths), fields)
        fields[_hidden_readings(problem)] *= shortening.max(initial=1) ** 2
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


def largest_ratio(errors: Array, norms: Array) -> float:
    """The worst field's ratio; a field that is zero, with no error, counts as exact."""
    return float(np.max(errors / np.maximum(norms, TINY)))


def relative_error(problem: LocalProblem, errors: Array, norms: Array) -> float:
    """The largest relative error among the fields that `tol` covers, from the L² norms of the
    declared fields and of their errors."""
    marks = covered(problem)
    return largest_ratio(errors[marks], reference_sizes(problem, errors, norms)[marks])


def covered(problem: LocalProblem) -> Array:
    """Marks (declared,) for the fields that `tol` covers."""
    return np.array([name in problem.specification.tol_fields for name in problem.fields])


def reference_sizes(problem: LocalProblem, errors: Array, norms: Array) -> Array:
    """What the declared fields' errors are relative to: their norms, unless one is only noise.

    A field that cancels to rounding has no relative error. It is measured against the size that
    it would have without the cancellation.
    """
    return np.where(
        counts_as_zero(problem, errors, norms),
        _expected_norms(problem, norms),
        _whole_norms(problem, norms),
    )


def counts_as_zero(problem: LocalProblem, errors: Array, norms: Array) -> Array:
    """Marks (declared,) for the fields that may be rounding and nothing else."""
    own = _whole_norms(problem, norms)
    # Of a field that only nonlinear terms drive, little is expected: it must also look like noise.
    credible = (_driven_sizes(problem, False) > 0) | (errors >= NOISY * own)
    return (own <= NOISE * _expected_norms(problem, norms)) & credible


def _whole_norms(problem: LocalProblem, norms: Array) -> Array:
    """The error in each part of a complex field counts against the whole field."""
    parts = 2 * problem.specification.complex_pairs
    if not parts:
        return norms
    moduli = np.sqrt((norms[:parts].reshape(-1, 2) ** 2).mean(axis=1))
    return np.append(np.repeat(moduli, 2), norms[parts:])


def _expected_norms(problem: LocalProblem, norms: Array) -> Array:
    """What the linear terms imply for each field, from the data and from the other fields' norms.

    The norms may be over any part of the domain, or root mean squares. The field that comes closest
    to its size by the data shows which, unless the samples have missed its data.
    """
    own, by_data = _whole_norms(problem, norms), _declared_sizes(problem, nonlinear=False)
    to_norm = min(np.max(own / by_data), max(1, np.sqrt(problem.volume)))
    largest = own[: len(problem.user_fields)].max()
    by_fields = _spread(_coupling(problem, False), own)
    is_driven = _driven_sizes(problem, False) > 0
    return np.maximum(to_norm * by_data, np.where(is_driven, by_fields, largest))


def variation(system: System, expression: Expr, sizes: Array) -> float:
    """How much an expression varies when the primal fields vary by `sizes`."""
    entries = system.jacobian(sympy.S.Zero + expression).items()
    return float(sum(magnitude(system.problem, entry) * sizes[m] for m, entry in entries))
