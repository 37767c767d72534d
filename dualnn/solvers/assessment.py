"""An error estimate for a model of a given size."""

from dataclasses import replace

import numpy as np

from dualnn.problem.box import composite_gauss, grid_points
from dualnn.solvers.adaptive import SAFETY, Adaptive
from dualnn.solvers.budget import Budget
from dualnn.solvers.monitor import Monitor
from dualnn.solvers.slab import relative
from dualnn.solvers.solution import Solution


def assess(solution: Solution, tol: float, budget: Budget, margin: float = 4) -> Solution:
    """Give a one-piece solution its estimate, by comparing it with an adaptive one.

    Returns that reference, which is `margin` times more accurate where the budget allows.
    """
    problem, accuracy = solution.problem, 1e-2
    budget = replace(budget, seconds=min(budget.seconds, 5.0))
    for _ in range(4):
        reference = Adaptive().run(problem, accuracy, budget, Monitor())
        if reference.box != problem.box or not np.isfinite(reference.error_estimate):
            break
        sums = np.zeros((2, len(problem.fields)))
        for piece in reference.pieces:
            rules = []
            for axis, line in enumerate(piece.edges):
                edges = np.union1d(line, np.clip(solution.edges(axis), line[0], line[-1]))
                rules.append(composite_gauss(edges, piece.modes[axis] + 3))
            lines, weights = zip(*rules, strict=True)
            truth = piece.on_grid(lines)[: len(problem.fields)]
            found = solution.pieces[0].on_grid(lines)[: len(problem.fields)]
            squares = np.array([found - truth, truth]).reshape(*sums.shape, -1) ** 2
            sums += squares @ grid_points(weights).prod(axis=1)
        gap = relative(*np.sqrt(sums))
        solution.error_estimate = gap + reference.error_estimate
        if gap > margin * reference.error_estimate or not reference.converged or gap < 1e-12:
            break
        accuracy = max(min(gap, reference.error_estimate) / (8 * margin), 1e-13)
    solution.converged = reference.converged and solution.error_estimate <= tol / SAFETY
    if not solution.converged:
        solution.message = (
            f"This model does not reach {tol:g}; enlarge it or use the default solver."
        )
    return reference
