"""A problem's primal fields over all time slices: their values, and their errors."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from dualnn.errors import ProblemError
from dualnn.geometry.box import Box
from dualnn.geometry.polynomials import Array, composite_gauss, grid_points
from dualnn.results.piecewise import Piece
from dualnn.system.problem import Problem
from dualnn.system.scaling import relative_error

MAXIMUM_GRID = ((2001,), (201, 101), (41, 41, 21))
"""The points along each axis at which the maximum error is sought, by the number of axes."""


@dataclass(eq=False)
class Fields:
    """The primal fields `names` as piecewise polynomials, one piece for each time slice."""

    problem: Problem = field(repr=False)
    pieces: Sequence[Piece] = field(repr=False)
    _: KW_ONLY
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.names = tuple(self.names) or self.problem.system.names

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
            # The slices tell their own axis; a loaded problem may lack the callables to do so.
            first, last = self.pieces[0].edges, self.pieces[-1].edges
            time = next(j for j in range(len(first)) if first[j][-1] < last[j][-1])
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
        counts = MAXIMUM_GRID[len(box.axes) - 1]
        points = grid_points(list(map(np.linspace, box.lower, box.upper, counts)))
        exact = self.problem.exact_values(points)
        found = self(**dict(zip(box.axes, points.T, strict=True)))
        return {
            name: {
                "rel_l2": float(np.sqrt(error / (norm or box.volume))),
                "max": float(np.abs(found[name] - exact[name]).max()),
            }
            for name, (error, norm) in self._squared_errors().items()
        }

    def _squared_errors(self) -> dict[str, Array]:
        """For each field in `exact`, the squared L² norms (2,) of its error and of itself."""
        sums: dict[str, Array] = {}
        for piece in self.pieces:
            # More points than the piece has modes, since the error lies in the higher ones.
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
        return sums


def distance(fields: Fields, reference: Fields) -> float:
    """The largest relative L² difference in a declared field, where both are defined."""
    declared = len(fields.problem.fields)
    sums = np.zeros((2, declared))
    for piece, own in product(reference.pieces, fields.pieces):
        rules = _common_rules(piece, own)
        if rules is None:
            continue
        lines, weights = zip(*rules, strict=True)
        truth, found = (p.first(declared).on_grid(lines) for p in (piece, own))
        squares = np.array([found - truth, truth]).reshape(*sums.shape, -1) ** 2
        sums += squares @ grid_points(weights).prod(axis=1)
    errors, norms = np.sqrt(sums)
    return relative_error(fields.problem, errors, norms)


def _common_rules(one: Piece, other: Piece) -> list[tuple[Array, Array]] | None:
    """Per axis, a Gauss rule that is exact for both pieces where they overlap, if they do."""
    rules = []
    for axis, (ours, theirs) in enumerate(zip(one.edges, other.edges, strict=True)):
        low, high = max(ours[0], theirs[0]), min(ours[-1], theirs[-1])
        if low >= high:
            return None
        edges = np.unique(np.append(ours, theirs).clip(low, high))
        rules.append(composite_gauss(edges, max(one.modes[axis], other.modes[axis])))
    return rules
