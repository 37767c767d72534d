"""A problem's outputs, with their errors by a more accurate solution, and what it measures."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from dualnn.analysis.relative import TINY, counts_as_zero, reference_sizes
from dualnn.arrays import Array, as_array
from dualnn.errors import ProblemError
from dualnn.evaluation.distance import distance
from dualnn.evaluation.fields import Fields
from dualnn.language.data.measurements import Series
from dualnn.language.expressions import D
from dualnn.pieces.piece import Piece

TIMES = (101, 2001)
"""An output that depends on time is taken at as many times as the slices need, within these."""
LAST_SHARE = 0.05
"""Its final error is the largest over this share of the times, as an error may cross zero."""
SMALL_GAP, WIDENING_IN_ROUNDING = 1e-12, 10
"""If two solutions are closer than this, the estimate may be a floor for rounding, and no measure
of what they miss. It then counts only up to so many times their distance."""
ROUNDING = 1e-14
ROUGH = 1e-8
"""A quadrature that leaves more than this has run out of points."""
TIME_SHARE = 0.5
"""A quadrature may take this share of the time left, as others follow it."""
SMALL_CHANGE = 1e-3
"""Small enough for a nearly linear effect, and far above the noise of an adaptive quadrature."""


@dataclass(frozen=True)
class Output:
    """`values` (n,) and their absolute `errors` (n,) at `times` (n,), or at None for a number.

    Of the last value's error, `change` is the distance from a better solution's value, and
    `quadrature_error` what refinement cannot lower: the error of its integrals, and the rounding
    of its derivatives. Only a solver needs those, and they are not stored.
    """

    times: Array | None
    values: Array
    errors: Array
    change: float = 0.0
    quadrature_error: float = 0.0

    def state(self) -> list[torch.Tensor | None]:
        arrays = self.times, self.values, self.errors
        return [None if array is None else torch.tensor(array) for array in arrays]

    @classmethod
    def from_state(cls, state: list[Any]) -> "Output":
        times, values, errors = state
        return cls(None if times is None else times.numpy(), values.numpy(), errors.numpy())

    @property
    def final_error(self) -> float:
        return _final(self.errors)

    def with_error(self, least: float) -> "Output":
        """With all errors widened alike, if the final one is below the `least`."""
        if not least > self.final_error:
            return self
        if self.final_error == 0 or least == np.inf:
            return replace(self, errors=np.maximum(self.errors, least))
        return replace(self, errors=self.errors * (least / self.final_error))


def _final(errors: Array) -> float:
    return float(errors[-1 - int(LAST_SHARE * len(errors)) :].max())


def measure_outputs(
    fields: Fields,
    better: Fields | None,
    estimate: float,
    seconds: float,
    slope_rounding: float = 0,
) -> dict[str, Output]:
    """The outputs of some fields, whose relative error is `estimate`, within about some `seconds`.

    An output's error is its distance from that of `better` fields. By chance it may be small, so
    the effect of their last modes counts too. Where the estimate allows for what they miss, the
    outputs' errors are widened alike. The `slope_rounding` is the scheme's.
    """
    problem, found = fields.problem, {}
    if not problem.outputs:
        return {}
    widening, deadline = 1.0, time.perf_counter() + seconds
    if better is not None and np.isfinite(estimate) and (gap := distance(fields, better)) > 0:
        widening = max(1, min(estimate / gap, WIDENING_IN_ROUNDING), estimate / max(gap, SMALL_GAP))
    truncated = better and Fields(better.problem, list(map(_blurred, better.pieces)))
    rounded = None
    if slope_rounding and any(output.has(D) for output in problem.outputs.values()):
        rounded = replace(fields, pieces=_with_rounded_slopes(fields, slope_rounding))
    for name in problem.outputs:
        times = _times(fields, name)
        values, by_quadrature = _history(fields, name, times, deadline)
        if rounded is not None and problem.outputs[name].has(D):
            by_quadrature += np.abs(values - _history(rounded, name, times, deadline)[0])
        others = _history(better, name, times, deadline)[0]
        changes = np.abs(values - others)
        if _final(by_quadrature) < _final(changes):  # or else it is dear, and of no use
            poorer = _history(truncated, name, times, deadline)[0]
            changes = np.maximum(changes, np.abs(others - poorer))
        errors = widening * changes + ROUNDING * np.abs(values) + by_quadrature
        errors = np.where(np.isfinite(errors) & np.isfinite(estimate), errors, np.inf)
        moments = next(iter(times.values()), None)
        found[name] = Output(moments, values, errors, _final(changes), _final(by_quadrature))
    return found


def _history(
    fields: Fields | None, name: str, times: dict[str, Array], deadline: float
) -> tuple[Array, Array]:
    """An output's values, and the errors of their quadrature. If many times at once were too much
    for that, the last few get its whole effort again."""
    values, unresolved = output_values(fields, name, times, _share_until(deadline))
    errors = np.full(len(values), _absolute(unresolved, values))
    if times and unresolved > ROUGH:
        last = slice(-1 - int(LAST_SHARE * len(values)), None)
        late = {axis: line[last] for axis, line in times.items()}
        values[last], unresolved = output_values(fields, name, late, _share_until(deadline))
        errors[last] = _absolute(unresolved, values[last])
    return values, errors


def _share_until(deadline: float) -> float:
    now = time.perf_counter()
    return now + TIME_SHARE * (deadline - now)


def _absolute(unresolved: float, values: Array) -> float:
    return np.inf if unresolved == np.inf else unresolved * np.abs(values).max()


def _blurred(piece: Piece) -> Piece:
    """Without its last degree, and changed as much as rounding may have."""
    return piece.with_coefficients((1 + ROUNDING) * piece.truncated(1).coefficients)


def _with_rounded_slopes(fields: Fields, share: float) -> list[Piece]:
    """In each cell, each derivative is larger by that of a `share` of its field. A good conductor
    multiplies that, and both solutions may happen to have the same."""
    found = []
    for piece in fields.pieces:
        mesh = piece.mesh
        modes = piece.coefficients.reshape(len(piece.coefficients), len(mesh), -1).copy()
        sizes = np.linalg.norm(modes, axis=2)
        for (field, axis), slope in fields.problem.system.derivatives.items():
            factor = mesh.factor_of(axis)
            noise = share * sizes[field] / mesh.factors[factor].thicknesses[mesh.positions[factor]]
            growth = 1 + noise / np.maximum(sizes[slope], np.maximum(noise, TINY))
            modes[slope] *= growth[:, None]
        found.append(piece.with_coefficients(modes.reshape(piece.coefficients.shape)))
    return found


def _times(fields: Fields, name: str) -> dict[str, Array]:
    axes = fields.problem.free_axes(fields.problem.outputs[name])
    return {axis: fields.line(fields.box.axes.index(axis), *TIMES) for axis in axes}


def natural_size(fields: Fields, name: str) -> float:
    """How much an output changes if each primal field changes smoothly by its own size. At a pole
    it collapses instead, and what is left of it counts."""
    sizes = _primal_sizes(fields)

    def change(points: Array) -> Array:
        unit = fields.box.to_unit(points)
        exponents = unit @ np.cos(np.outer(1 + np.arange(unit.shape[1]), 1 + np.arange(len(sizes))))
        return SMALL_CHANGE * sizes * np.exp(exponents)

    changed = replace(fields, pieces=[p + p.interpolating(change) for p in fields.pieces])
    times = {axis: line[-1:] for axis, line in _times(fields, name).items()}
    (before, _), (after, _) = (output_values(f, name, times) for f in (fields, changed))
    return float(np.minimum(np.abs(after - before), np.abs(after)).max() / SMALL_CHANGE)


def _primal_sizes(fields: Fields) -> Array:
    """Root mean squares (primal,). A field that counts as zero has that before it cancels."""
    problem, system = fields.problem, fields.problem.system
    sizes = np.sqrt(sum(piece.energy() for piece in fields.pieces) / fields.volume)
    own = sizes[: system.declared].copy()
    uncancelled = counts_as_zero(problem, own, own) * reference_sizes(problem, own, own)
    sizes[: system.declared] = np.maximum(own, uncancelled)
    for (field, axis), slope in system.derivatives.items():
        sizes[slope] = max(sizes[slope], uncancelled[field] / fields.box.lengths[axis])
    return sizes


def output_values(
    fields: Fields | None, name: str, times: dict[str, Array], deadline: float = np.inf
) -> tuple[Array, float]:
    """As `Fields.values_of`, but NaN for an output at a time that was not reached."""
    unknown = np.full(max(map(len, times.values()), default=1), np.nan), 0.0
    if fields is None or (not times and not fields.whole):
        return unknown
    try:
        values, unresolved = fields.values_of(fields.problem.outputs[name], times, deadline)
        return np.atleast_1d(values), unresolved
    except ProblemError:
        if fields.whole:
            raise
        return unknown


def predicted(fields: Fields, series: Series) -> Array:
    """What some fields give for a series of measurements, (n,)."""
    values = fields.values_of(fields.problem.measured(series.name), series.points)[0]
    return as_array(values) + np.zeros_like(series.values)
