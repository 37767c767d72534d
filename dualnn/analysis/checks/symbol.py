"""The symbol of equations with frozen coefficients, and its modes exp(rates · x).

No solution exists yet, so nonlinear coefficients are frozen in states that the conditions suggest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvals, matrix_balance
from scipy.optimize import linear_sum_assignment
from sympy import Expr

from dualnn.analysis.chain_rule import partials
from dualnn.analysis.local.evolution import ABSENT, matched_order
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import (
    SAMPLES,
    Samples,
    coefficient_values,
    explicit_conditions,
    typical_state,
    unknowns_in,
)
from dualnn.analysis.singular import Rows
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import D, Given

TRIALS = 8
"""What holds in so many states of random signs and sizes is taken to hold in any state."""
DECADES = 3
"""Those sizes reach so many powers of ten above and below the typical ones."""
SCATTERED, MOST_PROBES = 6, 20
"""Coefficients are frozen at some scattered points, and where each is least and greatest."""
LARGE_SYSTEM, LARGE_PROBES = 8, 3
"""Beyond so many fields, a probe costs milliseconds, and there are only a few."""
INFINITE = 1e10
"""A root beyond this multiple of the roots' geometric mean is an infinite one, rounded."""
DEGREE_WEIGHT = 1e6
"""Makes a matching's degree count before the logarithms of its entries, which are below 750."""


class State(NamedTuple):
    """Values at scattered points. Those of the `guessed` unknowns come from no condition."""

    values: Samples
    guessed: list[Expr]

    def varied(self, trial: int) -> "State":
        """The same points, with other signs and sizes for what was guessed."""
        random, values = np.random.default_rng(trial), dict(self.values)
        for unknown in self.guessed:
            size = 10 ** random.uniform(-DECADES, DECADES, SAMPLES)
            values[unknown] = random.choice([-1, 1], SAMPLES) * size * self.values[unknown]
        return State(values, self.guessed)


def stated_state(
    problem: LocalProblem, unknowns: Sequence[Expr], face: BoxFace | None, sources: list[BoxFace]
) -> State:
    """A state on a face or in the box, from the conditions on the first of `sources` to give it."""
    values, guessed = typical_state(problem, unknowns, face), []
    for unknown in unknowns:
        found = (stated(problem, unknown, source) for source in sources)
        expression = next((e for e in found if e is not None), None)
        if expression is None:
            guessed.append(unknown)
        else:
            values[unknown] = coefficient_values(problem, expression, values, face)
    return State(values, guessed)


def stated(problem: LocalProblem, expression: Expr, face: BoxFace) -> Expr | None:
    """An expression as the conditions on a face give it, or None if they do not."""
    if face in (given := explicit_conditions(problem).get(expression, {})):
        return given[face]
    if isinstance(expression, D):
        inner, axis = stated(problem, expression.args[0], face), expression.args[1]
        if inner is None or axis == problem.axes[face[0]] or inner.has(Given):
            return None
        return inner.diff(axis)
    if expression.is_Symbol and expression.name in problem.fields:
        return None
    parts = {u: stated(problem, u, face) for u in partials(expression, problem.fields)}
    return None if None in parts.values() else expression.xreplace(parts)


class Pencil(NamedTuple):
    """left·z = (rate/unit)·right·z, for z = (v, (rate/unit)·v, …) and the fields `scales`·v.

    Of its eigenvalues, the `degree` smallest are the finite ones.
    """

    left: Array
    right: Array
    unit: float
    scales: Array
    degree: int


def weighted_orders(rows: Rows, weights: Sequence[int] | Array) -> Array:
    """The greatest weighted order of each field in each equation, (equations, fields)."""
    orders = np.full((len(rows), len(rows)), ABSENT * max(weights))
    for equation, row in enumerate(rows):
        for term in row:
            order = sum(w * n for w, n in zip(weights, term.orders, strict=True))
            orders[equation, term.field] = max(orders[equation, term.field], order)
    return orders


def determinant_order(rows: Rows, weights: Sequence[int] | Array) -> int:
    """The weighted order of the symbol's determinant, if nothing cancels."""
    return matched_order(weighted_orders(rows, weights))


def order_along(problem: LocalProblem, rows: Rows, *axes: int) -> int:
    """The order of the system along some axes, with each field governed by its own equation."""
    return determinant_order(rows, [int(axis in axes) for axis in range(len(problem.axes))])


def coefficient_unknowns(problem: LocalProblem, rows: Rows) -> list[Expr]:
    return unknowns_in(problem, (term.coefficient for row in rows for term in row))


def leading_unknowns(problem: LocalProblem, rows: Rows) -> list[Expr]:
    """Those in the coefficients of derivatives."""
    return unknowns_in(problem, (t.coefficient for row in rows for t in row if any(t.orders)))


