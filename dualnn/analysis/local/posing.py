"""From a specification and its values to the domain, local equations, outputs and series."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.local.boxes import Localiser
from dualnn.analysis.local.evolution import evolution_axis
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.local.regions import RegionLocaliser
from dualnn.domain.domain import Domain
from dualnn.domain.shapes import Shapes
from dualnn.domain.sources import Source, with_marked_sources
from dualnn.errors import ProblemError
from dualnn.language.data.measurements import SIGMA, Measurements, Series
from dualnn.language.declarations import read_bounds
from dualnn.language.expressions import NORMAL, D, Delta, Given, switches_in, without
from dualnn.language.locations import Layout
from dualnn.language.parsing.parser import NAME, parse
from dualnn.language.specification import Specification
from dualnn.language.statements import Located, quoting
from dualnn.language.values import Values


def posed(specification: Specification, values: Values) -> LocalProblem:
    """All that depends on where things are is made here, and kept while they stay there."""
    layout, scope = specification.layout(values), specification.scope
    equations, sources = [], dict[Symbol, Source]()
    for equation in specification.equations:
        with quoting(equation.text):
            residual, marks = with_marked_sources(equation.residual, scope.real, layout)
        equations.append(replace(equation, residual=residual).in_numbers(layout))
        sources |= marks
    conditions = tuple(condition.in_numbers(layout) for condition in specification.conditions)
    means = {mark: 1 / layout.box.lengths[source.axis] for mark, source in sources.items()}
    shapes = Shapes(specification, values.with_constants(means), {})
    domain = Domain.of(shapes, sources, [*equations, *conditions])
    fields = tuple(field.name for field in scope.real.fields)
    values = shapes.values
    stated = LocalProblem(specification, values, domain, fields, tuple(equations), conditions)
    problem = (Localiser if domain.region is None else RegionLocaliser)(stated).restated()
    guess = {Symbol(key): tree for key, tree in specification.guess.items()} | _first_mode(problem)
    return _with_quantities(problem.variant(time=evolution_axis(problem), guess=guess), shapes)


def _with_quantities(problem: LocalProblem, shapes: Shapes) -> LocalProblem:
    specification, values = problem.specification, problem.values
    layout = specification.layout(values, problem.time)
    outputs = dict(_read_outputs(problem, layout))
    positions = [position for _, position in layout.positions] + _positions(problem)

    def bound(text: str) -> float:
        positions.append(specification.scope.constant(parse(text, specification.scope)))
        return values.number(positions[-1])

    bounds = read_bounds(specification.text.get("bounds", {}), specification.to_fit, bound)
    names = values.origins(shapes.used.union(*(part.free_symbols for part in positions)))
    shaping = frozenset(names & values.constants.keys())
    problem = problem.variant(outputs=outputs, bounds=bounds, shaping=shaping)
    if values.measurements is None:
        return problem
    return problem.variant(series=_measured_series(problem, values.measurements))


def _positions(problem: LocalProblem) -> list[Expr]:
    """Those of the faces, the conditions, the sources, and the switches that a mesh follows."""
    specification = problem.specification
    positions = [end for ends in specification.ends.values() for end in ends]
    positions += [position for _, position in specification.positions]
    positions += [node for e in specification.equations for node in e.residual.atoms(Delta)]
    for statement in problem.statements:
        switches = list(switches_in(statement.residual))
        for node in statement.residual.atoms(Given):
            switches += node.args[1:] if node.args[0].name in problem.values.tables else ()
        for switch in switches:
            if switch.has(*problem.axes, *NORMAL) and not switch.has(*problem.scope.fields):
                positions.append(switch)
        if isinstance(statement, Located):
            positions.append(statement.location.part)
    return positions


def _first_mode(problem: LocalProblem) -> dict[Symbol, Expr]:
    """A guess for an eigenproblem that has none, since Newton's method cannot start from zero.

    It is a lopsided bump, in which every mode has a share.
    """
    if not problem.specification.unknowns or problem.specification.text["guess"]:
        return {}
    names = problem.user_fields
    residuals = [equation.residual for equation in problem.equations[: len(names)]]
    residuals = [without(r, r.atoms(D)) for r in residuals]
    for condition, _ in problem.located_conditions:
        fields = {symbol.name for symbol in condition.residual.free_symbols} & set(problem.fields)
        if fields <= set(names) and not condition.residual.has(D):
            residuals.append(condition.residual)
    if any(without(residual, problem.scope.fields) != 0 for residual in residuals):
        return {}
    intervals = zip(problem.axes, problem.box.lower, problem.box.lengths, strict=True)
    units = [(axis - low) / length for axis, low, length in intervals]
    bump = sympy.Mul(*(s * (1 - s) * (1 + 4 * s) for s in units))
    return dict.fromkeys(map(Symbol, names), bump)


def _read_outputs(problem: LocalProblem, layout: Layout) -> Iterator[tuple[str, Expr]]:
    """They are read this late since an integral leaves out the axis that is marched along."""
    time = "t" if problem.time is None else problem.box.axes[problem.time]
    for key, text in problem.specification.text.get("outputs", {}).items():
        if not re.fullmatch(NAME, key):
            raise ProblemError(f"'{key}' cannot be an output's name; use letters, digits and '_'.")
        output, imaginary = problem.specification.expression(text, problem.values, layout)
        if imaginary != 0:
            raise ProblemError(
                f"The output '{key}' is complex; take its re(...), im(...) or abs(...)."
            )
        for axis in problem.free_axes(output):
            if axis != time:
                raise ProblemError(
                    f"The output '{key}' still depends on {axis}; take its integral(...), or its "
                    f"value(... at {axis} = ...)."
                )
        if problem.region is not None:
            with quoting(text):
                problem.region.check_edges(output)
        yield key, output


def _measured_series(problem: LocalProblem, measurements: Measurements) -> tuple[Series, ...]:
    """The measurements by quantity, if they can determine the unknowns."""
    names, box = problem.specification.measurable, problem.specification.box(problem.values)
    found = []
    for name in filter(measurements.columns.__contains__, dict.fromkeys(names)):
        options = [f"{SIGMA}_{name}", *([] if SIGMA in (*names, *box.axes) else [SIGMA])]
        sigma = next((column for column in options if column in measurements.columns), None)
        series = measurements.series(name, problem.free_axes(problem.measured(name)), box, sigma)
        if len(series.values):
            found.append(series)
    if not found:
        raise ProblemError(f"{measurements.source} holds no measurement; its cells are empty.")
    lacking = [series.name for series in found if series.sigmas is None]
    if 0 < len(lacking) < len(found):
        raise ProblemError(
            f"{measurements.source} gives the noise of some columns only; add {SIGMA}_{lacking[0]}."
        )
    for series in found:
        _check_inside(problem, measurements, series)
    _check_unknowns_appear(problem, [problem.measured(series.name) for series in found])
    return tuple(found)


def _check_inside(problem: LocalProblem, measurements: Measurements, series: Series) -> None:
    names = [axis.name for axis in problem.scope.space]
    if problem.region is not None and set(names) <= series.points.keys():
        points = np.stack([series.points[name] for name in names], axis=1)
        for k in np.flatnonzero(problem.region.coarse.locate(points)[0] < 0)[:1]:
            where = ", ".join(f"{name} = {series.points[name][k]:.10g}" for name in names)
            text = f"{where} is outside the region; on a curved wall, give more digits"
            raise measurements.fault(measurements.rows_of(series.name)[k], text)


def _check_unknowns_appear(problem: LocalProblem, measured: list[Expr]) -> None:
    expressions = [*(statement.residual for statement in problem.statements), *measured]
    used = problem.values.origins(problem.shaping.union(*(e.free_symbols for e in expressions)))
    for name, unknown in problem.specification.to_fit.items():
        if Symbol(name) not in used:
            raise ProblemError(
                f"The unknown '{unknown.label}' appears in no equation and no condition, so "
                "nothing can determine it; use it, or remove it."
            )
