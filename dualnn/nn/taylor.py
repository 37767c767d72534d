"""Derivatives of any order of a tanh network, pushed through its layers."""

import math
from collections.abc import Iterable
from itertools import product

import torch
from torch import Tensor

from dualnn.nn.primal import Frame, PrimalNetwork

Orders = tuple[int, ...]
"""A derivative's order along each axis."""


def closure(wanted: Iterable[Orders]) -> list[Orders]:
    """Some derivatives and all lower ones, by their total order; the values come first."""
    return sorted(
        {lower for orders in wanted for lower in _below(orders)}, key=lambda n: (sum(n), n)
    )


def _below(orders: Orders) -> Iterable[Orders]:
    return product(*(range(order + 1) for order in orders))


def _minus(orders: Orders, lower: Orders) -> Orders:
    return tuple(a - b for a, b in zip(orders, lower, strict=True))


def _leibniz(orders: Orders, first: dict[Orders, Tensor], second: dict[Orders, Tensor]) -> Tensor:
    """A derivative of a product, from those of its factors."""
    total = None
    for lower in _below(orders):
        count = math.prod(map(math.comb, orders, lower))
        a = first[lower]
        b = second[_minus(orders, lower)]
        total = count * a * b if total is None else total.addcmul(a, b, value=count)
    assert total is not None
    return total


def _tanh(inner: Tensor, derivatives: list[Orders]) -> Tensor:
    """The jets of y = tanh(z), from ∂y = (1 − y²) ∂z."""
    z, zero = dict(zip(derivatives, inner, strict=True)), derivatives[0]
    y = {zero: z[zero].tanh()}
    derivative = {zero: 1 - y[zero] ** 2}
    for orders in derivatives[1:]:
        axis = next(axis for axis, order in enumerate(orders) if order)
        unit = tuple(int(k == axis) for k in range(len(orders)))
        rest = _minus(orders, unit)
        for lower in _below(rest):
            if lower not in derivative:
                derivative[lower] = -_leibniz(lower, y, y)
        raised = {lower: z[_minus(orders, _minus(rest, lower))] for lower in _below(rest)}
        y[orders] = _leibniz(rest, derivative, raised)
    return torch.stack(list(y.values()))


def input_jets(frame: Frame, points: Tensor, derivatives: list[Orders]) -> Tensor:
    """The derivatives (derivatives, N, inputs) of a network's inputs."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        columns = list(frame.inputs(points).T)
        jets = points.new_zeros(len(derivatives), len(points), len(columns))
        involved = [{axis} for axis in frame.axes]
        if frame.interfaces:
            involved[-1] = set(frame.interfaces.plane)
        for index, (column, axes) in enumerate(zip(columns, involved, strict=True)):
            found = {derivatives[0]: column}
            for orders in derivatives[1:]:
                if (used := {axis for axis, order in enumerate(orders) if order}) <= axes:
                    unit = tuple(int(axis == min(used)) for axis in range(len(orders)))
                    summed = found[_minus(orders, unit)].sum() + 0 * points.sum()
                    gradient = torch.autograd.grad(summed, points, create_graph=True)[0]
                    found[orders] = gradient[:, min(used)]
            for orders, values in found.items():
                jets[derivatives.index(orders), :, index] = values.detach()
    return jets


def field_jets(network: PrimalNetwork, inputs: Tensor, derivatives: list[Orders]) -> Tensor:
    """The derivatives (derivatives, N, fields) of a tanh network, from those of its inputs."""
    jets = inputs
    for layer in network.hidden:
        jets = _tanh(layer.affine(jets), derivatives)  # type: ignore[operator]
    return network.scaled(jets)
