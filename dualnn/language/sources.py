"""Sources on a point, a line or a plane: delta(x − a)."""

from collections.abc import Callable
from typing import NamedTuple

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.language.expressions import NONLOCAL, Delta, outermost
from dualnn.language.places import Domain
from dualnn.language.scope import Scope


class Source(NamedTuple):
    axis: int
    position: float


def with_marked_sources(
    residual: Expr, scope: Scope, domain: Domain, number: Callable[[Expr], float]
) -> tuple[Expr, dict[Symbol, Source]]:
    """The residual with a symbol for each delta, and what those stand for.

    Until the derivation moves it into a flux, a symbol has its delta's mean for a value. So the
    checks and the scales see a smooth source of the same strength.
    """
    sources, marks = {}, {}
    for node in sorted(residual.atoms(Delta), key=str):
        argument = node.args[0]
        axes = [axis for axis in scope.axes if argument.has(axis)]
        if len(axes) != 1 or argument.has(*scope.fields) or argument.diff(axes[0]).has(axes[0]):
            raise ProblemError("write delta(x - a), with one axis and a constant place")
        slope = number(argument.diff(axes[0]))
        if slope == 0:
            raise ProblemError("write delta(x - a), with one axis and a constant place")
        position = domain.position(
            axes[0], -number(argument.xreplace({axes[0]: sympy.S.Zero})) / slope + 0.0
        )
        if domain.end_at(axes[0], position) is not None:
            raise ProblemError(
                f"the source lies on the face {axes[0]} = {position:g}; state it in that face's "
                "condition, or shift a periodic axis"
            )
        mark = Symbol(f"[delta({axes[0]} - {position!r})]")
        sources[mark], marks[node] = Source(scope.axes.index(axes[0]), position), mark / abs(slope)
    residual = residual.xreplace(marks)
    for mark in sources:
        if any(node.has(mark) for node in outermost(residual, NONLOCAL)):
            raise ProblemError("for the integral of u*delta(x - a), write value(u at x = a)")
        if residual.diff(mark).has(*sources, *scope.fields):
            raise ProblemError(
                "delta(...) may multiply only data: no field, and no other delta. For a source at "
                "a point of a plane, or one that depends on the solution, use a narrow Gaussian"
            )
    return residual, sources


def refuse_delta(expression: Expr) -> Expr:
    if expression.has(Delta):
        raise ProblemError("delta(...) may stand only in an equation, as a source")
    return expression
