"""Typical values of a problem's expressions, and the terms of its linearised equations."""

import zlib
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from sympy import Add, Expr, Symbol

from dualnn.analysis.chain_rule import partials
from dualnn.analysis.limits import coordinate_near, from_inside
from dualnn.analysis.local.problem import LocalProblem
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.domain.regions import Region
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import NORMAL, D, Given, Where, without
from dualnn.language.functions import Elementary, cos, cosh, exp, sin, sinh
from dualnn.language.statements import Statement

SAMPLES = 2001
NEAR, ROUNDED_ZERO = 1e-6, 1e-7
"""sin(πx) is not quite zero at x = 1. A value on a face is taken for zero if it is below
ROUNDED_ZERO times the value at NEAR of the axis from the face."""
SEAM = 1e-13
"""A relative difference between the two ends of a periodic axis that is only rounding."""
STEEP = 8.0
"""A guess at a field may change an exponent by this much. Beyond it, the sizes of the terms would
follow from the guess alone."""
Samples = dict[Any, Any]
"""Arrays (SAMPLES,) for the axes, fields and derivatives."""


class LinearTerm(NamedTuple):
    """coefficient × a derivative of a declared field, with `orders` along the axes."""

    field: int
    orders: tuple[int, ...]
    coefficient: Expr


@cache
def _uniform(stream: int) -> Array:
    return np.random.default_rng(stream).random(SAMPLES)


@lru_cache(maxsize=16)
def _scattered(region: Region) -> Array:
    return region.scattered(np.stack([_uniform(axis) for axis in region.plane], axis=1))


@lru_cache(maxsize=16)
def explicit_conditions(problem: LocalProblem) -> dict[Expr, dict[BoundaryPart | None, Expr]]:
    """For each field or derivative, the values that linear conditions on it alone give it."""
    found: dict[Expr, dict[BoundaryPart | None, Expr]] = {}
    for condition, part in problem.located_conditions:
        if len(factors := partials(condition.residual, problem.fields)) == 1:
            ((unknown, factor),) = factors.items()
            if factor != 0 and not factor.has(unknown):
                value = -without(condition.residual, [unknown]) / factor
                found.setdefault(unknown, {})[part] = value
    return found


def stated_values(problem: LocalProblem) -> dict[Symbol, dict[BoundaryPart | None, Expr]]:
    """For each field, the values that conditions give it on faces, and its guess under None."""
    stated = {f: dict(explicit_conditions(problem).get(f, {})) for f in problem.scope.fields}
    for field in stated.keys() & problem.guess.keys():
        stated[field][None] = problem.guess[field]
    return stated


@lru_cache(maxsize=256)
def field_range(problem: LocalProblem, field: Symbol) -> tuple[float, float]:
    """Where a field's values probably lie: among its data, or else near their one value."""
    low, high = _stated_range(problem, field)
    if high > low:
        return low, high
    guess = np.array([0, 0.1 * low] if low else [0.3, 0.7])
    while _exponent_change(problem, field, guess[1]) > STEEP:
        guess /= 2
    return low + guess.min(), low + guess.max()


@lru_cache(maxsize=256)
def _stated_range(problem: LocalProblem, field: Symbol) -> tuple[float, float]:
    found = [sample(problem, e, part) for part, e in stated_values(problem).get(field, {}).items()]
    values = np.nan_to_num(np.concatenate([*found, []]), posinf=0, neginf=0)
    return (values.min(), values.max()) if values.size else (0.0, 0.0)


def _exponent_change(problem: LocalProblem, field: Symbol, step: float) -> float:
    """By how much the exponents in the equations change if a field takes a step from its data."""
    largest = 0.0
    for equation in problem.equations:
        for node in equation.residual.atoms(exp, sinh, cosh):
            exponent, unknowns = node.args[0], unknowns_in(problem, [node])
            if field in unknowns and not exponent.has(D):
                state = typical_state(problem, [], None)
                state |= {other: np.float64(_stated_range(problem, other)[0]) for other in unknowns}
                moved = state | {field: state[field] + step}
                before, after = (problem.evaluate([exponent], at)[0] for at in (state, moved))
                change = np.nan_to_num(np.abs(after - before), posinf=0)
                largest = max(largest, float(change.max()))
    return largest


def unknowns_in(problem: LocalProblem, expressions: Iterable[Expr]) -> list[Expr]:
    """The fields and derivatives in some expressions, in a fixed order."""
    found: set[Expr] = set()
    for expression in expressions:
        found |= expression.free_symbols | expression.atoms(D)
    return sorted(found - {*problem.axes, *problem.constants, *NORMAL}, key=str)


def typical_state(
    problem: LocalProblem, unknowns: Iterable[Expr], part: BoundaryPart | None
) -> Samples:
    """Scattered points of the domain or a boundary part, and some unknowns' typical values."""
    box = problem.box
    values = {a: box.lower[j] + box.lengths[j] * _uniform(j) for j, a in enumerate(problem.axes)}
    if isinstance(part, RegionBoundary):
        points, normals = part.scattered(_uniform(part.region.plane[0]))
        values |= dict(zip((*problem.scope.space, *NORMAL), (*points.T, *normals.T), strict=True))
    elif problem.region is not None and (part is None or part[0] == problem.time):
        values |= dict(zip(problem.scope.space, _scattered(problem.region).T, strict=True))
        angles = 2 * np.pi * _uniform(0)[::-1]  # for terms that hold a normal
        values |= dict(zip(NORMAL, (np.cos(angles), np.sin(angles)), strict=True))
    if isinstance(part, tuple):
        values[problem.axes[part[0]]] = np.full(SAMPLES, box.position(part))
    for stream, unknown in enumerate(unknowns, len(problem.axes)):
        inner, length = unknown, 1.0
        while isinstance(inner, D):
            inner, length = inner.args[0], length * box.lengths[problem.axes.index(inner.args[1])]
        low, high = field_range(problem, inner)
        values[unknown] = (low + (high - low) * _uniform(stream)) / length
    return values


