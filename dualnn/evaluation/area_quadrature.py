"""Integrals of a solution over a region."""

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

import numpy as np
import sympy
from sympy import Expr

from dualnn.analysis.features import is_function
from dualnn.arrays import Array, as_array, as_kind
from dualnn.evaluation.cut_cells import cut_rule, lone_corners
from dualnn.evaluation.hidden import DEEPEST, may_hide
from dualnn.evaluation.plane_quadrature import (
    TOLERANCE,
    PlaneQuadrature,
    cells_of,
    modes_in_time,
    order_for,
)
from dualnn.language.expressions import Where
from dualnn.language.intervals import Interval, enclose
from dualnn.mesh.curved import triangles_of
from dualnn.mesh.reference import TRIANGLE, gauss_rule
from dualnn.mesh.triangles import Triangles
from dualnn.mesh.triangulation import Triangulation
from dualnn.pieces.piece import Sliced, evaluated, sampled_in
from dualnn.polynomials.legendre import gauss

FEWER_POINTS = 3
"""A rule is checked by one with so many fewer points along an edge."""
MOST_HALVINGS = 50
HIDDEN = 30
"""A function may hide a feature in a cell if its bounds are so many times all its values there."""


class AreaQuadrature(PlaneQuadrature):
    def _on_slice(self, owner: int, times: Any) -> tuple[Any, float]:
        """Cells are halved where two rules disagree, or where the data may hide something."""
        piece = self.pieces[owner]
        cells: Triangles = self.region.fitted_mesh(self.flat) or cells_of(piece)
        order = order_for(piece)
        total, size, left = 0, np.zeros(len(times)), np.zeros(len(times))
        for halvings in range(MOST_HALVINGS + 1):
            terms = self._weighted(owner, cells, order, times)
            sums = terms.sum(1)
            if self.is_smooth:
                return sums.sum(0), 0.0
            lower_order = as_array(self._weighted(owner, cells, order - FEWER_POINTS, times).sum(1))
            size = np.maximum(size, np.abs(as_array(terms)).sum(axis=(0, 1)))
            errors = np.abs(as_array(sums) - lower_order)
            is_cut = np.zeros(errors.shape, bool)
            for pairs, fine, coarse in self._in_cut_cells(owner, cells, order, times):
                sums[pairs], is_cut[pairs] = fine, True
                errors[pairs] = np.abs(as_array(fine) - coarse)
            halved = (errors > TOLERANCE * size).any(axis=1) | self._may_hide(cells, order)
            if halvings < DEEPEST and self._watched and not halved.all():
                hiding = self._fields_may_hide(owner, cells.only(~halved), order, times)
                halved[~halved] = (hiding & ~is_cut[~halved]).any(axis=1)
            halved &= halved.any() and halvings < MOST_HALVINGS and self._may_go_on()
            total, left = total + sums[~halved].sum(0), left + errors[~halved].sum(axis=0)
            if not halved.any():
                break
            cells = cells.only(halved).halved()
        return total, float(left.max() / (size.max() or 1))

    def _weighted(self, owner: int, cells: Triangles, order: int, times: Any) -> Any:
        """The integrand times the weights of a rule, (cells, points, times)."""
        weights = cells.geometry(order).areas * gauss_rule(TRIANGLE, order).weights
        return self._in_cells(owner, cells, order, times) * as_kind(weights, times)[..., None]

    def _in_cells(
        self, owner: int, cells: Triangles, order: int, times: Any, argument: Expr | None = None
    ) -> Any:
        """As `_values`, at the points of a rule: (cells, points, times)."""
        unit = gauss_rule(TRIANGLE, order).points

        def field(sliced: Sliced) -> Any:
            piece = sliced.pieces[owner]
            factor = triangles_of(piece.mesh)
            target = factor.on(cast(Triangulation, cells))  # how they are joined is not asked
            found = sampled_in(piece.coefficients, 0, factor, target, unit)
            in_space = as_kind(found.reshape(len(cells) * len(unit), -1), times)
            return (in_space @ modes_in_time(piece, times).T).ravel()

        points = cells.geometry(order).points.reshape(-1, 2).repeat(len(times), axis=0)
        when = times[np.arange(len(points)) % len(times)]
        return self._values(points, when, field, None, argument).reshape(len(cells), len(unit), -1)

    def _in_cut_cells(
        self, owner: int, cells: Triangles, order: int, times: Any
    ) -> Iterator[tuple[tuple[Array, ...], Any, Array]]:
        """For each switch on the fields: the indices of the cells and times that it cuts, and their
        integrals by two rules."""
        every = tuple(np.indices((len(cells), len(times))).reshape(2, -1))

        def at(pairs: tuple[Array, ...], argument: Expr | None, unit: Array) -> Any:
            moments = (times if argument is None else as_array(times))[pairs[1]]
            return self._in_each(owner, cells.only(pairs[0]), unit, moments, argument)

        def integrals(pairs: tuple[Array, ...], switch: Expr, corners: Array, order: int) -> Any:
            unit, weights = cut_rule(partial(at, pairs, switch), corners, order)
            return (at(pairs, None, unit) * as_kind(weights, times)).sum(1)

        for switch in (part.argument for part in self._watched if isinstance(part.function, Where)):
            corners = lone_corners(partial(at, every, switch))
            if (is_cut := corners >= 0).any():
                pairs = every[0][is_cut], every[1][is_cut]
                rule = partial(integrals, pairs, switch, corners[is_cut])
                yield pairs, rule(order), as_array(rule(order - FEWER_POINTS))

    def _in_each(
        self, owner: int, cells: Triangles, unit: Array, times: Any, argument: Expr | None
    ) -> Any:
        """An `argument`, or else the integrand times the map's determinant, (cells, q), at each
        cell's own unit points (cells, q, 2) and time (cells,)."""
        in_coarse, (points, jacobians) = cells.in_coarse(unit), cells.mapped(unit)
        rows = np.arange(len(cells)).repeat(points.shape[1])

        def field(sliced: Sliced) -> Any:
            piece = sliced.pieces[owner]
            located = cells_of(piece).descend(cells.coarse_cell[rows], in_coarse.reshape(-1, 2))
            in_time = modes_in_time(piece, times)
            modes = piece.coefficients.reshape(len(cells_of(piece)), -1, in_time.shape[1])
            found = evaluated(modes.transpose(2, 0, 1), TRIANGLE, *located)
            return (as_kind(found.T, times) * in_time[rows]).sum(1)

        lookup = field if cells.coarse.equals(cells_of(self.pieces[owner]).coarse) else None
        values = self._values(points.reshape(-1, 2), times[rows], lookup, None, argument)
        values = values.reshape(len(cells), -1)
        return values if argument is not None else values * as_kind(np.linalg.det(jacobians), times)

    def _fields_may_hide(self, owner: int, cells: Triangles, order: int, times: Any) -> Array:
        """Marks (cells, times) where a function of the fields may be far from its samples."""
        marks = np.zeros((len(cells), len(times)), bool)
        for function, argument, _ in self._watched:
            values = self._in_cells(owner, cells, order, as_array(times), argument)
            grids = values.swapaxes(1, 2).reshape(-1, order, order)
            found = may_hide(self.problem, function, grids, [gauss(order)[0]] * 2)
            marks |= found.reshape(marks.shape)
        return marks

    def _may_hide(self, cells: Triangles, order: int) -> Array:
        """Marks (cells,) where a function of the axes may be far larger than at the points."""
        axes, marks = self.region.shapes.axes, np.zeros(len(cells), bool)
        points = cells.geometry(order).points
        around = np.concatenate([points, cells.outline], axis=1)
        bounds = {
            a: Interval(x.min(axis=1), x.max(axis=1))
            for a, x in zip(axes, around.transpose(2, 0, 1), strict=True)
        }
        known = dict(zip(axes, points.transpose(2, 0, 1), strict=True))
        for node in filter(is_function, self.flat.atoms(sympy.Function, sympy.Pow)):
            if node.has(*axes) and node.free_symbols <= {*axes, *self.problem.constants}:
                seen = np.abs(self.problem.evaluate([node], known)[0]).max(axis=1)
                reach = enclose(self.problem.values, node, bounds).magnitude
                finite = np.where(np.isfinite(reach), reach, 0)
                marks |= finite > HIDDEN * seen + TOLERANCE * finite.max()
        return marks
