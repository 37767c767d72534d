"""The streamlines of a flow, over a map."""

from typing import Any

import numpy as np

from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import terms
from dualnn.plots.views import View

POINTS = 300
"""The velocity is taken on a grid with so many points along the longer axis."""
STYLE = {"color": "0.15", "linewidth": 0.5, "arrowsize": 0.6, "density": 1.1}


def velocities(problem: Problem) -> dict[str, str]:
    """The velocity's field along each axis in space, if an equation holds its divergence."""
    space = [index for index, axis in enumerate(problem.box.axes) if axis != "t"]
    for equation in problem.equations if len(space) > 1 else ():
        derivatives = {term[:2] for term in terms(equation.residual, problem) if any(term.orders)}
        along = {orders.index(1): field for field, orders in derivatives if sum(orders) == 1}
        if sorted(along) == space and len(derivatives) == len(set(along.values())) == len(space):
            return {problem.box.axes[axis]: problem.fields[along[axis]] for axis in space}
    return {}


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
