"""A solution whose values autograd follows back to the problem's tensors and modules.

The adjoint gives the gradient, unless something moves that it cannot see: a face, a place or a
jump. A number then gets its derivative from differences, and a module is refused.
"""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import torch
from sympy import Symbol
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from dualnn.adaptive.pinning import is_pinned
from dualnn.analysis.problem import Problem
from dualnn.arrays import Array, as_array
from dualnn.errors import ConvergenceWarning, ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.gradients.changes import Direction
from dualnn.gradients.differences import Neighbours, derivative, on_same_meshes, solved_anew
from dualnn.gradients.motion import has_moving_jump, moved_in
from dualnn.gradients.resolution import resolved
from dualnn.gradients.sensitivity import gradients
from dualnn.gradients.sharpening import SLOPE_TOL, flatness, sharpened
from dualnn.results.solution import Solution
from dualnn.solving.budget import Budget
from dualnn.solving.job import DEFAULT_TOL, Job, single_threaded
from dualnn.status import OverBudget

SLACK, NOTABLE = 10, 1e-3
"""A derivative aims at a relative error of so many times the tolerance, and at most the other. One
with more than that gives a warning."""
NEARLY_ZERO = 1e-2
"""A place below this share of the domain, or as far above it, says nothing of its scale."""
PLACING = "it moves a place; give the module's result as a tensor parameter, or as a coordinate"

Backward = Callable[[Tensor], Sequence[Tensor]]
"""From the gradient by a result to those by the tensors on which it depends."""
Reading = Callable[[Fields, Mapping[str, Any]], Any]
"""The values of some fields at some coordinates."""


@dataclass(frozen=True, eq=False, repr=False)
class Differentiable(Solution):
    """Its values at tensor coordinates, and those without coordinates, have gradients."""

    _: KW_ONLY
    graph: "_Graph" = field(repr=False)

    def real_values(self, /, **coordinates: Any) -> dict[str, Any]:
        if not any(isinstance(value, Tensor) for value in coordinates.values()):
            return super().real_values(**coordinates)
        found = self.graph.fields[False].real_values(**coordinates)

        def reading(name: str, fields: Fields, at: Mapping[str, Any]) -> Any:
            return fields.real_values(**at).get(name, np.nan)

        return {
            name: self.graph.completed(values, partial(reading, name), coordinates, False)
            for name, values in found.items()
        }

    def evaluate(self, expression: str, /, **coordinates: Any) -> Any:
        has_tensor = any(isinstance(value, Tensor) for value in coordinates.values())
        if not isinstance(expression, str) or (coordinates.keys() - {"outside"} and not has_tensor):
            return super().evaluate(expression, **coordinates)
        placing, has_switch = moved_in(self.problem, expression)
        moves = has_switch or bool(placing)
        values = self.graph.fields[moves].evaluate(expression, **coordinates)
        for name in set(placing) - self.graph.numbers.keys():
            refusal = partial(_refuse, name, PLACING)
            values = values + _Linked.apply(
                torch.zeros_like(values), refusal, *self.problem.values.tensors[name]
            )
        return self.graph.completed(
            values, lambda fields, at: fields.evaluate(expression, **at), coordinates, moves
        )


def track(solution: Solution, budget: Budget, is_default: bool) -> Solution:
    """The same solution, as one with gradients. Only the default solver's can be had."""
    start = time.perf_counter()
    graph = _Graph(solution, budget, _refusal(solution, is_default))
    parts = {part.name: getattr(solution, part.name) for part in fields(solution)}
    parts["seconds"] += time.perf_counter() - start
    return Differentiable(**parts, graph=graph)


def _refusal(solution: Solution, is_default: bool) -> str:
    """Why there is no gradient at all, if there is none."""
    if not is_default:
        return (
            "Only the default solver is differentiable in parameters; leave out model and solver."
        )
    if solution.problem.to_fit:
        return "A fit is not differentiable in the other parameters; detach them."
    if not np.isfinite(solution.pieces[0].coefficients).all():
        return f"There is no solution to differentiate. {solution.message}"
    return ""


def _refuse(name: str, cause: str, gradient: Tensor) -> NoReturn:
    raise ProblemError(f"There is no gradient by '{name}': {cause}.")


