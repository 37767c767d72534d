"""Versioned, self-contained checkpoints: written atomically, read without running code."""

import inspect
import os
from pathlib import Path
from typing import Any

import torch

from dualnn.dual.piecewise import Piece
from dualnn.errors import CheckpointError, ProblemError
from dualnn.problem.problem import Problem
from dualnn.solvers.solution import Solution

FORMAT_VERSION = 1
_SCALARS = {
    "unknowns": int,
    "loss": float,
    "message": str,
    "seconds": float,
    "converged": bool,
    "error_estimate": float,
}


class _Unsaved:
    """Stands for a Python callable, of which a checkpoint keeps only the argument names."""

    def __init__(self, name: str, arguments: list[str]) -> None:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.name = name
        self.__signature__ = inspect.Signature([inspect.Parameter(a, kind) for a in arguments])

    def __call__(self, *arguments: Any) -> Any:
        raise ProblemError(
            f"the callable '{self.name}' is not kept in a checkpoint; "
            f"supply it again by problem.with_parameters({self.name}=...)"
        )


def save(path: str | Path, solution: Solution) -> None:
    """Write a solution; an earlier file survives any failure."""
    problem = solution.problem.to_dict()
    problem["parameters"] = {
        name: {"arguments": list(inspect.signature(v).parameters)} if callable(v) else v
        for name, v in problem["parameters"].items()
    }
    stored = {
        "problem": problem,
        "pieces": [piece.state() for piece in solution.pieces],
        "names": list(solution.names),
        "tol": solution.tol and float(solution.tol),
        **{key: kind(getattr(solution, key)) for key, kind in _SCALARS.items()},
    }
    content = {"format": "dualnn", "version": FORMAT_VERSION, "solution": stored}
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with scratch.open("wb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise CheckpointError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        scratch.unlink(missing_ok=True)


def _read(path: str | Path) -> dict[str, Any]:
    file = Path(path) / "checkpoint.pt" if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise CheckpointError(f"There is no checkpoint at {file}; check the path.")
    try:
        content = torch.load(file, weights_only=True, map_location="cpu")
    except Exception:  # torch reports damage through many unrelated exception types
        content = None
    if not isinstance(content, dict) or content.get("format") != "dualnn":
        raise CheckpointError(
            f"{file} is truncated or is not a dualnn checkpoint; use another copy."
        )
    if content.get("version") != FORMAT_VERSION:
        raise CheckpointError(
            f"{file} has format version {content.get('version')}, but this release reads "
            f"version {FORMAT_VERSION}; upgrade dualnn."
        )
    return content


def load(path: str | Path) -> Solution:
    """The solution in a checkpoint file or a run's folder."""
    content = _read(path)
    try:
        stored = content["solution"]
        parameters = {
            name: _Unsaved(name, value["arguments"]) if isinstance(value, dict) else value
            for name, value in stored["problem"]["parameters"].items()
        }
        return Solution(
            Problem.from_dict(stored["problem"] | {"parameters": parameters}),
            [Piece.from_state(state) for state in stored["pieces"]],
            **{key: stored[key] for key in (*_SCALARS, "names", "tol")},
        )
    except (KeyError, TypeError, AttributeError):
        raise CheckpointError(f"{path} holds no complete solution; solve again.") from None
