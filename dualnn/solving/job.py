"""What every solver is given, and what a solver is."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from dualnn.analysis.problem import Problem
from dualnn.nn.models import BSpline, Model
from dualnn.results.solution import Solution
from dualnn.solving.budget import Budget
from dualnn.solving.progress import Keeper
from dualnn.solving.sharding import Processes

DEFAULT_TOL = 1e-6
GRACE = 0.05
"""The share of the budget's time that a solver may take beyond it, to finish what it has."""


class Monitor:
    """Listens to a solve. This base class ignores everything.

    Example:
        `solve(problem, monitor=MyMonitor())`
    """

    def progress(self, fraction: float, text: str) -> None:
        """The solver has done about `fraction` of its current sweep."""

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """Points on named curves."""

    def preview(self, solution: Callable[[], Solution]) -> None:
        """Training has a solution so far, which takes a moment to make, now or later."""


@dataclass(frozen=True)
class Job:
    """One solve. `resumed` is the progress that an interrupted one gave to `keep`.

    Training begins with the weights of `start`, and ends early if it `stops_at_tol`. A solver with
    no estimate of its own can tell that from the default solver's `reference` to a tolerance.
    """

    problem: Problem
    model: Model = BSpline()
    tol: float = DEFAULT_TOL
    budget: Budget = Budget()
    monitor: Monitor = Monitor()
    guess: Solution | None = None
    seed: int = 0
    device: torch.device = torch.device("cpu")
    keeper: Keeper | None = None
    resumed: Any = None
    processes: Processes = Processes()
    stops_at_tol: bool = False
    start: Solution | None = None
    reference: Callable[[float], Solution] | None = None
    started: float = field(default_factory=time.perf_counter)

    def overdue(self, grace: float = 0) -> bool:
        """Whether the budget's time is over, and the share `grace` of it more."""
        return self.seconds_left(grace) < 0

    def seconds_left(self, grace: float = 0) -> float:
        return self.started + (1 + grace) * self.budget.seconds - time.perf_counter()

    def keep(self, progress: Any, solution: Callable[[], Solution]) -> None:
        """Offer a point to resume from, and the solution so far. Neither may change afterwards."""
        if self.keeper is not None and not self.overdue():
            self.keeper.offer(progress, solution)


class Solver:
    """A way to solve. Unless it `has_estimate` of its own, the default solver gives it one."""

    has_estimate: ClassVar[bool] = False

    def run(self, job: Job) -> Solution:
        raise NotImplementedError


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """For NumPy work on small matrices, where NumPy's and SciPy's thread pools would fight."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield
