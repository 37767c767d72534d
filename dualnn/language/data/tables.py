"""Tables of numbers, read as spreadsheets save them in any locale."""

import csv
import math
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.language.data.files import read_text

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
_UNIT = re.compile(r"\s*[(\[/].*|\s+in\s.*")
_LAST_UNIT = re.compile(r"\s*(\[[^\[]*\]|\([^(]*\))$")
_COMMENT = re.compile(r"#(?!N/A|NV\b|[A-Z/0]+[!?]|#+\s*[,;\t]).*|^\s*```.*")
"""A spreadsheet's error, such as #REF!, is a cell and no comment."""
INDEX_NAMES = ("", "#", "index", "no", "no.", "nr", "nr.", "row", "unnamed: 0")
_GAPS = ("", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--")
"""What stands for no measurement."""


class _Row(NamedTuple):
    number: int
    text: str
    separator: str | None
    cells: list[str]

    def error(self, path: Path, fault: str) -> ProblemError:
        return ProblemError(f"{path}, line {self.number}: '{self.text[:100]}' {fault}.")

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numeric(self) -> list[bool]:
        return [bool(_NUMBER.fullmatch(cell)) for cell in self.cells if cell]


def read_table(path: Path, name: str, arguments: Collection[str] = ()) -> tuple[Array, Array]:
    """The argument and the values of the table `name`, ascending; a repeated argument is a step.

    Of more than two columns, the header picks those of `name` and of one of the `arguments`.
    """
    header, rows = _split(path)
    if len(rows) < 2:
        raise ProblemError(f"{path} needs at least two rows of two numbers.")
    columns = _columns(path, header, rows, name, arguments)
    rows = [row._replace(cells=[row.cell(column) for column in columns]) for row in rows]
    for row in rows:
        if row.numeric != [True, True]:
            raise row.error(path, "must have a number in each column, without units")
    return _ascending(path, rows, _numbers(path, rows))


def column_label(text: str, names: Collection[str]) -> str | None:
    """The name that a header's cell stands for, with or without its unit. Its case may differ,
    unless it is a single letter, as t and T are."""
    for label in text, _UNIT.sub("", text), _LAST_UNIT.sub("", text):
        alike = [name for name in names if len(name) > 1 and name.lower() == label.lower()]
        if label in names or len(alike) == 1:
            return label if label in names else alike[0]
    return None


def read_columns(path: Path, names: Collection[str]) -> tuple[dict[str, Array], list[str], Array]:
    """The columns (rows,) that a header gives one of some names, with NaN in empty cells; the
    header's other names; and each row's line."""
    rows = _rows(path)
    first = next((k for k, row in enumerate(rows) if sum(row.numeric) >= 2), len(rows))
    header = _header(path, rows[:first], names)
    labels = _labels(header, names)
    used = {label: column for column, label in enumerate(labels) if label}
    if len(used) < len(list(filter(None, labels))):
        raise header.error(path, "names a column twice; keep one")
    # Below the header, a row may give the units, and the header may be repeated.
    rows = [
        row
        for index, row in enumerate(rows)
        if row.number > header.number
        and row.cells != header.cells
        and (index >= first or any(row.numeric))
    ]
    if not rows:
        raise ProblemError(f"{path} has no rows of numbers below its header.")
    for row in rows:
        is_ragged = row.separator is None and len(row.cells) != len(labels)
        if is_ragged or any(row.cells[len(labels) :]):
            raise row.error(path, f"must have {len(labels)} cells, as the header has")
    rows = [row._replace(cells=[row.cell(k) for k in used.values()]) for row in rows]
    rows = [
        row._replace(cells=["" if c.lower() in _GAPS else c for c in row.cells]) for row in rows
    ]
    for row in rows:
        if not all(row.numeric):
            raise row.error(path, "must have a number or nothing in each column, without units")
    others = [cell for cell, label in zip(header.cells, labels, strict=True) if not label]
    columns = dict(zip(used, _numbers(path, rows).T, strict=True))
    return columns, others, np.array([row.number for row in rows])


def _labels(header: _Row, names: Collection[str]) -> list[str | None]:
    """A single letter in another case counts if no other column has that name. But if the header
    has both t and T, its case must be reliable throughout."""
    labels = [column_label(cell, names) for cell in header.cells]
    if any(label and label.swapcase() in labels for label in labels):
        return labels
    for column, cell in enumerate(header.cells):
        other = _UNIT.sub("", cell).swapcase()
        if labels[column] is None and other in names and other not in labels:
            labels[column] = other
    return labels


def _header(path: Path, rows: list[_Row], names: Collection[str]) -> _Row:
    """Of the rows above the numbers, the last that has the most of some names."""
    # Between spaces, a unit in brackets is no column of its own.
    rows = [
        row if row.separator else row._replace(cells=[c for c in row.cells if c[:1] not in "(["])
        for row in reversed(rows)
    ]
    counts = [len(list(filter(None, _labels(row, names)))) for row in rows]
    if not any(counts):
        raise ProblemError(
            f"{path} needs a header that names its columns, as in {','.join(list(names)[:3])}."
        )
    return rows[int(np.argmax(counts))]


def _rows(path: Path) -> list[_Row]:
    text = read_text(path, MAX_BYTES).translate(_SIGNS)
    lines = [(n, _COMMENT.sub("", line).rstrip()) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(number, line) for number, line in lines if line.strip(' ,;\t"\u00a0')]
    # Titles may hold any mark, so the separator is the one that the last lines have.
    last = [re.sub(r'"[^"]*"', "", line) for _, line in lines[-2:]]
    separator = next((mark for mark in ";\t," if all(mark in line for line in last)), None)
    return [_Row(number, line, separator, _cells(line, separator)) for number, line in lines]


def _split(path: Path) -> tuple[_Row | None, list[_Row]]:
    """The header, if there is one, and the rows below it. Title lines are left out."""
    rows = _rows(path)
    first = next((k for k, row in enumerate(rows) if sum(row.numeric) >= 2), len(rows))
    above = rows[first - 1] if first else None
    if above is None or len(above.numeric) < 2:
        return None, rows[first:]
    if any(above.numeric):  # a row with one unreadable number must not pass for a header
        raise above.error(path, "must have a number in each column, without units")
    return above, rows[first:]


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip(" \u00a0\"'") for cell in cells]


