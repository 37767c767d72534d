"""What the conditions say about the fluxes on each face."""

from collections.abc import Sequence
from itertools import combinations, product

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.geometry.box import Side
from dualnn.problem.expressions import D, rough_along
from dualnn.problem.specification import Specification, Statement, quoting
from dualnn.system.sampling import magnitude, vanishes_on
from dualnn.system.system import Face

CANCELLED = 1e-13
"""A coefficient that the conditions reduce to this share of itself is rounding."""
Row = tuple[tuple[Expr, ...], Expr]
"""One equation's fluxes along the axes, and its source."""


def _fields(problem: Specification, symbols: dict[D, Symbol]) -> list[Symbol]:
    return [*map(Symbol, problem.fields), *symbols.values()]


def _across(problem: Specification, axis: int, symbols: dict[D, Symbol]) -> set[Symbol]:
    """The primal fields that are derivatives along an axis."""
    return {symbol for node, symbol in symbols.items() if node.args[1] == problem.axes[axis]}


def crosswise_derivatives(problem: Specification) -> set[D]:
    """First derivatives in space along a face that its conditions relate to those across it."""
    found: set[D] = set()
    for condition in problem.conditions:
        assert condition.side is not None
        nodes, normal = condition.residual.atoms(D), problem.axes[condition.side[0]]
        first = {node for node in nodes if node.args[0].is_Symbol}
        if first == nodes and any(node.args[1] == normal for node in nodes):
            found |= {node for node in nodes if node.args[1] != normal and node.args[1].name != "t"}
    return found


def _solve_conditions(
    problem: Specification, side: Side, symbols: dict[D, Symbol]
) -> dict[Symbol, Expr]:
    """Solve each condition for the highest derivative across the face in which it is linear."""
    across = _across(problem, side[0], symbols)
    fields = sorted(reversed(_fields(problem, symbols)), key=lambda field: field not in across)
    solved: dict[Symbol, Expr] = {}
    for condition in (condition for condition in problem.conditions if condition.side == side):
        with quoting(condition.text):
            residual = condition.residual.xreplace(symbols).xreplace(solved)
            if residual.has(D):
                raise ProblemError(
                    "a condition may only use derivatives of lower order than the equations"
                )
            for field in fields:
                slope = residual.diff(field)
                if not slope.has(field) and not vanishes_on(problem, slope, side):
                    break
            else:
                raise ProblemError(
                    f"it repeats or contradicts another condition at "
                    f"{problem.box.label(side)}, or is linear in none of its unknowns"
                )
        value = {field: -residual.xreplace({field: sympy.S.Zero}) / slope}
        solved = {known: e.xreplace(value) for known, e in solved.items()} | value
    return solved


def _along_face(
    problem: Specification, side: Side, solved: dict[Symbol, Expr], symbols: dict[D, Symbol]
) -> dict[Symbol, Expr]:
    """The derivatives along a face of the values given on it, as u_xxt needs at t = 0."""
    found: dict[Symbol, Expr] = {}
    for node, symbol in symbols.items():
        inner, axis = node.args[0].xreplace(symbols).xreplace(solved | found), node.args[1]
        smooth = not inner.has(*_fields(problem, symbols)) and not rough_along(inner, axis)
        if smooth and axis != problem.axes[side[0]] and symbol not in solved:
            found[symbol] = inner.diff(axis)
    return found


def _imposed(
    problem: Specification,
    side: Side,
    flux: Expr,
    solved: dict[Symbol, Expr],
    fields: Sequence[Symbol],
) -> Expr:
    """A flux with the conditions put in, without the fields that then cancel."""
    result = flux.xreplace(solved)
    if any(value.has(*fields) for value in solved.values()):
        for field in flux.free_symbols & result.free_symbols & set(fields):
            left = magnitude(problem, result.diff(field), side)
            if left < CANCELLED * max(
                magnitude(problem, flux.diff(field), s) for s in (side, None)
            ):
                result = result.xreplace({field: sympy.S.Zero})
    return result


def aligned(problem: Specification, row: Row, symbols: dict[D, Symbol]) -> Row:
    """The same equation, with fluxes that the conditions determine where that can be arranged.

    A term u_xy is as much ∂ₓ(u_y) as ∂_y(u_x). Adding ∂ₓ(a u_y) − ∂_y(a u_x), which holds no second
    derivative, moves it between the two fluxes. So a traction or an absorbing end, which mixes
    derivatives across and along its face, becomes a condition on the flux.
    """
    flux, source, fields = list(row[0]), row[1], _fields(problem, symbols)
    pairs = combinations(range(len(problem.axes)), 2)
    for field, (j, k) in product(map(Symbol, problem.fields), pairs):
        first, second = problem.axes[j], problem.axes[k]
        along_first, along_second = symbols.get(D(field, first)), symbols.get(D(field, second))
        if along_first is None or along_second is None:
            continue
        on_first = _surplus(problem, flux[j], j, field, along_second, symbols)
        on_second = _surplus(problem, flux[k], k, field, along_first, symbols)
        share = _blended(problem, {side: -value for side, value in on_first.items()} | on_second)
        rough = rough_along(share, first) or rough_along(share, second)
        if share == 0 or share.has(*fields) or rough:
            continue
        flux[j] += share * along_second
        flux[k] -= share * along_first
        source += share.diff(first) * along_second - share.diff(second) * along_first
    return tuple(flux), source


