"""Ways in which a slab can meet the weak form and still not be the solution."""

import numpy as np

from dualnn.adaptive.interface import Interface
from dualnn.adaptive.slab import Diverged, Slab
from dualnn.analysis.dispersion import freeze
from dualnn.analysis.system import System
from dualnn.arrays import Array

ROOT_SLACK = 100
"""At a point, a field may be off by this many times its root mean square error."""
SHORT_WAVE = 1e6
"""At so many half waves in the box, lower terms no longer affect a wave's speed."""
STANDING = 1e-3
"""A speed below this share of the largest counts as zero."""
VISIBLE_JUMP = 1e-4
"""The fan of a relative jump below this has an error below any tolerance."""
FAN = 1 / 12
"""The mean square of a straight ramp's distance from a step of the same height."""


def check_roots(slab: Slab, errors: Array) -> None:
    """Refuse a root whose argument is negative by more than the declared fields' `errors` explain.

    The weak form continues roots by zero, which the user's equation does not.
    """
    system = slab.form.system
    roots = {root for term in system.pairing(None).values() for root in system.roots(term)}
    if not roots:
        return
    coordinates, state = slab.form.samples(slab.form.base(slab.piece))
    slack = np.zeros(len(state))
    slack[: system.declared] = ROOT_SLACK * errors
    for root in roots:
        (argument,) = system.evaluate([root.base], coordinates, state)
        for field, slope in system.jacobian(root.base).items():
            margin = slack[field] or ROOT_SLACK * errors.max() * np.abs(state[field]).max()
            argument = argument + margin * np.abs(system.evaluate([slope], coordinates, state)[0])
        if np.any(argument < 0):
            raise Diverged(f"{root.base} turns negative under a root")


def expansion_error(slab: Slab, age: float) -> Array:
    """The squared error (declared,) from standing jumps that should have spread for `age`.

    A jump between equal fluxes is a weak solution. It is the physical one only if some family of
    characteristics runs into it from both sides (Lax's condition).
    """
    system, error = slab.form.system, np.zeros(slab.form.system.declared)
    time = slab.mesh.time
    if time is None or all(key[1] == 0 for key in system.pairing(None, 2)):  # the fluxes are linear
        return error
    sizes = np.sqrt(slab.piece.energy()[: system.declared] / slab.mesh.volume)
    for face in slab.form.interfaces(slab.form.base(slab.piece)):
        jumps = np.abs(face.after - face.before)[: system.declared]
        visible = (jumps > VISIBLE_JUMP * sizes[:, None]).any(axis=0)
        if visible.any():
            spread = _spreading_speed(system, face, visible, time)
            error += FAN * age * jumps[:, visible] ** 2 @ (spread * face.weights[visible])
    return error


def _spreading_speed(system: System, face: Interface, chosen: Array, time: int) -> Array:
    """At the chosen points, the speed at which an inadmissible jump would spread, or zero."""
    number = SHORT_WAVE * np.pi / max(np.delete(system.box.lengths, time))
    coordinates, speeds = [line[chosen] for line in face.coordinates], []
    for state in face.before, face.after:
        frozen = freeze(system, coordinates, state[:, chosen], grouped=False)
        rates = frozen.rates(
            time, number * face.normal[None], SHORT_WAVE / system.box.lengths[time]
        )
        speeds.append(np.sort(-rates[frozen.group, 0].imag / number, axis=1))
    families = min(own.shape[1] for own in speeds)
    before, after = (own[:, :families] for own in speeds)
    fastest = np.nan_to_num(np.abs([before, after])).max(axis=(0, 2))
    zero = STANDING * fastest[:, None]
    admissible = ((before >= -zero) & (after <= zero)).any(axis=1)
    return np.where(admissible, 0, 2 * fastest)
