"""Integrals, values and unknown constants, restated as local equations for further fields.

So every solver meets only differential equations with conditions on faces. The further fields have
brackets in their names, which keeps them apart from any that a user can declare.

Errors are measured in L², where a field can take any value on a face at no cost, unless an equation
differentiates it across that face. So only such fields may be taken on a face or at a place.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.geometry.box import Side
from dualnn.language.conditions import off_the_faces
from dualnn.language.declarations import Declarations
from dualnn.language.evolution import orders_along, total_order
from dualnn.language.expressions import (
    NONLOCAL,
    NORMAL,
    D,
    IntegralAlong,
    Value,
    Where,
    only_differentiated,
    outermost,
    rough_along,
)
from dualnn.language.functions import exp
from dualnn.language.places import Domain, Place
from dualnn.language.scope import Scope
from dualnn.language.statements import Statement, quoting
from dualnn.language.walls import Wall

ZERO = sympy.S.Zero


class Uniform(NamedTuple):
    """The indices of the `fields` that are constant over a region, and of their `equations`, which
    hold only in the mean over it."""

    fields: tuple[int, ...] = ()
    equations: tuple[int, ...] = ()


class Total(NamedTuple):
    """An integral over a box, which is the mean of a `density`. In the equations, it stands as a
    hidden `field` times a `factor`, plus terms in other hidden fields."""

    field: Symbol
    factor: Expr
    density: Expr


@dataclass(frozen=True)
class Gauge:
    """A condition that fixes the free constant of a `field`. Its `miss`, in the field's units, is
    added to an equation as a source. That has a solution for any data, and the miss is zero exactly
    if they are compatible.

    A value at a point of a plane is no continuous function of the fields. Then the miss is the
    field's mean, and the `shift` that meets the condition is added to the finished solution.
    """

    text: str
    field: Symbol
    miss: Expr
    shift: Expr | None = None


class LocalProblem:
    """`equations` and `conditions` on faces, in the `fields`, which grow as they are needed.

    If all nonlocal terms are integrals over the whole of a box in space, they are the `totals`.
    """

    def __init__(
        self,
        declared: Declarations,
        domain: Domain,
        scope: Scope,
        equations: Sequence[Statement],
        conditions: Sequence[Statement],
    ) -> None:
        self.declared = declared
        self.domain, self.box, self.fields = domain, declared.box, list(scope.fields)
        self.of_time = [field for field, axes in scope.narrow.items() if axes]
        self.axes = [Symbol(axis) for axis in domain.box.axes]
        self.derivative = Scope(self.axes, self.fields).derivative
        self.equations, self._stated = list(equations), tuple(equations)
        self.conditions = [condition for condition in conditions if condition.side]
        self.gauges: list[Gauge] = []
        self.totals: tuple[Total, ...] = ()
        self._sideless = [condition for condition in conditions if not condition.side]
        self._known: dict[Expr, Expr] = {}
        across = domain.space or self.axes
        self._line = across[0] if len(across) == 1 and not domain.periodic else None

    def restate(self, unknowns: Sequence[Symbol]) -> None:
        """Give each of the `unknowns` an equation, and each condition without a side a use."""
        self._hold_constant(unknowns)
        self._release_surplus_value()
        for condition in self._sideless:
            with quoting(condition.text):
                self._use(condition, bool(unknowns))
        nodes = {node for own in self.equations for node in outermost(own.residual, NONLOCAL)}
        has_others = any(own.residual.has(*NONLOCAL) for own in self.conditions)
        for statements in self.equations, self.conditions:
            for index, statement in enumerate(list(statements)):
                with quoting(statement.text):
                    residual, side = statement.residual, statement.side
                    if side is not None:
                        residual = self._for_a_face(residual, self.axes[side[0]])
                    local = self._local(residual, statement.text)
                statements[index] = replace(statement, residual=local)
        if not (unknowns or self.of_time or has_others) and all(map(self._is_total, nodes)):
            self.totals = tuple(map(self._total, sorted(nodes, key=str)))

    def _is_total(self, node: Expr) -> bool:
        """Whether it is an integral over all of a box in space, of the fields' values."""
        axes = set()
        while isinstance(inner := node.as_coeff_Mul()[1], IntegralAlong):
            node = inner.args[0]
            axes.add(inner.args[1])
        return axes == set(self.domain.space) and not node.has(D, *NONLOCAL)

    def _total(self, node: Expr) -> Total:
        parts = self._known[node]
        field = next(field for field in self.fields if parts.has(field))
        return Total(field, parts.diff(field), self._spread(node))

    def walls(self) -> tuple[Wall, ...]:
        return ()

    def uniform(self) -> Uniform:
        return Uniform()

    @property
    def _statements(self) -> list[Statement]:
        return [*self.equations, *self.conditions]

    def _spread(self, expression: Expr) -> Expr:
        """An expression with each integral as its integrand times the measure."""
        lengths = dict(zip(self.axes, self.box.lengths, strict=True))
        return expression.replace(IntegralAlong, lambda inner, axis: inner * lengths[axis])

    def _gain(self, expression: Expr, field: Symbol) -> float:
        """How much an expression changes when a field changes by one over the box's lengths."""
        lengths = dict(zip(self.axes, self.box.lengths, strict=True))
        flat = expression.replace(D, lambda inner, axis: inner / lengths[axis])
        flat = self._spread(flat).replace(Value, lambda inner, *_: inner)
        point = dict(zip(self.axes, self._plain_point(), strict=True))
        point |= dict.fromkeys([*self.fields, *NORMAL], np.float64(1))
        terms = [term.diff(field) for term in sympy.Add.make_args(flat)]
        slopes = self.declared.evaluate(terms, point)
        return float(np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)).sum())

    def _plain_point(self) -> Array:
        return self.declared.plain_point()

    def _hold_constant(self, unknowns: Sequence[Symbol]) -> None:
        """On a line, E' = 0 raises the order by one. Elsewhere, ΔE = g with closed faces says both
        that the constant residual g of an extra condition is zero, and that E is constant."""
        if unknowns and self.domain.space and len(self.domain.space) < len(self.axes):
            raise ProblemError("'unknowns' are for steady problems and ODEs; declare a field E(t).")
        for unknown in unknowns:
            text = f"{unknown} is constant"
            if self._line is not None:
                self.equations.append(Statement(text, D(unknown, self._line)))
                continue
            if not self._sideless:
                raise one_more(unknown)
            residual, volume = -self._sideless.pop(0).residual, math.prod(self.box.lengths)
            for index, axis in enumerate(self.axes):
                residual += volume ** (2 / len(self.axes)) * D(D(unknown, axis), axis)
                for end in () if axis in self.domain.periodic else (0, 1):
                    self.conditions.append(Statement(text, D(unknown, axis), (index, end)))
            self.equations.append(Statement(text, residual))
        if unknowns and self._line is not None and self._lacking() > len(self._sideless):
            raise one_more(unknowns[-1])

    def _release_surplus_value(self) -> None:
        """On a steady line with both slopes given, a value at an end fixes the constant."""
        values = [condition for condition in self.conditions if not condition.residual.has(D)]
        if len(self.axes) > 1 or len(values) != 1 or self._sideless or self._lacking() != -1:
            return
        (value,), stated = values, self.conditions
        assert value.side is not None
        self.conditions = [condition for condition in stated if condition is not value]
        is_free = any(value.residual.has(field) and self._is_free(field) for field in self.fields)
        if is_free and self._on((0, 0)) and self._on((0, 1)):
            place = Place(((self.axes[0], self.box.position(value.side)),))
            self._sideless.append(Statement(value.text, self.domain.value(value.residual, place)))
        else:
            self.conditions = stated

    def _lacking(self) -> int:
        """How many more conditions the order of the equations along the line asks for."""
        if self._line is None:
            return 0
        residuals = [equation.residual for equation in self.equations]
        stated = sum(self._on((self.axes.index(self._line), end)) for end in (0, 1))
        return total_order(residuals, self.fields, self._line) - stated

    def _on(self, side: Side) -> int:
        return sum(condition.side == side for condition in self.conditions)

    def _use(self, condition: Statement, has_unknowns: bool) -> None:
        """It stands in for a face's condition on a line, or else fixes a free constant."""
        nodes = outermost(condition.residual, NONLOCAL)
        points = [node for node in nodes if isinstance(node, Value)] if len(nodes) == 1 else []
        if self._line is not None and self._lacking() > 0 and (has_unknowns or not points):
            side = min(((self.axes.index(self._line), end) for end in (0, 1)), key=self._on)
            self.conditions.append(replace(condition, side=side))
            return
        for field in self.fields:
            if condition.residual.has(field) and self._is_free(field):
                self._gauge(condition, field)
                return
        if points and self.domain.end_at(points[0].args[1], float(points[0].args[2])) is None:
            raise off_the_faces(self.box, points[0].args[1])
        raise ProblemError(
            "nothing is left for it to fix: no field in it has a free constant. Remove it, or "
            "declare the constant that it determines under 'unknowns'"
        )

    def _is_free(self, field: Symbol) -> bool:
        """Whether a field appears only in terms with its derivatives."""
        for statement in self._statements:
            slopes = [node for node in statement.residual.atoms(D) if node.has(field)]
            if statement.residual.xreplace(dict.fromkeys(slopes, ZERO)).has(field):
                return False
        return True

    def _gauge(self, condition: Statement, field: Symbol) -> None:
        """The miss goes to the field's own equation. A pressure's goes to the one that lacks it."""
        residuals = [equation.residual for equation in self.equations]
        orders = [
            max(orders_along(residual, [field], axis).get(field, 0) for axis in self.axes)
            for residual in residuals
        ]
        index = orders.index(max(orders))
        weight = self._gain(residuals[index], field)
        if max(orders) == 1 and 0 in orders:
            own, index = residuals[index], self._constraint(orders)
            other = max(
                self.fields, key=lambda f: self._gain(residuals[index], f) * self._gain(own, f)
            )
            weight *= self._gain(residuals[index], other) / (self._gain(own, other) or 1)
        miss, shift = condition.residual / (self._gain(condition.residual, field) or 1), None
        if any(node.args[0].has(Value) for node in miss.atoms(Value)):
            miss, shift = self._mean_in_space(field), self._shift(condition.residual, field)
        residual = residuals[index] + (weight or 1) * miss
        self.equations[index] = replace(self.equations[index], residual=residual)
        self.gauges.append(Gauge(condition.text, field, miss, shift))

    def _shift(self, residual: Expr, field: Symbol) -> Expr:
        """The constant to add to a field, of which only derivatives appear, to zero a residual."""
        slope = residual.replace(Value, lambda inner, *_: inner).diff(field)
        residuals = [statement.residual for statement in self._statements]
        is_added = only_differentiated(field, residuals, self.axes)
        if slope.has(*self.fields, *self.axes) or not is_added:
            raise no_point_value()
        return -residual / slope

    def _mean(self, expression: Expr, axis: Symbol) -> Expr:
        return IntegralAlong(expression, axis) / self.box.lengths[self.axes.index(axis)]

    def _mean_in_space(self, expression: Expr) -> Expr:
        return reduce(self._mean, self.domain.space, expression)

    def _for_a_face(self, expression: Expr, axis: Symbol) -> Expr:
        """An expression whose parts that are constant along an axis are their means along it."""
        nodes = outermost(expression, (Value, IntegralAlong))
        if self.domain.space and axis not in self.domain.space:
            if nodes:
                raise ProblemError("an initial value cannot hold integral(...) or value(...)")
            return expression
        free_axes = Scope(self.axes, self.fields).free_axes
        if any(axis in free_axes(node) for node in nodes):
            raise no_point_value()
        means = {node: node if node.args[1] == axis else self._mean(node, axis) for node in nodes}
        return expression.xreplace(means | {f: self._mean(f, axis) for f in self.of_time})

    def _check_continuous(self, inner: Expr, axis: Symbol) -> None:
        hidden = dict.fromkeys(outermost(inner, (Value, IntegralAlong)), sympy.Dummy())
        for field, order in orders_along(inner.xreplace(hidden), self.fields, axis).items():
            stated = (orders_along(e.residual, [field], axis).get(field, 0) for e in self.equations)
            if order >= max(stated):
                raise ProblemError(
                    f"a value at one {axis} may hold {field} only with fewer derivatives along "
                    f"{axis} than the equations have; take its integral(...) over a short interval"
                )

    def _constraint(self, orders: Sequence[int]) -> int:
        """Of the equations without a pressure, the one with the fewest derivatives."""
        without = [index for index, order in enumerate(orders) if order == 0]
        return min(without, key=lambda index: len(self.equations[index].residual.atoms(D)))

    def _may_jump(self, inner: Expr, axis: Symbol) -> bool:
        """Whether an expression is not sure to be continuous along an axis.

        The last derivative below an equation's order is so only for smooth coefficients, or as a
        part of the flux. In a PDE of first order, any field can carry a front.
        """
        residuals = [equation.residual for equation in self._stated]
        fluxes = [n.args[0] for r in residuals for n in r.atoms(D) if n.args[1] == axis]
        is_flux = any(not (inner / flux).has(axis, *self.fields) for flux in fluxes)
        if rough_along(inner, axis) and not is_flux:
            return True
        products = (node for residual in residuals for node in residual.atoms(sympy.Mul))
        layered = any(node.has(D) and rough_along(node, axis) for node in products)
        loaded = any(residual.has(*self.declared.sources) for residual in residuals)
        for field, order in orders_along(inner, self.fields, axis).items():
            highest = max(orders_along(r, [field], axis).get(field, 0) for r in residuals)
            has_fronts = highest == 1 and len(self.axes) > 1
            if order == highest - 1 and (loaded or has_fronts or (layered and not is_flux)):
                return True
        return False

    def _local(self, expression: Expr, text: str) -> Expr:
        for node in sorted(outermost(expression, (Value, IntegralAlong)), key=str):
            if node not in self._known:
                inner, axis = node.args[:2]
                if self.domain.space and axis not in self.domain.space:
                    raise ProblemError(f"a value or an integral here must hold at every {axis}")
                if isinstance(node, Value):
                    self._check_continuous(inner := self._for_a_face(inner, axis), axis)
                    inner = self._local(inner, text)
                    self._known[node] = self._value(inner, axis, float(node.args[2]), text)
                else:
                    self._known[node] = self._integral(self._local(inner, text), axis, text)
        return expression.xreplace(self._known)

    def _new_field(self, kind: str) -> Symbol:
        self.fields.append(Symbol(f"[{kind} {len(self.fields)}]"))
        return self.fields[-1]

    def _integral(self, inner: Expr, axis: Symbol, text: str) -> Expr:
        """The difference of two antiderivatives, which start from the two ends.

        On a periodic axis, with s from 0 to 1, they are exp(±s) times periodic fields. Their
        difference is then coth(½) times the integral.
        """
        index, parts = self.axes.index(axis), []
        low, length = self.box.lower[index], self.box.lengths[index]
        for end, sign in enumerate((1, -1)):
            field = self._new_field("integral")
            if axis in self.domain.periodic:
                rise = sign * (axis - low) / length
                residual = D(field, axis) + sign * field / length - exp(-rise) * inner
                parts.append(math.tanh(0.5) * exp(rise) * field)
            else:
                residual = D(field, axis) - inner
                self.conditions.append(Statement(text, field, (index, end)))
                parts.append(field)
            self.equations.append(Statement(text, residual))
        return parts[0] - parts[1]

    def _value(self, inner: Expr, axis: Symbol, position: float, text: str) -> Expr:
        """A face's value is carried along the axis. Any other is the mean of f + w f', where w is
        the distance from the end on the same side of the position."""
        index, end = self.axes.index(axis), self.domain.end_at(axis, position)
        if not inner.has(*self.fields):
            return inner.xreplace({axis: sympy.Float(position)})
        # A flux is known only weakly on a face where the value is given.
        is_weak = any(node.args[1] == axis for node in inner.atoms(D))
        if end is not None and axis not in self.domain.periodic and not is_weak:
            field = self._new_field("value")
            self.equations.append(Statement(text, D(field, axis)))
            self.conditions.append(Statement(text, field - inner, (index, end)))
            return field
        if self._may_jump(inner, axis):
            raise ProblemError(
                f"what value(...) holds may jump along {axis}, as it does at a point source, a "
                "change of material or a front; take the field or its whole flux, or an "
                "integral(...) over a short interval"
            )
        low, high = self.box.lower[index], self.box.upper[index]
        lever = Where(position - axis, axis - low, axis - high)
        mean = (inner + lever * self.derivative(inner, axis)) / (high - low)
        return self._integral(mean, axis, text)


def one_more(unknown: Symbol) -> ProblemError:
    return ProblemError(
        f"The unknown '{unknown}' needs one more condition, such as 'integral(u^2) = 1' or a "
        "value at a point."
    )


def no_point_value() -> ProblemError:
    return ProblemError(
        "with several axes in space, a value at a point can only fix a constant that is simply "
        "added to a field; use an integral(...), over a small patch if need be"
    )
