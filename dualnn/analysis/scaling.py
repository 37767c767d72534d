"""Typical sizes of the primal fields and equations, and the fields that nothing drives."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components
from sympy import Expr, Symbol

from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import best_match, magnitude, terms
from dualnn.analysis.singular import regular
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart
from dualnn.language.expressions import D, without

NOISE = 1e-11
"""A field that cancels to this share of its expected size may be rounding and nothing else."""
NOISY = 1e-2
"""A field looks like noise if its error is at least this share of it."""
SCALE_BASE = 8.0
"""Sizes are rounded to its powers: they are rough, and like fields should weigh the same."""
TINY = 1e-300
"""Stands for zero in a denominator."""
_Governing = tuple[Expr, BoundaryPart | None, float]
"""A residual, where it holds, and the size of the term in the field that it governs."""
_magnitude = lru_cache(maxsize=1024)(magnitude)


@dataclass(frozen=True)
class Scales:
    """Sizes of the primal fields (primal,) and of the terms of each equation (duals,).

    They are relative to the largest declared field, whose own size is about `amplitude`.
    """

    fields: Array
    equations: Array
    amplitude: float


def _term_sizes(
    problem: LocalProblem, residual: Expr, lengths: Array, part: BoundaryPart | None = None
) -> list[tuple[int, tuple[int, ...], float]]:
    """(field, orders, size) of each term, for fields of size 1 that vary over `lengths`."""
    sizes = [
        (field, orders, _magnitude(problem, coefficient, part) / float(np.prod(lengths**orders)))
        for field, orders, coefficient in terms(residual, problem)
    ]
    return [term for term in sizes if term[2] > 0]


def _data(problem: LocalProblem, residual: Expr, part: BoundaryPart | None = None) -> float:
    """The size of what is left of a residual when the fields are zero."""
    zero = dict.fromkeys([*residual.atoms(D), *problem.scope.fields], sympy.S.Zero)
    return _magnitude(problem, residual.xreplace(zero), part)


@lru_cache(maxsize=16)
def governing(problem: LocalProblem) -> tuple[Array, list[list[_Governing]]]:
    """Each field is governed by the equation and the conditions that hold its highest derivative.

    Returns the sizes (fields, fields) of the terms in each field's equation, and for each field
    those statements.
    """
    count, lengths = len(problem.fields), np.array(problem.box.lengths)
    residuals = [regular(problem, equation.residual) for equation in problem.equations]
    sizes, orders = np.zeros((2, count, count))
    for i, residual in enumerate(residuals):
        for field, derivative, size in _term_sizes(problem, residual, lengths):
            sizes[i, field] = max(sizes[i, field], size)
            in_time = 0 if problem.time is None else derivative[problem.time]
            orders[i, field] = max(orders[i, field], 10 * in_time + sum(derivative))
    # The order decides, time first; then the size of the term; an absent field comes last of all.
    merit = 1e4 * orders + np.log(np.maximum(sizes, TINY)) - np.where(sizes == 0, 1e7, 0)
    matched = best_match(np.round(merit.T))
    statements: list[list[_Governing]] = [
        [(residuals[i], None, max(sizes[i, field], TINY))] for field, i in enumerate(matched)
    ]
    for condition, part in problem.located_conditions:
        row = _term_sizes(problem, condition.residual, lengths, part)
        field = max(row or terms(condition.residual, problem), key=lambda term: sum(term[1]))[0]
        size = max((term[2] for term in row if term[0] == field), default=np.inf)
        statements[field].append((condition.residual, part, size))
    for part in problem.region_boundaries:
        for equation, integrand in part.sources.items():
            # The field is as large as its integrand makes it, on a part as long as the region.
            field = list(matched).index(equation)
            drive = integrand * part.lengths.sum() / part.region.area
            statements[field].append((drive, part, 1.0))
            for other, _, size in _term_sizes(problem, drive, lengths, part):
                sizes[equation, other] = max(sizes[equation, other], size)
    return sizes[matched], statements


@lru_cache(maxsize=16)
def _driven_sizes(problem: LocalProblem, nonlinear: bool) -> Array:
    """Each field is as large as its data, its source and the other fields can make it.

    Coupling by `nonlinear` terms rests on a guess at the fields, which can be far too large.
    """
    (sizes, statements), count = governing(problem), len(problem.fields)
    diagonal = np.array([rows[0][2] for rows in statements])
    data = np.array(
        [max(_data(problem, e, part) / size for e, part, size in rows) for rows in statements]
    )
    for field, name in enumerate(problem.fields):
        if Symbol(name) in problem.guess:
            data[field] = max(data[field], _magnitude(problem, problem.guess[Symbol(name)]))
    coupling = sizes / diagonal[:, None] - np.eye(count)
    if not nonlinear:
        coupling *= [_linear_terms(problem, rows[0][0]) for rows in statements]
    # Around a loop of fields, the gain says nothing about sizes: only the balance does.
    loops = connected_components(coupling > 0, connection="strong")[1]
    for loop in np.flatnonzero(np.bincount(loops) > 1):
        block = np.ix_(loops == loop, loops == loop)
        coupling[block] /= np.abs(np.linalg.eigvals(coupling[block])).max()
    for _ in range(count - 1):
        data = np.maximum(data, (coupling * data).max(axis=1))
    return data


def _declared_sizes(problem: LocalProblem, nonlinear: bool = True) -> Array:
    """A field that nothing is seen to drive is taken to be as large as any."""
    driven = _driven_sizes(problem, nonlinear)
    return np.where(driven > 0, driven, driven.max() or 1.0)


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
    declared = np.maximum(_declared_sizes(problem), least or 0)
    fields = np.ones(len(system.fields))
    powers = np.round(np.log(declared / declared.max()) / np.log(SCALE_BASE))
    fields[: system.declared] = SCALE_BASE**powers
    waves = _layers(problem, lengths, fields) if layers else np.ones(len(lengths))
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
        found = _term_sizes(problem, regular(problem, equation.residual), lengths)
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
        found = _term_sizes(problem, regular(problem, equation.residual), lengths)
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
    parts = 2 * problem.specification.complex_pairs
    if parts:  # each part's error counts against the whole field
        moduli = np.sqrt((norms[:parts].reshape(-1, 2) ** 2).mean(axis=1))
        norms = np.append(np.repeat(moduli, 2), norms[parts:])
    expected = _declared_sizes(problem, nonlinear=False)
    expected = expected * np.max(norms / expected)
    # Of a field that only nonlinear terms drive, little is expected: it must also look like noise.
    credible = (_driven_sizes(problem, False) > 0) | (errors >= NOISY * norms)
    return np.where((norms <= NOISE * expected) & credible, expected, norms)


def variation(system: System, expression: Expr, sizes: Array) -> float:
    """How much an expression varies when the primal fields vary by `sizes`."""
    entries = system.jacobian(sympy.S.Zero + expression).items()
    return float(sum(_magnitude(system.problem, entry) * sizes[m] for m, entry in entries))


def idle_part(system: System) -> tuple[list[int], list[int]]:
    """The primal fields that stay zero if they start so, and the equations in them alone."""
    problem, statements = system.problem, governing(system.problem)[1]
    nothing = {
        name: sympy.S.Zero
        for name, value in problem.constants.items()
        if isinstance(value, float) and value == 0
    }
    idle = list(range(system.declared))
    for _ in range(system.declared):
        zero = nothing | {system.fields[m]: sympy.S.Zero for m in idle}
        idle = [m for m in idle if all(_is_zero(residual, zero) for residual, *_ in statements[m])]
    for m, (inner, _) in system.definitions.items():
        if _is_zero(inner, nothing | {system.fields[k]: sympy.S.Zero for k in idle}):
            idle.append(m)
    zero = nothing | {system.fields[m]: sympy.S.Zero for m in idle}
    terms = [t for p in (None, *problem.region_boundaries) for t in system.lagrangian(p).items()]
    active = {i for (i, _), e in terms if not _is_zero(e, zero)}
    return idle, sorted(set(range(len(system.duals))) - active)


def _is_zero(expression: Expr, zero: dict[Symbol, Expr]) -> bool:
    """Decided on the symbols, since samples can miss narrow data."""
    left = expression.xreplace(zero)
    while nodes := [node for node in left.atoms(D) if node.args[0] == 0]:
        left = without(left, nodes)
    return bool(left == 0)
