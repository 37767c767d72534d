"""A first look at a slice, from which a network gets its size, its scales and its first weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from dualnn.adaptive.planning import space_time
from dualnn.analysis.problem import Problem
from dualnn.analysis.relative import TINY
from dualnn.analysis.scaling import natural_scales
from dualnn.arrays import Array
from dualnn.errors import SliceTooLong
from dualnn.mesh.discretisation import Discretisation
from dualnn.nn.distances import to_interfaces
from dualnn.nn.models import Demand, FreeModel, kinks_of
from dualnn.nn.primal import Frame, PrimalNetwork
from dualnn.pieces.conversion import zero_on
from dualnn.pieces.piece import Piece
from dualnn.solving.first_state import first_state
from dualnn.solving.job import Job
from dualnn.solving.windows import Slice
from dualnn.status import OverBudget
from dualnn.stepping.stepper import Stepper
from dualnn.training.correction import Corrected, Corrector

MODES = (10, 8, 6)
"""The nodes along each axis of a cell, by the number of axes."""
MAX_NODES = (4_000, 24_000, 28_000)
"""The most nodes of a mesh, by the number of axes."""
TARGET = 3e-4
"""The relative error to which a linear problem's knots are adapted before training."""
MAX_ROUNDS = 16
RESETS = 3
"""Each mesh corrects the last result so often, which removes the dual fields' own singularities."""
MOST_HALF_WAVES = 10
"""A slice with more half waves in time is halved: a small network could not hold them."""
THIN = 1 / 12
"""A cell below this share of the widest along its axis, and no wider than its neighbours, is in
a layer, …"""
LAYER_WIDTH = 0.3
"""… which is taken to be this share of the cell."""
MAX_LAYERS = 3
LAYER_DETAIL = 3
NONLINEAR_DETAIL = 6
"""A layer counts as so many half waves, and so does what a nonlinear problem may develop."""
LEAST_GAIN, GAIN_PER_HALF_WAVE = 0.7, 0.5
"""The slope of a first-layer neuron, over inputs from −1 to 1."""


@dataclass(frozen=True)
class Survey:
    """A `discretisation`, the surveyed fields on it, and their half waves by axis (axes,)."""

    problem: Problem
    discretisation: Discretisation
    nodes: Tensor
    fields: Piece
    frame: Frame
    half_waves: Array

    @property
    def demand(self) -> Demand:
        detail = self.half_waves.sum() + LAYER_DETAIL * len(self.frame.layers)
        if not self.problem.system.linear:
            detail += NONLINEAR_DETAIL
        return Demand(len(self.half_waves), float(detail))

    def network(self, model: FreeModel, seed: int) -> PrimalNetwork:
        """A network of a model with all its sizes, whose first neurons turn where the nodes are."""
        generator = Generator().manual_seed(seed)
        gains = torch.tensor(LEAST_GAIN + GAIN_PER_HALF_WAVE * self.half_waves[self.frame.axes])
        for index, axis in enumerate(self.frame.axes):
            if axis in self.frame.periodic:  # the input itself has two half waves
                gains[index] = max(LEAST_GAIN, float(gains[index]) / 2)

        def planes(count: int) -> tuple[Tensor, Tensor]:
            chosen = torch.randint(len(self.nodes), (count,), generator=generator)
            centres = self.frame.inputs(self.nodes[chosen]).T
            weight = torch.randn(centres.shape, generator=generator, dtype=torch.float64)
            lengths = torch.linspace(0.5, 1.5, count, dtype=torch.float64)
            weight = weight / weight.norm(dim=0) * gains[:, None] * lengths
            return weight, -(weight * centres).sum(0)

        return PrimalNetwork(self.frame, model.hidden(planes, generator), generator)


def untimed(job: Job, problem: Problem) -> Job:
    """A job for the dual fields of a slice. Its time is kept by the training loop instead, where
    all processes decide together."""
    return replace(job, problem=problem, budget=replace(job.budget, seconds=np.inf))


