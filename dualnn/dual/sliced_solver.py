"""Time slices with a buffer beyond each, for the solvers that work on DualLoss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from dualnn.errors import ConvexityError, ProblemError, require_count, require_number
from dualnn.nn.jets import Field
from dualnn.nn.models import FixedModel
from dualnn.results.piecewise import Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import OUT_OF_TIME, Job, Solver
from dualnn.solving.marching import Marcher, Rejected, Slices, Stopped, march
from dualnn.solving.progress import unpack
from dualnn.system.checks import check_data
from dualnn.system.problem import Problem
from dualnn.system.window import window

MAX_HALVINGS = 7
FREE_BUFFER = 0.5
"""A free network's default buffer, as a share of its slice."""
FADING = 3
"""Over a free network's buffer, W and the dual fields fade as this power of the time left."""
MAX_BASE_DEGREE = 15
LINEAR_BASE_DEGREES = (0, 4)
"""The polynomial base states that a free network on a linear problem chooses from, after zero."""
RICH_BASE_DEGREE = 7
POOR_BASE_DEGREE = 3
"""Convexity wants a base state near the solution, but a free network must then undo its ripples,
which it can do only on one axis."""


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
class SlicedSolver(Solver):
    """`weights` is W, as in DualLoss. `base` is Ū: "zero", a function, or the degree of a
    polynomial that is reset to the model's first solution. Time is cut into `slices`, each solved
    `buffer` times its length beyond its end. Nonlinear slices are halved until they are convex.
    """

    weights: str | Sequence[float] = "auto"
    base: Field | str | int | None = None
    buffer: float | None = None
    slices: int = 1
    stored: ClassVar[tuple[type, ...]] = ()
    """The classes of the progress within a slice."""

    def __post_init__(self) -> None:
        require_count("solver.slices", self.slices, optional=False)
        if self.buffer is not None:
            require_number("solver.buffer", self.buffer, zero=True)
        degree = type(self.base) is int and 0 <= self.base <= MAX_BASE_DEGREE
        if not (degree or self.base in (None, "zero") or callable(self.base)):
            raise ProblemError(
                f"solver.base must be zero or a degree up to {MAX_BASE_DEGREE}, not {self.base!r}."
            )

    def bases_for(self, job: Job) -> list[Field | int | None]:
        """The base states to choose from: functions, polynomial degrees, or None for zero."""
        if self.base is not None:
            return [None if isinstance(self.base, str) else self.base]
        fixed = isinstance(job.model, FixedModel)
        if job.problem.system.linear:
            return [None] if fixed else [None, *LINEAR_BASE_DEGREES]
        return [RICH_BASE_DEGREE if fixed or len(job.problem.axes) == 1 else POOR_BASE_DEGREE]

    def fit(self, part: Slice) -> Solution:
        """The solution on `part.kept`, in one piece."""
        raise NotImplementedError

    def run(self, job: Job) -> Solution:
        if job.problem.time is None and (self.slices > 1 or self.buffer):
            raise ProblemError(
                "solver.slices and solver.buffer need an initial-value problem in t."
            )
        done = Slices()
        if job.resumed is not None:
            done = unpack(job.resumed, [Slices, Piece, *self.stored])
        marcher = _Windows(self, job)
        done, message = march(marcher, done)
        solution = replace(done, message=message or done.message).solution(job.problem)
        return replace(solution, model=marcher.model)


class _Windows(Marcher[Slices]):
    """Fits one slice after another, each as a problem of its own. `model` is the last fit's."""

    def __init__(self, solver: SlicedSolver, job: Job) -> None:
        self.solver, self.job, self.model = solver, job, None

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
            so_far = partial(state.solution, problem, fit)
            job.keep(replace(state, inner=inner), so_far)
            job.monitor.preview(so_far)

        extended, kept = self._buffered(start, end, state.last), window(problem, start, end)
        part = Slice(job, extended, kept, state.last, len(state.pieces), span, keep, state.inner)
        try:
            fit = self.solver.fit(part)
        except ConvexityError as error:
            if problem.time is None:
                raise Stopped(f"Stopped. {error}") from None
            if state.halvings == MAX_HALVINGS:
                raise Stopped(f"Stopped at t = {start:.6g}. {error}") from None
            raise Rejected(replace(state, halvings=state.halvings + 1, inner=None)) from None
        self.model = fit.model
        return replace(state.followed_by(fit), share=span[1])

    def _buffered(self, start: float, end: float, before: Piece | None) -> Problem:
        """The problem on a slice and its buffer. A default buffer needs data that reach so far."""
        problem, buffer = self.job.problem, self.solver.buffer
        free = not isinstance(self.job.model, FixedModel)
        if buffer is None and free:
            buffer = FREE_BUFFER
        if not buffer or problem.time is None:
            return window(problem, start, end, before)
        extended = window(
            problem, start, end + buffer * (end - start), before, FADING if free else 0
        )
        try:
            check_data(extended)
        except ProblemError as error:
            if self.solver.buffer is not None:
                raise ProblemError(
                    f"The buffer leaves the data; lower solver.buffer. {error}"
                ) from None
            return window(problem, start, end, before)
        return extended

    def out_of_time(self, state: Slices) -> bool:
        if self.model is None:  # every run, resumed or not, makes some progress
            return False
        if isinstance(self.job.model, FixedModel):
            return self.job.overdue()
        return state.message == OUT_OF_TIME  # training decides for all its processes together

    def keep(self, state: Slices) -> None:
        self.job.keep(state, partial(state.solution, self.job.problem))

    def status(self, state: Slices) -> str:
        return f"{len(state.pieces)} slices"
