"""One sweep over the time slices, each solved twice. A steady problem is one slice."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from dualnn.adaptive.estimate import squared_error
from dualnn.adaptive.interface import Mesh, Plan, TooLarge
from dualnn.adaptive.refinement import Excess, Refiner
from dualnn.adaptive.slab import Diverged, Slab
from dualnn.adaptive.step_control import Step, StepControl
from dualnn.adaptive.uniqueness import has_kernel
from dualnn.geometry.polynomials import Array
from dualnn.results.piecewise import Piece
from dualnn.solving.marching import Marcher, Rejected, Stopped
from dualnn.solving.progress import stored_as
from dualnn.system.scaling import relative_error

ROUND_OFF = 2e-15
"""The least relative error that float64 lets a solution claim."""
GRACE_SECONDS = 5
"""How long a sweep may go on without refining, after the time has run out."""
COMPANION_TOLERANCE = 0.1
"""The companion's resets go on to this share of the target, so that it shows the solution's."""
STEADY_RETRIES = (4, 2, 1)
"""How often a failed steady solve is tried again on a bisected mesh, by the number of axes."""
BLOW_UP_GROWTH = 100
BLOW_UP_LATE_GROWTH = 3
"""A failed sweep has blown up if it grew this much in all, or this much in its later slices."""


@dataclass(frozen=True)
class Sweep:
    """A sweep up to `now`. `error` and `norm` are squared L² norms of the declared fields.

    `companion` is the companion's last slice. `step` and `unchanged` are the next `Step`.
    """

    target: float
    mesh: Mesh
    error: Array
    norm: Array
    now: float
    step: float
    unchanged: int = field(default=0, metadata=stored_as("calm"))
    pieces: tuple[Piece, ...] = ()
    companion: Piece | None = field(default=None, metadata=stored_as("rich"))
    unknowns: int = 0
    estimate: float = np.inf
    complete: bool = False

    @classmethod
    def begin(cls, stops: Array, declared: int, mesh: Mesh, target: float) -> "Sweep":
        zero = np.zeros(declared)
        return cls(max(target, ROUND_OFF), mesh, zero, zero, stops[0], stops[-1] - stops[0])

    def continued_with(self, mesh: Mesh, step: Step) -> "Sweep":
        return replace(self, mesh=mesh, step=step.size, unchanged=step.unchanged)


class Sweeper(Marcher[Sweep]):
    """Solves each slice and its companion. Each starts from its own past, so errors accumulate."""

    def __init__(self, refiner: Refiner, plan: Plan, keep: Callable[[Sweep], None]) -> None:
        self.refiner, self.plan, self._keep = refiner, plan, keep
        self.job, self.system, self.time = refiner.job, refiner.system, plan.first.time
        jumps = () if self.time is None else self.system.breaks[self.time]
        self.control = StepControl(plan.stops, (plan.stops[0], *jumps), plan.first.time_modes)
        self.steady_failures = 0

    def share_done(self, state: Sweep) -> float:
        return (state.now - self.plan.stops[0]) / self.control.span

    def next_slice(self, state: Sweep) -> tuple[float, float]:
        return state.now, self.control.end_of(state.now, state.step, len(state.pieces))

    def out_of_time(self, state: Sweep) -> bool:
        return bool(self.refiner.stopped) and self.job.overdue(GRACE_SECONDS)

    def keep(self, state: Sweep) -> None:
        if not self.refiner.stopped:
            self._keep(state)

    def status(self, state: Sweep) -> str:
        return f"estimate {state.estimate:.1e}"

    def advance(self, state: Sweep, start: float, end: float) -> Sweep:
        mesh, target = state.mesh.during(start, end), state.target
        if self.time is not None:
            target = self.control.local_target(start, end, state.target, state.estimate)
        try:
            slab, excess = self._adapt(state, mesh, target)
            mesh = slab.mesh
            self._check_step(state, end, mesh, excess)
            companion = self._companion(state, slab)
        except TooLarge as error:
            self.refiner.stopped = str(error)
            raise Stopped(str(error)) from None
        except np.linalg.LinAlgError as error:
            raise self._after_failure(state, end, mesh, str(error)) from None
        following = self._extended(state, end, slab, companion)
        self.job.monitor.scalars(
            following.unknowns, {"refinement/error_estimate": following.estimate}
        )
        if following.complete:
            return following
        slices = len(state.pieces)
        step = Step(2 * (end - start))  # without refinement, what is left is done in haste
        if not self.refiner.stopped:
            taken = Step(end - start, state.unchanged)
            step = self.control.after_acceptance(taken, excess.time, slab.resets, slices)
        mesh = self.refiner.coarsened(slab, self.plan.coarsest, target, turn=slices)
        return following.continued_with(mesh, step)

    def _adapt(self, state: Sweep, mesh: Mesh, target: float) -> tuple[Slab, Excess]:
        before = start = state.pieces[-1] if state.pieces else None
        if start is None and not self.system.linear:
            start = self.refiner.solve.discretisation.first_state(mesh, self.job.guess)
        return self.refiner.adapt(mesh, before, start, target)

    def _check_step(self, state: Sweep, end: float, mesh: Mesh, excess: Excess) -> None:
        """Reject a slice whose error in time is too large."""
        if not excess.time > 1 or self.refiner.stopped:
            return
        if self.control.is_shortest(state.now, end):
            raise Diverged("the slices shrink to nothing")
        step = self.control.after_rejection(end - state.now, excess.time, len(state.pieces))
        raise Rejected(state.continued_with(mesh, step))

    def _companion(self, state: Sweep, slab: Slab) -> Slab:
        solve, before = self.refiner.solve, state.companion
        try:
            tol = COMPANION_TOLERANCE * state.target
            companion = solve(slab.mesh.enriched(), before, slab.piece, tol)
        except TooLarge as error:
            # The solution is still worth having: a poorer companion overestimates its error.
            self.refiner.stopped = str(error)
            companion = solve(slab.mesh.enriched(-2), before, slab.piece, state.target)
        companion.require_settled()
        if self.time is None and not self.system.linear and has_kernel(companion):
            raise Diverged("the linearised equations are singular")
        return companion

    def _after_failure(
        self, state: Sweep, end: float, mesh: Mesh, failure: str
    ) -> Rejected | Stopped:
        """A slice is halved, and a steady mesh bisected, for as long as that makes sense."""
        if self.refiner.stopped:
            return Stopped(self.refiner.stopped)
        if self.time is None:
            self.steady_failures += 1
            if self.steady_failures <= STEADY_RETRIES[len(self.system.box.axes) - 1]:
                return Rejected(replace(state, mesh=mesh.bisected()))
            return Stopped(
                f"{failure}; there may be no solution, no unique one, or none near the guess"
            )
        if self.control.is_shortest(state.now, end):
            return Stopped(f"{failure} at t = {state.now:.6g}; {_likely_cause(state)} there")
        return Rejected(state.continued_with(mesh, self.control.after_failure(end - state.now)))

    def _extended(self, state: Sweep, end: float, slab: Slab, companion: Slab) -> Sweep:
        """The sweep with one more slice, and its estimate."""
        error = state.error + squared_error(slab, companion, self.plan.singular_data)
        norm = state.norm + companion.piece.energy()[: self.system.declared]
        estimate = np.inf
        if np.isfinite([error, norm]).all():
            estimate = relative_error(self.job.problem, np.sqrt(error), np.sqrt(norm))
        return replace(
            state,
            mesh=slab.mesh,
            error=error,
            norm=norm,
            estimate=max(estimate, ROUND_OFF),
            now=end,
            pieces=(*state.pieces, slab.piece),
            companion=companion.piece,
            unknowns=state.unknowns + slab.form.unknowns,
            complete=bool(end >= self.plan.stops[-1]),
        )


def _likely_cause(sweep: Sweep) -> str:
    """Why the slices cannot go on."""
    sizes = [piece.largest() for piece in sweep.pieces]
    if sizes:
        bound = min(BLOW_UP_GROWTH * sizes[0], BLOW_UP_LATE_GROWTH * sizes[len(sizes) // 2])
        if sizes[-1] > bound:
            return "the solution or its slope blows up"
    return "the equations may be singular"
