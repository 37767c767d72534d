"""A low-degree base state for a network, which leaves its dual fields little to do."""

from collections.abc import Callable

import numpy as np

from dualnn.analysis.system import System
from dualnn.arrays import contract
from dualnn.dual.functional import DualLoss
from dualnn.dual.output_layer import primal_function
from dualnn.errors import ConvexityError
from dualnn.nn.fields import DualFields
from dualnn.nn.jets import Field
from dualnn.pieces.piece import Piece
from dualnn.pieces.sampling import blank
from dualnn.polynomials.legendre import gauss, legendre
from dualnn.solving.first_state import first_state
from dualnn.solving.windows import Slice

MAX_RESETS = 12
SETTLED = 1e-5
"""The relative squared change at which the resets stop: a base state need only be near."""
SPARE_MODES = 8
"""The model's solution is sampled with so many more modes than the fit, which avoids aliasing."""


def as_field(piece: Piece) -> Field:
    return lambda points: points.new_tensor(piece(points.numpy(force=True)))


def _fitted(piece: Piece, modes: list[int], system: System) -> Piece:
    """The least-squares fit with fewer modes, weighted as W fades in the last cell of time."""
    fit, time = piece.with_modes(modes), system.problem.time
    if time is not None and system.fading:
        points, weights = gauss(piece.modes[time] + system.fading)
        root = np.sqrt(weights * (1 - points) ** system.fading)[:, None]
        index, kept = piece.mesh.factor_of(time), fit.coefficients.shape[-len(piece.orders) :]
        matrices = list(map(np.eye, kept, piece.coefficients.shape[-len(kept) :]))
        matrices[index] = np.linalg.lstsq(
            *(root * legendre(points, m[time]) for m in (modes, piece.modes))
        )[0]
        last = (slice(None),) * (1 + index) + (-1,)
        fit.coefficients[last] = contract(piece.coefficients[last], matrices)
    return fit


def reset_base(
    part: Slice,
    degree: int,
    duals: DualFields,
    loss_at: Callable[[Field], DualLoss],
    solve: Callable[[DualLoss], object],
) -> Piece:
    """Project the model's solution on polynomials, until a nonlinear problem's base settles.

    Each solve is of the problem linearised at the base state, so these are Gauss-Newton steps.
    """
    system = part.problem.system
    like, richer = blank(system, degree + 1), blank(system, degree + 1 + SPARE_MODES)
    base = like + (part.before or first_state(part.problem, like, part.job.guess))
    for _ in range(MAX_RESETS):
        loss = loss_at(as_field(base))
        loss.linear = True
        solve(loss)
        found = richer.interpolating(primal_function(loss, duals))
        last, base = base, _fitted(found, list(like.modes), system)
        change = (base - last).energy()
        if not np.isfinite(change).all():
            break
        if system.linear or (change <= SETTLED * base.energy())[: system.declared].all():
            return base
    raise ConvexityError("The base state does not settle; give a guess nearer to the solution.")
