"""Limits on what a solve may spend."""

import os
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

from dualnn.errors import ProblemError, require_number


@cache
def _machine_bytes() -> float:
    """The machine's memory, or its container's limit if that is lower."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        file = Path("/sys/fs/cgroup", name)
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


@dataclass(frozen=True)
class Budget:
    """Base-state unknowns in one slice, memory of one factorisation, and wall time."""

    unknowns: int = 2_000_000
    memory_gib: float = 3.0
    seconds: float = 120.0

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            require_number(f"budget.{name}", value)

    @property
    def memory(self) -> float:
        """The bytes that may be used: the budget, within what the machine has."""
        return min(self.memory_gib * 2**30, 0.8 * _machine_bytes())

    def require(self, needed: float, remedy: str) -> None:
        """Refuse a request for more bytes than may be used."""
        if needed > self.memory:
            raise ProblemError(
                f"This needs about {needed / 2**30:.3g} GiB of memory, and budget.memory_gib and "
                f"the machine allow {self.memory / 2**30:.3g} GiB; {remedy}."
            )
