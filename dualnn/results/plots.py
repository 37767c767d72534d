"""Pictures of a solution: curves, maps, or maps at three cuts, by the number of axes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dualnn.errors import ProblemError
from dualnn.geometry.polynomials import Array
from dualnn.results.fields import Fields
from dualnn.results.figures import PANEL_INCHES, colour_scale, draw_map, finished, panels
from dualnn.results.outputs import Output
from dualnn.system.problem import Problem

POINTS = ((1001, 20_000), (161, 1200), (101, 400))
"""The least and the most points drawn along each axis, by the number of axes."""
CUTS = 3
PROFILES = 5
FAINT = 0.3
"""Even cuts are moved if none has this share of the field's largest magnitude."""
GLIMPSE = 23
"""The points along each other axis at which that is judged."""
ALIKE = 30
"""Curves share a panel while their sizes are within this factor of the largest."""
HEIGHTS = (1.8, 4.0)
"""A row of maps with their true aspect is between so many inches high."""
MESH_STYLE = {"color": "0.25", "linewidth": 0.4}


@dataclass(frozen=True)
class View:
    """The axes of some fields as they are drawn, time last, and the points along each."""

    fields: Fields
    order: list[int]
    lines: list[Array]

    @classmethod
    def of(cls, fields: Fields, cuts: int = CUTS) -> "View":
        box = fields.box
        order = sorted(range(len(box.axes)), key=lambda axis: axis == _time(fields.problem))
        lines = [fields.line(axis, *POINTS[len(order) - 1]) for axis in order]
        if len(order) == 3:
            # A solid is cut inside, since its faces show only their conditions.
            margin = 0 if order[2] == _time(fields.problem) else 1
            places = np.linspace(lines[2][0], lines[2][-1], cuts + 2 * margin)
            lines[2] = _telling(fields, order[2], places[margin : margin + cuts])
        return cls(fields, order, lines)

    @property
    def names(self) -> list[str]:
        return [self.fields.box.axes[axis] for axis in self.order]

    @property
    def is_plane(self) -> bool:
        """Whether the first two axes are in space, and so have a true aspect."""
        return len(self.order) > 1 and self.order[1] != _time(self.fields.problem)

    @property
    def height(self) -> float:
        if not self.is_plane:
            return PANEL_INCHES[1]
        aspect = np.ptp(self.lines[1]) / np.ptp(self.lines[0])
        return float(np.clip(0.75 * PANEL_INCHES[0] * aspect + 0.7, *HEIGHTS))

    def values(self, function: Callable[..., dict[str, Array]]) -> dict[str, Array]:
        return function(**dict(zip(self.names, np.ix_(*self.lines), strict=True)))

    def exact(self) -> dict[str, Array]:
        grid = np.meshgrid(*self.lines, indexing="ij")
        points = np.stack([grid[k].ravel() for k in np.argsort(self.order)], axis=1)
        found = self.fields.problem.exact_values(points)
        return {name: values.reshape(grid[0].shape) for name, values in found.items()}

    def draw_map(self, panel: Any, values: Array, scale: dict[str, Any]) -> Any:
        return draw_map(panel, self.names, self.lines, values, scale, self.is_plane)


def _time(problem: Problem) -> int | None:
    return problem.box.axes.index("t") if "t" in problem.box.axes else problem.time


def _telling(fields: Fields, axis: int, even: Array) -> Array:
    """The `even` places along an axis, unless they fall on the zeros of an oscillation. Then the
    axis is split into as many parts, and each gives the place of its largest values."""
    box = fields.box
    lines = [
        np.linspace(low, high, GLIMPSE) for low, high in zip(box.lower, box.upper, strict=True)
    ]
    fine = fields.line(axis, *POINTS[2])
    lines[axis] = np.append(even, fine)
    values = fields.shown(**dict(zip(box.axes, np.ix_(*lines), strict=True)))[fields.names[0]]
    sizes = np.nan_to_num(np.abs(values)).swapaxes(0, axis).reshape(len(lines[axis]), -1).max(1)
    if sizes[: len(even)].max() >= FAINT * sizes.max():
        return even
    parts = np.array_split(np.arange(len(even), len(sizes)), len(even))
    return lines[axis][[part[sizes[part].argmax()] for part in parts]]


def plot_fields(
    fields: Fields,
    function: Callable[..., dict[str, Array]],
    title: str,
    path: str | Path | None,
    are_errors: bool = False,
    exact: bool = False,
    mesh: bool = False,
) -> Any:
    """The declared fields of a function on the domain of `fields`, which may be their errors.

    With `exact`, its difference from the problem's exact solution is drawn too.
    """
    view = View.of(fields)
    found, known = view.values(function), view.exact() if exact and fields.problem.has_exact else {}
    values = {name: found[name] for name in fields.problem.shown}
    errors = {f"error in {k}": own - known[k] for k, own in values.items() if k in known}
    if are_errors:
        values, errors = {}, {f"error in {name}": own for name, own in values.items()}
    layout = (_curves, _maps, _cuts)[len(view.order) - 1]
    return finished(layout(view, values, errors, mesh), title, path)