def survey(part: Slice, stepper: Stepper) -> Survey:
    """A linear problem is corrected from zero, on knots that follow. A nonlinear one has only its
    first state to go by."""
    problem, axes = part.problem, len(part.problem.axes)
    first = space_time(problem, MODES[axes - 1], part.job.tol, part.before)
    if part.may_halve and first.size > MAX_NODES[axes - 1] / 2:
        raise SliceTooLong("The data have too many features.")
    corrector = Corrector(stepper, first, torch.device("cpu"))
    if problem.system.linear:
        corrector, found = _adapted(corrector, MAX_NODES[axes - 1] / 2)
        fields = found.piece
    else:
        start = part.before or first_state(problem, zero_on(first), part.job.guess)
        fields = corrector.form.piece(corrector.form.base(start))
    declared = fields.first(problem.system.declared)
    layers = _layers(declared)
    centres, sizes, half_waves = _statistics(problem, corrector, declared)
    for axis, *_ in layers:
        half_waves[axis] = min(half_waves[axis], LAYER_DETAIL)
    if part.may_halve and half_waves[problem.time] > MOST_HALF_WAVES:
        raise SliceTooLong("The solution has too many waves.")
    kinks = tuple(kinks_of(problem))
    frame = Frame(
        problem.box,
        problem.periodic,
        kinks,
        layers,
        tuple(centres),
        tuple(sizes),
        to_interfaces(problem),
    )
    return Survey(
        problem, corrector.discretisation, corrector.points.flatten(0, 1), fields, frame, half_waves
    )


def _adapted(corrector: Corrector, most_nodes: float) -> tuple[Corrector, Corrected]:
    found = corrector.reset(None, RESETS)
    for _ in range(MAX_ROUNDS):
        refined = corrector.refined(found, TARGET)
        if not refined.differs_from(corrector.discretisation) or refined.size > most_nodes:
            break
        try:
            finer = corrector.on(refined)
            corrector, found = finer, finer.reset(found.piece, RESETS)
        except OverBudget:
            break
    return corrector, found


def _statistics(
    problem: Problem, corrector: Corrector, fields: Piece
) -> tuple[list[float], list[float], Array]:
    """The declared fields' means and spreads, and the most half waves of any along each axis."""
    points, weights = corrector.points.flatten(0, 1).numpy(), corrector.weights.numpy().ravel()
    values, weights = fields(points), weights / weights.sum()
    means = weights @ values
    spreads = np.sqrt(weights @ (values - means) ** 2)
    # A field that has not moved yet is given the size that its terms imply.
    scales = natural_scales(problem.system, layers=False)
    expected = scales.amplitude * scales.fields[: len(means)]
    moving = spreads > 1e-6 * expected
    sizes = np.where(moving, np.abs(values - means).max(axis=0), expected)
    half_waves = np.zeros(len(problem.axes))
    for axis, length in enumerate(problem.box.lengths):
        derivatives = np.sqrt(fields.derivative(axis).energy() / problem.volume)
        ratios = derivatives / np.maximum(spreads, TINY) * length / np.pi
        half_waves[axis] = ratios[moving].max(initial=0)
    return means.tolist(), sizes.tolist(), half_waves


def _layers(fields: Piece) -> tuple[tuple[int, float, float], ...]:
    """(axis, position, width) for the thinnest cells of a graded mesh, as shares of their axes."""
    layers = []
    for axis, line in enumerate(fields.edges):
        unit = (line - line[0]) / np.ptp(line)
        widths = np.diff(unit)
        free = np.ones(len(widths), bool)
        for _ in range(MAX_LAYERS):
            # Of equal cells, one on a face comes first.
            order = widths * np.where(np.isin(np.arange(len(widths)), [0, len(widths) - 1]), 0.9, 1)
            cell = np.where(free, order, np.inf).argmin()
            if not free[cell] or widths[cell] > THIN * widths.max():
                break
            position = {0: 0.0, len(widths) - 1: 1.0}.get(int(cell), unit[cell : cell + 2].mean())
            layers.append((axis, float(position), float(LAYER_WIDTH * widths[cell])))
            free &= _beyond_grading(widths, cell)
    return tuple(layers)


def _beyond_grading(widths: Array, cell: Any) -> Array:
    """Marks for the cells that lie beyond those which widen away from a thin one."""
    beyond = np.ones(len(widths), bool)
    for direction in -1, 1:
        index, widest = cell, 0.0
        while 0 <= index < len(widths) and widths[index] >= widest / 3:
            beyond[index], widest = False, max(widest, widths[index])
            index += direction
    return beyond
