"""A solver's progress, kept in a checkpoint so that an interrupted run can resume."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dualnn.analysis.problem import Problem
from dualnn.errors import CheckpointError, plain
from dualnn.io import checkpoint
from dualnn.results.solution import Solution
from dualnn.status import UNFINISHED

SAVE_SECONDS = 2.0
SAVE_SHARE = 0.05
"""The share of a run's time that saving may take."""


class SaveWarning(RuntimeWarning):
    """A checkpoint could not be written. The solve goes on, and returns its result."""


class UnsavedResult(SaveWarning):
    """That was the checkpoint of the result itself."""


def pack(value: Any, known: dict[int, Any] | None = None) -> Any:
    """A solver's progress as the tensors and plain containers that `weights_only` admits.

    An object that occurs twice, as a coarse mesh does, is `known` and stored once. A field
    that takes no part in comparisons is not stored.
    """
    known = {} if known is None else known
    if is_dataclass(value):
        if id(value) not in known:
            parts = {
                f.name: pack(getattr(value, f.name), known) for f in fields(value) if f.compare
            }
            known[id(value)] = {"kind": type(value).__name__, "value": parts}
        return known[id(value)]
    if isinstance(value, np.ndarray):
        shared = np.require(np.ascontiguousarray(value), requirements="W")  # no copy, as a rule
        return {"kind": "array", "value": torch.from_numpy(shared)}
    if isinstance(value, dict):  # a state_dict
        return {"kind": "plain", "value": value}
    if isinstance(value, tuple):
        return tuple(pack(part, known) for part in value)
    return value.value if isinstance(value, Enum) else plain(value)


def unpack(value: Any, classes: Sequence[type], known: dict[int, Any] | None = None) -> Any:
    """The inverse of `pack`, which builds none but the given classes."""
    known = {} if known is None else known
    if isinstance(value, tuple):
        return tuple(unpack(part, classes, known) for part in value)
    if not isinstance(value, dict):
        return value
    try:
        kind, content = value["kind"], value["value"]
        if kind == "array":
            return content.numpy()
        if kind == "plain":
            return content
        if id(value) not in known:
            build = {cls.__name__: cls for cls in classes}[kind]
            parts = {name: unpack(part, classes, known) for name, part in content.items()}
            known[id(value)] = build(**parts)
        return known[id(value)]
    except (KeyError, TypeError, AttributeError, ValueError):
        raise CheckpointError("The checkpoint's progress is damaged; solve again.") from None


class Keeper:
    """Saves a solve's progress every few seconds. `settings` identify the solve.

    A path that cannot be right is refused before any work. After that, a failure only warns.
    """

    def __init__(self, path: str | Path, settings: dict[str, Any], started: float) -> None:
        if Path(path).is_dir() or not Path(path).parent.is_dir():
            raise CheckpointError(f"Cannot write {path}; name a file in a folder that exists.")
        self.path, self.settings, self.started = path, settings, started
        self._has_warned = False
        self._due = time.perf_counter() + SAVE_SECONDS
        self._latest: tuple[Any, Callable[[], Solution], float] | None = None

    def offer(self, progress: Any, solution: Callable[[], Solution]) -> None:
        """Note a point to resume from, and save it if a save is due."""
        self._latest = progress, solution, time.perf_counter() - self.started
        if time.perf_counter() > self._due:
            self.flush()

    def flush(self) -> None:
        """Save the latest progress, if there is any."""
        if self._latest is None:
            return
        start = time.perf_counter()
        _, so_far, seconds = self._latest
        try:
            self._save(replace(so_far(), seconds=seconds, verdict=UNFINISHED), resumable=True)
        except (CheckpointError, OSError) as error:
            if not self._has_warned:
                _warn(SaveWarning(f"The progress was not saved. {error}"))
            self._has_warned = True
        now = time.perf_counter()
        self._due = now + max(SAVE_SECONDS, (now - start) / SAVE_SHARE)

    def finish(self, solution: Solution, resumable: bool) -> None:
        """Save a result, with the latest progress if it is worth going on from there."""
        try:
            self._save(solution, resumable)
        except (CheckpointError, OSError) as error:
            _warn(UnsavedResult(f"The result was not saved. {error}"))

    def _save(self, solution: Solution, resumable: bool) -> None:
        progress = pack(self._latest[0]) if resumable and self._latest else None
        run = {"settings": self.settings, "progress": progress}
        checkpoint.write(self.path, solution.state(), run)


def _warn(warning: SaveWarning) -> None:
    """Where a program has made warnings errors, this one is shown all the same."""
    try:
        warnings.warn(warning, stacklevel=2)
    except SaveWarning:
        warnings.showwarning(warning, type(warning), __file__, 0)


class Interrupted:
    """A run's checkpoint: its `settings`, its `progress`, None if it is finished, and `seconds`."""

    def __init__(self, path: str | Path) -> None:
        self.path, content = path, checkpoint.read(path)
        try:
            stored = content["solution"]
            # A solution that was saved by hand has no run, and knows only its tolerance.
            run = content["run"] or {"settings": {"tol": stored["tol"]}, "progress": None}
            self.settings: dict[str, Any] = run["settings"]
            self._problem = _stated(stored["problem"])
            self.progress, self.seconds = run["progress"], stored["seconds"]
        except (KeyError, TypeError):
            raise CheckpointError(f"{path} holds no complete run; solve again.") from None

    def require_same(self, problem: Problem, settings: dict[str, Any]) -> None:
        """Refuse another solve. Of a model or solver, the recorded options are compared."""
        wanted = settings | {"problem": _stated(checkpoint.stored_problem(problem))}
        for key, recorded in ({"problem": self._problem} | self.settings).items():
            now = wanted[key]
            if key in ("model", "solver"):
                now = {option: now.get(option) for option in recorded}
            if recorded != now:
                raise CheckpointError(
                    f"{self.path} was made with another {key}; resume with the same one."
                )


def _stated(problem: dict[str, Any]) -> dict[str, Any]:
    """A key that is empty says the same as one that is left out."""
    return {key: value for key, value in problem.items() if value}
