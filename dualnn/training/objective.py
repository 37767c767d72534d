"""What the training loop minimises."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor, nn

from dualnn.results.solution import Solution
from dualnn.solving.sharding import Processes


@dataclass(frozen=True)
class Stage:
    """`steps` of one optimiser; "varpro" is L-BFGS with the output layer solved at each step."""

    kind: Literal["adam", "lbfgs", "varpro", "gauss_newton"]
    steps: int
    learning_rate: float = 1.0


@dataclass(frozen=True)
class QuadraticModel:
    """The Gauss-Newton `matrix` JᵀJ and the loss's `gradient`, summed over all processes.

    `gain` is how far the loss has fallen since, at the present parameters. Where there is `bend`,
    it maps a step v, which the parameters have just taken, to Jᵀ times the residuals' departure
    from linear over it.
    """

    matrix: Tensor
    gradient: Tensor
    gain: Callable[[], float]
    bend: Callable[[Tensor], Tensor] | None = None


class Objective:
    """A loss, in multiples of `unit`, on a training rule that can be refined by `level`."""

    module: nn.Module
    processes: Processes
    unit = 1.0
    guarded = False
    """Whether the loss is unbounded below on a rule, so that training must be watched."""
    round_steps = 50
    work = 0.0
    """The nominal seconds that its Gauss-Newton steps have taken."""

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

    def linearised(self, stage: Stage) -> QuadraticModel:
        raise NotImplementedError

    def adapt(self, step: int) -> bool:
        """Follow the network with knots or points. True if validation losses are now others."""
        return False

    def curves(self) -> dict[str, float]:
        """Points on curves of its own."""
        return {}

    def rule(self) -> Any:
        """What `adapt` has changed, for a checkpoint."""
        return None

    def use_rule(self, rule: Any) -> None:
        """Go on with such a rule."""

    def error(self, enough: float) -> float:
        """The relative L² error of the present solution; only roughly, where above `enough`."""
        raise NotImplementedError

    def solution(self, state: dict[str, Any], loss: float, points: int) -> Solution:
        """The primal fields of a state of the module, sampled at about so many points."""
        raise NotImplementedError
