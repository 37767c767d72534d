"""Whether a steady problem has exactly one solution."""

from copy import copy
from dataclasses import replace

import numpy as np

from dualnn.dual.factorisation import TooLarge
from dualnn.dual.piecewise import contract
from dualnn.errors import ProblemError
from dualnn.problem.box import analysis
from dualnn.problem.scaling import natural_scales
from dualnn.solvers.refinement import Refiner
from dualnn.solvers.slab import MAX_RESETS, Slab, generic_function, relative, squares

THINNEST_LAYER = 1e-7
"""Below this share of the box, a layer can slow the resets as much as a kernel does."""


def has_kernel(slab: Slab) -> bool:
    """Whether resets fail to undo a generic disturbance of the base state.

    A singular operator lets the resets settle on a least-squares fit or on one solution of
    many, and no comparison of meshes would show that.
    """
    form, factors, declared = slab.form, slab.factorisation, slab.form.system.declared
    base = slab.piece.coefficients.reshape(len(form.system.fields), -1, *form.mesh.modes)
    first, analyses = np.zeros_like(base), list(map(analysis, form.mesh.orders, form.mesh.modes))
    for m in range(declared):
        size = 1e-7 * (np.abs(base[m]).max() or 1)
        first[m] = size * contract(generic_function(form, m), analyses)
    left, residual = first, form.residual(base)
    for _ in range(MAX_RESETS):
        left = left + factors.reset(factors.respond(form.residual(base + left) - residual))
        if relative(squares(form, left)[:declared], squares(form, first)[:declared]) < 1e-8:
            return False
    return True


def check_uniqueness(refiner: Refiner) -> None:
    """Refuse a linear operator that has no settled response to a generic source."""
    system, mesh, prober = refiner.system, refiner.first, copy(refiner)
    prober.solve = replace(refiner.solve, probe=True)
    # An unresolved layer slows the resets as a kernel does, so the thinnest one must be seen.
    scales, declared = natural_scales(system).fields, system.fields[: system.declared]
    waves = [
        scales[m] / scales[declared.index(inner)] * system.box.lengths[axis]
        for m, (inner, axis) in system.definitions.items()
        if inner in declared
    ]
    thinnest = max([1, *waves])
    target, rounds = min(1e-2, 0.03 / thinnest**0.5), 1 + int(np.log2(thinnest))
    try:
        for _ in range(4):
            slab, _ = prober.adapt(mesh, None, None, target, rounds)
            companion = prober.solve(slab.form.mesh.enriched(), None, None, target)
            if has_kernel(companion):
                break
            rich = companion.piece.first(system.declared)
            error, norm = (rich - slab.piece.first(system.declared)).energy(), rich.energy()
            if relative(error, norm) < 1e-2 or prober.stopped:
                refiner.stopped = prober.stopped
                return
            mesh = slab.form.mesh.halved()
    except TooLarge as error:
        refiner.stopped = str(error)
        return
    except np.linalg.LinAlgError:
        pass
    if thinnest > 1 / THINNEST_LAYER:
        refiner.stopped = f"a layer of {1 / thinnest:.0e} of the box is too thin for float64"
        return
    raise ProblemError(
        f"'{system.problem.equations[0].text}' with these conditions has no solution or "
        "no unique one, as far as float64 can tell. If only derivatives are given, fix the "
        "value on one face; if it is at a resonance, move off it."
    )
