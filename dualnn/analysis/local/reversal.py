"""A problem with final values, restated as one with initial values by the change t → −t.

It can then be marched like any other, with all the guards of a march. Negation is exact in floating
point, so nothing is lost on the way there and back.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from sympy import Expr, Symbol

from dualnn.analysis.local.evolution import evolution_axis, singular_equations
from dualnn.analysis.local.problem import Gauge, LocalProblem
from dualnn.domain.boundary import RegionBoundary
from dualnn.domain.domain import Domain
from dualnn.language.expressions import D
from dualnn.language.statements import Statement

AnyProblem = TypeVar("AnyProblem", bound=LocalProblem)
Mirror = Callable[[Expr], Expr]


def backward_axis(problem: LocalProblem) -> int | None:
    """The axis along which a problem evolves from the upper end, if it does.

    One that ends on a singular face in space, such as r = 0, is solved better as a steady problem.
    """
    faces = {condition.face for condition in problem.conditions}
    for axis in reversed(range(len(problem.axes))):
        is_final = (axis, 1) in faces and (axis, 0) not in faces and problem.time in (None, axis)
        if is_final and problem.box.axes[axis] != "t":
            is_final = not singular_equations(problem, (axis, 0))
        if is_final and evolution_axis(reversed_along(problem, axis)) == axis:
            return axis
    return None


def reversed_along(problem: AnyProblem, axis: int) -> AnyProblem:
    """The same problem in the negated coordinate. Its outputs and series stay as they were typed,
    for the fields of the problem that it `reverses`."""
    mirror = partial(mirrored, problem, problem.axes[axis])

    def statement(line: Statement) -> Statement:
        face = line.face
        if face is not None and face[0] == axis:
            face = axis, 1 - face[1]
        return replace(line, residual=mirror(line.residual), face=face)

    def boundary(part: RegionBoundary) -> RegionBoundary:
        sources = {equation: mirror(source) for equation, source in part.sources.items()}
        return replace(part, conditions=tuple(map(statement, part.conditions)), sources=sources)

    return problem.variant(
        domain=_mirrored_domain(problem.domain, axis),
        equations=tuple(map(statement, problem.equations)),
        conditions=tuple(map(statement, problem.conditions)),
        region_boundaries=tuple(map(boundary, problem.region_boundaries)),
        gauges=tuple(_mirrored_gauge(gauge, mirror) for gauge in problem.gauges),
        totals=tuple(
            total._replace(factor=mirror(total.factor), density=mirror(total.density))
            for total in problem.totals
        ),
        guess={field: mirror(guess) for field, guess in problem.guess.items()},
        time=axis,
        reverses=problem,
    )


def mirrored(problem: LocalProblem, axis: Symbol, expression: Expr) -> Expr:
    """An expression in the negated coordinate, which holds no value or integral along that axis."""
    if not expression.has(axis):
        return expression
    if expression == axis:
        return -axis
    if isinstance(expression, D):
        inner, along = expression.args
        derivative = problem.scope.derivative(mirrored(problem, axis, inner), along)
        return -derivative if along == axis else derivative
    return expression.func(*(mirrored(problem, axis, part) for part in expression.args))


def _mirrored_gauge(gauge: Gauge, mirror: Mirror) -> Gauge:
    shift = None if gauge.shift is None else mirror(gauge.shift)
    return gauge._replace(miss=mirror(gauge.miss), shift=shift)


def _mirrored_domain(domain: Domain, axis: int) -> Domain:
    box = domain.box.with_interval(axis, -domain.box.upper[axis], -domain.box.lower[axis])
    sources = {
        mark: source._replace(position=-source.position) if source.axis == axis else source
        for mark, source in domain.sources.items()
    }
    return replace(domain, box=box, sources=sources)
