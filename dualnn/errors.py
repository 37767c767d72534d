"""The errors that bad input and failed training raise."""

from dataclasses import fields
from typing import Any

import numpy as np


class ProblemError(ValueError):
    """A problem, option or point that cannot be accepted; the message names cause and remedy."""


class SchemeError(ProblemError):
    """A problem that the scheme which was asked for cannot take."""


class CheckpointError(ProblemError):
    """A file that is not a checkpoint this release can read."""


class TrainingError(RuntimeError):
    """Training has no result that can be reported."""


class SliceTooLong(TrainingError):
    """A fit has failed that may succeed on a shorter slice of time."""


class ConvexityError(SliceTooLong):
    """A nonlinear problem's Lagrangian is not convex in the primal fields, so has no minimum."""


class ConvergenceWarning(UserWarning):
    """A solve has returned a solution that does not meet its tolerance."""


def plain(value: Any) -> Any:
    """A NumPy scalar as the Python number that checks and checkpoints take; anything else as is."""
    return value.item() if isinstance(value, np.generic) else value


def make_plain(options: Any) -> None:
    """The same for every field of a dataclass, frozen or not."""
    for field in fields(options):
        object.__setattr__(options, field.name, plain(getattr(options, field.name)))


def require_count(name: str, value: object, optional: bool = True, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` on, or None if that is `optional`."""
    if value is None and optional:
        return
    if type(value) is not int or not least <= value < 2**62:
        raise ProblemError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_number(name: str, value: Any, zero: bool = False) -> None:
    """Refuse anything but a positive number, or `zero` if that is allowed."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number and (value > 0 or (zero and value == 0)):
        return
    wanted = "a positive number or zero" if zero else "a positive number"
    raise ProblemError(f"{name} must be {wanted}, not {value!r}.")
