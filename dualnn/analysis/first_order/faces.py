"""What the conditions say about the fluxes on each face."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.limits import from_inside
from dualnn.analysis.local.evolution import matched_order
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import blended, is_periodic, magnitude, terms, vanishes_on
from dualnn.analysis.system import BoundaryFluxes
from dualnn.domain.boundary import BoundaryPart
from dualnn.errors import ProblemError
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import D, rough_along, without
from dualnn.language.statements import Statement, quoting

CANCELLED = 1e-13
"""A coefficient that the conditions reduce to this share of itself is rounding."""
Known = dict[Symbol, Expr]
"""The variables that conditions have changed, in terms of the free ones."""
ByPart = Mapping[BoundaryPart, Sequence[Statement]]
Balance = tuple[tuple[Expr, ...], Expr]
"""One equation's fluxes along the axes, and its source."""


@dataclass(frozen=True)
class Conditions:
    """The conditions to impose `on` each part, and the primal field for each inner derivative."""

    problem: LocalProblem
    on: ByPart
    symbols: dict[D, Symbol]

    @property
    def fields(self) -> list[Symbol]:
        return [*self.problem.scope.fields, *self.symbols.values()]

    def across(self, axis: int) -> set[Symbol]:
        """The primal fields that are derivatives along an axis."""
        along = self.problem.axes[axis]
        return {symbol for node, symbol in self.symbols.items() if node.args[1] == along}

    def solved(self, face: BoxFace) -> Known:
        """Solve each condition for the highest derivative across the face in which it is linear."""
        solved: Known = {}
        for condition in self.on[face]:
            with quoting(condition.text):
                solved = self.extended(face, solved, condition.residual)
        return solved

    def extended(self, face: BoxFace, solved: Known, residual: Expr) -> Known:
        """What is `solved` on a face, with one more relation."""
        residual, across = residual.xreplace(self.symbols).xreplace(solved), self.across(face[0])
        if residual.has(D):
            raise ProblemError(
                "a condition may only use derivatives of lower order than the equations; for a "
                "face with its own rate of change, declare a field such as R(t)"
            )
        present = residual.free_symbols
        for field in sorted(reversed(self.fields), key=lambda field: field not in across):
            if field not in present:
                continue
            factor = residual.diff(field)
            if not factor.has(field) and not vanishes_on(self.problem, factor, face):
                value = {field: -without(residual, [field]) / factor}
                return {known: e.xreplace(value) for known, e in solved.items()} | value
        raise unsolvable(residual, self.fields, f"at {self.problem.box.label(face)}")

    def known(self, face: BoxFace, solved: Known) -> list[Known]:
        """What is `solved` on a face, with ever more use of its derivatives along that face, as
        u_xxt needs at t = 0."""
        along: Known = {}
        for node, symbol in self.symbols.items():
            inner, axis = node.args[0].xreplace(self.symbols).xreplace(solved | along), node.args[1]
            smooth = not inner.has(*self.fields) and not rough_along(inner, axis)
            if smooth and axis != self.problem.axes[face[0]] and symbol not in solved:
                along[symbol] = inner.diff(axis)
        completed = {field: value.xreplace(along) for field, value in solved.items()}
        return [solved, completed, completed | along]

    def imposed(self, face: BoxFace, flux: Expr, known: Known) -> Expr:
        """A flux with the conditions put in, without the fields that then cancel."""
        problem = self.problem
        flux = from_inside(problem, flux, face)
        result = flux.xreplace(known)
        if any(value.has(*self.fields) for value in known.values()):
            for field in flux.free_symbols & result.free_symbols & set(self.fields):
                before = max(magnitude(problem, flux.diff(field), where) for where in (face, None))
                left = (magnitude(problem, e.diff(field), face) for e in (result, blended(result)))
                if all(size < CANCELLED * before for size in left):
                    result = without(result, [field])
        return result


def unsolvable(residual: Expr, unknowns: Sequence[Symbol], place: str) -> ProblemError:
    """For a condition that gives none of the unknowns which the others at its place leave."""
    if any(residual.diff(unknown).has(unknown) for unknown in unknowns):
        return ProblemError(
            "it is linear in none of its unknowns. Solve it for one, as 'u = 2' for 'u^4 = 16'; "
            "for a flux, declare a field such as q = u_x + u_x^3, and use it in the equation too"
        )
    return ProblemError(
        f"it repeats or contradicts another condition {place}, or its coefficients vanish there"
    )


