"""A scheme: a choice of test space, with the degrees and the linear solvers that suit it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from dualnn.arrays import Array
from dualnn.fem.form import Form
from dualnn.fem.formulation import Formulation
from dualnn.linalg.cache import FactorCache
from dualnn.linalg.inverse import Inverse
from dualnn.solving.budget import seconds_for
from dualnn.solving.job import GRACE, Job
from dualnn.status import OUT_OF_TIME, OverBudget, Status, Verdict

TOO_SLOW = Verdict(
    Status.OUT_OF_TIME, "the next factorisation would not fit into the time left (budget.seconds)"
)


class Scheme(ABC):
    """One scheme at work on one job.

    Attributes:
        cost_power: a solve's time grows at most as about this power of its unknowns.
        leap: the most by which a time step should grow at once.
        is_weighted: whether the sizes that are assumed for the fields change the solution, as the
            weights of a least-squares problem do.
        is_sharp: whether the error indicators are true enough to refine by them alone. If not,
            the companion's are heeded too.
        may_resonate: whether a steady mesh must resolve the waves of the frozen equations.
        slope_rounding: the share of a field that rounding leaves in its change across a cell, if
            the derivatives come from differentiating it.
        pressures: the fields that are known to be one, and have one degree less.
    """

    name: ClassVar[str]
    cost_power: ClassVar[float]
    leap: ClassVar[float]
    is_weighted: ClassVar[bool]
    is_sharp: ClassVar[bool]
    formulation: Formulation
    may_resonate: bool = True
    slope_rounding: float = 0.0
    pressures: Sequence[int] = ()

    def __init__(self, job: Job) -> None:
        self.job, self.system = job, job.problem.system
        self.cache = FactorCache(job.budget.memory)

    def check_time(self, operations: float = 0) -> None:
        """Break off work that is past the budget and its grace, or would be after so many
        floating-point `operations` that cannot be interrupted."""
        if self.job.overdue(GRACE - seconds_for(operations) / self.job.budget.seconds):
            raise OverBudget(OUT_OF_TIME if self.job.overdue() else TOO_SLOW)

    @abstractmethod
    def degrees(self, tol: float) -> tuple[int, int]:
        """The degree in space and the modes in time that suit a tolerance."""

    @abstractmethod
    def inverse(self, form: Form, base: Array, scales: Array, is_forced: bool) -> Inverse:
        """That at a base state, for primal fields of the sizes `scales`; or OverBudget.

        It `is_forced` if it must answer any residual, and not only those of the problem's data.
        """

    @property
    def can_freeze_coefficients(self) -> bool:
        """Whether a derivative's coefficient in a flux holds a field, and the trial space allows
        Picard's iteration for it."""
        return False

    def try_harder(self, form: Form) -> bool:
        """Give up a preconditioner with which Newton's method was slow, if that is worth it."""
        return False

    def steady_guess(self, form: Form, base: Array, scales: Array) -> Array | None:
        """A better start, where Newton's method has not converged from a base state."""
        return None
