"""A picture of a problem's region, before anything is solved."""

from pathlib import Path
from typing import Any

from dualnn.analysis.problem import Problem
from dualnn.errors import ProblemError
from dualnn.evaluation.lattice import strokes
from dualnn.plots.figures import finished, panels

INCHES = (7.0, 5.0)
LINE_INCHES = 0.2
"""The figure is so much higher for each line of its legend."""
LONGEST_LINE = 90


def plot_region(problem: Problem, path: str | Path | None = None) -> Any:
    """A matplotlib figure of a region's coarse mesh, and of its boundary with the conditions.

    Args:
        problem: one on a region. Its conditions need not be complete.
        path: where to save the figure, if anywhere.

    Example:
        >>> disc = Problem(
        ...     domain={"x": [-1, 1], "y": [-1, 1]}, region="circle(0, 0, 1)", fields=["u"],
        ...     equations=["laplacian(u) = 1"], conditions=["u = 0 on boundary"],
        ... )
        >>> plot_region(disc).legends[0].texts[0].get_text()
        'u = 0 on boundary'
    """
    if not isinstance(problem, Problem) or problem.region is None:
        raise ProblemError("plot_region() takes a Problem that has 'shapes' or a 'region'.")
    cells, coarse = problem.region.mesh, problem.region.coarse
    figure, [[panel]] = panels(1, 1)
    panel.plot(*strokes(cells, *cells.within(~coarse.outlined)), color="0.8", linewidth=0.5)
    parts = []
    for boundary in problem.region_boundaries:
        texts = [condition.text[:LONGEST_LINE] for condition in boundary.conditions]
        parts.append((boundary.edges, texts or ["no condition"]))
    styles: list[dict[str, Any]] = [{"linewidth": 2.5}] * len(parts)
    if (inner := coarse.outlined & ~coarse.is_boundary).any():
        parts.append(
            (inner, ["an interface or a periodic face" if problem.periodic else "an interface"])
        )
        styles.append({"color": "0.2", "linewidth": 1, "linestyle": "--"})
    lines = [
        panel.plot(*strokes(cells, *cells.within(marks)), **style)[0]
        for (marks, _), style in zip(parts, styles, strict=True)
    ]
    labels = ["\n".join(dict.fromkeys(texts)) for _, texts in parts]
    for text in figure.legend(lines, labels, loc="outside lower center", fontsize="small").texts:
        text.set_parse_math(False)
    first, second = problem.scope.space
    panel.set(xlabel=first.name, ylabel=second.name, aspect="equal")
    legend_lines = sum(len(texts) for _, texts in parts)
    figure.set_size_inches(INCHES[0], INCHES[1] + LINE_INCHES * legend_lines)
    return finished(figure, problem.name, path)
