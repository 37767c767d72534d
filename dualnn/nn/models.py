"""The families of dual fields."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Generator, nn

from dualnn.errors import require_count
from dualnn.geometry.polynomials import Array
from dualnn.nn import BSplineBasis, DualFields, PolynomialBasis, RePUBasis, ShallowNetwork
from dualnn.nn.bases import Basis
from dualnn.nn.layers import Dense, Inputs, Linear, Splines, random_planes
from dualnn.nn.networks import LayeredNetwork
from dualnn.system.problem import Problem

MAX_KINKS = 8


def unit_breaks(problem: Problem) -> list[Array]:
    """For each axis, where data jump or kink, on the unit interval."""
    box = problem.box
    places = zip(problem.system.breaks, box.lower, box.lengths, strict=True)
    return [(np.array(points) - low) / length for points, low, length in places]


def kinks_of(problem: Problem) -> list[tuple[int, float]]:
    """Where a free network may kink. The many rows of a table get no kinks of their own."""
    lines = enumerate(unit_breaks(problem))
    return [(axis, float(x)) for axis, line in lines if len(line) <= MAX_KINKS for x in line]


@dataclass(frozen=True)
class Model:
    """Sizes are positive integers, or None for a default that suits the problem."""

    def __post_init__(self) -> None:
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

    def basis(self, breaks: Array, degree: int, ends: list[int]) -> Basis:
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
    """Tensor-product B-splines, C⁰ where data jump. With no size given, it is chosen from `tol`."""

    def basis(self, breaks: Array, degree: int, ends: list[int]) -> Basis:
        knots = np.concatenate([self.knots(breaks), np.repeat(breaks, degree)])
        return BSplineBasis(np.sort(knots), degree, ends)


class RePU(FixedModel):
    """Shallow two-sided RePU networks on uniform knots."""

    functions_per_cell = 2

    def basis(self, breaks: Array, degree: int, ends: list[int]) -> Basis:
        return RePUBasis(np.union1d(self.knots(breaks), breaks), degree, ends)


class Polynomial(FixedModel):
    """One polynomial over the whole box; `n` only subdivides the quadrature."""

    defaults = (1, 7)

    def basis(self, breaks: Array, degree: int, ends: list[int]) -> Basis:
        return PolynomialBasis(degree, ends)


@dataclass(frozen=True)
class FreeRePU(Model):
    """A shallow network of 2n neurons ReLUᵖ(w·x + b); `p` is the degree of μ and `q` that of λ.

    On one axis they start as RePU's, on n uniform cells; on more, as random planes.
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


@dataclass(frozen=True)
class MLP(Model):
    """`depth` hidden layers of `width` tanh neurons."""

    width: int = 64
    depth: int = 2

    def size(self, problem: Problem) -> int:
        return self.width

    def network(self, problem: Problem, dual: int, generator: Generator) -> nn.Module:
        layers: list[Any] = [Inputs(len(problem.axes), kinks_of(problem))]
        # The more neurons there are along an axis, the sharper each can be.
        first = max(0.7, (self.width ** (1 / len(problem.axes)) / 10) ** 0.6)
        for gain in [first] + [0.7] * (self.depth - 1):
            layers.append(Dense(*random_planes(layers[-1].size, self.width, gain, generator)))
        return LayeredNetwork(*layers)


@dataclass(frozen=True)
class KAN(Model):
    """`depth` hidden layers of `width` nodes; each edge is a spline of degree `p` on `n` cells."""

    width: int = 8
    depth: int = 1
    n: int = 3
    p: int = 5

    def size(self, problem: Problem) -> int:
        return self.width * (self.n + self.p)

    def network(self, problem: Problem, dual: int, generator: Generator) -> nn.Module:
        layers: list[Any] = [Inputs(len(problem.axes), kinks_of(problem))]
        # Splines with these coefficients are straight, so the layers start as random planes.
        knots = np.clip(np.arange(1 - self.p, self.n + self.p) / self.n, 0, 1)
        straight = torch.tensor(4 * np.convolve(knots, np.ones(self.p) / self.p, "valid") - 2)
        for _ in range(self.depth):
            weight, bias = random_planes(layers[-1].size, self.width, 1.5, generator)
            edges = weight[:, None] * straight[:, None] + bias / len(weight)
            layers += [Splines(len(weight), self.n, self.p), Linear(edges.flatten(0, 1))]
        return LayeredNetwork(*layers, Splines(self.width, self.n, self.p))


MODELS = {
    "bspline": BSpline,
    "repu": RePU,
    "polynomial": Polynomial,
    "repu_free": FreeRePU,
    "kan": KAN,
    "mlp": MLP,
}
