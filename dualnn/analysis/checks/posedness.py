"""Whether the equations and their conditions fit. A problem is refused only where that is sure."""

from dataclasses import replace

import numpy as np
import sympy
from sympy import Symbol

from dualnn.analysis.chain_rule import partials
from dualnn.analysis.checks.dependence import check_independence
from dualnn.analysis.checks.entering import (
    Count,
    check_determined,
    check_region_count,
    entering_modes,
    free_modes,
)
from dualnn.analysis.checks.growth import check_growth
from dualnn.analysis.checks.symbol import leading_unknowns, order_along, stated, weighted_orders
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.local.reversal import backward_axis, reversed_along
from dualnn.analysis.sampling import fields_in, sample, terms
from dualnn.analysis.singular import Rows, degenerate_orders, imposed_on, linearised
from dualnn.errors import ProblemError
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import D, only_differentiated, without
from dualnn.language.statements import Statement

INCONSISTENT = 1e-3
"""Initial values that miss a constraint by this share of its terms were not merely rounded."""


def check_posedness(problem: LocalProblem) -> None:
    """The equations must be independent and stable, with the right conditions on each face."""
    axis = backward_axis(problem)
    if axis is not None and problem.box.axes[axis] == "t" and len(problem.axes) > 1:
        _check_backward(problem, axis)
        return
    _check_local(_without_uniform_fields(problem))
    _check_no_free_constant(problem)


def _without_uniform_fields(problem: LocalProblem) -> LocalProblem:
    """The problem that short waves see, to which a region's uniform fields are constants."""
    if not problem.uniform.fields:
        return problem
    symbols = {problem.scope.fields[index] for index in problem.uniform.fields}

    def without_rates(statement: Statement) -> Statement:
        rates = [node for node in statement.residual.atoms(D) if node.args[0] in symbols]
        return replace(statement, residual=without(statement.residual, rates))

    equations = [e for k, e in enumerate(problem.equations) if k not in problem.uniform.equations]
    local = problem.variant(
        fields=tuple(name for name in problem.fields if Symbol(name) not in symbols),
        values=problem.values.with_constants(dict.fromkeys(symbols, 1.0)),
        equations=tuple(map(without_rates, equations)),
    )
    return local.variant(conditions=tuple(c for c in local.conditions if terms(c.residual, local)))


def _check_local(problem: LocalProblem) -> None:
    rows, time = linearised(problem), problem.time
    if order_along(problem, rows, 0) < 0:
        raise ProblemError("The equations do not determine every field; check each appears.")
    check_independence(problem, rows)
    if time is not None:
        check_growth(problem, rows, time)
    others = [axis for axis, end in problem.faces if end == 0 and axis not in problem.periodic]
    # Without its initial values, the direction of a problem's waves would be misjudged.
    for axis in sorted(others, key=lambda axis: problem.box.axes[axis] != "t"):
        two_point = len(problem.axes) == 1 and imposed_on(problem, (axis, 1))
        if axis == time or (problem.box.axes[axis] == "t" and not two_point):
            _check_start(problem, rows, axis)
        else:
            _check_axis(problem, rows, axis)
    for part in problem.region_boundaries:
        check_region_count(problem, rows, part)


def _check_backward(problem: LocalProblem, axis: int) -> None:
    backward = reversed_along(problem, axis)
    start, end = (problem.box.label((axis, end)) for end in (0, 1))
    try:
        check_posedness(backward)
    except ProblemError as error:
        cause = str(error).replace(backward.box.label((axis, 0)), end)
        raise ProblemError(
            f"With conditions at {end} and none at {start}, time runs backwards; if that is not "
            f"meant, move them to {start}. Backwards: {cause}"
        ) from None


def _check_no_free_constant(problem: LocalProblem) -> None:
    """A field has one if only its derivatives appear, or if it is conserved within closed faces."""
    conditions = [c for part in problem.boundary_parts for c in imposed_on(problem, part)]
    residuals = [statement.residual for statement in (*problem.equations, *conditions)]
    for field in problem.scope.fields:
        if only_differentiated(field, residuals, problem.axes) or _is_closed_in(problem):
            raise ProblemError(
                f"'{problem.equations[0].text}' with these conditions has no unique solution: "
                f"{field} has a free constant. Add a condition such as 'integral({field}) = 0', "
                "or its value at a point."
            )


