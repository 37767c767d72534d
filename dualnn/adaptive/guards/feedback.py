"""Growth that no plane wave shows: through an integral, a value, a field of time or a condition.

The discrete equations hold all those terms. So their linearisation is stepped over a slice a few
times, and Arnoldi's method finds the factors by which its modes grow. A slice damps a mode that is
far too fast for it, so that is done for slices of several lengths.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
import sympy

from dualnn.adaptive.guards.waves import NOTABLE_GAIN
from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import sample, terms
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart, normal_components
from dualnn.fem.form import Form
from dualnn.language.expressions import NONLOCAL
from dualnn.language.statements import Located, Statement
from dualnn.mesh.discretisation import Discretisation
from dualnn.pieces.conversion import modes_on, piece_of
from dualnn.pieces.piece import Piece
from dualnn.polynomials.legendre import legendre
from dualnn.stepping.stepper import Slab, Stepper

SLICE_SHARES = (1, 1e-1, 1e-2, 1e-3)
"""The slices' lengths, as shares of a part of the time. Each shows rates up to 4 times its
inverse."""
SLOWEST, PARTS_OF_SLICE, AGREEMENT = 0.35, (0.5, 0.7), 0.15
"""Among undamped waves, Arnoldi's method also finds false factors near 1, whatever the length. So a
rate below the first share of a slice's inverse is left to a longer slice, and any other must be
shown by some parts of the slice too, to the last share."""
DEGREE, TIME_MODES = 5, 4
"""Few will do, since a rate is needed only to within a half."""
KRYLOV_STEPS = 6
"""Feedback has a low rank, so only a few modes stand apart from those that decay."""
RESETS, SMALL_RESET = 3, 0.01
"""A linear solve gets up to so many, as the inverses are not exact. Once one is below a share of
the whole change, the later solves do without it."""
CHANGE = 1e-6
"""The relative size of the disturbances: small enough to act linearly, and far above rounding."""
LEAST_GAIN = 0.05
"""A smaller gain in one slice may be the error of those solves. A longer slice shows it."""
PARTS, MOST_STOPS = 8, 32
"""A linearisation that changes is examined in so many equal parts of the time, which are cut again
at up to so many features of the data."""
SHORTEST_PART = 1e-9
"""As a share of the time. The slices of a shorter one would be rounding."""
ROUNDING, LARGEST_EXPONENT = 3e-14, 8
"""The hidden fields for integrals and values have about this relative error, at any degree. No
slice that follows a growing mode multiplies it by more than e to the second number."""
DATA_ROUNDING = 1e-14
"""Data such as exp(100 x) have about this relative error, which does not cancel as they do."""


class Feedback:
    """The fastest such growth in the slabs of one sweep, whose slices end at some `stops`."""

    def __init__(self, stepper: Stepper, stops: Array) -> None:
        self.stepper, self.problem = stepper, stepper.scheme.job.problem
        self._is_possible = self.problem.time is not None and _has_feedback(self.problem)
        self._ends, self._rates = stops[[0, -1]], dict[int, float]()
        self._has_converged = True  # all solves on the slice that is being examined
        if self._is_possible and not stepper.scheme.formulation.has_fixed_operator:
            even = np.linspace(stops[0], stops[-1], PARTS + 1)
            ends = np.union1d(even, stops[:: 1 + len(stops) // MOST_STOPS])
            self._ends = ends[np.diff(ends, prepend=-np.inf) > SHORTEST_PART * np.ptp(ends)]

    def rate(self, slab: Slab) -> float:
        """The largest modulus of a rate that a slab's step must resolve, since its mode grows."""
        if not self._is_possible or not slab.discretisation.parts:
            return 0.0
        start, end = slab.discretisation.span
        parts = np.flatnonzero((self._ends[:-1] < end) & (self._ends[1:] >= start)).tolist()
        for part in set(parts) - self._rates.keys():
            self._rates[part] = self._in_part(slab, *self._ends[part : part + 2])
        return max(self._rates[part] for part in parts)

    def _in_part(self, slab: Slab, start: float, end: float) -> float:
        """That rate in one part of the time. The slow ones are left to the longer slices, unless
        the solves on those did not converge, as they may not beside a pole."""
        found, slowest = [], 0.0
        for share, shorter in zip(SLICE_SHARES, (*SLICE_SHARES[1:], np.inf), strict=True):
            self._has_converged = True
            found.append(self._on_slice(slab, (end - share * (end - start), end), slowest))
            if self._has_converged:
                slowest = SLOWEST / (shorter * (end - start))
        return max(found)

    def with_rounding(self, companion: Slab) -> Piece:
        """The companion's piece, changed so that it shows what growth makes of the rounding that
        both solutions have. Only the first factor of e matters."""
        rate, (start, end) = self.rate(companion), companion.discretisation.span
        if rate == 0 or rate * (start - self._ends[0]) > 1:
            return companion.piece
        growth = np.expm1(min(rate * (end - start), LARGEST_EXPONENT))
        change = ROUNDING * growth * companion.base + DATA_ROUNDING * _uncancelled(companion)
        return companion.form.piece(companion.base + change)

    def _on_slice(self, slab: Slab, span: tuple[float, float], slowest: float) -> float:
        """That rate on one slice, with the state frozen as the slab has it nearest by."""
        start, end = span
        rates = self._rates_on(slab, span, LEAST_GAIN)
        is_notable = rates.real * np.ptp(self._ends) > np.log(NOTABLE_GAIN)
        rates = rates[is_notable & (np.abs(rates) > slowest)]
        for share in PARTS_OF_SLICE if len(rates) else ():
            others = self._rates_on(slab, (end - share * (end - start), end), LEAST_GAIN / 4)
            gaps = np.abs(rates[:, None] - others).min(axis=1, initial=np.inf)
            rates = rates[gaps < AGREEMENT * np.abs(rates)]
        return float(np.abs(rates).max(initial=0))

    def _rates_on(self, slab: Slab, span: tuple[float, float], least_gain: float) -> Array:
        """The complex rates (n,) of the modes that gain at least so much in a slice."""
        degrees = tuple(min(degree, DEGREE) for degree in slab.discretisation.degrees)
        probe = replace(slab.discretisation, degrees=degrees, time_modes=TIME_MODES, span=span)
        try:
            factors, errors = _ritz_values(*self._propagator(slab, probe))
        except np.linalg.LinAlgError:  # a rate is at a pole of the slice; a shorter one shows it
            return np.zeros(0, complex)
        return np.log(factors[np.abs(factors) > 1 + errors + least_gain]) / probe.duration

    def _propagator(
        self, slab: Slab, probe: Discretisation
    ) -> tuple[Callable[[Array], Array], Array]:
        """The map from a disturbance before a slice to that after it, and a generic disturbance.

        Both are (primal fields, modes, cells), scaled so that their Euclidean norm is that in L².
        """
        state = _constant(_at_end(modes_on(probe, slab.piece)))
        form = self.stepper.form(probe, piece_of(probe, state))
        base = form.nearest(state)
        (inverse, scales), residual = self.stepper.linearised(form, base), form.residual(base)
        amplitude = np.max(np.abs(state).max(axis=(1, 2, 3)) / scales) or 1.0
        shares = np.sqrt(probe.mesh.volumes / probe.mesh.volumes.sum())
        units = CHANGE * amplitude * scales[:, None, None] / shares

        resets = RESETS

        def propagated(disturbance: Array) -> Array:
            nonlocal resets
            before = piece_of(probe, state + _constant(units * disturbance))
            disturbed, change = Form(form.system, form.assembly, probe, before), np.zeros_like(base)
            for count in range(resets):
                step = inverse.solve(disturbed.residual(base + change) - residual)
                change -= step
                if scales**-2 @ (form.squares(step) - SMALL_RESET**2 * form.squares(change)) < 0:
                    resets = count
                    break
            self._has_converged &= resets < RESETS
            return _at_end(form.assembly.modes(change)) / units

        noise = np.random.default_rng(0).standard_normal(state[:, 0].shape)
        smoothness = 1 / (1 + np.arange(noise.shape[1]))[:, None]
        return propagated, propagated((1 + noise) * smoothness * shares)


