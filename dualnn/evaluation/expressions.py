"""Any expression of a solution: derivatives, fluxes, values and integrals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol

from dualnn.analysis.chain_rule import orders_of, pointwise
from dualnn.analysis.features import refined_for
from dualnn.analysis.problem import Problem
from dualnn.arrays import Array, as_array, as_kind
from dualnn.domain.breaks import breaks_in
from dualnn.errors import ProblemError
from dualnn.evaluation.area_quadrature import AreaQuadrature
from dualnn.evaluation.curve_quadrature import CurveQuadrature
from dualnn.evaluation.effort import Effort
from dualnn.evaluation.hidden import DEEPEST, cuts, may_hide, watched
from dualnn.evaluation.jumps import ANY_NORMAL, jumps, switches_on
from dualnn.evaluation.plane_quadrature import Lookup, normals_at
from dualnn.evaluation.quadrature import integrate
from dualnn.language.compiler import INSIDE
from dualnn.language.expressions import (
    NONLOCAL,
    NORMAL,
    D,
    Given,
    IntegralAlong,
    RegionIntegral,
    Value,
    Where,
    is_polynomial,
    outermost,
)
from dualnn.language.statements import Statement
from dualnn.pieces.piece import Piece, Sliced

SPARE_POINTS = 6
"""An integral's rule has so many more points in a cell than the fields have modes."""
NEGLIGIBLE = 1e-12
"""The share of a function in an integrand that the rule need not see."""
INNER_TOL, LOOSENING = 1e-11, 30
"""The tolerance of an innermost integral. Each one around it is looser, to see no noise."""
MOST_POINTS = 10_000_000
"""After so many values of its integrands, some seconds' work, an expression's panels stay."""
JUMP_SAMPLES = 5000
"""An integrand's jumps are sought among about so many of the Gauss points."""
OFF_FACE = 1e-12
"""A value on a face takes its coefficients from this share of the axis inside."""

Lines = dict[Any, Any]
"""Flat coordinates (N,) by axis: all NumPy, or all torch."""
LIKE = "like"
"""A key among them for a tensor that only says that they are torch."""


@dataclass(frozen=True, eq=False)
class _TrackedDerivative(Sliced):
    """A derivative of one tracked field, by autograd along some `axes`."""

    axes: tuple[int, ...] = ()

    @torch.enable_grad()
    def __call__(self, points: torch.Tensor) -> torch.Tensor:
        points = points if points.requires_grad else points.detach().requires_grad_()
        values = super().__call__(points)
        for axis in self.axes:
            total = values.nansum() + 0 * points.sum()
            values = (
                0 * values + torch.autograd.grad(total, points, create_graph=True)[0][:, [axis]]
            )
        return values


