"""Accuracy on request: refine cells and slices until a richer companion solution agrees."""

import time
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from dualnn.dual.factorisation import TooLarge
from dualnn.dual.mesh import Mesh
from dualnn.dual.piecewise import Piece
from dualnn.errors import ProblemError
from dualnn.problem.box import Array
from dualnn.problem.features import FINEST, feature_edges
from dualnn.problem.problem import Problem
from dualnn.problem.scaling import natural_scales
from dualnn.solvers.budget import Budget
from dualnn.solvers.indicators import indicators
from dualnn.solvers.monitor import Monitor
from dualnn.solvers.slab import Slab, SlabSolver, relative
from dualnn.solvers.solution import Solution

SAFETY = 2.0
"""`converged` needs an estimate this many times below the tolerance."""
ROUND_OFF = 2e-15
NARROWEST = 1e-12
MAX_PASSES = 5
WORST_GAIN = 0.9
"""The largest ratio assumed between the companion's error and the solution's."""


@dataclass(frozen=True)
class Adaptive:
    """Splines with a solved base state, whose knots, degree and slices follow from `tol`."""

    def run(self, problem: Problem, tol: float, budget: Budget, monitor: Monitor) -> Solution:
        # The cell matrices are small, and NumPy's and SciPy's thread pools would fight.
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            return _Refinement(problem, tol, budget, monitor).run()


@dataclass
class _Pass:
    """One sweep over all slices; the sums are squared L² norms of the declared fields."""

    error: Array
    norm: Array
    pieces: list[Piece] = field(default_factory=list)
    unknowns: int = 0
    complete: bool = False

    @property
    def estimate(self) -> float:
        if not self.pieces or not np.isfinite(self.error + self.norm).all():
            return np.inf
        return max(relative(np.sqrt(self.error), np.sqrt(self.norm)), ROUND_OFF)


