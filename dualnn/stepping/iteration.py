"""The one loop of Newton's method. In the dual scheme, each of its steps is a base-state reset."""

from abc import ABC, abstractmethod

from dualnn.arrays import Array
from dualnn.linalg.inverse import Step


class Iteration(ABC):
    """A subclass says which equations it solves, how much of a step to take, and when to stop."""

    @abstractmethod
    def step(self, state: Array) -> Step:
        """The step that an inverse of the Jacobian gives at a state."""

    def accepted(self, state: Array, change: Array) -> Array | None:
        """The change to make, after any damping or acceleration; None gives up."""
        return change

    @abstractmethod
    def is_finished(self, state: Array) -> bool:
        """Whether to stop at a state that has just been reached."""

    def run(self, state: Array) -> tuple[Array, Step]:
        """The last state, and the last step."""
        while True:
            step = self.step(state)
            change = self.accepted(state, step.change)
            if change is None:
                return state, step
            state = state + change
            if self.is_finished(state):
                return state, step
