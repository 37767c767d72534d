"""Pictures of a solution: curves, maps, or maps at three cuts, by the number of axes."""

from collections.abc import Sequence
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
        mesh = panel.pcolormesh(*lines, values.T, shading="nearest")
        panel.figure.colorbar(mesh, ax=panel)
        panel.set_ylabel(axes[1])
    panel.set(xlabel=axes[0], title=title)


def plot_solution(solution: Solution) -> Figure:
    """One row for each declared field, with its error where an exact solution is given."""
    box, problem = solution.box, solution.problem
    order = sorted(range(len(box.axes)), key=lambda axis: box.axes[axis] == "t")
    names = [box.axes[axis] for axis in order]
    counts = [(2001,), (161, 161), (101, 101, 3)][len(order) - 1]
    lines = [np.linspace(box.lower[a], box.upper[a], n) for a, n in zip(order, counts, strict=True)]
    grid = dict(zip(names, np.meshgrid(*lines, indexing="ij"), strict=True))
    values = solution(**grid)
    exact = problem.exact_values(np.stack([grid[axis].ravel() for axis in box.axes], axis=1))
    columns = 3 if len(order) == 3 else len(order) + problem.has_exact
    figure, rows = panels(len(problem.fields), columns)
    for field, row in zip(problem.fields, rows, strict=True):
        if len(order) == 3:
            for k, cut in enumerate(lines[2]):
                title = f"{field} at {names[2]} = {cut:.3g}"
                draw(row[k], names, lines[:2], values[field][..., k], title)
            continue
        draw(row[0], names, lines, values[field], field)
        if len(order) == 2:
            for k in range(0, counts[1], 40):
                row[1].plot(lines[0], values[field][:, k], label=f"{names[1]} = {lines[1][k]:.3g}")
            row[1].set(xlabel=names[0], title=field)
            row[1].legend(fontsize="small")
        if field in exact:
            error = values[field] - exact[field].reshape(counts)
            draw(row[-1], names, lines, error, f"error in {field}")
    verdict = "" if solution.converged else ", not converged"
    figure.suptitle(f"{problem.name}: estimated error {solution.error_estimate:.1e}{verdict}")
    return figure
