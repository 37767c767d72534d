"""Pictures of a solution: curves, maps, or maps at three cuts, by the number of axes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dualnn.geometry.polynomials import Array
from dualnn.results.fields import Fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GRID = ((2001,), (161, 161), (81, 81, 3))
"""The points drawn along each axis, by the number of axes."""
PROFILES = 5


def panels(rows: int, columns: int) -> tuple["Figure", Any]:
    """A figure outside pyplot's global state, and its (rows, columns) axes."""
    from matplotlib.figure import Figure  # slow to import, and a solve does not need it

    figure = Figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw(
    panel: Any, axes: Sequence[str], lines: Sequence[Array], values: Array, title: str
) -> None:
    """A curve (n,) or a map (n, m) on the grid of `lines`."""
    if len(lines) == 1:
        panel.plot(lines[0], values)
    else:
        mesh = panel.imshow(
            values.T, origin="lower", aspect="auto", extent=[*lines[0][[0, -1]], *lines[1][[0, -1]]]
        )
        panel.figure.colorbar(mesh, ax=panel)
        panel.set_ylabel(axes[1])
    panel.set(xlabel=axes[0], title=title)


def plot_fields(
    fields: Fields,
    function: Callable[..., dict[str, Array]],
    title: str,
    path: str | Path | None,
    prefix: str = "",
    exact: bool = False,
) -> "Figure":
    """One row for each declared field of a function on the domain of `fields`.

    With `exact`, the last column is its difference from the problem's exact solution.
    """
    box, problem = fields.box, fields.problem
    time = "t" if problem.time is None else box.axes[problem.time]
    order = sorted(range(len(box.axes)), key=lambda axis: box.axes[axis] == time)
    names = [box.axes[axis] for axis in order]
    counts = GRID[len(order) - 1]
    lines = [np.linspace(box.lower[a], box.upper[a], n) for a, n in zip(order, counts, strict=True)]
    grid = dict(zip(names, np.meshgrid(*lines, indexing="ij"), strict=True))
    values = function(**grid)
    known = {}
    if exact:
        known = problem.exact_values(np.stack([grid[axis].ravel() for axis in box.axes], axis=1))
    columns = len(order) + 1 if known else len(order)
    figure, rows = panels(len(problem.fields), min(columns, 3))
    for field, row in zip(problem.fields, rows, strict=True):
        label = prefix + field
        if len(order) == 3:
            _draw_cuts(row, names, lines, values[field], label)
            continue
        draw(row[0], names, lines, values[field], label)
        if len(order) == 2:
            _draw_profiles(row[1], names, lines, values[field], label)
        if field in known:
            error = values[field] - known[field].reshape(counts)
            draw(row[-1], names, lines, error, f"error in {field}")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    if path is not None:
        figure.savefig(path)
    return figure


def _draw_cuts(
    row: Sequence[Any], axes: Sequence[str], lines: Sequence[Array], values: Array, title: str
) -> None:
    """A map of values (n, m, cuts) at each cut across the third axis."""
    for k, cut in enumerate(lines[2]):
        draw(row[k], axes, lines[:2], values[..., k], f"{title} at {axes[2]} = {cut:.3g}")


def _draw_profiles(
    panel: Any, axes: Sequence[str], lines: Sequence[Array], values: Array, title: str
) -> None:
    """Curves of values (n, m) along the first axis, at a few places on the second."""
    for k in np.linspace(0, len(lines[1]) - 1, PROFILES).astype(int):
        panel.plot(lines[0], values[:, k], label=f"{axes[1]} = {lines[1][k]:.3g}")
    panel.set(xlabel=axes[0], title=title)
    panel.legend(fontsize="small")
