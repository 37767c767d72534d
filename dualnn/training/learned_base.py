"""A network as the base state: the loss is its own squared error, which spline duals reveal."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dualnn.adaptive.planning import STORED, restored
from dualnn.analysis.relative import relative_error
from dualnn.arrays import Array
from dualnn.errors import ProblemError, SliceTooLong, TrainingError, make_plain, require_count
from dualnn.mesh.discretisation import Discretisation
from dualnn.nn.jacobians import value_jacobian
from dualnn.nn.primal import PrimalNetwork
from dualnn.pieces.piece import Piece
from dualnn.pieces.sampling import SAMPLE_POINTS
from dualnn.results.solution import Solution
from dualnn.solving.budget import with_overhead
from dualnn.solving.job import Job, single_threaded
from dualnn.solving.windows import Slice, WindowSolver
from dualnn.status import OverBudget
from dualnn.training import records
from dualnn.training.correction import Corrector, dual_stepper
from dualnn.training.finishing import companion, estimate, squared_errors
from dualnn.training.gauss_newton import GaussNewtonSteps, gram
from dualnn.training.guard import Round
from dualnn.training.objective import Objective, QuadraticModel, Stage
from dualnn.training.optimisation import OPEN_STEPS, train
from dualnn.training.stopping import step_seconds
from dualnn.training.survey import MAX_NODES, Survey, survey, untimed

NODES_PER_PARAMETER = 0.7
"""With fewer nodes to begin with, a network would only learn them by heart."""
CHUNK_ENTRIES = 2**20
"""The Jacobian is made a few cells at a time, in blocks that stay in the processor's cache."""
FIRST_FIT_STEPS = 12
"""A nonlinear problem's network is first fitted to its first state, which selects a branch."""
LIKELY_GAIN = 3000
"""The correction seldom lowers the error more than this, so no estimate is made before."""
ALLOWED_GAIN = 40
"""Without a tolerance, training goes on until the network alone is within this of its aim, …"""
LOOSE_AIM = 1e-5
"""… unless it has taken so long that this is all the aim there is."""
FAR = 0.02
"""With a larger error than this, a nonlinear problem is linearised anew at every step."""
PROBATION, HOPELESS = 60, 0.05
"""A nonlinear slice whose error is still above this after so many steps is halved."""


@dataclass(frozen=True)
class LearnedBase(WindowSolver):
    """The network is the base state, and is trained by Gauss-Newton steps on its squared error.

    Args:
        steps: on each slice. By default training goes on while it is worth the work.
        slices: the least number of time slices. They are halved where that is needed.
        frozen: train only the output layer, to see what the hidden ones add.

    Example:
        `solve(problem, model=MLP(20, 3), solver=LearnedBase(steps=200))`
    """

    steps: int | None = None
    slices: int = 1
    frozen: bool = False
    has_estimate = True
    stored = (Round, *STORED)

    def __post_init__(self) -> None:
        make_plain(self)
        require_count("solver.steps", self.steps, least=0)
        require_count("solver.slices", self.slices, optional=False)
        if not isinstance(self.frozen, bool):
            raise ProblemError(f"solver.frozen must be true or false, not {self.frozen!r}.")

    def run(self, job: Job) -> Solution:
        job.problem.refuse_uniform_fields("learned_base")
        solution = super().run(job)
        if np.isfinite(solution.pieces[0].coefficients).all():
            with single_threaded(), suppress(OverBudget, np.linalg.LinAlgError):
                return estimate(solution, untimed(job, job.problem))
        return solution

    def fit(self, part: Slice) -> Solution:
        steps = OPEN_STEPS if self.steps is None else self.steps
        try:
            with single_threaded():
                objective = ErrorObjective(part, self.frozen)
                return train(objective, [Stage("gauss_newton", steps)], part, self.steps is None)
        except OverBudget as error:
            raise TrainingError(f"The dual fields could not be solved for: {error}.") from None
        except np.linalg.LinAlgError as error:
            raise SliceTooLong(f"The dual fields could not be solved for: {error}.") from None


