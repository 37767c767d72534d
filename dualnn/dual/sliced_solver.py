"""The keys that the solvers on DualLoss share: W, the base state, slices and their buffer."""

from collections.abc import Sequence
from dataclasses import dataclass

from dualnn.errors import ProblemError, make_plain, require_count, require_number
from dualnn.nn.jets import Field
from dualnn.nn.models import FixedModel
from dualnn.solving.job import Job
from dualnn.solving.windows import Buffer, WindowSolver

FREE_BUFFER = 0.5
"""A free network's default buffer, as a share of its slice."""
FADING = 3
"""Over a free network's buffer, W and the dual fields fade as this power of the time left."""
MAX_BASE_DEGREE = 15
LINEAR_BASE_DEGREES = (0, 4)
"""The polynomial base states that a free network on a linear problem chooses from, after zero."""
RICH_BASE_DEGREE = 7
POOR_BASE_DEGREE = 3
"""Convexity wants a base state near the solution, but a free network must then undo its ripples,
which it can do only on one axis."""


@dataclass(frozen=True)
class SlicedSolver(WindowSolver):
    """`weights` is W, as in DualLoss. `base` is Ū: "zero", a function, or the degree of a
    polynomial that is reset to the model's first solution. Time is cut into `slices`, each solved
    `buffer` times its length beyond its end. Nonlinear slices are halved until they are convex.
    """

    weights: str | Sequence[float] = "auto"
    base: Field | str | int | None = None
    buffer: float | None = None
    slices: int = 1

    def __post_init__(self) -> None:
        make_plain(self)
        require_count("solver.slices", self.slices, optional=False)
        if self.buffer is not None:
            require_number("solver.buffer", self.buffer, zero=True)
        degree = type(self.base) is int and 0 <= self.base <= MAX_BASE_DEGREE
        if not (degree or self.base in (None, "zero") or callable(self.base)):
            raise ProblemError(
                f"solver.base must be zero or a degree up to {MAX_BASE_DEGREE}, not {self.base!r}."
            )

    def bases_for(self, job: Job) -> list[Field | int | None]:
        """The base states to choose from: functions, polynomial degrees, or None for zero."""
        if self.base is not None:
            return [None if isinstance(self.base, str) else self.base]
        fixed = isinstance(job.model, FixedModel)
        if job.problem.system.linear:
            return [None] if fixed else [None, *LINEAR_BASE_DEGREES]
        return [RICH_BASE_DEGREE if fixed or len(job.problem.axes) == 1 else POOR_BASE_DEGREE]

    def buffering(self, job: Job) -> Buffer:
        free = not isinstance(job.model, FixedModel)
        if self.buffer is None:
            return Buffer(FREE_BUFFER, FADING, optional=True) if free else Buffer()
        return Buffer(self.buffer, FADING if free else 0)
