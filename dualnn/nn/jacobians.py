"""The derivatives of a network's output at each point by all its parameters."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from dualnn.errors import ProblemError
from dualnn.nn.layers import Affine

Tape = list[tuple[Affine, Tensor, Tensor]]


@contextmanager
def recording(module: nn.Module) -> Iterator[Tape]:
    """A tape of the passes through a module's affine layers."""
    tape: Tape = []
    layers = [layer for layer in module.modules() if isinstance(layer, Affine)]
    for layer in layers:
        layer.tape = tape
    try:
        with torch.enable_grad():
            yield tape
    finally:
        for layer in layers:
            layer.tape = None


def taped_jacobian(tape: Tape, outputs: Tensor, parameters: Sequence[nn.Parameter]) -> Tensor:
    """The derivatives (N, parameters) of outputs (N,), each of which depends on its own point.

    One reverse pass gives the gradient at each layer's output. At each point, that times the
    layer's input is the derivative by its weights.
    """
    sizes = [parameter.numel() for parameter in parameters]
    jacobian = outputs.new_zeros(len(outputs), sum(sizes))
    blocks = dict(zip(map(id, parameters), jacobian.split(sizes, dim=1), strict=True))
    used = [entry for entry in tape if id(entry[0].weight) in blocks]
    if not used or not outputs.requires_grad:
        return jacobian
    pulled = torch.autograd.grad(
        outputs.sum(), [made for *_, made in used], retain_graph=True, allow_unused=True
    )
    with torch.no_grad():
        for (layer, given, _), by_output in zip(used, pulled, strict=True):
            if by_output is None:
                continue
            block = blocks[id(layer.weight)].unflatten(1, layer.weight.shape)
            for inputs, gradients in zip(given, by_output, strict=True):
                block.addcmul_(inputs[:, :, None], gradients[:, None])
            if id(layer.bias) in blocks:
                blocks[id(layer.bias)].add_(by_output[0])
    return jacobian


def value_jacobian(module: nn.Module, points: Tensor, parameters: Sequence[nn.Parameter]) -> Tensor:
    """The derivatives (fields, N, parameters) of any module from (N, axes) to (N, fields)."""
    taped = {
        id(parameter)
        for layer in module.modules()
        if isinstance(layer, Affine)
        for parameter in layer.parameters()
    }
    if all(id(parameter) in taped for parameter in parameters):
        with recording(module) as tape:
            values = module(points)
            return torch.stack([taped_jacobian(tape, field, parameters) for field in values.T])
    return _mapped_jacobian(module, points, parameters)


def _mapped_jacobian(
    module: nn.Module, points: Tensor, parameters: Sequence[nn.Parameter]
) -> Tensor:
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    weights = {names[id(parameter)]: parameter.detach() for parameter in parameters}

    def at_point(weights: dict[str, Tensor], point: Tensor) -> Tensor:
        return torch.func.functional_call(module, weights, (point[None],))[0]

    try:
        blocks = torch.func.vmap(torch.func.jacrev(at_point), (None, 0))(weights, points)
    except RuntimeError as error:
        raise ProblemError(
            "Gauss-Newton steps need a model that torch.func.vmap can map over single points "
            f"({str(error).splitlines()[0][:160]}); train it with dualnn.ErrorLoss instead."
        ) from None
    return torch.cat(
        [block.reshape(*block.shape[:2], -1) for block in blocks.values()], 2
    ).transpose(0, 1)
