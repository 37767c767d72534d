"""All that the default solver's loops know of a mesh.

A kind of mesh is a `Discretisation`, with its `Mesh`, `Form` and `Factors`. `tensor/` and
`triangles/` are the two, and `galerkin/` is a cheaper scheme on either.
To the loops, a base state and a residual are arrays, which they only add and
scale. Of a `Piece` they use `first`, `energy`, `largest`, subtraction, and its
values at points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
from sympy import Expr

from dualnn.adaptive.terms import Term
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.pieces.piece import Piece
from dualnn.results.solution import Solution
from dualnn.solving.budget import seconds_for
from dualnn.solving.job import GRACE, Job
from dualnn.status import OUT_OF_TIME, OverBudget


class Mesh(ABC):
    """Cells in space, over one time slice if there is a marched axis `time`.

    It is refined in one or more directions, each of which has its own parts to mark. For a tensor
    mesh, they are the axes in space and the intervals along them.
    """

    time: int | None

    @property
    @abstractmethod
    def lengths(self) -> tuple[float, ...]:
        """The extent along each axis."""

    @property
    @abstractmethod
    def volume(self) -> float:
        """The measure of all cells, time included."""

    @property
    @abstractmethod
    def parts(self) -> tuple[int, ...]:
        """How many parts each direction has."""

    @property
    @abstractmethod
    def base_size(self) -> int:
        """The base state's coefficients for one field."""

    @property
    @abstractmethod
    def time_modes(self) -> int:
        """The base state's modes in time."""

    @property
    @abstractmethod
    def cell_count(self) -> int:
        """The number of cells. Values for each cell come in the order of `Form.samples`."""

    @property
    @abstractmethod
    def resolution(self) -> Array:
        """About the largest wave number along each axis that any cell can hold, (axes,)."""

    def is_finer_than(self, origin: Self) -> bool:
        """Whether refinement has changed anything since a mesh from which this one has come."""
        return self.parts != origin.parts

    @abstractmethod
    def largest(self, values: Array) -> list[Array]:
        """For each direction's parts, the largest of some values (cells,) in them."""

    @abstractmethod
    def least_nearby(self, direction: int, values: Array) -> Array:
        """For each part, the least of some values (parts,) in it and its neighbours."""

    @abstractmethod
    def phases(self, wave_numbers: Array) -> list[Array]:
        """For each direction's parts, the most radians for each mode that waves turn through in a
        cell, from their wave numbers (cells, axes)."""

    @abstractmethod
    def keeping(self, other: Self, cells: Array) -> Self:
        """This mesh, refined as far as needed to hold the marked cells of a finer one."""

    @abstractmethod
    def during(self, start: float, end: float) -> Self:
        """The same cells in space over another slice. A steady mesh stays as it is."""

    @abstractmethod
    def enriched(self, more: int = 2) -> Self:
        """The same cells with a higher degree."""

    @abstractmethod
    def bisected(self) -> Self:
        """Every cell halved in every direction."""

    @abstractmethod
    def refined(self, marks: Sequence[Array], errors: Sequence[Array]) -> Self:
        """The marked parts of each direction cut, unless they are as small as float64 allows.

        The `errors` of all parts may decide where in a part the cut lies.
        """

    @abstractmethod
    def mergers(
        self, direction: int, piece: Piece, coarsest: Self, turn: int
    ) -> tuple[Array, Array]:
        """Mergers of parts that keep within `coarsest`: labels (n,), and the squared L² norms
        (fields, n) of what a piece would lose by each. Successive turns offer different ones."""

    @abstractmethod
    def coarsened(self, direction: int, labels: Array) -> Self:
        """The mesh after some of those mergers."""


@dataclass(frozen=True)
class Doubt:
    """An error in the residual that quadrature may have made. A kind of mesh adds what it is.

    Its shares, which add up to 1, fall to each direction's parts in `space`, and to `time`.
    """

    space: list[Array]
    time: float

    def values(self, form: Any) -> dict[Term, Array]:
        """The errors of some terms at the points of a form with the same cells."""
        raise NotImplementedError


@dataclass(frozen=True)
class Interface:
    """Points between cells that have one unit `normal` (axes,), and the primal fields (primal, n)
    `before` and `after` them, at the moment in the slice when those differ least.

    `coordinates` has an array (n,) for each axis, and `weights` (n,) include the slice's length.
    """

    normal: Array
    coordinates: list[Array]
    weights: Array
    before: Array
    after: Array


@dataclass(frozen=True)
class Nodes:
    """`points` (cells, n, axes) with quadrature `weights` (cells, n).

    `analysis` (coefficients, n) takes a field's values at a cell's points to its flattened
    coefficients, and `slopes` (directions, n, n) to its derivatives in the cell's own coordinates.
    For each axis, `metric` gives the factors (cells, n or 1) on those directions that it involves.
    """

    points: Array
    weights: Array
    analysis: Array
    slopes: Array
    metric: list[dict[int, Array]]


