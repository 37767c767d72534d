"""The keys of a problem, and their values as plain text."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch

from dualnn.errors import ProblemError, plain
from dualnn.language.data.given import is_array
from dualnn.language.parsing.parser import normalise


def texts_of(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that hold no values, as lines and texts. An optional one that is empty goes."""
    texts = {
        "fields": _rejoined(_as_lines(keys.get("fields"), "fields")),
        **{key: _as_lines(keys.get(key), key) for key in ("equations", "conditions")},
        **{key: _as_texts(keys.get(key), key) for key in ("guess", "exact")},
    }
    optional = {
        "outputs": _as_texts(keys.get("outputs"), "outputs"),
        "tol_fields": _as_lines(keys.get("tol_fields"), "tol_fields"),
        "unknowns": _as_texts(keys.get("unknowns"), "unknowns"),
        "bounds": {
            name: [str(as_number(end)) for end in ends] if is_array(ends) else ends
            for name, ends in as_mapping(keys.get("bounds"), "bounds").items()
        },
        "shapes": _as_texts(keys.get("shapes"), "shapes"),
        "region": "" if keys.get("region") is None else normalise(str(keys["region"])),
    }
    texts |= {key: value for key, value in optional.items() if value}
    return texts | {"domain": as_mapping(keys.get("domain"), "domain")}


def as_mapping(value: Any, key: str) -> dict[str, Any]:
    if value is None or (isinstance(value, str) and not value):
        return {}
    if not isinstance(value, Mapping):
        raise ProblemError(f"'{key}' must map names to values, as in {key}: {{name: value}}.")
    return {normalise(str(name)): entry for name, entry in value.items()}


def _as_lines(value: Any, key: str) -> list[str]:
    lines = [value] if isinstance(value, str) and value else value or []
    if not isinstance(lines, Sequence) or not all(isinstance(line, str) for line in lines):
        raise ProblemError(f"'{key}' must be a list of text lines, not {str(value)[:200]}.")
    return [normalise(line) for line in lines]


def _as_texts(value: Any, key: str) -> dict[str, str]:
    return {name: str(as_parameter(text)) for name, text in as_mapping(value, key).items()}


def _rejoined(lines: list[str]) -> list[str]:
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
