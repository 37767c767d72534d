"""The primal fields of a network that gives only the declared ones, by autograd."""

from collections.abc import Callable
from typing import Any

import torch
from sympy import Expr
from torch import Tensor

from dualnn.system.system import System

Carrier = Callable[[Expr, int, Tensor], Tensor]
"""Given an expression, an axis and its values, returns the values to differentiate instead."""


class StrongForm:
    """`state` holds each primal field (N,) at `points`, from the `declared` ones (N, declared)."""

    def __init__(
        self, system: System, points: Tensor, declared: Tensor, carrier: Carrier | None = None
    ) -> None:
        self.system, self.points, self.carrier = system, points, carrier
        self.state: list[Any] = [*declared.T, *[None] * len(system.definitions)]
        self._gradients: dict[Expr, Tensor] = {}
        for index, (inner, axis) in system.definitions.items():
            self.state[index] = self.derivative(inner, axis)

    def value(self, expression: Expr) -> Tensor:
        return self.system.evaluate([expression], self.points.T, self.state)[0]

    def derivative(self, expression: Expr, axis: int) -> Tensor:
        own = self.value(expression)
        values = own if self.carrier is None else self.carrier(expression, axis, own)
        if values is own and expression in self._gradients:
            return self._gradients[expression][:, axis]
        summed = values.sum() + 0 * self.points.sum()  # a constant has a gradient too
        (gradient,) = torch.autograd.grad(summed, self.points, create_graph=True)
        if values is own:
            self._gradients[expression] = gradient
        return gradient[:, axis]
