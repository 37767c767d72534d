"""Integrals, values and unknown constants, restated as local equations for further fields.

So every solver meets only differential equations with conditions on faces. The further fields have
brackets in their names, which keeps them apart from any that a user can declare.

Errors are measured in L², where a field can take any value on a face at no cost, unless an equation
differentiates it across that face. So only such fields may be taken on a face or at a point.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.local.evolution import orders_along, singular_equations, total_order
from dualnn.analysis.local.problem import Gauge, LocalProblem, Total
from dualnn.errors import ProblemError
from dualnn.geometry.box import BoxFace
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
    without,
)
from dualnn.language.functions import exp
from dualnn.language.locations import exact_float
from dualnn.language.parsing.conditions import off_the_faces
from dualnn.language.parsing.scope import Scope
from dualnn.language.statements import Located, Statement, quoting


class Localiser:
    """Restates a problem whose equations and conditions are still as `stated`. They and the
    `fields` grow as it goes."""

    def __init__(self, stated: LocalProblem) -> None:
        self.stated, self.axes, self.box = stated, stated.axes, stated.box
        self.space, self.fields = stated.scope.space, list(stated.scope.fields)
        self.of_time = stated.scope.fields_of_time
        self.lengths = dict(zip(self.axes, self.box.lengths, strict=True))
        self.periodic = [self.axes[index] for index in stated.periodic]
        self.equations = list(stated.equations)
        self.conditions = [condition for condition in stated.conditions if condition.face]
        self.gauges: list[Gauge] = []
        self._located = [line for line in stated.conditions if isinstance(line, Located)]
        self._off_faces = [c for c in stated.conditions if not c.face and c not in self._located]
        self._known: dict[Expr, Expr] = {}
        across = self.space or self.axes
        self._line = across[0] if len(across) == 1 and not self.periodic else None

    def restated(self) -> LocalProblem:
        """Each unknown constant gets an equation, and each condition without a face a use."""
        specification = self.stated.specification
        unknowns = list(map(Symbol, specification.scope.parts(specification.unknowns)))
        if unknowns and self.space and len(self.space) < len(self.axes):
            raise ProblemError("'unknowns' are for steady problems and ODEs; declare a field E(t).")
        self._hold_constant(unknowns)
        self._release_surplus_value()
        for condition in self._off_faces:
            with quoting(condition.text):
                self._use(condition, bool(unknowns))
        nodes = {node for line in self.equations for node in outermost(line.residual, NONLOCAL)}
        in_conditions = any(line.residual.has(*NONLOCAL) for line in self.conditions)
        has_others = bool(unknowns or self.of_time or in_conditions)
        self._localise(self.equations)
        self._localise(self.conditions)
        self._localise(self._located)
        has_totals = not has_others and all(map(self._is_total, nodes))
        return self.stated.variant(
            fields=tuple(field.name for field in self.fields),
            equations=tuple(self.equations),
            conditions=tuple(self.conditions),
            gauges=tuple(self.gauges),
            totals=tuple(map(self._total, sorted(nodes, key=str))) if has_totals else (),
        )

    def _localise(self, statements: list[Any]) -> None:
        """Restate the lines that a list holds now. Those that this adds are local already."""
        for index, statement in enumerate(list(statements)):
            with quoting(statement.text):
                residual, face = statement.residual, statement.face
                if face is not None:
                    residual = self._for_a_face(residual, self.axes[face[0]])
                local = self._local(residual, statement.text)
            statements[index] = replace(statement, residual=local)

    def _is_total(self, node: Expr) -> bool:
        """Whether it is an integral over all of a box in space, of the fields' values."""
        axes = set()
        while isinstance(inner := node.as_coeff_Mul()[1], IntegralAlong):
            node = inner.args[0]
            axes.add(inner.args[1])
        return axes == set(self.space) and not node.has(D, *NONLOCAL)

    def _total(self, node: Expr) -> Total:
        parts = self._known[node]
        field = next(field for field in self.fields if parts.has(field))
        return Total(field, parts.diff(field), self._spread(node))

    @property
    def _scope(self) -> Scope:
        return Scope(self.axes, tuple(self.fields))

    @property
    def _statements(self) -> list[Statement]:
        return [*self.equations, *self.conditions, *self._located]

    def _spread(self, expression: Expr) -> Expr:
        """An expression with each integral as its integrand times the measure."""
        return expression.replace(IntegralAlong, lambda inner, axis: inner * self.lengths[axis])

    def _gain(self, expression: Expr, field: Symbol) -> float:
        """How much an expression changes when a field changes by one over the box's lengths."""
        flat = expression.replace(D, lambda inner, axis: inner / self.lengths[axis])
        flat = self._spread(flat).replace(Value, lambda inner, *_: inner)
        point = dict(zip(self.axes, self.stated.domain.plain_point, strict=True))
        point |= dict.fromkeys([*self.fields, *NORMAL], np.float64(1))
        terms = [term.diff(field) for term in sympy.Add.make_args(flat)]
        values = self.stated.evaluate(terms, point)
        return float(np.abs(np.nan_to_num(values, posinf=0, neginf=0)).sum())

    def _hold_constant(self, unknowns: Sequence[Symbol]) -> None:
        """On a line, E' = 0 raises the order by one. Elsewhere, ΔE = g with closed faces says both
        that the constant residual g of an extra condition is zero, and that E is constant."""
        for unknown in unknowns:
            text = f"{unknown} is constant"
            if self._line is not None:
                self.equations.append(Statement(text, D(unknown, self._line)))
                continue
            if not self._off_faces:
                raise one_more(unknown)
            residual = -self._in_units_of(unknown, self._off_faces.pop(0).residual)
            volume = self.box.volume
            for index, axis in enumerate(self.axes):
                residual += volume ** (2 / len(self.axes)) * D(D(unknown, axis), axis)
                for end in () if axis in self.periodic else (0, 1):
                    self.conditions.append(Statement(text, D(unknown, axis), (index, end)))
            self.equations.append(Statement(text, residual))
        if unknowns and self._line is not None and self._lacking() > len(self._off_faces):
            spared = self._release_singular_faces(self._line)
            if self._lacking() - spared > len(self._off_faces):
                raise one_more(unknowns[-1])

    def _in_units_of(self, unknown: Symbol, condition: Expr) -> Expr:
        """A condition's residual, as about the change in an unknown that would cause it."""
        for equation, field in product(self.equations, self.fields):
            gains = [self._gain(equation.residual, name) for name in (field, unknown)]
            if field != unknown and all(gains) and (gain := self._gain(condition, field)):
                return gains[0] / (gains[1] * gain) * condition
        return condition

    def _release_singular_faces(self, axis: Symbol) -> int:
        """How many conditions boundedness stands for, as it does on the axis of a pipe. A value
        other than zero that is stated there is one more condition, as at any other point."""
        spared = 0
        for face in ((self.axes.index(axis), end) for end in (0, 1)):
            singular = singular_equations(self.stated, face)
            position = exact_float(self.box.position(face))
            for line in [c for c in self.conditions if singular and c.face == face]:
                if not line.residual.has(D) and without(line.residual, self.fields) != 0:
                    at_point = Value(line.residual, axis, position)
                    self.conditions.remove(line)
                    self._off_faces.append(Statement(line.text, at_point))
            spared += max(singular - self._on(face), 0)
        return spared

    def _release_surplus_value(self) -> None:
        """On a steady line with both derivatives given, a value at an end fixes the constant."""
        values = [condition for condition in self.conditions if not condition.residual.has(D)]
        if len(self.axes) > 1 or len(values) != 1 or self._off_faces or self._lacking() != -1:
            return
        (value,), stated = values, self.conditions
        assert value.face is not None
        self.conditions = [condition for condition in stated if condition is not value]
        is_free = any(value.residual.has(field) and self._is_free(field) for field in self.fields)
        if is_free and self._on((0, 0)) and self._on((0, 1)):
            at_end = Value(value.residual, self.axes[0], exact_float(self.box.position(value.face)))
            self._off_faces.append(Statement(value.text, at_end))
        else:
            self.conditions = stated

    def _lacking(self) -> int:
        """How many more conditions the order of the equations along the line asks for."""
        if self._line is None:
            return 0
        residuals = [equation.residual for equation in self.equations]
        stated = sum(self._on((self.axes.index(self._line), end)) for end in (0, 1))
        return total_order(residuals, self.fields, self._line) - stated

    def _on(self, face: BoxFace) -> int:
        return sum(condition.face == face for condition in self.conditions)

    def _use(self, condition: Statement, has_unknowns: bool) -> None:
        """It stands in for a face's condition on a line, or else fixes a free constant."""
        nodes = outermost(condition.residual, NONLOCAL)
        points = [node for node in nodes if isinstance(node, Value)] if len(nodes) == 1 else []
        if self._line is not None and self._lacking() > 0 and (has_unknowns or not points):
            face = min(((self.axes.index(self._line), end) for end in (0, 1)), key=self._on)
            self.conditions.append(replace(condition, face=face))
            return
        for field in self.fields:
            if condition.residual.has(field) and self._is_free(field):
                self._gauge(condition, field)
                return
        for _, axis, position in (point.args for point in points):
            if self.box.end_at(self.axes.index(axis), float(position)) is None:
                raise off_the_faces(self.box, axis)
        raise ProblemError(
            "nothing is left for it to fix: no field in it has a free constant. Remove it, or "
            "declare the constant that it determines under 'unknowns'"
        )

    def _is_free(self, field: Symbol) -> bool:
        """Whether a field appears only in terms with its derivatives."""
        for statement in self._statements:
            derivatives = [node for node in statement.residual.atoms(D) if node.has(field)]
            if without(statement.residual, derivatives).has(field):
                return False
        return True

    def _gauge(self, condition: Statement, field: Symbol) -> None:
        """The miss goes to the field's own equation. A pressure's goes to the one that lacks it."""
        residuals = [equation.residual for equation in self.equations]
        orders = [max(_highest_order([e], field, a) for a in self.axes) for e in self.equations]
        index = orders.index(max(orders))
        weight = self._gain(residuals[index], field)
        if max(orders) == 1 and 0 in orders:
            momentum, index = residuals[index], self._constraint(orders)
            other = max(
                self.fields, key=lambda f: self._gain(residuals[index], f) * self._gain(momentum, f)
            )
            weight *= self._gain(residuals[index], other) / (self._gain(momentum, other) or 1)
        miss, shift = condition.residual / (self._gain(condition.residual, field) or 1), None
        if any(node.args[0].has(Value) for node in miss.atoms(Value)):
            miss, shift = self._mean_in_space(field), self._shift(condition.residual, field)
        residual = residuals[index] + (weight or 1) * miss
        self.equations[index] = replace(self.equations[index], residual=residual)
        self.gauges.append(Gauge(condition.text, field, miss, shift))

    def _shift(self, residual: Expr, field: Symbol) -> Expr:
        """The constant to add to a field, of which only derivatives appear, to zero a residual."""
        factor = residual.replace(Value, lambda inner, *_: inner).diff(field)
        residuals = [statement.residual for statement in self._statements]
        is_added = only_differentiated(field, residuals, self.axes)
        if factor.has(*self.fields, *self.axes) or not is_added:
            raise no_point_value()
        return -residual / factor

    def _mean(self, expression: Expr, axis: Symbol) -> Expr:
        return IntegralAlong(expression, axis) / self.lengths[axis]

    def _mean_in_space(self, expression: Expr) -> Expr:
        return reduce(self._mean, self.space, expression)

    def _for_a_face(self, expression: Expr, axis: Symbol) -> Expr:
        """An expression whose parts that are constant along an axis are their means along it."""
        nodes = outermost(expression, NONLOCAL)
        if self.space and axis not in self.space:
            if nodes:
                raise ProblemError("an initial value cannot hold integral(...) or value(...)")
            return expression
        if any(axis in self._scope.free_axes(node) for node in nodes):
            raise no_point_value()
        means = {node: node if node.args[1] == axis else self._mean(node, axis) for node in nodes}
        return expression.xreplace(means | {f: self._mean(f, axis) for f in self.of_time})

    def _check_continuous(self, inner: Expr, axis: Symbol) -> None:
        hidden = dict.fromkeys(outermost(inner, NONLOCAL), sympy.Dummy())
        for field, order in orders_along(inner.xreplace(hidden), self.fields, axis).items():
            if order >= _highest_order(self.equations, field, axis):
                raise ProblemError(
                    f"a value at one {axis} may hold {field} only with fewer derivatives along "
                    f"{axis} than the equations have; take its integral(...) over a short interval"
                )

    def _constraint(self, orders: Sequence[int]) -> int:
        """Of the equations without a pressure, the one with the fewest derivatives."""
        lacking = [index for index, order in enumerate(orders) if order == 0]
        return min(lacking, key=lambda index: len(self.equations[index].residual.atoms(D)))

    def _may_jump(self, inner: Expr, axis: Symbol) -> bool:
        """Whether an expression is not sure to be continuous along an axis.

        The last derivative below an equation's order is so only for smooth coefficients, or as a
        part of the flux. In a PDE of first order, any field can carry a front.
        """
        residuals = [equation.residual for equation in self.stated.equations]
        fluxes = [n.args[0] for r in residuals for n in r.atoms(D) if n.args[1] == axis]
        is_flux = any(not (inner / flux).has(axis, *self.fields) for flux in fluxes)
        if rough_along(inner, axis) and not is_flux:
            return True
        products = (node for residual in residuals for node in residual.atoms(sympy.Mul))
        layered = any(node.has(D) and rough_along(node, axis) for node in products)
        loaded = any(residual.has(*self.stated.domain.sources) for residual in residuals)
        for field, order in orders_along(inner, self.fields, axis).items():
            highest = _highest_order(self.stated.equations, field, axis)
            has_fronts = highest == 1 and len(self.axes) > 1
            if order == highest - 1 and (loaded or has_fronts or (layered and not is_flux)):
                return True
        return False

    def _local(self, expression: Expr, text: str) -> Expr:
        for node in sorted(outermost(expression, NONLOCAL), key=str):
            if node not in self._known:
                inner, axis = node.args[:2]
                if self.space and axis not in self.space:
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
            if axis in self.periodic:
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
        index = self.axes.index(axis)
        end = self.box.end_at(index, position)
        if not inner.has(*self.fields):
            return inner.xreplace({axis: sympy.Float(position)})
        # A flux is known only weakly on a face where the value is given.
        is_weak = any(node.args[1] == axis for node in inner.atoms(D))
        if end is not None and axis not in self.periodic and not is_weak:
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
        mean = (inner + lever * self._scope.derivative(inner, axis)) / (high - low)
        return self._integral(mean, axis, text)


def _highest_order(equations: Sequence[Statement], field: Symbol, axis: Symbol) -> int:
    return max(orders_along(e.residual, [field], axis).get(field, 0) for e in equations)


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
