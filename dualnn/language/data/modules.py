"""A torch module as a coefficient or a term of a problem."""

import inspect
from collections.abc import Callable
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from dualnn.arrays import Array
from dualnn.errors import ProblemError


class ModuleFunction:
    """A copy of a module in float64, as a function of arrays.

    The module takes its arguments as one tensor (N, arguments), or if its `forward` has several,
    each as (N,). `weights` are the user's own parameters by name, and `copy` holds their values
    at the time when this was made.
    """

    def __init__(self, name: str, module: nn.Module) -> None:
        self.name = name
        self.copy = deepcopy(module).to("cpu", torch.float64).eval().requires_grad_(False)
        self.weights = {key: w for key, w in module.named_parameters() if w.requires_grad}
        parameters = inspect.signature(module.forward).parameters.values()
        self._is_stacked = sum(p.default is p.empty for p in parameters) < 2

    def _values(self, weights: dict[str, Tensor], *arguments: Tensor) -> Tensor:
        lines = torch.broadcast_tensors(*arguments)
        flat = [line.reshape(-1).cpu() for line in lines]
        inputs = (torch.stack(flat, 1),) if self._is_stacked else tuple(flat)
        try:
            values = torch.func.functional_call(self.copy, weights, inputs)
            return values.reshape(lines[0].shape).to(lines[0])
        except (RuntimeError, TypeError, AttributeError, IndexError) as error:
            raise ProblemError(
                f"the module '{self.name}' must map (N, {len(flat)}) to (N, 1) or (N,), but "
                f"failed with {type(error).__name__}: {error}"
            ) from error

    def tracked(self, *arguments: Tensor) -> Tensor:
        """The values, which autograd follows to the arguments and to the user's weights."""
        now = dict(self.copy.named_parameters())
        weights = {key: now[key] + (w - w.detach()).to(now[key]) for key, w in self.weights.items()}
        return self._values(weights, *arguments)

    @torch.no_grad()
    def __call__(self, *arguments: Array) -> Array:
        return self._values({}, *map(_tensor, arguments)).numpy()

    def differentiated(self, index: int) -> Callable[..., Array]:
        """The derivative by one argument."""

        @torch.inference_mode(False)
        @torch.enable_grad()
        def derivative(*arguments: Array) -> Array:
            lines = list(map(_tensor, np.broadcast_arrays(*arguments)))
            argument = lines[index].requires_grad_()
            total = self._values({}, *lines).sum() + 0 * argument.sum()
            return torch.autograd.grad(total, argument)[0].numpy()

        return derivative


def _tensor(array: Array) -> Tensor:
    return torch.tensor(np.asarray(array), dtype=torch.float64)