class _Refinement:
    def __init__(self, problem: Problem, tol: float, budget: Budget, monitor: Monitor) -> None:
        self.system, self.tol, self.monitor = problem.system, tol, monitor
        self.deadline = time.perf_counter() + budget.seconds
        self.solve = SlabSolver(self.system, budget)
        self.stopped = ""
        axes = problem.box.axes
        marched = axes.index("t") if "t" in axes else None
        sides = {condition.side for condition in problem.conditions}
        self.time = marched if (marched, 0) in sides and (marched, 1) not in sides else None
        digits = int(np.ceil(-np.log10(tol)))
        # A cell's matrix grows with the sixth power of the degree on three axes.
        in_space = np.clip(digits + 4, 6, 13 if len(axes) < 3 else 8 if self.time is None else 10)
        in_time = np.clip(digits + 1, 5, 11 if len(axes) < 3 else 6)
        modes = tuple(int(in_time if axis == self.time else in_space) for axis in range(len(axes)))
        statements = [*problem.equations, *problem.conditions]
        lasting = [s for s in statements if s.side != (self.time, 0)]
        self.fixed = [feature_edges(self.system, lasting, j, m) for j, m in enumerate(modes)]
        edges = tuple(feature_edges(self.system, statements, j, m) for j, m in enumerate(modes))
        self.first = Mesh(edges, modes, self.time)
        self.singular_data = any(np.diff(e).min() <= FINEST * (e[-1] - e[0]) for e in edges)
        self.space = [axis for axis in range(len(axes)) if axis != self.time]
        self.sizes, self.sizes_known = np.zeros(self.system.declared), False

    def run(self) -> Solution:
        system, passes = self.system, []
        if self.time is None and system.linear:
            self.check_uniqueness()
        unique = not self.stopped
        target = self.tol / SAFETY
        for _ in range(MAX_PASSES):
            passes.append(current := self.sweep(max(target, ROUND_OFF)))
            self.monitor.scalars(current.unknowns, {"error_estimate": current.estimate})
            if current.estimate <= self.tol / SAFETY or self.stopped:
                break
            if target < ROUND_OFF or (
                len(passes) > 2 and current.estimate > passes[-3].estimate / 2
            ):
                break
            self.sizes, self.sizes_known = np.sqrt(current.norm / system.box.volume), True
            target *= np.clip(self.tol / (2 * SAFETY * current.estimate), 1e-3, 0.3)
        best = min(passes, key=lambda sweep: (not sweep.complete, sweep.estimate))
        if not best.pieces:
            ends = tuple(line[[0, -1]] for line in self.first.edges)
            best.pieces = [Piece(ends, np.full((len(system.fields), *[1] * 2 * len(ends)), np.nan))]
            best.error += np.inf
        converged = unique and best.complete and best.estimate <= self.tol / SAFETY
        reason = (
            self.stopped or "refinement no longer helps, as round-off or a singularity limits it"
        )
        return Solution(
            system.problem,
            best.pieces,
            unknowns=best.unknowns,
            # S vanishes with the dual fields, and −S at the optimum is −½ the squared error.
            loss=-0.5 * float(best.error.sum()),
            converged=converged,
            tol=self.tol,
            error_estimate=best.estimate,
            message="" if converged else f"The tolerance was not met: {reason}.",
        )

    def check_uniqueness(self) -> None:
        """A singular operator has no settled response to a generic source."""
        solve, mesh = self.solve, self.first
        self.solve = replace(solve, probe=True)
        # An unresolved layer slows the resets as a kernel does, so the thinnest one must be seen.
        system, scales = self.system, natural_scales(self.system).fields
        slopes = [
            (m, j)
            for m, (inner, j) in system.definitions.items()
            if inner in system.fields[: system.declared]
        ]
        waves = max([1, *(scales[m] * system.box.lengths[j] for m, j in slopes)])
        target, rounds = min(1e-2, 0.03 / waves**0.5), 1 + int(np.log2(waves))
        try:
            for _ in range(4):
                self.sizes *= 0
                slab, _ = self.adapt(mesh, None, None, target, rounds)
                mesh = slab.form.mesh
                companion = self.solve(mesh.enriched(), None, None, target)
                if companion.has_kernel():
                    break
                error, norm = self.compare(slab, companion)
                if error.sum() < 1e-2 * norm.sum() or self.stopped:
                    return
                for axis in self.space:
                    mesh = mesh.bisected(axis, np.ones(mesh.cells[axis], bool))
        except TooLarge as error:
            self.stopped = str(error)
            return
        except np.linalg.LinAlgError:
            pass
        finally:
            self.solve, self.sizes = solve, self.sizes * 0
        raise ProblemError(
            f"'{self.system.problem.equations[0].text}' with these conditions has no solution or "
            "no unique one, as far as float64 can tell. If only derivatives are given, fix the "
            "value on one face; if it is at a resonance, move off it."
        )

    def adapt(
        self, mesh: Mesh, before: Piece | None, start: Piece | None, target: float, rounds: int = 60
    ) -> tuple[Slab, float]:
        """Refine in space; also return the error in time as a multiple of what is allowed."""
        declared, box = self.system.declared, self.system.box
        volume = float(np.prod([line[-1] - line[0] for line in mesh.edges]))
        slab, previous = self.solve(mesh, before, start, target), np.inf
        for step in range(rounds + 1):
            sizes = np.sqrt(slab.piece.energy()[:declared] / volume)
            if not self.sizes_known and (self.system.linear or before is not None):
                self.sizes = np.maximum(self.sizes, sizes) if self.time is not None else sizes
            allowed = (
                target * (self.sizes if self.sizes_known else np.maximum(self.sizes, sizes))
            ) ** 2
            allowed = np.maximum(allowed * volume, 1e-300)[:, None]
            excess = [np.max(cells / allowed, axis=0) for cells in indicators(slab)]
            in_time = 0.0 if self.time is None else float(excess[self.time].sum())
            total = sum(excess[axis].sum() for axis in self.space)
            if time.perf_counter() > self.deadline:
                self.stopped = self.stopped or "the time ran out (budget.seconds)"
            noise = min(relative(slab.unsettled, np.sqrt(allowed[:, 0])), 1e-10 / target) ** 2
            at_floor = target < 1e-12 and total < (1e-13 / target) ** 2 and total > previous / 4
            if (
                total <= max(1, noise)
                or in_time > max(1, total)
                or at_floor
                or self.stopped
                or step == rounds
            ):
                break
            previous, worst = total, max(excess[axis].max() for axis in self.space)
            for axis in self.space:
                marked = excess[axis] > max(worst / 100, 1 / (len(self.space) * mesh.cells[axis]))
                mesh = mesh.bisected(
                    axis, marked & (np.diff(mesh.edges[axis]) > NARROWEST * box.lengths[axis])
                )
            if mesh.cells == slab.form.mesh.cells:
                break
            try:
                slab = self.solve(mesh, before, slab.piece, target)
            except TooLarge as error:
                self.stopped = str(error)
        return slab, in_time

    def compare(self, slab: Slab, companion: Slab) -> tuple[Array, Array]:
        """Squared error and norm (declared,): the difference, plus what the companion may miss."""
        declared, rich = self.system.declared, companion.piece
        gap = Piece(rich.edges, rich.coefficients - slab.piece.with_modes(rich.modes).coefficients)
        error, hidden = (
            gap.energy()[:declared],
            sum(cells.sum(axis=1) for cells in indicators(companion)),
        )
        if self.singular_data:  # quadrature errors, which both solutions share, decay as slowly
            error = error / (1 - WORST_GAIN) ** 2
        elif self.time is None:
            # Near a singularity the companion gains little, and the gap is only the first term
            # of a geometric series. In time, the slices shrink towards a singularity instead.
            gain = np.sqrt(
                hidden / np.maximum(sum(cells.sum(axis=1) for cells in indicators(slab)), 1e-300)
            )
            error = error / (1 - np.minimum(gain, WORST_GAIN)) ** 2
        return error + hidden + companion.unsettled**2, rich.energy()[:declared]

    def coarsened(self, piece: Piece, mesh: Mesh, target: float, parity: int) -> Mesh:
        """Merge pairs of equal cells that one cell would resolve with room to spare."""
        volume = np.prod([line[-1] - line[0] for line in mesh.edges])
        for axis in self.space:
            line, widths = mesh.edges[axis], np.diff(mesh.edges[axis])
            inner = np.arange(1 + parity, len(line) - 1, 2)
            inner = inner[
                np.isclose(widths[inner - 1], widths[inner], 1e-3, 0)
                & ~np.isin(line[inner], self.fixed[axis])
            ]
            if len(inner):
                trial = mesh.with_edges(axis, np.delete(line, inner))
                merged = Piece.project(piece.on_grid, trial.edges, trial.modes)
                gap = Piece.project(merged.on_grid, mesh.edges, mesh.modes).coefficients
                gap = gap - Piece.project(piece.on_grid, mesh.edges, mesh.modes).coefficients
                lost = np.moveaxis(Piece(mesh.edges, gap).squares()[: len(self.sizes)], axis + 1, 1)
                lost = lost.reshape(*lost.shape[:2], -1).sum(axis=2)
                room = (target * self.sizes[:, None]) ** 2 * volume / (10 * len(widths))
                spare = (lost[:, inner - 1] + lost[:, inner] < room).all(axis=0)
                mesh = mesh.with_edges(axis, np.delete(line, inner[spare]))
        return mesh

    def sweep(self, target: float) -> _Pass:
        """Solve every slice twice. Each solution starts from its own past, so errors accumulate."""
        result = _Pass(np.zeros(self.system.declared), np.zeros(self.system.declared))
        mesh, before, rich = self.first, None, None
        stops = np.array([0.0, 1.0]) if self.time is None else self.fixed[self.time]
        now, span = stops[0], stops[-1] - stops[0]
        step, failures, calm = span, 0, 0
        while now < stops[-1]:
            stop = stops[np.searchsorted(stops, now, side="right")]
            end = stop if now + 1.01 * step >= stop else now + step
            step, local = end - now, target
            if self.time is not None:
                mesh = mesh.with_edges(self.time, np.array([now, end]))
                # Early slices are short, so they weigh little: this lets rough starts through.
                local = min(
                    target * max(1, span / (200 * (end - stops[0]))) ** 0.5, max(target, 0.03)
                )
            shortest = step < 1e3 * NARROWEST * max(span, abs(now)) / (1 if before else 1e3)
            try:
                slab, in_time = self.adapt(mesh, before, before or self.initial(mesh), local)
                if in_time > 1 and not self.stopped:
                    if shortest:
                        raise np.linalg.LinAlgError("the slices shrink to nothing")
                    halvings = np.clip(np.ceil(np.log2(in_time) / (2 * max(mesh.modes))), 1, 3)
                    mesh, step, calm = slab.form.mesh, step / 2**halvings, -2
                    continue
                mesh = slab.form.mesh
                companion = self.solve(mesh.enriched(), rich, slab.piece, target)
                if self.time is None and not self.system.linear and companion.has_kernel():
                    raise np.linalg.LinAlgError("the linearised equations are singular")
            except TooLarge as error:
                self.stopped = str(error)
                return result
            except np.linalg.LinAlgError as error:
                failures += 1
                if self.stopped or shortest or (self.time is None and failures > 4):
                    place = "" if self.time is None else f" at t = {now:.6g}"
                    self.stopped = (
                        self.stopped
                        or f"{error}{place}; there may be no solution, or no unique one"
                    )
                    return result
                if self.time is not None:
                    step, calm = step / 2, -2
                else:
                    for axis in self.space:
                        mesh = mesh.bisected(axis, np.ones(mesh.cells[axis], bool))
                continue
            error_squared, norm = self.compare(slab, companion)
            result.error, result.norm = result.error + error_squared, result.norm + norm
            result.pieces.append(slab.piece)
            result.unknowns += slab.form.space.size
            before, rich, now, calm = slab.piece, companion.piece, end, calm + 1
            self.monitor.progress((now - stops[0]) / span, f"estimate {result.estimate:.1e}")
            if self.time is None:
                self.first = mesh
            elif now < stops[-1]:
                mesh = self.coarsened(before, mesh, local, len(result.pieces) % 2)
                if self.stopped or (
                    calm > 0
                    and in_time
                    < max(4.0 ** -mesh.modes[self.time], 1e-3 * (calm > 2), 0.1 * (calm > 8))
                ):
                    step, calm = step * 2, 0
                if self.stopped and time.perf_counter() > self.deadline + 5:
                    return result
        result.complete = True
        return result

    def initial(self, mesh: Mesh) -> Piece | None:
        """A nonlinear problem's first base state: each field's guess or a condition's data."""
        system = self.system
        if system.linear:
            return None
        data = {}
        for side in sorted(system.faces, key=lambda side: side[0] == self.time):
            for equation, flux in system.faces[side].flux.items():
                if system.flux[equation][side[0]] in system.fields and not flux.has(*system.fields):
                    data[system.flux[equation][side[0]]] = flux

        data |= system.problem.guess

        def values(lines: list[Array]) -> Array:
            grid = np.meshgrid(*lines, indexing="ij")
            known = {f: system.evaluate([e], grid)[0] for f, e in data.items()}
            return np.nan_to_num([known.get(f, 0) + 0 * grid[0] for f in system.fields])

        return Piece.project(values, mesh.edges, mesh.modes)
