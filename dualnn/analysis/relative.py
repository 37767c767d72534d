"""Relative errors, and what they refer to where a field is zero."""

from functools import lru_cache

import numpy as np

from dualnn.analysis.driving import couplings, declared_sizes, driven_sizes, passed_on
from dualnn.analysis.local.problem import LocalProblem
from dualnn.arrays import Array

NOISE = 1e-11
"""A field that cancels to this share of its expected size may be rounding and nothing else."""
NOISY = 1e-2
"""A field looks like noise if its error is at least this share of it."""
TINY = 1e-300
"""Stands for zero in a denominator."""


def largest_ratio(errors: Array, norms: Array) -> float:
    """The worst field's ratio; a field that is zero, with no error, counts as exact."""
    return float(np.max(errors / np.maximum(norms, TINY)))


def relative_error(problem: LocalProblem, errors: Array, norms: Array) -> float:
    """The largest relative error among the fields that `tol` covers, from the L² norms of the
    declared fields and of their errors."""
    marks = covered(problem)
    return largest_ratio(errors[marks], reference_sizes(problem, errors, norms)[marks])


def covered(problem: LocalProblem) -> Array:
    """Marks (declared,) for the fields that `tol` covers."""
    return np.array([name in problem.specification.tol_fields for name in problem.fields])


def named(problem: LocalProblem) -> Array:
    """Marks (declared,) for the user's fields and constants. A hidden field only follows those."""
    return np.arange(len(problem.fields)) < len(problem.specification.scope.real.fields)


def reference_sizes(problem: LocalProblem, errors: Array, norms: Array) -> Array:
    """What the declared fields' errors are relative to: their norms, unless one is only noise.

    A field that cancels to rounding has no relative error. It is measured against the size that
    it would have without the cancellation.
    """
    own = _whole_norms(problem, norms)
    expected = _expected_norms(problem, own)
    return np.where(_is_noise(problem, errors, own, expected), expected, own)


def counts_as_zero(problem: LocalProblem, errors: Array, norms: Array) -> Array:
    """Marks (declared,) for the fields that may be rounding and nothing else."""
    own = _whole_norms(problem, norms)
    return _is_noise(problem, errors, own, _expected_norms(problem, own))


def _is_noise(problem: LocalProblem, errors: Array, norms: Array, expected: Array) -> Array:
    # Of a field that only nonlinear terms drive, little is expected: it must also look like noise.
    credible = (driven_sizes(problem, False) > 0) | (_whole_norms(problem, errors) >= NOISY * norms)
    return (norms <= NOISE * expected) & credible


def _whole_norms(problem: LocalProblem, norms: Array) -> Array:
    """The error in each part of a complex field counts against the whole field."""
    parts = 2 * problem.specification.complex_pairs
    if not parts:
        return norms
    moduli = np.sqrt((norms[:parts].reshape(-1, 2) ** 2).mean(axis=1))
    return np.append(np.repeat(moduli, 2), norms[parts:])


def _expected_norms(problem: LocalProblem, norms: Array) -> Array:
    """What the linear terms imply for each field, from the data and from the other fields' norms.

    The norms may be over any part of the domain, or root mean squares. The field that comes closest
    to its size by the data shows which, unless the samples have missed its data.
    """
    by_data = declared_sizes(problem, nonlinear=False)
    to_norm = min((norms / by_data).max(), max(1, problem.volume**0.5))
    return np.maximum(to_norm * by_data, (_reach(problem) * norms).max(axis=1))


@lru_cache(maxsize=16)
def _reach(problem: LocalProblem) -> Array:
    """What each field makes of each other one through any chain of linear terms, (driven, driving).
    One that nothing drives so is as large as any of the user's."""
    units = np.eye(len(problem.fields))
    reach = np.transpose([passed_on(couplings(problem, False), unit) for unit in units])
    is_users = np.arange(len(units)) < len(problem.user_fields)
    return np.where(driven_sizes(problem, False)[:, None] > 0, reach, is_users)
