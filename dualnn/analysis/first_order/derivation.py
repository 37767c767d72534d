"""From a problem's equations and conditions to its first-order system."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.chain_rule import expanded, expanded_inside, lowered_by_equations
from dualnn.analysis.checks.data import check_data
from dualnn.analysis.checks.posedness import check_posedness
from dualnn.analysis.first_order.faces import (
    Balance,
    ByPart,
    Conditions,
    aligned,
    crosswise_derivatives,
    face_fluxes,
)
from dualnn.analysis.first_order.region_boundary import BoundaryFrame
from dualnn.analysis.limits import with_inner_coefficients
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import is_periodic, sample
from dualnn.analysis.singular import imposed_on, regular
from dualnn.analysis.system import BoundaryFluxes, System
from dualnn.domain.boundary import BoundaryPart
from dualnn.domain.breaks import breaks_in
from dualnn.errors import ProblemError
from dualnn.language.expressions import D, Where, rough_along, without
from dualnn.language.statements import Statement


def derive(problem: LocalProblem) -> System:
    """Make inner derivatives primal fields, outer ones fluxes, and conditions face fluxes.

    An inner derivative such as d(c^3 - c, x) is a field of its own, which conditions on c_x do not
    reach. If that leaves a condition unimposed, such derivatives are carried out instead.
    """
    check_data(problem)
    check_posedness(problem)
    residuals = [regular(problem, equation.residual) for equation in problem.equations]
    conditions = {
        part: [with_inner_coefficients(problem, c, part) for c in imposed_on(problem, part)]
        for part in problem.boundary_parts
    }
    try:
        return _first_order(problem, residuals, conditions)
    except ProblemError:
        with suppress(ProblemError):
            residuals = [expanded_inside(problem, residual) for residual in residuals]
            conditions = {part: _carried_out(problem, lines) for part, lines in conditions.items()}
            return _first_order(problem, residuals, conditions)
        raise


def _carried_out(problem: LocalProblem, conditions: Sequence[Statement]) -> list[Statement]:
    return [
        replace(c, residual=lowered_by_equations(problem, expanded(problem, c.residual)))
        for c in conditions
    ]


def _first_order(problem: LocalProblem, residuals: Sequence[Expr], on: ByPart) -> System:
    declared = problem.scope.fields
    needed = {inner for r in residuals for node in r.atoms(D) for inner in node.args[0].atoms(D)}
    needed |= crosswise_derivatives(problem, on) | _integrated(problem, residuals)
    while True:
        symbols = _name_derivatives(problem, needed)
        rows = [_split(problem, residual, symbols, needed) for residual in residuals]
        if len(symbols) == len(needed):
            break
    conditions = Conditions(problem, on, symbols)
    rows = [
        _with_point_sources(problem, equation, row if problem.region else aligned(conditions, row))
        for equation, row in zip(problem.equations, rows, strict=True)
    ]
    fields = (*declared, *symbols.values())
    definitions = {}
    for node, symbol in symbols.items():
        inner, axis = node.args[0].xreplace(symbols), problem.axes.index(node.args[1])
        definitions[fields.index(symbol)] = inner, axis
        along = tuple(inner if j == axis else sympy.S.Zero for j in range(len(problem.axes)))
        rows.append((along, symbol))
    flux, source = zip(*rows, strict=True)
    fluxes: dict[BoundaryPart, BoundaryFluxes] = {
        face: face_fluxes(conditions, face, [row[face[0]] for row in flux])
        for face in problem.faces
        if face[0] not in problem.periodic
    }
    duals = _numbered("λ", len(declared)) + _numbered("μ", len(symbols))
    sources = problem.domain.sources.values()
    breaks = breaks_in(problem.box, problem.values, problem.statements, sources)
    tangential = {}
    if problem.region_boundaries:
        frame = BoundaryFrame(conditions, flux)
        fluxes |= {part: frame.fluxes_on(part, on[part]) for part in problem.region_boundaries}
        tangential = frame.tangential(fluxes.values())
    return System(problem, fields, duals, definitions, flux, source, fluxes, breaks, tangential)


def _integrated(problem: LocalProblem, residuals: Sequence[Expr]) -> set[D]:
    """The derivatives in space that a region's integrals hold. They are fields, and no fluxes."""
    integrands = [residuals[index] for index in problem.uniform.equations]
    integrands += [e for part in problem.region_boundaries for e in part.sources.values()]
    return {node for tree in integrands for node in tree.atoms(D) if node.args[1].name != "t"}


