"""Edges that make narrow features of the data visible to a first mesh."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.singular import regular
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.language import functions
from dualnn.language.expressions import NORMAL, D, Given, Where
from dualnn.language.intervals import Interval, enclose
from dualnn.language.statements import Statement
from dualnn.polynomials.legendre import gauss, legendre

PROBES = 512
CALLABLE_PROBES = 8192
"""Even probes along an axis. A callable has no bounds to lead further probes, so it gets more."""
MAX_PROBES = 400_000
MAX_EDGES = 20_000
"""With more features than this along an axis, the search gives up."""
MAX_SLANTED_EDGES = 2_000
"""The same for a function of several axes, which the solver goes on to check by itself."""
FINEST = 1e-9
"""The share of an axis at which bisection gives up: the data are singular there."""
FINEST_AT_POLE = 1e-2
"""The same at a pole in several axes. The solver refines there only as far as it matters."""
SEEN = 1e-2
"""A cell sees a function if its Gauss points predict it to this share of its range there. The
solver's own refinement does the rest."""
NEGLIGIBLE = 1e-2
"""By default, so much of a function's largest value may go unseen."""
UNSEEN_SHARE = 0.01
"""What a first mesh does not see of a function stays below this share of the tolerance."""

ROUNDING, CALLABLE_NOISE = 1e-12, 1e-6
"""Below these shares, a miss is noise. A callable may compute in float32."""
STEEP = 0.5
"""Probes are added until a function cannot vary by this share of its size between two, …"""
HIDDEN = 0.1
"""… nor pass its values at both by this share of them."""
ANCHORS = 4
"""A function of several axes is examined along lines through so many generic points."""
ZOOMS, ZOOM_TRIALS = 16, 400
"""The search for the zero of a function's argument narrows fourfold so often, on so many points."""


class Features(NamedTuple):
    """Edges along an axis, and whether the search for them was `complete`."""

    edges: Array
    complete: bool


def is_function(node: Expr) -> bool:
    """Whether a node is an elementary function, a power, a table or a callable."""
    return bool(node.is_Pow or node.is_Function) and not isinstance(node, Where | D)


@lru_cache(maxsize=256)
def is_weak_pole(problem: LocalProblem, node: Expr) -> bool:
    """Whether a node is one over a root of a function of the axes that may reach zero, as 1/r is in
    a plane. A stronger pole may have no integral."""
    if not (node.is_Pow and node.exp.is_number and -0.5 <= node.exp < 0):
        return False
    if not node.free_symbols <= {*problem.axes, *problem.constants}:
        return False
    ends = map(Interval, np.array(problem.box.lower), np.array(problem.box.upper))
    bounds = enclose(problem.values, node.base, dict(zip(problem.axes, ends, strict=True)))
    return bool(bounds.low <= 0 <= bounds.high)


def find_features(
    system: System,
    statements: Sequence[Statement],
    axis: int,
    order: int,
    negligible: float = NEGLIGIBLE,
) -> Features:
    """Edges between which `order` Gauss points see every function in the statements.

    Each function is examined alone, so that a faint feature is not lost beside a strong one.
    """
    problem, box = system.problem, system.box
    edges = np.array([box.lower[axis], *system.breaks[axis], box.upper[axis]])
    complete = True
    for statement in statements:
        if statement.face is None:
            statement = replace(statement, residual=regular(problem, statement.residual))
        elif statement.face[0] == axis:
            continue
        edges, seen = refined_for(problem, edges, statement, axis, order, negligible)
        complete = complete and seen
    return Features(edges, complete)


def refined_for(
    problem: LocalProblem,
    edges: Array,
    statement: Statement,
    axis: int,
    order: int,
    negligible: float,
) -> Features:
    """Some edges, with those added that the functions in one statement need."""
    complete, given = True, len(edges)
    for node in _functions(problem, statement.residual, axis, order):
        anchors = _anchors(problem, node, statement)
        lines = [_Profile(problem, node, at, axis, edges[0], edges[-1]) for at in anchors]
        if len(lines) == 1:
            edges, seen = _resolve(lines[0], edges, order, negligible, given + MAX_EDGES)
            complete = complete and seen
            continue
        for line in lines:
            if is_weak_pole(problem, node):
                line.finest = FINEST_AT_POLE * (line.high - line.low)
            edges, _ = _resolve(line, edges, order, NEGLIGIBLE, given + MAX_SLANTED_EDGES)
    return Features(edges, complete)


def _functions(problem: LocalProblem, residual: Expr, axis: int, order: int) -> list[Expr]:
    """The functions of the axes in a statement that may have features along one of them."""
    return [
        node
        for node in sorted(filter(is_function, residual.atoms(sympy.Function, sympy.Pow)), key=str)
        if node.has(problem.axes[axis])
        and not node.has(*problem.scope.fields, D, *NORMAL)
        and not is_gentle(problem, node, order)
    ]


def is_gentle(problem: LocalProblem, node: Expr, order: int) -> bool:
    """Whether a node is a low power, a long wave or a slow exponential of a linear argument, or a
    table of an axis, whose rows are breaks. Any cell with `order` points sees those."""
    if isinstance(node, Given):
        is_table = node.args[0].name in problem.values.tables
        return is_table and set(node.args[1:]) <= set(problem.axes)
    if not isinstance(node, functions.sin | functions.cos | functions.exp | sympy.Pow):
        return False
    rise = 0.0
    for term in sympy.Add.make_args(node.args[0]):
        factors = [part for part in sympy.Mul.make_args(term) if part.has(*problem.axes, *NORMAL)]
        if len(factors) > 1 or any(factor not in problem.axes for factor in factors):
            return False
        for axis in factors:
            ends = np.array([0, problem.box.lengths[problem.axes.index(axis)]])
            rise += np.ptp(problem.evaluate([term], {axis: ends})[0])
    return bool(node.exp.is_Integer and 0 < node.exp < order if node.is_Pow else rise < order / 2)


