"""From a problem's equations and conditions to its first-order system."""

from collections.abc import Sequence

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.problem.box import Side
from dualnn.problem.checks import check_data, find_breaks
from dualnn.problem.expressions import D, rough_along
from dualnn.problem.posedness import check_conditions
from dualnn.problem.problem import Problem, Statement, quoting
from dualnn.problem.sampling import vanishes_on
from dualnn.problem.system import Face, System


def derive(problem: Problem) -> System:
    """Make inner derivatives primal fields, outer ones fluxes, and conditions face fluxes."""
    check_data(problem)
    declared = [Symbol(name) for name in problem.fields]
    residuals = [regular(problem, equation.residual) for equation in problem.equations]
    needed = {inner for r in residuals for node in r.atoms(D) for inner in node.args[0].atoms(D)}
    while True:
        symbols = _name_derivatives(problem, needed)
        rows = [_split(problem, residual, symbols, needed) for residual in residuals]
        if len(symbols) == len(needed):
            break
    fields = (*declared, *symbols.values())
    definitions = {}
    for node, symbol in symbols.items():
        inner, axis = node.args[0].xreplace(symbols), problem.axes.index(node.args[1])
        definitions[fields.index(symbol)] = inner, axis
        along = tuple(inner if j == axis else sympy.S.Zero for j in range(len(problem.axes)))
        rows.append((along, symbol))
    flux, source = zip(*rows, strict=True)
    check_conditions(problem)
    faces = {
        (axis, end): _face(problem, (axis, end), [row[axis] for row in flux], fields, symbols)
        for axis in range(len(problem.axes))
        for end in (0, 1)
        if axis not in problem.periodic
    }
    duals = _numbered("λ", len(declared)) + _numbered("μ", len(symbols))
    return System(problem, fields, duals, definitions, flux, source, faces, find_breaks(problem))


def _numbered(letter: str, count: int) -> tuple[str, ...]:
    return (letter,) if count == 1 else tuple(f"{letter}{k + 1}" for k in range(count))


def _name_derivatives(problem: Problem, nodes: set[D]) -> dict[D, Symbol]:
    """A field for each derivative, inner ones first."""
    symbols: dict[D, Symbol] = {}
    for node in sorted(nodes, key=lambda node: (len(node.atoms(D)), str(node))):
        inner, axis = node.args[0].xreplace(symbols), node.args[1]
        if not inner.is_Symbol:
            name = f"d({inner}, {axis})"
        else:
            name = f"{inner}_{axis}" if inner.name in problem.fields else f"{inner}{axis}"
        if name in (*problem.fields, *problem.parameters):
            raise ProblemError(f"'{name}' is declared but also names a derivative; rename it.")
        symbols[node] = Symbol(name)
    return symbols


def regular(problem: Problem, residual: Expr) -> Expr:
    """Multiply by denominators that vanish on a face, such as the r of radial forms."""
    powers: dict[Expr, Expr] = {}
    for power in residual.atoms(sympy.Pow):
        if power.base in problem.axes and power.exp.is_Integer and power.exp < 0:
            axis = problem.axes.index(power.base)
            if 0 in (problem.box.lower[axis], problem.box.upper[axis]):
                powers[power.base] = max(powers.get(power.base, 0), -power.exp)
    if not powers:
        return residual
    factor = sympy.Mul(*(base**exponent for base, exponent in powers.items()))
    hidden = {node: sympy.Dummy() for node in residual.atoms(D)}
    cleared = sympy.expand_mul(factor * residual.xreplace(hidden))
    return cleared.xreplace({dummy: node for node, dummy in hidden.items()})


