"""How large the data and the other fields can make each field, before anything is solved."""

from functools import lru_cache, partial

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components
from sympy import Expr

from dualnn.analysis.governing import governing, have_enough_conditions
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import magnitude, terms
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart
from dualnn.language.expressions import D, Where


def _data(
    problem: LocalProblem, residual: Expr, part: BoundaryPart | None, nonlinear: bool
) -> float:
    """The size of what is left of a residual when the fields are zero."""
    if not nonlinear:  # exp(293 - u) is huge at zero, where u never is
        residual = residual.replace(partial(_is_nonlinear, problem), lambda _: sympy.S.Zero)
    zero = dict.fromkeys([*residual.atoms(D), *problem.scope.fields], sympy.S.Zero)
    return magnitude(problem, residual.xreplace(zero), part)


def _is_nonlinear(problem: LocalProblem, node: Expr) -> bool:
    """Whether a node is a power, a function or a switch of a field."""
    deciding = node.args[0] if isinstance(node, Where) else node
    is_function = isinstance(node, sympy.Pow | sympy.Function) and not isinstance(node, D)
    return is_function and deciding.has(*problem.scope.fields)


@lru_cache(maxsize=16)
def driven_sizes(problem: LocalProblem, nonlinear: bool) -> Array:
    """Each field is as large as its data, its source and the other fields can make it.

    The size of `nonlinear` terms rests on a guess at the fields, and can be far too large.
    """
    data = [
        max(_data(problem, residual, part, nonlinear) / size for residual, part, size in rows)
        for rows in governing(problem)[1]
    ]
    guesses = [problem.guess.get(field, sympy.S.Zero) for field in problem.scope.fields]
    guessed = np.array([magnitude(problem, guess) for guess in guesses])
    coupling = couplings(problem, nonlinear)
    sizes = _with_reactions(problem, coupling, np.array(data))
    return passed_on(coupling, np.maximum(sizes, guessed))


@lru_cache(maxsize=16)
def couplings(problem: LocalProblem, nonlinear: bool) -> Array:
    """How large each field is made by each other one of size 1, (driven, driving)."""
    sizes, statements = governing(problem)
    diagonal = np.array([rows[0][2] for rows in statements])
    coupling = sizes / diagonal[:, None] - np.eye(len(diagonal))
    if not nonlinear:
        coupling *= [_linear_terms(problem, rows[0][0]) for rows in statements]
    # Around a loop of fields, a gain above 1 says nothing about sizes: only the balance does.
    loops = connected_components(coupling > 0, connection="strong")[1]
    for loop in np.flatnonzero(np.bincount(loops) > 1):
        block = np.ix_(loops == loop, loops == loop)
        coupling[block] /= max(1, np.abs(np.linalg.eigvals(coupling[block])).max())
    return coupling


def passed_on(coupling: Array, sizes: Array) -> Array:
    """Sizes (fields,) with what each field's size makes of those that it drives."""
    for _ in range(len(sizes) - 1):
        sizes = np.maximum(sizes, (coupling * sizes).max(axis=1))
    return sizes


def driven_by(problem: LocalProblem, fields: Array) -> Array:
    """Marks (fields,) for some marked `fields`, and for all that they act on through the equations.
    Any field acts on one that lacks conditions of its own."""
    acts = couplings(problem, nonlinear=True) > 0
    acts[[not have_enough_conditions(problem, [field]) for field in range(len(acts))]] = True
    return passed_on(acts, fields) > 0


def _with_reactions(problem: LocalProblem, coupling: Array, data: Array) -> Array:
    """A field that lacks conditions of its own, as an unknown constant does, takes the size that
    it needs to act on the fields that have those conditions."""
    sizes = passed_on(coupling, data)
    undriven = np.flatnonzero(sizes == 0).tolist()
    pending = [field for field in undriven if not have_enough_conditions(problem, [field])]
    for field in pending * len(pending):  # one may act only through another
        acted_on = (coupling[:, field] > 0) & (sizes > 0)
        if sizes[field] == 0 and acted_on.any():
            sizes[field] = (sizes[acted_on] / coupling[acted_on, field]).min()
    return sizes


@lru_cache(maxsize=16)
def declared_sizes(problem: LocalProblem, nonlinear: bool = True) -> Array:
    """A field that nothing is seen to drive is taken to be as large as any of the user's. The
    hidden ones are integrals, and have other units: they follow from the user's."""
    sizes, count = driven_sizes(problem, nonlinear).copy(), len(problem.user_fields)
    largest = sizes[:count].max() or sizes.max() or 1.0
    sizes[:count] = np.where(sizes > 0, sizes, largest)[:count]
    sizes = np.where(sizes > 0, sizes, passed_on(couplings(problem, nonlinear), sizes))
    return np.where(sizes > 0, sizes, largest)


def _linear_terms(problem: LocalProblem, residual: Expr) -> Array:
    """Marks (fields,) for the fields that have only terms with coefficients free of fields."""
    linear = np.ones(len(problem.fields), bool)
    for field, _, coefficient in terms(residual, problem):
        if coefficient.has(*problem.scope.fields):
            linear[field] = False
    return linear
