"""The conditions that the weak form does not impose, checked against the finished solution."""

import numpy as np
from sympy import Expr, Symbol

from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import terms
from dualnn.analysis.singular import redundant_conditions
from dualnn.arrays import Array, grid_points
from dualnn.language.expressions import D
from dualnn.language.statements import Statement
from dualnn.pieces.piece import Piece
from dualnn.pieces.tensor import TensorPiece
from dualnn.polynomials.legendre import composite_gauss
from dualnn.results.solution import Solution
from dualnn.status import Status, Verdict

SLACK = 3
"""A condition may be missed by this many times what the error of its fields would explain."""


def missed_condition(solution: Solution, tol: float) -> Verdict | None:
    """Why a solution is none, if it misses a condition on a degenerate face or a surplus initial
    value; and else nothing."""
    problem = solution.problem
    for condition in (*redundant_conditions(problem), *_surplus_initial_values(problem)):
        miss, allowed = np.sum([_on_face(problem, condition, p, tol) for p in solution.pieces], 0)
        if miss > SLACK**2 * allowed:
            return Verdict(
                Status.MISSED_CONDITION,
                f"the equations leave no freedom for '{condition.text}', and their bounded "
                "solution misses it; correct or remove it",
            )
    return None


def _surplus_initial_values(problem: Problem) -> list[Statement]:
    """Where there are more initial values than rates of change, those of the constrained fields."""
    time = problem.time
    initial = [condition for condition in problem.conditions if condition.face == (time, 0)]
    if time is None or len(initial) <= sum(row[time] != 0 for row in problem.system.flux):
        return []
    evolving = {
        term.field
        for equation in problem.equations
        for term in terms(equation.residual, problem)
        if term.orders[time] == sum(term.orders) > 0
    }
    return [c for c in initial if {term.field for term in terms(c.residual, problem)} - evolving]


def _on_face(problem: Problem, condition: Statement, piece: Piece, tol: float) -> Array:
    """The squared norms (2,) on a piece's part of a face: of a condition's residual, and of what
    the tolerance and the piece's last modes could add to it."""
    assert condition.face is not None
    axis, position = condition.face[0], problem.box.position(condition.face)
    if not piece.edges[axis][0] <= position <= piece.edges[axis][-1]:
        return np.zeros(2)
    rules = list(map(composite_gauss, piece.edges, piece.modes))
    rules[axis] = np.array([position]), np.ones(1)
    lines, weights = [rule[0] for rule in rules], grid_points([rule[1] for rule in rules])

    def residual(fields: Piece, shift: Array | float = 0.0) -> Array:
        constant = np.zeros(fields.modes)
        constant.flat[0] = 1
        moved = fields.with_coefficients(fields.coefficients + np.multiply.outer(shift, constant))
        return _values(problem, condition.residual, moved, lines).ravel()

    state = piece.first(len(problem.fields))
    found = residual(state)
    # Near a singular face the modes decay slowly, so all those that are missing add up.
    truncated = state.with_modes([modes - 2 for modes in piece.modes])
    noise = piece.modes[axis] * np.abs(residual(truncated) - found)
    sizes = np.sqrt(state.energy() / np.prod([np.ptp(line) for line in piece.edges]))
    for shift in np.diag(piece.modes[axis] * tol * sizes):
        noise += np.abs(residual(state, shift.reshape(-1, *[1] * len(lines))) - found)
    order = len(condition.residual.atoms(D))
    noise += order * tol * sizes.max() * (piece.modes[axis] / problem.box.lengths[axis]) ** order
    return np.nan_to_num([found, noise]) ** 2 @ weights.prod(axis=1)


def _values(problem: Problem, expression: Expr, fields: Piece, lines: list[Array]) -> Array:
    """An expression of the declared fields and their derivatives on a grid."""
    known = dict(zip(problem.axes, np.ix_(*lines), strict=True))
    known |= dict(zip(map(Symbol, problem.fields), fields.on_grid(lines), strict=True))
    for node in expression.atoms(D):
        inner = TensorPiece.project(
            lambda grid, node=node: _values(problem, node.args[0], fields, grid)[None],  # type: ignore[misc]
            fields.edges,
            fields.modes,
        )
        known[node] = inner.derivative(problem.axes.index(node.args[1])).on_grid(lines)[0]
    return problem.evaluate([expression], known)[0] + np.zeros(list(map(len, lines)))
