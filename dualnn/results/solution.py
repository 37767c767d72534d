"""The result of any solver."""

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dualnn.errors import CheckpointError
from dualnn.results import checkpoint
from dualnn.results.export import export_fields
from dualnn.results.fields import Fields
from dualnn.results.piecewise import Piece
from dualnn.results.plots import plot_fields
from dualnn.system.problem import Problem

_SCALARS = {
    "unknowns": int,
    "loss": float,
    "message": str,
    "seconds": float,
    "converged": bool,
    "error_estimate": float,
}
"""The attributes that a checkpoint holds as plain Python values, with their types."""


@dataclass(eq=False)
class Solution(Fields):
    """The primal fields of a problem, and how far they can be trusted.

    Call it with the coordinates by name, as in `solution(x=0.5, t=[0.1, 1.0])["u"]`.

    Attributes:
        converged: whether the tolerance `tol` was met; if not, `message` says why.
        error_estimate: the largest relative L² error among the declared fields, and infinite
            where no estimate could be made.
        unknowns: the dual coefficients, or a network's parameters, over all slices.
        loss: −S, or a PINN's mean squared residual.
        model: the network of the last slice, if any; it is not saved.
        network: of a trained run, a module from points (N, axes) to the fields (N, fields), with
            its base state and all slices.
        networks: each slice's weights and what rebuilds its network, as a checkpoint holds them.
    """

    _: KW_ONLY
    unknowns: int = 0
    loss: float = 0.0
    model: Any = field(default=None, repr=False)
    network: Any = field(default=None, repr=False)
    networks: tuple[dict[str, Any], ...] = field(default=(), repr=False)
    message: str = ""
    seconds: float = 0.0
    converged: bool = False
    error_estimate: float = float("inf")
    tol: float | None = None

    @classmethod
    def missing(cls, problem: Problem) -> "Solution":
        """What is left when nothing could be solved: NaN everywhere."""
        ends = tuple(np.array([problem.box.lower, problem.box.upper]).T)
        values = np.full((len(problem.system.fields), *[1] * 2 * len(ends)), np.nan)
        return cls(problem, [Piece(ends, values)])

    def state(self) -> dict[str, Any]:
        """What a checkpoint holds of this solution."""
        return {
            "problem": checkpoint.stored_problem(self.problem),
            "pieces": [piece.state() for piece in self.pieces],
            "networks": list(self.networks),
            "names": list(self.names),
            "tol": self.tol and float(self.tol),
            **{key: kind(getattr(self, key)) for key, kind in _SCALARS.items()},
        }

    def save(self, path: str | Path) -> None:
        """Write a self-contained checkpoint, which `dualnn.load` reads."""
        checkpoint.write(path, self.state())

    def plot(self, path: str | Path | None = None) -> Any:
        """A matplotlib figure of the declared fields, also saved if a path is given."""
        verdict = f"estimated error {self.error_estimate:.1e}"
        if not np.isfinite(self.error_estimate):
            verdict = "error unknown"
        if not self.converged:
            verdict += ", not converged"
        return plot_fields(self, self, f"{self.problem.name}: {verdict}", path, exact=True)

    def export(self, path: str | Path, points: int = 101) -> None:
        """Write the fields on a uniform grid of `points` along each axis, as .npz, .csv or .vtk."""
        export_fields(self, path, points)


def read_solution(path: str | Path) -> Solution:
    """The solution in a checkpoint file or a run's folder, with its networks not yet built."""
    content = checkpoint.read(path)
    try:
        stored = content["solution"]
        return Solution(
            checkpoint.restored_problem(stored["problem"]),
            [Piece.from_state(state) for state in stored["pieces"]],
            networks=tuple(stored.get("networks", ())),
            **{key: stored[key] for key in (*_SCALARS, "names", "tol")},
        )
    except (KeyError, TypeError, AttributeError):
        raise CheckpointError(f"{path} holds no complete solution; solve again.") from None
