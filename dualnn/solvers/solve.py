"""The one entry point: a problem, a model and a solver give a solution."""

import time
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

from dualnn.dual.sharding import is_first
from dualnn.errors import ProblemError, require_count
from dualnn.problem.parser import suggestion
from dualnn.problem.problem import Problem
from dualnn.solvers.adaptive import Adaptive
from dualnn.solvers.assessment import assess, check_solvable
from dualnn.solvers.budget import Budget
from dualnn.solvers.checkpoint import Keeper, interrupted, load
from dualnn.solvers.closed_form import ClosedForm
from dualnn.solvers.job import DEFAULT_TOL, Job, Solver
from dualnn.solvers.models import MODELS, BSpline, FixedModel, Model
from dualnn.solvers.monitor import Monitor
from dualnn.solvers.solution import Solution
from dualnn.solvers.solved_base import SolvedBase
from dualnn.solvers.training import LBFGS, Adam, AdamLBFGS, Training, VariableProjection

SOLVERS: dict[str, Any] = {
    "adaptive": Adaptive,
    "solved_base": SolvedBase,
    "closed_form": ClosedForm,
    "varpro": VariableProjection,
    "adam": Adam,
    "lbfgs": LBFGS,
    "adam_lbfgs": AdamLBFGS,
}


def _choose(choice: Any, kinds: Mapping[str, Any], base: type) -> Any:
    if isinstance(choice, str) and choice in kinds:
        return kinds[choice]()
    if not isinstance(choice, base):
        what = base.__name__.lower()
        raise ProblemError(f"Unknown {what} '{choice}'. {suggestion(str(choice), kinds)}")
    return choice


def default_solver(model: Model) -> str:
    if isinstance(model, BSpline):
        return "adaptive" if model == BSpline() else "solved_base"
    return "closed_form" if isinstance(model, FixedModel) else "varpro"


def _check_pair(model: Model, solver: Solver) -> None:
    if isinstance(solver, Adaptive) and model != BSpline():
        reason = "The adaptive solver chooses its own spline space"
    elif isinstance(solver, SolvedBase) and not isinstance(model, BSpline):
        reason = "The solved base state needs model=bspline"
    elif isinstance(solver, Training) and isinstance(model, FixedModel):
        reason = "Training needs free hidden layers (model=repu_free, kan or mlp)"
    else:
        return
    raise ProblemError(f"{reason}; for this model, use solver={default_solver(model)}.")


def _device(name: str | torch.device) -> torch.device:
    try:
        torch.ones(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise ProblemError(
            f"device '{name}' cannot compute in float64 ({cause}); use cpu."
        ) from None
    return torch.device(name)


def _described(choice: Any) -> dict[str, str]:
    """A model or solver as text, which a checkpoint can hold and compare."""
    values = {field.name: getattr(choice, field.name) for field in fields(choice)}
    return {"": type(choice).__name__} | {k: repr(v) for k, v in values.items() if not callable(v)}


def solve(
    problem: Problem,
    tol: float | None = None,
    *,
    model: Any = None,
    solver: Any = None,
    guess: Solution | None = None,
    budget: Budget | None = None,
    monitor: Monitor | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    checkpoint: str | Path | None = None,
    resume: str | Path | None = None,
) -> Solution:
    """Solve to a relative L² error `tol` (default 1e-6) in each declared field.

    By default the mesh and degree are chosen to meet `tol`. Any other model is solved or trained
    as it is, and `converged` then says whether it happens to meet `tol`. `guess` is a nonlinear
    problem's first base state. Progress, and then the result, is saved to `checkpoint`; the same
    call with `resume` goes on from such a file.
    """
    started = time.perf_counter()
    if not isinstance(problem, Problem):
        raise ProblemError("solve() takes a Problem; read a file with Problem.from_file(path).")
    tol = DEFAULT_TOL if tol is None else tol
    if not isinstance(tol, int | float) or not 0 < tol < 1:
        raise ProblemError(f"tol must be a number between 0 and 1, such as 1e-8, not {tol!r}.")
    require_count("seed", seed, optional=False, least=0)
    if guess is not None and not (
        isinstance(guess, Solution)
        and set(guess.box.axes) == set(problem.box.axes)
        and set(problem.fields) <= set(guess.names)
    ):
        raise ProblemError("guess must be a Solution with the problem's axes and fields.")
    model = _choose(model or "bspline", MODELS, Model)
    solver = _choose(solver or default_solver(model), SOLVERS, Solver)
    _check_pair(model, solver)
    settings = {
        "tol": float(tol),
        "seed": seed,
        "model": _described(model),
        "solver": _described(solver),
    }
    resumed, earlier = (None, 0.0) if resume is None else interrupted(resume, problem, settings)
    if resume is not None and resumed is None:
        solution = load(resume)
        if checkpoint and is_first():
            solution.save(checkpoint)
        return solution
    keeper = Keeper(checkpoint, settings, started - earlier) if checkpoint and is_first() else None
    job = Job(
        problem,
        model,
        tol,
        budget or Budget(),
        monitor or Monitor(),
        guess,
        seed,
        _device(device),
        keeper,
        resumed,
        started,
    )
    try:
        if isinstance(solver, Adaptive):
            solution = solver.run(job)
        else:
            reference = check_solvable(job)
            solution = solver.run(job)
            assess(solution, job, reference)
    except BaseException:  # Ctrl-C among them: what was done is kept
        if keeper is not None:
            keeper.flush()
        raise
    solution.tol, solution.seconds = tol, earlier + time.perf_counter() - started
    if keeper is not None:
        keeper.finish(solution, resumable=job.overdue() and not solution.converged)
    return solution
