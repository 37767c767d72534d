"""Jets: a function's values, followed by its first derivatives along each axis."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dualnn.arrays import Array
from dualnn.pieces.piece import Function

Field = Callable[[Tensor], Tensor]


def in_numpy(function: Field, device: torch.device | str = "cpu", batch: int = 8192) -> Function:
    """A pointwise function of tensors on some device, as one of arrays. It is given a `batch` of
    points at once, which bounds autograd's memory."""

    def values(points: Array) -> Array:
        parts = torch.tensor(points, dtype=torch.float64, device=device).split(batch)
        return np.concatenate([function(part).numpy(force=True) for part in parts])

    return values


def jet(function: Field, points: Tensor) -> Tensor:
    """The jets (1 + axes, N, columns) of any pointwise function (N, axes) -> (N, columns)."""
    with torch.inference_mode(False), torch.enable_grad():
        points = points.detach().clone().requires_grad_()
        values = function(points)
        # Differentiating a backward pass gives one axis of all columns at once.
        seed = torch.zeros_like(values, requires_grad=True)
        (pulled,) = torch.autograd.grad(values, points, seed, create_graph=True)
        derivatives = [torch.autograd.grad(p.sum(), seed, create_graph=True)[0] for p in pulled.T]
    return torch.stack([values, *derivatives])


def chain(values: Tensor, derivatives: Tensor, jets: Tensor) -> Tensor:
    """The jets of f(g), from f's values and derivatives at g, and the jets of g."""
    return torch.cat([values[None], derivatives * jets[1:]])


def product(first: Tensor, second: Tensor) -> Tensor:
    """The jets of a product."""
    result = first[0] * second
    result[1:] += first[1:] * second[0]
    return result
