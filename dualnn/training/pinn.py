"""A physics-informed network: the mean squared residual of the strong form, at Sobol points."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sympy import Expr
from torch import Generator, Tensor, nn

from dualnn.errors import require_count, require_number
from dualnn.geometry.polynomials import Array
from dualnn.nn.layers import Dense, Inputs
from dualnn.nn.models import kinks_of
from dualnn.problem.expressions import rough_along
from dualnn.results.piecewise import PREVIEW_POINTS, SAMPLE_POINTS, Piece
from dualnn.results.solution import Solution
from dualnn.solving.job import Job, Solver
from dualnn.solving.progress import unpack
from dualnn.solving.sharding import share
from dualnn.system.problem import Problem
from dualnn.system.sampling import field_range
from dualnn.system.scaling import natural_scales, variation
from dualnn.training.guard import Round
from dualnn.training.objective import Objective, Stage
from dualnn.training.optimisation import optimise
from dualnn.training.strong_form import StrongForm


class StrongNetwork(nn.Module):
    """A tanh network from points (N, axes) to the declared fields (N, fields), in users' units.

    Periodic axes enter as a sine and a cosine. Where data jump, the strong form has no meaning:
    each flux across the jump is then one more output, `carried`, which is fitted to its definition.
    """

    def __init__(self, problem: Problem, width: int, depth: int, generator: Generator) -> None:
        super().__init__()
        system, scales = problem.system, natural_scales(problem.system, layers=False)
        self.box, self.periodic, self.declared = (
            problem.box,
            list(problem.periodic),
            system.declared,
        )
        kinks = [kink for kink in kinks_of(problem) if kink[0] not in self.periodic]
        self.inputs = Inputs(len(problem.axes), kinks)
        fluxes = [(f, j) for row in system.flux for j, f in enumerate(row) if f != 0]
        self.carried = [
            (flux, axis)
            for flux, axis in dict.fromkeys(fluxes)
            if rough_along(flux, problem.axes[axis])
            or (axis in dict(kinks) and flux.has(*system.fields[system.declared :]))
        ]
        # Data far from zero, like temperatures in kelvin, give a centre and a smaller size.
        low, high = np.array([field_range(problem, f) for f in system.fields[: self.declared]]).T
        sizes = scales.amplitude * scales.fields[: self.declared]
        narrow = (high - low < 0.3 * np.abs(low + high)) & (np.abs(low + high) > sizes)
        sizes = np.where(narrow, np.maximum(high - low, 0.1 * sizes), sizes)
        self.amplitude = float(np.max(sizes / scales.fields[: self.declared]))
        extra = [self.amplitude * variation(system, f, scales.fields) for f, _ in self.carried]
        self.sizes, self.centres = (
            [*sizes, *extra],
            [*(narrow * (low + high) / 2), *[0] * len(extra)],
        )

        def glorot(inputs: int, outputs: int) -> tuple[Tensor, Tensor]:
            weight = torch.randn(inputs, outputs, generator=generator, dtype=torch.float64)
            return weight * (2 / (inputs + outputs)) ** 0.5, weight.new_zeros(outputs)

        widths = [self.inputs.size + len(self.periodic), *[width] * depth]
        self.hidden = nn.Sequential(*(Dense(*glorot(inputs, width)) for inputs in widths[:-1]))
        self.weight, self.bias = map(nn.Parameter, glorot(width, len(self.sizes)))

    def outputs(self, points: Tensor) -> Tensor:
        """The declared fields, then the carried fluxes."""
        inputs = self.inputs(self.box.to_unit(points))
        if self.periodic:
            angles = torch.pi * inputs[:, self.periodic]
            plain = [k for k in range(self.inputs.size) if k not in self.periodic]
            inputs = torch.cat([inputs[:, plain], angles.sin(), angles.cos()], 1)
        raw = self.hidden(inputs) @ self.weight + self.bias
        return raw * raw.new_tensor(self.sizes) + raw.new_tensor(self.centres)

    def forward(self, points: Tensor) -> Tensor:
        return self.outputs(points)[:, : self.declared]


class _Residuals(Objective):
    def __init__(self, job: Job, options: "PINN") -> None:
        self.problem, self.system, self.options = job.problem, job.problem.system, options
        columns = options.width * options.depth
        job.budget.require(
            2e3 * columns * (options.points * len(self.system.fields) + options.width),
            "lower pinn.points or pinn.width",
        )
        generator = Generator().manual_seed(job.seed)
        self.module = self.net = StrongNetwork(
            job.problem, options.width, options.depth, generator
        ).to(job.device)
        self.scales = natural_scales(self.system, layers=False)
        self.equations = self.scales.equations.copy()
        if (time := job.problem.time) is not None:
            # Stiff terms nearly cancel, so a residual counts partly against the rate of change.
            sizes = [
                variation(self.system, row[time], self.scales.fields) for row in self.system.flux
            ]
            rates = np.array(sizes) / job.problem.box.lengths[time]
            self.equations = np.where(rates > 0, np.sqrt(rates * self.equations), self.equations)
        self.faces = self.system.loaded_faces
        self.training, self.held_out = (
            self._points(n * options.points, job.seed + n) for n in (1, 2)
        )

    def _points(self, count: int, seed: int) -> tuple[Tensor, Tensor, list[int]]:
        """Points in the box and on each face, their weights, and how many are in each."""
        box, parts = self.problem.box, []
        sobol = torch.quasirandom.SobolEngine(len(box.axes), scramble=True, seed=seed)
        on_face = 1 if len(box.axes) == 1 else int(2 * count ** (1 - 1 / len(box.axes)))
        for side in (None, *self.faces):
            unit = sobol.draw(count if side is None else on_face, dtype=torch.float64)
            unit = unit.to(self.net.weight)
            if side is not None:
                unit[:, side[0]] = side[1]
            points = unit.new_tensor(box.lower) + unit * unit.new_tensor(box.lengths)
            weight = (1 if side is None else self.options.condition_weight) / len(points)
            parts.append(share(points, points.new_full([len(points)], weight)))
        points, weights = map(torch.cat, zip(*parts, strict=True))
        return points, weights, [len(part) for part, _ in parts]

    def _form(self, net: StrongNetwork, points: Tensor) -> tuple[StrongForm, list[Tensor]]:
        """The primal fields, and a list that gathers the misfits of the carried fluxes."""
        points = points.detach().requires_grad_()
        outputs, misfits = net.outputs(points), []

        def carrier(expression: Expr, axis: int, values: Tensor) -> Tensor:
            if (expression, axis) not in net.carried:
                return values
            column = net.declared + net.carried.index((expression, axis))
            misfits.append((outputs[:, column] - values) / net.sizes[column])
            return outputs[:, column]

        return StrongForm(self.system, points, outputs[:, : net.declared], carrier), misfits

    def _mean_square(self, points: Tensor, weights: Tensor, counts: list[int]) -> Tensor:
        system, amplitude = self.system, self.net.amplitude
        with torch.enable_grad():
            form, inside = self._form(self.net, points)
            for i in range(system.declared):
                divergence = sum(
                    form.derivative(f, j) for j, f in enumerate(system.flux[i]) if f != 0
                )
                inside.append(
                    (divergence - form.value(system.source[i])) / (amplitude * self.equations[i])
                )
        total = sum(weights[: counts[0]] @ residual[: counts[0]] ** 2 for residual in inside)
        for side, start, count in zip(self.faces, np.cumsum(counts), counts[1:], strict=False):
            own = slice(start, start + count)
            coordinates, state = points[own].T, [field[own] for field in form.state]
            for i, imposed in system.faces[side].flux.items():
                flux, given = system.evaluate(
                    [system.flux[i][side[0]], imposed], coordinates, state
                )
                size = amplitude * variation(
                    system, system.flux[i][side[0]] - imposed, self.scales.fields
                )
                total = total + (weights[own] * ((flux - given) / (size or 1)) ** 2).sum()
        return torch.as_tensor(total)

    def loss(self, stage: Stage) -> Tensor:
        return self._mean_square(*self.training)

    def validation(self) -> Tensor:
        return self._mean_square(*self.held_out)

    def solution(self, state: dict[str, Any], loss: float, points: int) -> Solution:
        net = deepcopy(self.net)
        net.load_state_dict(state)

        @torch.enable_grad()
        def primal(where: Array) -> Array:
            parts = net.weight.new_tensor(where).split(4096)
            states = [torch.stack(self._form(net, part)[0].state, 1).detach() for part in parts]
            return torch.cat(states).cpu().numpy()

        unknowns = sum(parameter.numel() for parameter in net.parameters())
        piece = Piece.sample(self.system, primal, points=points)
        return Solution(self.problem, [piece], unknowns=unknowns, loss=loss, model=net)


@dataclass(frozen=True)
class PINN(Solver):
    """`adam_steps` of Adam, then `steps` of L-BFGS, on `points` collocation points.

    Residuals are made dimensionless, and those of the conditions weigh `condition_weight`.
    """

    width: int = 32
    depth: int = 3
    points: int = 1024
    adam_steps: int = 1000
    steps: int = 2000
    learning_rate: float = 3e-3
    condition_weight: float = 3.0

    def __post_init__(self) -> None:
        for name in ("width", "depth", "points"):
            require_count(f"pinn.{name}", getattr(self, name), optional=False)
        for name in ("adam_steps", "steps"):
            require_count(f"pinn.{name}", getattr(self, name), optional=False, least=0)
        for name in ("learning_rate", "condition_weight"):
            require_number(f"pinn.{name}", getattr(self, name))

    def run(self, job: Job) -> Solution:
        objective = _Residuals(job, self)
        stages = [Stage("adam", self.adam_steps, self.learning_rate), Stage("lbfgs", self.steps)]

        def report(state: Round, curves: dict[str, float]) -> None:
            so_far = partial(objective.solution, state.best, state.best_validation, PREVIEW_POINTS)
            job.monitor.scalars(state.step, curves)
            job.monitor.progress(
                state.step / max(1, self.adam_steps + self.steps),
                f"loss {curves['training/loss']:.2e}",
            )
            job.keep(state, so_far)
            job.monitor.preview(so_far)

        resumed = None if job.resumed is None else unpack(job.resumed, [Round])
        last = optimise(objective, stages, job, resumed, report)
        return replace(
            objective.solution(last.best, last.best_validation, SAMPLE_POINTS), message=last.message
        )
