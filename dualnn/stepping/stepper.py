"""The stepper: it solves slice after slice, and keeps what equal slices share."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from dualnn.analysis.scaling import SCALE_BASE, natural_scales, variation
from dualnn.arrays import Array
from dualnn.fem.assembly import Assembly
from dualnn.fem.fields import ModalFields
from dualnn.fem.form import Form
from dualnn.linalg.inverse import Inverse
from dualnn.mesh.discretisation import Discretisation
from dualnn.pieces.piece import Piece
from dualnn.stepping.generic import generic_state
from dualnn.stepping.newton import Diverged, Newton, Picard, SemismoothNewton, declared_norms
from dualnn.stepping.scheme import Scheme

KEPT_ASSEMBLIES = 4
"""Those of a solution and its companion, on this mesh and on the last. A steady mesh never returns,
and may be large, so there the last one is enough."""

FINEST_RESETS = 1e-12
"""The tolerance with which Newton's method goes on to rounding."""

Load = Callable[[Form], Array]
"""A residual, on whichever form it is asked for."""


@dataclass
class Slab:
    """The solution on one mesh over one slice, or of a steady problem.

    Attributes:
        correction: the dual correction of the last step, if the scheme has one.
        iteration_error: the L² error (declared,) that Newton's method may have left.
        is_settled: whether that has converged.
        resets: its steps.
        linearise: gives the inverse at a base state, as in `Newton`.
    """

    form: Form
    inverse: Inverse | None
    base: Array
    fields: ModalFields
    correction: Array | None
    iteration_error: Array
    is_settled: bool
    resets: int
    linearise: Callable[[Array], tuple[Inverse, Array]]

    @property
    def discretisation(self) -> Discretisation:
        return self.form.discretisation

    @property
    def piece(self) -> Piece:
        return self.fields.piece

    def release(self) -> None:
        """Let go of the inverse, whose memory the next one may need."""
        self.inverse = None

    def inverted(self) -> Inverse:
        """The inverse, made anew if it was released for a mesh that the budget did not allow."""
        if self.inverse is None:
            self.inverse, _ = self.linearise(self.base)
        return self.inverse

    def require_settled(self) -> None:
        if not self.is_settled:
            raise Diverged("the Newton steps do not converge")


