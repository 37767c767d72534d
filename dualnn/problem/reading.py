"""Problem files and tables, read as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dualnn.errors import ProblemError
from dualnn.geometry.polynomials import Array
from dualnn.problem.parser import normalise

MAX_BYTES = 2**20
MAX_DEPTH = 8
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ProblemError(
            f"Cannot read {path} ({type(error).__name__}); check the path."
        ) from None
    if len(raw) > MAX_BYTES:
        raise ProblemError(f"{path} is larger than the limit of {MAX_BYTES} bytes; shorten it.")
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
    text = _text(path).replace("\u00a0", " ").expandtabs(2)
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
    for key, value in node.value:
        name = str(_plain(key, seen, depth + 1))
        if name in result:
            raise ProblemError(
                f"Line {key.start_mark.line + 1}: '{name}' is given twice; keep one."
            )
        result[name] = _plain(value, seen, depth + 1)
    return result


def read_table(path: Path, name: str) -> tuple[Array, Array]:
    """Two numeric columns below any title and header, sorted by the first."""
    rows: dict[float, float] = {}
    for number, line in enumerate(_text(path).split("\n"), 1):
        line = normalise(line.split("#")[0])
        separator = next((mark for mark in ";\t," if mark in line), None)
        cells = [cell.strip(" \u00a0\"'") for cell in line.split(separator)]
        cells = [cell for cell in cells if cell]
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        where = f"{path}, line {number}: '{line[:100]}'"
        if not rows and len(cells) == 2 and cells[0] == name:
            raise ProblemError(f"{where} puts '{name}' first; its values go in the second column.")
        # A row with one unreadable number must not pass for a header.
        if not cells or not (rows or numeric[0] or numeric == [False, True]):
            continue
        if len(cells) != 2 or not all(numeric):
            raise ProblemError(f"{where} must be two numbers, without units or digit grouping.")
        abscissa, value = (float(cell.replace(",", ".")) for cell in cells)
        if not np.isfinite([abscissa, value]).all() or rows.setdefault(abscissa, value) != value:
            raise ProblemError(f"{where} is not finite or contradicts an earlier row; correct it.")
    if len(rows) < 2:
        raise ProblemError(f"{path} needs at least two rows of two numbers.")
    abscissae, values = np.array(sorted(rows.items())).T
    return abscissae, values
