"""−S of a free network on one slice, on a training rule and on a finer one that validates it."""

from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dualnn.dual.base_state import as_field, primal_values, reset_base
from dualnn.dual.functional import DualLoss, potential_weights
from dualnn.dual.output_layer import (
    design_matrix,
    minimise,
    output_weights,
    patch_features,
    patch_jets,
    set_output_weights,
)
from dualnn.dual.sliced_solver import Slice
from dualnn.errors import ConvexityError, TrainingError
from dualnn.nn.jets import Field
from dualnn.results.piecewise import Piece
from dualnn.results.solution import Solution
from dualnn.system.features import find_features
from dualnn.training.objective import Objective, Stage

DEFAULT_POINTS = (96, 32, 14)
"""Gauss points along each axis, by the number of axes."""
MAX_POINTS = (2_000, 12_000, 12_000)
GROWTH = 1.4
"""How much finer, along each axis, the validation rule and each refinement are."""
BASE_GAIN = 300
"""How much a richer base state must lower ‖U − Ū‖², to be worth the ripples that it brings."""
TRUSTED = 100
"""A nonlinear Lagrangian may have only a local minimum in U. Then −S is bounded below only near
the base state, and a loss this many times the linearised one means that training has left."""


class DualObjective(Objective):
    guarded = True
    round_steps = 10

    def __init__(
        self,
        part: Slice,
        weights: Any,
        bases: list[Field | int | None],
        points: int | None,
        ridge: float,
    ) -> None:
        problem, job, axes = part.problem, part.job, len(part.problem.axes)
        self.part, self.ridge, self.points = part, ridge, points or DEFAULT_POINTS[axes - 1]
        self.weights = potential_weights(problem.system, weights)
        statements = [*problem.equations, *problem.conditions]
        self.edges = [
            find_features(problem.system, statements, axis, 24).edges for axis in range(axes)
        ]
        self.kinks: list[float] = []
        self.level, self._losses = 0, dict[int, DualLoss]()
        job.budget.require(self._bytes(0), "use a smaller model or fewer solver.points")
        self.module = self.duals = job.model.build(problem, job.seed).to(job.device)
        fine = partial(self._loss, max(1, self._level_for(DEFAULT_POINTS[axes - 1])))
        with torch.no_grad():
            # The unit is about ½‖U − Ū‖², so that the loss starts at 0 and ends near −1.
            self.base, self.unit = None, np.inf
            for base in bases:
                if isinstance(base, int):
                    base = as_field(reset_base(part, base, self.duals, fine, self._first_solve))
                loss = fine(base)
                loss.linear = True
                self._first_solve(loss)
                if (unit := abs(float(self._value(loss))) or 1.0) < self.unit / BASE_GAIN:
                    self.base, self.unit = base, unit
            if self.unit == np.inf:
                raise TrainingError("The loss is not finite at the start; check the data and base.")
            self.duals.scales *= self.unit**0.5
            set_output_weights(self.duals, 0 * output_weights(self.duals))

    def _level_for(self, points: int) -> int:
        return int(np.ceil(np.log(points / self.points) / np.log(GROWTH)))

    def _first_solve(self, loss: DualLoss) -> None:
        """Scale each dual so that its features have a mean stiffness of 1, and solve."""
        layers = self.duals.output_layers()
        set_output_weights(self.duals, 0 * output_weights(self.duals))
        design = design_matrix(loss, self.duals, patch_features(loss, self.duals))[0]
        stiffness = (design**2).sum(0).split([len(network.weight) for network in layers])
        self.duals.scales /= torch.stack([part.mean() for part in stiffness]).sqrt()
        minimise(loss, self.duals, patch_features(loss, self.duals), self.ridge)

    def _rule(self, level: int) -> tuple[list[Any], list[int]]:
        """Each axis's edges and order. Cells end at moving knots, so that one axis is exact."""
        box, count = self.part.problem.box, self.points * GROWTH**level
        edges = [
            np.union1d(line, np.linspace(line[0], line[-1], 1 + int(np.ceil(count / 48))))
            for line in self.edges
        ]
        orders = [
            max(int(np.ceil(count / (len(line) - 1))), (2 if len(line) == 2 else 6) + level)
            for line in edges
        ]
        if self.kinks:
            edges[0] = np.union1d(edges[0], box.lower[0] + box.lengths[0] * np.array(self.kinks))
            orders[0] = min(orders[0], 12 + level)
        return edges, orders

    def _count(self, level: int) -> float:
        return float(np.prod([(len(e) - 1) * n for e, n in zip(*self._rule(level), strict=True)]))

    def _bytes(self, level: int) -> float:
        problem, model = self.part.problem, self.part.job.model
        columns = len(problem.system.duals) * model.size(problem)
        layers = getattr(model, "depth", 1)
        rows = self._count(level + 1) * (1 + len(problem.axes)) * 3 ** len(problem.periodic)
        return 8 * columns * (10 * layers * rows + columns * (3 + 100 * (layers - 1)))

    def _loss(self, level: int, base: Field | None) -> DualLoss:
        edges, orders = self._rule(level)
        problem, weights, device = self.part.problem, self.weights, self.part.job.device
        return DualLoss(
            problem, weights=weights, base=base, cells=edges, order=orders, device=device
        )

    def _shared_loss(self, level: int) -> DualLoss:
        kinks = [place for network in self.duals.output_layers() for place in network.kinks()]
        if kinks != self.kinks:
            self.kinks, self._losses = kinks, {}
        if level not in self._losses:
            self._losses[level] = self._loss(level, self.base).sharded()
        return self._losses[level]

    def use_level(self, level: int) -> bool:
        many = self._count(level) > MAX_POINTS[len(self.edges) - 1]
        if level and (many or self._bytes(level) > self.part.job.budget.memory):
            return False
        self.level, self._losses = level, {}
        return True

    def parameters(self, stage: Stage) -> list[nn.Parameter]:
        solved = {id(net.weight) for net in self.duals.output_layers() if stage.kind == "varpro"}
        return [parameter for parameter in self.duals.parameters() if id(parameter) not in solved]

    def loss(self, stage: Stage) -> Tensor:
        loss = self._shared_loss(self.level)
        features = patch_features(loss, self.duals)
        if stage.kind == "varpro":
            # At the solved output weights, the gradient needs no derivative of the solve.
            minimise(loss, self.duals, features, self.ridge * self.unit)
        value = loss.of_jets(patch_jets(loss, self.duals, features)) / self.unit
        if not loss.linear and loss.total(value) < -TRUSTED:
            raise ConvexityError("The dual fields have left the neighbourhood of the base state.")
        return value

    def penalty(self, stage: Stage) -> float:
        weights = output_weights(self.duals).detach()
        return self.ridge * float(weights @ weights) / 2 if stage.kind == "varpro" else 0.0

    def validation(self) -> Tensor:
        return self._value(self._shared_loss(self.level + 1)) / self.unit

    def _value(self, loss: DualLoss) -> Tensor:
        return loss.of_jets(patch_jets(loss, self.duals, patch_features(loss, self.duals)))

    def solution(self, state: dict[str, Any], loss: float, points: int) -> Solution:
        """The primal fields of a state of the networks, sampled at about so many points."""
        duals, box = deepcopy(self.duals), self.part.problem.box
        duals.load_state_dict(state)
        kinks = [place for network in duals.output_layers() for place in network.kinks()]
        edges = [box.lower[0] + box.lengths[0] * np.array(kinks)] if kinks else self.edges
        primal = partial(primal_values, self._loss(0, self.base), duals)
        piece = Piece.sample(self.part.kept.system, primal, edges, points)
        unknowns = sum(parameter.numel() for parameter in duals.parameters())
        return Solution(
            self.part.kept, [piece], unknowns=unknowns, loss=loss * self.unit, model=duals
        )
