"""A solution whose values autograd follows back to the problem's tensors and modules."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sympy import Symbol
from torch import Tensor
from torch.autograd.function import once_differentiable

from dualnn.adaptive.pinning import is_pinned
from dualnn.analysis.problem import Problem
from dualnn.errors import ProblemError
from dualnn.gradients.sensitivity import gradients
from dualnn.results.solution import Solution
from dualnn.solving.budget import Budget
from dualnn.solving.job import Job, single_threaded
from dualnn.status import OverBudget


def track(solution: Solution, budget: Budget, is_default: bool) -> Solution:
    """A solution with its coefficients as tensors. Only the default solver's have a gradient."""
    problem, pieces = solution.problem, solution.pieces
    scalars = {
        key: problem.constants[Symbol(key)]
        for key in problem.values.tensors
        if isinstance(problem.parameters[key], Tensor)
    }
    modules = [found for key, found in problem.values.tensors.items() if key not in scalars]
    weights = list({id(weight): weight for module in modules for weight in module}.values())
    job = Job(problem, budget=replace(budget, seconds=np.inf))
    backward = _Backward(job, solution, list(scalars), weights, _refusal(solution, is_default))
    flat = _Solved.apply(backward, *scalars.values(), *weights)
    parts = flat.split([piece.coefficients.size for piece in pieces])
    tracked = [part.view(p.coefficients.shape) for part, p in zip(parts, pieces, strict=True)]
    return replace(solution, tracked=tracked)


def _refusal(solution: Solution, is_default: bool) -> str:
    """Why there is no gradient, if there is none."""
    problem = solution.problem
    if not is_default:
        return (
            "Only the default solver is differentiable in parameters; leave out model and solver."
        )
    if problem.to_fit:
        return "A fit is not differentiable in the other parameters; detach them."
    if not np.isfinite(solution.pieces[0].coefficients).all():
        return f"There is no solution to differentiate. {solution.message}"
    if is_pinned(problem):
        return "A constant that is fixed at a point has no gradient; fix it by an integral(...)."
    for key in problem.values.tensors:
        if Symbol(key) in problem.shaping:
            return (
                f"'{key}' moves a face, a shape, a source or a switch, and the solve has no "
                "gradient by it; detach it, smooth the switch by tanh, or fit it as an unknown."
            )
    return ""


class _Backward:
    """From a gradient by all coefficients to those by the parameters `names` and the `weights`."""

    def __init__(
        self,
        job: Job,
        solution: Solution,
        names: list[str],
        weights: list[Tensor],
        refusal: str,
    ) -> None:
        self.job, self.solution, self.refusal = job, solution, refusal
        self.pieces = solution.pieces
        self.names, self.weights = names, weights

    @torch.enable_grad()
    def __call__(self, gradient: Tensor) -> list[Tensor]:
        if self.refusal:
            raise ProblemError(self.refusal)
        problem: Problem = self.job.problem
        # New leaves, since one parameter may have been computed from another.
        leaves = {k: problem.constants[Symbol(k)].detach().requires_grad_() for k in self.names}
        job = replace(self.job, problem=problem.nudged(leaves))
        parts = gradient.split([piece.coefficients.size for piece in self.pieces])
        cotangents = [
            part.numpy().reshape(piece.coefficients.shape)
            for part, piece in zip(parts, self.pieces, strict=True)
        ]
        try:
            with single_threaded():
                return gradients(job, self.solution, cotangents, [*leaves.values(), *self.weights])
        except (OverBudget, np.linalg.LinAlgError) as error:
            raise ProblemError(f"The solve has no gradient: {error}.") from None


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, backward: _Backward, *tensors: Tensor) -> Tensor:
        context.solved = backward
        return torch.tensor(np.concatenate([p.coefficients.ravel() for p in backward.pieces]))

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, *context.solved(gradient.detach())
