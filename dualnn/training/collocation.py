"""A PINN's loss: the mean squared residuals of the strong form, at points that follow them."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from sympy import Symbol
from torch import Tensor

from dualnn.analysis.problem import Problem
from dualnn.language.expressions import NORMAL
from dualnn.nn.jacobians import recording, taped_jacobian
from dualnn.nn.jets import in_numpy
from dualnn.nn.models import Model
from dualnn.nn.primal import PrimalNetwork
from dualnn.nn.taylor import Orders, closure, field_jets, input_jets
from dualnn.pieces.piece import Piece
from dualnn.pieces.sampling import sampled
from dualnn.results.solution import Solution
from dualnn.solving.windows import Slice
from dualnn.training import records
from dualnn.training.gauss_newton import gram
from dualnn.training.objective import Objective, QuadraticModel, Stage
from dualnn.training.spreading import Spreading
from dualnn.training.stopping import error_against_reference, step_seconds
from dualnn.training.strong_form import Residual, StrongForm, primal_fields

ADAPTIVE_SHARE = 0.3
"""With adaptive sampling, this share is drawn in proportion to the residual, …"""
CANDIDATES = 4
"""… from so many times the points."""
OFF_JUMP = 1e-12
"""The two sides of a jump are this share of the axis away from it."""
JET_COST = 3
"""With its derivatives, an entry of the Jacobian costs so many times one of plain values."""
OFF_INTERFACE = 1e-9
"""The same for an interface, and the region's size."""
BATCH = 4096


@dataclass(frozen=True)
class _Trace:
    """Points (N, axes), the jets of the network's inputs there, and each residual's size."""

    points: Tensor
    inputs: Tensor
    sizes: list[Tensor]


@dataclass(frozen=True)
class Group:
    """Residuals at points, or their jumps between two sides, with a factor on each (N,).

    They should equal what was `measured`.
    """

    residuals: Sequence[Residual]
    derivatives: list[Orders]
    sides: list[_Trace]
    sqrt_weights: Tensor
    normals: Tensor | None
    measured: Tensor | float = 0.0


