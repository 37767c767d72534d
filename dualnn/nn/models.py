"""The families of dual fields."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Generator, Tensor, nn

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.errors import ProblemError, make_plain, require_count
from dualnn.nn import BSplineBasis, DualFields, PolynomialBasis, RePUBasis, ShallowNetwork
from dualnn.nn.bases import AxisBasis
from dualnn.nn.layers import Affine, Dense, Inputs, Splines, random_planes
from dualnn.nn.networks import LayeredNetwork
from dualnn.nn.primal import glorot

MAX_KINKS = 8


def unit_breaks(problem: Problem) -> list[Array]:
    """For each axis, where data jump or kink, on the unit interval."""
    box = problem.box
    axes = zip(problem.system.breaks, box.lower, box.lengths, strict=True)
    return [(np.array(points) - low) / length for points, low, length in axes]


def kinks_of(problem: Problem) -> list[tuple[int, float]]:
    """Where a free network may kink. The many rows of a table get no kinks of their own."""
    plane = [] if problem.region is None else problem.region.plane  # it has interfaces instead
    lines = [(axis, line) for axis, line in enumerate(unit_breaks(problem)) if axis not in plane]
    return [(axis, float(x)) for axis, line in lines if len(line) <= MAX_KINKS for x in line]


@dataclass(frozen=True)
class Model:
    """Sizes are positive integers, or None for a default that suits the problem."""

    def __post_init__(self) -> None:
        make_plain(self)
        for size in fields(self):
            require_count(f"model.{size.name}", getattr(self, size.name), size.default is None)

    def network(self, problem: Problem, dual: int, generator: Generator) -> nn.Module:
        raise NotImplementedError

    def size(self, problem: Problem) -> float:
        """About how many output weights each dual field has."""
        raise NotImplementedError

    def build(self, problem: Problem, seed: int = 0) -> DualFields:
        """The dual fields of a problem, with zero output weights."""
        generator, duals = Generator().manual_seed(seed), range(len(problem.system.duals))
        return DualFields(problem, [self.network(problem, i, generator) for i in duals])


@dataclass(frozen=True)
class FixedModel(Model):
    """`n` cells per axis; degree `p` for the duals μ of definitions, `q` for the equations' λ."""

    n: int | None = None
    p: int | None = None
    q: int | None = None
    defaults: ClassVar[tuple[int, int]] = (4, 3)
    functions_per_cell: ClassVar[int] = 1

    @property
    def cells(self) -> int:
        return self.n or self.defaults[0]

    @property
    def degrees(self) -> tuple[int, int]:
        p = self.p or self.defaults[1]
        return p, self.q or p + 1

    def size(self, problem: Problem) -> float:
        degree, functions = max(self.degrees), float(self.functions_per_cell * self.cells)
        return math.prod(functions + degree * (1 + len(line)) for line in problem.system.breaks)

    def knots(self, breaks: Array) -> Array:
        """Uniform knots, without those that fall on a break."""
        uniform = np.linspace(0, 1, self.cells + 1)
        return uniform[(np.abs(uniform[:, None] - breaks) > 1e-12).all(axis=1)]

    def basis(self, breaks: Array, degree: int, ends: list[int]) -> AxisBasis:
        raise NotImplementedError

    def network(self, problem: Problem, dual: int, generator: Generator) -> nn.Module:
        p, q = self.degrees
        degree = q if dual < len(problem.fields) else p
        vanishing, bases = problem.system.vanishing(dual), []
        for axis, breaks in enumerate(unit_breaks(problem)):
            ends = [end for end in (0, 1) if (axis, end) in vanishing]
            bases.append(self.basis(breaks, degree, ends))
        return ShallowNetwork(*bases)


class BSpline(FixedModel):
    """Tensor-product B-splines, C⁰ where data jump. With no size given, it is chosen from `tol`.

    Example:
        `solve(problem, model=BSpline(n=16, p=3))`
    """

    def basis(self, breaks: Array, degree: int, ends: list[int]) -> AxisBasis:
        knots = np.concatenate([self.knots(breaks), np.repeat(breaks, degree)])
        return BSplineBasis(np.sort(knots), degree, ends)


