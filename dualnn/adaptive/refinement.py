"""The mesh in space: solve, estimate, mark and refine, and merge again behind moving fronts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dualnn.adaptive.growth import error_weights
from dualnn.adaptive.interface import Mesh
from dualnn.adaptive.marking import Marking
from dualnn.adaptive.modes import too_wide_for_waves
from dualnn.adaptive.pressure import PressureWatch
from dualnn.adaptive.sizes import FieldSizes
from dualnn.adaptive.slab import Slab, SlabSolver
from dualnn.analysis.scaling import TINY, covered, largest_ratio, reference_sizes, relative_error
from dualnn.arrays import Array
from dualnn.pieces.piece import Piece
from dualnn.solving.job import GRACE, Job
from dualnn.status import OUT_OF_TIME, OverBudget, Status, Verdict

COST_POWER, GALERKIN_COST_POWER = 1.5, 0.8
"""A solve's time grows at most as about this power of its unknowns. A Galerkin solve has more
overhead, and can be broken off at any time."""
COMPANION_COST = 2.5
"""The companion takes about this many times as long as its slab."""
PLAUSIBLE_ERROR = 0.03
"""With a relative error below this, a slab shows the size of the solution."""
MAX_ROUNDS = 60
"""Enough bisections to go from the whole box to the narrowest cell, and some more."""
MAX_UNSETTLED = 10
"""How often the mesh is refined around a steady Newton iteration that has not converged."""
UNSETTLED_TARGET = 1e-4
"""A finer mesh helps Newton's method only where this one has a larger error than this."""
LARGEST_NOISE = 1e-10
"""Up to this relative size, the error left by the resets is noise that no refinement removes."""
TARGET_NEAR_ROUNDING = 1e-12
ROUNDING_FLOOR = 1e-13
"""Towards a target near rounding, an error below this that no longer halves is accepted."""


@dataclass(frozen=True)
class Excess:
    """A slab's estimated squared errors as multiples of that allowed, for the worst field.

    `parts` has an array for each direction in space. `noise` is what the resets left.
    """

    parts: list[Array]
    time: float
    noise: float

    @property
    def space(self) -> float:
        return float(sum(parts.sum() for parts in self.parts))