class ErrorObjective(Objective):
    """max_D S = ½ ‖W⁻¹A*D‖², on a mesh that follows the correction.

    That is a projection of the network's error, so JᵀWJ, with J = ∂Ū/∂θ, bounds its Gauss-Newton
    matrix from above and is used for it.
    """

    def __init__(self, part: Slice, frozen: bool) -> None:
        self.job = job = untimed(part.job, part.problem)
        self.part, self.frozen, self.processes = part, frozen, job.processes
        self.stepper, self.system = dual_stepper(job), part.problem.system
        found = survey(part, self.stepper)
        self.model, self.module = records.first_network(part, found, job.model)
        self.module.to(job.device)
        self._count = sum(p.numel() for p in self.parameters(Stage("gauss_newton", 0)))
        first, most = found.discretisation, MAX_NODES[len(part.problem.axes) - 1]
        while first.size < NODES_PER_PARAMETER * self._count and first.bisected().size < most:
            first = first.bisected()
        job.budget.require(self._bytes(first), "use a smaller model")
        self.corrector = Corrector(self.stepper, first, job.device)
        self._target: Tensor | None = None
        self._error = np.inf
        selects = not self.system.linear and job.start is None and part.resumed is None
        if selects:
            self._fit_first_state(found)

    def _bytes(self, discretisation: Discretisation) -> float:
        rows = len(self.system.fields) * discretisation.size / self.processes.count
        return 8.0 * self._count * (rows + 5 * self._count)

    def _fit_first_state(self, found: Survey) -> None:
        values = found.fields(self.corrector.points.flatten(0, 1).cpu().numpy()).T
        factors = self.corrector.sqrt_weights
        self._target = factors.new_tensor(values).reshape_as(factors)
        GaussNewtonSteps(self, Stage("gauss_newton", 0)).descend(range(FIRST_FIT_STEPS), 0)
        self._target = None

    def parameters(self, stage: Stage) -> list[nn.Parameter]:
        if self.frozen and isinstance(self.module, PrimalNetwork):
            return list(self.module.parameters(recurse=False))
        return [parameter for parameter in self.module.parameters() if parameter.requires_grad]

    @torch.no_grad()
    def _state(self) -> Tensor:
        return self.corrector.state(self.module)

    def _base(self) -> Any:
        return self.corrector.base(self._state())

    def _value(self, state: Tensor) -> float:
        if self._target is not None:
            misfit = (state - self._target) * self.corrector.sqrt_weights
            return 0.5 * float(misfit.square().sum())
        return self.corrector.loss(self.corrector.base(state))[0]

    def _gradient(self, state: Tensor) -> Tensor:
        """The loss's gradient by the nodal values."""
        if self._target is not None:
            return (state - self._target) * self.corrector.sqrt_weights**2
        base = self.corrector.base(state)
        return self.corrector.gradient(base, self.corrector.loss(base)[1])

    def loss(self, stage: Stage) -> Tensor:
        state = self._state()
        return state.new_tensor(self._value(state) / self.processes.count)

    def validation(self) -> Tensor:
        hidden = float(self.corrector.hidden(self.module, self._base()).sum())
        return self.loss(Stage("gauss_newton", 0)) + hidden / self.processes.count

    def _jacobian(self, state: Tensor, cells: Tensor, parameters: list[nn.Parameter]) -> Tensor:
        """W^½ ∂Ū/∂θ in some cells, (primal × cells × n, parameters)."""
        corrector, system = self.corrector, self.system
        points = corrector.points[cells]
        declared = value_jacobian(self.module, points.flatten(0, 1), parameters)
        rows = declared.new_empty(len(system.fields), *points.shape[:2], self._count)
        rows[: system.declared] = declared.unflatten(1, points.shape[:2])
        for index, (inner, axis) in system.definitions.items():
            entries = system.jacobian(inner)
            values = system.evaluate(entries.values(), points.movedim(2, 0), state[:, cells])
            terms = [
                rows[field] if entry == 1 else value[..., None] * rows[field]
                for (field, entry), value in zip(entries.items(), values, strict=True)
            ]
            rows[index] = corrector.derivative(sum(terms[1:], terms[0]), axis, cells)
        return rows.mul_(corrector.sqrt_weights[:, cells, :, None]).flatten(0, 2)

    def linearised(self, stage: Stage) -> QuadraticModel:
        state, factors, total = self._state(), self.corrector.sqrt_weights, self.processes.total
        if self._target is None and self._error > FAR:
            self.corrector.linearise(self.corrector.base(state))
        cells = torch.arange(factors.shape[1], device=factors.device)[self.processes.indices]
        chunks = cells.split(max(1, CHUNK_ENTRIES // (factors[:, 0].numel() * self._count)))
        parameters = self.parameters(stage)
        blocks = [
            (chunk, self._jacobian(state, chunk, parameters)) for chunk in chunks if len(chunk)
        ]
        self.work += step_seconds(factors.numel(), self._count)

        def transposed(values: Tensor) -> Tensor:
            products = (values[:, chunk].flatten() @ block for chunk, block in blocks)
            return sum(products, values.new_zeros(self._count))

        matrix = gram((block for _, block in blocks), factors.new_zeros(self._count))
        value = self._value(state)

        def bend(step: Tensor) -> Tensor:
            change = (self._state() - state) * factors
            for chunk, block in blocks:
                change[:, chunk] -= (block @ step).reshape(len(change), len(chunk), -1)
            return total(transposed(change))

        gradient = total(transposed(self._gradient(state) / factors))
        return QuadraticModel(
            total(matrix), gradient, lambda: value - self._value(self._state()), bend
        )

    def adapt(self, step: int) -> bool:
        """Linearise anew, and cut the cells that leave too much of the error unresolved."""
        corrector = self.corrector
        finer, error = corrector.adapted_to(self.module)
        self._error = error
        if step >= PROBATION and not error < HOPELESS and self.part.may_halve and not self.frozen:
            raise SliceTooLong("The network does not learn the solution.")
        budget = self.part.job.budget
        affordable = with_overhead(self._bytes(finer), budget) <= budget.memory
        fits = finer.size <= MAX_NODES[len(self.system.box.axes) - 1] and affordable
        if finer.differs_from(corrector.discretisation) and fits:
            self.corrector = corrector.on(finer)
        return self.corrector is not corrector or not self.system.linear

    def curves(self) -> dict[str, float]:
        return {"training/nodes": self.corrector.discretisation.size}

    def rule(self) -> Discretisation:
        return self.corrector.discretisation

    def use_rule(self, rule: Discretisation) -> None:
        if found := restored(self.part.problem, rule):
            self.corrector = self.corrector.on(found)

    def error(self, enough: float) -> float:
        found = self.corrector.corrected(self._base())
        alone = self.corrector.error(found)
        strict = not self.job.stops_at_tol and enough < LOOSE_AIM
        if not alone < enough * (ALLOWED_GAIN if strict else LIKELY_GAIN):
            return alone
        piece = self._corrected(self.module, final=True)[0]
        better = companion(self.job, piece)
        errors, norms = np.sqrt(squared_errors(piece, better, self.system.declared))
        time = self.part.problem.time
        if time is not None and self.part.span[1] < 1:
            # The correction is weakest at the end, and all later slices start from there.
            errors = np.maximum(errors, _norms_at_end(better - piece, time)[: len(errors)])
        return relative_error(self.part.problem, errors, norms)

    @torch.no_grad()
    def _corrected(self, module: nn.Module, final: bool) -> tuple[Piece, Piece]:
        """A network's corrected primal fields, and the correction of the declared ones."""
        corrector = self.corrector
        if final and len(self.system.box.axes) < 3:  # on three axes, the degree is too dear
            corrector = corrector.on(corrector.discretisation.enriched())
        piece = corrector.corrected(corrector.base(corrector.state(module))).piece
        finer = Corrector.for_piece(self.stepper, piece, self.job.device)
        alone = finer.form.piece(finer.base(finer.state(module)))
        return piece, (piece - alone).first(self.system.declared)

    def solution(self, state: dict[str, Any], loss: float, points: int) -> Solution:
        module = deepcopy(self.module)
        module.load_state_dict(state)
        with single_threaded():
            piece, correction = self._corrected(module, final=points >= SAMPLE_POINTS)
        record = records.of_primal(self.part, self.model, module, correction)
        return Solution(
            self.part.kept,
            [piece],
            unknowns=self._count,
            loss=loss,
            model=module,
            networks=(record,),
        )


def _norms_at_end(piece: Piece, time: int) -> Array:
    """The L² norms (fields,) that a piece would have if it were all as it is at its end."""

    def at_end(points: Array) -> Array:
        points = points.copy()
        points[:, time] = piece.edges[time][-1]
        return piece(points)

    return np.sqrt(piece.interpolating(at_end).energy())
