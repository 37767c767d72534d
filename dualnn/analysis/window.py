"""A problem on another interval of time: a slice, or a slice with a buffer beyond it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from sympy import Symbol

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.language.expressions import Given

InitialState = Callable[[Array], Array]


def _component(before: InitialState, index: int, *coordinates: Array) -> Array:
    points = np.stack([line.ravel() for line in coordinates], axis=1)
    return before(points)[:, index].reshape(coordinates[0].shape)


def window(
    problem: Problem, start: float, end: float, before: InitialState | None = None, fading: int = 0
) -> Problem:
    """The problem from `start` to `end`. `before` gives the fields (N, primal) at `start`."""
    system, time = problem.system, problem.time
    if time is None:
        return problem
    values, parts, breaks = problem.values, dict(system.boundaries), list(system.breaks)
    domain = replace(problem.domain, box=problem.box.with_interval(time, start, end))
    breaks[time] = tuple(position for position in breaks[time] if start < position < end)
    if before is not None:
        # The brackets keep these names apart from any that a user can declare.
        names = [Symbol(f"[{name} before]") for name in system.names]
        callables = {name: partial(_component, before, m) for m, name in enumerate(names)}
        values = values.with_constants(callables)
        state = {f: Given(n, *problem.axes) for f, n in zip(system.fields, names, strict=True)}
        fluxes = {i: row[time] for i, row in enumerate(system.flux) if row[time] != 0}
        parts[time, 0] = {i: flux.xreplace(state) for i, flux in fluxes.items()}
    system = replace(system, boundaries=parts, breaks=tuple(breaks), fading=fading, derived=None)
    return problem.variant(values=values, domain=domain, _taken=system)