def _obstacles(solution: Solution) -> dict[str, str]:
    """By the parameters whose gradient the adjoint cannot give: why not, and the remedy."""
    problem = solution.problem
    names = problem.values.tensors
    if is_pinned(problem):
        return dict.fromkeys(names, "a constant is fixed at a point; fix it by an integral(...)")
    if has_moving_jump(solution, names):
        cause = "a term jumps where a field passes some value; smooth the switch by tanh"
        return dict.fromkeys(names, cause)
    cause = "it moves a face, a shape, a place or a switch; smooth the switch by tanh, or detach it"
    return {name: cause for name in names if Symbol(name) in problem.shaping}


def _detached(problem: Problem) -> Problem:
    """With the values that its tensors and modules had in the solve, whatever an optimiser does."""
    values = {}
    for name, value in problem.parameters.items():
        if isinstance(value, Tensor | nn.Module):
            constant = problem.constants[Symbol(name)]
            values[name] = constant.item() if isinstance(value, Tensor) else constant.copy
    return problem.nudged(values)


def _direction(problem: Problem, name: str) -> Direction:
    """A number's own. One drawn at random stands for all those of a module's weights."""
    constant = problem.constants[Symbol(name)]
    if isinstance(constant, Tensor):
        value = float(constant.detach())
        return Direction(name, lambda step: value + step, abs(value), value == 0)

    def moved(step: float) -> nn.Module:
        module, generator = deepcopy(constant.copy), torch.Generator().manual_seed(0)
        for weight in map(module.get_parameter, constant.weights):
            way = torch.randn(weight.shape, generator=generator, dtype=weight.dtype)
            weight += step * (weight.square().mean().sqrt() or 1.0) * way
        return module

    layers = [weight for key, weight in constant.copy.named_parameters() if "bias" not in key]
    return Direction(name, moved, 1.0, not all(weight.any() for weight in layers))


