"""A PINN that fits measurements: the unknowns are trained too, and the misfit joins its loss."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Symbol
from torch import Tensor, nn

from dualnn.adaptive.assessment import SOLVABLE_TOL
from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import magnitude
from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.evaluation.outputs import predicted
from dualnn.fitting.noise import as_units, estimated, spreads
from dualnn.fitting.variables import Variables
from dualnn.language.data.splines import Spline
from dualnn.language.expressions import NONLOCAL
from dualnn.nn.layers import Affine
from dualnn.results.solution import Solution
from dualnn.solving.job import Job
from dualnn.training.collocation import Collocation, Group
from dualnn.training.strong_form import Residual

MOST_MEASUREMENTS = 4000
"""Of more in one series, so many are drawn."""
LIGHTEST = 0.03
"""A series' residuals count at least this share of another's, or training would neglect the
unknowns that it alone determines."""
SMOOTHING = 1e-4
"""The weight of a function's squared second differences, in units of its size."""


class UnknownLayers(nn.Module):
    """Each unknown is its first guess plus its size times the output of a layer, within its bounds.

    A constant's layer has the input 1, and a function's has its B-splines.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.variables, self.bounds = Variables.first(problem), problem.bounds
        sizes = self.variables.sizes(self.variables.vector)
        self.sizes = {name: sizes[span.start] or 1.0 for name, span in self.variables.spans.items()}
        self.layers = nn.ModuleList(
            Affine(torch.zeros(span.stop - span.start, 1, dtype=torch.float64))
            for span in self.variables.spans.values()
        )

    def layer(self, name: str) -> Any:
        return self.layers[list(self.sizes).index(name)]

    def combined(self, name: str, inputs: Tensor) -> Tensor:
        """Inputs (N, coefficients) times an unknown's coefficients, (N,)."""
        first = inputs.new_tensor(self.variables.vector[self.variables.spans[name]])
        return inputs @ first + self.sizes[name] * self.layer(name)(inputs)[:, 0]

    def at(self, points: Tensor) -> dict[Symbol, Any]:
        """What stands for each unknown at some points (N, axes)."""
        return {
            Symbol(name): _TrainedFunction(self, name, estimate)
            if isinstance(estimate, Spline)
            else self.combined(name, points.new_ones(len(points), 1)).clamp(*self.bounds[name])
            for name, estimate in self.variables.estimates.items()
        }

    def roughness(self) -> list[Tensor]:
        like = self.layers[0].weight
        assert isinstance(like, Tensor)
        return [
            SMOOTHING**0.5
            / self.sizes[name]
            * self.combined(name, like.new_tensor(spline.roughness()))
            for name, spline in self.variables.splines.items()
        ]

    def estimates(self) -> dict[str, float | Spline]:
        changes = [
            size * self.layer(k).weight.numpy(force=True)[:, 0] for k, size in self.sizes.items()
        ]
        return self.variables.values(
            (self.variables.vector + np.concatenate(changes)).clip(*self.variables.bounds)
        )


class _TrainedFunction:
    """An unknown function, or a derivative of it, as the expressions' evaluation takes it."""

    def __init__(self, layers: UnknownLayers, name: str, spline: Spline) -> None:
        self.layers, self.name, self.spline = layers, name, spline

    def differentiated(self, index: int) -> "_TrainedFunction":
        return _TrainedFunction(self.layers, self.name, self.spline.differentiated(index))

    def tracked(self, *arguments: Tensor) -> Tensor:
        lines = torch.broadcast_tensors(*arguments)
        arrays = [line.numpy(force=True) for line in lines]
        design = lines[0].new_tensor(self.spline.design(*arrays))
        for index, line in enumerate(lines):
            if line.requires_grad:
                derivatives = line.new_tensor(self.spline.differentiated(index).design(*arrays))
                design = design + derivatives * (line - line.detach()).reshape(-1, 1)
        values = self.layers.combined(self.name, design).reshape(lines[0].shape)
        return values if self.spline.orders else values.clamp(*self.layers.bounds[self.name])


def check_pinn_can_fit(problem: Problem) -> None:
    for name, unknown in problem.to_fit.items():
        if Symbol(name) in problem.shaping:
            raise ProblemError(
                f"A PINN fits no unknown that moves a face, a shape or a switch, as "
                f"'{unknown.label}' does; use the default solver."
            )
    for series in problem.series:
        if problem.measured(series.name).has(*NONLOCAL):
            raise ProblemError(
                f"A PINN fits only values at points, and not '{series.name}'; leave it out."
            )


