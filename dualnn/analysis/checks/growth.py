"""Evolutions in which ever shorter waves grow ever faster."""

import numpy as np

from dualnn.analysis.checks import symbol
from dualnn.analysis.checks.symbol import TRIALS, State
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import unknowns_in
from dualnn.analysis.singular import Rows
from dualnn.arrays import Array
from dualnn.errors import ProblemError

LONG, SHORT = 1e6, 1e7
"""Wave numbers, per length of the box, beyond any that a mesh could resolve."""
FASTER = 3
"""Between them, unbounded growth speeds up by at least √10, as in u_tt = u_x."""
E_FOLDINGS = 50
"""Growth by fewer over the whole interval is bounded for all that float64 can tell."""
NOISE = 1e-5
"""The share of a root that rounding can turn into growth: ∛ε, for a triple root."""
SCALAR_NOISE = 1e-13
"""The same for one equation of first order in time, whose root is a quotient."""
SAME_ANGLE = 0.5
"""Growth is of leading order if its share of the root falls by less than this factor."""
SLANTS = (1, -1, 2, -2, 0.5, -0.5)
"""The slopes of the oblique waves that are tried, once the two axes are balanced."""


def check_growth(problem: LocalProblem, rows: Rows, time: int) -> None:
    """Refuse equations that are ill-posed on their initial data, or later in any state."""
    if len(problem.axes) == 1:
        return
    start, unknowns = (time, 0), symbol.coefficient_unknowns(problem, rows)
    leading = [term.coefficient for row in rows for term in row if any(term.orders)]
    nonlinear = unknowns_in(problem, leading)
    states = []
    if nonlinear:
        states.append(symbol.stated_state(problem, unknowns, start, [start]))
    if not nonlinear or any(coefficient.has(problem.axes[time]) for coefficient in leading):
        states.append(
            State(symbol.stated_state(problem, unknowns, None, [start]).values, nonlinear)
        )
    for state in states:
        coefficients = symbol.frozen(problem, rows, state.values)
        points = symbol.probes(rows, coefficients)
        for direction in _directions(problem, rows, coefficients[:, points]):
            if _is_ill_posed(problem, rows, state, coefficients, direction):
                raise _ill_posed(problem, direction)


def _directions(problem: LocalProblem, rows: Rows, coefficients: Array) -> list[Array]:
    """Wave vectors (axes,) along each axis in space, and oblique ones if the axes are coupled."""
    space = [axis for axis in range(len(problem.axes)) if axis != problem.time]
    found = [np.eye(len(problem.axes))[axis] / problem.box.lengths[axis] for axis in space]
    orders = np.array([term.orders for row in rows for term in row])[:, space]
    coupled = len(rows) > 1 or (orders > 0).all(axis=1).any()
    if len(space) == 1 or not coupled or not coefficients.size:
        return found
    # The wave numbers at which the highest derivatives along the two axes are equally large.
    sizes, balanced = np.abs(coefficients).mean(axis=1), []
    for k, axis in enumerate(space):
        pure = orders[:, k] * (orders[:, 1 - k] == 0)
        size = sizes[pure == pure.max()].max() / problem.box.lengths[axis] ** pure.max()
        balanced.append(size ** (-1 / pure.max()) if size and pure.max() else 1.0)
    first, second = (
        wave * size / max(balanced) for wave, size in zip(found, balanced, strict=True)
    )
    slants = SLANTS if (orders > 0).all(axis=1).any() else SLANTS[:2]
    return found + [first + slant * second for slant in slants]


def _is_ill_posed(
    problem: LocalProblem, rows: Rows, state: State, coefficients: Array, direction: Array
) -> bool:
    """Whether short waves in a direction grow without bound, whatever the guessed values are.

    Growth of lower order than the dispersion, as in u_t = u_xxx - u_xx, is harmless if the waves
    pass on to a face or to a point that damps them. It counts only all around a periodic axis.
    """
    closed = set(np.flatnonzero(direction)) <= set(problem.periodic)

    def unstable(values: Array, points: list[int]) -> list[int]:
        kinds = {k: _growth(problem, rows, values[:, k], direction) for k in points}
        if closed and all(kinds.values()):
            return points
        return [k for k, kind in kinds.items() if kind == "leading"]

    points = unstable(coefficients, symbol.probes(rows, coefficients))
    for trial in range(TRIALS if state.guessed else 0):
        if points:
            points = unstable(symbol.frozen(problem, rows, state.varied(trial).values), points)
    return bool(points)


def _growth(problem: LocalProblem, rows: Rows, coefficients: Array, direction: Array) -> str:
    """At one probe, whether unbounded growth is of "leading" or "lower" order; empty if none."""
    time, lengths = problem.time, np.array(problem.box.lengths)
    assert time is not None
    fastest = []
    for waves in (LONG, SHORT):
        rates = 1j * np.where(direction == 0, 1 / lengths, waves * direction)
        matrices = symbol.polynomial(rows, len(rows), coefficients, time, rates)
        if not np.isfinite(matrices).all():
            return ""
        found = symbol.roots(matrices)
        noise = SCALAR_NOISE if matrices.shape == (2, 1, 1) else NOISE
        found = found[found.real > np.maximum(noise * np.abs(found), E_FOLDINGS / lengths[time])]
        if not len(found):
            return ""
        fastest.append(found[found.real.argmax()])
    long, short = fastest
    if short.real <= FASTER * long.real:
        return ""
    return "leading" if short.real / abs(short) > SAME_ANGLE * long.real / abs(long) else "lower"


def _ill_posed(problem: LocalProblem, direction: Array) -> ProblemError:
    assert problem.time is not None
    box, time = problem.box, problem.box.axes[problem.time]
    along = " and ".join(box.axes[axis] for axis in np.flatnonzero(direction))
    subject = f"'{problem.equations[0].text}'"
    if len(problem.equations) > 1:
        subject = f"The system that begins with {subject}"
    remedy = "Check the sign of the highest derivatives' coefficients, on the initial data too."
    if time != "t":
        remedy += (
            f" If this is a boundary-value problem, there are too many conditions at "
            f"{box.label((problem.time, 0))}; move one to {box.label((problem.time, 1))}."
        )
    return ProblemError(
        f"{subject} is ill-posed forwards in {'time' if time == 't' else time}: short waves along "
        f"{along} grow without limit. {remedy}"
    )
