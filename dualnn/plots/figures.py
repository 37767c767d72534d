"""The parts of a picture: figures, colour scales, curves and maps."""

from collections.abc import Sequence
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.io.files import atomic

PANEL_INCHES = (4.2, 3.2)
MOST_TICKS = 6
SIGNED = 0.02
"""Values count as signed if they pass zero by this share of their largest magnitude."""


@cache
def _figure_class() -> Any:
    from matplotlib.figure import Figure  # slow to import, and a solve does not need it

    class NotebookFigure(Figure):
        """Shows itself in Jupyter, which otherwise only pyplot's figures do."""

        def _repr_png_(self) -> bytes:
            self.savefig(picture := BytesIO(), format="png")
            return picture.getvalue()

    return NotebookFigure


def panels(rows: int, columns: int, height: float = PANEL_INCHES[1]) -> tuple[Any, Any]:
    """A figure outside pyplot's global state, and its (rows, columns) axes."""
    figure = _figure_class()(
        figsize=(PANEL_INCHES[0] * columns, height * rows), layout="constrained"
    )
    axes = figure.subplots(rows, columns, squeeze=False)
    for panel in axes.flat:
        panel.locator_params(axis="x", nbins=MOST_TICKS)
    return figure, axes


def finished(figure: Any, title: str, path: str | Path | None) -> Any:
    """The figure with a title that is plain text, saved if a path is given."""
    figure.suptitle(title, fontsize="medium", parse_math=False)
    if path is not None:
        path = Path(path) if Path(path).suffix else Path(f"{path}.png")
        kind, known = path.suffix[1:].lower(), figure.canvas.get_supported_filetypes()
        if kind not in known:
            raise ProblemError(f"A picture needs a suffix among {', '.join(known)}, not '{kind}'.")
        with atomic(path) as file:
            figure.savefig(file, format=kind)
    return figure


def colour_scale(values: Array, is_error: bool = False) -> dict[str, Any]:
    """A diverging map about zero for signed values and for errors, and else a sequential one."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    largest = max(-low, high)
    if is_error or min(-low, high) > SIGNED * largest:
        return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def draw_map(
    panel: Any,
    axes: Sequence[str],
    lines: Sequence[Array],
    values: Array,
    scale: dict[str, Any],
    true_aspect: bool = False,
) -> Any:
    """Values (n, m) on the grid of two lines, which need not be even. Returns the image."""
    edges = [np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]]) for x in lines[:2]]
    image = panel.pcolorfast(*edges, values.T, **scale)
    panel.set(xlabel=axes[0], ylabel=axes[1], aspect="equal" if true_aspect else "auto")
    return image


def draw(
    panel: Any, axes: Sequence[str], lines: Sequence[Array], values: Array, title: str
) -> None:
    """A curve (n,) or a map (n, m) on the grid of `lines`."""
    if len(lines) == 1:
        panel.plot(lines[0], values)
    else:
        panel.figure.colorbar(draw_map(panel, axes, lines, values, colour_scale(values)), ax=panel)
    panel.set(xlabel=axes[0], title=title)
