"""Derivatives of the default solver's solution by a problem's constants, on its own meshes.

A slice's base state c makes the reset P r(c) of its residual r vanish. With J the derivative of r,
a change b in the residual moves c by the s for which P(Js + b) = 0. The adjoint gives g·s for all b
at once, as λ·b with λ = Pᵀy and Jᵀλ = −g.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sympy import Symbol
from torch import Tensor

from dualnn.adaptive.anderson import Anderson
from dualnn.adaptive.interface import Form, Pairing
from dualnn.adaptive.pinning import is_pinned, shifted
from dualnn.adaptive.resets import MAX_RESETS
from dualnn.adaptive.schemes import discretise
from dualnn.adaptive.slab import Diverged, SlabSolver
from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.evaluation.fields import Fields
from dualnn.pieces.piece import Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import Job

ADJOINT_ACCURACY = 1e-10
STALLED = 0.7
"""An iteration whose steps shrink less than this, twice, has come to rounding, …"""
USEFUL = 1e-2
"""… provided that they are below this share of its result."""
ROUNDING = 1e-11
"""A change below this share of the base state needs no digits."""


class _Slice:
    """One piece of a job's solution, linearised."""

    def __init__(self, solver: SlabSolver, pieces: Sequence[Piece], index: int) -> None:
        discretisation, self.before = solver.discretisation, pieces[index - 1] if index else None
        self.mesh = discretisation.marching(pieces[index])
        self.form: Form = discretisation.form(self.mesh, self.before)
        self.base = self.form.base(pieces[index])
        self.factors, scales = solver.linearised(self.form, self.base)
        self.weights = self.form.weights(scales)

    def changed(self, form: Form, offset: Array, accuracy: float) -> Piece:
        """The piece for a form with other data, whose residual is to be this one's `offset`."""

        def reset(change: Array) -> Array:
            return self.factors.reset(
                self.factors.respond(form.residual(self.base + change) - offset)
            )

        floor = ROUNDING * float(np.linalg.norm(self.weights * self.base))
        return form.piece(self.base + _fixed_point(reset, self.base, self.weights, accuracy, floor))

    def adjoint(self, cotangent: Array) -> Array:
        """λ, arranged as a residual."""

        def reset(own: Array) -> Array:
            return cotangent + self.form.adjoint(self.base, self.factors.transposed(own))

        found = _fixed_point(
            reset, self.base, 1 / self.weights, ADJOINT_ACCURACY, 0, self.form.felt
        )
        return self.factors.transposed(found)


def _fixed_point(
    reset: Callable[[Array], Array],
    like: Array,
    weights: Array,
    accuracy: float,
    floor: float,
    projected: Callable[[Array], Array] = np.asarray,
) -> Array:
    """The zero of a reset, to a relative `accuracy` in a weighted norm."""
    found, anderson, sizes = np.zeros_like(like), Anderson(weights), []
    for _ in range(MAX_RESETS):
        step = projected(reset(found))
        sizes.append(float(np.linalg.norm(weights * step)))
        found = found + anderson(found, step)
        whole = float(np.linalg.norm(weights * found))
        if sizes[-1] == 0:
            return found
        if len(sizes) > 1 and sizes[-1] * min(1, 2 * sizes[-1] / sizes[-2]) <= accuracy * whole:
            return found
        is_small = sizes[-1] <= USEFUL * whole + floor
        if len(sizes) > 2 and sizes[-1] > STALLED**2 * sizes[-3] and is_small:
            return found
    if not is_small:
        raise Diverged("the linearised equations could not be solved")
    return found


def varied(
    job: Job, solution: Solution, problems: Sequence[Problem], accuracy: float
) -> list[Fields]:
    """The solutions of slightly different problems, each change to a relative `accuracy`."""
    pieces, solver = solution.pieces, SlabSolver(discretise(job, solution.is_galerkin))
    others = [
        discretise(replace(job, problem=problem), solution.is_galerkin) for problem in problems
    ]
    found: list[list[Piece]] = [[] for _ in problems]
    for index in range(len(pieces)):
        own = _Slice(solver, pieces, index)
        offset = own.form.residual(own.base)
        for discretisation, done in zip(others, found, strict=True):
            discretisation.check_time()
            form = discretisation.form(own.mesh, done[-1] if done else None)
            done.append(own.changed(form, offset, accuracy))
    return [
        Fields(problem, list(map(partial(shifted, problem), done)) if is_pinned(problem) else done)
        for problem, done in zip(problems, found, strict=True)
    ]


def gradients(
    job: Job, solution: Solution, cotangents: Sequence[Array], tensors: Sequence[Tensor]
) -> list[Tensor]:
    """The gradients of Σ cotangents × the pieces' coefficients, by the problem's tensors."""
    pieces, solver = solution.pieces, SlabSolver(discretise(job, solution.is_galerkin))
    totals = list(map(torch.zeros_like, tensors))
    handed_back = np.zeros(())
    for index in reversed(range(len(pieces))):
        cotangent = cotangents[index] + handed_back
        if not cotangent.any():
            handed_back = np.zeros(())
            continue
        own = _Slice(solver, pieces, index)
        duals = own.adjoint(own.form.by_base(cotangent))
        earlier = torch.tensor(pieces[index - 1].coefficients, requires_grad=True)
        paired = sum(
            (
                _paired(job.problem, pairing, own.before, earlier)
                for pairing in own.form.pairing(own.base, duals)
            ),
            0 * earlier.sum(),
        )
        *found, back = torch.autograd.grad(
            paired, [*tensors, earlier], retain_graph=True, materialize_grads=True
        )
        totals, handed_back = list(map(torch.add, totals, found)), back.numpy()
    return totals


def _paired(problem: Problem, pairing: Pairing, before: Piece | None, earlier: Tensor) -> Tensor:
    """The part of a pairing that depends on tensors, or on the `earlier` slice's coefficients."""
    tensor: Callable[[Any], Tensor] = earlier.new_tensor
    tracked = set(map(Symbol, problem.values.tensors))
    pairs = [
        (term, weights)
        for term, weights in zip(pairing.terms, pairing.weights, strict=True)
        if pairing.state is None or problem.values.origins(term.free_symbols) & tracked
    ]
    if not pairs:
        return tensor(0.0)
    coordinates = list(map(tensor, pairing.coordinates))
    if pairing.state is None:
        assert before is not None
        points = torch.stack(torch.broadcast_tensors(*coordinates), dim=-1)
        state = before.at(points.flatten(0, -2), earlier).T.reshape(-1, *points.shape[:-1])
    else:
        state = tensor(pairing.state)
    inside = pairing.inside and (pairing.inside[0], tensor(pairing.inside[1]))
    normals = None if pairing.normals is None else list(map(tensor, pairing.normals))
    values = problem.system.evaluate(
        [term for term, _ in pairs], coordinates, state, inside, normals
    )
    sums = [(own * tensor(weights)).sum() for own, (_, weights) in zip(values, pairs, strict=True)]
    return torch.stack(sums).sum()