class RePU(FixedModel):
    """Shallow two-sided RePU networks on uniform knots.

    Example:
        `solve(problem, model=RePU(n=10, p=2, q=3))`
    """

    functions_per_cell = 2

    def basis(self, breaks: Array, degree: int, ends: list[int]) -> AxisBasis:
        return RePUBasis(np.union1d(self.knots(breaks), breaks), degree, ends)


class Polynomial(FixedModel):
    """One polynomial over the whole box; `n` only subdivides the quadrature.

    Example:
        `solve(problem, model=Polynomial(p=7))`
    """

    defaults = (1, 7)

    def basis(self, breaks: Array, degree: int, ends: list[int]) -> AxisBasis:
        return PolynomialBasis(degree, ends)


Planes = Callable[[int], tuple[Tensor, Tensor]]
"""Draws so many planes through a network's inputs, as weights (inputs, count) and biases."""


@dataclass(frozen=True)
class Demand:
    """How hard a solution is to represent: its `axes`, and its `detail`, which is about the number
    of half waves, layers and fronts along all of them."""

    axes: int
    detail: float


@dataclass(frozen=True)
class FreeModel(Model):
    """A network with free hidden layers. It may represent the dual fields, or the declared ones."""

    def filled(self, **sizes: int) -> Self:
        """The model with these sizes wherever its own are left open."""
        return replace(self, **{k: v for k, v in sizes.items() if getattr(self, k) is None})

    def sized_for(self, demand: Demand) -> Self:
        """With all sizes chosen, as a network for the declared fields."""
        raise NotImplementedError

    def least_parameters(self) -> int:
        """A lower bound on the parameters of such a network, from the sizes that are given."""
        raise NotImplementedError

    def hidden(self, planes: Planes, generator: Generator) -> list[Any]:
        """The hidden layers of such a network."""
        raise NotImplementedError


