"""The training loop: rounds of an optimiser, each followed by a validation and a checkpoint."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import torch

from dualnn.errors import ConvexityError, TrainingError
from dualnn.pieces.sampling import PREVIEW_POINTS, SAMPLE_POINTS
from dualnn.results.solution import Solution
from dualnn.solving.windows import Slice
from dualnn.status import UNFINISHED, Status, Verdict
from dualnn.training import guard
from dualnn.training.gauss_newton import GaussNewtonSteps
from dualnn.training.guard import Round
from dualnn.training.objective import Objective, Stage
from dualnn.training.optimisers import AdamSteps, LBFGSSteps, Optimiser
from dualnn.training.stopping import Stopping

OPEN_STEPS = 5000
"""The most steps of a stage for which none were given."""
NO_FURTHER_ROUND = Verdict(
    Status.OUT_OF_TIME, "more training would not fit into the time left (budget.seconds)"
)
OPTIMISERS: dict[str, type[Optimiser]] = {
    "adam": AdamSteps,
    "lbfgs": LBFGSSteps,
    "varpro": LBFGSSteps,
    "gauss_newton": GaussNewtonSteps,
}

Reporter = Callable[[Round, dict[str, float]], None]
"""Receives the state after each round, and points on the training curves."""


def train(
    objective: Objective, stages: Sequence[Stage], part: Slice, open_ended: bool = False
) -> Solution:
    """The solution on a slice, with its curves and checkpoints along the way."""
    monitor, (start, end) = part.job.monitor, part.span
    steps = max(1, sum(stage.steps for stage in stages))
    # Training with no end in sight must leave the later slices their share of the time.
    reserve = part.job.seconds_left() * (1 - end) / (1 - start) if steps >= OPEN_STEPS else 0.0
    stopping = Stopping(part.job, end - start, open_ended, reserve)

    def report(state: Round, curves: dict[str, float]) -> None:
        curves["training/slice"] = part.index
        monitor.scalars(part.index * steps + state.step, curves | objective.curves())
        done = min(1, max(state.step / steps, stopping.progress(objective)))
        monitor.progress(start + (end - start) * done, f"loss {curves['training/loss']:.9e}")
        part.keep(
            state, partial(objective.solution, state.best, state.best_validation, PREVIEW_POINTS)
        )

    last = optimise(objective, stages, stopping, part.resumed, report)
    solution = objective.solution(last.best, last.best_validation, SAMPLE_POINTS)
    return replace(solution, verdict=last.stopped or UNFINISHED)


def optimise(
    objective: Objective,
    stages: Sequence[Stage],
    stopping: Stopping,
    resumed: Round | None,
    report: Reporter,
) -> Round:
    """Train, and return the last round. The module is left in the best validated state."""
    initial = deepcopy(objective.module.state_dict())
    state = resumed or Round(initial, initial)
    objective.module.load_state_dict(state.module)
    objective.use_level(state.level)
    if resumed is not None:
        # A checkpoint is read onto the CPU, and these are compared with the module's.
        state = replace(state, module=deepcopy(objective.module.state_dict()))
        objective.use_rule(resumed.rule)
        objective.work = resumed.work
    start = 0
    for index, stage in enumerate(stages):
        run = _StageRun(objective, stage, start, stopping, report)
        if index == 0 and not math.isfinite(state.best_validation):
            state = run.validated(state)
        while state.step < run.stop and not (state.stopped or state.finished):
            state = run.next_round(state)
        start = run.stop
    if not math.isfinite(state.best_validation):
        raise TrainingError(
            "Training collapsed: the loss on the training rule never agreed with that on a finer "
            "one. Raise solver.points, or use a smaller model."
        )
    objective.module.load_state_dict(state.best)
    return state


class _StageRun:
    """The rounds of one stage, whose steps are numbered from `start` to `stop`."""

    def __init__(
        self, objective: Objective, stage: Stage, start: int, stopping: Stopping, report: Reporter
    ) -> None:
        self.objective, self.stage, self.report = objective, stage, report
        self.stopping, self.job = stopping, stopping.job
        self.start, self.stop = start, start + stage.steps
        self.optimiser: Optimiser | None = None
        self._left = self.job.seconds_left()

    def validated(self, state: Round) -> Round:
        """The untrained state, judged as the result of a round would be."""
        state, curves = self._judged(state, gradient_norm=0.0)
        return self._concluded(state, curves)

    def next_round(self, state: Round) -> Round:
        optimiser = self._optimiser(state)
        end = min(state.step + optimiser.round_steps, self.stop)
        if self.objective.adapt(state.step):
            state = replace(state, best_validation=math.inf)
        try:
            optimiser.descend(range(state.step - self.start, end - self.start), state.setbacks)
            after, curves = self._judged(replace(state, step=end), optimiser.gradient_norm)
        except ConvexityError:
            return self._from_best(
                replace(state, step=end, setbacks=state.setbacks + 1, unconfirmed=0)
            )
        if all(torch.equal(value, state.module[key]) for key, value in after.module.items()):
            after = replace(after, step=self.stop)  # the line search has reached rounding
        return self._concluded(after, curves)

    def _optimiser(self, state: Round) -> Optimiser:
        if self.optimiser is None:
            self.optimiser = OPTIMISERS[self.stage.kind](self.objective, self.stage)
            self.optimiser.is_late = lambda: self._in_any_process(self.job.overdue())
            if state.optimiser is not None:
                self.optimiser.load_state_dict(state.optimiser)
        return self.optimiser

    def _from_best(self, state: Round) -> Round:
        """Go back to the best module, and forget the optimiser's memory of the way from there."""
        self.optimiser = None
        self.objective.module.load_state_dict(state.best)
        return replace(state, module=state.best, optimiser=None)

    def _judged(self, state: Round, gradient_norm: float) -> tuple[Round, dict[str, float]]:
        loss, validation = guard.measure(self.objective, self.stage)
        if not math.isfinite(loss + gradient_norm):
            raise TrainingError(
                f"The loss is not finite by step {state.step}; lower the learning "
                "rate. The last good checkpoint, if one was asked for, is intact."
            )
        values = {"loss": loss, "validation_loss": validation, "gradient_norm": gradient_norm}
        curves = {f"training/{name}": self.objective.unit * v for name, v in values.items()}
        return guard.judged(self.objective, state, loss, validation), curves

    def _concluded(self, state: Round, curves: dict[str, float]) -> Round:
        """Act on the guard's verdict, report, and look at the clock."""
        if state.unconfirmed >= guard.PATIENCE:
            state, self.optimiser = guard.refined(self.objective, self.stage, state), None
        if state.step == self.stop:  # the next stage starts from the best state
            state = self._from_best(state)
        memory = None if self.optimiser is None else self.optimiser.state_dict()
        improved = state.module is state.best and math.isfinite(state.best_validation)
        finished = state.step < self.stop and improved and self.stopping.is_due(self.objective)
        rule, work = self.objective.rule(), self.objective.work
        finished = self._in_any_process(finished or self.stopping.is_exhausted(self.objective))
        state = replace(state, optimiser=memory, rule=rule, work=work, finished=finished)
        self.report(state, curves)
        if state.step < self.stop and not finished and self._any_process_is_late():
            state = replace(state, stopped=NO_FURTHER_ROUND)
        return state

    def _any_process_is_late(self) -> bool:
        """Whether another round like the last would pass the budget."""
        before, self._left = self._left, self.job.seconds_left()
        late = self.job.overdue((self._left - before) / self.job.budget.seconds)
        return self._in_any_process(late)

    def _in_any_process(self, flag: bool) -> bool:
        like = next(self.objective.module.parameters())
        return bool(self.objective.processes.total(like.new_tensor(float(flag))))
