"""Whether a solution meets each of the user's lines as well as its tolerance requires.

A line's miss is its integral against a test function. If an error of norm e were its only cause,
it could be at most e times the norm of its gradient by the fields. A random change of that size in
every mode has an effect of just that size, in the root mean square. So the miss is held against the
effect of such changes. That needs no knowledge of the line's terms, units or derivatives.
"""

from collections.abc import Iterator
from itertools import compress, groupby, product

import numpy as np
from sympy import Symbol

from dualnn.analysis.relative import counts_as_zero, covered, named, reference_sizes
from dualnn.analysis.singular import unimposed_conditions
from dualnn.arrays import Array
from dualnn.evaluation.fields import Fields
from dualnn.geometry.box import Box
from dualnn.language.expressions import without
from dualnn.mesh.curved import triangles_of
from dualnn.pieces.piece import Piece, l2_norms
from dualnn.verification.moments import Quadrature, Versions
from dualnn.verification.weak_forms import WeakForm, weak_forms

SLACK = 4
"""A miss counts if it is so many times what the tolerance explains. That allows for the scatter of
the random changes, and for an error in modes that the solution lacks."""
DRAWS = 8
"""The random changes. Nearly always, the first one explains all."""
SPARE_POINTS, MORE_POINTS = 1, 4
"""The points that the rule has to spare, and those of the rule that checks it."""
STEP = 1e-6
"""The changes are scaled down to this share of a field, so that their effect is linear."""
FINEST_TOL = 1e-12
"""Below this, the rounding of the sums would count as a miss."""
UNCOVERED_TOL = 0.1
"""The relative error assumed of a field that the tolerance does not cover."""
MOST_SLICES, WINDOWS = 6, 3
"""Of more slices than that, two are tested at each of so many places, from the first to the last. A
fault of the derivation would be in all of them."""


def missed_line(fields: Fields, tol: float) -> WeakForm | None:
    """The first condition or equation whose miss no relative error of `tol` explains, if any."""
    problem = fields.problem
    sizes, errors, is_zero = _allowed_errors(fields, tol)
    # No indicator has watched these, so a miss of one cannot be put down to a thin layer.
    unimposed = {condition.text for condition in unimposed_conditions(problem)}
    forms = list(weak_forms(problem, unimposed))
    for form, window in product(forms, _windows(fields, sizes, errors)):
        if window.misses(form) or (form.text in unimposed and window.misses_smoothly(form)):
            return form
    if not is_zero.any():
        return None
    # Where the estimate took a field for rounding, the others must meet their equations without it.
    symbols = problem.specification.scope.real.fields
    zero, kept = (list(compress(symbols, marks)) for marks in (is_zero, ~is_zero))
    others = [form for form in forms if form.is_equation and _holds_any(form, kept, zero)]
    pairs = product(others, _windows(fields, np.where(is_zero, 0, sizes), errors))
    return next((form for form, window in pairs if window.misses(form)), None)


def _holds_any(form: WeakForm, kept: list[Symbol], zero: list[Symbol]) -> bool:
    """Whether some of the `kept` fields are left in a line when the others are `zero`."""
    return any(without(integrand.expression, zero).has(*kept) for integrand in form.integrands)


def _allowed_errors(fields: Fields, tol: float) -> tuple[Array, Array, Array]:
    """For the fields that the user has named, (fields,) each: the sizes that their errors refer
    to, the relative errors that they may have, and marks for those that count as zero."""
    problem = fields.problem
    norms = l2_norms(fields.pieces, len(problem.fields))
    sizes = reference_sizes(problem, norms, norms) / np.sqrt(problem.volume)
    errors = np.where(covered(problem), max(tol, FINEST_TOL), max(tol, UNCOVERED_TOL))
    is_zero = counts_as_zero(problem, norms, norms) & (norms > 0) & covered(problem)
    is_named = named(problem)
    return sizes[is_named], errors[is_named], is_zero[is_named]


def _windows(fields: Fields, sizes: Array, errors: Array) -> Iterator["_Window"]:
    """The test functions on a region are made from its triangles, and must not jump in time. So a
    window ends where those change."""
    pieces = fields.pieces
    runs = [pieces]
    if len(pieces) > MOST_SLICES:
        starts = np.linspace(0, len(pieces) - 2, WINDOWS).astype(int)
        runs = [pieces[start : start + 2] for start in starts]
    for run in runs:
        for _, window in groupby(run, _triangles):
            yield _Window(fields, list(window), sizes, errors)


