"""The integrals of a weak form against all test functions, over some slices of a solution."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, Symbol

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array, contract
from dualnn.domain.boundary import BoundaryPart, RegionBoundary, normal_components
from dualnn.evaluation.expressions import Evaluator
from dualnn.geometry.box import Box, BoxFace
from dualnn.language.expressions import NORMAL, D, outermost
from dualnn.mesh.curved import TriangleMesh
from dualnn.mesh.reference import gauss_rule
from dualnn.mesh.simplicial import SimplicialMesh
from dualnn.pieces.piece import Piece, Sliced, modes_at
from dualnn.verification.weak_forms import WeakForm
from dualnn.verification.weights import Tables, cut_off_monomials, monomials, on_a_line


class _FactorRule(NamedTuple):
    """N points in some `cells` of one factor, or on their facets, cell after cell.

    The `unit` points are those of each cell. `tests` (functions, N) are the test functions and
    their derivatives, times the weights.
    """

    cells: Array
    unit: Array
    coordinates: dict[int, Array]
    normals: list[Array]
    tests: Tables


class Versions:
    """Slightly different versions of the fields on one slice, which are integrated at once."""

    def __init__(self, problem: Problem, pieces: Sequence[Piece]) -> None:
        self.problem, self.pieces, self.mesh = problem, pieces, pieces[0].mesh
        by_field = np.stack([piece.coefficients for piece in pieces], axis=1)
        fields = zip(problem.scope.fields, by_field, strict=False)
        self._derivatives = {field: Piece(self.mesh, modes) for field, modes in fields}

    def derivative(self, node: Expr) -> Piece:
        """A field or a plain derivative of it, with one row for each version."""
        if node not in self._derivatives:
            inner, axis = node.args[0], self.problem.axes.index(node.args[1])
            self._derivatives[node] = self.derivative(inner).derivative(axis)
        return self._derivatives[node]

    @cached_property
    def _evaluators(self) -> list[Evaluator]:
        names = self.problem.fields
        return [Evaluator(self.problem, names, Sliced((p,)), is_strict=False) for p in self.pieces]

    def integral(self, node: Expr, coordinates: dict[Expr, Array]) -> Array:
        """An integral or a value, at the coordinates on which it depends: (versions, …)."""
        free = list(map(Symbol, self.problem.free_axes(node)))
        shapes = [(1,) * len(self.mesh.shape), *(coordinates[axis].shape for axis in free)]
        zero = np.zeros(np.broadcast_shapes(*shapes))
        lines = {axis: (coordinates[axis] + zero).ravel() for axis in free}
        values = [evaluator(node, lines) + zero.ravel() for evaluator in self._evaluators]
        return np.reshape(values, (-1, *zero.shape))


class Quadrature:
    """Gauss rules with some `spare` points, for test functions that span a `box` of slices."""

    def __init__(self, problem: Problem, box: Box, spare: int) -> None:
        self.problem, self.box, self.spare = problem, box, spare
        self._rules: dict[Any, list[_FactorRule]] = {}

    def moments(self, form: WeakForm, slices: Sequence[Versions]) -> Array:
        """(versions, test functions)"""
        total = np.zeros((len(slices[0].pieces), 1))
        for part, fields in product(dict.fromkeys(i.part for i in form.integrands), slices):
            factors = zip(fields.mesh.factors, fields.pieces[0].orders, strict=True)
            for rules in product(*(self._on(*factor, part, form) for factor in factors)):
                total = total + self._integrated(form, part, fields, rules)
        return total

    def _integrated(
        self,
        form: WeakForm,
        part: BoundaryPart | None,
        fields: Versions,
        rules: Sequence[_FactorRule],
    ) -> Array:
        integrands = [integrand for integrand in form.integrands if integrand.part == part]
        expressions = [integrand.expression for integrand in integrands]
        known = self._coordinates(rules)
        for node in set().union(*(outermost(term, (D, Symbol)) for term in expressions)):
            if node in form.integrals:
                known[node] = fields.integral(form.integrals[node], known)
            elif isinstance(node, D) or node in self.problem.scope.fields:
                known[node] = _sampled(fields.derivative(node), rules)
        shape = len(fields.pieces), *(len(rule.cells) * len(rule.unit) for rule in rules)
        total, all_values = np.zeros(()), self.problem.evaluate(expressions, known)
        for (_, orders, _), values in zip(integrands, all_values, strict=True):
            tests = [rule.tests[tuple(orders[a] for a in rule.coordinates)] for rule in rules]
            total = total + contract(np.broadcast_to(values, shape), tests)
        return total.reshape(len(total), -1)

    def _coordinates(self, rules: Sequence[_FactorRule]) -> dict[Expr, Array]:
        """The axes and any normal of a region, as arrays that broadcast to a grid of points."""
        known: dict[Expr, Array] = {}
        for index, rule in enumerate(rules):
            shape = [-1 if other == index else 1 for other in range(len(rules))]
            lines = {self.problem.axes[axis]: line for axis, line in rule.coordinates.items()}
            if len(rule.normals) > 1:
                lines |= dict(zip(NORMAL, rule.normals, strict=True))
            known |= {name: line.reshape(shape) for name, line in lines.items()}
        return known

    def _on(
        self, factor: SimplicialMesh, order: int, part: BoundaryPart | None, form: WeakForm
    ) -> list[_FactorRule]:
        """The rules that cover a factor's share of the domain, or of a part of the boundary."""
        if part is not None and set(normal_components(part)).isdisjoint(factor.axes):
            part = None
        key = factor.axes, factor.key, order, part, form.is_equation, self._ends(factor, form)
        if key not in self._rules:
            patches = self._patches(factor, part)
            self._rules[key] = [self._rule(factor, order, *patch, form) for patch in patches]
        return self._rules[key]

    def _ends(self, factor: SimplicialMesh, form: WeakForm) -> tuple[tuple[int, int], int]:
        """Along a line, the flatness of the test functions at the ends of the box, and their
        highest derivative. Where further slices follow, they vanish with all derivatives."""
        axis, flatness = factor.axes[0], form.flatness or {}
        highest = max(integrand.orders[axis] for integrand in form.integrands)
        lower, upper = (
            max(flatness.get(face, 0), 0 if self._is_face(face) else highest)
            for face in ((axis, 0), (axis, 1))
        )
        return (lower, upper), highest

    def _is_face(self, face: BoxFace) -> bool:
        """Whether a face of the slices' box is one of the problem's."""
        return self.problem.box.end_at(face[0], self.box.position(face)) == face[1]

    def _patches(
        self, factor: SimplicialMesh, part: BoundaryPart | None
    ) -> Iterator[tuple[int | None, Array]]:
        """Each facet of the simplex with the cells that have it on a part; or None with all."""
        if part is None:
            yield None, np.arange(len(factor))
        elif isinstance(part, RegionBoundary):
            assert isinstance(factor, TriangleMesh)
            marks = enumerate(factor.triangles.on_edges(part.edges).T)
            yield from ((facet, np.flatnonzero(cells)) for facet, cells in marks if cells.any())
        elif factor.bounds[part[1], 0] == self.box.position(part) and self._is_face(part):
            yield part[1], np.array([part[1] * (len(factor) - 1)])

    def _rule(
        self, factor: SimplicialMesh, order: int, facet: int | None, cells: Array, form: WeakForm
    ) -> _FactorRule:
        flatness, highest = self._ends(factor, form)
        rule = gauss_rule(factor.simplex, order + self.spare + max(*flatness, highest), facet)
        at = factor.mapped(rule, cells)
        if not (rule.shape or form.is_equation):  # the same on both faces of a periodic axis
            tests: Tables = {(0,): np.ones((1, 1, 1))}
        elif factor.simplex.dimension == 1:
            tests = on_a_line(at, self.box, flatness, highest)
        elif form.is_equation:
            tests = cut_off_monomials(factor, rule, at, self.box)
        else:
            tests = monomials(at, self.box)
        weights = at.measures * rule.weights[:, None]
        return _FactorRule(
            cells,
            rule.points,
            {axis: _by_cell(line) for axis, line in at.coordinates.items()},
            list(map(_by_cell, at.normals.values())),
            {orders: _by_cell(values * weights) for orders, values in tests.items()},
        )


def _by_cell(values: Array) -> Array:
    """(…, points, cells) to (…, N)."""
    return values.swapaxes(-1, -2).reshape(*values.shape[:-2], -1)


def _sampled(piece: Piece, rules: Sequence[_FactorRule]) -> Array:
    """The values (fields, N of the first factor, N of the second, …)."""
    values, tables = piece.coefficients, []
    for index, (factor, rule) in enumerate(zip(piece.mesh.factors, rules, strict=True)):
        if len(rule.cells) < len(factor):
            values = values.take(rule.cells, axis=1 + index)
        tables.append(modes_at(factor.simplex, rule.unit, piece.orders[index] - 1))
    cells_then_points = 1 + np.arange(2 * len(rules)).reshape(2, -1).T.ravel()
    values = contract(values, tables).transpose(0, *cells_then_points)
    return values.reshape(len(values), *(len(rule.cells) * len(rule.unit) for rule in rules))