class _Graph:
    """Ties a solution to its problem's tensors.

    `fields` has the tracked ones twice, by whether the expression to be evaluated moves something.
    If it does, all numbers are left to differences, and otherwise only those with `obstacles`.
    """

    def __init__(self, solution: Solution, budget: Budget, refusal: str) -> None:
        problem, self.refusal = solution.problem, refusal
        constants = {name: problem.constants[Symbol(name)] for name in problem.values.tensors}
        self.numbers = {k: value for k, value in constants.items() if isinstance(value, Tensor)}
        self.obstacles = {} if refusal else _obstacles(solution)
        tol = solution.tol or DEFAULT_TOL
        self.aim, self.errors = min(SLACK * tol, NOTABLE), dict[str, float]()
        plain = solution if refusal else replace(solution, problem=_detached(problem))
        tol = max(tol, solution.error_estimate)
        self.job = Job(plain.problem, tol=tol, budget=budget)
        if solution.whole and tol < 1 and not refusal:
            directions = [_direction(problem, k) for k in constants if k not in self.obstacles]
            job = replace(self.job, started=self.job.started - solution.seconds)
            if not problem.system.linear:
                plain = sharpened(job, plain, tol * flatness(plain)) or plain
            found = resolved(job, plain, directions, max(self.aim, min(tol, NOTABLE)))
            plain, self.errors = found.solution, dict(found.errors)
        self.solution, self._neighbours = plain, dict[str, Neighbours]()
        self.fields = {moves: self._tracked(problem, moves) for moves in (False, True)}

    def _differenced(self, moves: bool) -> list[str]:
        return [k for k in self.numbers if (moves or k in self.obstacles) and not self.refusal]

    def _tracked(self, problem: Problem, moves: bool) -> Fields:
        """With coefficients that the adjoint ties to all other tensors."""
        left_out = self._differenced(moves)
        if left_out:
            problem = problem.nudged({name: self.numbers[name].item() for name in left_out})
        numbers = {name: value for name, value in self.numbers.items() if name not in left_out}
        modules = [found for k, found in problem.values.tensors.items() if k not in self.numbers]
        weights = list({id(weight): weight for module in modules for weight in module}.values())
        pieces = self.solution.pieces
        flat = torch.tensor(np.concatenate([piece.coefficients.ravel() for piece in pieces]))
        backward = partial(self._by_adjoint, problem, list(numbers), weights)
        flat = _Linked.apply(flat, backward, *numbers.values(), *weights)
        parts = flat.split([piece.coefficients.size for piece in pieces])
        tracked = [part.view(p.coefficients.shape) for part, p in zip(parts, pieces, strict=True)]
        return Fields(problem, pieces, names=self.solution.names, tracked=tracked)

    def completed(
        self, values: Tensor, reading: Reading, coordinates: Mapping[str, Any], moves: bool
    ) -> Tensor:
        """Some values of the tracked fields, tied also to the numbers that those leave out."""
        if not (names := self._differenced(moves)):
            return values
        at = {k: as_array(v).copy() if isinstance(v, Tensor) else v for k, v in coordinates.items()}

        def backward(gradient: Tensor) -> list[Tensor]:
            weights = np.conj(gradient.numpy(force=True))
            slopes = (self._by_differences(name, reading, at, weights) for name in names)
            return [self.numbers[k].new_tensor(v) for k, v in zip(names, slopes, strict=True)]

        zeros = torch.zeros_like(values)
        return values + _Linked.apply(zeros, backward, *(self.numbers[name] for name in names))

    @torch.enable_grad()
    def _by_adjoint(
        self, problem: Problem, names: list[str], weights: list[Tensor], gradient: Tensor
    ) -> list[Tensor]:
        if self.refusal:
            raise ProblemError(self.refusal)
        for name in problem.values.tensors:
            if name in self.obstacles:
                _refuse(name, self.obstacles[name], gradient)
            self._warn_of(name, self.errors.get(name, 0.0))
        # New leaves, since one parameter may have been computed from another.
        leaves = {k: self.numbers[k].detach().requires_grad_() for k in names}
        budget = replace(self.job.budget, seconds=np.inf)
        solution = replace(self.solution, problem=problem.nudged(leaves))
        parts = gradient.split([piece.coefficients.size for piece in solution.pieces])
        cotangents = [
            piece.with_coefficients(part.numpy().reshape(piece.coefficients.shape))
            for part, piece in zip(parts, solution.pieces, strict=True)
        ]
        try:
            with single_threaded():
                job = Job(solution.problem, budget=budget)
                return gradients(job, solution, cotangents, [*leaves.values(), *weights])
        except (OverBudget, np.linalg.LinAlgError) as error:
            raise ProblemError(f"The solve has no gradient: {error}.") from None

    def _by_differences(
        self, name: str, reading: Reading, at: Mapping[str, Any], weights: Array
    ) -> float:
        """The derivative of Σ weights × values."""
        if not (used := weights != 0).any():
            return 0.0
        if name not in self._neighbours:
            self._neighbours[name] = self._neighbours_by(name)
        clock = replace(self.job, started=time.perf_counter())

        def terms(step: float) -> Array | None:
            if clock.overdue() or (fields := self._neighbours[name](step)) is None:
                return None
            try:
                with warnings.catch_warnings():  # a rough quadrature shows in the differences
                    warnings.simplefilter("ignore", ConvergenceWarning)
                    found = np.real(weights * reading(fields, at))[used]
            except ProblemError:  # the step has moved a place out of the domain
                return None
            return found if np.isfinite(found).all() else None

        size, length = abs(self.numbers[name].item()), min(self.solution.problem.box.lengths)
        slope, error = derivative(terms, size, self.aim) if size else (None, np.inf)
        if error > self.aim and not NEARLY_ZERO < size / length < 1 / NEARLY_ZERO:
            other = derivative(terms, length, self.aim)
            slope, error = other if other[1] < error else (slope, error)
        if slope is None:
            cause = self.obstacles.get(name, "detach it")
            if clock.overdue():
                cause = "each needs a solve of its own, so raise budget.seconds"
            raise ProblemError(
                f"There is no gradient by '{name}', as no accurate solution was found for values "
                f"near it within the budget; {cause}."
            )
        self._warn_of(name, max(error, self.errors.get(name, 0.0)))
        return float(slope.sum())

    def _neighbours_by(self, name: str) -> Neighbours:
        if name in self.obstacles:
            return solved_anew(self.job, self.solution, name)
        if self._with_slopes is None:
            self.errors[name] = np.inf
        return on_same_meshes(self.job, self._with_slopes or self.solution, name)

    @cached_property
    def _with_slopes(self) -> Solution | None:
        """The solution with the digits that a moving place or threshold needs."""
        tol = SLOPE_TOL * flatness(self.solution)
        return sharpened(self.job, self.solution, tol)

    def _warn_of(self, name: str, error: float) -> None:
        if error > NOTABLE:
            amount = f"may be off by {error:.0e} of its size" if error < 1 else "may be wrong"
            message = f"The gradient by '{name}' {amount}. The solution may have a kink in it, or "
            message += "its derivative may need more than the budget; smooth any switch or jump."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)


class _Linked(torch.autograd.Function):
    """Some values, whose gradient by some tensors a function gives."""

    @staticmethod
    def forward(context: Any, values: Tensor, backward: Backward, *tensors: Tensor) -> Tensor:
        context.gradients = backward
        return values.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *context.gradients(gradient.detach())
