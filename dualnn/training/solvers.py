"""The solvers that train free hidden layers on −S."""

from dataclasses import dataclass
from typing import Any

from dualnn.dual.sliced_solver import SlicedSolver
from dualnn.errors import require_count, require_number
from dualnn.nn.models import MLP, Model
from dualnn.results.solution import Solution
from dualnn.solving.windows import Slice
from dualnn.training.dual_objective import DualObjective
from dualnn.training.guard import Round
from dualnn.training.objective import Stage
from dualnn.training.optimisation import OPEN_STEPS, train


@dataclass(frozen=True)
class Training(SlicedSolver):
    """`steps` on each slice, on `points` Gauss points along each axis at first.

    `ridge` weighs the squared output weights wherever they are solved for.
    """

    steps: Any = 600
    points: int | None = None
    ridge: float = 1e-13
    stored = (Round,)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("solver.steps", self.steps, isinstance(self, GaussNewton), least=0)
        require_count("solver.points", self.points, least=2)
        require_number("solver.ridge", self.ridge)

    def stages(self) -> list[Stage]:
        raise NotImplementedError

    def fit(self, part: Slice) -> Solution:
        bases, model = self.bases_for(part.job), self.sized(part.job.model)
        objective = DualObjective(part, model, self.weights, bases, self.points, self.ridge)
        return train(objective, self.stages(), part, open_ended=self.steps is None)

    def sized(self, model: Model) -> Model:
        """The model, with the sizes that this solver gives to those left open."""
        return model


@dataclass(frozen=True)
class GaussNewton(Training):
    """Damped Gauss-Newton steps on the hidden layers, with the output layers in closed form.

    Without `steps`, it goes on while that is worth the work, as in
    `solve(problem, model="kan", solver=GaussNewton())`.
    """

    steps: int | None = None

    def stages(self) -> list[Stage]:
        return [Stage("gauss_newton", OPEN_STEPS if self.steps is None else self.steps)]

    def sized(self, model: Model) -> Model:
        """A step's cost grows with the square of the parameters, so an MLP has one hidden layer."""
        return model.filled(depth=1) if isinstance(model, MLP) else model


@dataclass(frozen=True)
class VariableProjection(Training):
    """L-BFGS on the hidden layers, with the output layer in closed form at every step.

    Example:
        `solve(problem, model="mlp", solver=VariableProjection(steps=50))`
    """

    steps: int = 100

    def stages(self) -> list[Stage]:
        return [Stage("varpro", self.steps)]


@dataclass(frozen=True)
class LBFGS(Training):
    """L-BFGS on all parameters.

    Example:
        `solve(problem, model="mlp", solver=LBFGS(steps=300))`
    """

    def stages(self) -> list[Stage]:
        return [Stage("lbfgs", self.steps)]


@dataclass(frozen=True)
class Adam(Training):
    """Adam on all parameters; the learning rate decays to 3 % of its first value.

    Example:
        `solve(problem, model="mlp", solver=Adam(learning_rate=0.003))`
    """

    steps: int = 1000
    learning_rate: float = 1e-2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("solver.learning_rate", self.learning_rate)

    def stages(self) -> list[Stage]:
        return [Stage("adam", self.steps, self.learning_rate)]


@dataclass(frozen=True)
class AdamLBFGS(Adam):
    """`adam_steps` of Adam, then `steps` of L-BFGS.

    Example:
        `solve(problem, model="mlp", solver=AdamLBFGS(adam_steps=500))`
    """

    steps: int = 500
    adam_steps: int = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("solver.adam_steps", self.adam_steps, optional=False, least=0)

    def stages(self) -> list[Stage]:
        return [Stage("adam", self.adam_steps, self.learning_rate), Stage("lbfgs", self.steps)]
