"""The result of any solver."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dualnn.dual.piecewise import Piece
from dualnn.errors import ProblemError
from dualnn.problem.box import Array, Box, composite_gauss, grid_points
from dualnn.problem.problem import Problem


@dataclass(eq=False)
class Solution:
    """Primal fields as piecewise polynomials, one piece for each time slice.

    `error_estimate` is the largest relative L² error among the declared fields, and infinite
    where none could be made. `model` is the network of the last slice, if any; it is not saved.
    """

    problem: Problem = field(repr=False)
    pieces: Sequence[Piece] = field(repr=False)
    _: KW_ONLY
    unknowns: int = 0
    loss: float = 0.0
    model: Any = field(default=None, repr=False)
    message: str = ""
    seconds: float = 0.0
    converged: bool = False
    error_estimate: float = float("inf")
    tol: float | None = None
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.names = tuple(self.names) or self.problem.system.names

    @classmethod
    def missing(cls, problem: Problem) -> "Solution":
        """What is left when nothing could be solved: NaN everywhere."""
        ends = tuple(np.array([problem.box.lower, problem.box.upper]).T)
        values = np.full((len(problem.system.fields), *[1] * 2 * len(ends)), np.nan)
        return cls(problem, [Piece(ends, values)])

    @property
    def box(self) -> Box:
        """The part of the domain that was solved."""
        lower = tuple(float(line[0]) for line in self.pieces[0].edges)
        upper = tuple(float(line[-1]) for line in self.pieces[-1].edges)
        return Box(self.problem.box.axes, lower, upper)

    @property
    def whole(self) -> bool:
        """Whether there are values on all of the problem's domain."""
        reached = self.problem.box.to_unit(np.array(self.box.upper)) > 1 - 1e-12
        return bool(reached.all() and np.isfinite(self.pieces[-1].coefficients).all())

    def edges(self, axis: int) -> Array:
        """The cell edges of all slices along an axis."""
        return np.unique(np.concatenate([piece.edges[axis] for piece in self.pieces]))

    def __call__(self, /, **coordinates: ArrayLike) -> dict[str, Array]:
        """Every field and derivative field at coordinates that broadcast together."""
        box = self.box
        if set(coordinates) != set(box.axes):
            raise ProblemError(f"Give exactly the coordinates {', '.join(box.axes)}, by name.")
        try:
            lines = np.broadcast_arrays(*(np.asarray(coordinates[a], float) for a in box.axes))
        except (TypeError, ValueError) as error:
            raise ProblemError(f"Coordinates must be numbers that broadcast: {error}") from None
        points = np.stack([line.ravel() for line in lines], axis=1)
        outside = ~(np.abs(box.to_unit(points) - 0.5) <= 0.5 + 1e-12)
        for row, axis in np.argwhere(outside)[:1]:
            raise ProblemError(
                f"{box.axes[axis]} = {points[row, axis]:g} is outside the solved domain "
                f"[{box.lower[axis]:g}, {box.upper[axis]:g}]."
            )
        owner = np.zeros(len(points), dtype=int)
        if len(self.pieces) > 1:
            time = box.axes.index("t")
            ends = [piece.edges[time][-1] for piece in self.pieces[:-1]]
            owner = np.searchsorted(ends, points[:, time])
        values = np.empty((len(points), len(self.names)))
        for index in np.unique(owner):
            values[owner == index] = self.pieces[index](points[owner == index])
        return {name: values[:, m].reshape(lines[0].shape) for m, name in enumerate(self.names)}

    def errors(self) -> dict[str, dict[str, float]]:
        """Relative L² and maximum errors against the problem's `exact`, if it has one."""
        if not self.problem.has_exact:
            return {}
        box = self.box
        sums: dict[str, Array] = {}
        for piece in self.pieces:
            rules = [
                composite_gauss(line, max(modes + 4, 24 // (len(line) - 1)))
                for line, modes in zip(piece.edges, piece.modes, strict=True)
            ]
            lines = [points for points, _ in rules]
            weights = grid_points([weights for _, weights in rules]).prod(axis=1)
            exact = self.problem.exact_values(grid_points(lines))
            for name, values in zip(self.names, piece.on_grid(lines), strict=True):
                if name in exact:
                    squares = np.array([values.ravel() - exact[name], exact[name]]) ** 2
                    sums[name] = sums.get(name, 0) + squares @ weights
        counts = [(2001,), (201, 101), (41, 41, 21)][len(box.axes) - 1]
        points = grid_points(list(map(np.linspace, box.lower, box.upper, counts)))
        exact, found = (
            self.problem.exact_values(points),
            self(**dict(zip(box.axes, points.T, strict=True))),
        )
        return {
            name: {
                "rel_l2": float(np.sqrt(error / (norm or box.volume))),
                "max": float(np.abs(found[name] - exact[name]).max()),
            }
            for name, (error, norm) in sums.items()
        }

    def save(self, path: str | Path) -> None:
        """Write a self-contained checkpoint, which `dualnn.load` reads."""
        from dualnn.solvers.checkpoint import save

        save(path, self)

    def plot(self, path: str | Path | None = None) -> Any:
        """A matplotlib figure of the declared fields, also saved if a path is given."""
        from dualnn.app.plots import plot_solution

        return plot_solution(self, path)

    def export(self, path: str | Path, points: int = 101) -> None:
        """Write the fields on a uniform grid as .npz, .csv or .vtk."""
        from dualnn.app.export import export_solution

        export_solution(self, path, points)
