"""The solvers that train free hidden layers on −S."""

from dataclasses import dataclass, replace
from functools import partial

from dualnn.dual.sliced_solver import Slice, SlicedSolver
from dualnn.errors import require_count, require_number
from dualnn.results.piecewise import PREVIEW_POINTS, SAMPLE_POINTS
from dualnn.results.solution import Solution
from dualnn.training.dual_objective import DualObjective
from dualnn.training.guard import Round
from dualnn.training.objective import Stage
from dualnn.training.optimisation import optimise


@dataclass(frozen=True)
class Training(SlicedSolver):
    """`steps` on each slice, on `points` Gauss points along each axis at first.

    `ridge` weighs the squared output weights wherever they are solved for.
    """

    steps: int = 600
    points: int | None = None
    ridge: float = 1e-13
    stored = (Round,)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("solver.steps", self.steps, optional=False, least=0)
        require_count("solver.points", self.points, least=2)
        require_number("solver.ridge", self.ridge)

    def stages(self) -> list[Stage]:
        raise NotImplementedError

    def fit(self, part: Slice) -> Solution:
        bases, monitor, stages = self.bases_for(part.job), part.job.monitor, self.stages()
        objective = DualObjective(part, self.weights, bases, self.points, self.ridge)
        steps, (start, end) = max(1, sum(stage.steps for stage in stages)), part.span

        def report(state: Round, curves: dict[str, float]) -> None:
            curves["training/refinements"] = state.level
            monitor.scalars(part.index * steps + state.step, curves)
            monitor.progress(
                start + (end - start) * state.step / steps, f"loss {curves['training/loss']:.9e}"
            )
            part.keep(
                state,
                partial(objective.solution, state.best, state.best_validation, PREVIEW_POINTS),
            )

        last = optimise(objective, stages, part.job, part.resumed, report)
        solution = objective.solution(last.best, last.best_validation, SAMPLE_POINTS)
        return replace(solution, message=last.message)


@dataclass(frozen=True)
class VariableProjection(Training):
    """L-BFGS on the hidden layers, with the output layer in closed form at every step."""

    steps: int = 100

    def stages(self) -> list[Stage]:
        return [Stage("varpro", self.steps)]


@dataclass(frozen=True)
class LBFGS(Training):
    """L-BFGS on all parameters."""

    def stages(self) -> list[Stage]:
        return [Stage("lbfgs", self.steps)]


@dataclass(frozen=True)
class Adam(Training):
    """Adam on all parameters; the learning rate decays to 3 % of its first value."""

    steps: int = 1000
    learning_rate: float = 1e-2

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("solver.learning_rate", self.learning_rate)

    def stages(self) -> list[Stage]:
        return [Stage("adam", self.steps, self.learning_rate)]


@dataclass(frozen=True)
class AdamLBFGS(Adam):
    """`adam_steps` of Adam, then `steps` of L-BFGS."""

    steps: int = 500
    adam_steps: int = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("solver.adam_steps", self.adam_steps, optional=False, least=0)

    def stages(self) -> list[Stage]:
        return [Stage("adam", self.adam_steps, self.learning_rate), Stage("lbfgs", self.steps)]
