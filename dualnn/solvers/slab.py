"""The solved base state on one mesh, by base-state resets."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import sympy

from dualnn.dual.condensation import Cells, Linearisation
from dualnn.dual.factorisation import Factorisation
from dualnn.dual.mesh import Mesh
from dualnn.dual.piecewise import Piece
from dualnn.dual.weak_form import Term, WeakForm
from dualnn.problem.box import Array
from dualnn.problem.idle import idle_part
from dualnn.problem.scaling import natural_scales, reference_sizes
from dualnn.problem.system import System

MAX_RESETS = 40
KEPT_BYTES = 2**29
KEPT_CELLS = 400
KEPT_FACTORISATIONS = 6
SMALLEST_DAMPING = 1e-3


@dataclass(frozen=True)
class Slab:
    """A base state and its dual correction.

    `unsettled` (declared,) is the L² error that the resets may have left, and `settled` says
    whether a nonlinear iteration converged. A `probe` has a generic source as its only data.
    """

    form: WeakForm
    piece: Piece
    correction: Piece
    unsettled: Array
    settled: bool
    resets: int
    probe: bool
    factorisation: Factorisation


@dataclass
class SlabSolver:
    """Solves a system on many meshes, and keeps the factors that may be needed again."""

    system: System
    memory: float
    probe: bool = False
    _cells: dict[bytes, list[Cells]] = field(default_factory=dict)
    _factorisations: dict[bytes, Factorisation] = field(default_factory=dict)
    _scales: dict[object, Array] = field(default_factory=dict)

    @cached_property
    def _idle(self) -> tuple[list[int], list[int]]:
        return idle_part(self.system) if self.system.declared > 1 and not self.probe else ([], [])

    def __call__(self, mesh: Mesh, before: Piece | None, start: Piece | None, tol: float) -> Slab:
        """The slab after `before`, from the base state `start`; LinAlgError if a slice diverges."""
        system, linear, marched = self.system, self.system.linear, mesh.time is not None
        form = WeakForm(system, mesh, before)
        base = np.zeros((len(system.fields), len(form.widths), *mesh.modes))
        # A steady linear solve starts from zero, so that two of them stall at different places.
        if start is not None and (marched or not linear):
            base += start.on_mesh(mesh.edges, mesh.modes).coefficients.reshape(base.shape)
        offset = form.residual(base) + _generic_source(form) if self.probe else 0
        factors, last, rate = self._factorised(form, base), np.inf, 0.0
        for reset in range(1, MAX_RESETS + 1):
            response = factors.respond(form.residual(base) - offset)
            step = factors.reset(response)
            moved, norms = np.sqrt(
                [squares(form, c)[: system.declared] for c in (step, base + step)]
            )
            size, damping = relative(moved, reference_sizes(system.problem, moved, norms)), 1.0
            earlier_rate, rate, last = rate, size / last if last else 0.0, size
            if not linear and not marched and size > 1e-6:
                damping = _damping(form, factors, base, step)
            elif not np.isfinite(size):
                raise np.linalg.LinAlgError("the base state is not finite")
            base = base + damping * step if damping else base
            # The stages can make one reset larger than the last, so a slice gets a second chance.
            lasting = min(rate, earlier_rate) if marched else rate
            stalled = lasting > 0.7 and (size < 1e-10 or (linear and not marched))
            diverging = marched and reset > 3 and lasting > 0.9
            if not damping or diverging or (reset > 1 and (size <= 1e-2 * tol or stalled)):
                break
            # In a slice, only the mean over time matters, and that is known after two resets.
            stale = reset == 2 and size > 1e-3 if marched else rate > 0.1 or size > 1e-2
            if stale and not linear:
                factors = self._factorised(form, base)
        settled = bool(size <= max(tol, 1e-9)) or (linear and not marched)
        if marched and not settled:
            raise np.linalg.LinAlgError("the base-state resets do not converge")
        rate = min(rate, 0.9)
        return Slab(
            form,
            Piece(mesh.edges, base.reshape(len(base), *mesh.cells, *mesh.modes)),
            factors.correction(response, mesh.edges),
            moved * rate / (1 - rate) if settled else moved,
            settled,
            reset,
            self.probe,
            factors,
        )

    def _factorised(self, form: WeakForm, base: Array) -> Factorisation:
        lengths = tuple(float(f"{line[-1] - line[0]:.2g}") for line in form.mesh.edges)
        # With one field, its size does not matter; with more, the base state corrects the guess.
        least, declared = None, self.system.declared
        if declared > 1 and base.any():
            sizes = np.sqrt(squares(form, base)[:declared] / np.prod(lengths))
            least = tuple(8.0 ** np.floor(np.log(sizes) / np.log(8)))
        if (lengths, least) not in self._scales:
            self._scales[lengths, least] = natural_scales(self.system, lengths, least=least).fields
        # Least squares would trade some of the other fields' error into a field that is zero.
        idle, quiet = self._idle
        slopes = [
            (term, index, slope)
            for term, index, slope in form.slopes(base)
            if index not in idle or term.equation in quiet or base[idle].any()
        ]
        operator = Linearisation(form, slopes, self._scales[lengths, least])
        if not self.system.linear:
            return Factorisation(operator, {}, self.memory)
        kept = self._factorisations
        factors = kept.pop(operator.key, None)
        if factors is None:
            # A steady mesh never returns, but its cells do; in time, whole slices return.
            room = KEPT_FACTORISATIONS * (form.mesh.time is not None)
            while len(kept) > room or (
                len(kept) > 1 and sum(f.bytes for f in kept.values()) > KEPT_BYTES
            ):
                del kept[next(iter(kept))]
            held = sum(a.nbytes for blocks in self._cells.values() for b in blocks for a in b)
            if held > KEPT_BYTES or len(self._cells) > KEPT_CELLS:
                needed = operator.groups()
                self._cells = {key: cells for key, cells in self._cells.items() if key in needed}
            factors = Factorisation(operator, self._cells, self.memory)
        kept[operator.key] = factors
        return factors


def squares(form: WeakForm, coefficients: Array) -> Array:
    """The squared L² norms (fields,) of base coefficients (fields, cells, *modes)."""
    flat = coefficients.reshape(*coefficients.shape[:2], -1)
    return np.einsum("fcm,fcm->fc", flat, flat) @ form.widths.prod(axis=1)


def relative(errors: Array, norms: Array) -> float:
    """The largest ratio; a field that is zero, with no error, counts as exact."""
    return float(np.max(errors / np.maximum(norms, 1e-300)))


def _damping(form: WeakForm, factors: Factorisation, base: Array, step: Array) -> float:
    """The largest share of a Newton step over which the equations stay nearly linear; else zero.

    After that share, the rest of the step should be what the same factors ask for next.
    """
    weights, share = factors.units[:, 0] ** -2.0, 1.0
    length = weights @ squares(form, step)
    smallest = SMALLEST_DAMPING * min(1, np.sqrt(weights @ squares(form, base) / length) or 1)
    while share > smallest:
        following = factors.reset(factors.respond(form.residual(base + share * step)))
        bend = np.sqrt(weights @ squares(form, following - (1 - share) * step) / length) / share
        if bend <= 0.5:
            return share
        share /= 2 if bend < 100 else 10
    return 0.0


def generic_function(form: WeakForm, index: int) -> Array:
    """A smooth function (cells, *points) without symmetry, another one for each index."""
    box = form.system.box
    return np.exp(
        sum(
            (0.9 + 0.37 * axis + 0.23 * index) * (line - box.lower[axis]) / box.lengths[axis]
            for axis, line in enumerate(form.places[None].coordinates)
        )
    )


def _generic_source(form: WeakForm) -> Array:
    """A generic source in each of the user's equations, tested with the dual basis.

    It vanishes at the faces, so that it causes no singularity at a corner or on an axis.
    """
    system, local = form.system, np.zeros((len(form.widths), *form.space.shape))
    points = np.stack(np.broadcast_arrays(*form.places[None].coordinates), axis=-1)
    scales = natural_scales(system)
    bump = 4.0 ** len(system.faces) * system.box.distance(points, system.faces) ** 2
    for i in range(system.declared):
        source = scales.amplitude * scales.equations[i] * bump * generic_function(form, i)
        form.test(Term(i, sympy.S.One), source, local)
    return local.take(form.space.order, axis=1)
