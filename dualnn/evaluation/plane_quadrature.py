"""What the integrals of a solution over a region and along its curves share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array, as_array, as_kind
from dualnn.errors import ProblemError
from dualnn.evaluation.effort import Effort
from dualnn.evaluation.hidden import watched
from dualnn.geometry.curves import length
from dualnn.language.expressions import NONLOCAL, NORMAL, is_polynomial, outermost
from dualnn.mesh.curved import triangles_of
from dualnn.mesh.triangulation import Triangulation
from dualnn.pieces.piece import Piece, Sliced
from dualnn.polynomials.legendre import legendre

SPARE_POINTS = 6
"""A rule has so many more points along a cell's edge than the fields' degree."""
TOLERANCE = 1e-11
MOST_POINTS = 3_000_000
"""After so many values of the integrand in one slice, its cells stay as they are."""
BATCH_POINTS = 500_000
SMOOTH_TURN = 1e-6
"""The boundary has a normal at a point if those of the edges that meet there differ by less."""

Lookup = Callable[[Sliced], Any]
"""From one field to its values (N,) at the points in question."""
Evaluate = Callable[[Expr, dict[Any, Any], Lookup | None], Any]


class PlaneQuadrature(ABC):
    """One integral `node` of the fields in some `pieces`, whose integrand `evaluate` gives.
    So does `plain`, without gradients."""

    def __init__(
        self,
        problem: Problem,
        node: Expr,
        pieces: Sequence[Piece],
        evaluate: Evaluate,
        plain: Evaluate,
        effort: Effort,
    ) -> None:
        assert problem.region is not None
        self.problem, self.region, self.node = problem, problem.region, node
        self.pieces, self.plain, self.effort = pieces, plain, effort
        self.evaluate, self.inner = evaluate, node.args[0]
        hidden = {nested: sympy.Dummy() for nested in outermost(self.inner, NONLOCAL)}
        self.flat = self.inner.xreplace(hidden)
        self.is_smooth, self._most_points = is_polynomial(self.flat), 0
        self._watched = list(watched(problem, self.inner))

    def __call__(self, times: Any, like: Any) -> tuple[Any, float]:
        """The integrals (N,) at some times, or (1,) without any, and their relative error."""
        if times is None:
            times = as_kind(np.zeros(1), like)
        back: Any = slice(None)
        if not isinstance(times, torch.Tensor):
            times, back = np.unique(times, return_inverse=True)
        ends = [piece.edges[self.problem.time or 0][-1] for piece in self.pieces[:-1]]
        owners = np.searchsorted(ends, as_array(times))
        totals, worst = 0 * times, 0.0
        for owner in np.unique(owners).tolist():
            indices, piece = np.flatnonzero(owners == owner), self.pieces[owner]
            size = len(indices) * len(piece.mesh) * order_for(piece) ** 2
            for batch in np.array_split(indices, min(len(indices), 1 + size // BATCH_POINTS)):
                self._most_points = self.effort.points + MOST_POINTS
                values, left = self._on_slice(owner, times[batch])
                totals[batch], worst = totals[batch] + values, max(worst, left)
        return totals[back], worst

    @abstractmethod
    def _on_slice(self, owner: int, times: Any) -> tuple[Any, float]:
        """The same for times within the piece of the index `owner`."""

    def _values(
        self,
        points: Array,
        times: Any,
        field: Lookup | None,
        normals: Any = None,
        argument: Expr | None = None,
    ) -> Any:
        """The integrand (N,), or an `argument` in it, at points (N, 2) and times (N,)."""
        lines = dict(zip(self.region.shapes.axes, as_kind(points.T, times), strict=True))
        if self.problem.time is not None:
            lines[Symbol("t")] = times
        if normals is not None:
            lines |= dict(zip(NORMAL, as_kind(normals.T, times), strict=True))
        self.effort.points += len(points)
        if argument is not None:
            return self.plain(argument, lines, field) + 0 * times
        return self.evaluate(self.inner, lines, field) + 0 * times

    def _may_go_on(self) -> bool:
        return self.effort.allows(self._most_points)


def cells_of(piece: Piece) -> Triangulation:
    return triangles_of(piece.mesh).triangles


def order_for(piece: Piece) -> int:
    return piece.orders[0] - 1 + SPARE_POINTS


def modes_in_time(piece: Piece, times: Any) -> Any:
    """A piece's modes in time (n, modes) at times (n,). A steady piece has one."""
    if len(piece.orders) == 1:
        return 1 + 0 * times[:, None]
    start, end = piece.mesh.factors[1].bounds[:, 0].tolist()
    return legendre((times - start) / (end - start), piece.orders[1])


def normals_at(problem: Problem, lines: dict[Any, Any]) -> dict[Symbol, Any]:
    """The normal's components at points (N,) by axis, which must be on a smooth boundary."""
    assert problem.region is not None
    outline, columns = problem.region.outline, [lines[axis] for axis in problem.region.shapes.axes]
    points, back = np.unique(np.stack(list(map(as_array, columns)), 1), axis=0, return_inverse=True)
    normals = []
    for point in points:
        found = outline.normals_near(point)
        if not len(found) or length(found - found[0]).max() > SMOOTH_TURN:
            raise ProblemError(
                f"There is no normal at ({point[0]:.10g}, {point[1]:.10g}), which is a corner or "
                "is not on the boundary; write the derivative along an axis."
            )
        normals.append(found[0])
    return dict(zip(NORMAL, as_kind(np.array(normals)[back.ravel()].T, columns[0]), strict=True))
