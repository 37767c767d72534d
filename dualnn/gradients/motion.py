"""What a change of the constants moves, besides the fields' values: jumps, and places."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from sympy import Expr, Symbol

from dualnn.analysis.problem import Problem
from dualnn.domain.shapes import Shapes
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.jumps import ANY_NORMAL, jumps, switches_on
from dualnn.language.expressions import (
    NORMAL,
    IntegralAlong,
    LineIntegral,
    PlaneIntegral,
    Value,
)
from dualnn.language.parsing.parser import parse
from dualnn.language.statements import quoting


def has_moving_jump(fields: Fields, names: Iterable[str]) -> bool:
    """Whether a term of the equations or conditions jumps, at a place that follows the fields or
    some constants. Those that the mesh is known to follow are left out."""
    problem, system = fields.problem, fields.problem.system
    causes = {*system.variables, *(set(map(Symbol, names)) - problem.shaping)}
    terms = [
        term for part in (None, *system.boundaries) for term in system.lagrangian(part).values()
    ]
    switches = {node for term in terms for node in switches_on(term, problem.values, causes)}
    if not switches:
        return False
    rules = [piece.rule(0) for piece in fields.pieces]
    points, state = np.vstack([r.points for r in rules]), np.hstack([r.values for r in rules])
    samples = dict(zip((*problem.axes, *system.fields), (*points.T, *state), strict=True))
    others = dict.fromkeys(system.tangential, 1.0) | dict(zip(NORMAL, ANY_NORMAL, strict=True))
    samples |= {symbol: np.full(len(points), value) for symbol, value in others.items()}
    return jumps(terms, switches, problem.values, samples)


def switches_in_integral(problem: Problem, expression: Expr, names: Iterable[str]) -> bool:
    """Whether an integrand has a switch, a table or a callable that follows a field or a name."""
    causes = {*problem.scope.fields, *map(Symbol, names)}
    integrals = expression.atoms(IntegralAlong, PlaneIntegral)
    return any(switches_on(node.args[0], problem.values, causes) for node in integrals)


def moved_in(problem: Problem, text: str) -> tuple[list[str], bool]:
    """The tensors and modules that move a place or a shape in a text, and whether any may move a
    jump in an integrand."""
    specification, names = problem.specification, problem.values.tensors
    layout = specification.layout(problem.values, problem.time)
    shapes = Shapes(specification, problem.values, {})
    with quoting(text):
        expression = parse(text, replace(specification.scope, layout=layout))
        shapes.values.check_shapes([expression])
    places = (node.args[-1].free_symbols for node in expression.atoms(Value, LineIntegral))
    placing = problem.values.origins(shapes.used.union(*places))
    has_switch = switches_in_integral(problem, expression, names)
    return [name for name in names if Symbol(name) in placing], has_switch