def _surplus(
    problem: Specification,
    flux: Expr,
    axis: int,
    field: Symbol,
    tangential: Symbol,
    symbols: dict[D, Symbol],
) -> dict[Side, Expr]:
    """On each face across an axis whose conditions give a flux's normal derivatives, but not the
    field: the coefficient of the field's `tangential` derivative that is left in the flux."""
    normal = _across(problem, axis, symbols)
    found: dict[Side, Expr] = {}
    if not flux.has(*normal):
        return found
    for side in (axis, 0), (axis, 1):
        solved = _solve_conditions(problem, side, symbols)
        imposed = _imposed(problem, side, flux, solved, _fields(problem, symbols))
        if not imposed.has(*normal) and field not in solved:
            place = {problem.axes[axis]: problem.box.position(side)}
            found[side] = imposed.diff(tangential).subs(place)
    return found


def _blended(problem: Specification, wanted: dict[Side, Expr]) -> Expr:
    """A function with given values on opposite faces; on adjacent ones, they have to agree."""
    for (axis, _), value in wanted.items():
        low, high = wanted.get((axis, 0), value), wanted.get((axis, 1), value)
        unit = (problem.axes[axis] - problem.box.lower[axis]) / problem.box.lengths[axis]
        return low + (high - low) * unit
    return sympy.S.Zero


def _rank(rows: Sequence[set[Symbol]]) -> int:
    """The structural rank of expressions in their unknowns: a largest matching."""
    owner: dict[Symbol, int] = {}

    def assign(row: int, seen: set[Symbol]) -> bool:
        for unknown in rows[row] - seen:
            seen.add(unknown)
            if unknown not in owner or assign(owner[unknown], seen):
                owner[unknown] = row
                return True
        return False

    return sum(assign(row, set()) for row in range(len(rows)))


def face(
    problem: Specification, side: Side, fluxes: Sequence[Expr], symbols: dict[D, Symbol]
) -> Face:
    """Keep the fluxes that the conditions constrain; the duals of the others vanish.

    Each condition must take one degree of freedom from the fluxes.
    """
    conditions = [condition for condition in problem.conditions if condition.side == side]
    fields, solved = _fields(problem, symbols), _solve_conditions(problem, side, symbols)
    present = {equation: flux for equation, flux in enumerate(fluxes) if flux != 0}
    vanishing = {i for i, flux in present.items() if vanishes_on(problem, flux, side)}
    constraints = len(conditions)
    if any(present[i].has(*symbols.values()) for i in vanishing):
        # On the axis of a cylinder or sphere, a condition can state symmetry, or start an ODE.
        slopes = [value for field, value in solved.items() if field in symbols.values()]
        constraints -= sum(vanishes_on(problem, slope, side) for slope in slopes)
        if constraints > 0 and len(conditions) < len(problem.conditions):
            raise _not_a_flux(problem, side, conditions[-1])
    for known in _known_values(problem, side, solved, symbols):
        imposed = {
            i: sympy.S.Zero if i in vanishing else _imposed(problem, side, flux, known, fields)
            for i, flux in present.items()
        }
        unknowns = {i: flux.free_symbols & set(fields) for i, flux in imposed.items()}
        freedom = _rank(list(unknowns.values()))
        if constraints == 0 or len(present) - len(vanishing) - freedom == constraints:
            return Face({i: flux for i, flux in imposed.items() if _is_constrained(i, unknowns)})
    raise _not_a_flux(problem, side, conditions[-1])


def _known_values(
    problem: Specification, side: Side, solved: dict[Symbol, Expr], symbols: dict[D, Symbol]
) -> list[dict[Symbol, Expr]]:
    """What the conditions give on a face, with ever more use of derivatives along it."""
    along = _along_face(problem, side, solved, symbols)
    completed = {field: value.xreplace(along) for field, value in solved.items()}
    return [solved, completed, completed | along]


def _is_constrained(equation: int, unknowns: dict[int, set[Symbol]]) -> bool:
    """Whether a flux follows from the others. One whose removal lowers the rank is free."""
    others = [own for i, own in unknowns.items() if i != equation]
    return _rank(others) == _rank(list(unknowns.values()))


def _not_a_flux(problem: Specification, side: Side, condition: Statement) -> ProblemError:
    return ProblemError(
        f"'{condition.text}' does not fix a flux of the equations at "
        f"{problem.box.label(side)}, and cannot be imposed. State the value or the whole "
        "normal flux; on the axis of a cylinder or sphere, state no condition."
    )
