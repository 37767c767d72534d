"""The mesh in space: where to start, where to cut, and where to merge again."""

import math

import numpy as np

from dualnn.dual.factorisation import TooLarge
from dualnn.dual.mesh import Mesh
from dualnn.dual.piecewise import Piece
from dualnn.problem.box import Array
from dualnn.problem.features import FINEST, feature_edges
from dualnn.problem.scaling import natural_scales, reference_sizes
from dualnn.problem.system import System
from dualnn.solvers.indicators import indicators
from dualnn.solvers.job import Job
from dualnn.solvers.slab import Slab, SlabSolver, relative

NARROWEST = 1e-12
MAX_UNSETTLED = 10
"""How often the mesh is refined around a steady Newton iteration that has not converged."""
UNSETTLED_TARGET = 1e-4
WORST_GAIN = 0.9
"""The largest ratio assumed between the companion's error and the solution's."""


def _modes(tol: float, system: System) -> tuple[int, ...]:
    """The base state's modes per axis. A cell's cost grows with their cube on each space axis."""
    axes, time = len(system.box.axes), system.problem.time
    slopes = system.pairing(None, 1).values()
    constant = not any(slope.has(*system.problem.axes, *system.fields) for slope in slopes)
    digits, space = int(np.ceil(-np.log10(tol))), axes - (time is not None)
    if space == 3:
        in_space = np.clip(digits + 3, 8, 11) if constant else np.clip(digits + 4, 7, 9)
    else:
        in_space = np.clip(digits + 4, 6, 10 if axes == 3 else 13)
    in_time = np.clip(2 * ((digits + 4) // 2), 6, 12 if axes < 3 else 8)
    return tuple(int(in_time if axis == time else in_space) for axis in range(axes))


def _cuts(excess: Array) -> Array:
    """Where to cut each cell of a steady mesh, as a share of its width.

    Error that stays in the cell on a face means a layer or a singularity there. A cut close to the
    face skips levels, and high degree copes with the steeper grading. Time slices keep to halves,
    which can merge again.
    """
    cuts = np.full(len(excess), 0.5)
    if len(excess) > 2:
        for end, inner, cut in (0, 1, 0.125), (-1, -2, 0.875):
            if excess[end] > 30 * excess[inner]:
                cuts[end] = cut
    return cuts


class Refiner:
    """Adapts meshes to a target. `stopped` says why it may no longer refine.

    Errors are measured against `sizes`, the declared fields' root mean squares. Until a whole
    sweep has found them, they follow the solution.
    """

    def __init__(self, job: Job) -> None:
        problem = job.problem
        self.job, self.system, self.stopped = job, problem.system, ""
        self.solve = SlabSolver(self.system, job.budget.memory)
        modes = _modes(job.tol, self.system)
        statements = [*problem.equations, *problem.conditions]
        lasting = [s for s in statements if s.side != (problem.time, 0)]
        self.fixed = [feature_edges(self.system, lasting, j, m) for j, m in enumerate(modes)]
        edges = tuple(feature_edges(self.system, statements, j, m) for j, m in enumerate(modes))
        self.first = Mesh(edges, modes, problem.time)
        self.singular_data = any(np.diff(e).min() <= FINEST * (e[-1] - e[0]) for e in edges)
        self.expected = natural_scales(self.system, layers=False).fields[: self.system.declared]
        self.sizes, self.sizes_known = np.zeros(self.system.declared), False

    def _solve(self, mesh: Mesh, before: Piece | None, start: Piece | None, tol: float) -> Slab:
        unknowns = len(self.system.fields) * math.prod(mesh.cells) * math.prod(mesh.modes)
        if unknowns > self.job.budget.unknowns:
            raise TooLarge(f"the next mesh needs {unknowns} unknowns (budget.unknowns)")
        return self.solve(mesh, before, start, tol)

    def adapt(
        self, mesh: Mesh, before: Piece | None, start: Piece | None, target: float, rounds: int = 60
    ) -> tuple[Slab, float]:
        """Refine in space; also return the squared error in time as a multiple of that allowed."""
        declared, box, time = self.system.declared, self.system.box, mesh.time
        volume = float(np.prod([line[-1] - line[0] for line in mesh.edges]))
        slab, previous, unsettled = self._solve(mesh, before, start, target), np.inf, 0
        for step in range(rounds + 1):
            sizes = np.sqrt(slab.piece.energy()[:declared] / volume)
            if not self.sizes_known and (self.system.linear or before is not None):
                # A field that starts from zero is not held to its first, tiny size.
                coming = 0.1 * np.median(sizes / self.expected) * self.expected
                self.sizes = (
                    sizes if time is None else np.maximum.reduce([self.sizes, sizes, coming])
                )
            sizes = self.sizes if self.sizes_known else np.maximum(self.sizes, sizes)
            shares = indicators(slab)
            errors = np.sqrt(sum(cells.sum(axis=1) for cells in shares) / volume)
            sizes = reference_sizes(self.system.problem, errors, sizes)
            allowed = np.maximum((target * sizes) ** 2 * volume, 1e-300)[:, None]
            excess = [np.max(cells / allowed, axis=0) for cells in shares]
            in_time = 0.0 if time is None else float(excess[time].sum())
            total = sum(excess[axis].sum() for axis in mesh.space)
            if self.job.overdue():
                self.stopped = self.stopped or "the time ran out (budget.seconds)"
            if time is None and not slab.probe:
                estimate = target * total**0.5
                self.job.monitor.scalars(slab.form.space.size, {"refinement/indicator": estimate})
                done = np.log(min(estimate, 1)) / np.log(target) if estimate > target else 1
                self.job.monitor.progress(done, f"{slab.form.space.size} unknowns")
            noise = min(relative(slab.unsettled, np.sqrt(allowed[:, 0])), 1e-10 / target) ** 2
            at_floor = target < 1e-12 and total < (1e-13 / target) ** 2 and total > previous / 4
            unsettled += not slab.settled
            if not slab.settled:  # a finer mesh helps Newton's method only where this one is poor
                noise = (UNSETTLED_TARGET / target) ** 2
            resolved = total <= max(1, noise) or in_time > max(1, total) or at_floor
            if resolved or self.stopped or step == rounds or unsettled > MAX_UNSETTLED:
                break
            previous, worst = total, max(excess[axis].max() for axis in mesh.space)
            for axis in mesh.space:
                marked = excess[axis] > max(worst / 100, 1 / (len(mesh.space) * mesh.cells[axis]))
                wide = np.diff(mesh.edges[axis]) > NARROWEST * box.lengths[axis]
                cuts = _cuts(excess[axis]) if time is None else 0.5
                mesh = mesh.cut(axis, marked & wide, cuts)
            if mesh.cells == slab.form.mesh.cells:
                break
            try:
                slab = self._solve(mesh, before, slab.piece if slab.settled else start, target)
            except TooLarge as error:
                self.stopped = str(error)
        if not slab.settled:
            raise np.linalg.LinAlgError("the Newton steps do not converge")
        return slab, in_time

    def compare(self, slab: Slab, companion: Slab) -> tuple[Array, Array]:
        """Squared error and norm (declared,): the difference, plus what the companion may miss."""
        declared, rich = self.system.declared, companion.piece
        error, hidden = (rich - slab.piece).energy()[:declared], _total(companion)
        if self.singular_data:  # quadrature errors, which both solutions share, decay as slowly
            error = error / (1 - WORST_GAIN) ** 2
        elif slab.form.mesh.time is None:
            # Near a singularity the companion gains little, and the gap is only the first term
            # of a geometric series. In time, the slices shrink towards a singularity instead.
            gain = np.sqrt(hidden / np.maximum(_total(slab), 1e-300))
            error = error / (1 - np.minimum(gain, WORST_GAIN)) ** 2
        else:  # the jumps that mark a layer count it as if it filled its cell
            hidden = hidden / 10
        return error + hidden + companion.unsettled**2, rich.energy()[:declared]

    def coarsened(self, piece: Piece, mesh: Mesh, target: float, parity: int) -> Mesh:
        """Merge pairs of equal cells that one cell would resolve with room to spare."""
        volume = np.prod([line[-1] - line[0] for line in mesh.edges])
        piece = piece.first(len(self.sizes))
        for axis in mesh.space:
            line, widths = mesh.edges[axis], np.diff(mesh.edges[axis])
            inner = np.arange(1 + parity, len(line) - 1, 2)
            equal = np.abs(widths[inner - 1] - widths[inner]) <= 1e-3 * widths[inner]
            inner = inner[equal & ~np.isin(line[inner], self.fixed[axis])]
            if len(inner):
                trial = mesh.with_edges(axis, np.delete(line, inner))
                merged = piece.on_mesh(trial.edges, mesh.modes).on_mesh(mesh.edges, mesh.modes)
                lost = np.moveaxis((merged - piece).squares(), axis + 1, 1)
                lost = lost.reshape(*lost.shape[:2], -1).sum(axis=2)
                room = (target * self.sizes[:, None]) ** 2 * volume / (10 * len(widths))
                spare = (lost[:, inner - 1] + lost[:, inner] < room).all(axis=0)
                # A linear problem keeps its factors with its mesh, which outweighs a few cells.
                if spare.sum() >= len(widths) / 6 * self.system.linear:
                    mesh = mesh.with_edges(axis, np.delete(line, inner[spare]))
        return mesh


def _total(slab: Slab) -> Array:
    return np.sum([cells.sum(axis=1) for cells in indicators(slab)], axis=0)
