"""The loop over time slices that every solver uses. A steady problem is one slice."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from dualnn.analysis.problem import Problem
from dualnn.pieces.piece import Piece
from dualnn.pieces.storage import PIECES
from dualnn.results.solution import Solution
from dualnn.solving.job import Job
from dualnn.solving.progress import unpack
from dualnn.status import OUT_OF_TIME, UNFINISHED, Status, Stopped, Verdict

MarchState = TypeVar("MarchState")


class Rejected(Exception):
    """A slice must be tried again, from the state `retry`: shorter, or on another mesh."""

    def __init__(self, retry: Any) -> None:
        super().__init__("the slice was rejected")
        self.retry = retry


class Marcher(ABC, Generic[MarchState]):
    """How one solver chooses and solves its slices. Its state is never changed in place."""

    job: Job

    @abstractmethod
    def share_done(self, state: MarchState) -> float:
        """The share of the time that is solved; exactly 1 at the end."""

    @abstractmethod
    def next_slice(self, state: MarchState) -> tuple[float, float]:
        """The start and the end of the slice to try."""

    @abstractmethod
    def advance(self, state: MarchState, start: float, end: float) -> MarchState:
        """The state after that slice. It may raise Rejected or Stopped."""

    @abstractmethod
    def out_of_time(self, state: MarchState) -> bool:
        """Whether the budget forbids another slice."""

    @abstractmethod
    def keep(self, state: MarchState) -> None:
        """Offer the state to the job as a point to resume from."""

    @abstractmethod
    def progress_text(self, state: MarchState) -> str:
        """A few words for the progress bar."""


def march(marcher: Marcher[MarchState], state: MarchState) -> tuple[MarchState, Verdict | None]:
    """Solve slice after slice. Returns the last state, and the reason if it is not the end."""
    while marcher.share_done(state) < 1:
        if marcher.out_of_time(state):
            return state, OUT_OF_TIME
        start, end = marcher.next_slice(state)
        try:
            state = marcher.advance(state, start, end)
        except Rejected as rejection:
            state = rejection.retry
            continue
        except Stopped as stop:
            return state, stop.verdict
        marcher.keep(state)
        marcher.job.monitor.progress(marcher.share_done(state), marcher.progress_text(state))
    return state, None


@dataclass(frozen=True)
class Slices:
    """The state of a solver whose slices the user sizes.

    `share` of the time is solved, by `pieces`. The next slice is shorter than the user's by so
    many `halvings`, and `inner` is the progress within it. `stopped` is why a fit ended early.
    """

    pieces: tuple[Piece, ...] = ()
    share: float = 0.0
    halvings: int = 0
    unknowns: int = 0
    loss: float = 0.0
    stopped: Verdict | None = None
    inner: Any = None
    networks: tuple[dict[str, Any], ...] = ()

    @property
    def last(self) -> Piece | None:
        return self.pieces[-1] if self.pieces else None

    @property
    def is_late(self) -> bool:
        """Whether a fit has ended early for lack of time."""
        return self.stopped is not None and self.stopped.status is Status.OUT_OF_TIME

    def followed_by(self, fit: Solution) -> "Slices":
        return replace(
            self,
            pieces=(*self.pieces, *fit.pieces),
            unknowns=self.unknowns + fit.unknowns,
            loss=self.loss + fit.loss,
            stopped=fit.stopped or self.stopped,
            inner=None,
            networks=(*self.networks, *fit.networks),
        )

    def solution(
        self, problem: Problem, scheme: str | None, fit: Callable[[], Solution] | None = None
    ) -> Solution:
        """The finished slices, followed by the one that `fit` gives."""
        done = self if fit is None else self.followed_by(fit())
        verdict = done.stopped or UNFINISHED
        if not done.pieces:
            return replace(Solution.missing(problem), verdict=verdict, scheme=scheme)
        return Solution(
            problem,
            done.pieces,
            unknowns=done.unknowns,
            loss=done.loss,
            verdict=verdict,
            scheme=scheme,
            networks=done.networks,
        )


class SliceMarcher(Marcher[Slices]):
    """One whose slices the user sizes. Its solutions are labelled with the `scheme`."""

    scheme: str | None = "dual"

    def run(self, stored: Sequence[type] = ()) -> Solution:
        """March from the start, or from the job's progress, which may hold `stored` classes."""
        done = Slices()
        if self.job.resumed is not None:
            done = unpack(self.job.resumed, [Slices, Verdict, *PIECES, *stored])
        done, stopped = march(self, done)
        if stopped is not None and not done.is_late:  # a fit knows best why time has stopped it
            done = replace(done, stopped=stopped)
        return done.solution(self.job.problem, self.scheme)

    def keep(self, state: Slices) -> None:
        if not state.is_late:  # or else a resumed run goes on within that slice
            self.job.keep(state, partial(state.solution, self.job.problem, self.scheme))

    def progress_text(self, state: Slices) -> str:
        return f"{len(state.pieces)} slices"