def _uncancelled(slab: Slab) -> Array:
    """The base state that a slab's data would make if they all had one sign."""
    form = slab.form
    data = (form.residual((1 + CHANGE) * slab.base) - form.residual(slab.base)) / CHANGE
    data[1:] = 0  # their mean over the slice is enough
    return slab.inverted().solve(np.abs(data))


def _at_end(modes: Array) -> Array:
    """From (fields, modes in time, …) to the values (fields, …) at the end of the slice."""
    return np.einsum("t,ft...->f...", legendre(np.ones(1), TIME_MODES)[0], modes)


def _constant(values: Array) -> Array:
    """The modes of values that hold all through a slice."""
    return np.einsum("t,f...->ft...", np.eye(TIME_MODES)[0], values)


def _ritz_values(propagated: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Some outer eigenvalues (n,) of a linear map, and their errors."""
    basis, hessenberg = [start / np.linalg.norm(start)], np.zeros((KRYLOV_STEPS + 1, KRYLOV_STEPS))
    for step in range(KRYLOV_STEPS):
        image = propagated(basis[-1])
        for row, vector in enumerate(basis):
            hessenberg[row, step] = np.vdot(vector, image)
            image = image - hessenberg[row, step] * vector
        hessenberg[step + 1, step] = rest = np.linalg.norm(image)
        basis.append(image / (rest or 1))
    values, vectors = np.linalg.eig(hessenberg[:-1])
    return values.astype(complex), hessenberg[-1, -1] * np.abs(vectors[-1])


def _has_feedback(problem: Problem) -> bool:
    specification = problem.specification
    placed = [c for c in specification.conditions if c.face or isinstance(c, Located)]
    is_nonlocal = any(line.residual.has(*NONLOCAL) for line in (*specification.equations, *placed))
    in_space = [(line, part) for line, part in problem.located_conditions if part != problem.start]
    return is_nonlocal or any(part and _may_feed(problem, line, part) for line, part in in_space)


def _may_feed(problem: Problem, condition: Statement, part: BoundaryPart) -> bool:
    """Whether a condition makes a flux depend on a value, other than as a loss of its own field."""
    row, normal = terms(condition.residual, problem), normal_components(part)
    values = [term for term in row if not any(term.orders)]
    slopes = [term for term in row if sum(term.orders) == 1]
    for value, field in product(values, {slope.field for slope in slopes}):
        outward = sympy.Add(
            *(
                slope.coefficient * normal.get(slope.orders.index(1), 0)
                for slope in slopes
                if slope.field == field
            )
        )
        if value.field != field or (sample(problem, value.coefficient * outward, part) < 0).any():
            return True
    return False
