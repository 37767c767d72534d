"""The error of a slab, from a companion solution of higher degree."""

from dataclasses import dataclass

import numpy as np

from dualnn.adaptive.slab import EstimatedSlab
from dualnn.analysis.relative import TINY
from dualnn.analysis.system import System
from dualnn.arrays import Array

WORST_GAIN, WORST_CORNER_GAIN = 0.9, 0.999
"""The largest ratio assumed between the companion's error and the solution's, and the largest that
the exponent of a corner may imply."""
GRADED = 0.05
"""In a steady problem, a cell at a corner is taken to hold its singularity if it is below this
share of the region. In larger ones, the measured gain is relied on."""
LAYER_OVERCOUNT = 10
"""In a slice, the jumps that mark a layer count it as if it filled its cell, and so overstate its
squared error about this much."""
RESOLVED_JUMP = 0.2
"""Of a motion that a slice resolves, the companion's jump is below this share of the slab's."""


def squared_error(slab: EstimatedSlab, companion: EstimatedSlab, singular_data: bool) -> Array:
    """Of the declared fields (declared,): the difference, plus what the companion may miss."""
    system, squares = slab.form.system, (companion.piece - slab.piece).energy()
    difference, missed = squares[: system.declared], companion.indicators.total
    if singular_data:  # quadrature errors, which both solutions share, decay as slowly
        difference = difference / (1 - WORST_GAIN) ** 2
    elif not slab.discretisation.is_marched:
        # Near a singularity the companion gains little, and the difference is only the first
        # term of a geometric series. In time, the slices shrink towards all but corners.
        gain = np.sqrt(missed / np.maximum(slab.indicators.total, TINY))
        # What the cells' indicators do not explain is pollution, which falls as the energy does.
        in_energy = _energy_error(companion) / np.maximum(_energy_error(slab), TINY)
        gains = np.minimum([gain, np.maximum(gain, in_energy)], WORST_GAIN)
        gains = np.maximum(gains, _gain_at_corners(slab, GRADED))
        local = np.minimum(difference, slab.indicators.total)
        difference = np.sum([local, difference - local] / (1 - gains) ** 2, axis=0)
    else:
        difference = difference / (1 - _gain_at_corners(slab)) ** 2
        missed = np.maximum(missed / LAYER_OVERCOUNT, _left_at_corners(slab))
    return difference + missed + companion.iteration_error**2


def _left_at_corners(slab: EstimatedSlab, largest: float = np.inf) -> Array:
    """The squared error (declared,) that two more degrees leave of the indicators at corners, in
    cells up to the `largest` share of the region.

    What r^α causes in L² falls only as the power 4α of the degree (Babuška and Suri).
    """
    mesh, degrees = slab.discretisation.mesh, slab.discretisation.degrees
    if mesh.is_rectilinear:
        return np.zeros(slab.form.system.declared)
    cells = mesh.factors[0]
    is_small = cells.diameters < largest * np.ptp(cells.bounds, axis=0).max()
    gains = ((degrees[0] + 2) / (degrees[0] + 4)) ** (4 * cells.corner_exponents)
    return slab.indicators.space[0] @ (gains**2 * (is_small & (cells.corner_exponents < 1)))


def _gain_at_corners(slab: EstimatedSlab, largest: float = np.inf) -> Array:
    """The least ratio (declared,) of the companion's error to the slab's that follows from that."""
    squares = _left_at_corners(slab, largest) / np.maximum(slab.indicators.total, TINY)
    return np.minimum(np.sqrt(squares), WORST_CORNER_GAIN)


def _by_field(system: System, squares: Array) -> Array:
    """For each declared field, the sum of some squares (primal,) over its first derivatives."""
    found = np.zeros(system.declared)
    for (field, _), index in system.derivatives.items():
        found[field] += squares[index]
    return found


def _energy_error(slab: EstimatedSlab) -> Array:
    """In proportion to the squared L² error (declared,) in each field's gradient, near a
    singularity. There the modes decay as a power, so the missing ones are as many as the degree."""
    last = slab.piece - slab.piece.with_modes([max(count - 2, 1) for count in slab.piece.modes])
    return _by_field(slab.form.system, last.energy()) * max(slab.piece.modes)


@dataclass(frozen=True)
class Ringing:
    """Vibrations that the true solution has and the computed ones lack: their squared L² norms in
    space (declared,), and the `lifetime` over which those fall by a factor of e."""

    squares: Array | float = 0.0
    lifetime: float = np.inf

    def __add__(self, other: "Ringing") -> "Ringing":
        if not np.any(self.squares):
            return other
        return Ringing(self.squares + other.squares, max(self.lifetime, other.lifetime))

    def error(self, duration: float) -> Array | float:
        """The squared L² norms over the time to come, or a little more."""
        return self.squares * min(duration, self.lifetime)

    def after(self, duration: float) -> "Ringing":
        return Ringing(self.squares * np.exp(-duration / self.lifetime), self.lifetime)


def erased_vibration(slab: EstimatedSlab, companion: EstimatedSlab, frequency: float) -> Array:
    """The squared L² norm in space (declared,) of what both solutions drop at a slice's start.

    A mode far too fast for a slice is lost at once, as a jump that the higher degree does not
    reduce. A lost velocity is a lost amplitude at the lowest such `frequency`.
    """
    system = slab.form.system
    resolved = RESOLVED_JUMP**2 * slab.fields.initial_jumps
    lost = np.maximum(companion.fields.initial_jumps - resolved, 0)
    for field, (inner, axis) in system.definitions.items():
        if axis == slab.form.time and inner in system.fields:
            lost[system.fields.index(inner)] += lost[field] / frequency**2
    return lost[: system.declared]
