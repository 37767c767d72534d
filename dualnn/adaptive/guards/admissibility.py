"""Ways in which a slab can meet the weak form and still not be the solution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dualnn.analysis.dispersion import freeze
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.fem.assembly import Quadrature
from dualnn.fem.fields import ModalFields
from dualnn.fem.form import Form
from dualnn.stepping.newton import Diverged
from dualnn.stepping.stepper import Slab

ROOT_SLACK = 100
"""At a point, a field may be off by this many times its root mean square error."""
SHORT_WAVE = 1e6
"""At so many half waves in the box, lower terms no longer affect a wave's speed."""
STANDING = 1e-3
"""A speed below this share of the largest counts as zero."""
VISIBLE_JUMP = 1e-4
"""The fan of a relative jump below this has an error below any tolerance."""
NORMAL_DIGITS = 3
"""Points whose normals agree to so many digits are examined together."""
FAN = 1 / 12
"""The mean square of a straight ramp's distance from a step of the same height."""


class _Jumps(NamedTuple):
    """n points between cells that have one unit `normal` (axes,), and the primal fields (primal, n)
    `before` and `after` them, at the time in the slice when those differ least. The `weights` (n,)
    include the slice's length."""

    normal: Array
    coordinates: list[Array]
    weights: Array
    before: Array
    after: Array


def check_roots(slab: Slab, errors: Array) -> None:
    """Refuse a root whose argument is negative by more than the declared fields' `errors` explain.

    The weak form continues roots by zero, which the user's equation does not.
    """
    system = slab.form.system
    roots = {root for term in system.lagrangian(None).values() for root in system.roots(term)}
    if not roots:
        return
    coordinates, state = slab.fields.samples
    slack = np.zeros(len(state))
    slack[: system.declared] = ROOT_SLACK * errors
    for root in roots:
        (argument,) = system.evaluate([root.base], coordinates, state)
        for field, entry in system.jacobian(root.base).items():
            margin = slack[field] or ROOT_SLACK * errors.max() * np.abs(state[field]).max()
            argument = argument + margin * np.abs(system.evaluate([entry], coordinates, state)[0])
        if np.any(argument < 0):
            raise Diverged(f"{root.base} turns negative under a root")


def expansion_error(slab: Slab, age: float) -> Array:
    """The squared error (declared,) from standing jumps that should have spread for `age`.

    A jump between equal fluxes is a weak solution. It is the physical one only if some family of
    characteristics runs into it from both sides (Lax's condition).
    """
    system, error = slab.form.system, np.zeros(slab.form.system.declared)
    time = slab.form.time
    has_linear_fluxes = all(key[1] == 0 for key in system.lagrangian(None, 2))
    if time is None or has_linear_fluxes or not slab.form.assembly.trial.is_broken:
        return error
    sizes = np.sqrt(slab.piece.energy()[: system.declared] / slab.discretisation.volume)
    for jumps in _visible_jumps(slab.fields, VISIBLE_JUMP * sizes):
        squares = (jumps.after - jumps.before)[: system.declared] ** 2
        error += FAN * age * squares @ (_spreading_speed(system, jumps, time) * jumps.weights)
    return error


def _visible_jumps(fields: ModalFields, least: Array) -> Iterator[_Jumps]:
    """Those at which some declared field jumps by more than the `least` (declared,)."""
    form, basis = fields.form, fields.basis
    for index in range(len(basis.mesh.factors)):
        facets = [Quadrature(None, patch, form.volume.time) for patch in basis.facets(index)]
        inside = np.array([fields.values(at) for at in facets])
        for at, before, after in zip(
            facets, inside, fields.across_facets(index, inside), strict=True
        ):
            gaps = np.abs(after - before)[: len(least)]
            calmest = gaps.sum(axis=0).argmin(axis=0, keepdims=True)
            gaps = np.take_along_axis(gaps, calmest[None], 1).reshape(len(least), -1)
            if len(visible := np.flatnonzero((gaps > least[:, None]).any(axis=0))):
                chosen = calmest.ravel()[visible], *np.unravel_index(visible, at.patch.shape)
                yield from _by_normal(form, at, chosen, before[:, *chosen], after[:, *chosen])


def _by_normal(
    form: Form, at: Quadrature, chosen: tuple[Array, ...], before: Array, after: Array
) -> Iterator[_Jumps]:
    """The jumps at the chosen points of some facets. Both cells of a facet count half of it."""

    def picked(by_axis: list[Array]) -> Array:
        return np.array([np.broadcast_to(values, at.shape)[chosen] for values in by_axis])

    in_space = dict.fromkeys(form.basis.mesh.axes, 0.0) | at.patch.geometry.normals
    normals = picked(form.discretisation.by_axis(in_space, 0.0)).round(NORMAL_DIGITS)
    coordinates = picked(form.coordinates(at))
    weights = at.patch.weights[chosen[1:]] * form.duration / 2
    for normal in np.unique(normals, axis=1).T:
        same = (normals == normal[:, None]).all(axis=0)
        yield _Jumps(
            normal, list(coordinates[:, same]), weights[same], before[:, same], after[:, same]
        )


def _spreading_speed(system: System, jumps: _Jumps, time: int) -> Array:
    """The speed (n,) at which an inadmissible jump would spread, or zero."""
    number = SHORT_WAVE * np.pi / max(np.delete(system.box.lengths, time))
    speeds = []
    for state in jumps.before, jumps.after:
        frozen = freeze(system, jumps.coordinates, state, grouped=False)
        rates = frozen.rates(
            time, number * jumps.normal[None], SHORT_WAVE / system.box.lengths[time]
        )
        speeds.append(np.sort(-rates[frozen.group, 0].imag / number, axis=1))
    families = min(side.shape[1] for side in speeds)
    before, after = (side[:, :families] for side in speeds)
    fastest = np.nan_to_num(np.abs([before, after])).max(axis=(0, 2))
    zero = STANDING * fastest[:, None]
    admissible = ((before >= -zero) & (after <= zero)).any(axis=1)
    return np.where(admissible, 0, 2 * fastest)
