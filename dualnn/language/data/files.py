"""Text and problem files, read as editors save them."""

import codecs
from pathlib import Path
from typing import Any

import yaml

from dualnn.errors import ProblemError

MAX_BYTES = 2**20
MAX_DEPTH = 8


def read_text(path: Path, max_bytes: int) -> str:
    """A file's text with plain line ends, in whichever Unicode encoding it was saved."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise ProblemError(
            f"Cannot read {path} ({type(error).__name__}); check the path."
        ) from None
    if len(raw) > max_bytes:
        raise ProblemError(f"{path} is larger than the limit of {max_bytes} bytes; shorten it.")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    # A legacy code page cannot be identified. Its bytes become U+FFFD, which is harmless in
    # comments and headers and is refused anywhere else.
    return "\n".join(raw.decode(encoding, errors="replace").splitlines())


def read_problem_file(path: Path) -> dict[str, Any]:
    """The file's keys, with every scalar left as text for the expression parser."""
    text = read_text(path, MAX_BYTES).replace("\u00a0", " ").expandtabs(2)
    for number, line in enumerate(text.split("\n"), 1):
        if "\ufffd" in line.split("#")[0]:
            raise ProblemError(f"{path}, line {number}: '{line}' is not Unicode; save it as UTF-8.")
    try:
        content = _plain(yaml.compose(text, yaml.BaseLoader), set(), 0)
    except (yaml.YAMLError, RecursionError) as error:
        raise ProblemError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(content, dict):
        raise ProblemError(f"{path} must hold the keys domain, fields, equations and conditions.")
    return content


def _plain(node: Any, seen: set[int], depth: int) -> Any:
    if node is None or isinstance(node, yaml.ScalarNode):
        return node and node.value
    line = node.start_mark.line + 1
    if id(node) in seen or depth > MAX_DEPTH:
        raise ProblemError(
            f"Line {line}: aliases and deep nesting are not supported; spell it out."
        )
    seen.add(id(node))
    if isinstance(node, yaml.SequenceNode):
        return [_plain(entry, seen, depth + 1) for entry in node.value]
    result = {}
    for key, value in _rejoined(node.value) if node.flow_style else node.value:
        name = str(_plain(key, seen, depth + 1))
        if name in result:
            raise ProblemError(
                f"Line {key.start_mark.line + 1}: '{name}' is given twice; keep one."
            )
        result[name] = _plain(value, seen, depth + 1)
    return result


def _rejoined(pairs: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
    """YAML cuts `{hole: circle(0, 0, 1), a(x, y): 1}` at every comma."""

    def is_open(node: Any) -> bool:
        return isinstance(node, yaml.ScalarNode) and node.value.count("(") > node.value.count(")")

    found: list[tuple[Any, Any]] = []
    for key, value in pairs:
        if not found or not isinstance(key, yaml.ScalarNode):
            found.append((key, value))
        elif is_open(found[-1][0]) and found[-1][1].value == "":
            found[-1][0].value += f", {key.value}"
            found[-1] = found[-1][0], value
        elif is_open(found[-1][1]) and value.value == "":
            found[-1][1].value += f", {key.value}"
        else:
            found.append((key, value))
    return found
