"""Whether the equations can be marched in time, and how many conditions each face takes."""

import numpy as np
from scipy.linalg import eigvals
from sympy import Symbol

from dualnn.errors import ProblemError
from dualnn.geometry.box import Side
from dualnn.geometry.polynomials import Array
from dualnn.problem.specification import Specification, Statement
from dualnn.system.sampling import Term, best_match, sample, terms, vanishes_on

PROBES = 48
Rows = list[list[Term]]


def check_conditions(problem: Specification) -> None:
    """Each axis needs as many conditions as the equations' order along it, on the right faces."""
    rows = [
        [term for term in terms(e.residual, problem) if not vanishes_on(problem, term.coefficient)]
        for e in problem.equations
    ]
    fields = list(map(Symbol, problem.fields))
    leading = [term.coefficient for row in rows for term in row if any(term.orders)]
    linear = not any(coefficient.has(*fields) for coefficient in leading)
    if problem.time is not None and linear:
        _check_growth(problem, rows, problem.time)
    for axis in range(len(problem.axes)):
        order = _total_order(rows, axis)
        for end, wanted in enumerate(_shares(problem, axis, order)):
            side = axis, end
            is_axis = order == 2 * len(rows) and _singular(problem, rows, side)
            if _is_directed(problem, rows, axis) and not is_axis:
                wanted = _wanted_by_waves(problem, rows, side, wanted, linear)
            _check_count(problem, side, least=0 if is_axis else wanted, most=wanted)


def _given(problem: Specification, side: Side) -> list[Statement]:
    return [condition for condition in problem.conditions if condition.side == side]


def _total_order(rows: Rows, axis: int) -> int:
    """The order of the system along an axis, with each field governed by its own equation."""
    orders = _orders(rows, axis)
    order = int(orders[range(len(rows)), best_match(orders)].sum())
    if order < 0:
        raise ProblemError("The equations do not determine every field; check each appears.")
    return order


def _shares(problem: Specification, axis: int, order: int) -> tuple[int, int]:
    """How the conditions along an axis fall to its two faces, if no waves decide that."""
    lower, upper = (len(_given(problem, (axis, end))) for end in (0, 1))
    is_ode = len(problem.axes) == 1
    if axis in problem.periodic:
        return 0, 0
    if problem.box.axes[axis] == "t" and not (is_ode and upper > 0):
        return order, 0
    if lower + upper == order and (is_ode or order % 2 == 1):
        return lower, upper
    return (order + 1) // 2, order // 2


def _is_directed(problem: Specification, rows: Rows, axis: int) -> bool:
    """Whether waves may tell the two faces of an axis apart, which takes an odd derivative."""
    if problem.time in (None, axis) or axis in problem.periodic:
        return False
    return any(term.orders[axis] % 2 == 1 for row in rows for term in row)


def _wanted_by_waves(
    problem: Specification, rows: Rows, side: Side, otherwise: int, linear: bool
) -> int:
    """The conditions on a face: one for each wave that enters.

    In a nonlinear problem that may vary with the state, and any count within its range will do.
    """
    entering = _entering(problem, rows, side)
    if not entering:
        return otherwise
    if len(entering) > 1 and linear:
        raise ProblemError(
            f"The flow enters through only part of {problem.box.label(side)}; "
            "conditions on part of a face are not supported."
        )
    return int(np.clip(len(_given(problem, side)), min(entering), max(entering)))


def _check_count(problem: Specification, side: Side, least: int, most: int) -> None:
    given, label = _given(problem, side), problem.box.label(side)
    if len(given) > most:
        raise ProblemError(
            f"Too many conditions at {label}: the equations take {most} there, but "
            f"have {', '.join(repr(c.text) for c in given)}. Remove or move one."
        )
    if len(given) < least:
        raise ProblemError(
            f"A condition is missing at {label}: the equations need {least} there "
            f"and have {len(given)}. Add one, as in '{problem.fields[0]} = 0 at {label}'."
        )


