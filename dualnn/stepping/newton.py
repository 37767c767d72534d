"""The one loop of Newton's method. In the dual scheme, each of its steps is a base-state reset."""

from collections.abc import Callable

import numpy as np

from dualnn.analysis.relative import largest_ratio, reference_sizes
from dualnn.arrays import Array
from dualnn.fem.form import Form
from dualnn.linalg.anderson import Anderson
from dualnn.linalg.inverse import CheckTime, Inverse, Step
from dualnn.stepping.resets import MAX_RESETS, ResetControl

UNDAMPED_STEP = 1e-6
"""A step below this relative size is taken in full, without a test."""
SMALLEST_DAMPING = 1e-3
"""Newton's method gives up below this share of the step, or of the base state if that is less."""
LARGEST_CURVATURE = 0.5
"""How far the equations may depart from linear over a damped step, relative to its length."""
WILD_CURVATURE = 100
"""Above this, the damping falls tenfold instead of twofold."""
ALIGNED = 0.7
"""A step repeats the last one if each holds this share of the other."""


class Diverged(np.linalg.LinAlgError):
    """The equations could not be solved on a mesh; the message says how that showed."""


def declared_norms(form: Form, base: Array) -> Array:
    """The L² norms of the declared fields, (declared,)."""
    return np.sqrt(form.squares(base)[: form.system.declared])


def iterate(
    state: Array,
    step: Callable[[Array], Step],
    accepted: Callable[[Array, Array], Array | None] = lambda state, change: change,
    is_finished: Callable[[Array], bool] = lambda state: False,
    most_steps: int = MAX_RESETS,
) -> tuple[Array, Step]:
    """The last state and the last `step`, which an inverse of the Jacobian gives at a state.

    Of a step's change, the part is made that is `accepted`; None gives up.
    """
    for _ in range(most_steps):
        last = step(state)
        if (change := accepted(state, last.change)) is None:
            break
        state = state + change
        if is_finished(state):
            break
    return state, last


