"""The guard: a state of training counts only if a finer, independent rule confirms its loss."""

import math
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import torch

from dualnn.errors import ConvexityError
from dualnn.status import Status, Verdict
from dualnn.training.objective import Objective, Stage

AGREEMENT = 0.1
"""On two rules that both resolve the network, the values of −S agree to this share, …"""
ROUNDING = 1e-14
"""… or to rounding, in the objective's unit."""
PATIENCE = 3
"""After so many rounds in which only the training rule saw progress, that rule is refined."""


@dataclass(frozen=True)
class Round:
    """Everything that decides how training goes on. `best` has the lowest validation loss.

    The rule has been refined `level` times. `unconfirmed` counts the rounds since `best` whose
    progress validation did not see, and `setbacks` those that left the convex region. `rule` and
    `work` are the objective's, and training is `finished` if further steps are not worth it, or
    `stopped` if it cannot take them.
    """

    module: dict[str, Any]
    best: dict[str, Any]
    optimiser: dict[str, Any] | None = None
    step: int = 0
    best_loss: float = math.inf
    best_validation: float = math.inf
    level: int = 0
    unconfirmed: int = 0
    setbacks: int = 0
    stopped: Verdict | None = None
    rule: Any = None
    work: float = 0.0
    finished: bool = False


def measure(objective: Objective, stage: Stage) -> tuple[float, float]:
    """The training and validation losses; the second is infinite outside the convex region."""
    total = objective.processes.total
    with torch.no_grad():
        loss = float(total(objective.loss(stage)))
        try:
            return loss, float(total(objective.validation()))
        except ConvexityError:
            return loss, math.inf


def judged(objective: Objective, state: Round, loss: float, validation: float) -> Round:
    """The state with the objective's present module, which becomes the best if it is confirmed."""
    module = deepcopy(objective.module.state_dict())
    state = replace(state, module=module)
    gap = abs(validation - loss)
    agree = math.isfinite(validation) and gap <= AGREEMENT * abs(validation) + ROUNDING
    if objective.guarded and not agree:
        return replace(state, unconfirmed=PATIENCE)
    if validation < state.best_validation:
        return replace(
            state, best=module, best_loss=loss, best_validation=validation, unconfirmed=0
        )
    if objective.guarded and loss < state.best_loss:
        return replace(state, unconfirmed=state.unconfirmed + 1)
    return state


def refined(objective: Objective, stage: Stage, state: Round) -> Round:
    """Go back to the best state, on a finer rule on which it is validated again."""
    while True:
        objective.module.load_state_dict(state.best)
        if not objective.use_level(state.level + 1):
            detail = "training stopped where the finest quadrature rule no longer confirmed it"
            return replace(state, module=state.best, stopped=Verdict(Status.STALLED, detail))
        state = replace(state, level=state.level + 1)
        afresh = replace(state, best_validation=math.inf, unconfirmed=0)
        verdict = judged(objective, afresh, *measure(objective, stage))
        if verdict.unconfirmed == 0:
            return verdict
