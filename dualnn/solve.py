"""The one entry point: a problem, a model and a solver give a solution."""

import time
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from dualnn.adaptive.assessment import References, assess, confirm
from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.problem import Problem
from dualnn.choices import choose, described, trains
from dualnn.dual.closed_form import ClosedForm
from dualnn.errors import ConvergenceWarning, ProblemError, plain, require_count
from dualnn.evaluation.outputs import measure_outputs
from dualnn.fitting.fitter import Fitter
from dualnn.gradients.autograd import track
from dualnn.load import load
from dualnn.nn.models import FixedModel
from dualnn.results.solution import Solution
from dualnn.solving.budget import Budget
from dualnn.solving.job import DEFAULT_TOL, Job, Monitor, Solver
from dualnn.solving.progress import Interrupted, Keeper
from dualnn.solving.sharding import Processes
from dualnn.status import Status
from dualnn.training.network import network_of
from dualnn.training.pinn import PINN
from dualnn.training.solvers import VariableProjection
from dualnn.verification.verdict import verified

TRAINING_SHARE = 0.9
"""Training leaves the rest of the budget's time for sampling its result and for the estimate."""


def _device(name: str | torch.device) -> torch.device:
    try:
        torch.ones(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise ProblemError(
            f"device '{name}' cannot compute in float64 ({cause}); use cpu."
        ) from None
    return torch.device(name)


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
    start: Solution | str | Path | None = None,
    shard: bool = False,
) -> Solution:
    """Solve to a relative L² error `tol` (default 1e-6) in each declared field.

    By default the mesh and degree are chosen to meet `tol`. Any other model is solved or trained
    as it is, and `converged` says whether it meets `tol`. Training stops at a `tol` that is given.
    A problem with `data` is fitted to them. The default solver's result is differentiable in the
    problem's tensors and modules.

    Args:
        problem: the equations and their conditions.
        tol: the relative L² error allowed.
        model: a name, an object such as `MLP(32, 2)`, or any `torch.nn.Module` from points
            (N, axes) to fields (N, fields), of which a copy is trained.
        solver: by name or as an object such as `ClosedForm("identity")`; the model has a default.
        guess: an earlier solution, as a nonlinear problem's first base state and for its mesh.
        budget: limits on time, memory and unknowns.
        monitor: receives progress and curves.
        seed, device: for the networks.
        checkpoint: a file for the progress, and then for the result.
        resume: such a file from the same call, to go on from.
        start: a trained solution, or its checkpoint, whose weights training begins with.
        shard: share the training out among the processes of torch.distributed.

    Returns:
        The best solution found, with its error estimate and verdict. If it has not converged, a
        `ConvergenceWarning` says why.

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
    request = Request(
        plain(tol),
        model,
        solver,
        guess,
        monitor,
        plain(seed),
        device,
        checkpoint,
        resume,
        start,
        shard,
    )
    if not isinstance(budget, Budget | None):
        raise ProblemError(f"budget must be a Budget, as in Budget(seconds=10), not {budget!r}.")
    if monitor is not None and not all(hasattr(monitor, name) for name in ("progress", "scalars")):
        raise ProblemError(f"monitor must be a dualnn.Monitor, not {monitor!r}.")
    # The caller may have switched autograd off, which the networks need.
    is_tracked, budget = torch.is_grad_enabled(), budget or Budget()
    with torch.inference_mode(False), torch.enable_grad():
        values = problem.parameters.values()
        if any(isinstance(value, torch.Tensor | torch.nn.Module) for value in values):
            problem = problem.with_values({})  # an optimiser may have changed them
        solution = run(request, references_for(problem, budget))
        if is_tracked and solution.problem.values.tensors:
            solution = track(solution, budget, isinstance(choose(model, solver)[1], Adaptive))
    if not solution.converged:
        message = f"{problem.name} has not converged. {solution.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return solution


@dataclass(frozen=True)
class Request:
    """The arguments of `solve` besides the problem, not yet checked.

    Without a `budget`, a run has that of its references.
    """

    tol: float | None = None
    model: Any = None
    solver: Any = None
    guess: Solution | None = None
    monitor: Monitor | None = None
    seed: int = 0
    device: str | torch.device = "cpu"
    checkpoint: str | Path | None = None
    resume: str | Path | None = None
    start: Solution | str | Path | None = None
    shard: bool = False
    budget: Budget | None = None


def references_for(problem: Problem, budget: Budget) -> References:
    return References(problem, budget, Fitter() if problem.to_fit else Adaptive())


def run(request: Request, references: References) -> Solution:
    """Solve the problem of `references`, which several runs on that problem may share."""
    earlier = None if request.resume is None else Interrupted(request.resume)
    job, solver = _checked(request, references, earlier)
    settings = {
        "tol": float(job.tol),
        "seed": job.seed,
        "model": described(job.model),
        "solver": described(solver),
    }
    checkpoint = request.checkpoint if job.processes.is_first else None
    earlier_seconds = 0.0
    if earlier is not None:
        earlier.require_same(job.problem, settings)
        # A run without progress is finished, unless its time ran out before it had any to keep.
        solution = load(earlier.path) if earlier.progress is None else None
        if solution is not None and solution.status is not Status.OUT_OF_TIME:
            if checkpoint and Path(checkpoint).resolve() != Path(earlier.path).resolve():
                solution.save(checkpoint)
            return solution
        job, earlier_seconds = replace(job, resumed=earlier.progress), earlier.seconds
    if checkpoint:
        job = replace(job, keeper=Keeper(checkpoint, settings, job.started - earlier_seconds))
    try:
        solution = verified(_solved(job, solver, references), job.tol)
    except BaseException:  # Ctrl-C among them: what was done is kept
        if job.keeper is not None:
            job.keeper.flush()
        raise
    seconds = earlier_seconds + time.perf_counter() - job.started
    solution = replace(solution, tol=job.tol, seconds=seconds)
    if job.keeper is not None:
        job.keeper.finish(solution, resumable=solution.status is Status.OUT_OF_TIME)
    return solution


def _checked(
    request: Request, references: References, earlier: Interrupted | None
) -> tuple[Job, Solver]:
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
    model, solver = choose(request.model, request.solver, earlier.settings if earlier else None)
    for name in "start", "shard":
        if getattr(request, name) and not trains(solver):
            raise ProblemError(
                f"`{name}` is for training; use model=mlp, kan or repu_free, or a PINN."
            )
    start = load(request.start) if isinstance(request.start, str | Path) else request.start
    if not isinstance(start, Solution | None):
        raise ProblemError("start must be a trained Solution, or the path of its checkpoint.")
    job = Job(
        problem,
        model,
        tol,
        request.budget or references.budget,
        request.monitor or Monitor(),
        guess,
        request.seed,
        _device(request.device),
        processes=Processes.of_group() if request.shard else Processes(),
        stops_at_tol=request.tol is not None,
        start=start,
    )
    return job, solver


def _solved(job: Job, solver: Solver, references: References) -> Solution:
    """The solver's solution. All but the default solver are then given their estimate by it."""
    if isinstance(solver, Adaptive):
        return (Fitter(solver) if job.problem.to_fit else solver).run(job)
    job.problem.refuse_four_axes("A given model, a network or a PINN")
    job.problem.refuse_final_values_on_region("A given model, a network or a PINN")
    if job.problem.to_fit and not isinstance(solver, PINN):
        raise ProblemError("Only the default solver and the PINN fit 'data'; leave out the model.")
    if isinstance(solver, ClosedForm) and not isinstance(job.model, FixedModel):
        solver = VariableProjection(
            solver.weights, solver.base, solver.buffer, solver.slices, steps=0
        )
    for gauge in job.problem.gauges:
        if gauge.shift is not None:
            raise ProblemError(
                f"Only the default solver takes '{gauge.text}', a value at a point. For a given "
                f"model, a network or a PINN, state 'integral({gauge.field}) = 0'."
            )
    references.check_solvable(job)
    solver_job = replace(job, reference=partial(references.to, job=job, guess=job.guess))
    if trains(solver):
        budget = replace(job.budget, seconds=TRAINING_SHARE * job.budget.seconds)
        solver_job = replace(solver_job, budget=budget)
    unjudged = solver.run(solver_job)
    solution, reference = (confirm if solver.has_estimate else assess)(unjudged, job, references)
    histories = solution.histories
    if not histories or (reference is not None and reference.whole):
        histories = measure_outputs(
            solution, reference, solution.error_estimate, job.seconds_left()
        )
        if reference is not None:
            for name, error in reference.output_errors.items():
                histories[name] = histories[name].with_error(error)
    return replace(solution, histories=histories, network=network_of(solution, job.model))