@dataclass(frozen=True)
class FreeRePU(FreeModel):
    """A shallow network of 2n neurons ReLUᵖ(w·x + b); `p` is the degree of μ and `q` that of λ.

    On one axis they start as RePU's, on n uniform cells; on more, as random planes.

    Example:
        `solve(problem, model=FreeRePU(n=20, p=5))`
    """

    n: int | None = None
    p: int | None = None
    q: int | None = None

    def size(self, problem: Problem) -> int:
        return 2 * (self.n or (10 if len(problem.axes) == 1 else 30))

    def network(self, problem: Problem, dual: int, generator: Generator) -> nn.Module:
        inputs, size = Inputs(len(problem.axes), kinks_of(problem)), self.size(problem)
        p = self.p or (3 if len(problem.axes) == 1 else 5)
        weight, bias = random_planes(inputs.size, size, 1.0, generator)
        if inputs.size == 1:
            knots = torch.linspace(-1, 1, size // 2 + 1, dtype=torch.float64)
            weight = torch.ones_like(weight).index_fill(1, torch.arange(size // 2, size), -1)
            bias = torch.cat([-knots[:-1], knots[1:]])
        # Each neuron's largest value in the box is then about 1.
        reach = (weight.abs().sum(0) + bias).clamp(min=0.5 * weight.norm(dim=0))
        degree = (self.q or p + 1) if dual < len(problem.fields) else p
        return LayeredNetwork(inputs, Dense(weight / reach, bias / reach, degree))

    def sized_for(self, demand: Demand) -> Self:
        return self.filled(n=int(min(8 + 12 * demand.axes + 6 * demand.detail, 130)), p=7)

    def least_parameters(self) -> int:
        return 6 * (self.n or 1)

    def hidden(self, planes: Planes, generator: Generator) -> list[Any]:
        assert self.n and self.p
        weight, bias = planes(2 * self.n)
        reach = (weight.abs().sum(0) + bias).clamp(min=0.5 * weight.norm(dim=0))
        return [Dense(weight / reach, bias / reach, self.q or self.p)]


@dataclass(frozen=True)
class MLP(FreeModel):
    """`depth` hidden layers of `width` tanh neurons.

    As a dual field, it has two layers of 64 by default.

    Example:
        `solve(problem, model=MLP(20, 3))`
    """

    width: int | None = None
    depth: int | None = None

    def size(self, problem: Problem) -> int:
        return self.width or 64

    def network(self, problem: Problem, dual: int, generator: Generator) -> nn.Module:
        layers: list[Any] = [Inputs(len(problem.axes), kinks_of(problem))]
        width = self.size(problem)
        # The more neurons there are along an axis, the sharper each can be.
        first = max(0.7, (width ** (1 / len(problem.axes)) / 10) ** 0.6)
        for gain in [first] + [0.7] * ((self.depth or 2) - 1):
            layers.append(Dense(*random_planes(layers[-1].size, width, gain, generator)))
        return LayeredNetwork(*layers)

    def sized_for(self, demand: Demand) -> Self:
        width = int(min(8 + 3 * demand.axes + demand.detail, 28))
        return self.filled(width=width, depth=2)

    def least_parameters(self) -> int:
        width = self.width or 1
        return 3 * width + width**2 * ((self.depth or 2) - 1)

    def hidden(self, planes: Planes, generator: Generator) -> list[Any]:
        assert self.width and self.depth
        deeper = [Dense(*glorot(self.width, self.width, generator)) for _ in range(self.depth - 1)]
        return [Dense(*planes(self.width)), *deeper]


@dataclass(frozen=True)
class KAN(FreeModel):
    """`depth` hidden layers of `width` nodes; each edge is a spline of degree `p` on `n` cells.

    As a dual field, it is `KAN(width=8, depth=1, n=3, p=5)` by default.

    Example:
        `solve(problem, model=KAN(width=12))`
    """

    width: int | None = None
    depth: int | None = None
    n: int | None = None
    p: int | None = None

    def size(self, problem: Problem) -> int:
        return (self.width or 8) * ((self.n or 3) + (self.p or 5))

    def network(self, problem: Problem, dual: int, generator: Generator) -> nn.Module:
        inputs = Inputs(len(problem.axes), kinks_of(problem))
        planes = partial(random_planes, inputs.size, gain=1.5, generator=generator)
        return LayeredNetwork(
            inputs, *self.filled(width=8, depth=1, n=3, p=5).hidden(planes, generator)
        )

    def sized_for(self, demand: Demand) -> Self:
        width = int(min(4 + 2 * demand.axes + demand.detail, 20))
        return self.filled(width=width, depth=1, n=3, p=7)

    def least_parameters(self) -> int:
        width, splines = self.width or 1, (self.n or 3) + (self.p or 7)
        return splines * (2 * width + width**2 * ((self.depth or 1) - 1))

    def hidden(self, planes: Planes, generator: Generator) -> list[Any]:
        assert self.width and self.depth and self.n and self.p
        # Splines with these coefficients are straight, so the layers start as random planes.
        knots = np.clip(np.arange(1 - self.p, self.n + self.p) / self.n, 0, 1)
        straight = torch.tensor(4 * np.convolve(knots, np.ones(self.p) / self.p, "valid") - 2)
        layers: list[Any] = []
        for level in range(self.depth):
            if level == 0:
                weight, bias = planes(self.width)
            else:
                weight, bias = random_planes(self.width, self.width, 1.5, generator)
            edges = weight[:, None] * straight[:, None] + bias / len(weight)
            layers += [Splines(len(weight), self.n, self.p), Affine(edges.flatten(0, 1))]
        return [*layers, Splines(self.width, self.n, self.p)]


@dataclass(frozen=True)
class OwnModule(Model):
    """A user's module from points (N, axes), in their own units, to the declared fields."""

    module: nn.Module

    def __post_init__(self) -> None:
        if not any(parameter.requires_grad for parameter in self.module.parameters()):
            raise ProblemError("The model has no parameter to train.")


MODELS = {
    "bspline": BSpline,
    "repu": RePU,
    "polynomial": Polynomial,
    "repu_free": FreeRePU,
    "kan": KAN,
    "mlp": MLP,
}