def _curves(view: View, values: dict[str, Array], errors: dict[str, Array], mesh: bool) -> Any:
    """Fields of about one size share a panel, and the errors share another."""
    groups: list[dict[str, Array]] = []
    sizes = {name: np.nan_to_num(np.abs(own)).max() for name, own in values.items()}
    for name in sorted(values, key=lambda name: -sizes[name]):
        if not groups or ALIKE * sizes[name] < max(map(sizes.__getitem__, groups[-1])):
            groups.append({})
        groups[-1][name] = values[name]
    groups += [errors] if errors else []
    figure, rows = panels(-(-len(groups) // 3), min(len(groups), 3))
    for panel, group in zip(rows.flat, groups, strict=False):
        curves = [panel.plot(view.lines[0], own)[0] for own in group.values()]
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


def _maps(view: View, values: dict[str, Array], errors: dict[str, Array], mesh: bool) -> Any:
    """A row for each field: its map, its profiles and its error. The first row ends in the mesh."""
    shown = values or errors
    columns = 2 + (1 if values and errors else 0)
    figure, rows = panels(len(shown), columns + 1 if mesh else columns, view.height)
    across = view.lines[1]
    places = _telling(view.fields, view.order[1], np.linspace(across[0], across[-1], PROFILES))
    chosen = np.abs(across - places[:, None]).argmin(axis=1)
    for (name, own), row in zip(shown.items(), rows, strict=True):
        _map_with_scale(view, row[0], own, name, is_error=not values)
        for k in chosen:
            row[1].plot(view.lines[0], own[:, k], label=f"{view.lines[1][k]:.3g}")
        row[1].set(xlabel=view.names[0], title=name)
        row[1].legend(fontsize="small", title=view.names[1])
        if (label := f"error in {name}") in errors:
            _map_with_scale(view, row[2], errors[label], label, is_error=True)
    if mesh:
        _draw_mesh(view, rows[0, -1])
    for panel in rows.flat:
        panel.set_visible(panel.has_data())
    return figure


def _map_with_scale(view: View, panel: Any, values: Array, title: str, is_error: bool) -> None:
    panel.figure.colorbar(view.draw_map(panel, values, colour_scale(values, is_error)), ax=panel)
    panel.set_title(title)


def _cuts(view: View, values: dict[str, Array], errors: dict[str, Array], mesh: bool) -> Any:
    """A row of cuts for each field and each error, with one colour scale along it."""
    shown = values | errors
    figure, rows = panels(len(shown), CUTS + 1 if mesh else CUTS, view.height)
    for (name, own), row in zip(shown.items(), rows, strict=True):
        scale = colour_scale(own, is_error=name in errors)
        for k, cut in enumerate(view.lines[2]):
            image = view.draw_map(row[k], own[..., k], scale)
            row[k].set_title(f"{name} at {view.names[2]} = {cut:.3g}")
        figure.colorbar(image, ax=list(row[:CUTS]))
    if mesh:
        _draw_mesh(view, rows[0, -1])
    for panel in rows.flat:
        panel.set_visible(panel.has_data())
    return figure


def _draw_mesh(view: View, panel: Any) -> None:
    """The cells in the first two axes: of every slice if time is one of them, else of the last."""
    pieces = view.fields.pieces[-1:] if view.is_plane else view.fields.pieces
    strokes = []
    for piece in pieces:
        across, up = (piece.edges[axis] for axis in view.order[:2])
        strokes += [(x, up[0], x, up[-1]) for x in across]
        strokes += [(across[0], y, across[-1], y) for y in up]
    ends = np.pad(np.reshape(strokes, (-1, 2, 2)), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    panel.plot(*ends.reshape(-1, 2).T, **MESH_STYLE)
    panel.margins(0)
    title = "mesh" if len(pieces) == len(view.fields.pieces) else "last mesh"
    panel.set(xlabel=view.names[0], ylabel=view.names[1], title=title)
    panel.set_aspect("equal" if view.is_plane else "auto")


def plot_outputs(
    problem: Problem, outputs: Mapping[str, Output], title: str, path: str | Path | None
) -> Any:
    """For each output that depends on time, its curve above that of its estimated error."""
    shown = {name: output for name, output in outputs.items() if output.times is not None}
    if not shown:
        raise ProblemError(
            "No output depends on time; add one, as in outputs: {mean: integral(u)}."
        )
    figure, rows = panels(2, len(shown), height=2.4)
    for (name, output), (above, below) in zip(shown.items(), rows.T, strict=True):
        (axis,) = problem.free_axes(problem.outputs[name])
        above.plot(output.times, output.values)
        above.set(title=name)
        if (np.isfinite(output.errors) & (output.errors > 0)).any():
            below.semilogy(output.times, output.errors, color="C3", linewidth=0.8)
        below.set(xlabel=axis, title="estimated error")
    return finished(figure, title, path)