class Stepper:
    """Solves a system by one scheme, on any discretisation.

    It lives as long as the solve. Spaces, quadrature and factors are renewed only when the mesh,
    the step size or the coefficients change.

    With `measures_derivatives`, those are scaled by the base state instead of by the operator.
    Where a seed may still grow by a `gain`, Newton's method goes on so much further.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.system, self.measures_derivatives = scheme, scheme.system, False
        self.gain = 1.0
        self._assemblies: dict[Hashable, Assembly] = {}
        self._scales: dict[Hashable, Array] = {}

    def form(self, discretisation: Discretisation, before: Piece | None = None) -> Form:
        """The weak form, with the previous slice as its initial values; or OverBudget."""
        kept, key = self._assemblies, discretisation.key
        assembly = kept.pop(key, None)
        while len(kept) >= (KEPT_ASSEMBLIES if discretisation.is_marched else 1):
            del kept[next(iter(kept))]
        if assembly is None:
            self.scheme.cache.require(discretisation, len(self.system.fields))
            assembly = Assembly(self.scheme.formulation, discretisation)
        kept[key] = assembly  # last, as the most recently used
        return Form(self.system, assembly, discretisation, before)

    def step(
        self,
        discretisation: Discretisation,
        before: Piece | None,
        start: Piece | None,
        tol: float,
        source: Load | None = None,
        perturbation: Load | None = None,
        is_companion: bool = False,
    ) -> Slab:
        """The slab after `before`, from the base state `start`; LinAlgError if a slice diverges.

        A `source` takes the place of all data of a linear problem. A `perturbation` is added to
        the data. One that `is_companion` of `start` must not share the error of its resets.
        """
        form = self.form(discretisation, before)
        scheme = self.scheme
        is_marched = discretisation.is_marched
        # A steady linear solve starts from zero, so that two of them stall at different states.
        # So does Galerkin's first solve of a slice, whose inverse is nearly exact. Its companion
        # goes on from there, or both would end with the same error of their resets.
        goes_on = is_marched and (scheme.is_weighted or is_companion)
        is_fresh = self.system.linear and not goes_on
        first = form.base(None if is_fresh else start)
        if is_companion and is_fresh and scheme.is_weighted and start is not None:
            # A mode that the resets hardly move would stay at zero in both.
            squares = start.first(self.system.declared).energy() / self.system.problem.volume
            first = generic_state(form, np.sqrt(squares))
        offset = 0.0 if perturbation is None else perturbation(form)
        if source is not None:
            offset = form.residual(first) + source(form)
        # The last mesh still shows how large the fields are.
        has_weights = scheme.is_weighted and self.system.declared > 1
        seen = form.base(start) if is_fresh and start and has_weights else None
        linearise = partial(self.linearised, form, is_forced=source is not None, seen=seen)

        accuracy = max(tol / self.gain, min(tol, FINEST_RESETS))
        # Resets creep for a constant on a region, or where the mesh misses a layer. There they tend
        # to a wrong level, so only the companion goes on, and the difference shows the fault.
        may_hasten = is_companion or bool(self.system.problem.uniform.fields)

        def solved(base: Array, method: type[Newton] = Newton) -> tuple[Slab, bool]:
            newton = method(form, offset, linearise, base, accuracy, scheme.check_time, may_hasten)
            base, step = newton.run(base)
            control, fields = newton.control, ModalFields.of(form, base)
            found = step.correction, newton.remaining_error, control.is_settled(), control.effort()
            return Slab(form, newton.inverse, base, fields, *found, linearise), control.is_slow()

        slab, was_slow = solved(first)
        if was_slow and scheme.try_harder(form) and not slab.is_settled:
            slab.release()
            slab, _ = solved(first)
        if not slab.is_settled and is_marched:
            raise Diverged("the base-state resets do not converge")
        if not slab.is_settled and self.system.has_switches:
            slab.release()
            slab, _ = solved(first, SemismoothNewton)
        if not slab.is_settled and scheme.can_freeze_coefficients:
            slab.release()
            with suppress(np.linalg.LinAlgError):  # the frozen operator may be singular
                slab, _ = solved(first, Picard)
        if not slab.is_settled:
            guess = scheme.steady_guess(form, first, self._field_scales(form, first))
            slab = slab if guess is None else solved(guess)[0]
        return slab

    def linearised(
        self, form: Form, base: Array, is_forced: bool = True, seen: Array | None = None
    ) -> tuple[Inverse, Array]:
        """The inverse at a base state, and the sizes that it takes the fields to have. Those follow
        that state, or another in which the fields were `seen`."""
        scales = self._field_scales(form, base if seen is None else seen)
        return self.scheme.inverse(form, base, scales, is_forced), scales

    def _field_scales(self, form: Form, base: Array) -> Array:
        """They are rounded, so that slices can share factors."""
        lengths = tuple(float(f"{length:.2g}") for length in form.discretisation.lengths)
        # With one field, its size does not matter; with more, the base state corrects the guess.
        least = None
        if self.system.declared > 1 and base.any():
            sizes = declared_norms(form, base) / np.sqrt(np.prod(lengths))
            least = tuple(SCALE_BASE ** np.floor(np.log(sizes) / np.log(SCALE_BASE)))
        if (lengths, least) not in self._scales:
            self._scales[lengths, least] = natural_scales(self.system, lengths, least=least).fields
        scales = self._scales[lengths, least]
        return _measured(form, base, scales) if self.measures_derivatives else scales


def _measured(form: Form, base: Array, scales: Array) -> Array:
    """The scales, with each derivative as large as it is in a base state, beside the fields.

    An operator may imply a thin layer where the solution has none, far out on a long interval.
    """
    system, scales = form.system, scales.copy()
    largest = np.abs(ModalFields.of(form, base).samples[1]).max(axis=(1, 2))
    amplitude = np.max(largest[: system.declared] / scales[: system.declared])
    for index, (inner, axis) in system.definitions.items():
        smooth = variation(system, inner, scales) / form.discretisation.lengths[axis]
        scales[index] = max(smooth, largest[index] / (amplitude or 1)) or 1.0
    return scales