def _with_point_sources(problem: LocalProblem, equation: Statement, row: Balance) -> Balance:
    """δ(x − a) is the derivative of a step, which joins the flux.

    On a periodic axis, it is its mean plus the derivative of a sawtooth.
    """
    flux, source = list(row[0]), row[1]
    for mark, (index, position) in problem.domain.sources.items():
        if (strength := source.diff(mark)) == 0:
            continue
        axis = problem.axes[index]
        low, length = problem.box.lower[index], problem.box.lengths[index]
        if flux[index] == 0:
            raise ProblemError(
                f"In '{equation.text}': a delta in {axis} needs a highest derivative along {axis} "
                f"that it makes jump, in a form such as d(k*u_{axis}, {axis})."
            )
        there = strength.xreplace({axis: sympy.Float(position)})
        mean = 1 / length if index in problem.periodic else 0
        flux[index] -= there * (Where(axis - position, 1, 0) - mean * (axis - low))
        source = without(source, [mark]) + there * mean
    return tuple(flux), source


def _numbered(letter: str, count: int) -> tuple[str, ...]:
    return (letter,) if count == 1 else tuple(f"{letter}{k + 1}" for k in range(count))


def _name_derivatives(problem: LocalProblem, nodes: set[D]) -> dict[D, Symbol]:
    """A field for each derivative, inner ones first."""
    symbols: dict[D, Symbol] = {}
    for node in sorted(nodes, key=lambda node: (len(node.atoms(D)), str(node))):
        inner, axis = node.args[0].xreplace(symbols), node.args[1]
        if not inner.is_Symbol:
            name = f"d({inner}, {axis})"
        else:
            name = f"{inner}_{axis}" if inner.name in problem.fields else f"{inner}{axis}"
        if name in (*problem.fields, *problem.values.parameters):
            raise ProblemError(f"'{name}' is declared but also names a derivative; rename it.")
        symbols[node] = Symbol(name)
    return symbols


def _may_enter_flux(problem: LocalProblem, coefficient: Expr, axis: Symbol) -> bool:
    """Whether a·∂u may be written ∂(a·u) − ∂a·u. Fluxes are continuous, so a must be too."""
    if not coefficient.has(axis):
        return True
    if rough_along(coefficient, axis):
        return False
    index = problem.axes.index(axis)
    if index in problem.periodic:
        return is_periodic(problem, coefficient, index)
    # A quotient such as sin(x)/x has no value to give the flux on its face.
    return not any(np.isnan(sample(problem, coefficient, (index, end))).all() for end in (0, 1))


def _split(
    problem: LocalProblem, residual: Expr, symbols: dict[D, Symbol], needed: set[D]
) -> Balance:
    """One equation as (fluxes, source). A derivative that cannot be a flux is added to `needed`."""
    outer = {n: sympy.Dummy() for n in sorted(residual.atoms(D), key=str) if n not in symbols}
    lowered = residual.xreplace(symbols | outer)
    flux = dict.fromkeys(problem.axes, sympy.S.Zero)
    source = -without(lowered, outer.values())
    fields = [*problem.scope.fields, *symbols.values(), *outer.values()]
    for node, dummy in outer.items():
        inner, axis = node.args[0].xreplace(symbols), node.args[1]
        coefficient = lowered.diff(dummy)
        if coefficient.has(*fields) or not _may_enter_flux(problem, coefficient, axis):
            needed.add(node)
            continue
        flux[axis] += coefficient * inner
        source += coefficient.diff(axis) * inner
    return tuple(flux.values()), source
