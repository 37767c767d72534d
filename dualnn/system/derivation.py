"""From a problem's equations and conditions to its first-order system."""

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.problem.expressions import D, rough_along
from dualnn.problem.specification import Specification
from dualnn.system.checks import check_data, find_breaks
from dualnn.system.faces import aligned, crosswise_derivatives, face
from dualnn.system.posedness import check_conditions
from dualnn.system.system import System


def derive(problem: Specification) -> System:
    """Make inner derivatives primal fields, outer ones fluxes, and conditions face fluxes."""
    check_data(problem)
    declared = [Symbol(name) for name in problem.fields]
    residuals = [regular(problem, equation.residual) for equation in problem.equations]
    needed = {inner for r in residuals for node in r.atoms(D) for inner in node.args[0].atoms(D)}
    needed |= crosswise_derivatives(problem)
    while True:
        symbols = _name_derivatives(problem, needed)
        rows = [_split(problem, residual, symbols, needed) for residual in residuals]
        if len(symbols) == len(needed):
            break
    check_conditions(problem)
    rows = [aligned(problem, row, symbols) for row in rows]
    fields = (*declared, *symbols.values())
    definitions = {}
    for node, symbol in symbols.items():
        inner, axis = node.args[0].xreplace(symbols), problem.axes.index(node.args[1])
        definitions[fields.index(symbol)] = inner, axis
        along = tuple(inner if j == axis else sympy.S.Zero for j in range(len(problem.axes)))
        rows.append((along, symbol))
    flux, source = zip(*rows, strict=True)
    faces = {
        (axis, end): face(problem, (axis, end), [row[axis] for row in flux], symbols)
        for axis in range(len(problem.axes))
        for end in (0, 1)
        if axis not in problem.periodic
    }
    duals = _numbered("λ", len(declared)) + _numbered("μ", len(symbols))
    return System(problem, fields, duals, definitions, flux, source, faces, find_breaks(problem))


def _numbered(letter: str, count: int) -> tuple[str, ...]:
    return (letter,) if count == 1 else tuple(f"{letter}{k + 1}" for k in range(count))


def _name_derivatives(problem: Specification, nodes: set[D]) -> dict[D, Symbol]:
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


def regular(problem: Specification, residual: Expr) -> Expr:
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
    problem: Specification, residual: Expr, symbols: dict[D, Symbol], needed: set[D]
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
