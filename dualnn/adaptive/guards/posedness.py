"""Equations that become ill-posed on the way, as they do when a diffusivity turns negative.

No mesh has the waves that then grow without limit, so a solution and its companion may go on alike.
"""

import numpy as np

from dualnn.adaptive.guards.waves import Spectrum
from dualnn.analysis.dispersion import MAX_SINGLE_POINTS, freeze
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.fem.fields import ModalFields

SHORT_WAVES = (1e5, 1e6)
"""Half waves in the box, beyond any that a mesh could resolve."""
FASTER = 3
"""Between them, unbounded growth speeds up by at least √10, …"""
LEADING = 1e-3
"""… and is at least this share of its rate, which rounding is not."""
SLACK = 10
"""A field may be off at a point by so many times its root mean square error in that cell."""


def is_ill_posed(fields: ModalFields, spectrum: Spectrum, errors: Array) -> bool:
    """Whether ever shorter waves grow ever faster at some point, in all states that the declared
    fields' root mean square `errors` (declared,) allow. Anything less may be noise at a front."""
    system, mesh = fields.system, fields.basis.mesh
    if system.has_constant_coefficients or not mesh.factors:  # it was checked before the solve
        return False
    growth = spectrum.growth_of_shortest()
    shares = mesh.volumes / mesh.volumes.sum()
    slack = SLACK * np.outer(_with_derivatives(fields, errors), shares**-0.5)
    # The widest cells have the least slack.
    merit = (growth * shares[:, None]).ravel()
    chosen = np.argsort(-merit)[: min(MAX_SINGLE_POINTS, np.count_nonzero(merit > 0))]
    cells, points = np.unravel_index(chosen, growth.shape)
    coordinates = [line[cells, points] for line in fields.samples[0]]
    state, marks = fields.samples[1][:, cells, points], np.ones(len(chosen), bool)
    shifts = np.eye(len(state))[..., None] * slack[:, cells]
    for shift in 0, *shifts, *-shifts:
        if marks.any():
            marks &= _grow_without_limit(system, coordinates, state + shift)
    return bool(marks.any())


def _with_derivatives(fields: ModalFields, errors: Array) -> Array:
    """The errors (primal,) with those that they imply in the derivatives."""
    system, resolution = fields.system, fields.discretisation.resolution
    found = np.append(errors, np.zeros(len(system.definitions)))
    for field, (inner, axis) in system.definitions.items():
        found[field] = found[list(system.jacobian(inner))].max(initial=0) * resolution[axis]
    return found


def _grow_without_limit(system: System, coordinates: list[Array], state: Array) -> Array:
    """Marks (n,) for points, from waves along each axis in space."""
    time, lengths = system.problem.time, np.array(system.box.lengths)
    assert time is not None
    frozen, found = (
        freeze(system, coordinates, state, grouped=False),
        np.zeros(state.shape[1], bool),
    )
    for direction in np.delete(np.eye(len(lengths)), time, axis=0):
        growth = []
        for number in SHORT_WAVES:
            wave = np.pi * number * direction / lengths
            rates = frozen.rates(time, wave[None], number / lengths[time])[frozen.group, 0]
            growth.append(np.where(rates.real > LEADING * np.abs(rates), rates.real, 0).max(axis=1))
        found |= (growth[1] > FASTER * growth[0]) & (growth[0] > 0)
    return found
