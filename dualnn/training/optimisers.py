"""Adam and L-BFGS, a round of steps at a time, on a loss that processes may share."""

import math
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from dualnn.errors import ConvexityError
from dualnn.training.objective import Objective, Stage

LOSS_SCALE = 1e12
"""torch's L-BFGS drops curvature below an absolute 1e-10, which an accurate fit is far beneath."""
HISTORY = 50
FINAL_LEARNING_RATE = 0.03
"""Over its steps, Adam's rate decays to this share of the first."""
ADAM_ROUND = 50
"""Adam's steps are cheap, so it takes so many between validations."""


class Optimiser:
    """One stage's optimiser. A round has `round_steps`."""

    round_steps: int
    _torch: Any

    def __init__(self, objective: Objective, stage: Stage) -> None:
        self.objective, self.stage = objective, stage
        self.parameters = objective.parameters(stage)
        self.gradient_norm = 0.0
        self.is_late: Callable[[], bool] = lambda: False  # slow steps ask this between them

    def descend(self, steps: range, setbacks: int) -> None:
        """Take these steps of the stage, after so many `setbacks` at the edge of convexity."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        return deepcopy(self._torch.state_dict())

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._torch.load_state_dict(deepcopy(state))

    def _loss_and_gradient(self) -> Tensor:
        """The loss followed by its gradient, summed over all processes."""
        loss = self.objective.loss(self.stage)
        gradients = torch.autograd.grad(loss, self.parameters, materialize_grads=True)
        summed = self.objective.processes.total(
            torch.cat([loss.detach()[None], *(part.flatten() for part in gradients)])
        )
        summed[0] += self.objective.penalty(self.stage)
        return summed

    def _set_gradient(self, gradient: Tensor, scale: float = 1.0) -> None:
        self.gradient_norm = float(gradient.norm())
        parts = gradient.split([parameter.numel() for parameter in self.parameters])
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.grad = scale * part.view_as(parameter)


class AdamSteps(Optimiser):
    def __init__(self, objective: Objective, stage: Stage) -> None:
        super().__init__(objective, stage)
        self._torch, self.round_steps = torch.optim.Adam(self.parameters), ADAM_ROUND

    def descend(self, steps: range, setbacks: int) -> None:
        for step in steps:
            decay = FINAL_LEARNING_RATE ** (step / self.stage.steps) / 2**setbacks
            self._torch.param_groups[0]["lr"] = self.stage.learning_rate * decay
            self._set_gradient(self._loss_and_gradient()[1:])
            self._torch.step()


class LBFGSSteps(Optimiser):
    def __init__(self, objective: Objective, stage: Stage) -> None:
        super().__init__(objective, stage)
        self.round_steps = objective.round_steps
        self._torch = torch.optim.LBFGS(
            self.parameters,
            line_search_fn="strong_wolfe",
            tolerance_grad=0,
            tolerance_change=0,
            history_size=HISTORY,
        )

    def descend(self, steps: range, setbacks: int) -> None:
        first: Tensor | None = None

        def closure() -> Tensor:
            nonlocal first
            if first is None:
                summed = first = self._loss_and_gradient()
            else:
                summed = self._walled(first)
            self._set_gradient(summed[1:], LOSS_SCALE)
            return LOSS_SCALE * summed[0]

        group = self._torch.param_groups[0]
        # A line search takes one or two evaluations, and the first of a round may take many.
        group["max_iter"], group["max_eval"] = len(steps), 3 * len(steps) + 20
        self._torch.step(closure)

    def _walled(self, first: Tensor) -> Tensor:
        """The loss and gradient; where they fail, a barrier above the round's `first` loss, from
        which the line search turns back."""
        try:
            summed = self._loss_and_gradient()
        except ConvexityError:
            summed = torch.full_like(first, math.nan)
        if summed.isfinite().all():
            return summed
        barrier = torch.zeros_like(first)
        barrier[0] = first[0] + first[0].abs() + 1
        return barrier
