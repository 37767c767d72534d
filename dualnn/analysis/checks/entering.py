"""The modes that enter through a face or a region's boundary, each of which takes a condition."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polymul, polypow
from scipy.linalg import ordqz

from dualnn.analysis.checks import symbol
from dualnn.analysis.checks.symbol import INFINITE, TRIALS, State
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import LinearTerm, fields_in, terms, typical_state, vanishes_on
from dualnn.analysis.singular import Rows
from dualnn.arrays import Array
from dualnn.domain.boundary import RegionBoundary
from dualnn.errors import ProblemError
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import NORMAL, D, without
from dualnn.language.statements import Statement

FAST = 1e6
"""A rate of growth, or a wave number along a face, per length of the box, that outruns the data."""
MODERATE = 1e3
"""A second rate for the rank test, at which modes of unlike speeds differ less in scale."""
ALONG_FACE = 0.7
"""In an evolution, waves along the face are long, and of no special length."""
UNDAMPED = 1e-8
"""In an evolution, a root whose real part is a smaller share of it has no direction."""
OSCILLATING = 0.1
"""The same for a steady problem, where damping of lower order must not count."""
RANK_GAP = 1e-12
"""Conditions that see less than this share of a mode do not see it."""
ORDER_WEIGHT = 1000
"""More than the order of any system along an axis."""
PROBES, TRANSPORT_PROBES = 6, 40
"""The points of a region's boundary that are examined; more where a flow has a direction."""
CANCELLED = 1e-11
"""A coefficient that is this share of the terms that add up to it is rounding."""


class Count(NamedTuple):
    """The least and the most conditions that a face takes for itself."""

    least: int
    most: int


def free_modes(problem: LocalProblem, rows: Rows, axis: int) -> int:
    """The modes along an axis that stay smooth however fast the other axes vary.

    Those of v_x = u are such. They have no direction, so either face may take their conditions.
    """
    weights = np.where(np.arange(len(problem.axes)) == axis, 1, ORDER_WEIGHT)
    return symbol.determinant_order(rows, weights) % ORDER_WEIGHT


def _rates(problem: LocalProblem, size: float) -> Array:
    lengths = np.array(problem.box.lengths)
    if problem.time is None:
        return 1j * size * ALONG_FACE ** np.arange(len(lengths)) / lengths
    rates = 1j * ALONG_FACE / lengths
    rates[problem.time] = size / lengths[problem.time]
    return rates


def _directions(problem: LocalProblem, rates: Array) -> tuple[int, int]:
    """How many modes surely enter and surely leave, from their rates along the outward normal."""
    margin = (OSCILLATING if problem.time is None else UNDAMPED) * np.abs(rates)
    return int(np.sum(rates.real > margin)), int(np.sum(rates.real < -margin))


def _counts(problem: LocalProblem, rows: Rows, face: BoxFace, state: State) -> list[Count]:
    """At some points of a face, the modes that surely enter, and those that do not surely leave."""
    axis, inward = face[0], 1 - 2 * face[1]
    free = free_modes(problem, rows, axis)
    order = symbol.order_along(problem, rows, axis)
    coefficients, found = symbol.frozen(problem, rows, state.values, face), []
    for k in symbol.probes(rows, coefficients):
        matrices = symbol.polynomial(
            rows, len(rows), coefficients[:, k], axis, _rates(problem, FAST)
        )
        entering, leaving = _directions(problem, -inward * symbol.roots(matrices)[free:])
        found.append(Count(entering, order - free - leaving))
    return found


def _corner_states(problem: LocalProblem, rows: Rows, face: BoxFace) -> list[State]:
    """The states on a face at the start: the initial data, and the face's own data."""
    unknowns = symbol.coefficient_unknowns(problem, rows)
    if problem.time is None or not unknowns:
        return [symbol.stated_state(problem, unknowns, face, [face])]
    start = problem.time, 0
    return [symbol.stated_state(problem, unknowns, face, s) for s in ([start, face], [face, start])]


