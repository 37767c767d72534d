"""A problem's outputs, with their errors by a more accurate solution, and what it measures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dualnn.arrays import Array, as_array
from dualnn.errors import ProblemError
from dualnn.evaluation.distance import distance
from dualnn.evaluation.fields import Fields
from dualnn.language.data.measurements import Series

TIMES = (101, 2001)
"""An output that depends on time is taken at as many times as the slices need, within these."""
LAST_SHARE = 0.05
"""Its final error is the largest over this share of the times, as an error may cross zero."""
LARGEST_WIDENING = 10
"""Beyond this factor, the estimate is a floor for rounding, and no measure of what was missed."""
ROUNDING = 1e-14


@dataclass(frozen=True)
class Output:
    """`values` (n,) and their absolute `errors` (n,) at `times` (n,), or at None for a number."""

    times: Array | None
    values: Array
    errors: Array

    def state(self) -> list[torch.Tensor | None]:
        arrays = self.times, self.values, self.errors
        return [None if array is None else torch.tensor(array) for array in arrays]

    @classmethod
    def from_state(cls, state: list[Any]) -> "Output":
        times, values, errors = state
        return cls(None if times is None else times.numpy(), values.numpy(), errors.numpy())

    @property
    def final_error(self) -> float:
        return float(self.errors[-1 - int(LAST_SHARE * len(self.errors)) :].max())


def measure_outputs(fields: Fields, better: Fields | None, estimate: float) -> dict[str, Output]:
    """The outputs of some fields, whose relative error is `estimate`.

    An output's error is its distance from that of `better` fields. Where the estimate allows for
    what those miss too, the outputs' errors are widened alike.
    """
    problem, found = fields.problem, {}
    if not problem.outputs:
        return {}
    widening = 1.0
    if better is not None and np.isfinite(estimate) and (gap := distance(fields, better)) > 0:
        widening = float(np.clip(estimate / gap, 1, LARGEST_WIDENING))
    for name, expression in problem.outputs.items():
        times = {
            axis: fields.line(fields.box.axes.index(axis), *TIMES)
            for axis in problem.free_axes(expression)
        }
        (values, unresolved), (others, _) = (
            output_values(candidate, name, times) for candidate in (fields, better)
        )
        errors = widening * np.abs(values - others) + ROUNDING * np.abs(values)
        errors += unresolved * np.abs(values).max()
        if not np.isfinite(estimate):
            errors = errors * np.nan
        found[name] = Output(
            next(iter(times.values()), None),
            values,
            np.nan_to_num(errors, nan=np.inf, posinf=np.inf),
        )
    return found


def output_values(fields: Fields | None, name: str, times: dict[str, Array]) -> tuple[Array, float]:
    """As `Fields.values_of`, but NaN for an output at a time that was not reached."""
    unknown = np.full(max(map(len, times.values()), default=1), np.nan), 0.0
    if fields is None or (not times and not fields.whole):
        return unknown
    try:
        values, unresolved = fields.values_of(fields.problem.outputs[name], times)
        return np.atleast_1d(values), unresolved
    except ProblemError:
        if fields.whole:
            raise
        return unknown


def predicted(fields: Fields, series: Series) -> Array:
    """What some fields give for a series of measurements, (n,)."""
    values = fields.values_of(fields.problem.measured(series.name), series.points)[0]
    return as_array(values) + np.zeros_like(series.values)
