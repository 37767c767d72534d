"""Problem files and tables, read as people save them."""

import codecs
import csv
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from dualnn.errors import ProblemError
from dualnn.problem.box import Array

MAX_PROBLEM_BYTES = 2**18
MAX_TABLE_BYTES = 2**24
MAX_DEPTH = 10
MAX_VALUES = 20_000

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " "})
_NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def _read_text(path: Path, limit: int) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise ProblemError(f"Cannot read {path}: {reason}. Check the path.") from None
    if len(raw) > limit:
        raise ProblemError(f"{path} is larger than the limit of {limit // 1024} KiB.")
    encodings = [name for mark, name in _MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and b"\0" in raw:
        encodings = ["utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"]
    for encoding in encodings or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r+\n|\r", "\n", text).translate(_PLAIN)
    raise ProblemError(f"{path} is not a text file; save it as UTF-8 text.")


def _refuse(path: Path, lines: list[str], index: int, reason: str) -> ProblemError:
    index = min(index, len(lines) - 1)
    return ProblemError(f"{path}, line {index + 1}, '{lines[index].strip()[:200]}': {reason}.")


def read_problem_file(path: str | Path) -> dict[str, Any]:
    """The mapping in a YAML file, with every scalar as text, so that `on` and `1e-3` survive."""
    path = Path(path)
    text = _read_text(path, MAX_PROBLEM_BYTES).expandtabs(4)
    lines = text.split("\n")
    count = 0

    def build(node: yaml.Node, depth: int) -> Any:
        nonlocal count
        count += 1  # an alias counts at each use, which stops those that multiply
        if depth > MAX_DEPTH or count > MAX_VALUES:
            reason = f"the limits are {MAX_DEPTH} levels of nesting and {MAX_VALUES} values"
            raise _refuse(path, lines, node.start_mark.line, reason)
        if isinstance(node, yaml.ScalarNode):
            return node.value
        if isinstance(node, yaml.SequenceNode):
            return [build(item, depth + 1) for item in node.value]
        mapping = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refuse(path, lines, key.start_mark.line, "a key must be a name")
            if key.value in mapping:
                reason = f"'{key.value}' is given twice; keep one"
                raise _refuse(path, lines, key.start_mark.line, reason)
            mapping[key.value] = build(value, depth + 1)
        return mapping

    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.context_mark if "flow" in (error.context or "") else error.problem_mark
        reason = f"not valid YAML ({error.problem}); check indentation and brackets"
        raise _refuse(path, lines, mark.line if mark else 0, reason) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        index = text.count("\n", 0, getattr(error, "position", 0))
        raise _refuse(path, lines, index, "remove the unreadable character") from None
    except RecursionError:
        raise ProblemError(f"{path} has more than {MAX_DEPTH} levels of nesting.") from None
    if not isinstance(root, yaml.MappingNode):
        raise ProblemError(f"{path} must hold the keys domain, fields, equations and conditions.")
    return build(root, 0)


def _cells(line: str) -> list[str]:
    """Split on the strongest separator present; a comma may be a decimal mark."""
    line = line.partition("#")[0].strip()
    separator = next((mark for mark in ";\t|" if mark in line), None)
    if separator is None:
        words = line.split()
        if len(words) == 2 and all(_NUMBER.fullmatch(word.lstrip(",")) for word in words):
            if not words[0].endswith(",") and not words[1].startswith(","):
                return words
        separator = "," if "," in line else " "
    cells = next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def read_table(path: str | Path) -> tuple[Array, Array]:
    """A two-column table as increasing abscissae (rows,) and values (rows,)."""
    path = Path(path)
    lines = _read_text(path, MAX_TABLE_BYTES).split("\n")
    rows: dict[int, list[str]] = {}
    for index, line in enumerate(lines):
        cells = _cells(line)
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        if numeric == [True, True]:
            rows[index] = cells
        elif cells and (rows or all(numeric) or (len(cells) > 1 and any(numeric[:1]))):
            reason = "a row needs two finite numbers; with decimal commas, separate them by ';'"
            raise _refuse(path, lines, index, reason)
    commas = [(index, cell) for index, cells in rows.items() for cell in cells if "," in cell]
    if commas and (
        any("." in cell for cells in rows.values() for cell in cells)
        or all(_GROUPED.fullmatch(cell) for _, cell in commas)
    ):
        reason = "the comma may mark decimals or thousands; use decimal points and no grouping"
        raise _refuse(path, lines, commas[0][0], reason)
    table: dict[float, float] = {}
    for index, cells in rows.items():
        abscissa, value = (float(cell.replace(",", ".")) for cell in cells)
        if not (math.isfinite(abscissa) and math.isfinite(value)):
            raise _refuse(path, lines, index, "the numbers must be finite")
        if table.setdefault(abscissa, value) != value:
            raise _refuse(path, lines, index, f"{abscissa:g} already has another value; keep one")
    if len(table) < 2:
        raise ProblemError(f"{path} needs at least two rows of two numbers.")
    abscissae = sorted(table)
    return np.array(abscissae), np.array([table[abscissa] for abscissa in abscissae])
