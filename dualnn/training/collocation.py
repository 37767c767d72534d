"""A PINN's loss: the mean squared residuals of the strong form, at points that follow them."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dualnn.geometry.polynomials import Array
from dualnn.nn.jacobians import recording, taped_jacobian
from dualnn.nn.models import Model
from dualnn.nn.primal import PrimalNetwork
from dualnn.nn.taylor import Orders, closure, field_jets, input_jets
from dualnn.results.pieces import sampled
from dualnn.results.solution import Solution
from dualnn.solving.windows import Slice
from dualnn.training import records
from dualnn.training.gauss_newton import gram
from dualnn.training.objective import NormalEquations, Objective, Stage
from dualnn.training.residuals import Residual, StrongForm
from dualnn.training.stopping import error_against_reference, step_seconds
from dualnn.training.strong_form import primal_fields

GRADED_SHARE = 0.3
"""This share of the points is spread evenly over the survey's cells, and so gathers in layers."""
ADAPTIVE_SHARE = 0.3
"""With adaptive sampling, this share is drawn in proportion to the residual, …"""
CANDIDATES = 4
"""… from so many times the points."""
OFF_JUMP = 1e-12
"""The two sides of a jump are this share of the axis away from it."""
JET_COST = 3
"""With its derivatives, an entry of the Jacobian costs so many times one of plain values."""
BATCH = 4096


@dataclass(frozen=True)
class _Side:
    """Points (N, axes), the jets of the network's inputs there, and each residual's size."""

    points: Tensor
    inputs: Tensor
    sizes: list[Tensor]


@dataclass(frozen=True)
class _Group:
    """Residuals at points, or their jumps between two sides, with a factor on each (N,)."""

    residuals: Sequence[Residual]
    derivatives: list[Orders]
    sides: list[_Side]
    roots: Tensor


