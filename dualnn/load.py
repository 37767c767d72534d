"""Opening a checkpoint."""

from dataclasses import replace
from pathlib import Path

from dualnn.errors import CheckpointError
from dualnn.results.solution import Solution, read_solution
from dualnn.training.network import network_of


def load(path: str | Path) -> Solution:
    """The solution in a checkpoint file or a run's folder, with its network if it was trained.

    Example:
        `load("checkpoints/heat/2026-01-01_12-00-00")(x=0.5, t=1)["u"]`
    """
    solution = read_solution(path)
    try:
        return replace(solution, network=network_of(solution))
    except (KeyError, TypeError, AttributeError):
        raise CheckpointError(f"The networks in {path} are damaged; use another copy.") from None
