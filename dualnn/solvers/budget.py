"""Limits on what a solve may spend."""

from dataclasses import asdict, dataclass

from dualnn.errors import ProblemError


@dataclass(frozen=True)
class Budget:
    """Dual unknowns in one slice, memory of one factorisation, and wall time."""

    unknowns: int = 500_000
    memory_gib: float = 3.0
    seconds: float = 120.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not isinstance(value, int | float) or not value > 0:
                raise ProblemError(f"budget.{name} must be a positive number, not {value!r}.")
