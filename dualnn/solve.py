"""The one entry point: a problem, a model and a solver give a solution."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import torch

from dualnn.adaptive.assessment import References, assess
from dualnn.adaptive.solved_base import SolvedBase
from dualnn.adaptive.solver import Adaptive
from dualnn.dual.closed_form import ClosedForm
from dualnn.errors import ProblemError, require_count
from dualnn.nn.models import MODELS, BSpline, FixedModel, Model
from dualnn.problem.parser import suggestion
from dualnn.results.solution import Solution, load
from dualnn.solving.budget import Budget
from dualnn.solving.job import DEFAULT_TOL, Job, Solver
from dualnn.solving.monitor import Monitor
from dualnn.solving.progress import Keeper, interrupted
from dualnn.solving.sharding import is_first
from dualnn.system.problem import Problem
from dualnn.training.solvers import LBFGS, Adam, AdamLBFGS, Training, VariableProjection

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
    as it is, and `converged` then says whether it happens to meet `tol`.

    Args:
        problem: the equations and their conditions.
        tol: the relative L² error allowed.
        model: the dual fields, by name or as an object such as `MLP(32, 2)`.
        solver: by name or as an object such as `ClosedForm("identity")`; the model has a default.
        guess: an earlier solution, as a nonlinear problem's first base state.
        budget: limits on time, memory and unknowns.
        monitor: receives progress and curves.
        seed, device: for the networks.
        checkpoint: a file for the progress, and then for the result.
        resume: such a file from the same call, to go on from.

    Returns:
        The best solution found, with its error estimate and verdict.

    Example:
        >>> problem = Problem(
        ...     domain={"t": [0, 1]}, fields=["u"], equations=["u_t = -u"],
        ...     conditions=["u = 1 at t = 0"],
        ... )
        >>> round(float(solve(problem, 1e-9)(t=1)["u"]), 8)
        0.36787944
    """
    if not isinstance(problem, Problem):
        raise ProblemError("solve() takes a Problem; read a file with Problem.from_file(path).")
    request = Request(tol, model, solver, guess, monitor, seed, device, checkpoint, resume)
    return run(request, References(problem, budget or Budget()))


@dataclass(frozen=True)
class Request:
    """The arguments of `solve` besides the problem and the budget, not yet checked."""

    tol: float | None = None
    model: Any = None
    solver: Any = None
    guess: Solution | None = None
    monitor: Monitor | None = None
    seed: int = 0
    device: str | torch.device = "cpu"
    checkpoint: str | Path | None = None
    resume: str | Path | None = None


def run(request: Request, references: References) -> Solution:
    """Solve the problem of `references`, which several runs on that problem may share."""
    job, solver = _checked(request, references)
    settings = {
        "tol": float(job.tol),
        "seed": job.seed,
        "model": _described(job.model),
        "solver": _described(solver),
    }
    checkpoint = request.checkpoint if is_first() else None
    earlier_seconds = 0.0
    if request.resume is not None:
        progress, earlier_seconds = interrupted(request.resume, job.problem, settings)
        if progress is None:  # that run was finished
            solution = load(request.resume)
            if checkpoint:
                solution.save(checkpoint)
            return solution
        job = replace(job, resumed=progress)
    if checkpoint:
        job = replace(job, keeper=Keeper(checkpoint, settings, job.started - earlier_seconds))
    try:
        solution = _solved(job, solver, references)
    except BaseException:  # Ctrl-C among them: what was done is kept
        if job.keeper is not None:
            job.keeper.flush()
        raise
    solution.tol, solution.seconds = job.tol, earlier_seconds + time.perf_counter() - job.started
    if job.keeper is not None:
        job.keeper.finish(solution, resumable=_ran_out(solution))
    return solution


def _checked(request: Request, references: References) -> tuple[Job, Solver]:
    problem, guess = references.problem, request.guess
    tol = DEFAULT_TOL if request.tol is None else request.tol
    if not isinstance(tol, int | float) or not 0 < tol < 1:
        raise ProblemError(f"tol must be a number between 0 and 1, such as 1e-8, not {tol!r}.")
    require_count("seed", request.seed, optional=False, least=0)
    if guess is not None and not (
        isinstance(guess, Solution)
        and set(guess.box.axes) == set(problem.box.axes)
        and set(problem.fields) <= set(guess.names)
    ):
        raise ProblemError("guess must be a Solution with the problem's axes and fields.")
    model = _choose(request.model or "bspline", MODELS, Model)
    solver = _choose(request.solver or default_solver(model), SOLVERS, Solver)
    _check_pair(model, solver)
    monitor, device = request.monitor or Monitor(), _device(request.device)
    job = Job(problem, model, tol, references.budget, monitor, guess, request.seed, device)
    return job, solver


def _solved(job: Job, solver: Solver, references: References) -> Solution:
    """The solver's solution. All but the default solver are then given their estimate by it."""
    if isinstance(solver, Adaptive):
        return solver.run(job)
    if isinstance(solver, ClosedForm) and not isinstance(job.model, FixedModel):
        solver = VariableProjection(
            solver.weights, solver.base, solver.buffer, solver.slices, steps=0
        )
    references.check_solvable(job)
    solution = solver.run(job)
    assess(solution, job, references)
    return solution


def _ran_out(solution: Solution) -> bool:
    """Whether more time would be of use."""
    return not solution.converged and "budget.seconds" in solution.message
