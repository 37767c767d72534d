"""Solvers that fit one time slice after another, each as a problem of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from dualnn.analysis.checks.data import check_data
from dualnn.analysis.problem import Problem, window
from dualnn.errors import ProblemError, SliceTooLong
from dualnn.nn.models import FixedModel
from dualnn.pieces.piece import Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, Solver
from dualnn.solving.marching import Rejected, SliceMarcher, Slices
from dualnn.status import Status, Stopped, Verdict

MAX_HALVINGS = 7


@dataclass(frozen=True)
class Slice:
    """What one fit is given.

    `problem` includes the buffer, and `kept` does not. `keep` takes the fit's own progress and
    its solution so far, and `resumed` is such progress. `span` is the slice's share of the time.
    """

    job: Job
    problem: Problem
    kept: Problem
    before: Piece | None
    index: int
    span: tuple[float, float]
    keep: Callable[[Any, Callable[[], Solution]], None]
    resumed: Any
    may_halve: bool


@dataclass(frozen=True)
class Buffer:
    """A slice is solved this `share` of its length beyond its end, where W may be `fading`.

    An `optional` buffer is dropped if the data do not reach so far.
    """

    share: float = 0.0
    fading: int = 0
    optional: bool = False


class WindowSolver(Solver):
    """Cuts time into `slices`, and halves those for which `fit` raises SliceTooLong."""

    slices: int = 1
    scheme: ClassVar[str | None] = "dual"
    stored: ClassVar[tuple[type, ...]] = ()
    """The classes of the progress within a slice."""

    def fit(self, part: Slice) -> Solution:
        """The solution on `part.kept`, in one piece."""
        raise NotImplementedError

    def buffering(self, job: Job) -> Buffer:
        return Buffer()

    def run(self, job: Job) -> Solution:
        buffer = self.buffering(job)
        if job.problem.time is None and (self.slices > 1 or (buffer.share and not buffer.optional)):
            raise ProblemError("solver.slices and solver.buffer need an initial-value problem.")
        marcher = _Windows(self, job)
        solution = marcher.run(self.stored)
        if (fit := marcher.last) is None:
            return solution
        if fit.problem.to_fit:  # it has one slice
            fitted = job.problem.with_values(fit.problem.values.estimates)
            solution = replace(solution, problem=fitted, misfit=fit.misfit)
        return replace(solution, model=fit.model)


class _Windows(SliceMarcher):
    """Fits one slice after another, each as a problem of its own. `last` is the last fit."""

    def __init__(self, solver: WindowSolver, job: Job) -> None:
        self.solver, self.job, self.scheme = solver, job, solver.scheme
        self.last: Solution | None = None

    def share_done(self, state: Slices) -> float:
        return state.share

    def _span(self, state: Slices) -> tuple[float, float]:
        """The next slice, as shares of the time."""
        end = state.share + 0.5**state.halvings / self.solver.slices
        return state.share, 1.0 if end > 1 - 1e-9 else end  # the shares add up with rounding

    def next_slice(self, state: Slices) -> tuple[float, float]:
        box, axis = self.job.problem.box, self.job.problem.time or 0
        start, end = np.interp(self._span(state), [0, 1], [box.lower[axis], box.upper[axis]])
        return start, end

    def advance(self, state: Slices, start: float, end: float) -> Slices:
        job, problem, span = self.job, self.job.problem, self._span(state)

        def keep(inner: Any, fit: Callable[[], Solution]) -> None:
            so_far = partial(state.solution, problem, self.scheme, fit)
            job.keep(replace(state, inner=inner), so_far)
            job.monitor.preview(so_far)

        extended, kept = self._buffered(start, end, state.last), window(problem, start, end)
        may_halve = (
            problem.time is not None and not problem.to_fit and state.halvings < MAX_HALVINGS
        )
        index = len(state.pieces)
        part = Slice(job, extended, kept, state.last, index, span, keep, state.inner, may_halve)
        try:
            fit = self.solver.fit(part)
        except SliceTooLong as error:
            if may_halve:
                raise Rejected(replace(state, halvings=state.halvings + 1, inner=None)) from None
            where = f" at t = {start:.6g}" if state.halvings else ""
            detail = f"the solver stopped{where}. {str(error).removesuffix('.')}"
            raise Stopped(Verdict(Status.NO_SOLUTION, detail)) from None
        self.last = fit
        return replace(state.followed_by(fit), share=span[1])

    def _buffered(self, start: float, end: float, before: Piece | None) -> Problem:
        """The problem on a slice and its buffer."""
        problem, buffer = self.job.problem, self.solver.buffering(self.job)
        if not buffer.share or problem.time is None:
            return window(problem, start, end, before)
        extended = window(problem, start, end + buffer.share * (end - start), before, buffer.fading)
        try:
            check_data(extended)
        except ProblemError as error:
            if not buffer.optional:
                raise ProblemError(
                    f"The buffer leaves the data; lower solver.buffer. {error}"
                ) from None
            return window(problem, start, end, before)
        return extended

    def out_of_time(self, state: Slices) -> bool:
        if self.last is None:  # every run, resumed or not, makes some progress
            return False
        if isinstance(self.job.model, FixedModel):
            return self.job.overdue()
        return state.is_late  # training decides for all its processes together