@dataclass(frozen=True)
class Pairing:
    """The sum of some `terms` times their `weights`, over the points of one place.

    The others are the arguments of `System.evaluate` there. The `state` is None where it is that of
    the slice before.
    """

    terms: list[Expr]
    weights: list[Array]
    coordinates: list[Array]
    state: Array | None
    inside: tuple[int, float] | None
    normals: list[Array] | None = None


class Form(ABC):
    """The system tested with the dual fields on one mesh."""

    system: System
    mesh: Mesh

    @property
    @abstractmethod
    def unknowns(self) -> int:
        """The number of dual coefficients."""

    @property
    @abstractmethod
    def coordinates(self) -> Sequence[Array]:
        """The quadrature points: one array for each axis, which broadcast together."""

    @abstractmethod
    def base(self, piece: Piece | None) -> Array:
        """A piece from any mesh as a base state on this one; None gives zero."""

    @abstractmethod
    def piece(self, base: Array) -> Piece:
        """A base state as fields that can be evaluated and stored."""

    @abstractmethod
    def squares(self, base: Array) -> Array:
        """The squared L² norm of each field of a base state, (fields,)."""

    @abstractmethod
    def weights(self, scales: Array) -> Array:
        """Factors on a base state, after which its Euclidean norm is the L² norm of its fields,
        each divided by its scale (fields,)."""

    @abstractmethod
    def project(self, values: Array) -> Array:
        """One field's coefficients in a piece, from its values at the quadrature points."""

    @abstractmethod
    def by_base(self, cotangent: Array) -> Array:
        """A gradient by a piece's coefficients, as one by the base state."""

    def felt(self, cotangent: Array) -> Array:
        """A gradient by the base state, without any part that no base state feels."""
        return cotangent

    @abstractmethod
    def residual(self, base: Array) -> Array:
        """The gradient of the dual functional at a base state, with zero dual fields."""

    @abstractmethod
    def adjoint(self, base: Array, duals: Array) -> Array:
        """The gradient by the base state of Σ duals × residual."""

    @abstractmethod
    def pairing(self, base: Array, duals: Array) -> Iterator[Pairing]:
        """That sum, place by place."""

    @abstractmethod
    def nodes(self) -> Nodes:
        """Points whose values determine a base state."""

    @abstractmethod
    def load(self, equation: int, values: Array) -> Array:
        """The residual of a source in one equation, from its values at the quadrature points."""

    @abstractmethod
    def samples(self, base: Array) -> tuple[list[Array], Array]:
        """A few points of each cell: each axis's coordinates (cells, n), and the primal fields
        (primal, cells, n)."""

    @abstractmethod
    def interfaces(self, base: Array) -> Iterator[Interface]:
        """The base state on both sides of the faces between a slice's cells."""

    @abstractmethod
    def initial_jumps(self, base: Array) -> Array:
        """The squared L² norms in space (primal,) of the jumps at the start of a slice."""


class Factors(ABC):
    """The factorised dual problem for the equations linearised at some base state.

    If they are `averaged` over a slice's time, new ones do not make the resets any faster. If one
    `is_rough`, it belongs to a simpler operator, and gives cheap resets that converge slowly.
    """

    averaged: bool
    is_rough: bool = False

    @abstractmethod
    def respond(self, residual: Array) -> Array:
        """A*D for the dual fields D that answer a residual."""

    @abstractmethod
    def reset(self, response: Array) -> Array:
        """The change of the base state in a response."""

    @abstractmethod
    def transposed(self, cotangent: Array) -> Array:
        """The transpose of `reset` after `respond`: from a base state's shape to a residual's."""

    def correction(self, response: Array, mesh: Mesh) -> Piece | None:
        """With equal dual and base spaces, the dual fields are zero, and there is none."""
        return None


class DualFactors(Factors):
    """Those of dual fields that are richer than the base state."""

    @abstractmethod
    def correction(self, response: Array, mesh: Mesh) -> Piece:
        """W⁻¹A*D. At a solved base state, it lies in the higher modes."""

    @abstractmethod
    def duals(self, residual: Array) -> Array:
        """The dual fields K⁻¹r on a mesh that is not marched, arranged as the residual r is."""


