"""The keys of a problem, and their values as plain text."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from dualnn.errors import ProblemError, plain
from dualnn.language.parser import normalise

KEYS = (
    "name",
    "domain",
    "fields",
    "parameters",
    "tables",
    "equations",
    "conditions",
    "guess",
    "exact",
    "outputs",
    "tol_fields",
    "unknowns",
    "data",
    "bounds",
    "shapes",
    "region",
)


def as_mapping(value: Any, key: str) -> dict[str, Any]:
    if value is None or (isinstance(value, str) and not value):
        return {}
    if not isinstance(value, Mapping):
        raise ProblemError(f"'{key}' must map names to values, as in {key}: {{name: value}}.")
    return {normalise(str(name)): entry for name, entry in value.items()}


def as_lines(value: Any, key: str) -> list[str]:
    lines = [value] if isinstance(value, str) and value else value or []
    if not isinstance(lines, Sequence) or not all(isinstance(line, str) for line in lines):
        raise ProblemError(f"'{key}' must be a list of text lines, not {str(value)[:200]}.")
    return [normalise(line) for line in lines]


def as_texts(value: Any, key: str) -> dict[str, str]:
    return {name: str(as_parameter(text)) for name, text in as_mapping(value, key).items()}


def field_lines(lines: list[str]) -> list[str]:
    """YAML cuts `[u(x, t), R(t)]` at every comma."""
    found: list[str] = []
    for line in lines:
        if found and found[-1].count("(") > found[-1].count(")"):
            found[-1] += f", {line}"
        else:
            found.append(line)
    return found


def as_parameter(value: Any) -> Any:
    value = plain(value)
    return f"{value.real} + {value.imag}*i" if isinstance(value, complex) else value


def as_number(value: Any) -> Any:
    """A tensor or a NumPy scalar as a Python number; anything else as it is."""
    return value.item() if isinstance(value, torch.Tensor) else plain(value)