def frozen(
    problem: LocalProblem, rows: Rows, state: Samples, part: BoundaryPart | None = None
) -> Array:
    """The coefficients (terms, SAMPLES) in a state.

    An undifferentiated term without a value, like the derivative of √u at 0, is left out.
    """
    found = []
    for term in (term for row in rows for term in row):
        values = coefficient_values(problem, term.coefficient, state, part)
        found.append(values if any(term.orders) else np.where(np.isfinite(values), values, 0.0))
    return np.array(found)


def probes(rows: Rows, coefficients: Array) -> list[int]:
    """The samples worth an eigenvalue problem: one, unless a derivative's coefficient varies."""
    finite = np.flatnonzero(np.isfinite(coefficients).all(axis=0))
    if not len(finite):
        return []
    differentiated = [any(term.orders) for row in rows for term in row]
    varying = [line for line in coefficients[differentiated][:, finite] if np.ptp(line) > 0]
    if not varying:
        return [int(finite[0])]
    extremes = [finite[k] for line in varying for k in (line.argmin(), line.argmax())]
    chosen = dict.fromkeys(map(int, (*extremes[: MOST_PROBES - SCATTERED], *finite[:SCATTERED])))
    return list(chosen)[: LARGE_PROBES if len(rows) > LARGE_SYSTEM else MOST_PROBES]


@np.errstate(invalid="ignore")  # at a pole, a coefficient is infinite
def polynomial(rows: Rows, fields: int, coefficients: Array, axis: int, rates: Array) -> Array:
    """The symbol's matrices (powers, rows, fields) for each power of the rate along `axis`.

    `coefficients` (terms,) are those of one probe, and `rates` (axes,) gives the other rates.
    """
    indices = [(term.orders[axis], i, term.field) for i, row in enumerate(rows) for term in row]
    orders = np.array([term.orders for row in rows for term in row])
    others = np.where(np.arange(len(rates)) == axis, 1, rates)
    matrices = np.zeros((orders[:, axis].max() + 1, len(rows), fields), complex)
    np.add.at(matrices, tuple(np.transpose(indices)), coefficients * (others**orders).prod(axis=1))
    return matrices


def _extreme_term(matrices: Array, sign: int) -> tuple[int, float] | None:
    """The power and log size of the determinant's highest term, or for sign −1 its lowest."""
    with np.errstate(divide="ignore"):
        merit = np.log(np.abs(matrices))
    merit += sign * DEGREE_WEIGHT * np.arange(len(matrices))[:, None, None]
    best = merit.max(axis=0)
    try:
        total = best[linear_sum_assignment(best, maximize=True)].sum()
    except ValueError:  # every matching meets a zero
        return None
    power = round(total / DEGREE_WEIGHT)
    return sign * power, total - power * DEGREE_WEIGHT


def pencil(matrices: Array) -> Pencil | None:
    """The companion pencil of a matrix polynomial, in scales that do not depend on the units.

    There is none if the determinant is constant.
    """
    highest, lowest = _extreme_term(matrices, 1), _extreme_term(matrices, -1)
    if highest is None or lowest is None or highest[0] == 0:
        return None
    unit = float(np.exp((lowest[1] - highest[1]) / max(highest[0] - lowest[0], 1)))
    matrices = matrices * unit ** np.arange(len(matrices))[:, None, None]
    sizes = np.abs(matrices).max(axis=0)
    if not np.isfinite(sizes).all() or unit == 0:
        return None
    with np.errstate(divide="ignore"):
        matched = linear_sum_assignment(np.log(sizes.T), maximize=True)[1]
    matrices = matrices[:, matched] / sizes[matched].diagonal()[:, None]
    scales = matrix_balance(np.abs(matrices).max(axis=0), permute=False, separate=True)[1][0]
    matrices = matrices * scales / scales[:, None]
    size = len(scales)
    count = size * (len(matrices) - 1)
    left, right = np.eye(count, k=size, dtype=complex), np.eye(count, dtype=complex)
    left[-size:], right[-size:, -size:] = -np.hstack(list(matrices[:-1])), matrices[-1]
    return Pencil(left, right, unit, scales, highest[0])


def roots(matrices: Array) -> Array:
    """The finite rates at which a matrix polynomial is singular, smallest first."""
    if matrices.shape == (2, 1, 1):
        constant, slope = matrices.ravel()
        return np.array([-constant / slope] if slope else [], complex)
    companion = pencil(matrices)
    if companion is None:
        return np.zeros(0, complex)
    found = eigvals(companion.left, companion.right, check_finite=False)
    found = found[np.abs(found) < INFINITE]
    return companion.unit * found[np.argsort(np.abs(found))][: companion.degree]