class Evaluator:
    """For the primal fields `names` of a problem.

    `unresolved` is the largest relative error that the quadrature has left so far. If it
    `is_strict`, a field's value outside a region is an error. The `effort` limits the quadrature.
    """

    def __init__(
        self,
        problem: Problem,
        names: Sequence[str],
        fields: Sliced,
        is_strict: bool,
        effort: Effort | None = None,
    ) -> None:
        self.is_strict = is_strict
        self.problem, self.names, self.fields = problem, list(names), fields
        self._derivatives: dict[tuple[int, tuple[int, ...]], Sliced] = {}
        self._rules: dict[Expr, tuple[Array, int]] = {}
        self.unresolved, self.effort = 0.0, effort or Effort()

    def __call__(self, expression: Expr, lines: Lines, field: Lookup | None = None) -> Any:
        """The values (N,), or one for all points. `field` may be a quicker way to the fields."""
        known = dict(lines)
        for node in outermost(expression, NONLOCAL):
            known[node] = self._nonlocal(node, lines)
        hidden = {node: sympy.Dummy() for node in known if isinstance(node, NONLOCAL)}
        known |= {dummy: known[node] for node, dummy in hidden.items()}
        plain = pointwise(self.problem, expression.xreplace(hidden))
        fields = set(map(Symbol, self.problem.fields))
        for node in outermost(plain, (D, Symbol)):
            if isinstance(node, D) or node in fields:
                derivative = self._derivative(node)
                if field and not derivative.tracked:
                    known[node] = field(derivative)
                else:
                    known[node] = self._at_points(derivative, lines)
        if plain.has(*NORMAL) and NORMAL[0] not in known:
            known |= normals_at(self.problem, lines)
        return self.problem.evaluate([plain], known)[0]

    def _at_points(self, field: Sliced, lines: Lines) -> Any:
        points = _points(self.problem, lines)
        values = field(points)
        if self.is_strict:
            require_inside(self.problem, field.pieces, points, values)
        return values[:, 0]

    def _nonlocal(self, node: Expr, lines: Lines) -> Any:
        if isinstance(node, Value):
            return self._value(node, lines)
        kind = self._integral if isinstance(node, IntegralAlong) else self._plane_integral
        return self._guarded(node, lines, kind(node, lines))

    def _guarded(self, node: Expr, lines: Lines, values: Any) -> Any:
        """An integral's values, whose gradient is refused if it would miss the motion of a jump."""
        if not isinstance(values, torch.Tensor):
            return values
        problem = self.problem
        tracked = {a: x for a, x in lines.items() if a in problem.axes and x.requires_grad}
        tracked.pop(node.args[1] if isinstance(node, IntegralAlong) else None, None)
        tensors = [*tracked.values(), *(self.fields.tracked or ())[:1]]
        tensors = [tensor for tensor in tensors if tensor.requires_grad]
        causes = {*problem.scope.fields, *tracked, *map(Symbol, problem.values.tensors)}
        if not (tensors and switches_on(node.args[0], problem.values, causes)):
            return values

        def refuse(gradient: torch.Tensor) -> None:
            if self._jumps(node.args[0], causes):
                raise ProblemError(
                    "An integrand jumps, and the jump's motion has no gradient by a coordinate or "
                    "by a module's weights; smooth the switch by tanh, or detach them."
                )

        zero = torch.stack([tensor.flatten()[:0].sum() for tensor in tensors]).sum()
        if zero.requires_grad:
            zero.register_hook(refuse)
        return values + zero.to(values)

    def _jumps(self, integrand: Expr, causes: set[Expr]) -> bool:
        """Anywhere in the domain, also if it is taken at one place only."""
        problem, pieces = self.problem, self.fields.pieces
        points = np.vstack([piece.rule(0).points for piece in pieces])
        points = points[:: 1 + len(points) // JUMP_SAMPLES]
        lines: Lines = dict(zip(problem.axes, points.T, strict=True))
        lines |= {n: np.full(len(points), part) for n, part in zip(NORMAL, ANY_NORMAL, strict=True)}
        integrand = integrand.replace(
            lambda node: isinstance(node, Value) and node.has(Where, Given),
            lambda node: node.args[0],
        )
        hidden = {node: sympy.Dummy() for node in outermost(integrand, NONLOCAL)}
        flat = pointwise(problem, integrand.xreplace(hidden))
        leaves = {dummy: node for node, dummy in hidden.items()}
        leaves |= {node: node for node in (*outermost(flat, (D,)), *problem.scope.fields)}
        samples = lines | {
            key: self.plain(node, lines) + 0 * points[:, 0] for key, node in leaves.items()
        }
        switches = switches_on(flat, problem.values, {*causes, *hidden.values()})
        return jumps([flat], switches, problem.values, samples)

    def _plane_integral(self, node: Expr, lines: Lines) -> Any:
        times = lines.get(Symbol("t")) if "t" in self.problem.free_axes(node) else None
        kind = AreaQuadrature if isinstance(node, RegionIntegral) else CurveQuadrature
        integral = kind(self.problem, node, self.fields.pieces, self, self.plain, self.effort)
        values, left = integral(times, _like(lines))
        self.unresolved = max(self.unresolved, left)
        return values

    def _derivative(self, node: Expr) -> Sliced:
        """A field or its derivative, from the nearest primal field, which has more digits."""
        field, orders = key = orders_of(self.problem, node)
        if key not in self._derivatives:
            name, left = self.problem.fields[field], list(orders)
            for axis in sorted(range(len(left)), key=lambda j: self.problem.box.axes[j] == "t"):
                while left[axis]:
                    joint = "_" if name == self.problem.fields[field] else ""
                    if (longer := name + joint + self.problem.box.axes[axis]) not in self.names:
                        break
                    name, left[axis] = longer, left[axis] - 1
            index = self.names.index(name)
            pieces = [p.with_coefficients(p.coefficients[index, None]) for p in self.fields.pieces]
            axes = tuple(np.repeat(range(len(left)), left).tolist())
            if self.fields.tracked:
                tracked = [tensor[index : index + 1] for tensor in self.fields.tracked]
                self._derivatives[key] = (
                    _TrackedDerivative(tuple(pieces), tracked, axes)
                    if axes
                    else Sliced(tuple(pieces), tracked)
                )
                return self._derivatives[key]
            for axis in axes:
                pieces = [piece.derivative(axis) for piece in pieces]
            self._derivatives[key] = Sliced(tuple(pieces))
        return self._derivatives[key]

    def _value(self, node: Expr, lines: Lines) -> Any:
        inner, axis, position = node.args[0], node.args[1], float(node.args[2])
        index = self.problem.axes.index(axis)
        low, high = self.fields.edges(index)[[0, -1]]
        if not low <= position <= high + OFF_FACE * (high - low):
            raise ProblemError(
                f"{axis} = {position:g} is outside the solved domain [{low:g}, {high:g}]."
            )
        like = _like(lines)
        inside = np.clip(position, low + OFF_FACE * (high - low), high - OFF_FACE * (high - low))
        limits = lines.get(INSIDE, {}) | {axis: 0 * like + float(inside)}
        return self(inner, lines | {axis: 0 * like + position, INSIDE: limits})

    def _integral(self, node: Expr, lines: Lines) -> Any:
        (inner, axis), like = node.args, _like(lines)

        def integrand(owners: Array, points: Array) -> Any:
            grid = _taken(lines, owners)
            grid[axis] = as_kind(points, like)
            grid.get(INSIDE, {}).pop(axis, None)
            self.effort.points += len(points)
            return self(inner, grid) + 0 * grid[axis]

        # The first panels resolve products of the fields, and halving would only chase rounding.
        is_smooth = is_polynomial(_integrand(node))
        tol = INNER_TOL * LOOSENING ** len(inner.atoms(IntegralAlong))
        values, left = integrate(
            integrand,
            len(like),
            *self._rule(node),
            tol,
            lambda: not is_smooth and self.effort.allows(MOST_POINTS),
            partial(self._cuts, node, lines),
        )
        self.unresolved = max(self.unresolved, 0 if is_smooth else left)
        return values

    def _cuts(
        self, node: Expr, lines: Lines, owners: Array, points: Array, shares: Array, depth: int
    ) -> Array:
        """An integral's `Watch`. An argument inside further integrals is taken all across them."""
        found = np.full(len(owners), np.nan)
        for function, argument, integrals in watched(self.problem, node.args[0]):
            if integrals and depth >= DEEPEST:
                continue
            across = {inner.args[1]: self._line_across(inner) for inner in integrals}
            along, *others = np.meshgrid(points.ravel(), *across.values(), indexing="ij")
            grid = _taken(_in_numpy(lines), owners.repeat(along.size // len(owners)))
            for axis, line in zip((node.args[1], *across), (along, *others), strict=True):
                grid[axis] = line.ravel()
                grid.get(INSIDE, {}).pop(axis, None)
            self.effort.points += along.size
            values = self.plain(argument, grid) + np.zeros(along.size)
            values = values.reshape(*points.shape, *along.shape[1:])
            if integrals:
                units = [(line - line[0]) / np.ptp(line) for line in across.values()]
                found[may_hide(self.problem, function, values, [shares, *units])] = 0.5
            else:
                found = np.fmin(found, cuts(self.problem, function, values, shares, depth))
        return found

    def _line_across(self, node: Expr) -> Array:
        """As many points in each cell as an integral's first panels have."""
        edges, order = self._rule(node)
        return np.interp(np.arange(1 + order * (len(edges) - 1)) / order, range(len(edges)), edges)

    @cached_property
    def plain(self) -> "Evaluator":
        """The same without gradients."""
        return Evaluator(self.problem, self.names, Sliced(self.fields.pieces), is_strict=False)

    def _rule(self, node: Expr) -> tuple[Array, int]:
        """The edges of all slices' cells, cut at the features of the data, and the Gauss order."""
        if node not in self._rules:
            problem, axis = self.problem, self.problem.axes.index(node.args[1])
            order = max(piece.modes[axis] for piece in self.fields.pieces) + SPARE_POINTS
            statement, edges = Statement(str(node), _integrand(node)), self.fields.edges(axis)
            breaks = np.clip(
                breaks_in(problem.box, problem.values, [statement])[axis], edges[0], edges[-1]
            )
            edges = refined_for(
                problem, np.union1d(edges, breaks), statement, axis, order, NEGLIGIBLE
            )[0]
            self._rules[node] = edges, order
        return self._rules[node]


def _integrand(node: Expr) -> Expr:
    """What is inside some integrals and values, with the fixed coordinates put into its data."""
    if isinstance(node, IntegralAlong):
        return _integrand(node.args[0])
    if isinstance(node, Value):
        inner = _integrand(node.args[0])
        unchanged = {derivative: derivative for derivative in inner.atoms(D)}
        return inner.xreplace(unchanged | {node.args[1]: node.args[2]})
    parts = outermost(node, (Value, IntegralAlong))
    return node.xreplace({part: _integrand(part) for part in parts})


def _like(lines: Lines) -> Any:
    """One of the coordinates; without any, there is one point."""
    return next((line for axis, line in lines.items() if axis != INSIDE), np.zeros(1))


def _taken(lines: Lines, indices: Array) -> Lines:
    return {a: _taken(x, indices) if a == INSIDE else x[indices] for a, x in lines.items()}


def _in_numpy(lines: Lines) -> Lines:
    return {a: _in_numpy(x) if a == INSIDE else as_array(x) for a, x in lines.items()}


def _points(problem: Problem, lines: Lines) -> Any:
    """An axis is missing only for a field that is constant along it."""
    middles = (np.array(problem.box.lower) + problem.box.upper) / 2
    if problem.region is not None:
        middles[problem.region.plane] = problem.region.scattered(np.full((1, 2), 1 / np.e))[0]
    columns = [
        lines.get(a, 0 * _like(lines) + float(x))
        for a, x in zip(problem.axes, middles, strict=True)
    ]
    return torch.stack(columns, 1) if isinstance(columns[0], torch.Tensor) else np.stack(columns, 1)


def require_inside(problem: Problem, pieces: Sequence[Piece], points: Any, values: Any) -> None:
    """Refuse points (N, axes) outside a region, where its fields (N, fields) have no values."""
    if problem.region is None or not np.isfinite(pieces[0].coefficients).all():
        return
    for point in points[values[:, 0] != values[:, 0]][:1].tolist():
        where = ", ".join(f"{problem.axes[j]} = {point[j]:.10g}" for j in problem.region.plane)
        raise ProblemError(f'{where} is outside the region. For NaN there, add outside="nan".')
