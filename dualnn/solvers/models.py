"""The families of dual fields with a fixed hidden layer."""

from dataclasses import asdict, dataclass
from typing import ClassVar

import numpy as np

from dualnn.errors import ProblemError
from dualnn.nn import BSplineBasis, DualFields, PolynomialBasis, RePUBasis, ShallowNetwork
from dualnn.nn.bases import Basis
from dualnn.problem.box import Array
from dualnn.problem.problem import Problem


@dataclass(frozen=True)
class Model:
    """`n` cells per axis; degree `p` for the duals μ of definitions, `q` for the equations' λ."""

    n: int | None = None
    p: int | None = None
    q: int | None = None
    solver: ClassVar[str] = "closed_form"
    defaults: ClassVar[tuple[int, int]] = (4, 3)
    functions_per_cell: ClassVar[int] = 1

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is not None and (type(value) is not int or value < 1):
                raise ProblemError(f"model.{name} must be a positive integer, not {value!r}.")

    @property
    def cells(self) -> int:
        return self.n or self.defaults[0]

    @property
    def degrees(self) -> tuple[int, int]:
        p = self.p or self.defaults[1]
        return p, self.q or p + 1

    def basis(self, knots: Array, breaks: Array, degree: int, ends: list[int]) -> Basis:
        raise NotImplementedError

    def build(self, problem: Problem) -> DualFields:
        """The dual fields of a problem, with zero output weights."""
        system, box, networks = problem.system, problem.box, []
        uniform = np.linspace(0, 1, self.cells + 1)
        for i in range(len(system.duals)):
            bases = []
            for axis, points in enumerate(system.breaks):
                breaks = (np.array(points) - box.lower[axis]) / box.lengths[axis]
                clear = (np.abs(uniform[:, None] - breaks) > 1e-12).all(axis=1)
                ends = [end for end in (0, 1) if (axis, end) in system.vanishing(i)]
                degree = self.degrees[i < system.declared]
                bases.append(self.basis(uniform[clear], breaks, degree, ends))
            networks.append(ShallowNetwork(*bases))
        return DualFields(problem, networks)


class BSpline(Model):
    """Tensor-product B-splines, C⁰ where data jump. With no size given, it is chosen from `tol`."""

    solver = "adaptive"

    def basis(self, knots: Array, breaks: Array, degree: int, ends: list[int]) -> Basis:
        return BSplineBasis(np.sort([*knots, *np.repeat(breaks, degree)]), degree, ends)


class RePU(Model):
    """Shallow two-sided RePU networks on uniform knots."""

    functions_per_cell = 2

    def basis(self, knots: Array, breaks: Array, degree: int, ends: list[int]) -> Basis:
        return RePUBasis(np.union1d(knots, breaks), degree, ends)


class Polynomial(Model):
    """One polynomial over the whole box; `n` only subdivides the quadrature."""

    defaults = (1, 7)

    def basis(self, knots: Array, breaks: Array, degree: int, ends: list[int]) -> Basis:
        return PolynomialBasis(degree, ends)


MODELS = {"bspline": BSpline, "repu": RePU, "polynomial": Polynomial}
