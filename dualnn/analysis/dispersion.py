"""Plane waves in the linearised equations, with their coefficients frozen at points.

Both a solution and its companion erase a mode that is far too fast for their mesh, so comparing
them cannot show it. These rates say which modes a mesh has to resolve, however small they are.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from dualnn.analysis.system import System
from dualnn.arrays import Array

MAX_GROUPS = 24
"""Points with about the same coefficients are examined as one, in at most so many groups."""
MAX_SINGLE_POINTS = 40
"""Up to so many points are each examined."""
FAINTEST = 1e-9
"""Coefficients below this share of their usual size fall into one group."""
USUAL_RANK, HIGHEST_PEAK = 0.9, 1e4
"""That size is exceeded at a tenth of the points, and at most so many times. The largest value
would not do, as it may be that of a pole."""
SHIFT = 0.618 + 0.3j
"""Eigenvalues are found through the inverse at this multiple of a rate, which is none itself."""
SHIFT_RANGE = 1e6
"""One shift finds rates up to so many times the slowest; faster ones are taken for infinite."""
ROUNDING = 1e-13
NEUTRAL = 1e-6
"""A real part below this share of its rate is rounding, as a double eigenvalue magnifies it."""


@dataclass(frozen=True)
class Frozen:
    """The matrices (groups, 1 + axes, equations, primal) of the source and the fluxes.

    `group` has the shape of the points, and holds each one's group.
    """

    matrices: Array
    group: Array

    def rates(self, axis: int, waves: Array, typical: float) -> Array:
        """The rates (groups, waves, modes) along an axis of the solutions exp(rates · x).

        `waves` (waves, axes) are the wave numbers along the other axes. Rates are found from about
        the `typical` one upwards. Modes that do not exist are NaN.
        """
        leading = self.matrices[:, 1 + axis, None]
        rest = 1j * np.einsum("wa,gaij->gwij", waves, self.matrices[:, 1:])
        rest = rest - self.matrices[:, 0, None]
        rates = _eigenvalues(leading, rest, SHIFT * typical)
        if rates.shape[-1] > 1 and np.isnan(rates).any():
            faster = _eigenvalues(leading, rest, SHIFT * SHIFT_RANGE * typical)
            faster[np.abs(faster) < SHIFT_RANGE * typical / 2] = np.nan
            rates = np.concatenate([rates, faster], axis=-1)
        return rates


def freeze(system: System, coordinates: list[Array], state: Array, grouped: bool = True) -> Frozen:
    """The linearisation at points, from their coordinates and the primal fields (primal, …)."""
    entries = system.lagrangian(None, 1)
    values = system.evaluate(entries.values(), coordinates, state)
    shape = state.shape[1:]
    columns = [np.broadcast_to(value, shape).ravel() for value in values if np.ndim(value)]
    chosen: Array
    group: Array
    if not columns:
        chosen, group = np.zeros(1, int), np.zeros(shape, int)
    elif not grouped or len(columns[0]) <= MAX_SINGLE_POINTS:
        chosen = group = np.arange(len(columns[0]))
    else:
        chosen, group = _groups(np.nan_to_num(columns, posinf=0, neginf=0))
    size = len(system.fields)
    matrices = np.zeros((len(chosen), 1 + len(coordinates), size, size))
    for (equation, part, field), value in zip(entries, values, strict=True):
        matrices[:, part, equation, field] = np.broadcast_to(value, shape).flat[chosen]
    # What is uniform over a region takes no part in a wave, nor does a free constant's integral.
    problem = system.problem
    first_hidden = len(problem.user_fields)
    hidden = range(first_hidden, system.declared) if problem.gauges and problem.totals else ()
    for field, equation in (*zip(*problem.uniform, strict=True), *((k, k) for k in hidden)):
        matrices[:, :, equation], matrices[..., field] = 0, 0
        matrices[:, 0, equation, field] = 1
    return Frozen(np.nan_to_num(matrices, posinf=0, neginf=0), group.reshape(shape))


def _groups(columns: Array) -> tuple[Array, Array]:
    """Points that stand for all, and each point's index among them, for coefficients (n, points).

    The points at which a coefficient is largest or least stand for themselves.
    """
    sizes, rank = np.abs(columns), int(USUAL_RANK * columns.shape[1])
    usual = np.maximum(np.partition(sizes, rank)[:, rank], sizes.max(axis=1) / HIGHEST_PEAK)
    octaves = np.log2(1 + sizes / (FAINTEST * usual[:, None] + np.finfo(float).tiny))
    mixer = np.sqrt(np.arange(2, 2 + len(columns)) * np.pi)  # sums that differ if any term does
    for coarseness in count():
        levels = np.sign(columns) * np.ceil(octaves / 2**coarseness)
        _, chosen, group = np.unique(mixer @ levels, return_index=True, return_inverse=True)
        if len(chosen) <= MAX_GROUPS or 2**coarseness > octaves.max():
            break
    extremes = np.union1d(columns.argmax(axis=1), columns.argmin(axis=1))
    group[extremes] = len(chosen) + np.arange(len(extremes))
    return np.append(chosen, extremes), group


def _eigenvalues(leading: Array, rest: Array, shift: complex) -> Array:
    """The finite λ for which λ × leading + rest is singular, and NaN in place of the others.

    The rows in which `leading` is zero are constraints, and are eliminated by the inverse.
    """
    rows = np.flatnonzero(leading.any(axis=(0, 1, 3)))
    if not len(rows):
        return np.full((*rest.shape[:2], 1), complex(np.nan))
    pencil = shift * leading + rest
    sizes = np.abs(pencil).max(axis=-1, keepdims=True)
    sizes[sizes == 0] = 1
    unit = np.broadcast_to(np.eye(rest.shape[-1])[:, rows], (*rest.shape[:-1], len(rows)))
    try:
        inverse = np.linalg.solve(pencil / sizes, unit / sizes)
    except np.linalg.LinAlgError:  # the equations degenerate at some point
        inverse = np.linalg.pinv(pencil / sizes) @ (unit / sizes)
    reduced = np.nan_to_num(leading[..., rows, :] @ inverse, posinf=0, neginf=0)
    inverted = reduced[..., 0] if len(rows) == 1 else np.linalg.eigvals(reduced)
    largest = np.abs(inverted).max(axis=-1, keepdims=True)
    finite = np.abs(inverted) > largest / SHIFT_RANGE
    rates = shift - 1 / np.where(finite, inverted, np.nan)
    noise = NEUTRAL * np.abs(rates) + ROUNDING * largest * np.abs(rates - shift) ** 2
    return np.where(np.abs(rates.real) > noise, rates, 1j * rates.imag)
