"""Versioned, self-contained checkpoints: written atomically, read without running code."""

import inspect
from collections.abc import Mapping, Sequence
from io import RawIOBase
from pathlib import Path
from typing import Any, BinaryIO, cast

import torch

from dualnn.analysis.problem import Problem
from dualnn.errors import CheckpointError, ProblemError
from dualnn.io.files import atomic, patiently
from dualnn.io.migrations import FORMAT_VERSION, upgrade
from dualnn.language.data.given import ANY_ARGUMENTS, argument_names
from dualnn.language.data.splines import Spline

FILE = "checkpoint.pt"


class _Unsaved:
    """Stands for a Python callable, of which a checkpoint keeps only the argument names."""

    def __init__(self, name: str, arguments: list[str]) -> None:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.name, self.takes_any = name, arguments == [ANY_ARGUMENTS]
        arguments = [] if self.takes_any else arguments
        self.__signature__ = inspect.Signature([inspect.Parameter(a, kind) for a in arguments])

    def __call__(self, *arguments: Any) -> Any:
        raise ProblemError(
            f"the callable '{self.name}' is not kept in a checkpoint; "
            f"supply it again by problem.with_parameters({self.name}=...)"
        )


class _Stream(RawIOBase):
    """Passes bytes on to a file, and holds any `failure` back: torch would hide its cause."""

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.failure: OSError | None = None

    def write(self, content: Any) -> int:
        try:
            if self.failure is None:
                self.file.write(content)
        except OSError as error:
            self.failure = error
        return len(content)


def stored_problem(problem: Problem) -> dict[str, Any]:
    """A problem as plain data, with only the arguments' names for a callable."""
    stored = problem.to_dict()
    stored["parameters"] = {
        name: {"arguments": argument_names(v)} if callable(v) else v
        for name, v in stored["parameters"].items()
    }
    return stored


def restored_problem(stored: dict[str, Any]) -> Problem:
    """The inverse of `stored_problem`. Its callables say that they were not kept."""
    parameters = {
        name: _Unsaved(name, value["arguments"]) if isinstance(value, dict) else value
        for name, value in stored["parameters"].items()
    }
    return Problem.from_dict(stored | {"parameters": parameters})


def stored_estimates(estimates: Mapping[str, float | Spline]) -> dict[str, Any]:
    return {k: v.state() if isinstance(v, Spline) else float(v) for k, v in estimates.items()}


def restored_estimates(stored: Mapping[str, Any]) -> dict[str, float | Spline]:
    return {k: Spline.from_state(v) if isinstance(v, Sequence) else v for k, v in stored.items()}


def write(path: str | Path, solution: dict[str, Any], run: dict[str, Any] | None = None) -> None:
    """Write a solution's state, and the `run` that made it; an earlier file survives failure."""
    content = {"format": "dualnn", "version": FORMAT_VERSION, "solution": solution, "run": run}
    with atomic(path, CheckpointError) as file:
        stream = _Stream(file)
        torch.save(content, cast(BinaryIO, stream))
        if stream.failure is not None:
            raise stream.failure


def read(path: str | Path) -> dict[str, Any]:
    """The content of a checkpoint file, or of the one in a run's folder."""
    file = Path(path) / FILE if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise CheckpointError(f"There is no checkpoint at {file}; check the path.")
    try:
        stream = patiently(lambda: file.open("rb"))  # a run may be replacing it
    except OSError as cause:
        raise CheckpointError(f"Cannot read {file}: {cause.strerror or cause}.") from None
    try:
        with stream:
            content = torch.load(stream, weights_only=True, map_location="cpu")
    except Exception:  # torch reports damage through many unrelated exception types
        content = None
    if not isinstance(content, dict) or content.get("format") != "dualnn":
        raise CheckpointError(
            f"{file} is truncated or is not a dualnn checkpoint; use another copy."
        )
    if content.get("version") not in range(1, FORMAT_VERSION + 1):
        raise CheckpointError(
            f"{file} has format version {content.get('version')}, but this release reads "
            f"versions up to {FORMAT_VERSION}; upgrade dualnn."
        )
    try:
        return upgrade(content)
    except (LookupError, TypeError, AttributeError):
        raise CheckpointError(f"{file} holds no complete solution; solve again.") from None