def _columns(
    path: Path, header: _Row | None, rows: list[_Row], name: str, arguments: Collection[str]
) -> tuple[int, int]:
    """Which column holds the argument, and which the values."""
    used = sorted({column for row in rows for column, cell in enumerate(row.cells) if cell})
    # Between spaces, a header's names may have several words, and then say nothing.
    fits = header is not None and (header.separator or len(header.cells) == len(used))
    labels = {c: _UNIT.sub("", header.cell(c)) if header and fits else "" for c in used}
    values, named = _labelled(labels, [name]), _labelled(labels, arguments)
    if len(used) == 2:
        swapped = values == used[:1] or (not values and named == used[1:])
        return (used[1], used[0]) if swapped else (used[0], used[1])
    others = [c for c in used if c not in values and labels[c].lower() not in INDEX_NAMES]
    named = [column for column in named if column in others]
    if not values and len(others) == 2:
        return others[0], others[1]
    if len(values) == 1 and len(named or others) == 1:
        return (named or others)[0], values[0]
    raise (header or rows[0]).error(
        path,
        f"starts {len(used)} columns; keep two, or name those to use in a header: "
        f"'{name}', and the axis that it depends on",
    )


def _labelled(labels: dict[int, str], names: Collection[str]) -> list[int]:
    """The columns with one of the names, in the same case if there are any."""
    exact = [column for column, label in labels.items() if label in names]
    lowered = [name.lower() for name in names]
    return exact or [column for column, label in labels.items() if label.lower() in lowered]


def _ascending(path: Path, rows: list[_Row], pairs: Array) -> tuple[Array, Array]:
    """Rows in the order of their argument. Which side of a step is which shows only in a file
    that is sorted already."""
    steps = np.diff(pairs[:, 0])
    descends = (steps <= 0).all()
    is_sorted = descends or (steps >= 0).all()
    order = np.arange(len(pairs))[::-1] if descends else np.argsort(pairs[:, 0], kind="stable")
    order = order[np.append(True, np.diff(pairs[order], axis=0).any(axis=1))]  # without copies
    arguments, values = pairs[order].T
    for k in np.flatnonzero(np.diff(arguments) == 0):
        inside = 0 < k < len(order) - 2 and arguments[k - 1] < arguments[k] < arguments[k + 2]
        if not (inside and is_sorted):
            raise rows[max(order[k : k + 2])].error(
                path, "contradicts an earlier row; a step is two rows inside a sorted table"
            )
    if len(order) < 2:
        raise ProblemError(f"{path} needs at least two different rows.")
    return arguments, values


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
                    integer, fraction = cell.replace(mark, ""), cell + "0"
                    fault = f"has {cell}, which may be a grouped thousand or a fraction"
                    raise row.error(path, f"{fault}; write {integer} or {fraction}")
                grouping = mark if roles[mark] == {"grouping"} else ""
            values.append(float(cell.replace(grouping, "").replace(",", ".") or "nan"))
            if math.isinf(values[-1]):
                raise row.error(path, "is not finite; correct it")
    return np.reshape(values, (len(rows), -1))


def _grouping_mark(cell: str) -> str:
    """The mark that groups the digits of a number with several marks, and else nothing."""
    marks = re.findall("[.,]", cell)
    return marks[0] if len(marks) > 1 else ""


def _roles(rows: Sequence[_Row]) -> dict[str, set[str]]:
    """What the point and the comma are, "decimal" or "grouping", where that is beyond doubt."""
    roles: dict[str, set[str]] = {".": set(), ",": set()}
    for row in rows:
        if row.separator in (",", None) and '"' not in row.text:
            # No locale that groups by points saves such a line.
            roles["."].add("decimal")
        for cell in row.cells:
            if not _EITHER.fullmatch(cell):
                grouping = _grouping_mark(cell)
                for mark in roles.keys() & cell:
                    roles[mark].add("grouping" if mark == grouping else "decimal")
    return roles
