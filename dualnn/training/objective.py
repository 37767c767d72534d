"""What the training loop minimises."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor, nn


@dataclass(frozen=True)
class Stage:
    """`steps` of one optimiser; "varpro" is L-BFGS with the output layer solved at each step."""

    kind: Literal["adam", "lbfgs", "varpro"]
    steps: int
    learning_rate: float = 1.0


class Objective:
    """A loss, in multiples of `unit`, on a training rule that can be refined by `level`."""

    module: nn.Module
    unit = 1.0
    guarded = False
    """Whether the loss is unbounded below on a rule, so that training must be watched."""
    round_steps = 50

    def parameters(self, stage: Stage) -> list[nn.Parameter]:
        return list(self.module.parameters())

    def loss(self, stage: Stage) -> Tensor:
        """This process's share of the training loss."""
        raise NotImplementedError

    def penalty(self, stage: Stage) -> float:
        """What is minimised besides the last `loss`; it has no gradient."""
        return 0.0

    def validation(self) -> Tensor:
        """Its share of the loss on an independent, finer rule."""
        raise NotImplementedError

    def use_level(self, level: int) -> bool:
        """Switch to a rule refined `level` times; False if that would be too large."""
        return level == 0
