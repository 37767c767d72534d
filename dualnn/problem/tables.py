"""Tables of numbers, read as spreadsheets save them in any locale."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dualnn.errors import ProblemError
from dualnn.geometry.polynomials import Array
from dualnn.problem.reading import read_text

MAX_BYTES = 2**26
_PLAIN = r"(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?"
_GROUPED = {
    ",": r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?",
    ".": r"[1-9]\d{0,2}(\.\d{3})+(,\d*)?",
}
"""Numbers whose thousands are grouped by each mark."""
_NUMBER = re.compile(rf"[-+]?({_PLAIN}|{_GROUPED[',']}|{_GROUPED['.']})")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
"""1,200 and 1.200 are a fraction in one locale and a thousand times that in another."""
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-"})


class _Row(NamedTuple):
    number: int
    text: str
    separator: str | None
    cells: list[str]

    def error(self, path: Path, fault: str) -> ProblemError:
        return ProblemError(f"{path}, line {self.number}: '{self.text[:100]}' {fault}.")


def read_table(path: Path, name: str) -> tuple[Array, Array]:
    """Two numeric columns below any title and header, sorted by the first."""
    rows = _numeric_rows(path, name)
    pairs: dict[float, float] = {}
    for row, (abscissa, value) in zip(rows, _numbers(path, rows).tolist(), strict=True):
        if pairs.setdefault(abscissa, value) != value:
            raise row.error(path, "contradicts an earlier row; correct it")
    if len(pairs) < 2:
        raise ProblemError(f"{path} needs at least two rows of two numbers.")
    abscissae, values = np.array(sorted(pairs.items())).T
    return abscissae, values


def _numeric_rows(path: Path, name: str) -> list[_Row]:
    rows: list[_Row] = []
    for number, line in enumerate(read_text(path, MAX_BYTES).translate(_SIGNS).split("\n"), 1):
        line = line.split("#")[0].strip()
        separator = next((mark for mark in ";\t," if mark in line), None)
        cells = [cell.strip(" \u00a0\"'") for cell in line.split(separator)]
        row = _Row(number, line, separator, [cell for cell in cells if cell])
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in row.cells]
        if not rows and len(row.cells) == 2 and row.cells[0] == name:
            raise row.error(path, f"puts '{name}' first; its values go in the second column")
        # A row with one unreadable number must not pass for a header.
        if not row.cells or not (rows or numeric[0] or numeric == [False, True]):
            continue
        if numeric != [True, True]:
            raise row.error(path, "must be two numbers, without units")
        rows.append(row)
    return rows


def _numbers(path: Path, rows: Sequence[_Row]) -> Array:
    """The rows' values (rows, columns). A doubtful mark means what it does in the other cells."""
    roles = _roles(rows)
    values = []
    for row in rows:
        for cell in row.cells:
            grouping = _grouping_mark(cell)
            if _EITHER.fullmatch(cell):
                mark = cell[-4]
                if len(roles[mark]) != 1:
                    whole, fraction = cell.replace(mark, ""), cell + "0"
                    fault = f"has {cell}, which may be a grouped thousand or a fraction"
                    raise row.error(path, f"{fault}; write {whole} or {fraction}")
                grouping = mark if roles[mark] == {"grouping"} else ""
            values.append(float(cell.replace(grouping, "").replace(",", ".")))
            if not np.isfinite(values[-1]):
                raise row.error(path, "is not finite; correct it")
    return np.reshape(values, (len(rows), -1)) if rows else np.zeros((0, 2))


def _grouping_mark(cell: str) -> str:
    """The mark that groups the digits of a number with several marks, and else nothing."""
    marks = re.findall("[.,]", cell)
    return marks[0] if len(marks) > 1 else ""


def _roles(rows: Sequence[_Row]) -> dict[str, set[str]]:
    """What the point and the comma are, "decimal" or "grouping", where that is beyond doubt."""
    roles: dict[str, set[str]] = {".": set(), ",": set()}
    for row in rows:
        if row.separator in (",", None):  # no locale that groups by points saves such files
            roles["."].add("decimal")
        for cell in row.cells:
            if not _EITHER.fullmatch(cell):
                grouping = _grouping_mark(cell)
                for mark in roles.keys() & cell:
                    roles[mark].add("grouping" if mark == grouping else "decimal")
    return roles
