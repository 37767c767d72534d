"""What the conditions say about the fluxes on each face."""

from collections.abc import Sequence
from itertools import combinations

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.problem.box import Side
from dualnn.problem.expressions import D, rough_along
from dualnn.problem.problem import Problem, quoting
from dualnn.problem.sampling import magnitude, vanishes_on
from dualnn.problem.system import Face

Row = tuple[tuple[Expr, ...], Expr]
"""One equation's fluxes along the axes, and its source."""


def _fields(problem: Problem, symbols: dict[D, Symbol]) -> list[Symbol]:
    return [*map(Symbol, problem.fields), *symbols.values()]


def crosswise_derivatives(problem: Problem) -> set[D]:
    """First derivatives in space along a face that its conditions relate to those across it."""
    found: set[D] = set()
    for condition in problem.conditions:
        assert condition.side is not None
        nodes, normal = condition.residual.atoms(D), problem.axes[condition.side[0]]
        first = {node for node in nodes if node.args[0].is_Symbol}
        if first == nodes and any(node.args[1] == normal for node in nodes):
            found |= {node for node in nodes if node.args[1] != normal and node.args[1].name != "t"}
    return found


def _solve_conditions(problem: Problem, side: Side, symbols: dict[D, Symbol]) -> dict[Symbol, Expr]:
    """Solve each condition for the highest derivative across the face in which it is linear."""
    across = {symbol for node, symbol in symbols.items() if node.args[1] == problem.axes[side[0]]}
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
    problem: Problem, side: Side, solved: dict[Symbol, Expr], symbols: dict[D, Symbol]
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
    problem: Problem, side: Side, flux: Expr, solved: dict[Symbol, Expr], fields: Sequence[Symbol]
) -> Expr:
    """A flux with the conditions put in, without the fields that then cancel."""
    result = flux.xreplace(solved)
    if any(value.has(*fields) for value in solved.values()):
        for field in flux.free_symbols & result.free_symbols & set(fields):
            left = magnitude(problem, result.diff(field), side)
            if left < 1e-13 * max(magnitude(problem, flux.diff(field), s) for s in (side, None)):
                result = result.xreplace({field: sympy.S.Zero})
    return result


def aligned(problem: Problem, row: Row, symbols: dict[D, Symbol]) -> Row:
    """The same equation, with fluxes that the conditions determine where that can be arranged.

    A term u_xy is as much ∂ₓ(u_y) as ∂_y(u_x). Adding ∂ₓ(a u_y) − ∂_y(a u_x), which holds no second
    derivative, moves it between the two fluxes. So a traction or an absorbing end, which mixes
    derivatives across and along its face, becomes a condition on the flux.
    """
    flux, source, fields = list(row[0]), row[1], _fields(problem, symbols)
    for field in map(Symbol, problem.fields):
        for pair in combinations(range(len(problem.axes)), 2):
            slopes = {j: symbols.get(D(field, problem.axes[j])) for j in pair}
            if None in slopes.values():
                continue
            wanted: dict[Side, Expr] = {}
            for (across, along), sign in (pair, -1), (pair[::-1], 1):
                normal = {s for node, s in symbols.items() if node.args[1] == problem.axes[across]}
                for side in [(across, 0), (across, 1)] if flux[across].has(*normal) else ():
                    solved = _solve_conditions(problem, side, symbols)
                    imposed = _imposed(problem, side, flux[across], solved, fields)
                    if not imposed.has(*normal) and field not in solved:
                        place = {problem.axes[across]: problem.box.position(side)}
                        wanted[side] = sign * imposed.diff(slopes[along]).subs(place)
            share = _blended(problem, wanted)
            if (
                share != 0
                and not share.has(*fields)
                and not any(rough_along(share, problem.axes[j]) for j in pair)
            ):
                j, k = pair
                flux[j], flux[k] = flux[j] + share * slopes[k], flux[k] - share * slopes[j]
                source += (
                    share.diff(problem.axes[j]) * slopes[k]
                    - share.diff(problem.axes[k]) * slopes[j]
                )
    return tuple(flux), source


def _blended(problem: Problem, wanted: dict[Side, Expr]) -> Expr:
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


def face(problem: Problem, side: Side, fluxes: Sequence[Expr], symbols: dict[D, Symbol]) -> Face:
    """Keep the fluxes that the conditions constrain; the duals of the others vanish."""
    conditions = [condition for condition in problem.conditions if condition.side == side]
    fields, solved = _fields(problem, symbols), _solve_conditions(problem, side, symbols)
    present = {equation: flux for equation, flux in enumerate(fluxes) if flux != 0}
    vanishing = {i for i, flux in present.items() if vanishes_on(problem, flux, side)}
    # On the axis of a cylinder or sphere, a condition can state symmetry, or start an ODE.
    on_axis = any(present[i].has(*symbols.values()) for i in vanishing)
    symmetric = [f in symbols.values() and vanishes_on(problem, e, side) for f, e in solved.items()]
    needed = len(conditions) - on_axis * sum(symmetric)
    possible = not (on_axis and needed) or all(c.side == side for c in problem.conditions)
    along = _along_face(problem, side, solved, symbols)
    completed = {field: value.xreplace(along) for field, value in solved.items()}
    for known in (solved, completed, completed | along) if possible else ():
        found = {
            i: sympy.S.Zero if i in vanishing else _imposed(problem, side, flux, known, fields)
            for i, flux in present.items()
        }
        unknowns = {i: flux.free_symbols & set(fields) for i, flux in found.items()}
        rank = _rank(list(unknowns.values()))
        if not needed or len(found) - len(vanishing) - rank == needed:
            # A flux whose removal lowers the rank can take any value: nothing is known about it.
            kept = [i for i in found if _rank([unknowns[k] for k in found if k != i]) == rank]
            return Face({i: found[i] for i in kept})
    raise ProblemError(
        f"'{conditions[-1].text}' does not fix a flux of the equations at "
        f"{problem.box.label(side)}, and cannot be imposed. State the value or the whole "
        "normal flux; on the axis of a cylinder or sphere, state no condition."
    )
