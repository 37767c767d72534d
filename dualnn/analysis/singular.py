"""Faces on which an equation is singular, such as r = 0.

The equation gets a regular form, whose solution meets a condition there by itself or not at all.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.chain_rule import expanded, partials
from dualnn.analysis.limits import coordinate_near
from dualnn.analysis.local.evolution import total_order
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import (
    NEAR,
    LinearTerm,
    fields_in,
    sample,
    terms,
    typical_state,
    unknowns_in,
    vanishes_on,
)
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.errors import ProblemError
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import D, Given, Where, without
from dualnn.language.functions import cos, sin, tan
from dualnn.language.statements import Statement

POLE_DISTANCES = (1e-4, 1e-5, 1e-6)
"""Shares of the axis, a decade apart, between which a pole's order is measured. They are far
enough from the face for (1 - cos x)/x² to keep some digits. A zero near one of them, as in 1 - c/x,
overstates the order in the decade after it, so the lesser of two counts."""
Rows = list[list[LinearTerm]]


@lru_cache(maxsize=256)
def regular(problem: LocalProblem, residual: Expr) -> Expr:
    """Multiply by the denominators that make an operator singular on a face, such as r.

    A quotient in the data, or one with a limit such as sin(x)/x, leaves the operator regular.
    """
    residual = _without_common_zeros(problem, residual)
    # A tangent hides a denominator, and as a factor it would bring poles of its own.
    tangents = [node for node in residual.atoms(tan) if not unknowns_in(problem, [node])]
    spelled = residual.xreplace({node: sin(*node.args) / cos(*node.args) for node in tangents})
    poles = _poles(problem, spelled)
    if not any(_is_singular(problem, spelled, face) for face in set(poles.values())):
        return residual
    # In factors, 1/(1 - x), 1/(x - 1)^2 and 1/(1 - x^2) share their denominator.
    factored = {p: sympy.factor(p.base) ** p.exp for p in poles if p.base.is_polynomial()}
    residual = spelled.xreplace(factored)
    powers: dict[Expr, Expr] = {}
    factors = [*_derivative_factors(problem, residual), *_field_factors(problem, residual)]
    for coefficient in factors:
        for power, face in _poles(problem, coefficient).items():
            has_pole = _pole_order(problem, coefficient, face) > 0
            if has_pole and _is_singular(problem, residual, face):
                powers[power.base] = max(powers.get(power.base, 0), -power.exp)
    return _multiplied(residual, powers)


def _without_common_zeros(problem: LocalProblem, residual: Expr) -> Expr:
    """Divide by a factor of all derivatives that vanishes on a face with a condition, as in
    x·u_xx = u, if that leaves the face regular. The condition is then needed, and can act."""
    factors = [sympy.factor_terms(c).as_powers_dict() for c in partials(residual).values()]
    for base in sorted(factors[0] if factors else (), key=str):
        exponents = [sympy.S(powers.get(base, 0)) for powers in factors]
        if unknowns_in(problem, [base]) or not all(e.is_positive for e in exponents):
            continue
        faces = [face for face in _faces(problem, base) if vanishes_on(problem, base, face)]
        # Where a factor is zero throughout, as a piecewise one may be, the equation says nothing.
        if faces and not base.has(Where, Given) and sample(problem, base).all():
            divided = _multiplied(residual, {base: -min(exponents)})
            if all(_takes_condition(problem, divided, face) for face in faces):
                residual = divided
    return residual


def _takes_condition(problem: LocalProblem, residual: Expr, face: BoxFace) -> bool:
    """Whether a face has a condition, and an equation is neither degenerate nor singular there."""
    row, axis = terms(residual, problem), face[0]
    for field, _, coefficient in row:
        order = max(term.orders[axis] for term in row if term.field == field)
        if _pole_order(problem, coefficient, face) >= max(order, 1):
            return False
    is_stated = any(condition.face == face for condition in problem.conditions)
    is_degenerate = _vanishing_order(problem, row, face) > 0
    return is_stated and not is_degenerate and not _is_singular(problem, residual, face)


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
    sizes = [abs(median_near(problem, coefficient, face, share)) for share in POLE_DISTANCES]
    return min(
        round(np.log10(near / far)) if 0 < far < near < np.inf else 0
        for far, near in pairwise(sizes)
    )


@lru_cache(maxsize=16)
def linearised(problem: LocalProblem) -> Rows:
    """The terms of each equation in its regular form, without those that are zero."""
    rows = [terms(regular(problem, equation.residual), problem) for equation in problem.equations]
    return [[term for term in row if not vanishes_on(problem, term.coefficient)] for row in rows]


def degenerate_orders(problem: LocalProblem, face: BoxFace) -> dict[int, int]:
    """The equations whose highest derivatives across a face vanish on it, with their orders."""
    orders = (_vanishing_order(problem, row, face) for row in linearised(problem))
    return {equation: order for equation, order in enumerate(orders) if order}


def _vanishing_order(problem: LocalProblem, row: Sequence[LinearTerm], face: BoxFace) -> int:
    """The order of an equation across a face if its highest derivatives vanish there, or else 0."""
    axis = face[0]
    order = max((term.orders[axis] for term in row), default=0)
    highest = [term.coefficient for term in row if term.orders[axis] == order]
    varies = order > 0 and all(coefficient.has(problem.axes[axis]) for coefficient in highest)
    return order if varies and all(vanishes_on(problem, c, face) for c in highest) else 0


def imposed_on(problem: LocalProblem, part: BoundaryPart) -> list[Statement]:
    """The conditions that the first-order system has to impose on a boundary part."""
    if isinstance(part, RegionBoundary):
        return list(part.conditions)
    left_out = redundant_conditions(problem)
    return [c for c in problem.conditions if c.face == part and c not in left_out]


@lru_cache(maxsize=16)
def redundant_conditions(problem: LocalProblem) -> tuple[Statement, ...]:
    """The conditions that a degenerate face makes surplus, since the regular solution is settled
    without them. They are not imposed, so a solution must be checked against them."""
    found = [c for c in problem.conditions if c.face and _is_redundant(problem, c, c.face)]
    if len(problem.axes) > 1 or not found:
        return tuple(found)
    # In a homogeneous ODE, a value such as Legendre's u(1) = 1 sets the scale. It is imposed, and
    # one condition at the other end is checked in its place.
    others = [c for c in problem.conditions if c not in found]
    if all(_is_homogeneous(problem, s) for s in (*problem.equations, *others)):
        for value in found:
            assert value.face is not None
            free = not value.residual.has(D) and not _is_closed(problem, value, value.face)
            if free and not _is_homogeneous(problem, value):
                opposite = [c for c in others if c.face != value.face]
                return (*(c for c in found if c != value), *opposite[:1])
    return tuple(found)


def _is_redundant(problem: LocalProblem, condition: Statement, face: BoxFace) -> bool:
    """Whether a condition is on fields whose highest derivatives all vanish on its face."""
    if not degenerate_orders(problem, face):
        return False
    fields, rows = fields_in(problem, [condition]), linearised(problem)
    across = [term for row in rows for term in row if term.field in fields and term.orders[face[0]]]
    order = max((term.orders[face[0]] for term in across), default=0)
    for field in {term.field for term in across}:
        of_field = [term for term in across if term.field == field]
        top = max(term.orders[face[0]] for term in of_field)
        highest = [term.coefficient for term in of_field if term.orders[face[0]] == top]
        if not all(vanishes_on(problem, coefficient, face) for coefficient in highest):
            return False
    starts_ode = len(problem.axes) == 1 and all(c.face == face for c in problem.conditions)
    if starts_ode or face[0] == problem.time:
        return order == 1 and _attracts(problem, fields, face)
    if order == 2 and len(problem.axes) > 1:
        _check_not_held(problem, condition, face)
    return order in (1, 2)  # of a higher order, several solutions are bounded


def _is_closed(problem: LocalProblem, condition: Statement, face: BoxFace) -> bool:
    """Whether the equations on a condition's face hold no derivative of its fields across it."""
    fields = condition.residual.free_symbols & set(problem.scope.fields)
    for equation in problem.equations:
        for node, entry in partials(expanded(problem, regular(problem, equation.residual))).items():
            crosses = any(inner.args[1] == problem.axes[face[0]] for inner in node.atoms(D))
            if crosses and node.has(*fields) and not vanishes_on(problem, entry, face):
                return False
    return True


