"""Pictures of a solution: curves, maps, or maps at three cuts, by the number of axes."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from dualnn.problem.box import Array
from dualnn.solvers.solution import Solution


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    """A figure outside pyplot's global state, and its (rows, columns) axes."""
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
    solution: Solution,
    function: Callable[..., dict[str, Array]],
    title: str,
    path: str | Path | None,
    prefix: str = "",
    exact: bool = False,
) -> Figure:
    """One row for each declared field of a function on a solution's domain.

    With `exact`, the last column is its difference from the problem's exact solution.
    """
    box, problem = solution.box, solution.problem
    order = sorted(range(len(box.axes)), key=lambda axis: box.axes[axis] == "t")
    names = [box.axes[axis] for axis in order]
    counts = [(2001,), (161, 161), (81, 81, 3)][len(order) - 1]
    lines = [np.linspace(box.lower[a], box.upper[a], n) for a, n in zip(order, counts, strict=True)]
    grid = dict(zip(names, np.meshgrid(*lines, indexing="ij"), strict=True))
    values, points = function(**grid), np.stack([grid[axis].ravel() for axis in box.axes], axis=1)
    known = problem.exact_values(points) if exact else {}
    figure, rows = panels(len(problem.fields), min(len(order) + bool(known), 3))
    for field, row in zip(problem.fields, rows, strict=True):
        label = prefix + field
        if len(order) == 3:
            for k, cut in enumerate(lines[2]):
                cut_at = f"{label} at {names[2]} = {cut:.3g}"
                draw(row[k], names, lines[:2], values[field][..., k], cut_at)
            continue
        draw(row[0], names, lines, values[field], label)
        if len(order) == 2:
            for k in range(0, counts[1], 40):
                row[1].plot(lines[0], values[field][:, k], label=f"{names[1]} = {lines[1][k]:.3g}")
            row[1].set(xlabel=names[0], title=label)
            row[1].legend(fontsize="small")
        if field in known:
            error = values[field] - known[field].reshape(counts)
            draw(row[-1], names, lines, error, f"error in {field}")
    figure.suptitle(title, fontsize="medium", parse_math=False)
    if path is not None:
        figure.savefig(path)
    return figure


def plot_solution(solution: Solution, path: str | Path | None) -> Figure:
    """The fields, with their errors where an exact solution is given."""
    verdict = f"estimated error {solution.error_estimate:.1e}"
    if not np.isfinite(solution.error_estimate):
        verdict = "error unknown"
    title = f"{solution.problem.name}: {verdict}{'' if solution.converged else ', not converged'}"
    return plot_fields(solution, solution, title, path, exact=True)