class Collocation(Objective):
    """About `count` points in the box, and those of the conditions, which weigh `weight`.

    `survey` is a coarse solution. With `adaptive` sampling, the points are drawn anew each round.
    """

    def __init__(
        self,
        part: Slice,
        model: Model,
        network: PrimalNetwork,
        survey: Piece | None,
        count: int,
        weight: float,
        adaptive: bool,
    ) -> None:
        self.part, self.model, self.processes = part, model, part.job.processes
        self.module = self.network = network.to(part.job.device)
        self.system, self.box = part.problem.system, part.problem.box
        self.count, self.weight, self.adaptive = count, weight, adaptive
        self.edges = None if survey is None else survey.edges
        self.spreading = Spreading(part.problem, survey, part.job.seed)
        self.form = StrongForm(self.system, network.frame)
        self.held_out = self._groups(self._spread(2 * count, 0), 0)
        self.training = self._groups(self._spread(count, 1), 1)

    def _spread(self, count: int, draw: int) -> Tensor:
        return self.network.weight.new_tensor(self.spreading.inside(count, draw))

    def _groups(self, inside: Tensor, draw: int) -> list[Group]:
        """All residuals, from the points in the domain."""
        axes, box = len(self.box.axes), self.box
        count = 1 if axes == 1 else int(3 * len(inside) ** (1 - 1 / axes))
        on_plane = self._spread(count, draw)

        def at(axis: int, share: float) -> Tensor:
            position = (1 - share) * box.lower[axis] + share * box.upper[axis]
            return on_plane.index_fill(1, torch.tensor(axis, device=inside.device), position)

        groups = [self._group(self.form.inside, [inside], 1.0)]
        for face in filter(self.form.on_boundaries.get, self.system.faces):
            groups.append(self._group(self.form.on_boundaries[face], [at(*face)], self.weight))
        for axis, position in self.network.frame.kinks:
            sides = [at(axis, position + offset) for offset in (OFF_JUMP, -OFF_JUMP)]
            groups.append(self._group(self.form.across[axis], sides, self.weight))
        groups += self._on_edges(count, draw)
        return [group for group in groups if group.residuals]

    def _on_edges(self, count: int, draw: int) -> list[Group]:
        """A region's boundary parts and interfaces. Each has `count` points, and weighs as a face,
        for each length of the region that it has."""
        region, tensor = self.system.problem.region, self.network.weight.new_tensor
        if region is None:
            return []
        groups, size = [], region.coarse.size
        for part in self.system.problem.region_boundaries:
            faces = max(1, part.lengths.sum() / size)
            points, normals = map(
                tensor, self.spreading.along(part.edges, int(faces * count), draw)
            )
            residuals = self.form.on_boundaries[part]
            groups.append(self._group(residuals, [points], faces * self.weight, normals))
        if residuals := self.form.across_interfaces:
            points, normals = map(tensor, self.spreading.along(region.interfaces, 2 * count, draw))
            offsets = torch.zeros_like(points)
            offsets[:, region.plane] = OFF_INTERFACE * size * normals
            sides = [points + offsets, points - offsets]
            groups.append(self._group(residuals, sides, 2 * self.weight, normals))
        return groups

    def _group(
        self,
        residuals: Sequence[Residual],
        point_sets: list[Tensor],
        weight: float,
        normals: Tensor | None = None,
        shared: bool = True,
    ) -> Group:
        names = set().union(*(residual.expression.free_symbols for residual in residuals))
        wanted = [orders for name, (_, orders) in self.form.symbols.items() if name in names]
        derivatives, sides = closure([(0,) * len(self.box.axes), *wanted]), []
        weights = point_sets[0].new_full([len(point_sets[0])], weight / len(point_sets[0]))
        if shared:
            point_sets = list(map(self.processes.rows, point_sets))
            weights = self.processes.weights(weights)
        if normals is not None:
            normals = self.processes.rows(normals).T
        for points in point_sets:
            sizes = self.system.evaluate([r.size for r in residuals], points.T, normals=normals)
            sides.append(_Trace(points, input_jets(self.network.frame, points, derivatives), sizes))
        return Group(residuals, derivatives, sides, weights.sqrt(), normals)

    def _residuals(self, group: Group) -> list[Tensor]:
        """A group's weighted residuals, each (N,)."""
        found, problem = [], self.system.problem
        for side in group.sides:
            jets = field_jets(self.network, side.inputs, group.derivatives)
            values: dict[Any, Tensor] = dict(zip(problem.axes, side.points.T, strict=True))
            values |= self._constants(side.points)
            if group.normals is not None:
                values |= dict(zip(NORMAL, group.normals, strict=True))
            for name, (field, orders) in self.form.symbols.items():
                if orders in group.derivatives:
                    values[name] = jets[group.derivatives.index(orders), :, field]
            found.append(problem.evaluate([r.expression for r in group.residuals], values))
        sizes = group.sides[0].sizes
        if len(found) == 2:  # the flux across a jump is as large as the poorer conductor lets it be
            found[0] = [above - below for above, below in zip(*found, strict=True)]
            sizes = list(map(torch.minimum, sizes, group.sides[1].sizes))
        pairs = zip(found[0], sizes, strict=True)
        return [group.sqrt_weights * (value - group.measured) / size for value, size in pairs]

    def _constants(self, points: Tensor) -> dict[Symbol, Any]:
        """Those that are trained, at some points."""
        return {}

    def _parts(self, groups: Sequence[Group]) -> list[Callable[[], list[Tensor]]]:
        """Each gives residuals (N,) on points of its own."""
        return [partial(self._residuals, group) for group in groups]

    def _vector(self, groups: list[Group]) -> Tensor:
        return torch.cat([residual for part in self._parts(groups) for residual in part()])

    def loss(self, stage: Stage) -> Tensor:
        return self._vector(self.training).square().sum()

    def validation(self) -> Tensor:
        return self._vector(self.held_out).square().sum()

    def linearised(self, stage: Stage) -> QuadraticModel:
        parameters, total, blocks, parts = self.parameters(stage), self.processes.total, [], []
        for part in self._parts(self.training):
            with recording(self.module) as tape:
                residuals = part()
                blocks += [taped_jacobian(tape, residual, parameters) for residual in residuals]
            parts += [residual.detach() for residual in residuals]
        first, lengths = torch.cat(parts), list(map(len, parts))
        self.work += step_seconds(self.count * len(self.form.inside), blocks[0].shape[1], JET_COST)

        def transposed(vector: Tensor) -> Tensor:
            pairs = zip(vector.split(lengths), blocks, strict=True)
            return total(torch.stack([rows @ block for rows, block in pairs]).sum(0))

        def gain() -> float:
            now = self._vector(self.training)
            return float(total((first - now) @ (first + now)))

        def bend(step: Tensor) -> Tensor:
            linear = torch.cat([block @ step for block in blocks])
            return transposed(self._vector(self.training) - first - linear)

        return QuadraticModel(total(gram(blocks, blocks[0][0])), transposed(first), gain, bend)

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
        return self._solution_of(network, self.part.kept, loss, points)

    def _solution_of(self, network: Any, problem: Problem, loss: float, points: int) -> Solution:
        primal = partial(primal_fields, problem.system, network)
        return Solution(
            problem,
            [
                sampled(
                    self.system, in_numpy(primal, self.part.job.device, BATCH), self.edges, points
                )
            ],
            unknowns=sum(parameter.numel() for parameter in network.parameters()),
            loss=loss,
            model=network,
            networks=(records.of_primal(self.part, self.model, network, None),),
        )
