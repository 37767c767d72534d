"""The solved base state on one mesh, by base-state resets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dualnn.adaptive.anderson import Anderson
from dualnn.adaptive.interface import (
    Discretisation,
    Doubt,
    Factors,
    Form,
    Indicators,
    Mesh,
)
from dualnn.adaptive.pseudo_time import rested
from dualnn.adaptive.resets import ResetControl
from dualnn.analysis.idle import idle_part
from dualnn.analysis.scaling import (
    SCALE_BASE,
    largest_ratio,
    natural_scales,
    reference_sizes,
    variation,
)
from dualnn.arrays import Array
from dualnn.pieces.piece import Piece

UNDAMPED_STEP = 1e-6
"""A Newton step below this relative size is taken in full, without a test."""
SMALLEST_DAMPING = 1e-3
"""Newton's method gives up below this share of the step, or of the base state if that is less."""
LARGEST_CURVATURE = 0.5
"""How far the equations may depart from linear over a damped step, relative to its length."""
WILD_CURVATURE = 100
"""Above this, the damping falls tenfold instead of twofold."""


class Diverged(np.linalg.LinAlgError):
    """The equations could not be solved on a mesh; the message says how that showed."""


@dataclass
class Slab:
    """A base state on one mesh, and its dual correction.

    `iteration_error` (declared,) is the L² error that the resets may have left, and `settled` says
    whether they converged. A `doubt` about the quadrature is counted in the indicators.
    """

    form: Form
    factors: Factors | None
    piece: Piece
    correction: Piece | None
    iteration_error: Array
    settled: bool
    resets: int
    indicators: Indicators
    doubt: Doubt | None

    @property
    def mesh(self) -> Mesh:
        return self.form.mesh

    def release(self) -> None:
        """Let go of the factors, whose memory the next ones may need."""
        self.factors = None

    def require_settled(self) -> None:
        if not self.settled:
            raise Diverged("the Newton steps do not converge")


class _Reached(NamedTuple):
    """Where the resets have ended."""

    factors: Factors
    base: Array
    response: Array
    iteration_error: Array
    control: ResetControl


