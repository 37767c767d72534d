"""Which of a problem's fields are the components of a vector."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import LinearTerm, sample, terms

Vector = dict[str, str]
"""The field along each axis in space."""


def velocities(problem: Problem) -> Vector:
    """A flow's velocity, if an equation holds its divergence and no other derivative."""
    return next(_divergences(problem, is_alone=True), {})


def vectors(problem: Problem) -> dict[str, Vector]:
    """The evident vectors, by names that no field has. No field is part of two."""
    candidates = [
        *_named_by_axes(problem),
        ("velocity", velocities(problem)),
        ("velocity", _carrying_itself(problem)),
        ("displacement", _elastic(problem)),
        *((f"({','.join(found.values())})", found) for found in _divergences(problem, False)),
    ]
    chosen: dict[str, Vector] = {}
    free = set(problem.user_fields)
    for name, vector in candidates:
        if len(set(vector.values())) == len(vector) > 1 and free.issuperset(vector.values()):
            free -= set(vector.values())
            is_taken = name in chosen or name in problem.fields
            chosen[f"({','.join(vector.values())})" if is_taken else name] = vector
    return chosen


def _space(problem: Problem) -> dict[int, str]:
    axes = problem.box.axes
    time = axes.index("t") if "t" in axes else problem.time
    return {index: axis for index, axis in enumerate(axes) if index != time}


def _equations(problem: Problem) -> list[tuple[LinearTerm, ...]]:
    return [terms(equation.residual, problem) for equation in problem.equations]


def _named_by_axes(problem: Problem) -> Iterator[tuple[str, Vector]]:
    """As Ex and Ey are, or the parts re(Ex) and re(Ey) of complex ones."""
    axes = list(_space(problem).values())
    for field in problem.user_fields if axes else ():
        stem, axis, end = field.rpartition(axes[0])
        if stem and axis and end in ("", ")") and not stem.endswith("("):
            yield stem + end, {axis: stem + axis + end for axis in axes}


def _first_derivatives(equation: Iterable[LinearTerm]) -> dict[int, dict[int, LinearTerm]]:
    """A term for each field, and each axis along which it is differentiated once."""
    found: dict[int, dict[int, LinearTerm]] = defaultdict(dict)
    for term in equation:
        if sum(term.orders) == 1:
            found[term.field][term.orders.index(1)] = term
    return found


def _divergences(problem: Problem, is_alone: bool) -> Iterator[Vector]:
    """Fields of which an equation differentiates one along each axis. In a curl, signs differ."""
    space = _space(problem)
    for equation in _equations(problem) if len(space) > 1 else ():
        if any(sum(term.orders) > 1 for term in equation):
            continue
        derivatives = _first_derivatives(equation)
        single = [
            pair for found in derivatives.values() if len(found) == 1 for pair in found.items()
        ]
        along = sorted((pair for pair in single if pair[0] in space), key=lambda pair: pair[0])
        if [axis for axis, _ in along] != list(space):
            continue
        signs = {np.sign(np.nanmedian(sample(problem, term.coefficient))) for _, term in along}
        if len(signs) == 1 and (len(derivatives) == len(space) or not is_alone):
            yield {space[axis]: problem.fields[term.field] for axis, term in along}


def _carrying_itself(problem: Problem) -> Vector:
    """The u and v of u*u_x + v*u_y, where the other components have such terms too."""
    space, carried = _space(problem), defaultdict(set)
    for equation in _equations(problem):
        for field, along in _first_derivatives(equation).items():
            factors = [
                {str(symbol) for symbol in along[axis].coefficient.free_symbols} & {*problem.fields}
                for axis in sorted(space.keys() & along.keys())
            ]
            if len(factors) == len(space) and all(len(names) == 1 for names in factors):
                carried[tuple(names.pop() for names in factors)].add(problem.fields[field])
    found = next((names for names, fields in carried.items() if fields >= set(names)), ())
    return dict(zip(space.values(), found, strict=False))


def _elastic(problem: Problem) -> Vector:
    """Fields under grad div: the equation of each holds the mixed derivatives of the others.

    In a plane, that leaves their order open. Each is stiffer along its own axis than across it.
    """
    space, found = _space(problem), {}
    for equation in _equations(problem):
        second = [term for term in equation if sum(term.orders) == 2]
        mixed = {term.field for term in second if max(term.orders) == 1}
        stiffness: dict[tuple[int, int], float] = defaultdict(float)
        for field, orders, coefficient in second:
            if max(orders) == 2 and orders.index(2) in space:
                stiffness[field, orders.index(2)] += np.nanmedian(sample(problem, coefficient))
        if stiffness and len(mixed) == len(space) - 1:
            field, axis = max(stiffness, key=lambda key: abs(stiffness[key]))
            if field not in mixed:
                found[axis] = problem.fields[field]
    return {space[axis]: found[axis] for axis in space} if found.keys() == space.keys() else {}
