"""The default scheme on a mesh that the user sizes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dualnn.dual.factorisation import TooLarge
from dualnn.dual.mesh import EXTRA, Mesh
from dualnn.dual.piecewise import Piece
from dualnn.errors import ProblemError
from dualnn.solvers.checkpoint import unpack
from dualnn.solvers.first_state import first_state
from dualnn.solvers.job import OUT_OF_TIME, Job, Solver, single_threaded
from dualnn.solvers.models import BSpline, unit_breaks
from dualnn.solvers.slab import SlabSolver
from dualnn.solvers.slicing import Slices
from dualnn.solvers.solution import Solution

SETTLED = 1e-10
SMALLER = "lower model.n or the degrees, or leave them to the default solver"


@dataclass(frozen=True)
class SolvedBase(Solver):
    """A solved base state on `n` uniform cells along each axis; those in time are slices.

    All dual fields have the higher of the model's degrees, and the base state two less.
    """

    def run(self, job: Job) -> Solution:
        problem, model, time, box = job.problem, job.model, job.problem.time, job.problem.box
        assert isinstance(model, BSpline)
        count = max(max(model.degrees) + 1 - EXTRA, 1)
        modes = tuple(count + count % 2 * (axis == time) for axis in range(len(box.axes)))
        local = len(problem.system.fields) * float(count + EXTRA) ** len(modes)
        # Enough to refuse a mesh that cannot even be numbered; the factorisation counts exactly.
        job.budget.require(
            160 * local * float(model.cells) ** len(modes) / (1 if time is None else 10), SMALLER
        )
        edges = tuple(
            np.interp(np.union1d(model.knots(breaks), breaks), [0, 1], [low, high])
            for breaks, low, high in zip(unit_breaks(problem), box.lower, box.upper, strict=True)
        )
        done = Slices() if job.resumed is None else unpack(job.resumed, [Slices, Piece])
        solve = SlabSolver(problem.system, job.budget.memory)
        mesh = Mesh(edges, modes, time)
        stops = np.array([0.0, 1.0]) if time is None else edges[time]
        now = done.pieces[-1].edges[time][-1] if done.pieces and time is not None else stops[0]
        end = None
        with single_threaded():
            while now < stops[-1]:
                if done.pieces and job.overdue():
                    return replace(done, message=OUT_OF_TIME).solution(problem)
                end = stops[np.searchsorted(stops, now, side="right")] if end is None else end
                if time is not None:
                    mesh = mesh.with_edges(time, np.array([now, end]))
                before = start = done.pieces[-1] if done.pieces else None
                if start is None and not problem.system.linear:
                    start = first_state(problem, mesh.edges, modes, job.guess)
                try:
                    slab = solve(mesh, before, start, SETTLED)
                    if not slab.settled:
                        raise np.linalg.LinAlgError("the Newton steps do not converge")
                except TooLarge as error:
                    raise ProblemError(f"Refused: {error}; {SMALLER}.") from None
                except np.linalg.LinAlgError as error:
                    if time is None or end - now < 1e-3 * np.diff(stops).min():
                        message = f"Stopped: {error}; refine the model, or leave its size open."
                        return replace(done, message=message).solution(problem)
                    end = (now + end) / 2
                    continue
                loss = -0.5 * float(slab.correction.energy().sum())
                done = done.followed_by(
                    Solution(problem, [slab.piece], unknowns=slab.form.space.size, loss=loss)
                )
                now, end = end, None
                job.monitor.progress((now - stops[0]) / (stops[-1] - stops[0]), "")
                if time is not None:
                    job.keep(done, partial(done.solution, problem))
        return done.solution(problem)