def _attracts(problem: LocalProblem, fields: set[int], face: BoxFace) -> bool:
    """Whether a·u' + c·u = f has one bounded solution from a face where a vanishes.

    The others go as a power of the distance, which is negative if c/a is positive inwards.
    """
    for equation in degenerate_orders(problem, face):
        residual = expanded(problem, regular(problem, problem.equations[equation].residual))
        sums = np.zeros(2)
        for field, orders, coefficient in terms(residual, problem):
            if field in fields and sum(orders) == orders[face[0]] <= 1:
                sums[orders[face[0]]] += median_near(problem, coefficient, face, NEAR)
        if sums[1] != 0:
            return bool(sums.prod() * (1 - 2 * face[1]) > 0)
    return False


def _check_not_held(problem: LocalProblem, condition: Statement, face: BoxFace) -> None:
    """Refuse a constant value on the axis of a cylinder, where no source could keep it so."""
    constant = not condition.residual.has(D, *problem.axes)
    unforced = all(_is_homogeneous(problem, equation) for equation in problem.equations)
    if constant and unforced and not _is_closed(problem, condition, face):
        raise ProblemError(
            f"'{condition.text}' cannot be imposed: the equations are singular at "
            f"{problem.box.label(face)}, and their bounded solution takes its own value there. "
            "On the axis of a cylinder or sphere, state no condition."
        )


def _is_homogeneous(problem: LocalProblem, statement: Statement) -> bool:
    unknowns = unknowns_in(problem, [statement.residual])
    data = without(statement.residual, unknowns)
    return vanishes_on(problem, data, statement.face)


def unimposed_conditions(problem: LocalProblem) -> list[Statement]:
    """The redundant conditions; and where there are more initial values than rates of change,
    those of the fields that a constraint determines."""
    time, redundant = problem.time, list(redundant_conditions(problem))
    if time is None:
        return redundant
    initial = [condition for condition in problem.conditions if condition.face == problem.start]
    rates = [term for row in linearised(problem) for term in row if term.orders[time]]
    evolving = {term.field for term in rates if term.orders[time] == sum(term.orders)}
    residuals = [equation.residual for equation in problem.equations]
    if len(initial) <= total_order(residuals, problem.scope.fields, problem.axes[time]):
        return redundant
    return redundant + [line for line in initial if fields_in(problem, [line]) - evolving]
