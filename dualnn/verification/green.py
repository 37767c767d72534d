"""Green's identity for one equation: its derivatives moved to the test function, by parts.

The more of them move, the less an error that is small in L² can change the integral. The conditions
supply the boundary terms, so a solution cannot pass by meeting them in a thin layer of its own.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.chain_rule import partials, pointwise
from dualnn.analysis.limits import from_inside
from dualnn.analysis.local.evolution import orders_along
from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import on_and_near, typical_state, unknowns_in
from dualnn.domain.boundary import BoundaryPart
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import D, outermost, rough_along, switches_in

POLE = 2
"""Where a factor has a pole such as 1/r², test functions vanish to so many more orders."""
Orders = tuple[int, ...]


class Integrand(NamedTuple):
    """An `expression` times a derivative of the test function, which has `orders` along the axes.
    It is integrated over a `part` of the boundary, or else over the domain."""

    expression: Expr
    orders: Orders
    part: BoundaryPart | None = None


class Identity:
    """The `integrands` of a residual, which add up to zero for a solution if the test function
    vanishes to the order `flatness` on each face.

    On a region, test functions vanish on the boundary and are only continuous, so just one
    derivative in space can move.

    Args:
        conditions: the residuals of those on each part of the boundary.
        integrals: what some symbols in all these stand for.
    """

    def __init__(
        self,
        problem: Problem,
        residual: Expr,
        conditions: Mapping[BoundaryPart | None, Sequence[Expr]],
        integrals: Mapping[Symbol, Expr],
    ) -> None:
        self.problem, self.integrals = problem, integrals
        self._plane = [] if problem.region is None else problem.region.plane
        self._sums: dict[tuple[BoxFace | None, Orders], Expr] = defaultdict(lambda: sympy.S.Zero)
        self._factors: dict[int, set[Expr]] = defaultdict(set)  # those that may have poles
        self._move(residual, (0,) * len(problem.axes))
        found = [
            Integrand(pointwise(problem, term), orders)
            for (face, orders), term in self._sums.items()
            if face is None and term != 0
        ]
        self.flatness: dict[BoxFace, int] = {}
        for face in problem.faces:
            terms = self._on_face(face, conditions.get(face, ()))
            self.flatness[face] = self._flatness(face, found, terms)
            found += [term for term in terms if term.orders[face[0]] >= self.flatness[face]]
        self.integrands = tuple(found)

    def _move(self, expression: Expr, orders: Orders) -> None:
        """∫ φ c ∂F = [φ c F] − ∫ ∂φ c F − ∫ φ ∂c F, where φ is the test function's derivative."""
        left = {node: node for node in outermost(expression, (D,))}
        for node, factor in partials(expression).items():
            inner, axis = node.args[0], self.problem.axes.index(node.args[1])
            if not self._can_move(expression, node, factor, orders):
                continue
            left[node] = sympy.S.Zero
            if not factor.is_polynomial(node.args[1]):
                self._factors[axis].add(factor)
            for end, sign in enumerate((-1, 1)):
                self._sums[(axis, end), orders] += sign * factor * inner
            self._move(-factor * inner, tuple(n + (k == axis) for k, n in enumerate(orders)))
            self._move(-factor.diff(node.args[1]) * inner, orders)
        self._sums[None, orders] += expression.xreplace(left)

    def _can_move(self, expression: Expr, node: Expr, factor: Expr, orders: Orders) -> bool:
        """Whether an expression is linear in a derivative, with a factor that is smooth data."""
        problem, axis = self.problem, node.args[1]
        if problem.axes.index(axis) in self._plane and any(orders[k] for k in self._plane):
            return False
        varying = [k for k, tree in self.integrals.items() if axis.name in problem.free_axes(tree)]
        switches = any(switch.has(node) for switch in switches_in(expression))
        is_data = not factor.has(*problem.scope.fields, *varying)
        return is_data and not switches and not rough_along(factor, axis)

    def _on_face(self, face: BoxFace, conditions: Sequence[Expr]) -> list[Integrand]:
        """The boundary terms, with each condition put in for its highest derivative."""
        problem, found = self.problem, []
        for (where, orders), term in self._sums.items():
            if where == face and term != 0:
                term = from_inside(problem, pointwise(problem, term), face)
                for condition in conditions:
                    term = _eliminated(problem, term, condition, problem.axes[face[0]])
                found.append(Integrand(term, orders, face))
        return found

    def _flatness(
        self, face: BoxFace, inside: Sequence[Integrand], on_face: Sequence[Integrand]
    ) -> int:
        """No term may remain that holds a derivative across the face: in a thin layer, that can be
        all wrong although the field is right. Neither may a second derivative beside the face."""
        axis = face[0]
        highest = max((orders[axis] for _, orders in self._sums), default=0)
        if any(_has_pole(self.problem, factor, face) for factor in self._factors[axis]):
            return highest + POLE
        if any(self._order(term, axis) > 1 for term in inside if term.part is None):
            return max(highest, 1)
        return max((1 + t.orders[axis] for t in on_face if self._order(t, axis)), default=0)

    def _order(self, term: Integrand, axis: int) -> int:
        return _order(self.problem, term.expression, self.problem.axes[axis])


def _has_pole(problem: Problem, factor: Expr, face: BoxFace) -> bool:
    """Whether a factor or its slope is larger on a face than it is nearby, or has no value."""
    state = typical_state(problem, unknowns_in(problem, [factor]), face)
    slope = factor.diff(problem.axes[face[0]])
    pairs = (on_and_near(problem, expression, state, face) for expression in (factor, slope))
    return not all(np.all(np.abs(value) <= 2 * np.abs(other)) for value, other in pairs)


def _order(problem: Problem, expression: Expr, axis: Symbol) -> int:
    return max(orders_along(expression, problem.scope.fields, axis).values(), default=0)


def _eliminated(problem: Problem, term: Expr, condition: Expr, axis: Symbol) -> Expr:
    """A term without a condition's highest derivative along an axis, if that is linear in it."""
    factors = partials(condition, problem.fields)
    node = max(factors, key=lambda n: (_order(problem, n, axis), -len(n.atoms(D))), default=None)
    if node is None or factors[node].has(node) or factors[node] == 0:
        return term
    if any(switch.has(node) for switch in switches_in(condition)):
        return term

    def with_node(expression: Expr, value: Expr) -> Expr:
        return expression.xreplace({n: n for n in outermost(expression, (D,))} | {node: value})

    return with_node(term, -with_node(condition, sympy.S.Zero) / factors[node])
