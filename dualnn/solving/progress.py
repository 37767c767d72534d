"""A solver's progress, kept in a checkpoint so that an interrupted run can resume."""

import time
from collections.abc import Callable, Sequence
from dataclasses import Field, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dualnn.errors import CheckpointError
from dualnn.results import checkpoint
from dualnn.results.solution import Solution
from dualnn.system.problem import Problem

SAVE_SECONDS = 2.0
SAVE_SHARE = 0.05
"""The share of a run's time that saving may take."""


def stored_as(name: str) -> dict[str, str]:
    """Metadata for a dataclass field whose name in checkpoints differs from that in the code.

    A class says the same by an attribute `stored_as`.
    """
    return {"stored_as": name}


def _class_name(kind: type) -> str:
    return getattr(kind, "stored_as", kind.__name__)


def _field_name(field: Field[Any]) -> str:
    return field.metadata.get("stored_as", field.name)


def pack(value: Any) -> Any:
    """A solver's progress as the tensors and plain containers that `weights_only` admits."""
    if is_dataclass(value):
        parts = {_field_name(field): pack(getattr(value, field.name)) for field in fields(value)}
        return {"kind": _class_name(type(value)), "value": parts}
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
        if kind == "array":
            return content.numpy()
        if kind == "plain":
            return content
        build = {_class_name(known): known for known in classes}[kind]
        names = {_field_name(field): field.name for field in fields(build)}
        return build(**{names[name]: unpack(part, classes) for name, part in content.items()})
    except (KeyError, TypeError, AttributeError):
        raise CheckpointError("The checkpoint's progress is damaged; solve again.") from None


class Keeper:
    """Saves a solve's progress every few seconds. `settings` identify the solve."""

    def __init__(self, path: str | Path, settings: dict[str, Any], started: float) -> None:
        self.path, self.settings, self.started = path, settings, started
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
        solution = so_far()
        solution.seconds, solution.message = seconds, "The run is unfinished; resume it."
        self.finish(solution, resumable=True)
        now = time.perf_counter()
        self._due = now + max(SAVE_SECONDS, (now - start) / SAVE_SHARE)

    def finish(self, solution: Solution, resumable: bool) -> None:
        """Save a result, with the latest progress if it is worth going on from there."""
        progress = pack(self._latest[0]) if resumable and self._latest else None
        run = {"settings": self.settings, "progress": progress}
        checkpoint.write(self.path, solution.state(), run)


class Interrupted:
    """A run's checkpoint: its `settings`, its `progress`, None if it is finished, and `seconds`."""

    def __init__(self, path: str | Path) -> None:
        self.path, content = path, checkpoint.read(path)
        try:
            stored = content["solution"]
            # A solution that was saved by hand has no run, and knows only its tolerance.
            run = content.get("run") or {"settings": {"tol": stored["tol"]}, "progress": None}
            self.settings: dict[str, Any] = {"problem": stored["problem"], **run["settings"]}
            self.progress, self.seconds = run["progress"], stored["seconds"]
        except (KeyError, TypeError):
            raise CheckpointError(f"{path} holds no complete run; solve again.") from None

    def require_same(self, problem: Problem, settings: dict[str, Any]) -> None:
        """Refuse another solve. A model or solver may have gained keys since."""
        wanted = settings | {"problem": checkpoint.stored_problem(problem)}
        for key, value in self.settings.items():
            now = wanted.get(key)
            if isinstance(value, dict) and isinstance(now, dict):
                now = {name: now.get(name) for name in value}
            if value != now:
                raise CheckpointError(
                    f"{self.path} was made with another {key}; resume with the same one."
                )