def sample(problem: LocalProblem, expression: Expr, part: BoundaryPart | None = None) -> Array:
    """Values (SAMPLES,) at points of the domain or a boundary part, for typical fields."""
    values = typical_state(problem, unknowns_in(problem, [expression]), part)
    return problem.evaluate([expression], values)[0] + np.zeros(SAMPLES)


def coefficient_values(
    problem: LocalProblem, coefficient: Expr, state: Samples, part: BoundaryPart | None
) -> Array:
    """Values (SAMPLES,) in a state. On a face they are limits from inside, with exact zeros."""
    if isinstance(part, RegionBoundary):
        coefficient, part = from_inside(problem, coefficient, part), None
    if part is None or not coefficient.has(problem.axes[part[0]]):
        return problem.evaluate([coefficient], state)[0] + np.zeros(SAMPLES)
    limit = from_inside(problem, coefficient, part)
    on_face, nearby = on_and_near(problem, limit, state, part)
    return np.where(np.abs(on_face) < ROUNDED_ZERO * np.abs(nearby), 0.0, on_face)


def on_and_near(
    problem: LocalProblem, expression: Expr, state: Samples, face: BoxFace
) -> list[Array]:
    """Values (SAMPLES,) in a state on a face, and those at NEAR of the axis from it."""
    near = state | {problem.axes[face[0]]: np.float64(coordinate_near(problem, face, NEAR))}
    return [problem.evaluate([expression], at)[0] + np.zeros(SAMPLES) for at in (state, near)]


@lru_cache(maxsize=1024)
def magnitude(problem: LocalProblem, expression: Expr, part: BoundaryPart | None = None) -> float:
    """The root mean square of the finite samples."""
    if expression.is_Number:
        return abs(float(expression)) if expression.is_finite else 0.0
    values = sample(problem, expression, part)
    values = np.abs(values[np.isfinite(values)])
    largest = values.max(initial=0)
    return float(largest and largest * np.sqrt(np.mean((values / largest) ** 2)))


def vanishes_on(problem: LocalProblem, expression: Expr, part: BoundaryPart | None = None) -> bool:
    if expression.is_Number or expression in problem.scope.fields:
        return expression == 0 or bool(expression.is_zero)
    state = typical_state(problem, unknowns := unknowns_in(problem, [expression]), part)
    if coefficient_values(problem, expression, state, part).any():
        return False
    # The fields may yet reach a branch that no typical state takes.
    blend = blended(
        expression, lambda node: isinstance(node, Where | Given) and node.has(*unknowns)
    )
    return not np.nan_to_num(coefficient_values(problem, blend, state, part)).any()


def blended(expression: Expr, is_chosen: Callable[[Expr], bool] | None = None) -> Expr:
    """With each switch as a smooth mean of its branches, and a smooth positive function in place of
    any other that may be flat or zero at all samples; or only with those that are chosen.

    A term that is zero at the samples of this cancels, and is not merely out of their reach.
    """

    def may_hide(node: Expr) -> bool:
        is_kind = isinstance(node, Where | Given | Elementary) and not isinstance(node, sin | cos)
        return is_kind and (is_chosen is None or is_chosen(node))

    def smooth(node: Expr) -> Expr:
        if isinstance(node, Where):
            switch, above, below = node.args
            return below + (above - below) * (2 + sin(switch)) / 4
        # Different functions of the same arguments must stay different.
        name, arguments = node.func.__name__, node.args
        if isinstance(node, Given):
            name, arguments = str(node.args[0]), node.args[1:]
        return 2 + sin(Add(*arguments) + zlib.crc32(name.encode()) / 2**30)

    return expression.replace(may_hide, smooth)


def is_periodic(problem: LocalProblem, coefficient: Expr, axis: int) -> bool:
    """Whether a coefficient has the same values on the two faces across an axis."""
    lower, upper = (sample(problem, coefficient, (axis, end)) for end in (0, 1))
    size = np.maximum(np.abs(lower), np.abs(upper))
    if vanishes_on(problem, coefficient, (axis, 0)):
        return vanishes_on(problem, coefficient, (axis, 1))
    return bool(np.all(np.abs(upper - lower) <= SEAM * size))


def best_match(merit: Array) -> Array:
    """For each row of a square matrix its own column, such that the total merit is largest."""
    return min_weight_full_bipartite_matching(sparse.csr_array(merit.max() + 1.0 - merit))[1]


def terms(residual: Expr, problem: LocalProblem) -> tuple[LinearTerm, ...]:
    """The terms of a residual, linearised with its coefficients frozen."""
    return _terms(residual, problem.fields, problem.axes)


@lru_cache(maxsize=1024)
def _terms(
    residual: Expr, fields: tuple[str, ...], axes: tuple[Symbol, ...]
) -> tuple[LinearTerm, ...]:
    found = []
    for unknown, outer in partials(residual, fields).items():
        if not isinstance(unknown, D):
            found.append(LinearTerm(fields.index(unknown.name), (0,) * len(axes), outer))
            continue
        for index, orders, inner in _terms(unknown.args[0], fields, axes):
            raised = (n + (axis == unknown.args[1]) for n, axis in zip(orders, axes, strict=True))
            found.append(LinearTerm(index, tuple(raised), outer * inner))
    return tuple(found)


def fields_in(problem: LocalProblem, statements: Iterable[Statement]) -> set[int]:
    """The indices of the declared fields that some statements hold."""
    return {term.field for line in statements for term in terms(line.residual, problem)}
