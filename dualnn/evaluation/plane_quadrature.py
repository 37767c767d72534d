"""Integrals of a solution over a region, along its boundary, or along a line across it."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol

from dualnn.analysis.features import is_function
from dualnn.analysis.problem import Problem
from dualnn.arrays import Array, as_array, as_kind
from dualnn.domain.regions import nowhere
from dualnn.errors import ProblemError
from dualnn.evaluation.hidden import DEEPEST, cuts, may_hide, watched
from dualnn.evaluation.quadrature import Watch, integrate
from dualnn.geometry.curves import length
from dualnn.language.expressions import NONLOCAL, NORMAL, RegionIntegral, is_polynomial, outermost
from dualnn.language.intervals import Interval, enclose
from dualnn.language.locations import Location
from dualnn.mesh.curved import triangles_of
from dualnn.mesh.reference import TRIANGLE, gauss_rule
from dualnn.mesh.triangles import Triangles
from dualnn.mesh.triangulation import Triangulation
from dualnn.pieces.piece import Piece, Sliced, evaluated, sampled_in
from dualnn.polynomials.dubiner import on_edges
from dualnn.polynomials.legendre import gauss, legendre

SPARE_POINTS = 6
"""A rule has so many more points along a cell's edge than the fields' degree, …"""
FEWER_POINTS = 3
"""… and is checked by one with so many fewer."""
TOLERANCE = 1e-11
MOST_POINTS = 3_000_000
"""After so many values of the integrand in one slice, its cells stay as they are."""
BATCH_POINTS = 500_000
MOST_HALVINGS = 50
HIDDEN = 30
"""A function may hide a feature in a cell if its bounds are so many times all its values there."""
SECTION_PANELS = 8
SMOOTH_TURN = 1e-6
"""The boundary has a normal at a point if those of the edges that meet there differ by less."""

Lookup = Callable[[Sliced], Any]
"""From one field to its values (N,) at the points in question."""
Evaluate = Callable[[Expr, dict[Any, Any], Lookup | None], Any]


class PlaneQuadrature:
    """One integral `node` of the fields in some `pieces`, whose integrand `evaluate` gives.
    So does `plain`, without gradients."""

    def __init__(
        self,
        problem: Problem,
        node: Expr,
        pieces: Sequence[Piece],
        evaluate: Evaluate,
        plain: Evaluate,
    ) -> None:
        assert problem.region is not None
        self.problem, self.region, self.node = problem, problem.region, node
        self.pieces, self.plain = pieces, plain
        self.evaluate, self.inner = evaluate, node.args[0]
        hidden = {nested: sympy.Dummy() for nested in outermost(self.inner, NONLOCAL)}
        self.flat = self.inner.xreplace(hidden)
        self.is_smooth, self._spent = is_polynomial(self.flat), 0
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
        take = self._over_region if isinstance(self.node, RegionIntegral) else self._along_curve
        totals, worst = 0 * times, 0.0
        for owner in np.unique(owners).tolist():
            indices, piece = np.flatnonzero(owners == owner), self.pieces[owner]
            size = len(indices) * len(piece.mesh) * _order(piece) ** 2
            for batch in np.array_split(indices, min(len(indices), 1 + size // BATCH_POINTS)):
                self._spent = 0
                values, left = take(owner, times[batch])
                totals[batch], worst = totals[batch] + values, max(worst, left)
        return totals[back], worst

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
        self._spent += len(points)
        if argument is not None:
            return self.plain(argument, lines, field) + 0 * times
        return self.evaluate(self.inner, lines, field) + 0 * times

    def _may_go_on(self) -> bool:
        return self._spent < MOST_POINTS

    def _over_region(self, owner: int, times: Any) -> tuple[Any, float]:
        """Cells are halved where two rules disagree, or where the data may hide something."""
        piece = self.pieces[owner]
        cells: Triangles = self.region.fitted_mesh(self.flat) or _cells(piece)
        order = _order(piece)
        total, size, left = 0, np.zeros(len(times)), np.zeros(len(times))
        for halvings in range(MOST_HALVINGS + 1):
            terms = self._weighted(owner, cells, order, times)
            sums = terms.sum(1)
            if self.is_smooth:
                return sums.sum(0), 0.0
            lower_order = as_array(self._weighted(owner, cells, order - FEWER_POINTS, times).sum(1))
            size = np.maximum(size, np.abs(as_array(terms)).sum(axis=(0, 1)))
            errors = np.abs(as_array(sums) - lower_order)
            halved = (errors > TOLERANCE * size).any(axis=1) | self._may_hide(cells, order)
            if halvings < DEEPEST and self._watched and not halved.all():
                halved[~halved] = self._fields_may_hide(owner, cells.only(~halved), order, times)
            halved &= halvings < MOST_HALVINGS and self._may_go_on()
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
            return (in_space @ _in_time(piece, times).T).ravel()

        points = cells.geometry(order).points.reshape(-1, 2).repeat(len(times), axis=0)
        when = times[np.arange(len(points)) % len(times)]
        return self._values(points, when, field, None, argument).reshape(len(cells), len(unit), -1)

    def _fields_may_hide(self, owner: int, cells: Triangles, order: int, times: Any) -> Array:
        """Marks (cells,) where a function of the fields may be far from its sampled values."""
        marks = np.zeros(len(cells), bool)
        for function, argument, _ in self._watched:
            values = self._in_cells(owner, cells, order, as_array(times), argument)
            grids = values.swapaxes(1, 2).reshape(-1, order, order)
            found = may_hide(self.problem, function, grids, [gauss(order)[0]] * 2)
            marks |= found.reshape(len(cells), -1).any(axis=1)
        return marks

    def _watch(self, integrand: Callable[[Array, Array, Expr], Array]) -> Watch:
        """That of an integral along a curve, whose `integrand` can give an argument instead."""

        def watch(when: Array, positions: Array, shares: Array, depth: int) -> Array:
            found = np.full(len(when), np.nan)
            for function, argument, _ in self._watched:
                values = integrand(when.repeat(len(shares)), positions.ravel(), argument)
                values = values.reshape(positions.shape)
                found = np.fmin(found, cuts(self.problem, function, values, shares, depth))
            return found

        return watch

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

    def _along_curve(self, owner: int, times: Any) -> tuple[Any, float]:
        node, piece = self.node, self.pieces[owner]
        location = Location.of(node)
        cells, edges = _cells(piece).within(self.region.lies_at(location, _cells(piece).coarse))
        if len(cells):
            return self._along_edges(owner, cells, edges, times)
        fixed = location.fixed
        spans = self.region.section(int(node.args[3]), fixed[0][1]) if fixed else []
        if not spans:
            raise nowhere(location)
        if self.flat.has(*NORMAL):
            raise ProblemError("A line across the region has no normal; write u_x or u_y.")
        parts = [self._along_section(span, _order(piece), times) for span in spans]
        return sum(values for values, _ in parts), max(left for _, left in parts)

    def _along_edges(self, owner: int, cells: Array, edges: Array, times: Any) -> tuple[Any, float]:
        """The edges are laid end to end, each with a length of 1."""
        mesh = _cells(self.pieces[owner])

        def integrand(when: Array, positions: Array, argument: Expr | None = None) -> Any:
            moments = times if argument is None else as_array(times)
            distinct, back = np.unique(positions, return_inverse=True)
            index = np.minimum(distinct.astype(int), len(cells) - 1)
            shares = (distinct - index)[:, None]
            points, normals, speeds = mesh.facet_points(cells[index], edges[index], shares)
            unit = on_edges(shares, edges[index])

            def field(sliced: Sliced) -> Any:
                piece = sliced.pieces[owner]
                in_time = _in_time(piece, moments)
                modes = piece.coefficients.reshape(len(mesh), -1, in_time.shape[1])
                found = evaluated(modes.transpose(2, 0, 1), TRIANGLE, cells[index], unit[:, 0])
                return (as_kind(found.T[back], moments) * in_time[when]).sum(1)

            values = self._values(points[back, 0], moments[when], field, normals[back, 0], argument)
            return values if argument is not None else values * as_kind(speeds[back, 0], times)

        order, ends = _order(self.pieces[owner]), np.arange(len(cells) + 1.0)
        # Of a polynomial in the fields, halving would only chase rounding.
        values, left = integrate(
            integrand,
            len(times),
            ends,
            order,
            TOLERANCE,
            lambda: not self.is_smooth and self._may_go_on(),
            self._watch(integrand),
        )
        return values, 0.0 if self.is_smooth else left

    def _along_section(
        self, span: tuple[float, float], order: int, times: Any
    ) -> tuple[Any, float]:
        index, position = int(self.node.args[3]), float(self.node.args[4])

        def integrand(when: Array, positions: Array, argument: Expr | None = None) -> Any:
            moments = times if argument is None else as_array(times)
            points = np.insert(positions[:, None], index, position, axis=1)
            return self._values(points, moments[when], None, None, argument)

        ends = np.linspace(*span, SECTION_PANELS + 1)
        watch = self._watch(integrand)
        return integrate(integrand, len(times), ends, order, TOLERANCE, self._may_go_on, watch)


def _cells(piece: Piece) -> Triangulation:
    return triangles_of(piece.mesh).triangles


def _order(piece: Piece) -> int:
    return piece.orders[0] - 1 + SPARE_POINTS


def _in_time(piece: Piece, times: Any) -> Any:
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