def _split(
    problem: Problem, residual: Expr, symbols: dict[D, Symbol], needed: set[D]
) -> tuple[tuple[Expr, ...], Expr]:
    """One equation as (fluxes, source). A derivative that cannot be a flux is added to `needed`."""
    outer = {n: sympy.Dummy() for n in sorted(residual.atoms(D), key=str) if n not in symbols}
    lowered = residual.xreplace(symbols | outer)
    flux = dict.fromkeys(problem.axes, sympy.S.Zero)
    source = -lowered.xreplace(dict.fromkeys(outer.values(), sympy.S.Zero))
    fields = [*map(Symbol, problem.fields), *symbols.values(), *outer.values()]
    for node, dummy in outer.items():
        inner, axis = node.args[0].xreplace(symbols), node.args[1]
        coefficient = lowered.diff(dummy)
        if coefficient.has(*fields) or rough_along(coefficient, axis):
            needed.add(node)
            continue
        flux[axis] += coefficient * inner
        source += coefficient.diff(axis) * inner
    return tuple(flux.values()), source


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


def _solve_conditions(
    problem: Problem,
    conditions: Sequence[Statement],
    fields: Sequence[Symbol],
    symbols: dict[D, Symbol],
) -> dict[Symbol, Expr]:
    """Solve each condition for the highest derivative in which it is linear."""
    solved: dict[Symbol, Expr] = {}
    for condition in conditions:
        assert condition.side is not None
        with quoting(condition.text):
            residual = condition.residual.xreplace(symbols).xreplace(solved)
            if residual.has(D):
                raise ProblemError(
                    "a condition may only use derivatives of lower order than the equations"
                )
            for field in reversed(fields):
                slope = residual.diff(field)
                if not slope.has(field) and not vanishes_on(problem, slope, condition.side):
                    break
            else:
                raise ProblemError(
                    f"it repeats or contradicts another condition at "
                    f"{problem.box.label(condition.side)}, or is linear in none of its unknowns"
                )
        value = {field: -residual.xreplace({field: sympy.S.Zero}) / slope}
        solved = {known: e.xreplace(value) for known, e in solved.items()} | value
    return solved


def _along_face(
    problem: Problem, side: Side, solved: dict[Symbol, Expr], symbols: dict[D, Symbol]
) -> dict[Symbol, Expr]:
    """Add the derivatives along a face of the values given on it, as u_xxt needs at t = 0."""
    known, fields = dict(solved), [*map(Symbol, problem.fields), *symbols.values()]
    for node, symbol in symbols.items():
        inner, axis = node.args[0].xreplace(symbols).xreplace(known), node.args[1]
        smooth = not inner.has(*fields) and not rough_along(inner, axis)
        if smooth and axis != problem.axes[side[0]]:
            known.setdefault(symbol, inner.diff(axis))
    return known


def _face(
    problem: Problem,
    side: Side,
    fluxes: Sequence[Expr],
    fields: Sequence[Symbol],
    symbols: dict[D, Symbol],
) -> Face:
    """Keep the fluxes that the conditions constrain; the duals of the others vanish."""
    conditions = [condition for condition in problem.conditions if condition.side == side]
    solved = _solve_conditions(problem, conditions, fields, symbols)
    present = {equation: flux for equation, flux in enumerate(fluxes) if flux != 0}
    vanishing = {i for i, flux in present.items() if vanishes_on(problem, flux, side)}
    for known in (solved, _along_face(problem, side, solved, symbols)):
        found = {
            i: sympy.S.Zero if i in vanishing else f.xreplace(known) for i, f in present.items()
        }
        unknowns = {i: flux.free_symbols & set(fields) for i, flux in found.items()}
        rank = _rank(list(unknowns.values()))
        fixed = len(found) - len(vanishing) - rank
        # On the axis of a cylinder or sphere, symmetry is all that a condition can say.
        symmetry = vanishing and all(
            f in symbols.values() and vanishes_on(problem, e, side) for f, e in solved.items()
        )
        if not conditions or symmetry or fixed == len(conditions):
            # A flux whose removal lowers the rank can take any value: nothing is known about it.
            kept = [i for i in found if _rank([unknowns[k] for k in found if k != i]) == rank]
            return Face({i: found[i] for i in kept})
    raise ProblemError(
        f"'{conditions[-1].text}' does not fix a flux of the equations at "
        f"{problem.box.label(side)}, and cannot be imposed. State the value or the whole "
        "normal flux; on the axis of a cylinder or sphere, state no condition."
    )
