"""Why a solve has ended, and the one rule by which any solver's result counts as converged."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

SAFETY = 2.0
"""Convergence needs an estimate this many times below the tolerance."""


class Status(StrEnum):
    """Why a solve has ended. [Accuracy](accuracy.md#the-status) explains each value.

    Example:
        >>> Status.CONVERGED == "converged"
        True
    """

    CONVERGED = "converged"
    UNFINISHED = "unfinished"
    OUT_OF_TIME = "out_of_time"
    OUT_OF_MEMORY = "out_of_memory"
    TOO_MANY_UNKNOWNS = "too_many_unknowns"
    BLOW_UP = "blow_up"
    NO_SOLUTION = "no_solution"
    ILL_POSED = "ill_posed"
    STALLED = "stalled"
    UNRESOLVED = "unresolved"
    MISSED_CONDITION = "missed_condition"
    MISSED_EQUATION = "missed_equation"
    MODEL_TOO_SMALL = "model_too_small"
    UNVERIFIED = "unverified"
    FIT_UNSETTLED = "fit_unsettled"
    FIT_UNEXPLAINED = "fit_unexplained"


BUDGET_LIMITS = frozenset({Status.OUT_OF_TIME, Status.OUT_OF_MEMORY, Status.TOO_MANY_UNKNOWNS})
_REASONS = {
    Status.UNFINISHED: "the run is unfinished; resume it",
    Status.OUT_OF_TIME: "the time ran out (budget.seconds)",
    Status.OUT_OF_MEMORY: "the mesh needs too much memory (budget.memory_gib)",
    Status.TOO_MANY_UNKNOWNS: "the next mesh needs too many unknowns (budget.unknowns)",
    Status.BLOW_UP: "the solution or its slope blows up",
    Status.NO_SOLUTION: "no solution was found",
    Status.ILL_POSED: "the equations become ill-posed",
    Status.STALLED: "refinement no longer helps, as round-off or a singularity limits it",
    Status.UNRESOLVED: "the mesh leaves a wave unresolved, whose error the estimate cannot see",
    Status.MISSED_CONDITION: "the solution misses a condition",
    Status.MISSED_EQUATION: "the solution misses an equation",
    Status.MODEL_TOO_SMALL: "this model does not reach the tolerance",
    Status.UNVERIFIED: "its error is unknown: no better solution was found to compare with",
    Status.FIT_UNSETTLED: "the fit does not settle; give nearer guesses, or bounds",
    Status.FIT_UNEXPLAINED: "the fit does not explain the measurements",
}
_WITHOUT_PREAMBLE = {
    Status.UNFINISHED,
    Status.MODEL_TOO_SMALL,
    Status.UNVERIFIED,
    Status.FIT_UNSETTLED,
    Status.FIT_UNEXPLAINED,
}
"""With these, it would be untrue or needless to say that the tolerance was not met."""


@dataclass(frozen=True)
class Verdict:
    """A status with its particulars, which are for people to read and never for code.

    `detail` is a clause that takes the place of the status's usual reason. `notes` are sentences.
    """

    status: Status
    detail: str = ""
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "status", Status(self.status))  # a checkpoint holds its value

    @property
    def reason(self) -> str:
        return self.detail or _REASONS.get(self.status, "")

    @property
    def message(self) -> str:
        if self.status is Status.CONVERGED:
            return " ".join(self.notes)
        preamble = "" if self.status in _WITHOUT_PREAMBLE else "the tolerance was not met: "
        return " ".join([_sentence(preamble + self.reason), *self.notes])

    def with_notes(self, *notes: str) -> "Verdict":
        return replace(self, notes=(*self.notes, *filter(None, notes)))


UNFINISHED = Verdict(Status.UNFINISHED)
OUT_OF_TIME = Verdict(Status.OUT_OF_TIME)


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def meets(estimate: float, tol: float) -> bool:
    """Whether an error estimate is safely below a tolerance. NaN is not."""
    return bool(estimate <= tol / SAFETY)


def decide(
    estimate: float,
    tol: float,
    is_complete: bool,
    objections: Iterable[Verdict | None] = (),
    causes: Iterable[Verdict | None] = (),
) -> Verdict:
    """The verdict on any solver's result. Nothing else declares convergence.

    Args:
        estimate, tol: the relative error, as estimated and as allowed.
        is_complete: whether the result covers the whole domain.
        objections: findings that rule out convergence, however small the estimate is.
        causes: what explains a result that is incomplete or too inaccurate, if it is.

    Returns:
        Convergence, or else the first reason against it, with the others as its notes. A lack of
        time comes before all others, since a resumed run may remove them.
    """
    reasons = list(filter(None, objections))
    if not (is_complete and meets(estimate, tol)):
        reasons += filter(None, causes)
    elif not reasons:
        return Verdict(Status.CONVERGED)
    reasons = sorted(dict.fromkeys(reasons), key=lambda r: r.status is not Status.OUT_OF_TIME)
    verdict, *others = reasons or [Verdict(Status.STALLED)]
    for other in others:
        verdict = verdict.with_notes(_sentence(other.reason), *other.notes)
    return verdict


class _Ending(Exception):
    def __init__(self, verdict: Verdict) -> None:
        super().__init__(verdict)
        self.verdict = verdict

    def __str__(self) -> str:
        return self.verdict.reason


class OverBudget(_Ending):
    """A mesh takes more unknowns, memory or time than the budget has. `verdict` says which."""


class Stopped(_Ending):
    """No further slice can be solved. `verdict` says why."""
