"""Equations that become ill-posed on the way, as they do when a diffusivity turns negative.

No mesh has the waves that then grow without limit, so a solution and its companion may go on alike.
"""

import numpy as np

from dualnn.adaptive.guards.waves import Spectrum
from dualnn.analysis.dispersion import MAX_SINGLE_POINTS, Frozen, freeze
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.fem.fields import ModalFields
from dualnn.pieces.conversion import modes_on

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
    system, discretisation = fields.system, fields.discretisation
    if system.has_constant_coefficients or not discretisation.parts:  # checked before the solve
        return False
    if _is_confirmed(fields, *fields.samples, spectrum.growth_of_shortest(), errors):
        return True
    time, end = discretisation.time, discretisation.span[1]
    assert time is not None
    if end < system.box.upper[time]:
        return False
    # No further slice has samples beyond the last ones of this.
    coordinates = list(fields.samples[0])
    coordinates[time] = np.full_like(coordinates[time], end)
    points = np.stack(coordinates, axis=-1)
    state = fields.piece(points.reshape(-1, len(coordinates))).T.reshape(fields.samples[1].shape)
    marks = _grow_without_limit(system, freeze(system, coordinates, state))
    return _is_confirmed(fields, coordinates, state, marks, errors)


def _is_confirmed(
    fields: ModalFields, coordinates: list[Array], state: Array, growth: Array, errors: Array
) -> bool:
    """The same, among the points (cells, n) at which short waves have some `growth`."""
    if not growth.any():
        return False
    # The widest cells are the least likely to show noise.
    merit = (growth * fields.basis.mesh.volumes[:, None]).ravel()
    chosen = np.argsort(-merit)[: min(MAX_SINGLE_POINTS, np.count_nonzero(merit > 0))]
    cells, points = np.unravel_index(chosen, growth.shape)
    coordinates, state = [line[cells, points] for line in coordinates], state[:, cells, points]
    slack = SLACK * _with_derivatives(fields, _in_cells(fields, errors))
    shifts, marks = np.eye(len(state))[..., None] * slack[:, cells], np.ones(len(chosen), bool)
    for shift in 0, *shifts, *-shifts:
        if marks.any():
            frozen = freeze(fields.system, coordinates, state + shift, grouped=False)
            marks &= _grow_without_limit(fields.system, frozen)
    return bool(marks.any())


def _in_cells(fields: ModalFields, errors: Array) -> Array:
    """The root mean square errors (declared, cells). A cell may have all of the error, as far as
    its last modes are large enough for that."""
    volumes, piece = fields.basis.mesh.volumes, fields.piece.first(len(errors))
    last = modes_on(fields.discretisation, piece - piece.truncated(2))
    roughness = np.sqrt((last**2).sum(axis=(1, 2)))
    return np.clip(roughness, errors[:, None], np.outer(errors, np.sqrt(volumes.sum() / volumes)))


def _with_derivatives(fields: ModalFields, errors: Array) -> Array:
    """The errors (primal, cells) with those that they imply in the derivatives."""
    system, resolution = fields.system, fields.discretisation.resolution
    found = np.pad(errors, ((0, len(system.definitions)), (0, 0)))
    for field, (inner, axis) in system.definitions.items():
        found[field] = found[list(system.jacobian(inner))].max(axis=0, initial=0) * resolution[axis]
    return found


def _grow_without_limit(system: System, frozen: Frozen) -> Array:
    """Marks for the points of some frozen equations, from waves along each axis in space."""
    time, lengths = system.problem.time, np.array(system.box.lengths)
    assert time is not None
    found = np.zeros(len(frozen.matrices), bool)
    for direction in np.delete(np.eye(len(lengths)), time, axis=0):
        growth = [_growth(system, frozen, number * direction) for number in SHORT_WAVES]
        found |= (growth[1] > FASTER * growth[0]) & (growth[0] > 0)
    return found[frozen.group]


def _growth(system: System, frozen: Frozen, half_waves: Array) -> Array:
    """The fastest growth rate (groups,) of a wave. Rates far above the typical one have few digits,
    as a beam's are, so any growth is sought again from its own size."""
    time, lengths = system.problem.time, np.array(system.box.lengths)
    assert time is not None
    typical, found = half_waves.max() / lengths[time], np.full(len(frozen.matrices), np.inf)
    for _ in range(2):
        rates = frozen.rates(time, (np.pi * half_waves / lengths)[None], typical)[:, 0]
        growing = np.where(rates.real > LEADING * np.abs(rates), rates, 0)
        found, typical = np.minimum(found, growing.real.max(axis=1)), np.abs(growing).max()
        if not found.any():
            break
    return found
