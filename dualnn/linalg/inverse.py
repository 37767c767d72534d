"""What Newton's method needs of a linear solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from dualnn.arrays import Array

CheckTime = Callable[..., None]
"""Breaks work off if the time is over, or would be after so many floating-point operations."""


class Step(NamedTuple):
    """The `change` of the base state that answers a residual.

    Dual fields that are richer than the base state also give the `correction` W⁻¹A*D, as modes
    (primal fields, modes in time, modes in space, cells) of two more degrees in space.
    """

    change: Array
    correction: Array | None = None


class Inverse(ABC):
    """An inverse of the Jacobian at some base state, or an approximation to one.

    Attributes:
        is_averaged: whether it has the mean of the coefficients over a slice's time. A new one
            then does not make Newton's method any faster.
        is_preconditioner: whether it belongs to a simpler or an older operator. Its steps are then
            cheap, and converge slowly.
        nbytes: the memory that it holds.
    """

    is_averaged: bool = False
    is_preconditioner: bool = False
    nbytes: int = 0

    @abstractmethod
    def solve(self, right: Array, transposed: bool = False) -> Array:
        """From a residual to a base state, or if `transposed` the other way."""

    def step(self, residual: Array) -> Step:
        return Step(-self.solve(residual))
