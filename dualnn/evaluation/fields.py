"""A problem's primal fields over all time slices: their values, and their errors."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import torch
from sympy import Expr, Symbol

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array, grid_points
from dualnn.errors import ConvergenceWarning, ProblemError
from dualnn.evaluation.coordinates import Coordinates
from dualnn.evaluation.effort import Effort
from dualnn.evaluation.expressions import LIKE, Evaluator, Lines, require_inside
from dualnn.geometry.box import Box
from dualnn.language.complex_parts import joined
from dualnn.pieces.piece import Piece, Sliced

UNRESOLVED = 1e-6
"""`evaluate` warns of a quadrature that is worse than the default tolerance."""
MAXIMUM_GRID = ((2001,), (201, 101), (41, 41, 21), (21, 21, 21, 11))
"""The points along each axis at which the maximum error is sought, by the number of axes."""


@dataclass(frozen=True, eq=False)
class Fields:
    """The primal fields `names` as piecewise polynomials, one piece for each time slice.

    Values that are tensors take their gradients through the `tracked` coefficients, if any.
    """

    problem: Problem = field(repr=False)
    pieces: Sequence[Piece] = field(repr=False)
    _: KW_ONLY
    names: tuple[str, ...] = ()
    tracked: Sequence[torch.Tensor] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(self.names) or self.problem.system.names)

    @property
    def box(self) -> Box:
        """The part of the domain that was solved."""
        lower = tuple(float(line[0]) for line in self.pieces[0].edges)
        upper = tuple(float(line[-1]) for line in self.pieces[-1].edges)
        return Box(self.problem.box.axes, lower, upper)

    @property
    def volume(self) -> float:
        """Its measure."""
        return self.problem.volume * self.box.volume / self.problem.box.volume

    @property
    def nan_outside(self) -> dict[str, str]:
        """The keyword with which a grid over `box` can be evaluated."""
        return {} if self.problem.region is None else {"outside": "nan"}

    @property
    def whole(self) -> bool:
        """Whether there are values on all of the problem's domain."""
        lower, upper = self.problem.box.to_unit(np.array([self.box.lower, self.box.upper]))
        is_reached = lower.max() < 1e-12 and upper.min() > 1 - 1e-12
        return bool(is_reached and np.isfinite(self.pieces[-1].coefficients).all())

    def edges(self, axis: int) -> Array:
        """The cell edges of all slices along an axis."""
        return Sliced(tuple(self.pieces)).edges(axis)

    def line(self, axis: int, least: int, most: int) -> Array:
        """From `least` to `most` points along an axis, as dense as the cells and their degree."""
        edges, modes = self.edges(axis), max(piece.modes[axis] for piece in self.pieces)
        shares = np.diff(edges) / (edges[-1] - edges[0])
        steps = np.maximum(modes, np.ceil((least - 1) * shares - 1e-9))
        counted = np.append(0, np.cumsum(steps))
        positions = np.linspace(0, counted[-1], min(int(counted[-1]) + 1, most))
        return np.interp(positions, counted, edges)

    def __call__(self, /, **coordinates: Any) -> dict[str, Any]:
        """Every field and derivative field at coordinates that broadcast together.

        With a tensor among them, the values are tensors that autograd can differentiate. A point
        outside the domain is an error, unless `outside="nan"` is given too.
        """
        return joined(self.real_values(**coordinates))

    def real_values(self, /, **coordinates: Any) -> dict[str, Any]:
        """The same, with complex fields in their parts."""
        hidden = tuple(set(self.problem.fields) - set(self.problem.user_fields))
        wanted = self.problem.user_fields
        return {
            name: values
            for name, values in self.primal(**coordinates).items()
            if name in wanted
            or ("[" not in name and name.rsplit("_", 1)[0] not in hidden and name not in hidden)
        }

    def primal(self, /, **coordinates: Any) -> dict[str, Any]:
        """All of the real primal fields, those for unknowns, integrals and values among them."""
        box = self.box
        given = Coordinates(box, coordinates, box.axes)
        lines = [given.lines[axis] for axis in box.axes]
        points = np.stack(lines, 1) if given.device is None else torch.stack(lines, 1)
        values = Sliced(tuple(self.pieces), self.tracked)(points)
        if given.is_strict:
            require_inside(self.problem, self.pieces, points, values)
        return {name: given.shaped(values[:, m]) for m, name in enumerate(self.names)}

    def evaluate(self, expression: str, /, **coordinates: Any) -> Any:
        """Any expression, at the coordinates on which it still depends.

        Examples are `evaluate("k*u_x", x=xs, t=ts)`, `evaluate("integral(u^2)", t=0.5)` and
        `evaluate("value(u_t at x = 0, t = 1)")`.
        """
        if not isinstance(expression, str):
            raise ProblemError(f'evaluate() takes text, such as "u_x", not {expression!r}.')
        real, imaginary = self.problem.expression(expression)
        values, unresolved = self.values_of(real, coordinates)
        if imaginary != 0:
            others, more = self.values_of(imaginary, coordinates)
            values, unresolved = values + 1j * others, max(unresolved, more)
        if unresolved > UNRESOLVED:
            message = f"An integrand in '{expression}' is too rough for the quadrature, which may"
            message += f" be off by {unresolved:.0e} of the integral; ask for fewer points at once."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return values

    def values_of(
        self, expression: Expr, coordinates: Mapping[str, Any], deadline: float = np.inf
    ) -> tuple[Any, float]:
        """A parsed expression's values, and the relative error of its integrals' quadrature. That
        is infinite if a `deadline`, by `time.perf_counter`, has cut it short."""
        given = Coordinates(self.box, coordinates, self.problem.free_axes(expression))
        lines: Lines = {Symbol(axis): line for axis, line in given.lines.items()}
        if self.tracked and not lines:  # with no coordinate to tell, it is a tensor
            given.device, lines = torch.device("cpu"), {LIKE: torch.zeros(1, dtype=torch.float64)}
        fields = Sliced(tuple(self.pieces), None if given.device is None else self.tracked)
        evaluator = Evaluator(self.problem, self.names, fields, given.is_strict, Effort(deadline))
        values = given.shaped(evaluator(expression, lines))
        return values, np.inf if evaluator.effort.was_cut_short else evaluator.unresolved

    def errors(self) -> dict[str, dict[str, float]]:
        """Relative L² and maximum errors against the problem's `exact`, if it has one."""
        if not self.problem.has_exact:
            return {}
        box = self.box
        counts = MAXIMUM_GRID[len(box.axes) - 1]
        points = grid_points(list(map(np.linspace, box.lower, box.upper, counts)))
        found = self.primal(**dict(zip(box.axes, points.T, strict=True)), **self.nan_outside)
        inside = np.isfinite(found[self.names[0]]) | (self.problem.region is None)
        exact = joined(self.problem.exact_values(points[inside]))
        found = joined({name: values[inside] for name, values in found.items()})
        return {
            name: {
                "rel_l2": float(np.sqrt(error / (norm or self.volume))),
                "max": float(np.abs(found[name] - exact[name]).max(initial=0)),
            }
            for name, (error, norm) in self._squared_errors().items()
        }

    def _squared_errors(self) -> dict[str, Array]:
        """For each field in `exact`, the squared L² norms (2,) of its error and of itself."""
        sums: dict[str, Array] = {}
        for piece in self.pieces:
            # More points than the piece has modes, since the error lies in the higher ones.
            points, weights, primal = piece.rule(4)
            exact = joined(self.problem.exact_values(points))
            found = joined(dict(zip(self.names, primal, strict=True)))
            for name, values in found.items():
                if name in exact:
                    squares = np.abs([values - exact[name], exact[name]]) ** 2
                    sums[name] = sums.get(name, 0) + squares @ weights
        return sums
