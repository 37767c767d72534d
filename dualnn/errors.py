"""The errors that bad input and failed training raise."""


class ProblemError(ValueError):
    """A problem, option or point that cannot be accepted; the message names cause and remedy."""


class CheckpointError(ProblemError):
    """A file that is not a checkpoint this release can read."""


class TrainingError(RuntimeError):
    """Training has no result that can be reported."""


class ConvexityError(TrainingError):
    """A nonlinear problem's Lagrangian is not convex in the primal fields, so has no minimum."""


def require_count(name: str, value: object, optional: bool = True, least: int = 1) -> None:
    if not (value is None and optional) and (type(value) is not int or not least <= value < 2**62):
        raise ProblemError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_number(name: str, value: object, zero: bool = False) -> None:
    if (
        not isinstance(value, int | float)
        or isinstance(value, bool)
        or not (value > 0 or zero and value == 0)
    ):
        raise ProblemError(f"{name} must be a positive number{' or zero' * zero}, not {value!r}.")
