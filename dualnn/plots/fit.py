"""Pictures of a fit: the measurements over it, their residuals, and the functions found."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import predicted
from dualnn.language.data.measurements import Series
from dualnn.language.data.splines import Spline
from dualnn.plots.figures import colour_scale, draw, finished, panels

MOST_CURVES = 10
"""Up to so many sensors or profiles get a curve each."""
MOST_MARKS = 5000
CURVE_POINTS = 400
MAP_POINTS = 60
CONSTANTS_IN_A_LINE = 3
BAND = 1.96
"""So many standard errors to either side hold 95 %."""


def plot_fit(
    fields: Fields,
    estimates: Mapping[str, float | Spline],
    errors: Mapping[str, Any],
    title: str,
    path: str | Path | None,
) -> Any:
    problem = fields.problem
    if not problem.to_fit:
        raise ProblemError("There is no fit to draw; the problem needs 'data' and 'unknowns'.")
    splines = {name: value for name, value in estimates.items() if isinstance(value, Spline)}
    figure, rows = panels(len(problem.series) + len(splines), 2)
    for series, row in zip(problem.series, rows, strict=False):
        count = len(series.values)
        chosen = np.random.default_rng(0).permutation(count)[:MOST_MARKS]
        if fields.whole:
            _draw_series(fields, series.only(np.sort(chosen)), *row)
        else:
            _draw_unfitted(series.only(np.sort(chosen)), *row)
    for (name, spline), row in zip(splines.items(), rows[len(problem.series) :], strict=True):
        unknown = problem.to_fit[name]
        _draw_function(spline, errors.get(name), unknown.arguments, unknown.label, row)
    constants = [
        f"{name} = {value:.6g}" + (f" ± {errors[name]:.2g}" if name in errors else "")
        for name, value in estimates.items()
        if name not in splines
    ]
    starts = range(0, len(constants), CONSTANTS_IN_A_LINE)
    lines = [",  ".join(constants[start : start + CONSTANTS_IN_A_LINE]) for start in starts]
    return finished(figure, "\n".join([title, *lines]), path)


def _draw_unfitted(series: Series, panel: Any, residuals: Any) -> None:
    """The readings alone, along their last axis."""
    *_, (axis, line) = ("row", np.arange(len(series.values))), *series.points.items()
    panel.plot(line, series.values, ".", markersize=4)
    panel.set(title=f"{series.name}, with no solution to compare", xlabel=axis)
    residuals.set_visible(False)


def _draw_series(fields: Fields, series: Series, panel: Any, residuals: Any) -> None:
    """Along the axis that leaves few curves; failing that, against the fitted values."""
    found = predicted(fields, series)
    misses = (series.values - found) / (1 if series.sigmas is None else series.sigmas)
    panel.set_title(series.name)
    residuals.set_title("residuals" if series.sigmas is None else "residuals over sigma")
    residuals.axhline(0, color="0.6", linewidth=0.6)
    groups = {axis: _groups(series, axis) for axis in series.points}
    axis = min(groups, key=lambda name: groups[name].max(), default=None)
    if axis is None or groups[axis].max() >= MOST_CURVES:
        panel.plot(found, series.values, ".", markersize=2)
        panel.axline((found[0], found[0]), slope=1, color="0.2", linewidth=0.6)
        panel.set(xlabel="fitted", ylabel="measured")
        _draw_scattered(series, found, misses, residuals)
        return
    index = fields.box.axes.index(axis)
    line = np.linspace(fields.box.lower[index], fields.box.upper[index], CURVE_POINTS)
    for group in range(groups[axis].max() + 1):
        curve_data = series.only(groups[axis] == group)
        style = {"color": f"C{group}", "markersize": 4}
        fixed = {name: values[0] for name, values in curve_data.points.items() if name != axis}
        points = fixed | {axis: line} | fields.nan_outside
        curve = predicted(fields, replace(curve_data, points=points, values=0 * line))
        label = ", ".join(f"{name} = {value:.4g}" for name, value in fixed.items())
        panel.plot(line, curve, linewidth=1, label=label, **style)
        panel.plot(curve_data.points[axis], curve_data.values, ".", **style)
        residuals.plot(curve_data.points[axis], misses[groups[axis] == group], ".", **style)
    if len(series.points) > 1:
        panel.legend(fontsize="small")
    panel.set_xlabel(axis)
    residuals.set_xlabel(axis)


def _groups(series: Series, axis: str) -> Array:
    """Numbers (n,) that are equal for the points on one line along an axis."""
    others = [0 * series.values, *(line for name, line in series.points.items() if name != axis)]
    return np.unique(np.transpose(others), axis=0, return_inverse=True)[1].ravel()


def _draw_scattered(series: Series, found: Array, misses: Array, panel: Any) -> None:
    if len(series.points) != 2:
        panel.plot(found, misses, ".", markersize=2)
        panel.set_xlabel("fitted")
        return
    panel.lines[0].remove()
    marks = panel.scatter(*series.points.values(), c=misses, s=8, **colour_scale(misses, True))
    panel.figure.colorbar(marks, ax=panel)
    panel.set(**dict(zip(("xlabel", "ylabel"), series.points, strict=True)))


def _draw_function(
    spline: Spline, error: Any, names: tuple[str, ...], label: str, row: Any
) -> None:
    """A third argument is held at its middle."""
    count = CURVE_POINTS if len(names) == 1 else MAP_POINTS
    lines = spline.lines(count)[:2]
    arguments = [*np.ix_(*lines), *spline.ranges[2:].mean(axis=1)]
    values = spline(*arguments)
    draw(row[0], names, lines, values, label)
    if error is None or not np.isfinite(band := error(*arguments)).all():
        row[0].set_title(label if error is None else f"{label}, with an infinite standard error")
        row[1].set_visible(False)
        return
    draw(row[1], names, lines, band, "its standard error")
    if len(names) == 1:
        row[0].fill_between(lines[0], values - BAND * band, values + BAND * band, alpha=0.3)
        row[0].set_title(f"{label}, with its 95 % band")
