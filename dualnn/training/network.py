"""A trained run's networks as one module from points to fields."""

from collections.abc import Sequence

from torch import Tensor, nn

from dualnn.analysis.problem import Problem, window
from dualnn.dual.functional import DualLoss
from dualnn.dual.output_layer import primal_values
from dualnn.errors import ProblemError
from dualnn.nn.models import Model, OwnModule
from dualnn.pieces.piece import Piece, by_slice
from dualnn.pieces.storage import from_state
from dualnn.results.solution import Solution
from dualnn.training.records import Record, load_weights, model_of, primal_of


class Fixed(nn.Module):
    """A piecewise polynomial, as a module."""

    def __init__(self, piece: Piece) -> None:
        super().__init__()
        self.piece = piece

    def forward(self, points: Tensor) -> Tensor:
        return self.piece.at(points)


class CorrectedNetwork(nn.Module):
    """A learned `base` state plus its dual `correction`."""

    def __init__(self, base: nn.Module, correction: Piece) -> None:
        super().__init__()
        self.base, self.correction = base, Fixed(correction)

    def forward(self, points: Tensor) -> Tensor:
        return self.base(points) + self.correction(points)


class DualToPrimal(nn.Module):
    """Dual networks, followed by the map U = Ū + W⁻¹A*D to the declared fields."""

    def __init__(self, problem: Problem, record: Record) -> None:
        super().__init__()
        start, end = record["window"]
        buffered = window(problem, start, end, fading=record["fading"])
        base = record["base"] and from_state(record["base"]).at
        self.duals = model_of(record).build(buffered)
        load_weights(self.duals, record["state"])
        self.loss = DualLoss(buffered, weights=record["weights"], base=base, cells=1, order=1)

    def forward(self, points: Tensor) -> Tensor:
        self.loss.weights = self.loss.weights.to(points)
        return primal_values(self.loss, self.duals, points)[:, : self.loss.system.declared]


class SlicedNetwork(nn.Module):
    """Points (N, axes) to fields (N, fields), by one of the `slices` for each interval of time."""

    def __init__(self, slices: Sequence[nn.Module], ends: Sequence[float], time: int) -> None:
        super().__init__()
        self.slices, self.ends, self.time = nn.ModuleList(slices), list(ends), time

    def forward(self, points: Tensor) -> Tensor:
        return by_slice(list(self.slices), self.ends, self.time, points.double()).to(points.dtype)

    def uncorrected(self) -> "SlicedNetwork":
        """The same without the dual correction of a learned base state."""
        slices = [net.base if isinstance(net, CorrectedNetwork) else net for net in self.slices]
        return SlicedNetwork(slices, self.ends, self.time)


def network_of(solution: Solution, user_model: Model | None = None) -> SlicedNetwork | None:
    """A solution's records as a module, if it has any. `user_model` holds a user's module."""
    if len(solution.networks) != len(solution.pieces):
        return None
    pairs = zip(solution.networks, solution.pieces, strict=True)
    slices = [_slice(solution.problem, record, piece, user_model) for record, piece in pairs]
    ends = [record["end"] for record in solution.networks]
    return SlicedNetwork(slices, ends, solution.problem.time or 0)


def _slice(problem: Problem, record: Record, piece: Piece, user_model: Model | None) -> nn.Module:
    """A checkpoint holds no code, so for a user's class or callable, the fields stand in."""
    stand_in = Fixed(piece.first(len(problem.fields)))
    if record["model"] is None and not isinstance(user_model, OwnModule):
        return stand_in
    if record["kind"] == "dual":
        try:
            return DualToPrimal(problem, record)
        except ProblemError:
            return stand_in
    module = primal_of(record, problem, user_model)
    if record["correction"] is None:
        return module
    return CorrectedNetwork(module, from_state(record["correction"]))
