"""How many conditions a boundary part takes: one for each mode that decays into the region."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polymul, polypow

from dualnn.analysis.checks.entering import FAST, MODERATE, OSCILLATING, UNDAMPED, Count
from dualnn.analysis.checks.states import TRIALS, State
from dualnn.analysis.checks.symbol import (
    coefficient_unknowns,
    determinant_order,
    frozen,
    leading_unknowns,
    roots,
)
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import terms, typical_state
from dualnn.analysis.singular import Rows
from dualnn.arrays import Array
from dualnn.domain.boundary import RegionBoundary
from dualnn.errors import ProblemError
from dualnn.language.expressions import NORMAL

PROBES = 6
TRANSPORT_PROBES = 40
"""The boundary points that are examined; more with an odd order, where a flow has a direction."""
CANCELLED = 1e-11
"""A coefficient that is this share of the terms that add up to it is rounding."""


class _Probe(NamedTuple):
    taken: Count
    point: Array


def check_count(problem: LocalProblem, rows: Rows, part: RegionBoundary) -> None:
    """Refuse too few or too many conditions. Where the count depends on the solution, they must
    be so in every state."""
    given, axes = len(part.conditions), part.region.shapes.axes
    unknowns = coefficient_unknowns(problem, rows)
    typical = State(typical_state(problem, unknowns, part), unknowns)
    trials = TRIALS if leading_unknowns(problem, rows) else 0
    faults: list[list[_Probe]] = []
    for state in (typical, *map(typical.varied, range(trials))):
        probes = _probes(problem, rows, part, state)
        wrong = [probe for probe in probes if not probe.taken.least <= given <= probe.taken.most]
        if len(wrong) < (len(probes) if trials else 1) or not wrong:
            return
        faults.append(wrong)
        is_partly = len(wrong) < len(probes)
    count, point = faults[0][0]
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
    named = {term.field for c in part.conditions for term in terms(c.residual, problem)}
    field = problem.fields[min(set(range(len(problem.fields))) - named, default=0)]
    location = part.label.split(" and ")[0].split(" near ")[0] if part.conditions else "elsewhere"
    raise ProblemError(
        f"A condition is missing {where}: the equations need {count.least} there and have "
        f"{given}. Add one, as in '{field} = 0 {location}'.{hint}"
    )


def _probes(problem: LocalProblem, rows: Rows, part: RegionBoundary, state: State) -> list[_Probe]:
    plane = part.region.plane
    order = determinant_order(rows, [int(axis in plane) for axis in range(len(problem.axes))])
    is_transport = all(sum(t.orders[axis] for axis in plane) <= 1 for row in rows for t in row)
    coefficients = frozen(problem, rows, state.values, part)
    finite = np.flatnonzero(np.isfinite(coefficients).all(axis=0))
    margin, found = OSCILLATING if problem.time is None else UNDAMPED, []
    for k in finite[: TRANSPORT_PROBES if is_transport or order % 2 else PROBES]:
        normal = np.array([state.values[component][k] for component in NORMAL])
        rates = roots(_along_normal(problem, rows, coefficients[:, k], plane, normal))
        decaying = int(np.sum(rates.real > margin * np.abs(rates)))
        growing = int(np.sum(rates.real < -margin * np.abs(rates)))
        # Where the highest derivatives vanish, as on an axis, boundedness replaces conditions.
        lacking = max(order - len(rates), 0)
        count = Count(0 if lacking > 1 else decaying, len(rates) - growing + lacking // 2)
        if lacking == 1 and order % 2 == 0:
            count = Count(max(decaying - 1, 0), count.most + 1)
        found.append(_Probe(count, np.array([state.values[problem.axes[j]][k] for j in plane])))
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