def crosswise_derivatives(problem: LocalProblem, on: ByPart) -> set[D]:
    """First derivatives in space along a face that its conditions relate to those across it."""
    found: set[D] = set()
    time = Symbol("t") if problem.time is None else problem.axes[problem.time]
    for face in problem.faces:
        normal = problem.axes[face[0]]
        for nodes in (condition.residual.atoms(D) for condition in on[face]):
            are_first = all(node.args[0].is_Symbol for node in nodes)
            if are_first and any(node.args[1] == normal for node in nodes):
                found |= {node for node in nodes if node.args[1] not in (normal, time)}
    return found


def aligned(conditions: Conditions, row: Balance) -> Balance:
    """The same equation, with fluxes that the conditions determine where that can be arranged.

    A term u_xy is as much ∂ₓ(u_y) as ∂_y(u_x). Adding ∂ₓ(a u_y) − ∂_y(a u_x), which holds no second
    derivative, moves it between the two fluxes. So a traction or an absorbing end, which mixes
    derivatives across and along its face, becomes a condition on the flux.
    """
    problem, symbols = conditions.problem, conditions.symbols
    flux, source = list(row[0]), row[1]
    pairs = combinations(range(len(problem.axes)), 2)
    for field, (j, k) in product(problem.scope.fields, pairs):
        first, second = problem.axes[j], problem.axes[k]
        along_first, along_second = symbols.get(D(field, first)), symbols.get(D(field, second))
        if along_first is None or along_second is None:
            continue
        on_first = _surplus(conditions, flux[j], j, field, along_second)
        on_second = _surplus(conditions, flux[k], k, field, along_first)
        share = _between(problem, {face: -value for face, value in on_first.items()} | on_second)
        is_rough = rough_along(share, first) or rough_along(share, second)
        if share == 0 or share.has(*conditions.fields) or is_rough:
            continue
        if not all(is_periodic(problem, share, axis) for axis in {j, k} & set(problem.periodic)):
            continue
        flux[j] += share * along_second
        flux[k] -= share * along_first
        source += share.diff(first) * along_second - share.diff(second) * along_first
    return tuple(flux), source


def _surplus(
    conditions: Conditions, flux: Expr, axis: int, field: Symbol, tangential: Symbol
) -> dict[BoxFace, Expr]:
    """On each face across an axis whose conditions give a flux's normal derivatives, but not the
    field: the coefficient of the field's `tangential` derivative that is left in the flux."""
    problem, normal = conditions.problem, conditions.across(axis)
    found: dict[BoxFace, Expr] = {}
    if not flux.has(*normal):
        return found
    for face in (axis, 0), (axis, 1):
        solved = conditions.solved(face)
        imposed = conditions.imposed(face, flux, solved)
        if not imposed.has(*normal) and field not in solved:
            on_face = {problem.axes[axis]: problem.box.position(face)}
            found[face] = imposed.diff(tangential).subs(on_face)
    return found


def _between(problem: LocalProblem, wanted: dict[BoxFace, Expr]) -> Expr:
    """A function with given values on opposite faces; on adjacent ones, they have to agree."""
    for (axis, _), value in wanted.items():
        low, high = wanted.get((axis, 0), value), wanted.get((axis, 1), value)
        unit = (problem.axes[axis] - problem.box.lower[axis]) / problem.box.lengths[axis]
        return low + (high - low) * unit
    return sympy.S.Zero


def _rank(rows: Sequence[set[Symbol]]) -> int:
    """The structural rank of expressions in their unknowns: a largest matching."""
    column = {unknown: k for k, unknown in enumerate(set[Symbol]().union(*rows))}
    pattern = np.zeros((len(rows), len(column)), int)
    for row, unknowns in enumerate(rows):
        for unknown in unknowns:
            pattern[row, column[unknown]] = 1
    return matched_order(pattern)


