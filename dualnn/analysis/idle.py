"""The fields of a system that nothing drives."""

import sympy
from sympy import Expr, Symbol

from dualnn.analysis.scaling import governing
from dualnn.analysis.system import System
from dualnn.language.expressions import D, without


def idle_part(system: System) -> tuple[list[int], list[int]]:
    """The primal fields that stay zero if they start so, and the equations in them alone."""
    problem, statements = system.problem, governing(system.problem)[1]
    nothing = {
        name: sympy.S.Zero
        for name, value in problem.constants.items()
        if isinstance(value, float) and value == 0
    }
    idle = list(range(system.declared))
    for _ in range(system.declared):
        zero = nothing | {system.fields[m]: sympy.S.Zero for m in idle}
        idle = [m for m in idle if all(_is_zero(residual, zero) for residual, *_ in statements[m])]
    for m, (inner, _) in system.definitions.items():
        if _is_zero(inner, nothing | {system.fields[k]: sympy.S.Zero for k in idle}):
            idle.append(m)
    zero = nothing | {system.fields[m]: sympy.S.Zero for m in idle}
    terms = [t for p in (None, *problem.region_boundaries) for t in system.lagrangian(p).items()]
    active = {i for (i, _), e in terms if not _is_zero(e, zero)}
    return idle, sorted(set(range(len(system.duals))) - active)


def _is_zero(expression: Expr, zero: dict[Symbol, Expr]) -> bool:
    """Decided on the symbols, since samples can miss narrow data."""
    left = expression.xreplace(zero)
    while nodes := [node for node in left.atoms(D) if node.args[0] == 0]:
        left = without(left, nodes)
    return bool(left == 0)