def _is_closed_in(problem: LocalProblem) -> bool:
    """Whether one steady equation is a divergence, and no condition lets anything through."""
    if len(problem.fields) > 1 or problem.time is not None:
        return False
    field, residual = Symbol(problem.fields[0]), problem.equations[0].residual
    flat = {node: sympy.S.Zero for s in problem.statements for node in s.residual.atoms(D)}
    is_divergence = all(
        node.args[0].has(D)
        and node.args[0].xreplace(flat) == 0
        and not factor.has(field, *problem.axes)
        for node, factor in partials(residual).items()
    )
    closed = all(condition.residual.xreplace(flat) == 0 for condition in problem.statements[1:])
    return is_divergence and closed and not residual.xreplace(flat).has(field)


def _spared(problem: LocalProblem, rows: Rows, face: BoxFace) -> int:
    """How many conditions boundedness may replace on a face where equations are singular.

    It is one for each of first or second order. Beyond that, several solutions are bounded.
    """
    orders = degenerate_orders(problem, face)
    for equation, row in enumerate(rows):
        varying = [term.coefficient for term in row if term.coefficient.has(problem.axes[face[0]])]
        order = max((term.orders[face[0]] for term in row), default=0)
        if order > 1 and any(np.isinf(sample(problem, c, face)).all() for c in varying):
            orders[equation] = order
    return len([order for order in orders.values() if order <= 2])


def _check_start(problem: LocalProblem, rows: Rows, time: int) -> None:
    """An evolution takes initial values only. Those of constrained fields are optional."""
    order, start = order_along(problem, rows, time), (time, 0)
    highest = weighted_orders(rows, np.eye(len(problem.axes), dtype=int)[time]).max(axis=0)
    most = int(np.maximum(highest, 1).sum()) if order else 0
    _check_count(problem, start, Count(order - _spared(problem, rows, start), most))
    _check_count(problem, (time, 1), Count(0, 0))
    if len(imposed_on(problem, start)) > order:
        for equation, row in zip(problem.equations, rows, strict=True):
            if not any(term.orders[time] for term in row):
                _check_consistent(problem, equation, start)


def _check_consistent(problem: LocalProblem, constraint: Statement, start: BoxFace) -> None:
    """An equation without a time derivative holds at the start too."""
    parts = [stated(problem, part, start) for part in sympy.Add.make_args(constraint.residual)]
    has_integrals = any(symbol.name.startswith("[") for symbol in constraint.residual.free_symbols)
    if None in parts or len(parts) == 1 or has_integrals:
        return
    values = np.array([sample(problem, part, start) for part in parts])
    if np.abs(values.sum(axis=0)).mean() > INCONSISTENT * np.abs(values).sum(axis=0).mean():
        raise ProblemError(
            f"Too many conditions at {problem.box.label(start)}: they contradict "
            f"'{constraint.text}', which holds there too. Remove the initial value of the field "
            "that this equation determines, or correct it."
        )


def _check_axis(problem: LocalProblem, rows: Rows, axis: int) -> None:
    """Each face takes the modes that enter through it, and the two share the free ones."""
    order, faces = order_along(problem, rows, axis), [(axis, 0), (axis, 1)]
    given = [len(imposed_on(problem, face)) for face in faces]
    if problem.time is None and 2 * given[0] == 2 * given[1] == order:
        return
    free = free_modes(problem, rows, axis)
    spared = [_spared(problem, rows, face) for face in faces]
    counts = [_directed(problem, rows, face, order - free, spared[face[1]]) for face in faces]
    for face, count in zip(faces, counts, strict=True):
        _check_count(problem, face, Count(count.least, count.most + free))
    least = sum(count.least for count in counts) + max(free - sum(spared), 0)
    most = sum(count.most for count in counts) + free
    if problem.time is None and not _may_turn(problem, rows, axis):
        least, most = max(least, order - sum(spared)), min(most, order)
    if sum(given) < least:
        end = int(np.argmin([given[k] + spared[k] - counts[k].least for k in (0, 1)]))
        raise _missing(problem, faces[end], given[end] + least - sum(given))
    if sum(given) > most:
        end = 0 if given[0] - counts[0].least > given[1] - counts[1].least else 1
        raise _too_many(problem, faces[end], max(given[end] + most - sum(given), 0))
    if problem.time is not None:
        _check_fields(problem, rows, axis, [face for face in faces if not spared[face[1]]])


