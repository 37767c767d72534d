"""All that the default solver's loops know of a mesh.

A kind of mesh is a `Discretisation`, with its `Mesh`, `Form` and `Factors`. `tensor/` is one.
To the loops, a base state is an array (primal fields, …) and a residual is any array, which they
only add and scale. Of a `Piece` they use `first`, `energy`, `largest`, subtraction, and its
values at points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Self, TypeVar

from dualnn.geometry.polynomials import Array
from dualnn.results.piecewise import Piece
from dualnn.results.solution import Solution
from dualnn.system.system import System


class TooLarge(Exception):
    """A mesh would pass the budget; the message says by how much."""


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
    def project(self, values: Array) -> Array:
        """One field of a base state, from its values at the quadrature points."""

    @abstractmethod
    def residual(self, base: Array) -> Array:
        """The gradient of the dual functional at a base state, with zero dual fields."""

    @abstractmethod
    def load(self, equation: int, values: Array) -> Array:
        """The residual of a source in one equation, from its values at the quadrature points."""


class Factors(ABC):
    """The factorised dual problem for the equations linearised at some base state."""

    @abstractmethod
    def respond(self, residual: Array) -> Array:
        """A*D for the dual fields D that answer a residual."""

    @abstractmethod
    def reset(self, response: Array) -> Array:
        """The change of the base state in a response."""

    @abstractmethod
    def correction(self, response: Array, mesh: Mesh) -> Piece:
        """W⁻¹A*D of the declared fields. At a solved base state, it lies in the higher modes."""


@dataclass(frozen=True)
class Indicators:
    """Estimated squared L² errors of the declared fields.

    `space` has one array (declared, parts) for each direction, and `time` (declared,) is the
    share of the resolution in time.
    """

    space: list[Array]
    time: Array

    @property
    def total(self) -> Array:
        """(declared,)"""
        return sum(parts.sum(axis=1) for parts in self.space) + self.time


@dataclass(frozen=True)
class Plan:
    """What the data ask of the meshes, before anything is solved.

    The `first` mesh sees all features of the data, and the `coarsest` those that outlast the
    initial values. Slices end at `stops`. With `singular_data`, no mesh could resolve a feature.
    """

    first: Mesh
    coarsest: Mesh
    stops: Array
    singular_data: bool


OwnMesh = TypeVar("OwnMesh", bound=Mesh)
OwnForm = TypeVar("OwnForm", bound=Form)


class Discretisation(ABC, Generic[OwnMesh, OwnForm]):
    """One kind of mesh, for one system. `stored` lists its classes that a checkpoint holds."""

    system: System
    stored: Sequence[type]

    @abstractmethod
    def plan(self, tol: float) -> Plan:
        """The meshes to start from, with a degree that suits the tolerance."""

    @abstractmethod
    def following(self, mesh: OwnMesh, guess: Solution) -> OwnMesh:
        """A steady mesh, also refined wherever that of an earlier solution is."""

    @abstractmethod
    def first_state(self, mesh: OwnMesh, guess: Solution | None) -> Piece:
        """The first base state of a nonlinear problem."""

    @abstractmethod
    def form(self, mesh: OwnMesh, before: Piece | None) -> OwnForm:
        """The weak form on a mesh, with the previous slice as its initial values."""

    @abstractmethod
    def factorise(
        self, form: OwnForm, base: Array, scales: Array, coupled: Callable[[int, int], bool]
    ) -> Factors:
        """The factors at a base state, for primal fields of sizes `scales`; or TooLarge.

        The linearisation holds only the (equation, field) pairs that are `coupled`.
        """

    @abstractmethod
    def indicators(
        self, form: OwnForm, piece: Piece, correction: Piece, homogeneous: bool
    ) -> Indicators:
        """Where the error of a solved base state lies. Its conditions may be `homogeneous`."""
