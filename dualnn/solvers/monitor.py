"""How a solver tells its caller what is going on."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dualnn.solvers.solution import Solution


class Monitor:
    """Listens to a solve. This base class ignores everything; override what you need."""

    def progress(self, fraction: float, text: str) -> None:
        """The solver has done about `fraction` of its current stage."""

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """Points on named curves."""

    def snapshot(self, step: int, solution: "Callable[[], Solution]") -> None:
        """The solution so far can be had, at some cost, by calling `solution`."""

    def checkpoint(self, state: Callable[[], dict[str, Any]]) -> None:
        """The solver is at a point from which `solve(..., resume=state())` goes on.

        The state holds only tensors, numbers, strings, lists and dicts. To stop the
        solve here, raise an exception.
        """