def _directed(problem: LocalProblem, rows: Rows, face: BoxFace, modes: int, spared: int) -> Count:
    """The conditions that a face takes for the modes that have a direction."""
    axis = face[0]
    halves = Count(max(modes // 2 - spared, 0), (modes + 1) // 2)
    odd = any(term.orders[axis] % 2 for row in rows for term in row)
    mirrored = problem.time is not None and not odd
    degenerate = degenerate_orders(problem, face).values()
    if modes == 0 or mirrored or max(degenerate, default=0) > 1 or spared > len(degenerate):
        return halves
    count = entering_modes(problem, rows, face)
    if count is None:
        return halves
    if problem.time is not None and not leading_unknowns(problem, rows) and not spared:
        return Count(count.least, count.least)
    return count


def _may_turn(problem: LocalProblem, rows: Rows, axis: int) -> bool:
    """Whether steady transport may enter through both faces of an axis, or through neither."""
    if len(problem.axes) == 1:
        return False
    for row in rows:
        if max(term.orders[axis] for term in row) == 1:
            for term in (term for term in row if term.orders[axis]):
                signs = np.sign(sample(problem, term.coefficient))
                if np.ptp(signs) > 0 or leading_unknowns(problem, [[term]]):
                    return True
    return False


def _check_fields(problem: LocalProblem, rows: Rows, axis: int, faces: list[BoxFace]) -> None:
    """The conditions of an evolution must be on the right fields, on the regular `faces`."""
    for face in faces:
        given = imposed_on(problem, face)
        mixed = any(len(terms(c.residual, problem)) > 1 for c in given)
        if given and (len(rows) > 1 or mixed):
            check_determined(problem, rows, face, given)
    if len(faces) < 2 or len(rows) == 1:
        return
    named = fields_in(problem, [*imposed_on(problem, faces[0]), *imposed_on(problem, faces[1])])
    for field in set(range(len(rows))) - named:
        # A field that is only integrated along the axis feeds back into nothing that could fix it.
        by_row = [[term.orders for term in row if term.field == field] for row in rows]
        orders = [orders for row in by_row for orders in row]
        integrated = any(o[axis] for o in orders) and all(sum(o) == o[axis] for o in orders)
        if integrated and sum(map(bool, by_row)) == 1:
            name, label = problem.fields[field], problem.box.label(faces[0])
            raise ProblemError(
                f"A condition on {name} is missing at {label} or {problem.box.label(faces[1])}. "
                f"State one in place of another field's, as in '{name} = 0 at {label}'."
            )


def _check_count(problem: LocalProblem, face: BoxFace, count: Count) -> None:
    given = len(imposed_on(problem, face))
    if given > count.most:
        raise _too_many(problem, face, count.most)
    if given < count.least:
        raise _missing(problem, face, count.least)


def _too_many(problem: LocalProblem, face: BoxFace, most: int) -> ProblemError:
    texts = ", ".join(repr(condition.text) for condition in imposed_on(problem, face))
    return ProblemError(
        f"Too many conditions at {problem.box.label(face)}: the equations take {most} there, but "
        f"have {texts}. Remove or move one."
    )


def _missing(problem: LocalProblem, face: BoxFace, least: int) -> ProblemError:
    label, given = problem.box.label(face), imposed_on(problem, face)
    opposite = face[0], 1 - face[1]
    here, there = fields_in(problem, given), fields_in(problem, imposed_on(problem, opposite))
    absent = set(range(len(problem.fields))) - here
    field = problem.fields[min(absent & there or absent or {0})]
    consequence = ""
    if there and not here and problem.box.axes[face[0]] != "t":
        consequence = f" With conditions at {problem.box.label(opposite)} alone, it is ill-posed."
    return ProblemError(
        f"A condition is missing at {label}: the equations need {least} there "
        f"and have {len(given)}.{consequence} Add one, as in '{field} = 0 at {label}'."
    )
