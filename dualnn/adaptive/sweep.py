"""One sweep over the time slices, each solved twice. A steady problem is one slice."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dualnn.adaptive.continuation import continued
from dualnn.adaptive.estimate import Ringing, erased_vibration, squared_error
from dualnn.adaptive.guards.admissibility import check_roots, expansion_error
from dualnn.adaptive.guards.feedback import Feedback
from dualnn.adaptive.guards.growth import GrowthLimit
from dualnn.adaptive.guards.posedness import is_ill_posed
from dualnn.adaptive.guards.uniqueness import has_kernel, responds_alike, response
from dualnn.adaptive.guards.waves import Spectra, Spectrum
from dualnn.adaptive.planning import Plan, discretisation_of
from dualnn.adaptive.refinement import Excess, Refiner
from dualnn.adaptive.slab import EstimatedSlab
from dualnn.adaptive.step_control import StepControl, StepSize
from dualnn.analysis.relative import relative_error
from dualnn.arrays import Array
from dualnn.mesh.discretisation import Discretisation
from dualnn.pieces.conversion import zero_on
from dualnn.pieces.piece import Piece
from dualnn.solving.first_state import first_state
from dualnn.solving.job import GRACE
from dualnn.solving.marching import Marcher, Rejected
from dualnn.status import OverBudget, Status, Stopped, Verdict
from dualnn.stepping.newton import Diverged
from dualnn.stepping.resets import SAFETY as RESET_SAFETY
from dualnn.stepping.stepper import FINEST_RESETS

ROUND_OFF = 2e-15
"""The least relative error that float64 lets a solution claim."""
COMPANION_TOLERANCE = 0.1
"""The companion's resets go on to this share of the target, so that it shows the solution's."""
STEADY_RETRIES = (4, 2, 1, 0)
"""How often a failed steady solve is tried again on a bisected mesh, by the number of axes."""
SEED_BISECTIONS = 5
"""On a line, a seed may grow away from an end unseen, as it does in time. While a nonlinear
problem's response to a source shows that, its mesh is bisected, up to so often."""
LEAD = 0.05
"""A next sweep starts from a mesh on which the companion should have this share of the target."""
SEED_GAIN = 10
"""A cell counts as unstable if its local growth could multiply a seed by this in the time left."""
ORDINARY_SHORTEST = (1e-10, 1.0)
"""An ODE's slices are cheap and its time scales far apart, so they may be much shorter."""
EXPANSION = Verdict(
    Status.UNRESOLVED, "a jump should spread into a fan; add some viscosity, or smooth the data"
)
IMPULSE = (
    "the pressure may be an impulse, as it is if the velocity starts with a divergence or with a "
    "jump at a wall. Start the flow smoothly, or leave the pressure out of 'tol_fields'"
)
DATING = 1e-3
"""The instant at which equations become ill-posed is found to this share of the time."""
EARLY = 3
"""A slice with an output's instant ends within so many times its age."""
BLOW_UP_GROWTH = 100
BLOW_UP_LATE_GROWTH = 3
"""A failed sweep has blown up if it grew this much in all, or this much in its later slices."""


@dataclass(frozen=True)
class Sweep:
    """A sweep up to `now`. `error` and `norm` are squared L² norms of the declared fields.

    `companion` is the companion's last slice, and `companions` all of them for outputs and gauges.
    `step` and `unchanged` are the next `StepSize`.
    `errors_fade` until a vibration has been seen that outlasts a step, and `ringing` is what both
    solutions have lost of such vibrations.
    """

    target: float
    discretisation: Discretisation
    error: Array
    norm: Array
    now: float
    step: float
    unchanged: int = 0
    pieces: tuple[Piece, ...] = ()
    companion: Piece | None = None
    unknowns: int = 0
    estimate: float = np.inf
    complete: bool = False
    growth: GrowthLimit = GrowthLimit()
    errors_fade: bool = True
    ringing: Ringing = Ringing()
    companions: tuple[Piece, ...] = ()

    @classmethod
    def begin(
        cls, stops: Array, declared: int, discretisation: Discretisation, target: float
    ) -> "Sweep":
        zero = np.zeros(declared)
        return cls(
            max(target, ROUND_OFF), discretisation, zero, zero, stops[0], stops[-1] - stops[0]
        )

    def continued_with(self, discretisation: Discretisation, step: StepSize) -> "Sweep":
        return replace(
            self, discretisation=discretisation, step=step.size, unchanged=step.unchanged
        )


