"""The mesh in space: solve, estimate, mark and refine, and merge again behind moving fronts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dualnn.adaptive.guards.growth import error_weights
from dualnn.adaptive.guards.pressure import PressureWatch
from dualnn.adaptive.guards.waves import too_wide_for_waves
from dualnn.adaptive.marking import Marking
from dualnn.adaptive.places import OutputPlaces
from dualnn.adaptive.sizes import FieldSizes
from dualnn.adaptive.slab import EstimatedSlab, SlabSolver
from dualnn.analysis.relative import TINY, covered, largest_ratio, reference_sizes, relative_error
from dualnn.arrays import Array
from dualnn.mesh.discretisation import Discretisation
from dualnn.mesh.product import Mesh
from dualnn.pieces.conversion import modes_on, piece_of
from dualnn.pieces.piece import Piece
from dualnn.solving.job import GRACE
from dualnn.status import OUT_OF_TIME, OverBudget, Status, Verdict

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
TIME_ROUNDING = 3e-14
"""Rounding alone gives a slice up to a third of this relative error in time, however short."""
NO_TIME_FOR_MESH = Verdict(
    Status.OUT_OF_TIME, "the next mesh would not fit into the time left (budget.seconds)"
)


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

    def __init__(self, solve: SlabSolver) -> None:
        self.solve, self.scheme = solve, solve.stepper.scheme
        self.job, self.system = self.scheme.job, self.scheme.system
        self.sizes, self.marking = FieldSizes(self.system), Marking()
        self.stopped: Verdict | None = None
        self.unchecked, self.watch = False, PressureWatch(self.scheme.pressures)
        self.places = OutputPlaces(self.job.problem)
        self._last_cost = (1, 0.0)  # the size of the last mesh, and its seconds

    def adapt(
        self,
        first: Discretisation,
        before: Piece | None,
        start: Piece | None,
        target: float,
        rounds: int = MAX_ROUNDS,
        exponents: Callable[[EstimatedSlab], Array] | None = None,
    ) -> tuple[EstimatedSlab, Excess]:
        """Refine in space until the relative error is below `target`, or that is of no use.

        `exponents` gives the logarithm of the gain that an error may still have in each cell.
        """
        slab = self._solve_within_budget(first, before, start, target)
        previous, unsettled = np.inf, 0
        self.watch.begin()
        for rounds_left in range(rounds, -1, -1):
            excess = self._excess(slab, target, before is None, exponents)
            has_waves = slab.is_settled and self.scheme.may_resonate
            too_wide = too_wide_for_waves(slab.fields) if has_waves else []
            self._report(slab, target, excess)
            if self.job.overdue():
                self.stopped = self.stopped or OUT_OF_TIME
            if not slab.is_settled:
                unsettled += 1
            exhausted = self.stopped or rounds_left == 0 or unsettled > MAX_UNSETTLED
            sees_waves = not any(marks.any() for marks in too_wide)
            if exhausted or (sees_waves and _is_resolved(slab, target, excess, previous)):
                break
            previous = excess.space
            if sees_waves:
                finer = self._refined(slab, excess)
            else:
                finer = slab.discretisation.refined(too_wide, too_wide)
            if not finer.differs_from(slab.discretisation):
                break
            try:
                slab.release()
                origin = slab.piece if slab.is_settled else start
                slab = self._solve_within_budget(finer, before, origin, target)
            except OverBudget as error:
                self.stopped = error.verdict
                break
        slab.require_settled()
        self.unchecked = self.unchecked or not sees_waves
        return slab, excess

    def _refined(self, slab: EstimatedSlab, excess: Excess) -> Discretisation:
        return slab.discretisation.refined(self.marking.to_refine(excess.parts), excess.parts)

    def led_by(
        self, companion: EstimatedSlab, slab: EstimatedSlab, target: float
    ) -> Discretisation:
        """A slab's mesh, refined where its companion has the errors that keep it from a target."""
        excess = self._excess(companion, target, False, None)
        return slab.discretisation if excess.space <= 1 else self._refined(slab, excess)

    def coarsened(
        self, slab: EstimatedSlab, coarsest: Mesh, target: float, turn: int
    ) -> Discretisation:
        """A slab's mesh, with parts merged where one would resolve them with a margin."""
        found, piece = slab.discretisation, slab.piece.first(self.system.declared)
        allowed = (target * self.sizes.values) ** 2 * found.volume
        for index, limit in enumerate(coarsest.factors):
            for direction, parts in enumerate(found.mesh.factors[index].parts):
                mesh, factor = found.mesh, found.mesh.factors[index]
                if not len(labels := factor.mergers(direction, limit, turn)):
                    continue
                merged = found.on(mesh.with_factor(index, factor.coarsened(direction, labels)))
                in_cells = mesh.reduced(index, _lost_squares(piece, found, merged))
                lost = factor.merger_sums(direction, labels, in_cells)
                marks = self.marking.to_merge(lost, allowed, parts, self.system.linear)
                found = found.on(
                    mesh.with_factor(index, factor.coarsened(direction, labels[marks]))
                )
        return found

    def sizes_for(self, slab: EstimatedSlab) -> Array:
        """The declared fields' sizes (declared,), as far as they are known at a slab."""
        return self.sizes.for_slab(_root_mean_squares(slab))

    def relative(self, slab: EstimatedSlab, errors: Array) -> float:
        """The largest ratio of root mean square errors (declared,) to those sizes."""
        return relative_error(self.system.problem, errors, self.sizes_for(slab))

    def _solve_within_budget(
        self, discretisation: Discretisation, before: Piece | None, start: Piece | None, tol: float
    ) -> EstimatedSlab:
        unknowns = len(self.system.fields) * discretisation.size
        if unknowns > self.job.budget.unknowns:
            detail = f"the next mesh needs {unknowns} unknowns (budget.unknowns)"
            raise OverBudget(Verdict(Status.TOO_MANY_UNKNOWNS, detail))
        # A steady solve has nothing to show unless its last mesh and companion are finished.
        size, seconds = self._last_cost
        expected = (
            (1 + COMPANION_COST) * seconds * (discretisation.size / size) ** self.scheme.cost_power
        )
        left = self.job.seconds_left(GRACE)
        if not discretisation.is_marched and seconds > 0 and expected > left:
            raise OverBudget(OUT_OF_TIME if self.job.overdue() else NO_TIME_FOR_MESH)
        slab = self.solve(discretisation, before, start, tol)
        self._last_cost = discretisation.size, left - self.job.seconds_left(GRACE)
        return slab

    def _excess(
        self,
        slab: EstimatedSlab,
        target: float,
        is_first: bool,
        exponents: Callable[[EstimatedSlab], Array] | None,
    ) -> Excess:
        volume, indicators = slab.discretisation.volume, slab.indicators
        observed = _root_mean_squares(slab)
        errors = np.sqrt(indicators.total / volume)
        # A nonlinear problem's first slab may be far from the solution, and far too large.
        is_trusted = self.system.linear or not is_first
        if not is_trusted and slab.discretisation.is_marched:
            is_trusted = relative_error(self.system.problem, errors, observed) < PLAUSIBLE_ERROR
        if is_trusted:
            self.sizes.observe(observed)
        sizes = reference_sizes(self.system.problem, errors, self.sizes.for_slab(observed))
        allowed = np.maximum((target * sizes) ** 2 * volume, TINY)
        allowed[~covered(self.system.problem)] = np.inf
        noise = largest_ratio(slab.iteration_error, np.sqrt(allowed))
        space = indicators.space
        if exponents is not None and space:
            is_rounding = sizes > self.sizes.for_slab(observed)
            weights = error_weights(slab, np.where(is_rounding, 0, sizes), exponents(slab))
            space = [parts * weight**2 for parts, weight in zip(space, weights, strict=True)]
        if self.solve.source is None and (at_outputs := self.places.weights(slab.fields)):
            space = [parts * weight**2 for parts, weight in zip(space, at_outputs, strict=True)]
        if self.watch.pressures:
            totals = sum(parts.sum(axis=1) for parts in space)
            allowed = allowed / self.watch.shares(totals / allowed, target)
        rounding = (TIME_ROUNDING * observed) ** 2 * volume
        return Excess(
            parts=[np.max(parts / allowed[:, None], axis=0) for parts in space],
            time=float(np.max(indicators.time / np.maximum(allowed, rounding))),
            noise=min(noise, LARGEST_NOISE / target) ** 2,
        )

    def _report(self, slab: EstimatedSlab, target: float, excess: Excess) -> None:
        """A steady solve has no slices to count, so its progress is the digits gained."""
        if slab.discretisation.is_marched or self.solve.source is not None:
            return
        estimate, unknowns = target * excess.space**0.5, slab.form.unknowns
        done = np.log(min(estimate, 1)) / np.log(target) if estimate > target else 1
        self.job.monitor.scalars(unknowns, {"refinement/indicator": estimate})
        self.job.monitor.progress(done, f"{unknowns} unknowns")


def _lost_squares(piece: Piece, fine: Discretisation, coarse: Discretisation) -> Array:
    """The squared L² norms (fields, fine cells) of what a piece loses on a coarser mesh."""
    modes = modes_on(fine, piece)
    lost = modes - modes_on(fine, piece_of(coarse, modes_on(coarse, piece_of(fine, modes))))
    return np.einsum("ftmc,ftmc->fc", lost, lost) * (fine.mesh.volumes * fine.duration)


def _root_mean_squares(slab: EstimatedSlab) -> Array:
    return np.sqrt(
        slab.piece.first(slab.form.system.declared).energy() / slab.discretisation.volume
    )


def _is_resolved(slab: EstimatedSlab, target: float, excess: Excess, previous: float) -> bool:
    """Whether a finer mesh in space would be of no use. The last round had `previous` excess."""
    noise = excess.noise if slab.is_settled else (UNSETTLED_TARGET / target) ** 2
    if excess.space <= max(1, noise):
        return True
    if excess.time > max(1, excess.space):  # the slice must be shortened first
        return True
    near_floor = target < TARGET_NEAR_ROUNDING and excess.space < (ROUNDING_FLOOR / target) ** 2
    return near_floor and excess.space > previous / 4
