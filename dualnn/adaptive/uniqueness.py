"""Whether a steady problem has exactly one solution."""

from functools import partial
from typing import Any

import numpy as np

from dualnn.adaptive.interface import Discretisation, Form, Mesh
from dualnn.adaptive.modes import steady_wave_numbers
from dualnn.adaptive.refinement import Refiner
from dualnn.adaptive.resets import MAX_RESETS
from dualnn.adaptive.slab import Slab, SlabSolver
from dualnn.analysis.scaling import largest_ratio, natural_scales, reference_sizes
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.solving.job import Job
from dualnn.status import OverBudget, Status, Verdict

THINNEST_LAYER = 1e-7
"""Below this share of the box, a layer can slow the resets as much as a kernel does."""
DISTURBANCES = (1e-7, 1e-4)
"""Small enough for the equations to be linear over one, and large enough to outweigh rounding. The
second is for a field whose equation holds a large constant, such as the air's pressure."""
UNDONE = 1e-8
"""A disturbance is undone when this share of its squared norm is left."""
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


def has_kernel(slab: Slab) -> bool:
    """Whether resets fail to undo a generic disturbance of the base state.

    A singular operator lets the resets settle on a least-squares fit or on one solution of
    many, and no comparison of meshes would show that.
    """
    return not any(_is_undone(slab, share) for share in DISTURBANCES)


def _is_undone(slab: Slab, share: float) -> bool:
    form, factors, declared = slab.form, slab.factors, slab.form.system.declared
    assert factors is not None
    base = form.base(None if form.system.linear else slab.piece)
    modes = np.zeros_like(slab.piece.coefficients)
    sizes = np.abs(slab.piece.coefficients[:declared]).reshape(declared, -1).max(axis=1)
    # A field that is only rounding is disturbed as much as its terms would make it.
    sizes = reference_sizes(form.system.problem, sizes, sizes)
    for field in range(declared):
        own = form.project(_generic_function(form, field)).reshape(modes.shape[1:])
        modes[field] = share * (sizes[field] or 1) * own
    disturbance = form.base(slab.piece.holding(modes))
    residual, first = form.residual(base), form.squares(disturbance)[:declared]
    for _ in range(MAX_RESETS):
        response = factors.respond(form.residual(base + disturbance) - residual)
        disturbance = disturbance + factors.reset(response)
        if largest_ratio(form.squares(disturbance)[:declared], first) < UNDONE:
            return True
    return False


def check_uniqueness(
    job: Job, discretisation: Discretisation[Any, Any, Any], mesh: Mesh
) -> tuple[Mesh, Verdict | None]:
    """Refuse a linear operator that has no settled response to a generic source.

    Returns the mesh to solve on, and the reason if the check could not be finished. Where the
    operator has waves, that mesh is the probe's, which has resolved any resonance.
    """
    form = discretisation.form(mesh, None)
    numbers = steady_wave_numbers(form, form.base(None)).max(axis=0)
    numbers[numbers * mesh.lengths < FEW_RADIANS] = 0
    prober = Refiner(job, SlabSolver(discretisation, partial(_generic_source, numbers)))
    thinnest = _thinnest_layer(prober.system)
    try:
        probed = _settled_mesh(prober, mesh, thinnest, has_waves=bool(numbers.any()))
        if probed is not None:
            return probed if numbers.any() else mesh, prober.stopped
    except OverBudget as error:
        return mesh, error.verdict
    except np.linalg.LinAlgError:
        pass
    if thinnest < THINNEST_LAYER:
        detail = f"a layer of {thinnest:.0e} of the box is too thin for float64"
        return mesh, Verdict(Status.UNRESOLVED, detail)
    raise ProblemError(
        f"'{job.problem.equations[0].text}' with these conditions has no solution or "
        "no unique one, as far as float64 can tell. If only derivatives are given, add "
        "'integral(u) = 0' or a value on one face; if it is at a resonance, move off it."
    )


def _thinnest_layer(system: System) -> float:
    """The shortest length that the operator implies, as a share of the box."""
    scales, declared = natural_scales(system).fields, system.fields[: system.declared]
    widths = [
        scales[declared.index(inner)] / (scales[slope] * system.box.lengths[axis])
        for slope, (inner, axis) in system.definitions.items()
        if inner in declared
    ]
    return min([1, *widths])


def _settled_mesh(prober: Refiner, mesh: Mesh, thinnest: float, has_waves: bool) -> Mesh | None:
    """A mesh on which the response to a generic source has converged, or the budget has ended."""
    # An unresolved layer slows the resets as a kernel does, so the thinnest one must be seen.
    target = min(PROBE_TARGET, LAYER_TARGET * thinnest**0.5)
    rounds, declared = 1 + int(-np.log2(thinnest)), prober.system.declared
    if has_waves:
        rounds += WAVE_ROUNDS
    for _ in range(PROBE_MESHES):
        slab, _ = prober.adapt(mesh, None, None, target, rounds)
        slab.release()
        companion = prober.solve(slab.mesh.enriched(), None, None, target)
        if has_kernel(companion) and not prober.stopped:
            return None
        companion.release()
        richer = companion.piece.first(declared)
        difference = (richer - slab.piece.first(declared)).energy()
        if largest_ratio(difference, richer.energy()) < PROBE_AGREEMENT or prober.stopped:
            return slab.mesh
        mesh = slab.mesh.bisected()
    return None


def _generic_function(form: Form, index: int) -> Array:
    """A smooth function without symmetry, at the quadrature points; another for each index."""
    box, exponent = form.system.box, np.zeros(())
    for axis, line in enumerate(form.coordinates):
        rate = 0.9 + 0.37 * axis + 0.23 * index  # any unrelated numbers near 1
        exponent = exponent + rate * (line - box.lower[axis]) / box.lengths[axis]
    return np.exp(exponent)


def _generic_source(wave_numbers: Array, form: Form) -> Array:
    """The residual of a generic source in each of the user's equations.

    It vanishes at the faces, so that it causes no singularity at a corner or on an axis. A chirp
    through the operator's `wave_numbers` (axes,) excites whichever mode is near resonance.
    """
    system, scales = form.system, natural_scales(form.system)
    points = np.stack(np.broadcast_arrays(*form.coordinates), axis=-1)
    bump = 4.0 ** len(system.faces) * system.box.distance(points, system.faces) ** 2
    unit = system.box.to_unit(points)
    phases = CHIRP_REACH / 2 * wave_numbers * system.box.lengths * unit**2
    bump = bump * np.cos(phases).prod(axis=-1)
    loads = [
        form.load(i, scales.amplitude * scales.equations[i] * bump * _generic_function(form, i))
        for i in range(system.declared)
    ]
    return np.sum(loads, axis=0)
