"""Pictures of a solution: curves, maps, or maps at three cuts, by the number of axes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import Output
from dualnn.plots.figures import colour_scale, finished, panels
from dualnn.plots.streamlines import draw_streamlines
from dualnn.plots.views import CUTS, MESH_STYLE, Named, View, cut_positions

PROFILES = 5
ALIKE = 30
"""Curves share a panel while their sizes are within this factor of the largest."""


def plot_fields(
    fields: Fields,
    function: Named,
    title: str,
    path: str | Path | None,
    are_errors: bool = False,
    exact: bool = False,
    mesh: bool = False,
) -> Any:
    """The user's fields of a function on the domain of `fields`, which may be their errors.

    With `exact`, its difference from the problem's exact solution is drawn too.
    """
    if not np.isfinite(fields.pieces[0].coefficients).any():
        figure, [[panel]] = panels(1, 1)
        panel.set_axis_off()
        panel.text(0.5, 0.5, "Nothing was solved.", horizontalalignment="center")
        return finished(figure, title, path)
    view = View.of(fields)
    names, found = fields.problem.user_fields, view.values(function)
    known = view.values(view.exact) if exact and fields.problem.has_exact else {}
    values = {name: found[name] for name in names}
    errors = {f"error in {k}": array - known[k] for k, array in values.items() if k in known}
    if are_errors:
        values, errors = {}, {f"error in {name}": array for name, array in values.items()}
    if len(view.order) == 2:
        return finished(_maps(view, values, errors, mesh, function), title, path)
    layout = _curves if len(view.order) == 1 else _cuts
    return finished(layout(view, values, errors, mesh), title, path)


def _curves(view: View, values: dict[str, Array], errors: dict[str, Array], mesh: bool) -> Any:
    """Fields of about one size share a panel, and the errors share another."""
    groups: list[dict[str, Array]] = []
    sizes = {name: np.nan_to_num(np.abs(curve)).max() for name, curve in values.items()}
    for name in sorted(values, key=lambda name: -sizes[name]):
        if not groups or ALIKE * sizes[name] < max(map(sizes.__getitem__, groups[-1])):
            groups.append({})
        groups[-1][name] = values[name]
    groups += [errors] if errors else []
    figure, rows = panels(-(-len(groups) // 3), min(len(groups), 3))
    for panel, group in zip(rows.flat, groups, strict=False):
        curves = [panel.plot(view.lines[0], curve)[0] for curve in group.values()]
        panel.set(xlabel=view.names[0], title=", ".join(group) if len(group) < 3 else "")
        if len(group) > 1:
            panel.legend(curves, list(group), fontsize="small")
    for panel in rows.flat[len(groups) :]:
        panel.set_visible(False)
    if mesh:  # as ticks along the foot of the first panel
        first = rows[0, 0]
        first.vlines(
            view.fields.edges(0), 0, 0.03, transform=first.get_xaxis_transform(), **MESH_STYLE
        )
    return figure


def _maps(
    view: View, values: dict[str, Array], errors: dict[str, Array], mesh: bool, function: Named
) -> Any:
    """A row for each field: its map, its profiles and its error. The first row ends in the mesh."""
    drawn = values or errors
    columns = 2 + (1 if values and errors else 0)
    figure, rows = panels(len(drawn), columns + 1 if mesh else columns, view.height)
    across = view.lines[1]
    positions = np.linspace(across[0], across[-1], PROFILES)
    if view.fields.problem.region is not None:  # it may only touch the ends
        positions = np.linspace(across[0], across[-1], PROFILES + 2)[1:-1]
    positions = cut_positions(view.fields, view.order[1], positions)
    profiles = view.on_grid(function, [view.lines[0], positions])
    for name, field, row in zip(drawn, view.fields.problem.user_fields, rows, strict=True):
        _map_with_scale(view, row[0], drawn[name], name, is_error=not values)
        for position, profile in zip(positions, profiles[field].T, strict=True):
            row[1].plot(view.lines[0], profile, label=f"{position:.3g}")
        row[1].set(xlabel=view.names[0], title=name)
        row[1].legend(fontsize="small", title=view.names[1])
        if (label := f"error in {name}") in errors:
            _map_with_scale(view, row[2], errors[label], label, is_error=True)
    if values:
        draw_streamlines(rows[-1, 0], view, {})
    if mesh:
        view.draw_mesh(rows[0, -1])
    for panel in rows.flat:
        panel.set_visible(panel.has_data())
    return figure


def _map_with_scale(view: View, panel: Any, values: Array, title: str, is_error: bool) -> None:
    panel.figure.colorbar(view.draw_map(panel, values, colour_scale(values, is_error)), ax=panel)
    panel.set_title(title)


def _cuts(view: View, values: dict[str, Array], errors: dict[str, Array], mesh: bool) -> Any:
    """A row of cuts for each field and each error, with one colour scale along it."""
    drawn = values | errors
    figure, rows = panels(len(drawn), CUTS + 1 if mesh else CUTS, view.height)
    for (name, array), row in zip(drawn.items(), rows, strict=True):
        scale = colour_scale(array, is_error=name in errors)
        for k in range(CUTS):
            cut = array[:, :, 0, k] if array.ndim == 4 else array[..., k]
            image = view.draw_map(row[k], cut, scale)
            where = ", ".join(f"{axis} = {position:.3g}" for axis, position in view.cut(k).items())
            row[k].set_title(f"{name} at {where}")
            if values and name == view.fields.problem.user_fields[-1]:
                draw_streamlines(row[k], view, view.cut(k))
        figure.colorbar(image, ax=list(row[:CUTS]))
    if mesh:
        view.draw_mesh(rows[0, -1])
    for panel in rows.flat:
        panel.set_visible(panel.has_data())
    return figure


def plot_outputs(
    problem: Problem, outputs: Mapping[str, Output], title: str, path: str | Path | None
) -> Any:
    """For each output that depends on time, its curve above that of its estimated error."""
    drawn = {name: output for name, output in outputs.items() if output.times is not None}
    if not drawn:
        raise ProblemError(
            "No output depends on time; add one, as in outputs: {mean: integral(u)}."
        )
    figure, rows = panels(2, len(drawn), height=2.4)
    for (name, output), (above, below) in zip(drawn.items(), rows.T, strict=True):
        (axis,) = problem.free_axes(problem.outputs[name])
        above.plot(output.times, output.values)
        above.set(title=name)
        if (np.isfinite(output.errors) & (output.errors > 0)).any():
            below.semilogy(output.times, output.errors, color="C3", linewidth=0.8)
        below.set(xlabel=axis, title="estimated error")
    return finished(figure, title, path)