class Newton:
    """Makes a form's residual equal to an `offset`, with damping, Anderson acceleration and reused
    factors. The first factors are those at the base state `start`.

    `linearise` gives the inverse at a base state, and the sizes of the primal fields that it takes.
    It `may_hasten` the steps of a direct solve that creep.
    """

    def __init__(
        self,
        form: Form,
        offset: Array | float,
        linearise: Callable[[Array], tuple[Inverse, Array]],
        start: Array,
        tol: float,
        check_time: CheckTime,
        may_hasten: bool = False,
    ) -> None:
        self.form, self.offset, self.linearise = form, offset, linearise
        self.check_time = check_time
        self.inverse, self.scales = linearise(start)
        self.control = ResetControl(
            tol,
            form.system.linear,
            form.discretisation.is_marched,
            self.inverse.is_averaged,
            self.inverse.is_preconditioner,
            may_hasten,
        )
        self._anderson: Anderson | None = None
        self._moved = np.zeros(form.system.declared)
        self._last: Array | None = None

    @property
    def remaining_error(self) -> Array:
        """The L² error (declared,) that the iteration may have left."""
        return self._moved * self.control.remainder()

    def run(self, state: Array) -> tuple[Array, Step]:
        return iterate(state, self._step, self._accepted, lambda _: self.control.is_finished())

    def _step(self, state: Array) -> Step:
        self.check_time()
        if self.control.sizes and self._needs_new_factors():
            del self.inverse  # first, to make room
            self.inverse, self.scales = self.linearise(state)
        return self.inverse.step(self.form.residual(state) - self.offset)

    def _needs_new_factors(self) -> bool:
        return self.control.needs_new_factors()

    def _accepted(self, state: Array, change: Array) -> Array | None:
        control = self.control
        if control.is_creeping and control.may_hasten:
            self._recorded(state, change)  # an accelerated step is also short where it stagnates
            return self._accelerated(state, change)
        if control.needs_acceleration():
            change = self._accelerated(state, change)
        size = self._recorded(state, change)
        if not control.linear and not control.marched and size > UNDAMPED_STEP:
            return self._damped(state, change)
        if not np.isfinite(size):
            raise Diverged("the base state is not finite")
        return change

    def _accelerated(self, state: Array, change: Array) -> Array:
        self._anderson = self._anderson or Anderson(self.form.weights(self.scales))
        return self._anderson(state, change)

    def _recorded(self, state: Array, change: Array) -> float:
        """The relative size of a step, which the control is told of. In a slice, a hidden field may
        be mere rounding for a while, and counts only by its effect on the others."""
        form, problem = self.form, self.form.system.problem
        last_moved, self._moved = self._moved, declared_norms(form, change)
        norms = declared_norms(form, state + change)
        counted = slice(len(problem.user_fields) if self.control.marched else None)
        references = reference_sizes(problem, self._moved, norms)
        size = largest_ratio(self._moved[counted], references[counted])
        if self.control.is_direct:
            self._compare_with_last(change, largest_ratio(last_moved, references))
        self.control.sizes.append(size)
        return size

    def _compare_with_last(self, change: Array, last_size: float) -> None:
        """Tell the control whether a step repeats the last one, whose size is taken anew: beside a
        field that tends to zero, steps would never seem to fall."""
        if self._last is not None:
            self.control.sizes[-1] = last_size
            weights = self.form.weights(self.scales)
            last, new = (weights * self._last).ravel(), (weights * change).ravel()
            self.control.note_repetition(bool(last @ new > ALIGNED * max(last @ last, new @ new)))
        self._last = change

    def _damped(self, state: Array, change: Array) -> Array | None:
        """The largest part of a step over which the equations stay nearly linear.

        After that part, the rest of the step should be what the same inverse asks for next. That
        is Deuflhard's natural monotonicity test.
        """

        def norm(base: Array) -> float:
            return float(np.sqrt(self.scales**-2.0 @ self.form.squares(base)))

        length, share = norm(change), 1.0
        smallest = SMALLEST_DAMPING * np.clip(norm(state) / length, SMALLEST_DAMPING**3, 1)
        while share > smallest:
            simplified = -self.inverse.solve(
                self.form.residual(state + share * change) - self.offset
            )
            curvature = norm(simplified - (1 - share) * change) / (share * length)
            if curvature <= LARGEST_CURVATURE:
                return share * change
            share /= 2 if curvature < WILD_CURVATURE else 10
        return None


class SemismoothNewton(Newton):
    """For equations with a kink, such as max(−u, 0), across which no step is nearly linear.

    Each step is taken in full, with new factors. That is the primal-dual active set method.
    """

    def _needs_new_factors(self) -> bool:
        return True

    def _damped(self, state: Array, change: Array) -> Array:
        return change


class Picard(Newton):
    """For a flux such as k(u)·u_x with a steep k, whose slope at a few points misleads Newton.

    Each step freezes k at the last state, and is accelerated. That is Kačanov's method. The trial
    space must hold the derivatives as fields: where those are zero, the Jacobian lacks k′·u_x.
    """

    def run(self, state: Array) -> tuple[Array, Step]:
        state, step = super().run(state)
        del self.inverse
        self.inverse, self.scales = self.linearise(state)  # the guards need the true one
        return state, step

    def _step(self, state: Array) -> Step:
        self.check_time()
        flat = state.copy()
        for derivative in self.form.system.definitions:
            flat[:, self.form.assembly.trial.spans[derivative]] = 0
        del self.inverse
        self.inverse, self.scales = self.linearise(flat)
        return self.inverse.step(self.form.residual(state) - self.offset)

    def _accepted(self, state: Array, change: Array) -> Array | None:
        # The plain step is measured, since an accelerated one is also short where it stagnates.
        is_finite = np.isfinite(self._recorded(state, change))
        return self._accelerated(state, change) if is_finite else None