def entering_modes(problem: LocalProblem, rows: Rows, face: BoxFace) -> Count | None:
    """How many conditions the modes with a direction take on a face, as far as that is sure."""
    typical = symbol.stated_state(problem, symbol.coefficient_unknowns(problem, rows), face, [])
    usual = _counts(problem, rows, face, typical)
    if not usual:
        return None
    if not (leading := symbol.leading_unknowns(problem, rows)):
        if problem.time is not None and len({count.least for count in usual}) > 1:
            raise ProblemError(
                f"The flow enters through only part of {problem.box.label(face)}; "
                "conditions on part of a face are not supported."
            )
        return Count(min(c.least for c in usual), max(c.most for c in usual))
    counts = []
    for state in _corner_states(problem, rows, face):
        counts += _counts(problem, rows, face, state)
        if set(state.guessed) & set(leading):
            counts += _counts(problem, rows, face, state.varied(0))
    counts = counts or usual
    least = min(count.least for count in counts)
    at_rest = all(count.least == 0 < count.most for count in counts)
    if at_rest and not _stays_at_rest(problem, face):
        # The flow has no direction yet. Without any condition, it must not come in later.
        least = min(1, *(count.least for count in usual))
    return Count(least, max(count.most for count in counts + usual))


def _stays_at_rest(problem: LocalProblem, face: BoxFace) -> bool:
    """Whether the initial data leave the equations nothing to change on a face."""
    if problem.time is None:
        return True
    for equation in problem.equations:
        rates = [n for n in equation.residual.atoms(D) if n.args[1] == problem.axes[problem.time]]
        drive = without(equation.residual, rates)
        initial = symbol.stated(problem, drive, (problem.time, 0))
        if initial is None or not vanishes_on(problem, initial, face):
            return False
    return True


def check_determined(
    problem: LocalProblem, rows: Rows, face: BoxFace, conditions: list[Statement]
) -> None:
    """Refuse conditions that miss an entering mode: the rank test of Lopatinskii."""
    given = [list(terms(condition.residual, problem)) for condition in conditions]
    rows = _without_weak_coupling(problem, rows, face[0])
    for state in _corner_states(problem, rows + given, face):
        trials = (state.varied(k) for k in range(TRIALS if state.guessed else 0))
        for trial in chain([state], trials):
            coefficients = symbol.frozen(problem, rows + given, trial.values, face)
            points = symbol.probes(rows + given, coefficients)
            cases = [(coefficients[:, k], size) for k in points for size in (MODERATE, FAST)]
            if not cases or not all(_misses(problem, rows, given, face, *c) for c in cases):
                return
    texts = ", ".join(repr(condition.text) for condition in conditions)
    raise ProblemError(
        f"The conditions at {problem.box.label(face)}, {texts}, "
        "do not determine what enters there, so the problem is ill-posed. State the incoming "
        "fields on this face, and not the outgoing ones."
    )


def _without_weak_coupling(problem: LocalProblem, rows: Rows, axis: int) -> Rows:
    """The equations without undifferentiated terms between fields that travel on their own.

    Such a term lets an outgoing field echo an entering one, but too faintly to control it.
    """
    time = problem.time
    assert time is not None
    top = max(term.orders[axis] for row in rows for term in row)

    def travels(found: list[LinearTerm]) -> bool:
        return any(t.orders[time] for t in found) and any(t.orders[axis] == top for t in found)

    fields = [travels([t for row in rows for t in row if t.field == m]) for m in range(len(rows))]
    return [
        [t for t in row if any(t.orders) or not fields[t.field]] if travels(row) else row
        for row in rows
    ]


def _misses(
    problem: LocalProblem, rows: Rows, given: Rows, face: BoxFace, coefficients: Array, size: float
) -> bool:
    """Whether, at one probe and one rate, an entering mode satisfies the homogeneous conditions."""
    axis, inward, fields = face[0], 1 - 2 * face[1], len(rows)
    rates, split = _rates(problem, size), sum(map(len, rows))
    matrices = symbol.polynomial(rows, fields, coefficients[:split], axis, rates)
    boundary = symbol.polynomial(given, fields, coefficients[split:], axis, rates)
    companion = symbol.pencil(matrices)
    if companion is None or len(boundary) >= len(matrices):
        return False

    def enters(alpha: Array, beta: Array) -> Array:
        with np.errstate(all="ignore"):
            found = alpha / beta
        rank = np.argsort(np.argsort(np.abs(found)))
        directed = (rank >= free_modes(problem, rows, axis)) & (rank < companion.degree)
        return directed & (np.abs(found) < INFINITE) & (inward * found.real < 0)

    try:
        *_, alpha, beta, _, basis = ordqz(companion.left, companion.right, enters, "complex")
    except ValueError:  # the modes are too close to be told apart
        return False
    count = int(enters(alpha, beta).sum())
    scaled = boundary * companion.scales * companion.unit ** np.arange(len(boundary))[:, None, None]
    functionals = np.hstack(list(scaled))
    norms = np.linalg.norm(functionals, axis=1, keepdims=True)
    if not 0 < count <= len(given) or not norms.all():
        return False
    seen = functionals / norms @ basis[: functionals.shape[1], :count]
    return bool(np.linalg.svd(seen, compute_uv=False)[-1] < RANK_GAP)


