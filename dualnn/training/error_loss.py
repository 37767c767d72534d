"""The loss of a learned base state, for a training loop of one's own."""

import numpy as np
import torch
from torch import Tensor

from dualnn.adaptive.planning import space_time
from dualnn.analysis.problem import Problem
from dualnn.errors import ProblemError, TrainingError, require_count
from dualnn.nn.jets import Field
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, single_threaded
from dualnn.status import OverBudget, Status, Verdict
from dualnn.training.correction import Corrector, dual_stepper
from dualnn.training.finishing import estimate
from dualnn.training.survey import MAX_NODES, MODES, untimed

FIRST_NODES = 200
"""The first mesh is bisected until it has so many nodes."""


class ErrorLoss:
    """Half the squared error of a network in the W norm, found without the true solution.

    It takes the place of a PINN's loss. It has no weights to tune, and needs no derivative of the
    network by its inputs. Call `adapt` every hundred steps or so, and start a new L-BFGS after it.

    Args:
        problem: the equations and conditions that the network should meet.
        nodes: the network's points along each axis of a cell.
        device: where the network is.

    Example:
        >>> problem = Problem(
        ...     domain={"x": [0, 1]}, fields=["u"], equations=["u_x = 1"],
        ...     conditions=["u = 0 at x = 0"],
        ... )
        >>> round(float(ErrorLoss(problem)(lambda x: x + 0.1)), 6)
        0.005
    """

    def __init__(
        self, problem: Problem, *, nodes: int | None = None, device: torch.device | str = "cpu"
    ) -> None:
        if not isinstance(problem, Problem):
            raise ProblemError(
                "ErrorLoss takes a Problem; read a file with Problem.from_file(path)."
            )
        if problem.to_fit:
            raise ProblemError("ErrorLoss fits no 'data'; give the unknowns as parameters.")
        problem.refuse_four_axes("ErrorLoss")
        problem.refuse_uniform_fields("ErrorLoss")
        problem.refuse_final_values_on_region("ErrorLoss")
        require_count("nodes", nodes, least=4)
        self._job = untimed(Job(problem), problem)
        first = space_time(problem, nodes or MODES[len(problem.axes) - 1], self._job.tol)
        while first.size < FIRST_NODES:
            first = first.bisected()
        self._corrector = Corrector(dual_stepper(self._job), first, torch.device(device))

    def __call__(self, net: Field) -> Tensor:
        """The scalar loss of a module or function from points (N, axes) to (N, fields)."""
        corrector = self._corrector
        state = corrector.state(checked(net, len(self._job.problem.fields)))
        with single_threaded():
            base = corrector.base(state)
            value, duals = corrector.loss(base)
            gradient = corrector.gradient(base, duals)
        # The dual fields maximise S, so the gradient does not pass through them.
        return value + (gradient * (state - state.detach())).sum()

    def adapt(self, net: Field) -> float:
        """Linearise at a network, and let the knots follow. Returns its relative L² error."""
        most = MAX_NODES[len(self._job.problem.axes) - 1]
        with single_threaded():
            finer, error = self._corrector.adapted_to(checked(net, len(self._job.problem.fields)))
            if finer.differs_from(self._corrector.discretisation) and finer.size <= most:
                self._corrector = self._corrector.on(finer)
        return error

    @torch.no_grad()
    def corrected(self, net: Field) -> Solution:
        """The network plus its dual correction, with an estimate of the error that is left."""
        corrector, problem = self._corrector.on(self._corrector.discretisation), self._job.problem
        try:
            with single_threaded():
                state = corrector.state(checked(net, len(problem.fields)))
                piece = corrector.corrected(corrector.base(state)).piece
                verdict = Verdict(Status.UNVERIFIED, "no other solution has checked its estimate")
                solution = Solution(problem, [piece], verdict=verdict, scheme="dual")
                return estimate(solution, self._job)
        except (OverBudget, np.linalg.LinAlgError) as error:
            raise TrainingError(f"The dual fields could not be solved for: {error}.") from None


def checked(net: Field, fields: int) -> Field:
    """Anybody's network, with its values checked, and with float64 on both sides."""
    like = next(net.parameters(), None) if isinstance(net, torch.nn.Module) else None

    def declared(points: Tensor) -> Tensor:
        values = net(points if like is None else points.to(like))
        if not isinstance(values, Tensor):
            raise ProblemError("The network must return a tensor that autograd can differentiate.")
        values = (values[:, None] if values.ndim == 1 else values).to(points)
        if values.shape != (len(points), fields) or not values.isfinite().all():
            raise ProblemError(f"The network must return finite values (N, {fields}).")
        return values

    return declared
