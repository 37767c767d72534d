"""The conditions that the weak form does not impose, checked against the finished solution."""

import numpy as np

from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import terms
from dualnn.analysis.singular import redundant_conditions
from dualnn.arrays import Array
from dualnn.evaluation.expressions import Evaluator
from dualnn.language.expressions import D
from dualnn.language.statements import Statement
from dualnn.mesh.quadrature import gauss_points
from dualnn.pieces.piece import Piece, Sliced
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
    points, weights, _ = gauss_points(piece.mesh, piece.orders, condition.face)
    lines = dict(zip(problem.axes, points.T, strict=True))

    def residual(fields: Piece) -> Array:
        evaluator = Evaluator(problem, problem.fields, Sliced((fields,)), is_strict=False)
        return evaluator(condition.residual, lines) + np.zeros(len(points))

    state = piece.first(len(problem.fields))
    found = residual(state)
    # Near a singular face the modes decay slowly, so all those that are missing add up.
    truncated = state.with_modes([modes - 2 for modes in piece.modes])
    noise = piece.modes[axis] * np.abs(residual(truncated) - found)
    sizes = np.sqrt(state.energy() / piece.mesh.volumes.sum())
    means = state.with_modes([1] * len(lines))
    for shift in np.diag(piece.modes[axis] * tol * sizes):
        constant = means.with_coefficients(
            np.multiply.outer(shift, np.ones(means.coefficients.shape[1:]))
        )
        noise += np.abs(residual(state + constant) - found)
    order = len(condition.residual.atoms(D))
    noise += order * tol * sizes.max() * (piece.modes[axis] / problem.box.lengths[axis]) ** order
    return np.nan_to_num([found, noise]) ** 2 @ weights