class SlabSolver:
    """Solves a system on any mesh of a discretisation.

    With a `source`, which gives a residual on a form, that replaces all data of a linear problem.
    With `measures_slopes`, derivatives are scaled by the base state instead of by the operator.
    """

    def __init__(
        self,
        discretisation: Discretisation[Any, Any, Any],
        source: Callable[[Form], Array] | None = None,
    ) -> None:
        self.discretisation, self.source = discretisation, source
        self.system = discretisation.system
        self.measures_slopes = False
        self._scales: dict[object, Array] = {}

    def __call__(
        self,
        mesh: Mesh,
        before: Piece | None,
        start: Piece | None,
        tol: float,
        companion_of: Slab | None = None,
    ) -> Slab:
        """The slab after `before`, from the base state `start`; LinAlgError if a slice diverges.

        A companion takes on the doubt of its slab as an error, so that the effect shows in their
        difference, now and in all later slices.
        """
        linear, marched = self.system.linear, mesh.time is not None
        form: Form = self.discretisation.form(mesh, before)
        # A steady linear solve starts from zero, so that two of them stall at different places.
        # The Galerkin scheme then saves a residual.
        is_fresh = linear and not (marched and self.discretisation.is_least_squares)
        base = form.base(None if is_fresh else start)
        offset = self._offset(form, base, companion_of)
        reached = self._resets(form, base, offset, tol)
        has_better = reached.control.is_slow() and self.discretisation.try_harder(form)
        if has_better and not reached.control.is_settled():
            del reached
            reached = self._resets(form, base, offset, tol)
        if not (marched or self.discretisation.is_least_squares or reached.control.is_settled()):
            scales = self._field_scales(form, base)
            near = rested(form, base, lambda at, i: self.discretisation.slowed(form, at, scales, i))
            reached = reached if near is None else self._resets(form, near, offset, tol)
        if marched and not reached.control.is_settled():
            raise Diverged("the base-state resets do not converge")
        return self._slab(form, *reached, companion_of is not None)

    def _resets(self, form: Form, base: Array, offset: Array | float, tol: float) -> _Reached:
        linear, marched = self.system.linear, form.mesh.time is not None
        factors, scales = self._factorised(form, base)
        control = ResetControl(tol, linear, marched, factors.averaged, factors.is_rough)
        anderson: Anderson | None = None
        while True:
            self.discretisation.check_time()
            response = factors.respond(form.residual(base) - offset)
            step = factors.reset(response)
            if control.needs_acceleration():
                anderson = anderson or Anderson(form.weights(scales))
                step = anderson(base, step)
            moved = self._norms(form, step)
            norms = self._norms(form, base + step)
            size = largest_ratio(moved, reference_sizes(self.system.problem, moved, norms))
            control.sizes.append(size)
            damping = 1.0
            if not linear and not marched and size > UNDAMPED_STEP:
                damping = _damping(form, factors, scales, base, step, offset)
            elif not np.isfinite(size):
                raise Diverged("the base state is not finite")
            if damping == 0:
                break
            base = base + damping * step
            if control.is_finished():
                break
            if control.needs_new_factors():
                del factors  # first, to make room
                factors, scales = self._factorised(form, base)
        return _Reached(factors, base, response, moved * control.remainder(), control)

    def _slab(
        self,
        form: Form,
        factors: Factors,
        base: Array,
        response: Array,
        iteration_error: Array,
        control: ResetControl,
        is_companion: bool,
    ) -> Slab:
        """A solved base state, with the indicators of its error."""
        piece, correction = form.piece(base), factors.correction(response, form.mesh)
        is_probe = self.source is not None
        indicators = self.discretisation.indicators(form, piece, correction, is_probe)
        doubt = None if is_probe or is_companion else self.discretisation.doubt(form, base)
        if doubt is not None:
            if control.marched and not factors.averaged:  # the last step may have tripped a switch
                factors, _ = self._factorised(form, base)
            load = self.discretisation.doubtful_load(form, doubt)
            effect = self._norms(form, factors.reset(factors.respond(load)))
            indicators = indicators.with_doubt(doubt, effect**2)
        return Slab(
            form,
            factors,
            piece,
            correction,
            iteration_error,
            settled=control.is_settled(),
            resets=control.effort(),
            indicators=indicators,
            doubt=doubt,
        )

    def _offset(self, form: Form, base: Array, companion_of: Slab | None) -> Array | float:
        """What the residual has to equal."""
        if self.source is not None:
            return form.residual(base) + self.source(form)
        if companion_of is not None and companion_of.doubt is not None:
            return self.discretisation.doubtful_load(form, companion_of.doubt)
        return 0.0

    def _norms(self, form: Form, base: Array) -> Array:
        """The L² norms of the declared fields."""
        return np.sqrt(form.squares(base)[: self.system.declared])

    @cached_property
    def _idle(self) -> tuple[list[int], list[int]]:
        """The fields that nothing drives, and the equations in them alone."""
        is_single = self.system.declared == 1
        if is_single or self.source is not None or not self.discretisation.is_least_squares:
            return [], []
        return idle_part(self.system)

    def _factorised(self, form: Form, base: Array) -> tuple[Factors, Array]:
        """The factors at a base state, and the sizes of the primal fields that they assume."""
        idle_fields, idle_equations = self._idle
        if base[idle_fields].any():
            idle_fields = []

        def coupled(equation: int, primal: int) -> bool:
            # Least squares would trade some of the other fields' error into a field that is zero.
            return primal not in idle_fields or equation in idle_equations

        scales = self._field_scales(form, base)
        return self.discretisation.factorise(form, base, scales, coupled), scales

    def linearised(self, form: Form, base: Array) -> tuple[Factors, Array]:
        """The same with every field coupled, as a disturbance may wake an idle one."""
        scales = self._field_scales(form, base)
        return self.discretisation.factorise(form, base, scales), scales

    def _field_scales(self, form: Form, base: Array) -> Array:
        """The sizes of the primal fields. They are rounded, so that slices can share factors."""
        lengths = tuple(float(f"{length:.2g}") for length in form.mesh.lengths)
        # With one field, its size does not matter; with more, the base state corrects the guess.
        least = None
        if self.system.declared > 1 and base.any():
            sizes = np.sqrt(form.squares(base)[: self.system.declared] / np.prod(lengths))
            least = tuple(SCALE_BASE ** np.floor(np.log(sizes) / np.log(SCALE_BASE)))
        if (lengths, least) not in self._scales:
            self._scales[lengths, least] = natural_scales(self.system, lengths, least=least).fields
        scales = self._scales[lengths, least]
        return _measured(form, base, scales) if self.measures_slopes else scales


def _measured(form: Form, base: Array, scales: Array) -> Array:
    """The scales, with each derivative as large as it is in a base state, beside the fields.

    An operator may imply a thin layer where the solution has none, far out on a long interval.
    """
    system, scales = form.system, scales.copy()
    largest = np.abs(form.samples(base)[1]).max(axis=(1, 2))
    amplitude = np.max(largest[: system.declared] / scales[: system.declared])
    for index, (inner, axis) in system.definitions.items():
        smooth = variation(system, inner, scales) / form.mesh.lengths[axis]
        scales[index] = max(smooth, largest[index] / (amplitude or 1)) or 1.0
    return scales


def _damping(
    form: Form, factors: Factors, scales: Array, base: Array, step: Array, offset: Array | float
) -> float:
    """The largest share of a Newton step over which the equations stay nearly linear; else zero.

    After that share, the rest of the step should be what the same factors ask for next.
    """

    def norm(state: Array) -> float:
        return float(np.sqrt(scales**-2.0 @ form.squares(state)))

    length, smallest = norm(step), SMALLEST_DAMPING
    smallest *= np.clip(norm(base) / length, SMALLEST_DAMPING**3, 1)
    share = 1.0
    while share > smallest:
        following = factors.reset(factors.respond(form.residual(base + share * step) - offset))
        curvature = norm(following - (1 - share) * step) / (share * length)
        if curvature <= LARGEST_CURVATURE:
            return share
        share /= 2 if curvature < WILD_CURVATURE else 10
    return 0.0
