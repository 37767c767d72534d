"""Time slices with a buffer beyond each, for the solvers that work on DualLoss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dualnn.dual.piecewise import Piece
from dualnn.errors import ConvexityError, ProblemError, require_count, require_number
from dualnn.nn.jets import Field
from dualnn.problem.checks import check_data
from dualnn.problem.problem import Problem
from dualnn.problem.window import window
from dualnn.solvers.checkpoint import unpack
from dualnn.solvers.job import OUT_OF_TIME, Job, Solver
from dualnn.solvers.models import FixedModel
from dualnn.solvers.optimisation import Round
from dualnn.solvers.solution import Solution

MAX_HALVINGS = 7
FREE_BUFFER = 0.5
FADING = 3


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


@dataclass(frozen=True)
class Slices:
    """The finished slices, how often their length was halved, and the next one's progress."""

    pieces: tuple[Piece, ...] = ()
    share: float = 0.0
    halvings: int = 0
    unknowns: int = 0
    loss: float = 0.0
    message: str = ""
    inner: Any = None

    def followed_by(self, fit: Solution) -> "Slices":
        return replace(
            self,
            pieces=(*self.pieces, *fit.pieces),
            unknowns=self.unknowns + fit.unknowns,
            loss=self.loss + fit.loss,
            message=fit.message or self.message,
            inner=None,
        )

    def solution(self, problem: Problem, fit: Callable[[], Solution] | None = None) -> Solution:
        done = self if fit is None else self.followed_by(fit())
        if not done.pieces:
            return replace(Solution.missing(problem), message=done.message)
        return Solution(
            problem, done.pieces, unknowns=done.unknowns, loss=done.loss, message=done.message
        )


@dataclass(frozen=True)
class SlicedSolver(Solver):
    """`weights` is W, as in DualLoss. `base` is Ū: "zero", a function, or the degree of a
    polynomial that is reset to the model's first solution. Time is cut into `slices`, each solved
    `buffer` times its length beyond its end. Nonlinear slices are halved until they are convex.
    """

    weights: str | Sequence[float] = "auto"
    base: Field | str | int | None = None
    buffer: float | None = None
    slices: int = 1

    def __post_init__(self) -> None:
        require_count("solver.slices", self.slices, optional=False)
        if self.buffer is not None:
            require_number("solver.buffer", self.buffer, zero=True)
        degree = type(self.base) is int and 0 <= self.base <= 15
        if not (degree or self.base in (None, "zero") or callable(self.base)):
            raise ProblemError(f"solver.base must be zero or a degree up to 15, not {self.base!r}.")

    def bases_for(self, job: Job) -> list[Field | int | None]:
        """The base states to choose from: functions, polynomial degrees, or None for zero."""
        if self.base is not None:
            return [None if isinstance(self.base, str) else self.base]
        fixed = isinstance(job.model, FixedModel)
        if job.problem.system.linear:
            return [None] if fixed else [None, 0, 4]
        # Convexity wants a base near the solution, but a network must then undo its ripples.
        return [7 if fixed or len(job.problem.axes) == 1 else 3]

    def fit(self, part: Slice) -> Solution:
        """The solution on `part.kept`, in one piece."""
        raise NotImplementedError

    def _buffered(self, job: Job, start: float, end: float, before: Piece | None) -> Problem:
        problem, free = job.problem, not isinstance(job.model, FixedModel)
        buffer = FREE_BUFFER * free if self.buffer is None else self.buffer
        fading = FADING if buffer and free else 0
        extended = window(problem, start, end + buffer * (end - start), before, fading)
        try:
            if buffer and problem.time is not None:
                check_data(extended)
        except ProblemError as error:
            if self.buffer is not None:
                raise ProblemError(
                    f"The buffer leaves the data; lower solver.buffer. {error}"
                ) from None
            return window(problem, start, end, before)
        return extended

    def run(self, job: Job) -> Solution:
        problem, time, done, model = job.problem, job.problem.time, Slices(), None
        if time is None and (self.slices > 1 or self.buffer):
            raise ProblemError(
                "solver.slices and solver.buffer need an initial-value problem in t."
            )
        if job.resumed is not None:
            done = unpack(job.resumed, [Slices, Piece, Round])
        low, high = problem.box.lower[time or 0], problem.box.upper[time or 0]
        while done.share < 1:
            share = done.share + 0.5**done.halvings / self.slices
            span = done.share, 1.0 if share > 1 - 1e-9 else share
            start, end = np.interp(span, [0, 1], [low, high])
            before = done.pieces[-1] if done.pieces else None

            def keep(inner: Any, fit: Callable[[], Solution], done: Slices = done) -> None:
                so_far = partial(done.solution, problem, fit)
                job.keep(replace(done, inner=inner), so_far)
                job.monitor.preview(so_far)

            extended, kept = self._buffered(job, start, end, before), window(problem, start, end)
            try:
                fit = self.fit(
                    Slice(job, extended, kept, before, len(done.pieces), span, keep, done.inner)
                )
            except ConvexityError as error:
                if time is None or done.halvings == MAX_HALVINGS:
                    place = "" if time is None else f" at t = {start:.6g}"
                    return replace(done, message=f"Stopped{place}. {error}").solution(problem)
                done = replace(done, halvings=done.halvings + 1, inner=None)
                continue
            done, model = replace(done.followed_by(fit), share=span[1]), fit.model
            job.keep(done, partial(done.solution, problem))
            job.monitor.progress(done.share, f"{len(done.pieces)} slices")
            # Training decides this for all processes together; a closed form runs in one.
            late = (
                job.overdue() if isinstance(job.model, FixedModel) else fit.message == OUT_OF_TIME
            )
            if late and done.share < 1:
                done = replace(done, message=OUT_OF_TIME)
                break
        return replace(done.solution(problem), model=model)