def _orders(rows: Rows, axis: int) -> Array:
    """The highest derivative along an axis, (equations, fields); very negative where absent."""
    orders = np.full((len(rows), len(rows)), -1000)
    for equation, row in enumerate(rows):
        for term in row:
            orders[equation, term.field] = max(orders[equation, term.field], term.orders[axis])
    return orders


def _singular(problem: Specification, rows: Rows, side: Side) -> bool:
    """Whether a face is a singular point of the equations, like r = 0."""

    def finite(place: Side | None) -> bool:
        return all(np.isfinite(sample(problem, e.residual, place)).any() for e in problem.equations)

    top = _orders(rows, side[0]).max()
    highest = [term for row in rows for term in row if term.orders[side[0]] == top]
    vanishing = all(vanishes_on(problem, term.coefficient, side) for term in highest)
    return vanishing or (not finite(side) and finite(None))


def _roots(
    problem: Specification, rows: Rows, axis: int, rates: Array, side: Side | None = None
) -> list[Array]:
    """At some points, the rates along `axis` for which exp(rates · x) solves the frozen equations.

    They are the finite eigenvalues of a matrix polynomial, found from its companion pencil.
    """
    size, degree = len(rows), int(_orders(rows, axis).max())
    powers = np.zeros((PROBES, degree + 1, size, size), complex)
    rates = np.where(np.arange(len(rates)) == axis, 1, rates)
    for equation, row in enumerate(rows):
        for field, orders, coefficient in row:
            values = sample(problem, coefficient, side)[:PROBES]
            if side is not None:  # sin(πx) is not quite zero at x = 1
                values = values * (
                    abs(values) > 1e-13 * np.median(abs(sample(problem, coefficient)))
                )
            powers[:, orders[axis], equation, field] += values * np.prod(rates ** np.array(orders))
    found = []
    for matrices in np.unique(powers[np.isfinite(powers).all(axis=(1, 2, 3))], axis=0):
        norms = np.abs(matrices).max(axis=(1, 2))
        low, high = np.flatnonzero(norms)[[0, -1]] if norms.any() else (0, 0)
        if low == high:
            found.append(np.zeros(0))
            continue
        unit = (norms[low] / norms[high]) ** (1 / (high - low))
        matrices = (matrices * unit ** np.arange(degree + 1)[:, None, None])[low : high + 1]
        for others in ((0, 2), (0, 1)):
            matrices /= np.maximum(np.abs(matrices).max(axis=others, keepdims=True), 1e-300)
        count = size * (high - low)
        left, right = np.eye(count, k=size, dtype=complex), np.eye(count, dtype=complex)
        left[-size:], right[-size:, -size:] = -np.hstack(list(matrices[:-1])), matrices[-1]
        roots = eigvals(left, right)
        found.append(unit * roots[np.abs(roots) < 1e10])
    return found


def _entering(problem: Specification, rows: Rows, side: Side) -> set[int]:
    """How many fast-growing modes decay away from a face, at its points: one condition each."""
    assert problem.time is not None
    rates = 0.7j / np.array(problem.box.lengths)
    rates[problem.time] = 1e4 / problem.box.lengths[problem.time]
    inward = 1 - 2 * side[1]
    roots = _roots(problem, rows, side[0], rates, side)
    return {int(np.sum(inward * found.real < 0)) for found in roots}


def _check_growth(problem: Specification, rows: Rows, time: int) -> None:
    """Refuse equations in which ever shorter waves grow ever faster."""
    box = problem.box
    for axis in (axis for axis in range(len(box.axes)) if axis != time):
        growth = []
        for waves in (1e6, 1e7):
            rates = 1j * np.where(np.arange(len(box.axes)) == axis, waves, 1) / box.lengths
            roots = np.concatenate([*_roots(problem, rows, time, rates), []])
            growth.append(roots.real[roots.real > 1e-5 * np.abs(roots)].max(initial=0))
        if growth[1] > 3 * growth[0] and growth[0] * box.lengths[time] > 50:
            raise ProblemError(
                f"'{problem.equations[0].text}' is ill-posed forwards in time: short waves along "
                f"{box.axes[axis]} grow without limit. Check the sign of the highest derivative."
            )
