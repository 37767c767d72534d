"""Modes that a mesh must resolve however small they are: those that grow, ring on or resonate."""

from dataclasses import dataclass, replace

import numpy as np

from dualnn.analysis.dispersion import Frozen, freeze
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.fem.fields import ModalFields
from dualnn.mesh.product import Mesh

WAVE_RATIO = 1.5
MAX_WAVES = 24
"""Wave numbers are tried at this ratio, from the box's to the mesh's, but no more than so many."""
UNIFORM = 1e-3
"""This share of the longest wave's number stands for zero, at which constraints degenerate."""
NEARLY_FASTEST = 0.7
NOTABLE_GAIN = 1.5
"""A vibration that grows less than this in the time left counts as one that only rings on."""
DAMPED_PHASE = 0.5
"""A slice starts to damp a vibration that turns through this many radians for each time mode."""
RESONANT_DAMPING = 0.1
"""A steady wave can resonate if it decays by less than this for each radian."""
RESOLVED_PHASE = 1.3
"""A cell holds a wave that turns through this many radians for each mode; 2 is the very limit."""
SKEW = (0.37, 0.53, 0.71, 0.89)
"""Along the other axes, such a wave has these shares of a half wave: any small unequal numbers."""
DRIVING = 0.5
"""A layer is driven by waves that have those shares of this share of the shortest ones."""


@dataclass(frozen=True)
class Spectrum:
    """The `rates` in time (groups, waves, modes) of plane waves in a slab.

    `group` (cells, points) says where each applies, and `crossing` (groups, waves, modes) is the
    time in which a wave leaves the box, which is infinite if it can come back. `numbers`
    (waves,) count the half waves in the box.
    """

    rates: Array
    group: Array
    crossing: Array
    numbers: Array

    @property
    def growth(self) -> Array:
        """The fastest growth rate in each cell, (cells,), and zero where nothing grows."""
        return np.nan_to_num(self.rates.real).max(axis=(1, 2), initial=0)[self.group].max(axis=1)

    def growth_of_shortest(self) -> Array:
        """The fastest growth rate at each point (cells, points) of the shortest waves along each
        direction, and zero where they do not grow."""
        return self._of_shortest.real.max(axis=(1, 2), initial=0)[self.group]

    @property
    def diffuses(self) -> bool:
        """Whether some of the shortest waves decay faster than they turn."""
        return bool((-self._of_shortest.real > np.abs(self._of_shortest.imag)).any())

    @property
    def _of_shortest(self) -> Array:
        return np.nan_to_num(self.rates[:, np.append(np.diff(self.numbers) < 0, True)])

    def unstable_rate(self, duration: float) -> float:
        """The largest modulus of a rate that a step must resolve, since its mode grows.

        In each group, that is the longest wave which grows nearly as fast as any.
        """
        rates = np.nan_to_num(self.rates)
        growth = rates.real.max(axis=2)
        nearly = NEARLY_FASTEST * growth.max(axis=1, keepdims=True)
        longest = np.where(growth >= nearly, self.numbers, np.inf).argmin(axis=1)
        chosen = rates[np.arange(len(rates)), longest]
        moduli = np.abs(chosen[chosen.real * duration > np.log(NOTABLE_GAIN)])
        return float(max(moduli.max(initial=0), growth.max()))

    def ringing(self, step: float, modes: int) -> tuple[float, float]:
        """Of the vibrations that a step damps: how long the square of the most lasting one really
        lasts, and the lowest frequency of those that outlast the step."""
        frequency, decay = np.abs(self.rates.imag), np.maximum(-self.rates.real, 0)
        lifetime = np.minimum(1 / (2 * decay), self.crossing)
        lasting = (frequency * step > DAMPED_PHASE * modes) & (lifetime > step)
        if not lasting.any():
            return 0.0, np.inf
        return float(lifetime[lasting].max()), float(frequency[lasting].min() / WAVE_RATIO)


