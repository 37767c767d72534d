"""The streamlines of a flow, over a map."""

from typing import Any

import numpy as np

from dualnn.io.vectors import velocities
from dualnn.plots.views import View

POINTS = 300
"""The velocity is taken on a grid with so many points along the longer axis."""
STYLE = {"color": "0.15", "linewidth": 0.5, "arrowsize": 0.6, "density": 1.1}


def draw_streamlines(panel: Any, view: View, cut: dict[str, float]) -> None:
    """Nothing is drawn unless it is a flow. In a solid, it is the motion along the cut."""
    fields, axes = view.fields, view.names[:2]
    if not (names := velocities(fields.problem)) or not view.is_plane:
        return
    longest = max(map(np.ptp, view.lines[:2]))
    lines = [
        np.linspace(line[0], line[-1], max(POINTS // 10, int(POINTS * np.ptp(line) / longest)))
        for line in view.lines[:2]
    ]
    grid = dict(zip(axes, np.ix_(*lines), strict=True))
    found = fields.real_values(**grid, **cut, **fields.nan_outside)
    parts = [np.ma.masked_invalid(found[names[axis]].T) for axis in axes]
    limits = {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
    panel.streamplot(*lines, *parts, **STYLE)
    panel.set(**limits)
