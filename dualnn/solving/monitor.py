"""How a solver tells its caller what is going on."""

from collections.abc import Callable, Mapping

from dualnn.results.solution import Solution


class Monitor:
    """Listens to a solve. This base class ignores everything.

    Example:
        `solve(problem, monitor=MyMonitor())`
    """

    def progress(self, fraction: float, text: str) -> None:
        """The solver has done about `fraction` of its current sweep."""

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """Points on named curves."""

    def preview(self, solution: Callable[[], Solution]) -> None:
        """Training has a solution so far, which takes a moment to make, now or later."""
