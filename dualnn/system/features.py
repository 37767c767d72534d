"""Edges that make narrow features of the data visible to a first mesh."""

from collections.abc import Iterator

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.geometry.polynomials import Array, analysis, gauss, legendre
from dualnn.problem.expressions import D, Where
from dualnn.problem.specification import Specification, Statement
from dualnn.system.derivation import regular
from dualnn.system.system import System

PROBES = 8193
MAX_EDGES = 2000
FINEST = 1e-9
"""The share of an axis at which bisection gives up: the data are singular there."""


def feature_edges(system: System, statements: list[Statement], axis: int, order: int) -> Array:
    """Edges between which `order` Gauss points see every function in the statements.

    Each function is examined alone, so that a faint feature is not lost beside a strong one.
    """
    problem, box = system.problem, system.box
    edges = np.array([box.lower[axis], *system.breaks[axis], box.upper[axis]])
    fields = [Symbol(name) for name in problem.fields]
    for statement in statements:
        if statement.side is not None and statement.side[0] == axis:
            continue
        residual = statement.residual if statement.side else regular(problem, statement.residual)
        for node in sorted(residual.atoms(sympy.Function, sympy.Pow), key=str):
            if (
                node.has(problem.axes[axis])
                and not node.has(*fields, D)
                and not isinstance(node, Where)
                and not _gentle(problem, node, order)
            ):
                for anchor in _anchors(problem, node, statement):
                    edges = _resolve(problem, node, anchor, axis, edges, order)
    return edges


def _gentle(problem: Specification, node: Expr, order: int) -> bool:
    """Whether a node is a low power, a long wave or a slow exponential of a linear argument."""
    if not isinstance(node, sympy.sin | sympy.cos | sympy.exp | sympy.Pow):
        return False
    argument, rise = node.args[0], 0.0
    for term in sympy.Add.make_args(argument):
        factors = [factor for factor in sympy.Mul.make_args(term) if factor.has(*problem.axes)]
        if len(factors) > 1 or any(factor not in problem.axes for factor in factors):
            return False
        for axis in factors:
            ends = np.array([0, problem.box.lengths[problem.axes.index(axis)]])
            rise += np.ptp(problem.evaluate([term], {axis: ends})[0])
    return bool(node.exp.is_Integer and 0 < node.exp < order if node.is_Pow else rise < order / 2)


def _value(problem: Specification, node: Expr, points: Array) -> Array:
    values = problem.evaluate([node], dict(zip(problem.axes, points.T, strict=True)))[0]
    return np.nan_to_num(values + np.zeros(len(points)), nan=0, posinf=1e300, neginf=-1e300)


def _anchors(problem: Specification, node: Expr, statement: Statement) -> Iterator[Array]:
    """Points through which to look: generic ones, and where an argument is nearest to zero."""
    lower, upper = np.array(problem.box.lower), np.array(problem.box.upper)
    if statement.side is not None:
        lower[statement.side[0]] = upper[statement.side[0]] = problem.box.position(statement.side)
    generator = np.random.default_rng(0)
    if len(node.free_symbols & set(problem.axes)) > 1:
        yield from generator.uniform(lower, upper, (4, len(lower)))
    centre, reach = (lower + upper) / 2, (upper - lower) / 2
    argument = node.base if node.is_Pow and node.base.has(*problem.axes) else node.args[-1]
    for _ in range(16):
        trial = np.clip(centre + reach * generator.uniform(-1, 1, (400, len(lower))), lower, upper)
        centre, reach = trial[np.abs(_value(problem, argument, trial)).argmin()], reach / 4
    yield centre


def _resolve(
    problem: Specification, node: Expr, anchor: Array, axis: int, edges: Array, order: int
) -> Array:
    def along(line: Array) -> Array:
        points = np.tile(anchor, (len(line), 1))
        points[:, axis] = line
        return _value(problem, node, points)

    length = edges[-1] - edges[0]
    offsets = length * 0.5 ** np.arange(1, 32)
    probes = np.concatenate(
        [
            np.linspace(edges[0], edges[-1], PROBES) + 1e-5 * length,
            anchor[axis] + offsets,
            anchor[axis] - offsets,
        ]
    )
    probes = probes[(edges[0] < probes) & (probes < edges[-1])]
    truth, nodes = along(probes), gauss(order)[0]
    size = np.abs(truth).max()
    while len(edges) < MAX_EDGES and len(probes):
        widths, cell = np.diff(edges), np.searchsorted(edges, probes) - 1
        seen = along((edges[:-1, None] + widths[:, None] * nodes).ravel()).reshape(-1, order)
        fitted = np.einsum(
            "pm,pm->p",
            legendre((probes - edges[cell]) / widths[cell], order),
            (seen @ analysis(order, order).T)[cell],
        )
        poor = np.unique(cell[np.abs(fitted - truth) > 1e-2 * size])
        poor = poor[widths[poor] > FINEST * length]
        again = np.isin(cell, poor)
        probes, truth = probes[again], truth[again]
        edges = np.union1d(edges, edges[poor] + widths[poor] / 2)
    return edges
