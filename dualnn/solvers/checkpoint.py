"""Versioned, self-contained checkpoints: written atomically, read without running code."""

import inspect
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dualnn.dual.piecewise import Piece
from dualnn.errors import CheckpointError, ProblemError
from dualnn.problem.given import argument_names
from dualnn.problem.problem import Problem
from dualnn.solvers.solution import Solution

FORMAT_VERSION = 1
FILE = "checkpoint.pt"
SAVE_SECONDS = 2.0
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


def _stored_problem(problem: Problem) -> dict[str, Any]:
    stored = problem.to_dict()
    stored["parameters"] = {
        name: {"arguments": argument_names(v)} if callable(v) else v
        for name, v in stored["parameters"].items()
    }
    return stored


def save(path: str | Path, solution: Solution, run: dict[str, Any] | None = None) -> None:
    """Write a solution, and the `run` that made it; an earlier file survives failure."""
    stored = {
        "problem": _stored_problem(solution.problem),
        "pieces": [piece.state() for piece in solution.pieces],
        "names": list(solution.names),
        "tol": solution.tol and float(solution.tol),
        **{key: kind(getattr(solution, key)) for key, kind in _SCALARS.items()},
    }
    content = {"format": "dualnn", "version": FORMAT_VERSION, "solution": stored, "run": run}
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
    file = Path(path) / FILE if Path(path).is_dir() else Path(path)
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


def pack(value: Any) -> Any:
    """A solver's progress as the tensors and plain containers that `weights_only` admits."""
    if is_dataclass(value):
        parts = {field.name: pack(getattr(value, field.name)) for field in fields(value)}
        return {"kind": type(value).__name__, "value": parts}
    if isinstance(value, np.ndarray):
        return {"kind": "array", "value": torch.tensor(np.ascontiguousarray(value))}
    if isinstance(value, dict):  # a state_dict
        return {"kind": "plain", "value": value}
    if isinstance(value, tuple):
        return tuple(map(pack, value))
    return value.item() if isinstance(value, np.generic) else value


def unpack(value: Any, classes: Sequence[type]) -> Any:
    """The inverse of `pack`, which builds none but the given classes."""
    if isinstance(value, tuple):
        return tuple(unpack(part, classes) for part in value)
    if not isinstance(value, dict):
        return value
    try:
        kind, content = value["kind"], value["value"]
        if kind in ("array", "plain"):
            return content.numpy() if kind == "array" else content
        build = {known.__name__: known for known in classes}[kind]
        return build(**{name: unpack(part, classes) for name, part in content.items()})
    except (KeyError, TypeError, AttributeError):
        raise CheckpointError("The checkpoint's progress is damaged; solve again.") from None


class Keeper:
    """Saves a solve's progress every few seconds. `settings` identify the solve."""

    def __init__(self, path: str | Path, settings: dict[str, Any], started: float) -> None:
        self.path, self.settings, self.started = path, settings, started
        self._due = time.perf_counter() + SAVE_SECONDS
        self._latest: tuple[Any, Callable[[], Solution], float] | None = None

    def offer(self, progress: Any, solution: Callable[[], Solution]) -> None:
        self._latest = progress, solution, time.perf_counter() - self.started
        if time.perf_counter() > self._due:
            self.flush()

    def flush(self) -> None:
        """Save the latest progress, if there is any."""
        if self._latest is not None:
            start, (_, so_far, seconds) = time.perf_counter(), self._latest
            solution = so_far()
            solution.seconds, solution.message = seconds, "The run is unfinished; resume it."
            self.finish(solution, resumable=True)
            now = time.perf_counter()
            self._due = now + max(SAVE_SECONDS, 20 * (now - start))

    def finish(self, solution: Solution, resumable: bool) -> None:
        """Save a result, with the latest progress if it is worth going on from there."""
        progress = pack(self._latest[0]) if resumable and self._latest else None
        save(self.path, solution, {"settings": self.settings, "progress": progress})


def interrupted(path: str | Path, problem: Problem, settings: dict[str, Any]) -> tuple[Any, float]:
    """The progress in a checkpoint of this same solve, None if it is finished, and its seconds."""
    content = _read(path)
    try:
        run, stored = content.get("run"), content["solution"]
        found = {
            "problem": stored["problem"],
            **(run["settings"] if run else {"tol": stored["tol"]}),
        }
        wanted = settings | {"problem": _stored_problem(problem)}
        for key in (key for key in found if found[key] != wanted[key]):
            raise CheckpointError(f"{path} was made with another {key}; resume with the same one.")
        return run and run["progress"], stored["seconds"]
    except (KeyError, TypeError):
        raise CheckpointError(f"{path} holds no complete run; solve again.") from None
