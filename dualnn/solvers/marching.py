"""One sweep over the time slices. A steady problem is one slice."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dualnn.dual.factorisation import TooLarge
from dualnn.dual.mesh import Mesh
from dualnn.dual.piecewise import Piece
from dualnn.problem.box import Array
from dualnn.problem.scaling import reference_sizes
from dualnn.solvers.first_state import first_state
from dualnn.solvers.refinement import NARROWEST, Refiner
from dualnn.solvers.slab import relative
from dualnn.solvers.uniqueness import has_kernel

ROUND_OFF = 2e-15
GRACE_SECONDS = 5
"""How long a sweep may go on without refining, after the time has run out."""
LONG_RUN = 16
"""After so many slices, lengths change by √2 instead of 2, and divide the time left evenly."""
EASY_RESETS = 10
"""A slice that took more resets than this is not followed by a longer one."""


@dataclass(frozen=True)
class Sweep:
    """A sweep up to `now`. `error` and `norm` are squared L² norms of the declared fields.

    `rich` is the companion's last slice, `step` the next slice's length, and `calm` counts the
    slices since that last changed.
    """

    target: float
    mesh: Mesh
    error: Array
    norm: Array
    now: float
    step: float
    calm: int = 0
    pieces: tuple[Piece, ...] = ()
    rich: Piece | None = None
    unknowns: int = 0
    estimate: float = np.inf
    complete: bool = False

    @classmethod
    def begin(cls, refiner: Refiner, mesh: Mesh, target: float) -> "Sweep":
        stops, zero = _stops(refiner), np.zeros(refiner.system.declared)
        return cls(max(target, ROUND_OFF), mesh, zero, zero, stops[0], stops[-1] - stops[0])


def _stops(refiner: Refiner) -> Array:
    """The times at which a slice must end."""
    time = refiner.first.time
    return np.array([0.0, 1.0]) if time is None else refiner.fixed[time]


def march(refiner: Refiner, sweep: Sweep) -> Iterator[Sweep]:
    """Solve every slice twice. Each solution starts from its own past, so errors accumulate."""
    system, job, stops, time = refiner.system, refiner.job, _stops(refiner), sweep.mesh.time
    span, target = stops[-1] - stops[0], sweep.target
    jumps = [stops[0], *(() if time is None else system.breaks[time])]
    mesh, step, calm, failures = sweep.mesh, sweep.step, sweep.calm, 0
    while not sweep.complete and not (refiner.stopped and job.overdue(GRACE_SECONDS)):
        now, before = sweep.now, sweep.pieces[-1] if sweep.pieces else None
        stop = stops[np.searchsorted(stops, now, side="right")]
        rough = max(place for place in jumps if place <= now)
        rung = 2.0
        if len(sweep.pieces) >= LONG_RUN:
            rung, step = 2**0.5, (stop - now) / np.ceil((stop - now) / (1.01 * step))
        end = stop if now + 1.01 * step >= stop else now + step
        step, local = end - now, target
        if time is not None:
            mesh = mesh.with_edges(time, np.array([now, end]))
            # Slices just after a jump in the data are short, so they weigh little.
            # Later, the errors of many slices may add up; the estimate shows whether they do.
            early = span / (30 * (end - rough))
            many = 8 * step / (end - rough) if sweep.estimate > 0.3 * target else 1
            local = min(target * (max(1, early) * np.clip(many, 0.05, 1)) ** 0.5, max(target, 0.03))
        # Just after a jump, much shorter slices are needed than would be sane elsewhere.
        narrowest = NARROWEST * np.clip(1e6 * (now - rough) / span, 1e-2, 1e3)
        shortest = step < narrowest * max(span, abs(now))
        start = before
        if start is None and not system.linear:
            start = first_state(job.problem, mesh.edges, mesh.modes, job.guess)
        try:
            slab, in_time = refiner.adapt(mesh, before, start, local)
            mesh = slab.form.mesh
            if time is not None and in_time > 1 and not refiner.stopped:
                if shortest:
                    raise np.linalg.LinAlgError("the slices shrink to nothing")
                rungs = np.ceil(np.log(in_time) / np.log(rung) / (2 * mesh.modes[time]))
                step, calm = step / min(rung**rungs, 8), -2
                continue
            try:
                companion = refiner.solve(mesh.enriched(), sweep.rich, slab.piece, target / 10)
            except TooLarge as error:
                # The solution is still worth having: a poorer companion overestimates its error.
                refiner.stopped = str(error)
                companion = refiner.solve(mesh.enriched(-2), sweep.rich, slab.piece, target)
            if not companion.settled:
                raise np.linalg.LinAlgError("the Newton steps do not converge")
            if time is None and not system.linear and has_kernel(companion):
                raise np.linalg.LinAlgError("the linearised equations are singular")
        except TooLarge as error:
            refiner.stopped = str(error)
            return
        except np.linalg.LinAlgError as error:
            failures += 1
            patience = max(1, 6 - 2 * len(mesh.space))
            if refiner.stopped or shortest or (time is None and failures > patience):
                refiner.stopped = refiner.stopped or _diagnosis(str(error), sweep, time)
                return
            mesh, step, calm = (mesh.halved(), step, 0) if time is None else (mesh, step / 2, -2)
            continue
        calm += 1
        if time is not None and end < stops[-1]:
            mesh = refiner.coarsened(slab.piece, mesh, local, len(sweep.pieces) % 2)
            growth = 2.0 if in_time < 4.0 ** -mesh.modes[time] else rung
            room = max(rung ** (-2 * mesh.modes[time]), 1e-3 * (calm > 2), 0.1 * (calm > 8))
            easy = slab.resets <= EASY_RESETS or calm > 16
            if refiner.stopped or (calm > 0 and in_time < room and easy):
                step, calm = step * (2 if refiner.stopped else growth), 0
        sums = np.add((sweep.error, sweep.norm), refiner.compare(slab, companion))
        errors, norms = np.sqrt(sums)
        estimate = max(relative(errors, reference_sizes(job.problem, errors, norms)), ROUND_OFF)
        sweep = replace(
            sweep,
            mesh=mesh,
            error=sums[0],
            norm=sums[1],
            estimate=estimate if np.isfinite(sums).all() else np.inf,
            now=end,
            step=step,
            calm=calm,
            pieces=(*sweep.pieces, slab.piece),
            rich=companion.piece,
            unknowns=sweep.unknowns + slab.form.space.size,
            complete=bool(end >= stops[-1]),
        )
        job.monitor.progress((end - stops[0]) / span, f"estimate {sweep.estimate:.1e}")
        job.monitor.scalars(sweep.unknowns, {"refinement/error_estimate": sweep.estimate})
        yield sweep


def _diagnosis(failure: str, sweep: Sweep, time: int | None) -> str:
    if time is None:
        return f"{failure}; there may be no solution, no unique one, or none near the guess"
    sizes = [np.abs(piece.coefficients).max() for piece in sweep.pieces]
    grows = sizes and sizes[-1] > min(100 * sizes[0], 3 * sizes[len(sizes) // 2])
    cause = "the solution or its slope blows up" if grows else "the equations may be singular"
    return f"{failure} at t = {sweep.now:.6g}; {cause} there"