@dataclass
class _SliceTrial:
    """An attempt at the slice from `state` to `end`, with the mesh that it has come to."""

    state: Sweep
    end: float
    discretisation: Discretisation
    target: float


class Sweeper(Marcher[Sweep]):
    """Solves each slice and its companion. Each starts from its own past, so errors accumulate."""

    def __init__(
        self, refiner: Refiner, plan: Plan, keep: Callable[[Sweep], None], near: Piece | None = None
    ) -> None:
        """A steady solve starts from a piece that is `near` the solution, if there is one."""
        self.near = near
        self.refiner, self.plan, self._keep = refiner, plan, keep
        self.job, self.system, self.time = refiner.job, refiner.system, plan.first.time
        jumps = () if self.time is None else self.system.breaks[self.time]
        modes, leap = plan.first.time_modes, refiner.scheme.leap
        self.control = StepControl(plan.stops, (plan.stops[0], *jumps), modes, leap=leap)
        if not plan.first.parts:
            self.control = replace(self.control, shortest_range=ORDINARY_SHORTEST)
        self.spectra, self.steady_failures = Spectra(self.system), 0
        self.bisections = 0
        self.feedback = Feedback(refiner.solve.stepper, plan.stops)

    def share_done(self, state: Sweep) -> float:
        return (state.now - self.plan.stops[0]) / self.control.span

    def next_slice(self, state: Sweep) -> tuple[float, float]:
        return state.now, self.control.end_of(state.now, state.step, len(state.pieces))

    def out_of_time(self, state: Sweep) -> bool:
        return bool(self.refiner.stopped) and self.job.overdue(GRACE)

    def keep(self, state: Sweep) -> None:
        if not self.refiner.stopped:
            self._keep(state)

    def progress_text(self, state: Sweep) -> str:
        return f"estimate {state.estimate:.1e}"

    def advance(self, state: Sweep, start: float, end: float) -> Sweep:
        trial = _SliceTrial(state, end, state.discretisation.during(start, end), state.target)
        try:
            advanced = self._steady(trial) if self.time is None else self._slice(trial)
        except OverBudget as error:
            self.refiner.stopped = error.verdict
            raise Stopped(error.verdict) from None
        except np.linalg.LinAlgError as error:
            raise self._after_failure(state, end, trial.discretisation, str(error)) from None
        curves = {"marching/error_estimate": advanced.estimate, "marching/step_size": end - start}
        if self.time is not None:
            self.job.monitor.scalars(len(advanced.pieces), curves)
        return advanced

    @property
    def _keeps_companions(self) -> bool:
        return bool(self.job.problem.outputs or self.job.problem.gauges)

    def _steady(self, trial: _SliceTrial) -> Sweep:
        slab, _ = self._adapt(trial)
        is_probed = not self.system.linear and len(self.system.box.axes) == 1
        first_response = response(slab) if is_probed and self.bisections < SEED_BISECTIONS else None
        try:
            companion = self._companion(trial, slab)
        except OverBudget:  # the solution is worth having, even without an estimate
            return self._extended(trial.state, trial.end, slab, slab, np.inf)
        if not self.system.linear and has_kernel(companion.form, companion.base, companion.inverse):
            raise Diverged("the linearised equations are singular")
        if first_response and not responds_alike(first_response, response(companion)):
            self.bisections += 1
            raise Rejected(replace(trial.state, discretisation=slab.discretisation.bisected()))
        advanced = self._extended(trial.state, trial.end, slab, companion, 0.0)
        if self.refiner.scheme.is_sharp or advanced.estimate <= trial.target:
            return advanced
        return replace(
            advanced, discretisation=self.refiner.led_by(companion, slab, LEAD * trial.target)
        )

    def _slice(self, trial: _SliceTrial) -> Sweep:
        state, end, modes = trial.state, trial.end, self.control.modes
        size = end - state.now
        trial.target = self.control.local_target(
            state.now, end, state.target, state.estimate, state.errors_fade
        )
        slab, excess = self._adapt(trial)
        spectrum = self.spectra(slab.fields)
        self._require_well_posed(trial, slab, spectrum)
        self._require_short_enough(trial, excess.time)
        if spectrum.diffuses:
            self._require_sight_of_outputs(trial)

        remaining, fed = self.plan.stops[-1] - state.now, self.feedback.rate(slab)
        growth = state.growth.facing(max(spectrum.unstable_rate(remaining), fed))
        self.refiner.solve.stepper.gain = np.exp(min(fed * remaining, -np.log(ROUND_OFF)))
        growth_excess = growth.excess(size, modes, state.target)
        self._require_short_enough(trial, growth_excess)
        if growth_excess > 1:
            self.refiner.unchecked = True

        companion = self._companion(trial, slab)
        ringing, erased_excess = self._erased(trial, slab, companion, spectrum)
        if not self.control.is_shortest(state.now, end):
            self._require_short_enough(trial, erased_excess)

        spread = expansion_error(slab, age=end - self.plan.stops[0])
        advanced = self._extended(trial.state, end, slab, companion, ringing.error(size) + spread)
        if not advanced.complete:
            advanced = replace(advanced, companion=self.feedback.with_rounding(companion))
        companion.release()
        if self.refiner.relative(slab, np.sqrt(spread / self.job.problem.volume)) > self.job.tol:
            self.refiner.stopped = self.refiner.stopped or EXPANSION
        if advanced.complete:
            return advanced
        if slab.discretisation.parts:
            growth = growth.after(size, modes, state.target, excess.time)
        step, slices = StepSize(2 * size), len(state.pieces)  # unrefined, the rest is hurried
        if not self.refiner.stopped:
            taken = StepSize(size, state.unchanged)
            worst = max(excess.time, growth_excess, erased_excess)
            step = self.control.after_acceptance(taken, worst, slab.resets, slices)
        # Where a seed can grow, a mesh keeps all that it has seen, however small.
        unstable = self._exponents(state, slab) > np.log(SEED_GAIN)
        coarsest = self.plan.coarsest.overlaid(slab.discretisation.mesh, unstable)
        discretisation = self.refiner.coarsened(slab, coarsest, trial.target, turn=slices)
        advanced = replace(advanced, growth=growth, ringing=ringing.after(size))
        return advanced.continued_with(discretisation, step)

    def _adapt(self, trial: _SliceTrial) -> tuple[EstimatedSlab, Excess]:
        before = start = trial.state.pieces[-1] if trial.state.pieces else None
        if start is None and not self.system.linear:
            start = self.near or first_state(
                self.job.problem, zero_on(trial.discretisation), self.job.guess
            )
        exponents = None if self.time is None else partial(self._exponents, trial.state)
        slab, excess = self.refiner.adapt(
            trial.discretisation, before, start, trial.target, exponents=exponents
        )
        trial.discretisation = slab.discretisation
        return slab, excess

    def _exponents(self, state: Sweep, slab: EstimatedSlab) -> Array:
        """The local growth rate in each cell, times the time that is left."""
        return self.spectra(slab.fields).growth * (self.plan.stops[-1] - state.now)

    def _require_well_posed(
        self, trial: _SliceTrial, slab: EstimatedSlab, spectrum: Spectrum
    ) -> None:
        """Halve a slice in which the equations become ill-posed, and end the sweep just before."""
        state, size = trial.state, trial.end - trial.state.now
        errors = np.sqrt(slab.indicators.total / slab.discretisation.volume)
        if state.pieces:
            errors = errors + state.estimate * self.refiner.sizes_for(slab)
        if not is_ill_posed(slab.fields, spectrum, errors):
            return
        if size > DATING * self.control.span:
            raise Rejected(state.continued_with(trial.discretisation, StepSize(size / 2)))
        detail = (
            f"the equations become ill-posed at about {self.job.problem.instant(trial.end)}: short "
            "waves grow without limit, as they do once a diffusivity is negative"
        )
        raise Stopped(Verdict(Status.ILL_POSED, detail))

    def _require_short_enough(self, trial: _SliceTrial, excess: float) -> None:
        """Reject a slice whose squared error in time is `excess` times that allowed."""
        state = trial.state
        if not excess > 1 or self.refiner.stopped:
            return
        if self.control.is_shortest(state.now, trial.end):
            raise Diverged("the slices shrink to nothing")
        step = self.control.after_rejection(trial.end - state.now, excess, len(state.pieces))
        raise Rejected(state.continued_with(trial.discretisation, step))

    def _require_sight_of_outputs(self, trial: _SliceTrial) -> None:
        """Reject a slice that goes on far beyond an output's instant soon after the data change.
        The layers are then much thinner than the slice can show, and fade without a trace."""
        state, instants = trial.state, self.refiner.places.instants
        change = self.plan.stops[np.searchsorted(self.plan.stops, state.now, side="right") - 1]
        for instant in instants[instants > state.now][:1]:
            is_early = trial.end - change > EARLY * (instant - change)
            if is_early and not (self.refiner.stopped or self.control.is_shortest(change, instant)):
                step = StepSize(max(instant - state.now, (instant - change) / EARLY))
                raise Rejected(state.continued_with(trial.discretisation, step))

    def _erased(
        self, trial: _SliceTrial, slab: EstimatedSlab, companion: EstimatedSlab, spectrum: Spectrum
    ) -> tuple[Ringing, float]:
        """The lost vibrations with those of this slice, and the excess of the latter."""
        state, size = trial.state, trial.end - trial.state.now
        lifetime, frequency = spectrum.ringing(size, self.control.modes)
        if lifetime == 0:
            return state.ringing, 0.0
        if lifetime > self.control.span / self.control.early:
            trial.state = replace(state, errors_fade=False)
        lost = Ringing(erased_vibration(slab, companion, frequency), lifetime)
        remaining, volume = self.plan.stops[-1] - state.now, self.job.problem.volume
        relative = self.refiner.relative(slab, np.sqrt(lost.error(remaining) / volume))
        # It is counted in the estimate as it is, so it need not tighten as fast as the target.
        excess = relative**2 / (self.job.tol * state.target)
        return state.ringing + lost, excess

    def _companion(self, trial: _SliceTrial, slab: EstimatedSlab) -> EstimatedSlab:
        solve, before, target = self.refiner.solve, trial.state.companion, trial.state.target
        check_roots(slab, max(trial.target, ROUND_OFF) * self.refiner.sizes_for(slab))
        slab.release()
        # With a switch, a slice can have several solutions. The companion must find its own.
        switches = any(map(self.system.switches, self.system.lagrangian(None).values()))
        start, tol = slab.piece, COMPANION_TOLERANCE * target
        if before is not None and (switches or slab.quadrature_error is not None):
            # It then takes the same steps as the slab, and must not end with the same error.
            left = slab.iteration_error / np.sqrt(slab.discretisation.volume)
            further = max(self.refiner.relative(slab, left) / RESET_SAFETY, FINEST_RESETS)
            start, tol = before, min(tol, further)
        try:
            companion = solve(slab.discretisation.enriched(), before, start, tol, slab)
        except OverBudget as error:
            # The solution is still worth having: a poorer companion overestimates its error.
            self.refiner.stopped = error.verdict
            companion = solve(slab.discretisation.enriched(-2), before, start, target, slab)
        companion.require_settled()
        return companion

    def _after_failure(
        self, state: Sweep, end: float, discretisation: Discretisation, failure: str
    ) -> Rejected | Stopped:
        """A slice is halved, while it can be."""
        if self.refiner.stopped:
            return Stopped(self.refiner.stopped)
        if self.time is None:
            return self._after_steady_failure(state, discretisation, failure)
        if self.control.is_shortest(state.now, end):
            status, cause = Status.NO_SOLUTION, "the equations may be singular there"
            if self.refiner.watch.pressures and state.now in self.control.jumps:
                cause = IMPULSE
            elif _has_blown_up(state):
                status, cause = Status.BLOW_UP, "the solution or its slope blows up there"
            when = self.job.problem.instant(state.now)
            return Stopped(Verdict(status, f"{failure} at {when}; {cause}"))
        return Rejected(
            state.continued_with(discretisation, self.control.after_failure(end - state.now))
        )

    def _after_steady_failure(
        self, state: Sweep, discretisation: Discretisation, failure: str
    ) -> Rejected | Stopped:
        """The solve is tried with other scales, then by continuation, then on bisected meshes."""
        stepper, problem = self.refiner.solve.stepper, self.job.problem
        may_rescale = bool(self.system.definitions and stepper.scheme.is_weighted)
        if may_rescale and not self.system.linear:
            stepper.measures_derivatives = not stepper.measures_derivatives
        if stepper.measures_derivatives:
            return Rejected(state)
        self.steady_failures += 1
        has_guess = self.near or self.job.guess or problem.specification.text["guess"]
        if self.steady_failures == 1 and not (self.system.linear or has_guess):
            try:
                self.near = continued(stepper.scheme, discretisation)
            except OverBudget as error:
                return Stopped(error.verdict)
            if self.near is not None:
                stepper.measures_derivatives = may_rescale
                mesh = discretisation_of(problem, self.near, is_marched=False)
                return Rejected(replace(state, discretisation=mesh))
        if self.steady_failures <= STEADY_RETRIES[len(self.system.box.axes) - 1]:
            return Rejected(replace(state, discretisation=discretisation.bisected()))
        detail = f"{failure}; there may be no solution, no unique one, or none near the guess"
        return Stopped(Verdict(Status.NO_SOLUTION, detail))

    def _extended(
        self,
        state: Sweep,
        end: float,
        slab: EstimatedSlab,
        companion: EstimatedSlab,
        shared: Array | float,
    ) -> Sweep:
        """The sweep with one more slice. Both solutions have the squared error `shared`."""
        error = state.error + shared + squared_error(slab, companion, self.plan.singular_data)
        norm = state.norm + companion.piece.energy()[: self.system.declared]
        estimate = np.inf
        if np.isfinite([error, norm]).all():
            estimate = relative_error(self.job.problem, np.sqrt(error), np.sqrt(norm))
        return replace(
            state,
            discretisation=slab.discretisation,
            error=error,
            norm=norm,
            estimate=max(estimate, ROUND_OFF),
            now=end,
            pieces=(*state.pieces, slab.piece),
            companion=companion.piece,
            companions=(*state.companions, companion.piece) if self._keeps_companions else (),
            unknowns=state.unknowns + slab.form.unknowns,
            complete=bool(end >= self.plan.stops[-1]),
        )


def _has_blown_up(sweep: Sweep) -> bool:
    sizes = [float(np.abs(piece.coefficients).max()) for piece in sweep.pieces]
    if not sizes:
        return False
    return sizes[-1] > min(BLOW_UP_GROWTH * sizes[0], BLOW_UP_LATE_GROWTH * sizes[len(sizes) // 2])
