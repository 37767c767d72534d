"""The user's lines as integrals against test functions, all of which vanish for a solution.

They are made from the lines as typed, in the user's fields alone. Nothing here knows the hidden
fields, the first-order system or its fluxes, so it cannot share a fault with those.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.chain_rule import pointwise
from dualnn.analysis.limits import with_inner_coefficients
from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import sample, terms
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart, normal_components
from dualnn.geometry.box import BoxFace
from dualnn.language.expressions import NONLOCAL, D, Delta, Where, outermost, without
from dualnn.language.statements import Located, Statement
from dualnn.verification.green import Identity, Integrand

THIN = 0.03
"""Any mesh resolves a layer that is thicker than this share of the box."""


class WeakForm(NamedTuple):
    """The sum of some `integrands`, in which a symbol stands for each of the `integrals`.

    An equation has a `flatness`: for each face, the order to which test functions must vanish.
    """

    text: str
    integrands: tuple[Integrand, ...]
    integrals: Mapping[Symbol, Expr]
    flatness: Mapping[BoxFace, int] | None = None

    @property
    def is_equation(self) -> bool:
        return self.flatness is not None


def weak_forms(problem: Problem, unimposed: Collection[str]) -> Iterator[WeakForm]:
    """Those of all conditions, and then of all equations. The solver has not imposed the
    conditions with some texts, so nothing excuses a miss of those."""
    specification, plain = problem.specification, (0,) * len(problem.axes)
    layout, integrals = specification.layout(problem.values), dict[Symbol, Expr]()

    def read(line: Statement) -> Statement:
        line = line.in_numbers(layout)
        symbols = {node: Symbol(f"[{node}]") for node in outermost(line.residual, NONLOCAL)}
        integrals.update({symbol: node for node, symbol in symbols.items()})
        return replace(line, residual=line.residual.xreplace(symbols))

    on_parts: dict[BoundaryPart | None, list[Expr]] = {}
    for condition in map(read, specification.conditions):
        for part in _parts_of(problem, condition):
            line = with_inner_coefficients(problem, condition, part) if part else condition
            residual = pointwise(problem, line.residual)
            on_parts.setdefault(part, []).append(residual)
            is_slope = residual.has(D) and line.text not in unimposed
            if not (part and is_slope and _may_have_layer(problem, part)):
                yield WeakForm(line.text, (Integrand(residual, plain, part),), integrals)
    for axis, field in _joined(problem):
        ends = Integrand(field, plain, (axis, 0)), Integrand(-field, plain, (axis, 1))
        yield WeakForm(f"periodic in {problem.axes[axis]}", ends, {})
    for equation in map(read, specification.equations):
        residual = _with_steps(equation.residual, problem.axes)
        identity = Identity(problem, residual, on_parts, integrals)
        yield WeakForm(equation.text, identity.integrands, integrals, identity.flatness)


def _parts_of(problem: Problem, condition: Statement) -> list[BoundaryPart | None]:
    """Where a condition holds. One on an integral or at a point holds, as a constant, all over."""
    on_region = [
        part
        for part in problem.region_boundaries
        if any(isinstance(c, Located) and c.text == condition.text for c in part.conditions)
    ]
    return [*on_region] or [condition.face]


def _may_have_layer(problem: Problem, part: BoundaryPart) -> bool:
    """Whether a field's highest derivative across a part is faint beside its lower ones there.

    A slope that is given may then hold only in a layer which is too thin to matter in L². So it is
    tested only through the equations.
    """
    lengths = np.array(problem.box.lengths)
    for equation, axis in product(problem.equations, normal_components(part)):
        row = terms(equation.residual, problem)
        for field in {term.field for term in row}:
            sizes: dict[int, Array] = defaultdict(lambda: np.zeros(()))
            for _, orders, coefficient in (term for term in row if term.field == field):
                size = np.abs(sample(problem, coefficient, part)) / np.prod(lengths**orders)
                sizes[orders[axis]] = sizes[orders[axis]] + size / THIN ** orders[axis]
            if (sizes.pop(max(sizes)) < sum(sizes.values())).any():
                return True
    return False


def _joined(problem: Problem) -> Iterator[tuple[int, Symbol]]:
    """The periodic axes of a box, with each field that is differentiated twice along them. Any
    other field may jump where its coefficients do."""
    nodes = {node for line in problem.specification.equations for node in line.residual.atoms(D)}
    for index in () if problem.region else problem.periodic:
        axis = problem.axes[index]
        for field in map(Symbol, problem.user_fields):
            if any(node.args[1] == axis and node.args[0].has(D(field, axis)) for node in nodes):
                yield index, field


def _with_steps(residual: Expr, axes: tuple[Symbol, ...]) -> Expr:
    """With each point source as the derivative of a step of its strength."""
    for node in residual.atoms(Delta):
        (argument,), mark = node.args, sympy.Dummy()
        axis = next(axis for axis in axes if argument.has(axis))
        slope = argument.diff(axis)
        strength = residual.xreplace({node: mark}).diff(mark)
        strength = strength.xreplace({axis: -without(argument, [axis]) / slope})
        residual = without(residual, [node]) + D(Where(argument, strength / slope, 0), axis)
    return residual