def check_region_count(problem: LocalProblem, rows: Rows, part: RegionBoundary) -> None:
    """Refuse too few or too many conditions. Where the count depends on the solution, they must
    be so in every state."""
    given, axes = len(part.conditions), part.region.shapes.axes
    unknowns = symbol.coefficient_unknowns(problem, rows)
    typical = State(typical_state(problem, unknowns, part), unknowns)
    trials = TRIALS if symbol.leading_unknowns(problem, rows) else 0
    faults = []
    for state in (typical, *map(typical.varied, range(trials))):
        counts = _counts_on_region(problem, rows, part, state)
        wrong = [(c, point) for c, point in counts if not c.least <= given <= c.most]
        is_partly = len(wrong) < len(counts)
        if not wrong or (trials and is_partly):
            return
        faults += wrong
    count, point = faults[0]
    where, hint = part.label, ""
    if is_partly:
        where += f", as at {axes[0]} = {point[0]:.4g}, {axes[1]} = {point[1]:.4g}"
        hint = " A flow takes one only where it enters, as in 'on boundary where n_x < 0'."
    if given > count.most:
        texts = ", ".join(repr(condition.text) for condition in part.conditions)
        raise ProblemError(
            f"Too many conditions {where}: the equations take {count.most} there, but have "
            f"{texts}. Remove one, or narrow its place by 'where' or 'elsewhere'.{hint}"
        )
    named = fields_in(problem, part.conditions)
    field = problem.fields[min(set(range(len(problem.fields))) - named, default=0)]
    location = part.label.split(" and ")[0].split(" near ")[0] if part.conditions else "elsewhere"
    raise ProblemError(
        f"A condition is missing {where}: the equations need {count.least} there and have "
        f"{given}. Add one, as in '{field} = 0 {location}'.{hint}"
    )


def _counts_on_region(
    problem: LocalProblem, rows: Rows, part: RegionBoundary, state: State
) -> list[tuple[Count, Array]]:
    """At some points (2,) of a region's boundary, the conditions that it takes."""
    plane = part.region.plane
    order = symbol.order_along(problem, rows, *plane)
    is_transport = all(sum(t.orders[axis] for axis in plane) <= 1 for row in rows for t in row)
    coefficients = symbol.frozen(problem, rows, state.values, part)
    finite = np.flatnonzero(np.isfinite(coefficients).all(axis=0))
    found = []
    for k in finite[: TRANSPORT_PROBES if is_transport or order % 2 else PROBES]:
        normal = np.array([state.values[component][k] for component in NORMAL])
        rates = symbol.roots(_along_normal(problem, rows, coefficients[:, k], plane, normal))
        entering, leaving = _directions(problem, rates)
        # Where the highest derivatives vanish, as on an axis, boundedness replaces conditions.
        lacking = max(order - len(rates), 0)
        count = Count(0 if lacking > 1 else entering, len(rates) - leaving + lacking // 2)
        if lacking == 1 and order % 2 == 0:
            count = Count(max(entering - 1, 0), count.most + 1)
        found.append((count, np.array([state.values[problem.axes[j]][k] for j in plane])))
    return found


def _along_normal(
    problem: LocalProblem, rows: Rows, coefficients: Array, plane: list[int], normal: Array
) -> Array:
    """The symbol's matrices (powers, rows, fields) for each power of the rate along the outward
    normal, for a short wave along the boundary."""
    size, time = max(problem.box.lengths[axis] for axis in plane), problem.time
    wave = 1j * (FAST if time is None else MODERATE) / size * np.array([-normal[1], normal[0]])
    top = max(sum(term.orders[axis] for axis in plane) for row in rows for term in row)
    matrices = np.zeros((top + 1, len(rows), len(rows)), complex)
    sizes = np.zeros(matrices.shape)
    entries = [(equation, term) for equation, row in enumerate(rows) for term in row]
    for (equation, term), value in zip(entries, coefficients, strict=True):
        if time is not None:
            value = value * (FAST / problem.box.lengths[time]) ** term.orders[time]
        first, second = (
            polypow([wave[k], normal[k]], term.orders[axis]) for k, axis in enumerate(plane)
        )
        powers = value * polymul(first, second)
        matrices[: len(powers), equation, term.field] += powers
        sizes[: len(powers), equation, term.field] += np.abs(powers)
    return np.where(np.abs(matrices) > CANCELLED * sizes, matrices, 0)