def _noises(job: Job) -> list[Array]:
    """Each reading's standard deviation, by series, but for a common factor. Where none is stated,
    it is that about the default solver's fit, since a network may bend to follow the noise."""
    series = job.problem.series
    units, counts = np.ones(len(series)), np.array([len(s.values) for s in series])
    if len(series) > 1 and series[0].sigmas is None:
        units = spreads(series)
        if job.reference is not None and (fit := job.reference(SOLVABLE_TOL)).whole:
            squares = np.array([np.sum((predicted(fit, s) - s.values) ** 2) for s in series])
            freedoms = counts * (1 - len(job.problem.to_fit) / counts.sum())
            units = as_units(estimated(squares, freedoms)[0], series, fit.error_estimate)
    return [
        unit * (np.ones(count) if s.sigmas is None else s.sigmas)
        for s, unit, count in zip(series, units, counts, strict=True)
    ]


class InverseCollocation(Collocation):
    """Readings weigh by their noise. The series that then weighs most does so as a condition."""

    def __init__(self, *arguments: Any, **keys: Any) -> None:
        super().__init__(*arguments, **keys)
        self.unknowns = UnknownLayers(self.part.problem).to(self.part.job.device)
        self.module = nn.ModuleDict({"network": self.network, "unknowns": self.unknowns})

    @cached_property
    def _measured(self) -> list[tuple[Residual, Array]]:
        """For each series, its residual and the factors (n,) on its rows."""
        problem, residuals, factors = self.part.problem, [], []
        for series, noise in zip(problem.series, _noises(self.part.job), strict=True):
            residual = self.form.of_measured(problem.measured(series.name))
            size = magnitude(problem, residual.size)
            residuals.append(replace(residual, size=sympy.Float(size)))
            factors.append(len(noise) ** 0.5 * size / noise)  # a group takes the mean of its rows
        means = np.array([np.sqrt(np.mean(rows**2)) for rows in factors])
        scales = np.maximum(means / means.max(), LIGHTEST) / means
        return list(zip(residuals, map(np.multiply, scales, factors), strict=True))

    def _groups(self, inside: Tensor, draw: int) -> list[Group]:
        problem, groups = self.part.problem, super()._groups(inside, draw)
        for series, (residual, shares) in zip(problem.series, self._measured, strict=True):
            chosen = np.random.default_rng(draw).permutation(len(series.values))[:MOST_MEASUREMENTS]
            sample = series.only(chosen := np.sort(chosen))
            points = problem.domain.scattered(np.full((len(sample.values), len(problem.axes)), 0.5))
            for axis, line in sample.points.items():
                points[:, problem.box.axes.index(axis)] = line
            group = self._group([residual], [inside.new_tensor(points)], self.weight)
            factors = self.processes.rows(inside.new_tensor(shares[chosen]))
            values = self.processes.rows(inside.new_tensor(sample.values))
            groups.append(
                replace(group, sqrt_weights=group.sqrt_weights * factors, measured=values)
            )
        return groups

    def _constants(self, points: Tensor) -> dict[Symbol, Any]:
        return self.unknowns.at(points)

    def _parts(self, groups: Sequence[Group]) -> list[Any]:
        def penalties() -> list[Tensor]:
            return [penalty / self.processes.count**0.5 for penalty in self.unknowns.roughness()]

        return [*super()._parts(groups), penalties]

    def curves(self) -> dict[str, float]:
        found = self.unknowns.estimates().items()
        return {f"unknowns/{name}": value for name, value in found if not isinstance(value, Spline)}

    def solution(self, state: dict[str, Any], loss: float, points: int) -> Solution:
        module = deepcopy(self.module, {id(self.unknowns.variables): self.unknowns.variables})
        module.load_state_dict(state)
        network, unknowns = module.children()
        assert isinstance(unknowns, UnknownLayers)
        problem = self.part.kept.nudged(unknowns.estimates())
        found = self._solution_of(network, problem, loss, points)
        misses = [
            (predicted(found, series) - series.values)
            / (1 if series.sigmas is None else series.sigmas)
            for series in problem.series
        ]
        return replace(found, misfit=float(np.sqrt(np.mean(np.concatenate(misses) ** 2))))
