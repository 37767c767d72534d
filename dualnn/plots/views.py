"""Where a solution is evaluated for a picture, and how its maps and its mesh are drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.lattice import Lattice, finest_piece, strokes
from dualnn.mesh.curved import triangles_of
from dualnn.mesh.triangles import Triangles
from dualnn.plots.figures import PANEL_INCHES, draw_map

POINTS = ((1001, 20_000), (161, 1200), (101, 400), (101, 400))
"""The least and the most points drawn along each axis, by the number of axes."""
CUTS = 3
LEAST_AMPLITUDE = 0.3
"""Even cuts are moved if none has this share of the field's largest magnitude."""
COARSE_POINTS = 23
"""The points along each other axis at which that is judged."""
HEIGHTS = (1.8, 4.0)
"""A row of maps with their true aspect is between so many inches high."""
MESH_STYLE = {"color": "0.25", "linewidth": 0.4}

Named = Callable[..., dict[str, Array]]
"""From coordinates by name to fields by name."""


@dataclass(frozen=True)
class View:
    """The axes of some fields as they are drawn, time last, and the points along each."""

    fields: Fields
    order: list[int]
    lines: list[Array]

    @staticmethod
    def of(fields: Fields, cuts: int = CUTS) -> "View":
        box = fields.box
        order = sorted(range(len(box.axes)), key=lambda axis: axis == _time(fields.problem))
        lines = [fields.line(axis, *POINTS[len(order) - 1]) for axis in order]
        if len(order) == 4:  # one cut through the solid, at several times
            lines[2] = cut_positions(fields, order[2], lines[2][[0, -1]].mean(keepdims=True))
            lines[3] = np.linspace(lines[3][0], lines[3][-1], cuts)
        if len(order) == 3:
            # A solid is cut inside, since its faces show only their conditions.
            margin = 0 if order[2] == _time(fields.problem) else 1
            positions = np.linspace(lines[2][0], lines[2][-1], cuts + 2 * margin)
            lines[2] = cut_positions(fields, order[2], positions[margin : margin + cuts])
        return (View if fields.problem.region is None else RegionView)(fields, order, lines)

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

    def on_grid(self, function: Named, lines: list[Array]) -> dict[str, Array]:
        grid = dict(zip(self.names, np.ix_(*lines), strict=True))
        return function(**grid, **self.fields.nan_outside)

    def values(self, function: Named) -> dict[str, Array]:
        """A function's values as `draw_map` takes them, followed by an axis for any cuts."""
        return self.on_grid(function, self.lines)

    def cut(self, index: int) -> dict[str, float]:
        """The coordinates that one of the cuts fixes."""
        pairs = zip(self.names[2:], self.lines[2:], strict=True)
        return {name: line[min(index, len(line) - 1)] for name, line in pairs}

    def exact(self, /, **coordinates: Any) -> dict[str, Array]:
        """The problem's exact fields, as a function like the solution's."""
        grid = np.broadcast_arrays(*(coordinates[axis] for axis in self.fields.box.axes))
        found = self.fields.problem.exact_values(np.stack([line.ravel() for line in grid], axis=1))
        return {name: values.reshape(grid[0].shape) for name, values in found.items()}

    def draw_map(self, panel: Any, values: Array, scale: dict[str, Any]) -> Any:
        return draw_map(panel, self.names, self.lines, values, scale, self.is_plane)

    def draw_mesh(self, panel: Any) -> None:
        """The cells in the first two axes: of all slices if one is time, else of the last."""
        pieces = self.fields.pieces[-1:] if self.is_plane else self.fields.pieces
        segments = []
        for piece in pieces:
            across, up = (piece.edges[axis] for axis in self.order[:2])
            segments += [(x, up[0], x, up[-1]) for x in across]
            segments += [(across[0], y, across[-1], y) for y in up]
        ends = np.pad(
            np.reshape(segments, (-1, 2, 2)), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan
        )
        panel.plot(*ends.reshape(-1, 2).T, **MESH_STYLE)
        panel.margins(0)
        title = "mesh" if len(pieces) == len(self.fields.pieces) else "last mesh"
        panel.set(xlabel=self.names[0], ylabel=self.names[1], title=title)
        panel.set_aspect("equal" if self.is_plane else "auto")


class RegionView(View):
    """Maps are drawn cell by cell, so they show thin layers and small holes."""

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice.of(self.fields)

    def values(self, function: Named) -> dict[str, Array]:
        return self._lattice.values(
            function, **dict(zip(self.names[2:], self.lines[2:], strict=True))
        )

    def draw_map(self, panel: Any, values: Array, scale: dict[str, Any]) -> Any:
        lattice, cells = self._lattice, triangles_of(finest_piece(self.fields).mesh).triangles
        image = panel.tripcolor(
            *lattice.points.T,
            lattice.triangles,
            values,
            shading="gouraud",
            rasterized=True,
            **scale,
        )
        if not panel.lines:
            self._draw_edges(panel, cells, *cells.within(cells.coarse.outlined))
        return image

    def draw_mesh(self, panel: Any) -> None:
        cells = triangles_of(finest_piece(self.fields).mesh).triangles
        self._draw_edges(panel, cells, *np.divmod(np.unique(cells.edges, return_index=True)[1], 3))
        panel.set_title("mesh" if len(self.fields.pieces) == 1 else "finest mesh")

    def _draw_edges(self, panel: Any, cells: Triangles, owners: Array, edges: Array) -> None:
        panel.plot(*strokes(cells, owners, edges), **MESH_STYLE)
        panel.set(xlabel=self.names[0], ylabel=self.names[1], aspect="equal")
        panel.margins(0.01)


def _time(problem: Problem) -> int | None:
    return problem.box.axes.index("t") if "t" in problem.box.axes else problem.time


def cut_positions(fields: Fields, axis: int, even: Array) -> Array:
    """The `even` positions along an axis, unless they fall on the zeros of an oscillation. Then the
    axis is split into as many parts, and each gives the position of its largest values."""
    box = fields.box
    lines = list(np.linspace(box.lower, box.upper, COARSE_POINTS, axis=1))
    fine = fields.line(axis, *POINTS[2])
    lines[axis] = np.append(even, fine)
    grid = dict(zip(box.axes, np.ix_(*lines), strict=True))
    found = fields.real_values(**grid, **fields.nan_outside)
    values = found[fields.names[0]]
    sizes = np.nan_to_num(np.abs(values)).swapaxes(0, axis).reshape(len(lines[axis]), -1).max(1)
    if sizes[: len(even)].max() >= LEAST_AMPLITUDE * sizes.max():
        return even
    parts = np.array_split(np.arange(len(even), len(sizes)), len(even))
    return lines[axis][[part[sizes[part].argmax()] for part in parts]]
