"""Whether a steady problem has exactly one solution."""

from functools import partial

import numpy as np

from dualnn.adaptive.guards.waves import steady_wave_numbers
from dualnn.adaptive.refinement import Refiner
from dualnn.adaptive.slab import SlabSolver
from dualnn.analysis.relative import largest_ratio, named, reference_sizes
from dualnn.analysis.scaling import natural_scales, thinnest_layer
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.fem.fields import ModalFields
from dualnn.fem.form import Form
from dualnn.linalg.anderson import Anderson
from dualnn.linalg.inverse import Inverse, Step
from dualnn.mesh.discretisation import Discretisation
from dualnn.pieces.piece import Piece
from dualnn.status import OverBudget, Status, Verdict
from dualnn.stepping.generic import generic_function, generic_state
from dualnn.stepping.newton import iterate
from dualnn.stepping.stepper import Slab, Stepper

THINNEST_LAYER = 1e-7
"""Below this share of the box, a layer can slow the resets as much as a kernel does."""
DISTURBANCES = (1e-7, 1e-4)
"""Small enough for the equations to be linear over one, and large enough to outweigh rounding. The
second is for a field whose equation holds a large constant, such as the air's pressure."""
LINEAR_DISTURBANCE = 1e8
"""Linear equations allow any size. Between near walls with given values, the probe's response is so
small that only this outweighs the rounding of those values."""
UNDONE = 1e-8
"""A disturbance is undone when this share of its squared norm is left."""
ACCELERATED_STEPS = 6
"""Enough for the slow modes of a few unknown constants."""
PROBE_TARGET = 1e-2
"""The probe needs only to exist, so two digits will do, …"""
LAYER_TARGET = 0.03
"""… or this share of the norm of the thinnest layer."""
PROBE_AGREEMENT = 1e-2
"""The relative squared difference below which the probe's companion confirms it."""
PROBE_MESHES = 4
FEW_RADIANS = 6
"""Any mesh resolves a wave that turns through fewer radians in the whole box."""
WAVE_ROUNDS = 2
"""The rounds of refinement for waves, beyond those that reach their length."""
CHIRP_REACH = 1.6
"""The chirp ends at this multiple of the operator's wave number, and so passes it well inside."""


def has_kernel(form: Form, base: Array, inverse: Inverse | None) -> bool:
    """Whether resets fail to undo a generic disturbance of the base state.

    A singular operator lets the resets settle on a least-squares fit or on one solution of
    many, and no comparison of meshes would show that.
    """
    shares = (*DISTURBANCES, LINEAR_DISTURBANCE) if form.system.linear else DISTURBANCES
    assert inverse is not None
    return not any(_is_undone(form, base, inverse, share) for share in shares)


def _is_undone(form: Form, base: Array, inverse: Inverse, share: float) -> bool:
    modes, declared = form.assembly.modes(base), form.system.declared
    sizes = np.abs(modes[:declared]).reshape(declared, -1).max(axis=1)
    # A field that is only rounding is disturbed as much as its terms would make it.
    sizes = reference_sizes(form.system.problem, sizes, sizes)
    disturbance = generic_state(form, share * np.where(sizes > 0, sizes, 1))
    base = form.base(None) if form.system.linear else base
    # A kernel shows in the user's fields, while a hidden one may be as small as their rounding.
    watched = np.flatnonzero(named(form.system.problem))
    residual, first = form.residual(base), form.squares(disturbance)[watched]

    def step(left: Array) -> Step:
        return inverse.step(form.residual(base + left) - residual)

    def is_gone(left: Array) -> bool:
        return largest_ratio(form.squares(left)[watched], first) < UNDONE

    left, _ = iterate(disturbance, step, is_finished=is_gone)
    if not is_gone(left):  # a few slow modes are no kernel
        weights = form.weights(natural_scales(form.system).fields)
        left, _ = iterate(left, step, Anderson(weights), is_gone, ACCELERATED_STEPS)
    return is_gone(left)


def response(slab: Slab) -> Piece:
    """The change in a steady slab's declared fields that a generic source makes, to first order."""
    form, inverse = slab.form, slab.inverted()
    source = np.sum(_generic_loads(np.zeros(len(form.system.box.axes)), form), axis=0)
    return form.piece(inverse.solve(source)).first(form.system.declared)


def responds_alike(poorer: Piece, richer: Piece) -> bool:
    """Whether two responses agree well enough to show that no mode is missing from the mesh."""
    return largest_ratio((richer - poorer).energy(), richer.energy()) < PROBE_AGREEMENT