class Spectra:
    """Finds the spectra of a system's slabs, but only once if its coefficients are constant."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._constant: dict[tuple[int, ...], Spectrum] = {}
        self._last: tuple[ModalFields, Spectrum] | None = None

    def __call__(self, fields: ModalFields) -> Spectrum:
        if self._last is None or self._last[0] is not fields:
            self._last = fields, self._spectrum(fields)
        return self._last[1]

    def _spectrum(self, fields: ModalFields) -> Spectrum:
        system, lengths = self.system, np.array(self.system.box.lengths)
        octaves = tuple(
            np.ceil(np.log2(fields.discretisation.resolution * lengths / np.pi)).astype(int)
        )
        if not system.has_constant_coefficients:
            return self._solved(freeze(system, *fields.samples), octaves)
        if octaves not in self._constant:
            self._constant[octaves] = self._solved(freeze(system, *fields.samples), octaves)
        return replace(self._constant[octaves], group=np.zeros((len(fields.basis.mesh), 1), int))

    def _solved(self, frozen: Frozen, octaves: tuple[int, ...]) -> Spectrum:
        system, time = self.system, self.system.problem.time
        assert time is not None
        lengths = np.array(system.box.lengths)
        waves = _half_waves(octaves, time) * np.pi / lengths
        rates = frozen.rates(time, waves, 1 / lengths[time])
        crossing = np.full(rates.shape, np.inf)
        if len(lengths) > 1 and not system.periodic:
            # A wave comes back only as one that runs the other way.
            forth, back = (np.any(sign * rates.imag > 0, axis=2, keepdims=True) for sign in (1, -1))
            phases = (np.abs(waves) @ lengths)[:, None]
            crossing = np.where(forth & back, np.inf, phases / np.abs(rates.imag))
        return Spectrum(rates, frozen.group, crossing, np.abs(waves) @ lengths / np.pi)


def _half_waves(octaves: tuple[int, ...], time: int) -> Array:
    """Half waves in the box (waves, axes): along each axis in space, and along the diagonals."""
    space = [axis for axis in range(len(octaves)) if axis != time]
    uniform = np.where(np.arange(len(octaves)) == time, 0, UNIFORM)
    units = np.eye(len(octaves))[space]
    directions = list(units)
    if len(space) == 2:
        directions += [units[0] + units[1], units[0] - units[1]]
    found = [uniform[None]]
    for direction in directions:
        top = max(1, max(octaves[axis] for axis in space if direction[axis]))
        count = min(MAX_WAVES, 1 + int(np.ceil(top / np.log2(WAVE_RATIO))))
        found.append(uniform + np.outer(2.0 ** np.linspace(0, top, count), direction))
    return np.concatenate(found)


def _rates_in_space(fields: ModalFields, frozen: Frozen, axis: int, numbers: Array) -> Array:
    """The rates (groups, modes) along an axis, of solutions that have about some wave `numbers`
    (axes,) along the others."""
    across = np.array(SKEW[: len(numbers)]) * numbers
    across[axis] = 0
    return frozen.rates(axis, across[None], 1 / fields.system.box.lengths[axis])[:, 0]


def _longest_waves(fields: ModalFields) -> Array:
    return np.pi / np.array(fields.system.box.lengths)


def spatial_rates(fields: ModalFields) -> Array:
    """One over the thinnest layer or shortest wave (cells, axes) that the equations have, if it is
    driven as quickly in time and along the other factors as the slab can show."""
    frozen, mesh = freeze(fields.system, *fields.samples), fields.basis.mesh
    found = np.zeros((len(mesh), len(fields.system.box.axes)))
    for factor in mesh.factors:
        numbers = DRIVING * fields.discretisation.resolution
        numbers[list(factor.axes)] = _longest_waves(fields)[list(factor.axes)]
        for axis in factor.axes:
            rates = np.nan_to_num(np.abs(_rates_in_space(fields, frozen, axis, numbers)))
            found[:, axis] = np.median(rates.max(axis=1)[frozen.group], axis=1)
    return found


def steady_wave_numbers(fields: ModalFields) -> Array:
    """The largest wave number (cells, axes) of the undamped waves that a steady operator has."""
    frozen, found = freeze(fields.system, *fields.samples), []
    for axis in range(len(fields.system.box.axes)):
        rates = _rates_in_space(fields, frozen, axis, _longest_waves(fields))
        numbers = np.abs(rates.imag)
        numbers = np.where(np.abs(rates.real) < RESONANT_DAMPING * numbers, numbers, 0)
        numbers = numbers.max(axis=1)[frozen.group].mean(axis=1)
        found.append(np.minimum(numbers, _largest_held(fields.basis.mesh, numbers)))
    return np.stack(found, axis=1)


def _largest_held(mesh: Mesh, numbers: Array) -> float:
    """The largest wave number that the zones with some local `numbers` (cells,) can hold.

    Beside a pole such as 1/r these grow without bound, but in ever thinner zones. A zone of width w
    with the number k holds at most k × kw as a well, or k × √(w/L) in the mean over a length L.
    """
    found = []
    for index, factor in enumerate(mesh.factors):
        local = mesh.reduced(index, numbers, np.maximum)
        descending = np.argsort(-local)
        local, zones = local[descending], np.cumsum(factor.volumes[descending])
        phases = local * zones ** (1 / factor.simplex.dimension)
        found.append(np.max(local * np.maximum(phases, np.sqrt(zones / zones[-1]))))
    return min(found, default=np.inf)


def too_wide_for_waves(fields: ModalFields) -> list[Array]:
    """Marks for the parts of a steady mesh that could not show a resonance."""
    if fields.discretisation.is_marched:
        return []
    numbers = steady_wave_numbers(fields)
    return [phases > RESOLVED_PHASE for phases in fields.discretisation.phases(numbers)]
