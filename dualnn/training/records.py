"""Trained networks as plain data, which a checkpoint can hold, and as modules again."""

from copy import deepcopy
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor, nn

from dualnn.analysis.problem import Problem
from dualnn.errors import ProblemError
from dualnn.geometry.box import Box
from dualnn.nn.distances import to_interfaces
from dualnn.nn.layers import random_planes
from dualnn.nn.models import MODELS, FreeModel, Model, OwnModule
from dualnn.nn.primal import Frame, PrimalNetwork
from dualnn.pieces.piece import Piece
from dualnn.pieces.storage import state_of
from dualnn.solving.windows import Slice
from dualnn.training.survey import Survey

Record = dict[str, Any]
"""One slice's network: its `kind`, "primal" or "dual", the slice's `end`, its `model` and its
`state`, and what else that kind needs."""


def _record(kind: str, part: Slice, model: Model, module: nn.Module) -> Record:
    name = next((name for name, known in MODELS.items() if type(model) is known), None)
    return {
        "kind": kind,
        "end": part.kept.box.upper[part.kept.time or 0],
        "model": name and {"name": name, **asdict(model)},
        "state": {key: value.detach().cpu().clone() for key, value in module.state_dict().items()},
    }


def of_primal(part: Slice, model: Model, module: nn.Module, correction: Piece | None) -> Record:
    frame = None
    if isinstance(module, PrimalNetwork):
        has_interfaces = module.frame.interfaces is not None
        frame = asdict(replace(module.frame, interfaces=None)) | {"interfaces": has_interfaces}
    more = {"frame": frame, "correction": correction and state_of(correction)}
    return _record("primal", part, model, module) | more


def of_dual(
    part: Slice, model: Model, duals: nn.Module, weights: list[float], base: Piece | None
) -> Record:
    box, time = part.problem.box, part.problem.time or 0
    more = {
        "window": (box.lower[time], box.upper[time]),
        "fading": part.problem.system.fading,
        "weights": weights,
        "base": base and state_of(base),
    }
    return _record("dual", part, model, duals) | more


def model_of(record: Record) -> Any:
    sizes = dict(record["model"])
    return MODELS[sizes.pop("name")](**sizes)


def primal_of(record: Record, problem: Problem, user_model: Model | None = None) -> nn.Module:
    """A primal record's network. That of a user's module is a copy of `user_model`'s."""
    if isinstance(user_model, OwnModule):
        module: nn.Module = Checked(user_model.module)
    else:
        stored = record["frame"]
        interfaces = to_interfaces(problem) if stored["interfaces"] else None
        frame = Frame(**stored | {"box": Box(**stored["box"]), "interfaces": interfaces})
        generator = Generator()

        def planes(count: int) -> tuple[Tensor, Tensor]:
            return random_planes(len(frame.axes), count, 1.0, generator)

        module = PrimalNetwork(frame, model_of(record).hidden(planes, generator), generator)
    load_weights(module, record["state"])
    return module


def load_weights(module: nn.Module, state: dict[str, Tensor]) -> None:
    try:
        module.load_state_dict(state)
    except RuntimeError:
        raise ProblemError("The weights of `start` do not fit this model; use its model.") from None


class Checked(nn.Module):
    """A copy of a user's module in float64, whose values are always (N, fields)."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = deepcopy(module).double().eval()

    def forward(self, points: Tensor) -> Tensor:
        values = self.module(points)
        return values[:, None] if values.ndim == 1 else values


def starting_record(part: Slice, kind: str, model: Model) -> Record | None:
    """The record that a slice starts from: that of the job's `start` at the slice's middle."""
    start, problem = part.job.start, part.kept
    if start is None:
        return None
    if not start.networks:
        raise ProblemError("`start` holds no network; give the solution of a trained run.")
    if (start.box.axes, start.problem.fields) != (problem.box.axes, problem.fields):
        raise ProblemError("`start` must have the problem's axes and fields, in the same order.")
    time = problem.time or 0
    middle = (problem.box.lower[time] + problem.box.upper[time]) / 2
    index = np.searchsorted([record["end"] for record in start.networks[:-1]], middle)
    record = start.networks[index]
    if isinstance(model, FreeModel) and record["model"]:
        earlier = model_of(record)
        same = type(earlier) is type(model) and model.filled(**asdict(earlier)) == earlier
    else:
        same = record["model"] is None and not isinstance(model, FreeModel)
    if record["kind"] != kind or not same:
        raise ProblemError(
            f"`start` has a {record['kind']} network, {record['model'] or 'a module of a user'}, "
            "which this run cannot begin with; use its model and solver."
        )
    return record


def first_network(part: Slice, found: Survey, model: Model) -> tuple[Model, nn.Module]:
    """The network for the declared fields that a slice begins with, and its model's sizes."""
    record = starting_record(part, "primal", model)
    if isinstance(model, OwnModule):
        module = Checked(model.module) if record is None else primal_of(record, part.problem, model)
        _check_shape(module.to(part.job.device), found, part.job.device)
        return model, module
    if record is not None:
        return model_of(record), primal_of(record, part.problem)
    assert isinstance(model, FreeModel)
    model = model.sized_for(found.demand)
    part.job.budget.require(8.0 * model.least_parameters() ** 2, "use a smaller model")
    return model, found.network(model, part.job.seed)


@torch.no_grad()
def _check_shape(module: nn.Module, found: Survey, device: torch.device) -> None:
    points, wanted = found.nodes[:5].to(device), len(found.problem.fields)
    try:
        shape: Any = tuple(module(points).shape)
    except (RuntimeError, AttributeError, IndexError, TypeError) as error:
        shape = f"{type(error).__name__}: {error}"
    if shape != (len(points), wanted):
        raise ProblemError(
            f"The model must map points (N, {points.shape[1]}) to fields (N, {wanted}), "
            f"but for {len(points)} points it gave {shape}."
        )
