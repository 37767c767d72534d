"""The default scheme on a mesh that the user sizes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from dualnn.adaptive.slab import SlabSolver
from dualnn.adaptive.tensor.discretisation import TensorDiscretisation
from dualnn.adaptive.tensor.mesh import EXTRA, TensorMesh
from dualnn.errors import ProblemError
from dualnn.nn.models import BSpline, unit_breaks
from dualnn.pieces.kinds import PIECES
from dualnn.pieces.piece import Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, Solver, single_threaded
from dualnn.solving.marching import Marcher, Rejected, Slices, march
from dualnn.solving.progress import unpack
from dualnn.status import OUT_OF_TIME, OverBudget, Status, Stopped, Verdict

SETTLED = 1e-10
"""The tolerance of the resets: the mesh alone should decide the error."""
SHORTEST_SLICE = 1e-3
"""A failing slice is halved down to this share of the user's shortest."""
LEAST_BYTES = 160
"""A lower bound on the memory for each local function of a steady mesh."""
LEAST_SLICES = 10
"""A slice is taken to be at least this many times smaller than the whole mesh."""
SMALLER = "lower model.n or the degrees, or leave them to the default solver"


@dataclass(frozen=True)
class SolvedBase(Solver):
    """A solved base state on `n` uniform cells along each axis; those in time are slices.

    All dual fields have the higher of the model's degrees, and the base state two less.
    """

    def run(self, job: Job) -> Solution:
        if job.problem.region is not None:
            raise ProblemError(
                "solved_base has uniform cells on a box, and takes no region; leave the model's "
                "size open for the default solver, or use solver=closed_form."
            )
        marcher = _GivenSlices(job, _mesh(job))
        done = Slices() if job.resumed is None else unpack(job.resumed, [Slices, *PIECES])
        with single_threaded():
            done, stopped = march(marcher, done)
        return replace(done, stopped=stopped).solution(job.problem, "dual")


def _mesh(job: Job) -> TensorMesh:
    """The model's mesh, with all slices as its cells in time."""
    problem, model, time, box = job.problem, job.model, job.problem.time, job.problem.box
    assert isinstance(model, BSpline)
    count = max(max(model.degrees) + 1 - EXTRA, 1)
    modes = [count] * len(box.axes)
    # Enough to refuse a mesh that cannot even be numbered; the factorisation counts exactly.
    functions = len(problem.system.fields) * float((count + EXTRA) * model.cells) ** len(modes)
    if time is not None:
        modes[time] += count % 2  # the stages take two modes each
        functions /= LEAST_SLICES
    job.budget.require(LEAST_BYTES * functions, SMALLER)
    edges = tuple(
        np.interp(np.union1d(model.knots(breaks), breaks), [0, 1], [low, high])
        for breaks, low, high in zip(unit_breaks(problem), box.lower, box.upper, strict=True)
    )
    return TensorMesh(edges, tuple(modes), time)


class _GivenSlices(Marcher[Slices]):
    """Marches from each of a mesh's edges in time to the next, in halves where that fails."""

    def __init__(self, job: Job, mesh: TensorMesh) -> None:
        self.job, self.mesh, self.stops = job, mesh, mesh.stops
        self.discretisation = TensorDiscretisation(job)
        self.solve = SlabSolver(self.discretisation)

    def _now(self, state: Slices) -> float:
        if state.last is None:
            return self.stops[0]
        return self.stops[-1] if self.mesh.time is None else state.last.edges[self.mesh.time][-1]

    def share_done(self, state: Slices) -> float:
        return (self._now(state) - self.stops[0]) / (self.stops[-1] - self.stops[0])

    def next_slice(self, state: Slices) -> tuple[float, float]:
        start = self._now(state)
        end = self.stops[np.searchsorted(self.stops, start, side="right")]
        for _ in range(state.halvings):
            end = (start + end) / 2
        return start, end

    def advance(self, state: Slices, start: float, end: float) -> Slices:
        problem, mesh, base = self.job.problem, self.mesh.during(start, end), state.last
        if base is None and not problem.system.linear:
            base = self.discretisation.first_state(mesh, self.job.guess)
        try:
            slab = self.solve(mesh, state.last, base, SETTLED)
            slab.require_settled()
        except OverBudget as error:
            if self.job.overdue():
                raise Stopped(OUT_OF_TIME) from None
            raise ProblemError(f"Refused: {error}; {SMALLER}.") from None
        except np.linalg.LinAlgError as error:
            if mesh.time is None or end - start < SHORTEST_SLICE * np.diff(self.stops).min():
                detail = f"{error}; refine the model, or leave its size open"
                raise Stopped(Verdict(Status.NO_SOLUTION, detail)) from None
            raise Rejected(replace(state, halvings=state.halvings + 1)) from None
        loss = -0.5 * float(
            cast(Piece, slab.correction).first(problem.system.declared).energy().sum()
        )
        fit = Solution(problem, [slab.piece], unknowns=slab.form.unknowns, loss=loss)
        return replace(state.followed_by(fit), halvings=0)

    def out_of_time(self, state: Slices) -> bool:
        return bool(state.pieces) and self.job.overdue()

    def keep(self, state: Slices) -> None:
        self.job.keep(state, partial(state.solution, self.job.problem, "dual"))

    def progress_text(self, state: Slices) -> str:
        return f"{len(state.pieces)} slices"
