"""The baseline: a physics-informed network, with the optimiser and the aids of the dual ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Generator

from dualnn.analysis.problem import Problem
from dualnn.analysis.sampling import field_range
from dualnn.analysis.scaling import natural_scales
from dualnn.errors import ProblemError, TrainingError, make_plain, require_count, require_number
from dualnn.fitting.variables import Variables
from dualnn.nn.distances import to_interfaces
from dualnn.nn.layers import Dense
from dualnn.nn.models import MLP, Model, kinks_of
from dualnn.nn.primal import Frame, PrimalNetwork, glorot
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, single_threaded
from dualnn.solving.windows import Slice, WindowSolver
from dualnn.status import OverBudget
from dualnn.training import records
from dualnn.training.collocation import Collocation
from dualnn.training.correction import dual_stepper
from dualnn.training.guard import Round
from dualnn.training.inverse import InverseCollocation, check_pinn_can_fit
from dualnn.training.objective import Stage
from dualnn.training.optimisation import OPEN_STEPS, train
from dualnn.training.survey import survey, untimed

OPTIMISERS = ("gauss_newton", "adam_lbfgs")
ADAM_LBFGS = {
    "width": 32,
    "depth": 3,
    "points": 1024,
    "adam_steps": 1000,
    "steps": 2000,
    "learning_rate": 3e-3,
}
"""The defaults of that optimiser."""
POINTS_PER_PARAMETER = (1, 3, 4)
"""The default for Gauss-Newton steps, by the number of axes."""
NARROW_RANGE = 0.3
"""Data within this share of their mean, like temperatures in kelvin, give a field a centre, …"""
LEAST_SIZE = 0.1
"""… and a size as small as this share of what it would be."""


@dataclass(frozen=True)
class PINN(WindowSolver):
    """A tanh network that minimises the mean squared residual of the strong form.

    Args:
        width, depth: its hidden layers. For Gauss-Newton steps, they follow from the problem.
        points: the collocation points in the box.
        adam_steps, learning_rate: for `adam_lbfgs`, which they select if nothing else does.
        steps: of Gauss-Newton on each slice, or of L-BFGS.
        condition_weight: the weight of each condition beside that of the equations.
        optimiser: "gauss_newton", with adaptive sampling and time slices, or "adam_lbfgs".

    Example:
        `solve(problem, solver=PINN(width=20, depth=2))`
    """

    width: int | None = None
    depth: int | None = None
    points: int | None = None
    adam_steps: int | None = None
    steps: int | None = None
    learning_rate: float | None = None
    condition_weight: float = 3.0
    optimiser: str | None = None
    scheme = None
    stored = (Round,)

    def __post_init__(self) -> None:
        make_plain(self)
        for name in ("width", "depth", "points"):
            require_count(f"pinn.{name}", getattr(self, name))
        for name in ("adam_steps", "steps"):
            require_count(f"pinn.{name}", getattr(self, name), least=0)
        require_number("pinn.condition_weight", self.condition_weight)
        if self.learning_rate is not None:
            require_number("pinn.learning_rate", self.learning_rate)
        if self.optimiser not in (None, *OPTIMISERS):
            raise ProblemError(f"pinn.optimiser must be {' or '.join(OPTIMISERS)}.")
        if self.optimiser == "gauss_newton" and self._has_adam_keys:
            raise ProblemError(
                "pinn.adam_steps and pinn.learning_rate belong to pinn.optimiser=adam_lbfgs."
            )

    @property
    def _has_adam_keys(self) -> bool:
        return self.adam_steps is not None or self.learning_rate is not None

    @property
    def uses_adam(self) -> bool:
        return self.optimiser == "adam_lbfgs" or self._has_adam_keys

    def run(self, job: Job) -> Solution:
        job.problem.refuse_uniform_fields("A PINN")
        if job.problem.to_fit:
            check_pinn_can_fit(job.problem)
            first = Variables.first(job.problem)
            job = replace(job, problem=job.problem.with_values(first.estimates))
        return super().run(job)

    def fit(self, part: Slice) -> Solution:
        return self._by_adam(part) if self.uses_adam else self._by_gauss_newton(part)

    def _by_gauss_newton(self, part: Slice) -> Solution:
        try:
            with single_threaded():
                found = survey(part, dual_stepper(untimed(part.job, part.problem)))
        except (OverBudget, np.linalg.LinAlgError) as error:
            raise TrainingError(f"The problem could not be surveyed: {error}.") from None
        model, network = records.first_network(part, found, MLP(self.width, self.depth))
        assert isinstance(network, PrimalNetwork)
        parameters = sum(parameter.numel() for parameter in network.parameters())
        count = self.points or POINTS_PER_PARAMETER[len(part.problem.axes) - 1] * parameters
        needed = 8.0 * parameters * (count * len(part.problem.fields) + 5 * parameters)
        part.job.budget.require(needed, "lower pinn.points or pinn.width")
        objective = _kind_for(part.problem)(
            part, model, network, found.fields, count, self.condition_weight, adaptive=True
        )
        steps = OPEN_STEPS if self.steps is None else self.steps
        return train(objective, [Stage("gauss_newton", steps)], part, self.steps is None)

    def _by_adam(self, part: Slice) -> Solution:
        options: dict[str, Any] = {
            key: default if getattr(self, key) is None else getattr(self, key)
            for key, default in ADAM_LBFGS.items()
        }
        problem, width, depth = part.problem, options["width"], options["depth"]
        needed = 2e3 * width * depth * (options["points"] * len(problem.system.fields) + width)
        part.job.budget.require(needed, "lower pinn.points or pinn.width")
        model: Model = MLP(width, depth)
        record = records.starting_record(part, "primal", model)
        if record is None:
            network: Any = _plain_network(problem, width, depth, part.job.seed)
        else:
            network = records.primal_of(record, problem)
        objective = _kind_for(part.problem)(
            part, model, network, None, options["points"], self.condition_weight, adaptive=False
        )
        adam = Stage("adam", options["adam_steps"], options["learning_rate"])
        return train(objective, [adam, Stage("lbfgs", options["steps"])], part)


def _kind_for(problem: Problem) -> type[Collocation]:
    return InverseCollocation if problem.to_fit else Collocation


def _plain_network(problem: Problem, width: int, depth: int, seed: int) -> PrimalNetwork:
    """Glorot's first weights, with inputs and outputs scaled by the problem's data."""
    system, scales = problem.system, natural_scales(problem.system, layers=False)
    low, high = np.array([field_range(problem, f) for f in system.fields[: system.declared]]).T
    sizes = scales.amplitude * scales.fields[: system.declared]
    narrow = (high - low < NARROW_RANGE * np.abs(low + high)) & (np.abs(low + high) > sizes)
    sizes = np.where(narrow, np.maximum(high - low, LEAST_SIZE * sizes), sizes)
    centres = np.where(narrow, (low + high) / 2, 0)
    kinks = tuple(kink for kink in kinks_of(problem) if kink[0] not in problem.periodic)
    frame = Frame(
        problem.box,
        problem.periodic,
        kinks,
        (),
        tuple(centres.tolist()),
        tuple(sizes.tolist()),
        to_interfaces(problem),
    )
    generator = Generator().manual_seed(seed)
    inputs = [len(frame.axes), *[width] * (depth - 1)]
    return PrimalNetwork(frame, [Dense(*glorot(n, width, generator)) for n in inputs], generator)
