"""Faces on which an equation is singular, such as r = 0, and its regular form."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.chain_rule import partials
from dualnn.analysis.limits import coordinate_near
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import LinearTerm, terms, typical_state, unknowns_in, vanishes_on
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import D

POLE_DISTANCES = (1e-4, 1e-5)
"""Shares of the axis, a decade apart, between which a pole's order is measured. They are far
enough from the face for (1 - cos x)/x² to keep some digits."""
Rows = list[list[LinearTerm]]


@lru_cache(maxsize=256)
def regular(problem: LocalProblem, residual: Expr) -> Expr:
    """Multiply by the denominators that make an operator singular on a face, such as r.

    A quotient in the data, or one with a limit such as sin(x)/x, leaves the operator regular.
    """
    poles = _poles(problem, residual)
    if not any(_is_singular(problem, residual, face) for face in set(poles.values())):
        return residual
    # In factors, 1/(1 - x), 1/(x - 1)^2 and 1/(1 - x^2) share their denominator.
    factored = {p: sympy.factor(p.base) ** p.exp for p in poles if p.base.is_polynomial()}
    residual = residual.xreplace(factored)
    powers: dict[Expr, Expr] = {}
    factors = [*_derivative_factors(problem, residual), *_field_factors(problem, residual)]
    for coefficient in factors:
        for power, face in _poles(problem, coefficient).items():
            has_pole = _pole_order(problem, coefficient, face) > 0
            if has_pole and _is_singular(problem, residual, face):
                base = power.base
                if isinstance(base, sympy.tan):  # it has poles of its own
                    base = sympy.sin(base.args[0], evaluate=False)
                powers[base] = max(powers.get(base, 0), -power.exp)
    return _multiplied(residual, powers)


def _multiplied(residual: Expr, powers: dict[Expr, Expr]) -> Expr:
    """A residual times the powers, term by term, so that the denominators cancel."""
    hidden = {part: sympy.Dummy() for part in (*residual.atoms(D), *powers)}
    factor = sympy.Mul(*(hidden[base] ** exponent for base, exponent in powers.items()))
    cleared = sympy.expand_mul(factor * residual.xreplace(hidden))
    return cleared.xreplace({dummy: part for part, dummy in hidden.items()})


def _poles(problem: LocalProblem, expression: Expr) -> dict[Expr, BoxFace]:
    """The powers in an expression that divide by zero on a face, each with one such face."""
    found = {}
    for power in expression.atoms(sympy.Pow):
        if power.exp.is_Integer and power.exp < 0 and not unknowns_in(problem, [power.base]):
            for face in _faces(problem, power.base):
                if vanishes_on(problem, power.base, face):
                    found[power] = face
    return found


def _faces(problem: LocalProblem, expression: Expr) -> list[BoxFace]:
    """The faces across the axes on which an expression depends."""
    axes = [j for j, axis in enumerate(problem.axes) if expression.has(axis)]
    return [(j, end) for j in axes if j not in problem.periodic for end in (0, 1)]


def _derivative_factors(problem: LocalProblem, residual: Expr) -> Iterator[Expr]:
    """What multiplies a derivative, and what multiplies a field inside one."""
    yield from partials(residual).values()
    for node in residual.atoms(D):
        yield from partials(node.args[0], problem.fields).values()


def _field_factors(problem: LocalProblem, residual: Expr) -> list[Expr]:
    return [term.coefficient for term in terms(residual, problem) if not any(term.orders)]


def _is_singular(problem: LocalProblem, residual: Expr, face: BoxFace) -> bool:
    """Whether a derivative's coefficient has a pole, or a field's own is as strong as in u/x².

    A weaker pole counts too if no condition on the face is on a differentiated field. Otherwise
    multiplying would silence the flux through which that condition acts.
    """
    if any(_pole_order(problem, c, face) > 0 for c in _derivative_factors(problem, residual)):
        return True
    row = terms(residual, problem)
    differentiated = {Symbol(problem.fields[term.field]) for term in row if term.orders[face[0]]}
    is_constrained = any(
        c.face == face and c.residual.has(*differentiated) for c in problem.conditions
    )
    if differentiated and not is_constrained:
        return any(_pole_order(problem, c, face) > 0 for c in _field_factors(problem, residual))
    for field, orders, coefficient in row:
        order = max(term.orders[face[0]] for term in row if term.field == field)
        plain = not any(orders) and not unknowns_in(problem, [coefficient])
        if plain and 0 < order <= _pole_order(problem, coefficient, face):
            return True
    return False


def median_near(problem: LocalProblem, coefficient: Expr, face: BoxFace, share: float) -> float:
    """The median of a coefficient at a share of the axis from a face."""
    state = typical_state(problem, unknowns_in(problem, [coefficient]), face)
    state[problem.axes[face[0]]] = np.float64(coordinate_near(problem, face, share))
    return float(np.median(problem.evaluate([coefficient], state)[0]))


def _pole_order(problem: LocalProblem, coefficient: Expr, face: BoxFace) -> int:
    if not coefficient.has(problem.axes[face[0]]):
        return 0
    far, near = (abs(median_near(problem, coefficient, face, share)) for share in POLE_DISTANCES)
    return round(np.log10(near / far)) if 0 < far < near < np.inf else 0


@lru_cache(maxsize=16)
def linearised(problem: LocalProblem) -> Rows:
    """The terms of each equation in its regular form, without those that are zero."""
    rows = [terms(regular(problem, equation.residual), problem) for equation in problem.equations]
    return [[term for term in row if not vanishes_on(problem, term.coefficient)] for row in rows]


def degenerate_orders(problem: LocalProblem, face: BoxFace) -> dict[int, int]:
    """The equations whose highest derivatives across a face vanish on it, with their orders."""
    axis, found = face[0], {}
    for equation, row in enumerate(linearised(problem)):
        order = max((term.orders[axis] for term in row), default=0)
        highest = [term.coefficient for term in row if term.orders[axis] == order]
        varies = all(coefficient.has(problem.axes[axis]) for coefficient in highest)
        if order and varies and all(vanishes_on(problem, c, face) for c in highest):
            found[equation] = order
    return found
