"""−S of a free network on one slice, on a training rule and on a finer one that validates it."""

from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dualnn.analysis.features import find_features
from dualnn.dual.base_state import as_field, reset_base
from dualnn.dual.functional import DualLoss, Lagrangian, potential_weights
from dualnn.dual.output_layer import (
    Jets,
    design_matrix,
    loss_value,
    minimise,
    output_weights,
    patch_features,
    patch_jets,
    primal_function,
    primal_values,
    ridged_factor,
    set_output_weights,
    weighted_adjoint,
)
from dualnn.dual.rules import DENSITY, Rules
from dualnn.errors import ConvexityError, TrainingError
from dualnn.nn.jacobians import recording, taped_jacobian
from dualnn.nn.jets import Field, in_numpy
from dualnn.nn.models import KAN, MLP, Model
from dualnn.pieces.sampling import sampled
from dualnn.pieces.storage import from_state
from dualnn.results.solution import Solution
from dualnn.solving.budget import with_overhead
from dualnn.solving.windows import Slice
from dualnn.training import records
from dualnn.training.gauss_newton import gram
from dualnn.training.objective import Objective, QuadraticModel, Stage
from dualnn.training.stopping import error_against_reference, step_seconds

PROJECTED = ("varpro", "gauss_newton")
"""The optimisers that leave the output layers to the closed form."""
SOLVE_COST = 4
"""With those solves, an entry of the Jacobian costs so many times one of plain values."""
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
        model: Model,
        weights: Any,
        bases: list[Field | int | None],
        points: int | None,
        ridge: float,
    ) -> None:
        problem, job, axes = part.problem, part.job, len(part.problem.axes)
        self.part, self.ridge, self.points = part, ridge, points or DEFAULT_POINTS[axes - 1]
        self.weights = potential_weights(problem.system, weights)
        plane = [] if problem.region is None else problem.region.plane  # its mesh sees the data
        self.edges = [
            find_features(
                problem.system, [] if axis in plane else problem.statements, axis, 24
            ).edges
            for axis in range(axes)
        ]
        self.processes, record = job.processes, records.starting_record(part, "dual", job.model)
        self.model = model if record is None else records.model_of(record)
        self.kinks: list[float] = []
        self.level, self._losses = 0, dict[int, DualLoss]()
        job.budget.require(self._bytes(0), "use a smaller model or fewer solver.points")
        self.module = self.duals = self.model.build(problem, job.seed).to(job.device)
        if record is not None:
            records.load_weights(self.duals, record["state"])
        fine = partial(self._loss, max(1, self._level_for(DEFAULT_POINTS[axes - 1])))
        with torch.no_grad():
            # The unit is about ½‖U − Ū‖², so that the loss starts at 0 and ends near −1.
            self.base, self.base_piece, self.unit = None, None, np.inf
            earlier = None
            if record is not None and record["base"] and len(bases) > 1:
                earlier = from_state(record["base"])  # its hidden layers have learned the rest
                bases = [as_field(earlier)]
            for base in bases:
                piece = earlier
                if isinstance(base, int):
                    piece = reset_base(part, base, self.duals, fine, self._first_solve)
                    base = as_field(piece)
                loss = fine(base)
                loss.linear = True
                self._first_solve(loss)
                if (
                    unit := abs(float(loss_value(loss, self.duals))) or 1.0
                ) < self.unit / BASE_GAIN:
                    self.base, self.base_piece, self.unit = base, piece, unit
            if self.unit == np.inf:
                raise TrainingError("The loss is not finite at the start; check the data and base.")
            self.duals.scales *= self.unit**0.5
            set_output_weights(self.duals, 0 * output_weights(self.duals))
            if record is not None:  # the output layers of a start belong to its own base state
                self._solve_outputs(self._shared_loss(0))

    def _solve_outputs(self, loss: DualLoss) -> Jets:
        features = patch_features(loss, self.duals)
        minimise(loss, self.duals, features, self.ridge * self.unit)
        return features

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
        return Rules(self.part.problem, *self._rule(level)).size

    def _bytes(self, level: int) -> float:
        problem, model = self.part.problem, self.model
        columns = len(problem.system.duals) * model.size(problem)
        layers = getattr(model, "depth", None) or 2 if isinstance(model, MLP | KAN) else 1
        rows = self._count(level + 1) * (1 + len(problem.axes)) * 3 ** len(problem.periodic)
        return 8 * columns * (10 * layers * rows + columns * (3 + 100 * (layers - 1)))

    def _loss(self, level: int, base: Field | None) -> DualLoss:
        edges, orders = self._rule(level)
        problem, weights, device = self.part.problem, self.weights, self.part.job.device
        return DualLoss(
            problem, weights=weights, base=base, cells=edges, order=orders, device=device
        )

    def _shared_loss(self, level: int) -> DualLoss:
        if (kinks := self.duals.kinks()) != self.kinks:
            self.kinks, self._losses = kinks, {}
        if level not in self._losses:
            self._losses[level] = self._loss(level, self.base).sharded(self.processes)
        return self._losses[level]

    def curves(self) -> dict[str, float]:
        return {"training/refinements": self.level}

    def use_level(self, level: int) -> bool:
        density = 1 if self.part.problem.region is None else DENSITY
        many = self._count(level) > density * MAX_POINTS[len(self.edges) - 1]
        budget = self.part.job.budget
        if level and (many or with_overhead(self._bytes(level), budget) > budget.memory):
            return False
        self.level, self._losses = level, {}
        return True

    def parameters(self, stage: Stage) -> list[nn.Parameter]:
        outputs = self.duals.output_layers() if stage.kind in PROJECTED else []
        solved = {id(network.weight) for network in outputs}
        return [parameter for parameter in self.duals.parameters() if id(parameter) not in solved]

    def loss(self, stage: Stage) -> Tensor:
        loss = self._shared_loss(self.level)
        # At the solved output weights, the gradient needs no derivative of the solve.
        solved = stage.kind in PROJECTED
        features = self._solve_outputs(loss) if solved else patch_features(loss, self.duals)
        return self._trusted(loss, patch_jets(loss, self.duals, features))

    def _trusted(self, loss: DualLoss, jets: list[Tensor]) -> Tensor:
        value = loss.of_jets(jets) / self.unit
        if not loss.linear and loss.total(value) < -TRUSTED:
            raise ConvexityError("The dual fields have left the neighbourhood of the base state.")
        return value

    def penalty(self, stage: Stage) -> float:
        weights = output_weights(self.duals).detach()
        return self.ridge * float(weights @ weights) / 2 if stage.kind in PROJECTED else 0.0

    def linearised(self, stage: Stage) -> QuadraticModel:
        """With J = ∂U_H/∂θ for the hidden layers, less what the output layers can make up for."""
        loss, parameters = self._shared_loss(self.level), self.parameters(stage)
        with recording(self.duals) as tape:
            features = self._solve_outputs(loss)
            jets = patch_jets(loss, self.duals, features)
            value = self._trusted(loss, jets)
            with torch.no_grad():
                found = list(map(loss.minimiser, loss.patches, jets))
                adjoint = torch.cat(
                    [weighted_adjoint(loss, *p) for p in zip(loss.patches, found, strict=True)], 2
                )
            rows = (adjoint * torch.cat(jets, 1)).sum((1, 3))
            jacobian = torch.cat([taped_jacobian(tape, row, parameters) for row in rows])
            gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
        with torch.no_grad():
            per_dual = [torch.cat(by_patch, 1) for by_patch in zip(*features, strict=True)]
            columns = [
                torch.einsum("mkn,knf->mnf", adjoint[..., i], dual_features)
                for i, dual_features in enumerate(per_dual)
            ]
            design, ridge = torch.cat(columns, 2).flatten(0, 1), self.ridge * self.unit
            factor = ridged_factor(loss.total(design.T @ design), ridge)
            outputs = torch.cholesky_solve(loss.total(design.T @ jacobian), factor)
            matrix = loss.total(gram([jacobian - design @ outputs], jacobian[0]))
            matrix += ridge * outputs.T @ outputs
        self.work += step_seconds(
            len(jacobian) * self.processes.count, sum(outputs.shape), SOLVE_COST
        )
        before = [tensor.detach() for tensor in jets]
        penalty = self.penalty(stage)
        level = float(loss.total(value.detach())) + penalty

        def gain() -> float:
            now = self._shared_loss(self.level)
            after = patch_jets(now, self.duals, self._solve_outputs(now))
            if now is not loss or not loss.linear:
                return level - float(now.total(self._trusted(now, after))) - self.penalty(stage)
            rise = loss.total(_rise(loss, found, before, after)) / self.unit
            return penalty - self.penalty(stage) - float(rise)

        gradient = loss.total(torch.cat([tensor.flatten() for tensor in gradients]))
        return QuadraticModel(matrix / self.unit, gradient, gain)

    def error(self, enough: float) -> float:
        fields = partial(primal_values, self._loss(0, self.base), self.duals)
        return error_against_reference(self, fields, self.part, enough)

    def validation(self) -> Tensor:
        return loss_value(self._shared_loss(self.level + 1), self.duals) / self.unit

    def solution(self, state: dict[str, Any], loss: float, points: int) -> Solution:
        """The primal fields of a state of the networks, sampled at about so many points."""
        duals, box = deepcopy(self.duals), self.part.problem.box
        duals.load_state_dict(state)
        kinks = duals.kinks()
        edges = [box.lower[0] + box.lengths[0] * np.array(kinks)] if kinks else self.edges
        primal = primal_function(self._loss(0, self.base), duals)
        piece = sampled(self.part.kept.system, primal, edges, points)
        unknowns = sum(parameter.numel() for parameter in duals.parameters())
        base, given = self.base_piece, self.base
        if base is None and given is not None:  # a user's function, which a checkpoint cannot hold
            base = sampled(self.part.problem.system, in_numpy(given, self.part.job.device))
        record = records.of_dual(self.part, self.model, duals, self.weights, base)
        return Solution(
            self.part.kept,
            [piece],
            unknowns=unknowns,
            loss=loss * self.unit,
            model=duals,
            networks=(record,),
        )


def _rise(
    loss: DualLoss, found: list[Lagrangian], before: list[Tensor], after: list[Tensor]
) -> Tensor:
    """The change in a linear problem's −S, from that of the jets. Two values of −S would cancel."""
    total = loss.weights.new_zeros(())
    for patch, lagrangian, old, new in zip(loss.patches, found, before, after, strict=True):
        change = new - old
        adjoint = (lagrangian.adjoint * change).sum((1, 3)).T
        density = (lagrangian.value * change).sum((0, 2)) + (
            adjoint**2 / loss.potential(patch)
        ).sum(1) / 2
        total = total + patch.weights @ density
    return total
