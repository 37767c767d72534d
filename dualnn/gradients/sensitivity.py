"""Derivatives of the default solver's solution by a problem's constants, on its own meshes.

A slice's base state c makes the reset P r(c) of its residual r vanish. With J the derivative of r,
a change b in the residual moves c by the s for which P(Js + b) = 0. The adjoint gives g·s for all b
at once, as λ·b with λ = Pᵀy and Jᵀλ = −g.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from sympy import Symbol
from torch import Tensor

from dualnn.adaptive.pinning import is_pinned, shifted
from dualnn.adaptive.planning import discretisation_of
from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.reversal import as_marched, mirrored_pieces
from dualnn.fem.form import Form, Pairing
from dualnn.linalg.anderson import Anderson
from dualnn.linalg.inverse import Step
from dualnn.pieces.conversion import modes_on
from dualnn.pieces.piece import Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import Job
from dualnn.stepping.choice import scheme_for
from dualnn.stepping.newton import Diverged, iterate
from dualnn.stepping.resets import MAX_RESETS
from dualnn.stepping.stepper import Stepper

ADJOINT_ACCURACY = 1e-10
"""So fine that the mesh alone decides the error of a gradient."""
STALLED = 0.7
"""An iteration whose steps shrink less than this, twice, has come to rounding, …"""
USEFUL = 1e-2
"""… provided that they are below this share of its result."""
ROUNDING = 1e-11
"""A change below this share of the base state needs no digits."""


class _LinearSlice:
    """One piece of a job's solution, linearised."""

    def __init__(self, stepper: Stepper, pieces: Sequence[Piece], index: int) -> None:
        discretisation = discretisation_of(
            stepper.scheme.job.problem, pieces[index], is_marched=True
        )
        self.form = stepper.form(discretisation, pieces[index - 1] if index else None)
        self.base = self.form.base(pieces[index])
        self.inverse, scales = stepper.linearised(self.form, self.base)
        self.weights = self.form.weights(scales)

    def changed(self, problem: Problem, before: Piece | None, accuracy: float) -> Piece:
        """The piece for other constants and another slice before, with the same residual."""
        form = Form(problem.system, self.form.assembly, self.form.discretisation, before)

        def reset(change: Array) -> Array:
            return -self.inverse.solve(form.residual(self.base + change) - self._residual)

        floor = ROUNDING * float(np.linalg.norm(self.weights * self.base))
        return form.piece(self.base + _zero_of(reset, self.base, self.weights, accuracy, floor))

    @cached_property
    def _residual(self) -> Array:
        return self.form.residual(self.base)

    def adjoint(self, cotangent: Array) -> Array:
        """λ, arranged as a residual."""

        def duals(state: Array) -> Array:
            return -self.inverse.solve(state, transposed=True)

        def reset(state: Array) -> Array:
            return cotangent + self.form.adjoint(self.base, duals(state))

        return duals(_zero_of(reset, self.base, 1 / self.weights, ADJOINT_ACCURACY, 0))


def _zero_of(
    reset: Callable[[Array], Array], like: Array, weights: Array, accuracy: float, floor: float
) -> Array:
    """The zero of a linear `reset`, to a relative `accuracy` in a weighted norm. Steps below the
    `floor` need no digits."""
    anderson, sizes = Anderson(weights), list[float]()

    def accepted(state: Array, change: Array) -> Array:
        sizes.append(float(np.linalg.norm(weights * change)))
        return anderson(state, change)

    def is_finished(state: Array) -> bool:
        norm = float(np.linalg.norm(weights * state))
        if sizes[-1] == 0:
            return True
        if len(sizes) > 1 and sizes[-1] * min(1, 2 * sizes[-1] / sizes[-2]) <= accuracy * norm:
            return True
        is_small = sizes[-1] <= USEFUL * norm + floor
        if len(sizes) == MAX_RESETS and not is_small:
            raise Diverged("the linearised equations could not be solved")
        return is_small and len(sizes) > 2 and sizes[-1] > STALLED**2 * sizes[-3]

    return iterate(np.zeros_like(like), lambda state: Step(reset(state)), accepted, is_finished)[0]


def varied(
    job: Job, solution: Solution, changes: Sequence[Mapping[str, Any]], accuracy: float
) -> list[Fields]:
    """The solutions with slightly other values of some names, each change to a relative
    `accuracy`."""
    marched = as_marched(solution)
    stepper = Stepper(scheme_for(replace(job, problem=marched.problem), solution.scheme))
    problems = [marched.problem.nudged(values) for values in changes]
    found: list[list[Piece]] = [[] for _ in problems]
    for index in range(len(marched.pieces)):
        linearised = _LinearSlice(stepper, marched.pieces, index)
        for problem, done in zip(problems, found, strict=True):
            stepper.scheme.check_time()
            done.append(linearised.changed(problem, done[-1] if done else None, accuracy))
    if is_pinned(marched.problem):
        found = [
            [shifted(p, piece) for piece in done] for p, done in zip(problems, found, strict=True)
        ]
    if marched is solution:
        return list(map(Fields, problems, found))
    return [
        Fields(
            solution.problem.nudged(values),
            mirrored_pieces(done, marched.problem, solution.problem),
        )
        for values, done in zip(changes, found, strict=True)
    ]


def gradients(
    job: Job, solution: Solution, cotangents: Sequence[Piece], tensors: Sequence[Tensor]
) -> list[Tensor]:
    """The gradients of Σ cotangents × the pieces' coefficients, by the problem's tensors."""
    marched = as_marched(solution)
    if marched is not solution:
        cotangents = mirrored_pieces(cotangents, solution.problem, marched.problem)
    job = replace(job, problem=marched.problem)
    pieces, stepper = marched.pieces, Stepper(scheme_for(job, solution.scheme))
    totals = list(map(torch.zeros_like, tensors))
    handed_back = np.zeros(())
    for index in reversed(range(len(pieces))):
        cotangent = cotangents[index].coefficients + handed_back
        if not cotangent.any():
            handed_back = np.zeros(())
            continue
        linearised = _LinearSlice(stepper, pieces, index)
        form = linearised.form
        by_modes = modes_on(form.discretisation, pieces[index].with_coefficients(cotangent))
        duals = linearised.adjoint(form.assembly.modes_transposed(by_modes))
        earlier = torch.tensor(pieces[index - 1].coefficients, requires_grad=True)
        paired = sum(
            (
                _paired(job.problem, pairing, form.before, earlier)
                for pairing in form.pairings(linearised.base, duals)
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
    sums = [
        (value * tensor(weights)).sum() for value, (_, weights) in zip(values, pairs, strict=True)
    ]
    return torch.stack(sums).sum()