class Refiner:
    """Adapts meshes to a target. `stopped` says why it may no longer refine.

    If that has left a mode unresolved which the estimate cannot see, the result is `unchecked`.
    """

    def __init__(self, job: Job, solve: SlabSolver) -> None:
        self.job, self.solve, self.system = job, solve, solve.system
        self.sizes, self.marking = FieldSizes(self.system), Marking()
        self.stopped: Verdict | None = None
        self.unchecked, self.watch = False, PressureWatch(solve.discretisation.pressures)
        self._last_cost = (1, 0.0)  # the size of the last mesh, and its seconds

    def adapt(
        self,
        mesh: Mesh,
        before: Piece | None,
        start: Piece | None,
        target: float,
        rounds: int = MAX_ROUNDS,
        exponents: Callable[[Slab], Array] | None = None,
    ) -> tuple[Slab, Excess]:
        """Refine in space until the relative error is below `target`, or that is of no use.

        `exponents` gives the logarithm of the gain that an error may still have in each cell.
        """
        slab = self._solve_within_budget(mesh, before, start, target)
        previous, unsettled = np.inf, 0
        self.watch.begin()
        for rounds_left in range(rounds, -1, -1):
            excess = self._excess(slab, target, before is None, exponents)
            has_waves = slab.settled and self.solve.discretisation.may_resonate
            too_wide = too_wide_for_waves(slab.form, slab.piece) if has_waves else []
            self._report(slab, target, excess)
            if self.job.overdue():
                self.stopped = self.stopped or OUT_OF_TIME
            if not slab.settled:
                unsettled += 1
            exhausted = self.stopped or rounds_left == 0 or unsettled > MAX_UNSETTLED
            sees_waves = not any(marks.any() for marks in too_wide)
            if exhausted or (sees_waves and _is_resolved(slab, target, excess, previous)):
                break
            previous = excess.space
            if sees_waves:
                mesh = slab.mesh.refined(self.marking.to_refine(excess.parts), excess.parts)
            else:
                mesh = slab.mesh.refined(too_wide, too_wide)
            if not mesh.is_finer_than(slab.mesh):
                break
            try:
                slab.release()
                origin = slab.piece if slab.settled else start
                slab = self._solve_within_budget(mesh, before, origin, target)
            except OverBudget as error:
                self.stopped = error.verdict
                break
        slab.require_settled()
        self.unchecked = self.unchecked or not sees_waves
        return slab, excess

    def led_by(self, companion: Slab, slab: Slab, target: float) -> Mesh:
        """A slab's mesh, refined where its companion has the errors that keep it from a target."""
        excess = self._excess(companion, target, False, None)
        if excess.space <= 1:
            return slab.mesh
        return slab.mesh.refined(self.marking.to_refine(excess.parts), excess.parts)

    def coarsened(self, slab: Slab, coarsest: Mesh, target: float, turn: int) -> Mesh:
        """A slab's mesh, with parts merged where one would resolve them with a margin."""
        mesh, piece = slab.mesh, slab.piece.first(self.system.declared)
        allowed = (target * self.sizes.values) ** 2 * mesh.volume
        for direction, parts in enumerate(mesh.parts):
            labels, lost = mesh.mergers(direction, piece, coarsest, turn)
            marks = self.marking.to_merge(lost, allowed, parts, self.system.linear)
            mesh = mesh.coarsened(direction, labels[marks])
        return mesh

    def sizes_for(self, slab: Slab) -> Array:
        """The declared fields' sizes (declared,), as far as they are known at a slab."""
        return self.sizes.for_slab(_root_mean_squares(slab))

    def relative(self, slab: Slab, errors: Array) -> float:
        """The largest ratio of root mean square errors (declared,) to those sizes."""
        return relative_error(self.system.problem, errors, self.sizes_for(slab))

    def _solve_within_budget(
        self, mesh: Mesh, before: Piece | None, start: Piece | None, tol: float
    ) -> Slab:
        unknowns = len(self.system.fields) * mesh.base_size
        if unknowns > self.job.budget.unknowns:
            detail = f"the next mesh needs {unknowns} unknowns (budget.unknowns)"
            raise OverBudget(Verdict(Status.TOO_MANY_UNKNOWNS, detail))
        # A steady solve has nothing to show unless its last mesh and companion are finished.
        size, seconds = self._last_cost
        power = COST_POWER if self.solve.discretisation.is_least_squares else GALERKIN_COST_POWER
        expected = (1 + COMPANION_COST) * seconds * (mesh.base_size / size) ** power
        left = self.job.seconds_left(GRACE)
        if mesh.time is None and seconds > 0 and expected > left:
            raise OverBudget(OUT_OF_TIME)
        slab = self.solve(mesh, before, start, tol)
        self._last_cost = mesh.base_size, left - self.job.seconds_left(GRACE)
        return slab

    def _excess(
        self, slab: Slab, target: float, is_first: bool, exponents: Callable[[Slab], Array] | None
    ) -> Excess:
        volume, indicators = slab.mesh.volume, slab.indicators
        own = _root_mean_squares(slab)
        errors = np.sqrt(indicators.total / volume)
        # A nonlinear problem's first slab may be far from the solution, and far too large.
        relative = relative_error(self.system.problem, errors, own)
        plausible = slab.mesh.time is not None and relative < PLAUSIBLE_ERROR
        if self.system.linear or not is_first or plausible:
            self.sizes.observe(own)
        sizes = reference_sizes(self.system.problem, errors, self.sizes.for_slab(own))
        allowed = np.maximum((target * sizes) ** 2 * volume, TINY)
        allowed[~covered(self.system.problem)] = np.inf
        noise = largest_ratio(slab.iteration_error, np.sqrt(allowed))
        space = indicators.space
        if exponents is not None and space:
            is_rounding = sizes > self.sizes.for_slab(own)
            weights = error_weights(slab, np.where(is_rounding, 0, sizes), exponents(slab))
            space = [parts * weight**2 for parts, weight in zip(space, weights, strict=True)]
        if self.watch.pressures:
            totals = sum(parts.sum(axis=1) for parts in space)
            allowed = allowed / self.watch.shares(totals / allowed, target)
        return Excess(
            parts=[np.max(parts / allowed[:, None], axis=0) for parts in space],
            time=float(np.max(indicators.time / allowed)),
            noise=min(noise, LARGEST_NOISE / target) ** 2,
        )

    def _report(self, slab: Slab, target: float, excess: Excess) -> None:
        """A steady solve has no slices to count, so its progress is the digits gained."""
        if slab.mesh.time is not None or self.solve.source is not None:
            return
        estimate, unknowns = target * excess.space**0.5, slab.form.unknowns
        done = np.log(min(estimate, 1)) / np.log(target) if estimate > target else 1
        self.job.monitor.scalars(unknowns, {"refinement/indicator": estimate})
        self.job.monitor.progress(done, f"{unknowns} unknowns")


def _root_mean_squares(slab: Slab) -> Array:
    return np.sqrt(slab.piece.first(slab.form.system.declared).energy() / slab.mesh.volume)


def _is_resolved(slab: Slab, target: float, excess: Excess, previous: float) -> bool:
    """Whether a finer mesh in space would be of no use. The last round had `previous` excess."""
    noise = excess.noise if slab.settled else (UNSETTLED_TARGET / target) ** 2
    if excess.space <= max(1, noise):
        return True
    if excess.time > max(1, excess.space):  # the slice must be shortened first
        return True
    near_floor = target < TARGET_NEAR_ROUNDING and excess.space < (ROUNDING_FLOOR / target) ** 2
    return near_floor and excess.space > previous / 4
