"""A moving picture of a solution on two axes in space."""

from pathlib import Path

import numpy as np

from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.io.files import atomic
from dualnn.plots.figures import colour_scale, finished, panels
from dualnn.plots.views import View

FRAMES = 31
FRAME_MILLISECONDS = 100
MOST_FIELDS = 4


def can_animate(fields: Fields) -> bool:
    return len(fields.box.axes) == 3 and fields.problem.time is not None


def animate(fields: Fields, title: str, path: str | Path) -> None:
    """A GIF of the user's first few fields, each with one colour scale for all of the time."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg  # slow to import
    from PIL import Image

    if not can_animate(fields) or Path(path).suffix != ".gif":
        raise ProblemError(
            "An animation needs two axes in space, one in time, and the suffix .gif."
        )
    view, names = View.of(fields, FRAMES), fields.problem.user_fields[:MOST_FIELDS]
    values = view.values(fields.real_values)
    figure, (row,) = panels(1, len(names), view.height)
    scales = [colour_scale(values[name]) for name in names]
    canvas, frames = FigureCanvasAgg(finished(figure, title, None)), []
    for k, time in enumerate(view.lines[2]):
        images = []
        for name, panel, scale in zip(names, row, scales, strict=True):
            images.append(view.draw_map(panel, values[name][..., k], scale))
            panel.set_title(f"{name} at {view.names[2]} = {time:.3g}")
            if k == 0:
                figure.colorbar(images[-1], ax=panel)
        canvas.draw()
        figure.set_layout_engine("none")  # it stays as the first frame has it
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
        for image in images:
            image.remove()
    with atomic(path) as file:
        frames[0].save(
            file,
            "GIF",
            save_all=True,
            append_images=frames[1:],
            duration=FRAME_MILLISECONDS,
            loop=0,
        )
