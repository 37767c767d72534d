"""The one entry point: a problem, a model and a solver give a solution."""

import time
from collections.abc import Mapping
from typing import Any

from dualnn.errors import ProblemError
from dualnn.problem.parser import suggestion
from dualnn.problem.problem import Problem
from dualnn.solvers.adaptive import Adaptive
from dualnn.solvers.assessment import assess
from dualnn.solvers.budget import Budget
from dualnn.solvers.closed_form import ClosedForm
from dualnn.solvers.models import MODELS
from dualnn.solvers.monitor import Monitor
from dualnn.solvers.solution import Solution

DEFAULT_TOL = 1e-6
SOLVERS: dict[str, Any] = {"adaptive": Adaptive, "closed_form": ClosedForm}


def _choose(choice: Any, kinds: Mapping[str, Any], what: str) -> Any:
    if isinstance(choice, str) and choice in kinds:
        return kinds[choice]()
    if not isinstance(choice, tuple(kinds.values())):
        raise ProblemError(f"Unknown {what} '{choice}'. {suggestion(str(choice), kinds)}")
    return choice


def solve(
    problem: Problem,
    tol: float | None = None,
    *,
    model: Any = None,
    solver: Any = None,
    budget: Budget | None = None,
    monitor: Monitor | None = None,
) -> Solution:
    """Solve to a relative L² error `tol` (default 1e-6) in each declared field.

    By default the mesh and degree are chosen to meet `tol`. A model with a size of its own is
    solved as it is, and `converged` then says whether it happens to meet `tol`.
    """
    start = time.perf_counter()
    if not isinstance(problem, Problem):
        raise ProblemError("solve() takes a Problem; read a file with Problem.from_file(path).")
    tol = DEFAULT_TOL if tol is None else tol
    if not isinstance(tol, int | float) or not 0 < tol < 1:
        raise ProblemError(f"tol must be a number between 0 and 1, such as 1e-8, not {tol!r}.")
    model = _choose(model or "bspline", MODELS, "model")
    sized = any(getattr(model, size, None) is not None for size in "npq")
    solver = _choose(solver or ("closed_form" if sized else model.solver), SOLVERS, "solver")
    budget, monitor = budget or Budget(), monitor or Monitor()
    if isinstance(solver, Adaptive):
        if sized or model.solver != "adaptive":
            raise ProblemError(
                "The adaptive solver chooses its own spline space; "
                "use solver=closed_form for another model or for given n, p and q."
            )
        solution = solver.run(problem, tol, budget, monitor)
    else:
        solution = solver.run(problem, model, budget)
        assess(solution, tol, budget)
    solution.tol, solution.seconds = tol, time.perf_counter() - start
    return solution