def _triangles(piece: Piece) -> object:
    return None if piece.mesh.is_rectilinear else triangles_of(piece.mesh).key


def _with_zeros(piece: Piece, is_zero: Array) -> Piece:
    if not is_zero.any():
        return piece
    coefficients = piece.coefficients.copy()
    coefficients[is_zero] = 0
    return piece.with_coefficients(coefficients)


class _Window:
    """Some slices that follow each other. A field of size zero is taken to be exactly zero."""

    def __init__(self, fields: Fields, pieces: list[Piece], sizes: Array, errors: Array) -> None:
        self.problem, self.sizes, self.errors = fields.problem, sizes, errors
        self.pieces = [_with_zeros(piece.first(len(sizes)), sizes == 0) for piece in pieces]
        lower = tuple(line[0] for line in pieces[0].edges)
        self.box = Box(fields.box.axes, lower, tuple(line[-1] for line in pieces[-1].edges))
        self.quadrature = Quadrature(self.problem, self.box, SPARE_POINTS)
        smallest = min(piece.mesh.volumes.min() for piece in pieces)
        self._has_tiny_cells = bool(smallest < self.errors.max() * self.problem.volume)
        self._first_draws: dict[bool, list[Versions]] = {}

    def misses(self, form: WeakForm) -> bool:
        """A miss that is not a number, as where a root is not real, is no evidence."""
        miss, squares = np.zeros(()), np.zeros(())
        for draw in range(DRAWS):
            miss, changed = self.quadrature.moments(form, self._changed(draw, form.is_equation))
            squares = squares + ((changed - miss) / STEP) ** 2 / DRAWS
            if not (np.abs(miss) > SLACK * np.sqrt(squares)).any():
                return False
        explained = np.sqrt(squares) + self._unresolved(form, miss)
        return bool((np.abs(miss) > SLACK * explained).any())

    def misses_smoothly(self, form: WeakForm) -> bool:
        """The same, if the only errors are smooth ones and the modes that a singularity needs."""
        versions = [Versions(self.problem, [p, *self._shifted(p)]) for p in self.pieces]
        miss, *changed = self.quadrature.moments(form, versions)
        explained = np.abs(changed - miss).sum(axis=0) + self._unresolved(form, miss)
        return bool((np.abs(miss) > max(self.pieces[0].modes) * explained).any())

    def _shifted(self, piece: Piece) -> Iterator[Piece]:
        """With each field in turn changed by a smooth function of the size of its error."""
        smooth = piece.interpolating(lambda x: np.exp(self.box.to_unit(x).sum(1, keepdims=True)))
        for errors in np.diag(self.sizes * self.errors):
            change = np.multiply.outer(errors, smooth.coefficients[0])
            yield piece.with_coefficients(piece.coefficients + change)

    def _unresolved(self, form: WeakForm, miss: Array) -> Array:
        """What may be due to the quadrature, or to modes that decay slowly near a singularity."""
        pairs = [Versions(self.problem, [piece, piece.truncated(2)]) for piece in self.pieces]
        finer, truncated = Quadrature(self.problem, self.box, MORE_POINTS).moments(form, pairs)
        return np.abs(finer - miss) + np.abs(truncated - finer)

    def _changed(self, draw: int, is_equation: bool) -> list[Versions]:
        """Each slice, and the same with a random change.

        All of the error may be in one tiny cell, but is then no larger than the field. That lets a
        condition be missed in a thin layer. In an equation, it would excuse any boundary term.
        """
        is_limited = is_equation and self._has_tiny_cells
        if draw > 0:
            return self._drawn(draw, is_limited)
        if is_limited not in self._first_draws:  # all lines need it, so its derivatives are kept
            self._first_draws[is_limited] = self._drawn(0, is_limited)
        return self._first_draws[is_limited]

    def _drawn(self, draw: int, is_limited: bool) -> list[Versions]:
        generator, found = np.random.default_rng(draw), []
        largest = np.sqrt(self.errors)[:, None] if is_limited else 1
        for piece in self.pieces:
            shares = np.outer(self.errors, np.sqrt(self.problem.volume / piece.mesh.volumes))
            deviations = STEP * self.sizes[:, None] * np.minimum(shares, largest)
            noise = generator.standard_normal(piece.coefficients.shape)
            change = noise.reshape(*deviations.shape, -1) * deviations[..., None]
            changed = piece.with_coefficients(piece.coefficients + change.reshape(noise.shape))
            found.append(Versions(self.problem, [piece, changed]))
        return found
