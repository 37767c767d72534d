"""Sources on a point, a line or a plane: delta(x − a)."""

from typing import NamedTuple

from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.language.expressions import NONLOCAL, Delta, outermost, without
from dualnn.language.locations import Layout
from dualnn.language.parsing.scope import Scope


class Source(NamedTuple):
    axis: int
    position: float


def with_marked_sources(
    residual: Expr, scope: Scope, layout: Layout
) -> tuple[Expr, dict[Symbol, Source]]:
    """The residual with a symbol for each delta, and what those stand for.

    Until the derivation moves it into a flux, a symbol has its delta's mean for a value. So the
    checks and the scales see a smooth source of the same strength.
    """
    sources, marks = {}, {}
    for node in sorted(residual.atoms(Delta), key=str):
        argument = node.args[0]
        axes = [axis for axis in scope.axes if argument.has(axis)]
        is_linear = len(axes) == 1 and not argument.diff(axes[0]).has(axes[0])
        slope = 0.0
        if is_linear and not argument.has(*scope.fields):
            slope = layout.number(argument.diff(axes[0]))
        if slope == 0:
            raise ProblemError("write delta(x - a), with one axis and a constant place")
        index, offset = layout.index(axes[0]), without(argument, [axes[0]])
        position = layout.box.snapped(index, -layout.number(offset) / slope + 0.0)
        if layout.box.end_at(index, position) is not None:
            raise ProblemError(
                f"the source lies on the face {axes[0]} = {position:g}; state it in that face's "
                "condition, or shift a periodic axis"
            )
        mark = Symbol(f"[delta({axes[0]} - {position!r})]")
        sources[mark], marks[node] = Source(index, position), mark / abs(slope)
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