def _values(problem: LocalProblem, node: Expr, coordinates: Sequence[Array]) -> Array:
    """A node's values, with zero where it is not finite: a pole's neighbours show it anyway."""
    values = problem.evaluate([node], dict(zip(problem.axes, coordinates, strict=True)))[0]
    values = values + np.zeros(np.broadcast_shapes(*map(np.shape, coordinates)))
    return np.where(np.isfinite(values), values, 0.0)


def _anchors(problem: LocalProblem, node: Expr, statement: Statement) -> Iterator[Array]:
    """Points through which to look: generic ones, and where an argument is nearest to zero."""
    lower, upper = np.array(problem.box.lower), np.array(problem.box.upper)
    if statement.face is not None:
        lower[statement.face[0]] = upper[statement.face[0]] = problem.box.position(statement.face)
    centre, reach = (lower + upper) / 2, (upper - lower) / 2
    if sum(node.has(axis) for axis, size in zip(problem.axes, reach, strict=True) if size) > 1:
        generator = np.random.default_rng(0)
        yield from generator.uniform(lower, upper, (ANCHORS, len(lower)))
        argument = node.base if node.is_Pow and node.base.has(*problem.axes) else node.args[-1]
        for _ in range(ZOOMS):
            trials = centre + reach * generator.uniform(-1, 1, (ZOOM_TRIALS, len(lower)))
            trials = np.clip(trials, lower, upper)
            centre = trials[np.abs(_values(problem, argument, list(trials.T))).argmin()]
            reach = reach / 4
    yield centre


class _Profile:
    """A function along an axis, through an anchor."""

    def __init__(
        self, problem: LocalProblem, node: Expr, anchor: Array, axis: int, low: float, high: float
    ) -> None:
        self.problem, self.node, self.anchor, self.axis = problem, node, anchor, axis
        self.low, self.high = low, high
        self.finest = max(FINEST * (self.high - self.low), 1e3 * np.spacing(abs(self.high)))

    def __call__(self, points: Array) -> Array:
        coordinates = list(self.anchor)
        coordinates[self.axis] = points
        return _values(self.problem, self.node, coordinates)

    def _bounds(self, left: Array, right: Array) -> Interval:
        known = {a: Interval(x, x) for a, x in zip(self.problem.axes, self.anchor, strict=True)}
        known[self.problem.axes[self.axis]] = Interval(left, right)
        return enclose(self.problem.values, self.node, known)

    def probes(self, negligible: float) -> tuple[Array, bool]:
        """Points between which the function's bounds hide nothing, and whether that was reached."""
        count = CALLABLE_PROBES if self.node.has(Given) else PROBES
        # The probes avoid round numbers, where data are often singular.
        unit = (np.arange(count) + 0.381966) / count
        found = [self.low + (self.high - self.low) * unit]
        left, right = np.append(self.low, found[0]), np.append(found[0], self.high)
        size = 0.0
        while len(left) and sum(map(len, found)) < MAX_PROBES:
            seen, bounds = Interval.around(self(left), self(right)), self._bounds(left, right)
            size = max(size, seen.magnitude.max())
            beyond = np.maximum(bounds.high - seen.high, seen.low - bounds.low)
            hidden = beyond > HIDDEN * seen.magnitude + negligible * size
            steep = (bounds.width > STEEP * size) & (right - left > self.finest)
            # A hidden feature is sought even below the finest cell, so that it is known of.
            cut = steep | (hidden & (right - left > self.finest / 1e3))
            middle = (left[cut] + right[cut]) / 2
            found.append(middle)
            left, right = np.append(left[cut], middle), np.append(middle, right[cut])
        return np.concatenate(found), not len(left)


def _resolve(line: _Profile, edges: Array, order: int, negligible: float, most: int) -> Features:
    """Bisect cells until they see a function, or there are more than `most` edges."""
    negligible = max(negligible, CALLABLE_NOISE if line.node.has(Given) else ROUNDING)
    with np.errstate(all="ignore"):
        probes, complete = line.probes(negligible)
    truth = line(probes)
    floor = negligible * np.abs(truth).max()
    # Just inside a cell's ends, the tail of a neighbour's feature shows.
    (nodes, weights), ends = gauss(order), np.array([1e-6, 1 - 1e-6])
    active, to_modes = np.arange(len(edges) - 1), legendre(nodes, order) * weights[:, None]
    while len(edges) <= most and len(active):
        left, widths = edges[active], np.diff(edges)[active]
        values = line(left[:, None] + widths[:, None] * np.append(nodes, ends))
        modes = values[:, :order] @ to_modes
        misses = np.abs(modes @ legendre(ends, order).T - values[:, order:]).max(axis=1)
        cell = np.maximum(np.searchsorted(left, probes, side="right") - 1, 0)
        fitted = (legendre((probes - left[cell]) / widths[cell], order) * modes[cell]).sum(axis=1)
        np.maximum.at(misses, cell, np.abs(fitted - truth))
        allowed = np.maximum(SEEN * np.ptp(values[:, :order], axis=1), floor)
        poor = (misses > allowed) & (widths > line.finest)
        probes, truth = probes[poor[cell]], truth[poor[cell]]
        middles = (left + widths / 2)[poor]
        edges = np.union1d(edges, middles)
        active = np.searchsorted(edges, np.union1d(left[poor], middles))
    return Features(edges, complete and not len(active))
