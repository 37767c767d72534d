"""The solved base state on one mesh, by base-state resets."""

from dataclasses import dataclass, field

import numpy as np
import sympy

from dualnn.dual.factorisation import Cell, Factorisation, TooLarge
from dualnn.dual.mesh import Mesh
from dualnn.dual.piecewise import Piece, analysis, contract
from dualnn.dual.weak_form import Term, WeakForm
from dualnn.problem.box import Array
from dualnn.problem.scaling import natural_scales
from dualnn.problem.system import System
from dualnn.solvers.budget import Budget

MAX_RESETS = 30


@dataclass(frozen=True)
class Slab:
    """A base state, and `unsettled` (declared,): the L² error that its resets may have left."""

    form: WeakForm
    piece: Piece
    unsettled: Array
    probe: bool
    factorisation: Factorisation

    def has_kernel(self) -> bool:
        """Whether resets fail to undo a generic disturbance of the base state.

        A singular operator lets the resets settle on a least-squares fit or on one solution of
        many, and no comparison of meshes would show that.
        """
        form, declared = self.form, self.form.system.declared
        base = self.piece.coefficients.reshape(len(form.system.fields), -1, *form.mesh.modes)
        first = np.zeros_like(base)
        for m in range(declared):
            size = 1e-7 * (np.abs(base[m]).max() or 1)
            analyses = list(map(analysis, form.mesh.orders, form.mesh.modes))
            first[m] = size * contract(_generic_function(form, m), analyses)
        left, residual = first, form.residual(base)
        for _ in range(MAX_RESETS):
            step = self.factorisation.increment(form.residual(base + left) - residual)
            left = left + step.reshape(-1, len(base), *form.mesh.modes).swapaxes(0, 1)
            shape, edges = self.piece.coefficients.shape, self.piece.edges
            now, then = (Piece(edges, c.reshape(shape)).energy()[:declared] for c in (left, first))
            if relative(now, then) < 1e-8:
                return False
        return True


@dataclass
class SlabSolver:
    """Solves a system on many meshes. With `probe`, a generic source is the only data."""

    system: System
    budget: Budget
    probe: bool = False
    _cells: dict[bytes, Cell] = field(default_factory=dict)
    _scales: dict[tuple[float, ...], Array] = field(default_factory=dict)

    def __call__(self, mesh: Mesh, before: Piece | None, start: Piece | None, tol: float) -> Slab:
        """A slab, or LinAlgError if the resets diverge. `start` is a nonlinear first guess."""
        system, declared, linear = self.system, self.system.declared, self.system.linear
        form = WeakForm(system, mesh, before)
        if form.space.size > self.budget.unknowns:
            raise TooLarge(f"the next mesh needs {form.space.size} unknowns (budget.unknowns)")
        lengths = tuple(float(f"{line[-1] - line[0]:.3g}") for line in mesh.edges)
        if lengths not in self._scales:
            self._scales[lengths] = natural_scales(system, lengths).fields
        count, memory = len(system.fields), self.budget.memory_gib * 2**30
        base = np.zeros((count, len(form.widths), *mesh.modes))
        if start is not None and not linear:
            base += _continued(start, mesh).coefficients.reshape(base.shape)
        offset = form.residual(base) + _generic_source(form) if self.probe else 0

        def piece(coefficients: Array) -> Piece:
            return Piece(mesh.edges, coefficients.reshape(count, *mesh.cells, *mesh.modes))

        factorisation, last, rate = None, np.inf, 0.0
        for reset in range(MAX_RESETS):
            if factorisation is None or (not linear and rate > 0.2):
                known = self._cells if linear else {}
                factorisation = Factorisation(form, base, self._scales[lengths], known, memory)
            step = factorisation.increment(form.residual(base) - offset)
            step = step.reshape(len(step), count, *mesh.modes).swapaxes(0, 1)
            base = base + step
            moved, norms = (np.sqrt(piece(c).energy()[:declared]) for c in (step, base))
            size = relative(moved, norms)
            rate, last = size / last if last else 0.0, size
            if not np.isfinite(base).all():
                raise np.linalg.LinAlgError("the base state is not finite")
            stalled = rate > 0.7 and (linear or size < 1e-11)
            if reset and (size <= 1e-2 * tol or stalled):
                break
            if not linear and mesh.time is not None and reset > 2 and rate > 1 and size > 1e-3:
                break
        assert factorisation is not None
        if not linear and size > max(tol, 1e-9):
            raise np.linalg.LinAlgError("the Newton steps do not converge")
        return Slab(
            form,
            piece(base),
            moved * min(rate, 0.9) / (1 - min(rate, 0.9)),
            self.probe,
            factorisation,
        )


def relative(errors: Array, norms: Array) -> float:
    """The largest ratio; a field that is zero, with no error, counts as exact."""
    return float(np.max(errors / np.maximum(norms, 1e-300)))


def _continued(start: Piece, mesh: Mesh) -> Piece:
    """A piece on another mesh, held constant beyond its own ends."""

    def clipped(lines: list[Array]) -> Array:
        return start.on_grid(
            [np.clip(x, e[0], e[-1]) for x, e in zip(lines, start.edges, strict=True)]
        )

    return Piece.project(clipped, mesh.edges, mesh.modes)


def _generic_function(form: WeakForm, index: int) -> Array:
    """A smooth function (cells, *points) without symmetry, another one for each index."""
    box = form.system.box
    return np.exp(
        sum(
            (0.9 + 0.37 * axis + 0.23 * index) * (line - box.lower[axis]) / box.lengths[axis]
            for axis, line in enumerate(form.place(None)[0])
        )
    )


def _generic_source(form: WeakForm) -> Array:
    """A generic source in each of the user's equations, tested with the dual basis."""
    local = np.zeros(form.space.numbers.shape)
    for i in range(form.system.declared):
        form.test(Term(i, sympy.S.One), _generic_function(form, i) * form.place(None)[1], local)
    return form.space.assemble(local)
