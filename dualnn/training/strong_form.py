"""The primal fields of a network that gives only the declared ones, by autograd."""

from typing import Any

import torch
from torch import Tensor

from dualnn.analysis.system import System


def primal_fields(system: System, points: Tensor, declared: Tensor) -> list[Tensor]:
    """Each primal field (N,), from the declared ones (N, declared) at points with gradients."""
    state: list[Any] = [*declared.T, *[None] * len(system.definitions)]
    for index, (inner, axis) in system.definitions.items():
        (values,) = system.evaluate([inner], points.T, state)
        summed = values.sum() + 0 * points.sum()  # a constant has a gradient too
        state[index] = torch.autograd.grad(summed, points, create_graph=True)[0][:, axis]
    return state
