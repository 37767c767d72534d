"""The quantities that a problem asks for or has measured: its outputs and its series."""

import re
from collections.abc import Iterator

import numpy as np
from sympy import Expr, Symbol

from dualnn.analysis.local.problem import LocalProblem
from dualnn.errors import ProblemError
from dualnn.language.data.measurements import SIGMA, Measurements, Series
from dualnn.language.locations import Layout
from dualnn.language.parsing.parser import NAME
from dualnn.language.statements import quoting


def read_outputs(problem: LocalProblem, layout: Layout) -> Iterator[tuple[str, Expr]]:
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


def measured_series(problem: LocalProblem, measurements: Measurements) -> tuple[Series, ...]:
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
