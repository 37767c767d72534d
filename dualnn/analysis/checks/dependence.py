"""Equations that follow from each other, and so leave a field undetermined."""

import numpy as np
from sympy import Expr

from dualnn.analysis.chain_rule import expanded, partials, total_derivative
from dualnn.analysis.checks.symbol import polynomial
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import LinearTerm, Samples, terms, typical_state, unknowns_in
from dualnn.analysis.singular import Rows
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.language.expressions import D

SINGULAR = 1e-12
"""A share of the largest singular value that is only rounding."""
RATES = (1, 1e4, 1e8, 1e12, 1e16, 1e-4, 1e-8)
"""Per length of the box. Stiff equations look dependent at slow rates, but not at all of them."""
POINTS = 3
"""The symbol must be singular at so many points, so that it is no accident."""
NEWTON_STEPS = 12
FREEDOM = 1e3
"""How much more readily Newton's method moves a derivative than a field, in which the equations
are more often nonlinear."""
INVOLVED = 1e-6
"""An equation with a smaller share in the dependence is not named."""


def check_independence(problem: LocalProblem, rows: Rows) -> None:
    """Refuse equations whose symbol is singular at all rates, in states that satisfy them."""
    if len(rows) == 1:
        return
    try:
        # An algebraic equation is differentiated, since another one may be its derivative.
        axis = problem.axes[problem.time or 0]
        raised = {
            i: total_derivative(problem, equation.residual, axis)
            for i, equation in enumerate(problem.equations)
            if not equation.residual.has(D)
        }
        rows = [list(terms(raised[i], problem)) if i in raised else r for i, r in enumerate(rows)]
        if _look_independent(problem, rows):
            return
        residuals = [expanded(problem, equation.residual) for equation in problem.equations]
    except ProblemError:  # carried out, a derivative is of too high an order
        return
    rows = [list(terms(raised.get(i, residual), problem)) for i, residual in enumerate(residuals)]
    residuals += raised.values()
    coefficients = [term.coefficient for row in rows for term in row]
    scattered = typical_state(problem, unknowns_in(problem, residuals), None)
    shares = np.zeros(len(rows))
    for point in range(POINTS):
        state = {key: values[point] for key, values in scattered.items()}
        if unknowns_in(problem, coefficients):
            state = _satisfying(problem, residuals, state)
        weights = _dependence(problem, rows, np.array(problem.evaluate(coefficients, state)))
        if weights is None:
            return
        shares = np.maximum(shares, weights)
    named = [repr(e.text) for e, w in zip(problem.equations, shares, strict=True) if w > INVOLVED]
    raise ProblemError(
        f"The equations {', '.join(named)} are not independent: one repeats or contradicts the "
        "others, so they have no unique solution. Replace it by an independent equation."
    )


def _look_independent(problem: LocalProblem, rows: Rows) -> bool:
    """A cheap test, which most systems pass: by their structure, and in a typical state."""
    if not _each_has_its_own_derivative(rows):
        return False
    coefficients = [term.coefficient for row in rows for term in row]
    scattered = typical_state(problem, unknowns_in(problem, coefficients), None)
    state = {key: values[0] for key, values in scattered.items()}
    return _dependence(problem, rows, np.array(problem.evaluate(coefficients, state))) is None


def _each_has_its_own_derivative(rows: Rows) -> bool:
    """Whether, one by one, the equations have a derivative that no other has."""

    def covered(term: LinearTerm, others: list[LinearTerm]) -> bool:
        return any(all(map(int.__ge__, other.orders, term.orders)) for other in others)

    left = dict(enumerate(rows))
    while len(left) > 1:
        by_field: dict[int, list[tuple[int, LinearTerm]]] = {}
        for i, row in left.items():
            for term in row:
                by_field.setdefault(term.field, []).append((i, term))
        settled = {
            i
            for found in by_field.values()
            for i, term in found
            if not covered(term, [other for k, other in found if k != i])
        }
        if not settled:
            return False
        left = {i: row for i, row in left.items() if i not in settled}
    return True


def _satisfying(problem: LocalProblem, residuals: list[Expr], state: Samples) -> Samples:
    """A nearby state that satisfies the equations, with each derivative as a variable of its own.

    Only there is u·f = 0 a multiple of f = 0 after linearisation.
    """
    gradients = [partials(residual, problem.fields) for residual in residuals]
    unknowns = list(dict.fromkeys(unknown for gradient in gradients for unknown in gradient))
    scales = np.array([abs(state[u]) * (FREEDOM if isinstance(u, D) else 1) for u in unknowns])
    column = {unknown: k for k, unknown in enumerate(unknowns)}
    for _ in range(NEWTON_STEPS):
        jacobian = np.zeros((len(residuals), len(unknowns)))
        for row, gradient in zip(jacobian, gradients, strict=True):
            row[[column[u] for u in gradient]] = problem.evaluate(gradient.values(), state)
        system = np.column_stack([jacobian * scales, problem.evaluate(residuals, state)])
        sizes = np.abs(system[:, :-1]).max(axis=1, keepdims=True)
        if not np.isfinite(system).all() or not sizes.all():
            break
        system /= sizes
        step = np.linalg.lstsq(system[:, :-1], system[:, -1], rcond=SINGULAR)[0]
        state = state | {u: state[u] - s for u, s in zip(unknowns, step * scales, strict=True)}
        if np.abs(step).max() < SINGULAR:
            break
    return state


def _dependence(problem: LocalProblem, rows: Rows, coefficients: Array) -> Array | None:
    """Each equation's share (equations,) in a combination that vanishes, if there is one."""
    generic = np.exp(1j * np.arange(1, len(problem.axes) + 1)) / problem.box.lengths
    shares = []
    for rates in np.outer(RATES, generic):
        matrices = polynomial(rows, len(rows), coefficients, 0, rates)
        symbol = np.tensordot(rates[0] ** np.arange(len(matrices)), matrices, 1)
        if not np.isfinite(symbol).all():
            return None
        for axis in (1, 0):
            sizes = np.abs(symbol).max(axis=axis, keepdims=True)
            symbol /= np.where(sizes == 0, 1, sizes)
        left, singular_values, _ = np.linalg.svd(symbol)
        if singular_values[-1] > SINGULAR * singular_values[0]:
            return None
        shares.append(np.abs(left[:, -1]))
    return shares[0]