@dataclass(frozen=True)
class Indicators:
    """Estimated squared L² errors of the declared fields.

    `space` has one array (declared, parts) for each direction, and `time` (declared,) is the
    share of the resolution in time.
    """

    space: list[Array]
    time: Array

    def with_doubt(self, doubt: Doubt, squares: Array) -> "Indicators":
        """These, and a doubt that changes the declared fields by so much (declared,)."""
        pairs = zip(self.space, doubt.space, strict=True)
        space = [own + np.outer(squares, shares) for own, shares in pairs]
        return Indicators(space, self.time + squares * doubt.time)

    @property
    def total(self) -> Array:
        """(declared,)"""
        return sum(parts.sum(axis=1) for parts in self.space) + self.time


@dataclass(frozen=True)
class Plan:
    """What the data ask of the meshes, before anything is solved.

    The `first` mesh sees all features of the data, and the `coarsest` those that outlast the
    initial values. Slices end at `stops`. With `singular_data`, no mesh could resolve a feature,
    and with `unseen_data`, there were too many features to find them all.
    """

    first: Mesh
    coarsest: Mesh
    stops: Array
    singular_data: bool
    unseen_data: bool


def all_pairs(equation: int, field: int) -> bool:
    return True


OwnMesh = TypeVar("OwnMesh", bound=Mesh)
OwnForm = TypeVar("OwnForm", bound=Form)
OwnPiece = TypeVar("OwnPiece", bound=Piece)


class Discretisation(ABC, Generic[OwnMesh, OwnForm, OwnPiece]):
    """One kind of mesh, for one job.

    Attributes:
        stored: its classes that a checkpoint holds.
        is_least_squares: whether the dual fields are richer than the base state.
        may_resonate: whether a steady mesh must resolve the waves of the frozen equations.
        pressures: the fields that are known to be one.
    """

    job: Job
    system: System
    stored: Sequence[type]
    is_least_squares: bool = True
    may_resonate: bool = True
    pressures: Sequence[int] = ()

    def slowed(self, form: OwnForm, base: Array, scales: Array, inertia: float) -> Factors:
        """Factors for a step in an artificial time, unless it `is_least_squares`."""
        raise NotImplementedError

    def try_harder(self, form: OwnForm) -> bool:
        """Give up rough factors after their resets were slow, if that is worth it."""
        return False

    def check_time(self, operations: float = 0) -> None:
        """Break off work that is past the budget and its grace, or would be after so many
        floating-point `operations` that cannot be interrupted."""
        if self.job.overdue(GRACE - seconds_for(operations) / self.job.budget.seconds):
            raise OverBudget(OUT_OF_TIME)

    @abstractmethod
    def plan(self, tol: float, is_galerkin: bool = False) -> Plan:
        """The meshes to start from, with a degree that suits the tolerance and the scheme."""

    @abstractmethod
    def suits(self, mesh: OwnMesh) -> bool:
        """Whether a run can go on with a mesh from a checkpoint."""

    @abstractmethod
    def whole(self, modes: int, before: OwnPiece | None = None) -> OwnMesh:
        """A first mesh on which time is an axis like any other, after the slice `before`."""

    @abstractmethod
    def holding(self, piece: OwnPiece) -> OwnMesh:
        """Such a mesh whose base states have a piece's cells and modes."""

    @abstractmethod
    def marching(self, piece: OwnPiece) -> OwnMesh:
        """The mesh on which the default solver has found a piece."""

    @abstractmethod
    def following(self, mesh: OwnMesh, guess: Solution) -> OwnMesh:
        """A first mesh, also refined in space wherever an earlier solution's first one is."""

    @abstractmethod
    def first_state(self, mesh: OwnMesh, guess: Solution | None) -> Piece:
        """The first base state of a nonlinear problem."""

    @abstractmethod
    def form(self, mesh: OwnMesh, before: OwnPiece | None) -> OwnForm:
        """The weak form on a mesh, with the previous slice as its initial values."""

    @abstractmethod
    def factorise(
        self,
        form: OwnForm,
        base: Array,
        scales: Array,
        coupled: Callable[[int, int], bool] = all_pairs,
        solved_base: bool = True,
    ) -> Factors:
        """The factors at a base state, for primal fields of sizes `scales`; or OverBudget.

        The linearisation holds only the (equation, field) pairs that are `coupled`. Without
        `solved_base`, the factors are those of the plain dual problem, for a given base state.
        """

    @abstractmethod
    def indicators(
        self, form: OwnForm, piece: OwnPiece, correction: OwnPiece | None, homogeneous: bool
    ) -> Indicators:
        """Where the error of a solved base state lies. Its conditions may be `homogeneous`."""

    @abstractmethod
    def doubt(self, form: OwnForm, base: Array) -> Doubt | None:
        """What the quadrature may miss of the residual at a base state, if anything."""

    @abstractmethod
    def doubtful_load(self, form: OwnForm, doubt: Doubt) -> Array:
        """That error as a residual, on any form with the same cells."""
