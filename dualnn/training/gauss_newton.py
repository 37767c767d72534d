"""Damped Gauss-Newton steps (Levenberg-Marquardt), with geodesic acceleration."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from dualnn.errors import ConvexityError
from dualnn.training.objective import Objective, QuadraticModel, Stage
from dualnn.training.optimisers import Optimiser

ROUND_STEPS = 10
STRIPS = 4
FIRST_DAMPING = 1e-3
LEAST_DAMPING = 1e-17
"""The damping as a share of the matrix's largest diagonal entry, at first and at least."""
RELAXING, STIFFENING = 3.0, 2.0
"""The damping falls by the one after a step, and rises by a growing power of the other after a
failed trial. A failed trial is cheap beside a Jacobian."""
MAX_TRIALS = 10
PROBE = 0.1
"""The residuals' curvature is measured over this share of a step."""
LARGEST_BEND = 0.75
"""A step is refused if its second-order part is more than this share of the first-order one."""
LONGEST_STEP = 1.0
"""The root mean square of a step, at most. A longer one can send hidden weights out of range."""


class GaussNewtonSteps(Optimiser):
    """The damping is the optimiser's only memory."""

    round_steps = ROUND_STEPS

    def __init__(self, objective: Objective, stage: Stage) -> None:
        super().__init__(objective, stage)
        self.damping = FIRST_DAMPING

    def state_dict(self) -> dict[str, Any]:
        return {"damping": self.damping}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.damping = state["damping"]

    def descend(self, steps: range, setbacks: int) -> None:
        for _ in steps:
            model = self.objective.linearised(self.stage)
            self.gradient_norm = float(model.gradient.norm())
            with torch.no_grad():
                if not self._step(model) or self.is_late():
                    return

    def _move_to(self, vector: Tensor) -> None:
        parts = vector.split([parameter.numel() for parameter in self.parameters])
        for parameter, part in zip(self.parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))

    def _step(self, model: QuadraticModel) -> bool:
        """Take a step that lowers the loss, if any damping gives one."""
        start, first = parameters_to_vector(self.parameters), self.damping
        for trial in range(MAX_TRIALS):
            step = self._proposal(model, start)
            if step is not None:
                self._move_to(start + step)
                if _gain(model) > 0:
                    self.damping = max(self.damping / RELAXING, LEAST_DAMPING)
                    return True
            self.damping *= STIFFENING ** (1 + trial)
        self._move_to(start)
        _gain(model)  # what an objective solves for at each trial is put back too
        self.damping = first
        return False

    def _proposal(self, model: QuadraticModel, start: Tensor) -> Tensor | None:
        damped = model.matrix.clone()
        damped.diagonal().add_(self.damping * model.matrix.diagonal().max())
        factor, failed = torch.linalg.cholesky_ex(damped)
        if failed:
            return None

        def solved(right: Tensor) -> Tensor:
            return -torch.cholesky_solve(right[:, None], factor)[:, 0]

        step = solved(model.gradient)
        if not step.square().mean() <= LONGEST_STEP**2:
            return None
        if model.bend is None:
            return step
        self._move_to(start + PROBE * step)
        second_order = solved(model.bend(PROBE * step)) / PROBE**2
        return step + second_order if second_order.norm() <= LARGEST_BEND * step.norm() else None


def _gain(model: QuadraticModel) -> float:
    try:
        return model.gain()
    except ConvexityError:
        return -torch.inf


def gram(blocks: Iterable[Tensor], like: Tensor) -> Tensor:
    """JᵀJ from blocks of J's rows, with `like` one of its rows. Its upper part is mirrored."""
    size = len(like)
    upper, edges = like.new_zeros(size, size), [size * k // STRIPS for k in range(STRIPS + 1)]
    for block in blocks:
        for first, last in pairwise(edges):
            upper[first:last, first:].addmm_(block[:, first:last].T, block[:, first:])
    return upper.triu() + upper.triu(1).T