class Collocation(Objective):
    """About `count` points in the box, and those of the conditions, which weigh `weight`.

    `edges` are the survey's. With `adaptive` sampling, the points are drawn anew in each round.
    """

    def __init__(
        self,
        part: Slice,
        model: Model,
        network: PrimalNetwork,
        edges: Sequence[Array],
        count: int,
        weight: float,
        adaptive: bool,
    ) -> None:
        self.part, self.model, self.processes = part, model, part.job.processes
        self.module = self.network = network.to(part.job.device)
        self.system, self.box = part.problem.system, part.problem.box
        self.edges, self.count, self.weight, self.adaptive = edges, count, weight, adaptive
        self.form = StrongForm(self.system, network.frame)
        self.held_out = self._groups(self._spread(2 * count, 0), 0)
        self.training = self._groups(self._spread(count, 1), 1)

    def _spread(self, count: int, draw: int) -> Tensor:
        """Sobol points (count, axes) in the unit box, some of them graded as the survey's cells."""
        seed = (self.part.job.seed + 7919 * draw) % 2**62
        sobol = torch.quasirandom.SobolEngine(len(self.edges), scramble=True, seed=seed)
        unit = sobol.draw(count, dtype=torch.float64).numpy()
        graded = unit[: int(GRADED_SHARE * count)]
        for axis, line in enumerate(self.edges):
            shares = (line - line[0]) / np.ptp(line)
            graded[:, axis] = np.interp(graded[:, axis], np.linspace(0, 1, len(line)), shares)
        return self.network.weight.new_tensor(unit)

    def _groups(self, inside: Tensor, draw: int) -> list[_Group]:
        """All residuals, from the points in the box."""
        axes = len(self.edges)
        on_plane = self._spread(1 if axes == 1 else int(3 * len(inside) ** (1 - 1 / axes)), draw)

        def at(axis: int, place: float) -> Tensor:
            return on_plane.index_fill(1, torch.tensor(axis, device=inside.device), place)

        groups = [self._group(self.form.inside, [inside], 1.0)]
        for (axis, end), residuals in self.form.on_faces.items():
            groups.append(self._group(residuals, [at(axis, end)], self.weight))
        for axis, place in self.network.frame.kinks:
            sides = [at(axis, place + offset) for offset in (OFF_JUMP, -OFF_JUMP)]
            groups.append(self._group(self.form.across[axis], sides, self.weight))
        return [group for group in groups if group.residuals]

    def _group(
        self, residuals: Sequence[Residual], units: list[Tensor], weight: float, shared: bool = True
    ) -> _Group:
        names = set().union(*(residual.expression.free_symbols for residual in residuals))
        wanted = [orders for name, (_, orders) in self.form.symbols.items() if name in names]
        derivatives, sides = closure([(0,) * len(self.edges), *wanted]), []
        for unit in units:
            points = unit.new_tensor(self.box.lower) + unit * unit.new_tensor(self.box.lengths)
            weights = points.new_full([len(points)], weight / len(points))
            if shared:
                points, weights = self.processes.share(points, weights)
            sizes = self.system.evaluate([residual.size for residual in residuals], points.T)
            sides.append(_Side(points, input_jets(self.network.frame, points, derivatives), sizes))
        return _Group(residuals, derivatives, sides, weights.sqrt())

    def _residuals(self, group: _Group) -> list[Tensor]:
        """A group's weighted residuals, each (N,)."""
        found, problem = [], self.system.problem
        for side in group.sides:
            jets = field_jets(self.network, side.inputs, group.derivatives)
            values: dict[Any, Tensor] = dict(zip(problem.axes, side.points.T, strict=True))
            for name, (field, orders) in self.form.symbols.items():
                if orders in group.derivatives:
                    values[name] = jets[group.derivatives.index(orders), :, field]
            found.append(problem.evaluate([own.expression for own in group.residuals], values))
        sizes = group.sides[0].sizes
        if len(found) == 2:  # the flux across a jump is as large as the poorer conductor lets it be
            found[0] = [above - below for above, below in zip(*found, strict=True)]
            sizes = list(map(torch.minimum, sizes, group.sides[1].sizes))
        return [group.roots * own / size for own, size in zip(found[0], sizes, strict=True)]

    def _vector(self, groups: list[_Group]) -> Tensor:
        return torch.cat([own for group in groups for own in self._residuals(group)])

    def loss(self, stage: Stage) -> Tensor:
        return self._vector(self.training).square().sum()

    def validation(self) -> Tensor:
        return self._vector(self.held_out).square().sum()

    def linearised(self, stage: Stage) -> NormalEquations:
        parameters, total, blocks, parts = self.parameters(stage), self.processes.total, [], []
        for group in self.training:
            with recording(self.network) as tape:
                residuals = self._residuals(group)
                blocks += [taped_jacobian(tape, own, parameters) for own in residuals]
            parts += [own.detach() for own in residuals]
        first, lengths = torch.cat(parts), list(map(len, parts))
        self.work += step_seconds(self.count * len(self.form.inside), blocks[0].shape[1], JET_COST)

        def transposed(vector: Tensor) -> Tensor:
            pairs = zip(vector.split(lengths), blocks, strict=True)
            return total(torch.stack([own @ block for own, block in pairs]).sum(0))

        def gain() -> float:
            now = self._vector(self.training)
            return float(total((first - now) @ (first + now)))

        def bend(step: Tensor) -> Tensor:
            linear = torch.cat([block @ step for block in blocks])
            return transposed(self._vector(self.training) - first - linear)

        return NormalEquations(total(gram(blocks, blocks[0][0])), transposed(first), gain, bend)

    @torch.no_grad()
    def adapt(self, step: int) -> bool:
        if self.adaptive and step > 0:
            drawn = int(ADAPTIVE_SHARE * self.count)
            candidates = self._spread(CANDIDATES * self.count, 2 * step)
            group = self._group(self.form.inside, [candidates], 1.0, shared=False)
            sizes = torch.stack(self._residuals(group)).norm(dim=0).nan_to_num().cpu() + 1e-300
            generator = torch.Generator().manual_seed(self.part.job.seed + step)
            chosen = candidates[torch.multinomial(sizes, drawn, generator=generator)]
            spread = self._spread(self.count - drawn, 2 * step + 1)
            self.training = self._groups(torch.cat([spread, chosen]), 2 * step + 1)
        return False

    def error(self, enough: float) -> float:
        return error_against_reference(self, self.network, self.part, enough)

    def solution(self, state: dict[str, Any], loss: float, points: int) -> Solution:
        network = deepcopy(self.network)
        network.load_state_dict(state)

        @torch.enable_grad()
        def primal(where: Array) -> Array:
            states = []
            for batch in network.weight.new_tensor(where).split(BATCH):
                fields = primal_fields(self.system, batch.requires_grad_(), network(batch))
                states.append(torch.stack(fields, 1).detach())
            return torch.cat(states).cpu().numpy()

        return Solution(
            self.part.kept,
            [sampled(self.system, primal, self.edges, points)],
            unknowns=sum(parameter.numel() for parameter in network.parameters()),
            loss=loss,
            model=network,
            networks=(records.of_primal(self.part, self.model, network, None),),
        )
