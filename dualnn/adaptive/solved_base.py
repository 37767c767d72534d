"""The dual scheme on a mesh that the user sizes."""

from dataclasses import dataclass, replace

import numpy as np

from dualnn.adaptive.planning import box_mesh
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.mesh.discretisation import Discretisation
from dualnn.nn.models import BSpline, unit_breaks
from dualnn.pieces.conversion import zero_on
from dualnn.results.solution import Solution
from dualnn.solving.first_state import first_state
from dualnn.solving.job import Job, Solver, single_threaded
from dualnn.solving.marching import Rejected, SliceMarcher, Slices
from dualnn.status import OUT_OF_TIME, OverBudget, Status, Stopped, Verdict
from dualnn.stepping.dual import ENRICHMENT, DualScheme
from dualnn.stepping.stepper import Stepper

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
        with single_threaded():
            return _GivenSlices(job, *_discretisation(job)).run()


def _discretisation(job: Job) -> tuple[Discretisation, Array]:
    """The model's, and the times at which its slices end."""
    problem, model, time, box = job.problem, job.model, job.problem.time, job.problem.box
    assert isinstance(model, BSpline)
    count = max(max(model.degrees) + 1 - ENRICHMENT, 1)
    # Enough to refuse a mesh that cannot even be numbered; the factorisation counts exactly.
    along_axis = float((count + ENRICHMENT) * model.cells)
    functions = len(problem.system.fields) * along_axis ** len(box.axes)
    if time is not None:
        functions /= LEAST_SLICES
    job.budget.require(LEAST_BYTES * functions, SMALLER)
    edges = tuple(
        np.interp(np.union1d(model.knots(breaks), breaks), [0, 1], [low, high])
        for breaks, low, high in zip(unit_breaks(problem), box.lower, box.upper, strict=True)
    )
    mesh = box_mesh(problem, {axis: line for axis, line in enumerate(edges) if axis != time})
    steady = Discretisation(mesh, (count - 1,) * len(mesh.factors))
    if time is None:
        return steady, np.array(steady.span)
    time_modes = count + count % 2  # the stages take two modes each
    return replace(steady, time=time, time_modes=time_modes, is_marched=True), edges[time]


class _GivenSlices(SliceMarcher):
    """Marches from each of some stops in time to the next, in halves where that fails."""

    def __init__(self, job: Job, discretisation: Discretisation, stops: Array) -> None:
        self.job, self.discretisation, self.stops = job, discretisation, stops
        self.stepper, self.time = Stepper(DualScheme(job)), discretisation.time

    def _now(self, state: Slices) -> float:
        if state.last is None:
            return self.stops[0]
        return self.stops[-1] if self.time is None else state.last.edges[self.time][-1]

    def share_done(self, state: Slices) -> float:
        return (self._now(state) - self.stops[0]) / (self.stops[-1] - self.stops[0])

    def next_slice(self, state: Slices) -> tuple[float, float]:
        start = self._now(state)
        end = self.stops[np.searchsorted(self.stops, start, side="right")]
        for _ in range(state.halvings):
            end = (start + end) / 2
        return start, end

    def advance(self, state: Slices, start: float, end: float) -> Slices:
        problem = self.job.problem
        discretisation = self.discretisation.during(start, end)
        base = state.last
        if base is None and not problem.system.linear:
            base = first_state(problem, zero_on(discretisation), self.job.guess)
        try:
            slab = self.stepper.step(discretisation, state.last, base, SETTLED)
            slab.require_settled()
        except OverBudget as error:
            if self.job.overdue():
                raise Stopped(OUT_OF_TIME) from None
            raise ProblemError(f"Refused: {error}; {SMALLER}.") from None
        except np.linalg.LinAlgError as error:
            if self.time is None or end - start < SHORTEST_SLICE * np.diff(self.stops).min():
                detail = f"{error}; refine the model, or leave its size open"
                raise Stopped(Verdict(Status.NO_SOLUTION, detail)) from None
            raise Rejected(replace(state, halvings=state.halvings + 1)) from None
        loss = 0.0  # the dual fields of an ODE have no mode that the base state lacks
        if slab.correction is not None:
            squares = np.square(slab.correction[: problem.system.declared]).sum(axis=(0, 1, 2))
            loss = -0.5 * discretisation.duration * float(squares @ discretisation.mesh.volumes)
        fit = Solution(problem, [slab.piece], unknowns=slab.form.unknowns, loss=loss)
        return replace(state.followed_by(fit), halvings=0)

    def out_of_time(self, state: Slices) -> bool:
        return bool(state.pieces) and self.job.overdue()
