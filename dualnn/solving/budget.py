"""Limits on what a solve may spend."""

import ctypes
import os
import time
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import numpy as np

from dualnn.errors import ProblemError, make_plain, require_number
from dualnn.linalg.memory import LIBRARY_SHARE

FEW_OPERATIONS = 1e9
"""Less work than this takes no time that a budget would notice."""
TIMED_SIZE = 300
MODEL_OVERHEAD = 128 * 2**20
"""What a model takes besides its own arrays: torch's first use, and the solve for its estimate."""


class _MemoryStatus(ctypes.Structure):
    """The MEMORYSTATUSEX of Windows. The first of its amounts is the physical memory."""

    _fields_ = [
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("amounts", ctypes.c_uint64 * 7),
    ]


def _windows_bytes() -> float:
    status, libraries = _MemoryStatus(ctypes.sizeof(_MemoryStatus)), getattr(ctypes, "windll", None)
    is_known = libraries and libraries.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))
    return status.amounts[0] if is_known else float("inf")


@cache
def _machine_bytes() -> float:
    """The machine's memory, or its container's limit if that is lower."""
    if not hasattr(os, "sysconf"):
        return _windows_bytes()
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        file = Path("/sys/fs/cgroup", name)
        if os.access(file, os.R_OK) and (text := file.read_text("ascii").strip()).isdigit():
            limits.append(int(text))
    return min(limits)


@cache
def _operations_per_second() -> float:
    matrix, fastest = np.ones((TIMED_SIZE, TIMED_SIZE)), np.inf
    for _ in range(3):
        start = time.perf_counter()
        np.dot(matrix, matrix)
        fastest = min(fastest, time.perf_counter() - start)
    return 2 * TIMED_SIZE**3 / fastest


def seconds_for(operations: float) -> float:
    """About how long dense linear algebra takes on this machine."""
    return operations / _operations_per_second() if operations > FEW_OPERATIONS else 0.0


@dataclass(frozen=True)
class Budget:
    """Limits on one solve, as in `solve(problem, budget=Budget(seconds=10))`.

    Attributes:
        unknowns: the base state's unknowns in one slice of the default solver.
        memory_gib: the memory that the solve adds to the program's, with its result. It is
            reckoned from the sizes of the arrays, not measured.
        seconds: the wall time from the call, with the derivation and the error estimate. A
            `Problem` is read and meshed as it is made, which is before that.
    """

    unknowns: int = 2_000_000
    memory_gib: float = 3.0
    seconds: float = 120.0

    def __post_init__(self) -> None:
        make_plain(self)
        for name, value in asdict(self).items():
            require_number(f"budget.{name}", value)

    @property
    def memory(self) -> float:
        """The bytes that may be used: the budget, within what the machine has."""
        return min(self.memory_gib * 2**30, 0.8 * _machine_bytes())

    def require(self, needed: float, remedy: str) -> None:
        """Refuse a model that needs more bytes than may be used."""
        if (needed := with_overhead(needed, self)) > self.memory:
            raise ProblemError(
                f"This needs about {needed / 2**30:.3g} GiB of memory, and budget.memory_gib and "
                f"the machine allow {self.memory / 2**30:.3g} GiB; {remedy}."
            )


def with_overhead(needed: float, budget: Budget) -> float:
    """The bytes that count against a budget, for a model whose arrays have those `needed`."""
    return needed + min(MODEL_OVERHEAD, LIBRARY_SHARE * budget.memory)
