"""The training loop: rounds of an optimiser, each followed by a validation and a checkpoint."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor, nn

from dualnn.dual.sharding import total
from dualnn.errors import ConvexityError, TrainingError
from dualnn.solvers.job import OUT_OF_TIME, Job

LOSS_SCALE = 1e12
"""torch's L-BFGS drops curvature below an absolute 1e-10, which an accurate fit is far beneath."""
PATIENCE = 3
FINAL_LEARNING_RATE = 0.03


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


@dataclass(frozen=True)
class Round:
    """Everything that decides how training goes on. `best` has the lowest validation loss."""

    module: dict[str, Any]
    best: dict[str, Any]
    optimiser: dict[str, Any] | None = None
    step: int = 0
    best_loss: float = math.inf
    best_validation: float = math.inf
    level: int = 0
    strikes: int = 0
    setbacks: int = 0
    message: str = ""


def _optimiser(objective: Objective, stage: Stage, state: dict[str, Any] | None) -> Any:
    parameters = objective.parameters(stage)
    optimiser: Any = torch.optim.Adam(parameters)
    if stage.kind != "adam":
        options = {"tolerance_grad": 0, "tolerance_change": 0, "history_size": 50}
        optimiser = torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe", **options)
    if state is not None:
        optimiser.load_state_dict(deepcopy(state))
    return optimiser


def _descend(
    objective: Objective, stage: Stage, optimiser: Any, steps: range, setbacks: int
) -> float:
    """Take the steps of one round, and return the last gradient norm."""
    group, norm = optimiser.param_groups[0], 0.0
    parameters, scale = group["params"], 1.0 if stage.kind == "adam" else LOSS_SCALE
    values: list[Tensor] = []

    def closure() -> Tensor:
        nonlocal norm
        try:
            loss = objective.loss(stage)
            slopes = torch.autograd.grad(loss, parameters, materialize_grads=True)
            summed = total(torch.cat([loss.detach()[None], *(slope.flatten() for slope in slopes)]))
            summed[0] += objective.penalty(stage)
        except ConvexityError:
            if stage.kind == "adam" or not values:
                raise
            summed = values[0].new_full([1 + sum(p.numel() for p in parameters)], math.nan)
        if values and stage.kind != "adam" and not summed.isfinite().all():
            summed = torch.zeros_like(summed)  # a wall, from which the line search turns back
            summed[0] = values[0] + values[0].abs() + 1
        values.append(summed[0])
        norm = float(summed[1:].norm())
        for parameter, slope in zip(
            parameters, summed[1:].split([p.numel() for p in parameters]), strict=True
        ):
            parameter.grad = scale * slope.view_as(parameter)
        return scale * summed[0]

    if stage.kind == "adam":
        for step in steps:
            decay = FINAL_LEARNING_RATE ** (step / stage.steps) / 2**setbacks
            group["lr"] = stage.learning_rate * decay
            optimiser.step(closure)
    elif steps:
        group["max_iter"], group["max_eval"] = len(steps), 3 * len(steps) + 20
        optimiser.step(closure)
    return norm


def _measured(objective: Objective, stage: Stage) -> tuple[float, float]:
    """The training and validation losses; the second is infinite outside the convex region."""
    with torch.no_grad():
        loss = float(total(objective.loss(stage)))
        try:
            return loss, float(total(objective.validation()))
        except ConvexityError:
            return loss, math.inf


def _judged(objective: Objective, state: Round, loss: float, validation: float) -> Round:
    """Keep a better state; count a strike when only the training rule sees progress."""
    module = deepcopy(objective.module.state_dict())
    # On rules that both resolve the network, the two values of −S agree closely.
    parted = (
        objective.guarded and not abs(validation - loss) <= 0.1 * abs(validation) + 1e-14 < math.inf
    )
    if validation < state.best_validation and not parted:
        return replace(
            state, module=module, best=module, best_loss=loss, best_validation=validation, strikes=0
        )
    strikes = state.strikes + (objective.guarded and loss < state.best_loss)
    return replace(state, module=module, strikes=PATIENCE if parted else strikes)


def optimise(
    objective: Objective,
    stages: Sequence[Stage],
    job: Job,
    resumed: Round | None,
    report: Callable[[Round, dict[str, float]], None],
) -> Round:
    """Train, and return the last round. The module is left in the best validated state."""
    first = deepcopy(objective.module.state_dict())
    state, start = resumed or Round(first, first), 0
    objective.module.load_state_dict(state.module)
    objective.use_level(state.level)
    for stage in stages:
        optimiser, stop = None, start + stage.steps
        fresh = resumed is None and start == 0
        while (fresh or state.step < stop) and not state.message:
            stride = 0 if fresh else 50 if stage.kind == "adam" else objective.round_steps
            steps = range(state.step - start, min(state.step + stride, stop) - start)
            norm, previous, fresh = 0.0, state, False
            try:
                if steps:
                    optimiser = optimiser or _optimiser(objective, stage, state.optimiser)
                    norm = _descend(objective, stage, optimiser, steps, state.setbacks)
                loss, validation = _measured(objective, stage)
            except ConvexityError:
                if not steps:
                    raise
                state = replace(state, step=start + steps.stop, setbacks=state.setbacks + 1)
                state = replace(state, module=state.best, optimiser=None, strikes=0)
                optimiser = None
                objective.module.load_state_dict(state.best)
                continue
            if not math.isfinite(loss + norm):
                raise TrainingError(
                    f"The loss is not finite by step {start + steps.stop}; lower the learning "
                    "rate. The last good checkpoint, if one was asked for, is intact."
                )
            state = _judged(objective, replace(state, step=start + steps.stop), loss, validation)
            if steps and all(torch.equal(v, previous.module[k]) for k, v in state.module.items()):
                state = replace(state, step=stop)  # the line search has reached rounding
            if state.strikes >= PATIENCE:
                state, optimiser = _refined(objective, stage, state), None
            if state.step == stop:  # the next stage starts from the best state
                state, optimiser = replace(state, module=state.best), None
                objective.module.load_state_dict(state.best)
            state = replace(state, optimiser=optimiser and deepcopy(optimiser.state_dict()))
            curves = {"loss": loss, "validation_loss": validation, "gradient_norm": norm}
            report(
                state,
                {f"training/{name}": objective.unit * value for name, value in curves.items()},
            )
            late = next(objective.module.parameters()).new_tensor(float(job.overdue()))
            if state.step < stop and total(late):
                state = replace(state, message=OUT_OF_TIME)
        start = stop
    if not math.isfinite(state.best_validation):
        raise TrainingError(
            "Training collapsed: the loss on the training rule never agreed with that on a finer "
            "one. Raise solver.points, or use a smaller model."
        )
    objective.module.load_state_dict(state.best)
    return state


def _refined(objective: Objective, stage: Stage, state: Round) -> Round:
    """Go back to the best state, on a finer rule on which it is validated again."""
    while True:
        objective.module.load_state_dict(state.best)
        if not objective.use_level(state.level + 1):
            message = "Training stopped where the finest quadrature rule no longer confirmed it."
            return replace(state, module=state.best, message=message)
        afresh = replace(state, level=state.level + 1, best_validation=math.inf, strikes=0)
        judged = _judged(objective, afresh, *_measured(objective, stage))
        if not judged.strikes:
            return judged
        state = replace(state, level=afresh.level)