def check_uniqueness(
    stepper: Stepper, first: Discretisation
) -> tuple[Discretisation, Verdict | None]:
    """Refuse a linear operator that has no settled response to a generic source.

    Returns the mesh to solve on, and the reason if the check could not be finished. Where the
    operator has waves, that mesh is the probe's, which has resolved any resonance.
    """
    job = stepper.scheme.job
    try:
        form = stepper.form(first)
    except OverBudget as error:
        return first, error.verdict
    numbers = steady_wave_numbers(ModalFields.of(form, form.base(None))).max(axis=0)
    numbers[numbers * first.lengths < FEW_RADIANS] = 0
    source = partial(_generic_source, numbers, _probe_amplitudes(form, numbers))
    prober = Refiner(SlabSolver(stepper, source))
    thinnest = thinnest_layer(prober.system)
    try:
        probed = _settled_mesh(prober, first, thinnest, has_waves=bool(numbers.any()))
        if probed is not None:
            return probed if numbers.any() else first, prober.stopped
    except OverBudget as error:
        return first, error.verdict
    except np.linalg.LinAlgError:
        pass
    if thinnest < THINNEST_LAYER:
        detail = f"a layer of {thinnest:.0e} of the box is too thin for float64"
        return first, Verdict(Status.UNRESOLVED, detail)
    raise ProblemError(
        f"'{job.problem.equations[0].text}' with these conditions has no solution or "
        "no unique one, as far as float64 can tell. If only derivatives are given, add "
        "'integral(u) = 0' or a value on one face; if it is at a resonance, move off it."
    )


def _probe_amplitudes(form: Form, wave_numbers: Array) -> Array:
    """In each equation (declared,), the probe's source must outweigh the rounding of the data.

    The natural scales rest on samples, which can miss a narrow source that the mesh sees.
    """
    data = np.abs(form.residual(form.base(None)))
    loads = map(np.abs, _generic_loads(wave_numbers, form))
    seen = [largest_ratio(data[load > 0].max(initial=0), load.max()) for load in loads]
    return np.maximum(natural_scales(form.system).amplitude, seen)


def _settled_mesh(
    prober: Refiner, first: Discretisation, thinnest: float, has_waves: bool
) -> Discretisation | None:
    """A mesh on which the response to a generic source has converged, or the budget has ended."""
    # An unresolved layer slows the resets as a kernel does, so the thinnest one must be seen.
    target = min(PROBE_TARGET, LAYER_TARGET * thinnest**0.5)
    rounds, declared = 1 + int(-np.log2(thinnest)), prober.system.declared
    if has_waves:
        rounds += WAVE_ROUNDS
    richer = None  # the last response, whose sizes correct the guess at the fields' weights
    for _ in range(PROBE_MESHES):
        slab, _ = prober.adapt(first, None, richer, target, rounds)
        slab.release()
        companion = prober.solve(slab.discretisation.enriched(), None, slab.piece, target)
        if has_kernel(companion.form, companion.base, companion.inverse) and not prober.stopped:
            return None
        companion.release()
        richer = companion.piece
        if responds_alike(slab.piece.first(declared), richer.first(declared)) or prober.stopped:
            return slab.discretisation
        first = slab.discretisation.bisected()
    return None


def _generic_source(wave_numbers: Array, amplitudes: Array, form: Form) -> Array:
    return np.tensordot(amplitudes, _generic_loads(wave_numbers, form), axes=1)


def _generic_loads(wave_numbers: Array, form: Form) -> list[Array]:
    """For each of the user's equations, the residual of a generic source in it.

    It vanishes at the faces, so that it causes no singularity at a corner or on an axis. A chirp
    through the operator's `wave_numbers` (axes,) excites whichever mode is near resonance.
    """
    system, scales = form.system, natural_scales(form.system)
    points = np.stack(np.broadcast_arrays(*form.coordinates(form.volume)), axis=-1)
    bump = 4.0 ** len(system.faces) * system.box.distance(points, system.faces) ** 2
    unit = system.box.to_unit(points)
    phases = CHIRP_REACH / 2 * wave_numbers * system.box.lengths * unit**2
    bump = bump * np.cos(phases).prod(axis=-1)
    return [
        form.load(i, scales.equations[i] * bump * generic_function(form, i))
        for i in range(system.declared)
    ]
