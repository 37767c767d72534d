"""Measured values, from a file or from arrays."""

import difflib
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.geometry.box import Box
from dualnn.language.data.tables import INDEX_NAMES, column_label, read_columns
from dualnn.language.parsing.parser import normalise

SIGMA = "sigma"
ROUNDED = 1e-4
"""A reading this share of an axis beyond its end is taken at the end, as 6.2832 for 2π."""


@dataclass(frozen=True, eq=False)
class Series:
    """The `values` (n,) of one quantity at `points`, each (n,) by axis, and perhaps `sigmas`."""

    name: str
    points: dict[str, Array]
    values: Array
    sigmas: Array | None

    def only(self, marks: Array) -> "Series":
        points = {axis: line[marks] for axis, line in self.points.items()}
        sigmas = None if self.sigmas is None else self.sigmas[marks]
        return Series(self.name, points, self.values[marks], sigmas)


@dataclass(frozen=True, eq=False)
class Measurements:
    """`columns` (rows,) by name, with NaN where nothing was measured. `source` names them in
    messages, with the `lines` (rows,) of a file."""

    columns: dict[str, Array]
    source: str
    lines: Array | None = None

    @classmethod
    def of(cls, given: Any, axes: Collection[str], quantities: Collection[str]) -> "Measurements":
        """Those columns of a file or a mapping that are axes, quantities or standard deviations."""
        if isinstance(given, Measurements):
            return given
        known = [*axes, *quantities, SIGMA, *(f"{SIGMA}_{name}" for name in quantities)]
        if isinstance(given, str | Path):
            columns, others, lines = read_columns(Path(given), known)
            found = cls(columns, str(given), lines)
        else:
            arrays = _arrays(given)
            labels = {key: column_label(normalise(key), known) for key in arrays}
            others = [key for key, label in labels.items() if label is None]
            found = cls(
                _broadcast({labels[k] or "": arrays[k] for k in arrays if labels[k]}), "data"
            )
        found._check_others([k for k in others if k.lower() not in INDEX_NAMES], known, quantities)
        return found

    def _check_others(self, others: list[str], known: list[str], wanted: Collection[str]) -> None:
        """A column that is left out must not be a misspelt one."""
        lacking = [name for name in known if name not in self.columns]
        for name in others:
            for near in difflib.get_close_matches(name, lacking, n=1, cutoff=0.75):
                raise ProblemError(
                    f"{self.source} has a column '{name}'. Did you mean '{near}'? If not, give it "
                    "a name that is less alike, or remove it."
                )
        if not self.columns.keys() & set(wanted):
            raise ProblemError(
                f"{self.source} has no column for a measured field among "
                f"{', '.join([*self.columns, *others])}; name one '{next(iter(wanted))}'."
            )
        if others:
            warnings.warn(
                f"{self.source}: the columns {', '.join(others)} are not used.", stacklevel=2
            )

    def to_dict(self) -> dict[str, list[float | None]]:
        """With None for NaN, which is not equal to itself."""
        return {
            k: np.where(np.isnan(v), np.array(None), v).tolist() for k, v in self.columns.items()
        }

    def fault(self, row: Any, text: str) -> ProblemError:
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return ProblemError(f"{self.source}, {where}: {text}.")

    def rows_of(self, name: str) -> Array:
        return np.flatnonzero(~np.isnan(self.columns[name]))

    def series(self, name: str, axes: list[str], box: Box, sigma: str | None) -> Series:
        """A quantity that depends on some axes. The column `sigma` holds its noise."""
        rows, points = self.rows_of(name), {}
        for axis in axes:
            if axis not in self.columns:
                raise ProblemError(
                    f"{self.source} needs a column '{axis}', on which {name} depends."
                )
            line, index = self.columns[axis][rows], box.axes.index(axis)
            low, high = box.lower[index], box.upper[index]
            points[axis] = line.clip(low, high)
            for k in np.flatnonzero(~(np.abs(line - points[axis]) <= ROUNDED * (high - low)))[:1]:
                text = f"{axis} = {line[k]:.10g} is outside the domain [{low:.10g}, {high:.10g}]"
                text = f"{axis} is missing" if np.isnan(line[k]) else f"{text}; check its unit"
                raise self.fault(rows[k], text)
        sigmas = None if sigma is None else self.columns[sigma][rows]
        for k in np.flatnonzero(~(sigmas > 0))[:1] if sigmas is not None else ():
            raise self.fault(rows[k], f"{sigma} must be a positive number beside each {name}")
        return Series(name, points, self.columns[name][rows], sigmas)


def _arrays(given: Any) -> dict[str, Any]:
    if getattr(getattr(given, "dtype", None), "names", None):
        return {name: given[name] for name in given.dtype.names}
    if not hasattr(given, "items"):
        raise ProblemError("'data' must be a file, or map column names to arrays.")
    return {str(key): column for key, column in given.items()}


def _broadcast(columns: Mapping[str, Any]) -> dict[str, Array]:
    def numbers(column: Any) -> Array:
        return np.array(column.tolist() if isinstance(column, torch.Tensor) else column, float)

    try:
        arrays = np.broadcast_arrays(*map(numbers, columns.values()))
    except (TypeError, ValueError) as error:
        raise ProblemError(
            f"The columns of 'data' must be numbers that broadcast: {error}"
        ) from None
    for name, array in zip(columns, arrays, strict=True):
        if np.isinf(array).any():
            raise ProblemError(f"The column '{name}' of 'data' is infinite; use NaN for a gap.")
    return {name: array.flatten() for name, array in zip(columns, arrays, strict=True)}
