"""How the command divides `budget.seconds` among reading, solving and drawing."""

import _thread
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from traceback import walk_stack
from types import FrameType

from dualnn.solving.budget import Budget

OVERTIME = 0.1
"""Reading and drawing are broken off this share of the budget after its end."""
RESERVE, LONGEST_RESERVE = 0.1, 5.0
"""The solver leaves this share of the budget for the pictures, up to so many seconds, and as much
again for an export."""
LEAST_READING, LEAST_DRAWING = 5.0, 2.5
"""These get so many seconds under any budget. A small problem needs about one for each."""
SHORTEST_SOLVE = 1e-3
"""With no time left, the solver still runs for so long, to give a verdict and a checkpoint."""
REMINDER_SECONDS = 0.05
"""The alarm is repeated at this interval, since a finaliser would swallow it."""
ALARM = getattr(signal, "SIGALRM", signal.SIGABRT)
"""It is simulated and never sent, so any that the system knows will do. Windows has few."""


class TimeIsUp(BaseException):
    """Like Ctrl-C, it passes through code that catches every Exception."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise TimeIsUp within the block after so long, as Ctrl-C would.

    This is for work that has no place at which to look at a clock, as drawing has not, and whose
    half-made result is thrown away. Only the main thread can be interrupted.
    """
    if seconds <= 0:
        raise TimeIsUp
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    is_armed, is_over = True, threading.Event()

    def ring() -> None:
        pause = min(seconds, threading.TIMEOUT_MAX)
        while not is_over.wait(pause):
            _thread.interrupt_main(ALARM)
            pause = REMINDER_SECONDS

    def interrupt(_: int, frame: FrameType | None) -> None:
        if is_armed and not _is_delicate(frame):
            raise TimeIsUp

    earlier, watcher = signal.signal(ALARM, interrupt), threading.Thread(target=ring, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        is_armed = False
        is_over.set()
        watcher.join()
        signal.signal(ALARM, signal.SIG_DFL if earlier is None else earlier)


def _is_delicate(frame: FrameType | None) -> bool:
    """An exception could abort the import of a compiled library, or skip the end of a `with`."""
    modules = [caller.f_globals.get("__name__") for caller, _ in walk_stack(frame)]
    return "importlib._bootstrap" in modules or modules[0] in ("contextlib", "threading", __name__)


@dataclass(frozen=True)
class Clock:
    """That of a run which `started` before its problem was read, and perhaps `exports`."""

    budget: Budget
    started: float
    exports: bool = False

    def _left(self, overtime: float = 0) -> float:
        return self.started + (1 + overtime) * self.budget.seconds - time.perf_counter()

    @property
    def _reserve(self) -> float:
        return (1 + self.exports) * min(RESERVE * self.budget.seconds, LONGEST_RESERVE)

    def for_reading(self) -> float:
        """The seconds that reading, meshing and deriving may take from now."""
        return max(self._left(OVERTIME), self.started + LEAST_READING - time.perf_counter())

    def for_drawing(self) -> float:
        """The same for pictures and exports."""
        return max(self._left(OVERTIME), LEAST_DRAWING)

    def for_solver(self) -> Budget:
        return replace(self.budget, seconds=max(self._left() - self._reserve, SHORTEST_SOLVE))

    def restarted(self, spent: float) -> "Clock":
        """That of one part of a comparison, which has `spent` so many seconds."""
        return replace(self, started=time.perf_counter() - spent)