def face_fluxes(conditions: Conditions, face: BoxFace, fluxes: Sequence[Expr]) -> BoundaryFluxes:
    """Keep the fluxes that the conditions constrain; the duals of the others vanish.

    Each condition must take a degree of freedom from the fluxes.
    """
    problem, fields, solved = conditions.problem, conditions.fields, conditions.solved(face)
    present = {equation: flux for equation, flux in enumerate(fluxes) if flux != 0}
    zeros = {i: sympy.S.Zero for i, flux in present.items() if vanishes_on(problem, flux, face)}
    nonzero = {i: flux for i, flux in present.items() if i not in zeros}
    constraints = len(solved)
    if any(present[i].has(*conditions.symbols.values()) for i in zeros):
        # On the axis of a cylinder or sphere, a zero derivative only states symmetry.
        given = [value for field, value in solved.items() if field in conditions.symbols.values()]
        constraints -= sum(vanishes_on(problem, derivative, face) for derivative in given)
    if face == problem.start:
        initial = _initial_fluxes(conditions, face, nonzero, constraints)
        return dict(sorted((initial | zeros).items()))
    # Fluxes may depend on each other, as h·u, u and h do. At a solid wall, one condition may also
    # silence several of them, which is allowed if no use of the conditions gives an exact count.
    before = _rank([flux.free_symbols & set(fields) for flux in nonzero.values()])
    all_used = all(any(flux.has(field) for flux in nonzero.values()) for field in solved)
    loose = []
    for known in _known_in_space(conditions, face, solved):
        imposed = {i: zeros.get(i, conditions.imposed(face, f, known)) for i, f in present.items()}
        unknowns = {i: flux.free_symbols & set(fields) for i, flux in imposed.items()}
        freedom = _rank(list(unknowns.values()))
        found = {i: flux for i, flux in imposed.items() if _is_constrained(i, unknowns)}
        if constraints == 0 or before - freedom == constraints:
            return found
        if all_used and before - freedom > constraints:
            loose.append(found)
    if not loose:
        raise _not_a_flux(conditions, face)
    return loose[0]


def _initial_fluxes(
    conditions: Conditions, face: BoxFace, fluxes: dict[int, Expr], constraints: int
) -> dict[int, Expr]:
    """All fluxes at the start of an evolution, since marching needs every one.

    A field that an equation without time ties to the others, like the strain in p + u_x, is taken
    from that equation if it is algebraic. Otherwise it stays in the flux as a trace.
    """
    problem, fields, solved = conditions.problem, conditions.fields, conditions.solved(face)
    if constraints > len(fluxes) and len(problem.fields) == 1:
        raise _not_a_flux(conditions, face)

    def imposed(known: Known) -> dict[int, Expr]:
        return {i: conditions.imposed(face, flux, known) for i, flux in fluxes.items()}

    completed = solved
    for equation in problem.equations:
        if not equation.residual.has(D):
            with suppress(ProblemError):
                completed = conditions.extended(face, completed, equation.residual)
    for given in (solved, completed):
        for known in conditions.known(face, given):
            found = imposed(known)
            if not any(flux.has(*fields) for flux in found.values()):
                return found
    known = conditions.known(face, solved)[-1]
    reached = _rank([flux.free_symbols & set(known) for flux in fluxes.values()])
    if reached < len(fluxes):
        raise ProblemError(
            f"The conditions at {problem.box.label(face)} do not fix every quantity whose rate of "
            "change the equations hold. State the initial value of each such field."
        )
    return imposed(known)


def _known_in_space(conditions: Conditions, face: BoxFace, solved: Known) -> Iterator[Known]:
    """What is known on a face, then with each equation that leaves one derivative across it open.

    At an outlet with v = 0, the equation u_x + v_y = 0 gives the u_x that the flux p − νu_x needs.
    """
    *earlier, known = conditions.known(face, solved)
    yield from (*earlier, known)
    for equation in conditions.problem.equations:
        residual = equation.residual.xreplace(conditions.symbols)
        left = residual.xreplace(known).free_symbols & set(conditions.fields)
        if len(left) == 1 and left <= conditions.across(face[0]) and not residual.has(D):
            with suppress(ProblemError):
                known = conditions.extended(face, known, residual)
            yield known


def _is_constrained(equation: int, unknowns: dict[int, set[Symbol]]) -> bool:
    """Whether a flux follows from the others. One whose removal lowers the rank is free."""
    others = [fields for i, fields in unknowns.items() if i != equation]
    return _rank(others) == _rank(list(unknowns.values()))


def _not_a_flux(conditions: Conditions, face: BoxFace) -> ProblemError:
    problem, lines = conditions.problem, conditions.on[face]
    place = f"at {problem.box.label(face)}"
    return (face[0] != problem.time and given_rate(problem, lines, place)) or ProblemError(
        f"'{lines[-1].text}' does not fix a flux of the equations {place}, and cannot be imposed. "
        "State the value or the whole normal flux; on the axis of a cylinder or sphere, state no "
        "condition."
    )


def given_rate(
    problem: LocalProblem, conditions: Sequence[Statement], place: str
) -> ProblemError | None:
    """The refusal of a condition on a boundary in space that holds only a rate of change."""
    for line in conditions if problem.time is not None else ():
        orders = [term.orders for term in terms(line.residual, problem)]
        if len(orders) == 1 and sum(orders[0]) == orders[0][problem.time or 0] > 0:
            return ProblemError(
                f"'{line.text}' gives a rate of change {place}, which cannot be imposed. Integrate "
                "it from the initial value and state the value, as 'u = 1 - cos(t)' for "
                "'u_t = sin(t)'."
            )
    return None
