"""The tensor mesh as the default solver's loops see it, with the factors that it keeps."""

from collections.abc import Callable

import numpy as np

from dualnn.adaptive.interface import Discretisation, Indicators, Plan
from dualnn.adaptive.tensor.condensation import Cells, Linearisation
from dualnn.adaptive.tensor.factorisation import Factorisation
from dualnn.adaptive.tensor.indicators import indicators
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.tensor.weak_form import WeakForm
from dualnn.geometry.polynomials import Array
from dualnn.results.piecewise import Piece
from dualnn.results.solution import Solution
from dualnn.solving.first_state import first_state
from dualnn.system.features import FINEST, feature_edges
from dualnn.system.problem import Problem
from dualnn.system.system import System

KEPT_BYTES = 2**29
KEPT_CELLS = 400
KEPT_SLICES = 6
"""The factors of a solution and its companion, for three step sizes."""

SPARE_MODES = 4
"""A cell has about one mode for each digit of the tolerance, and so many more, within limits.

The limits fall with the number of axes: a cell's cost grows with the cube of its modes along each
axis in space, and in proportion to those in time.
"""
SPACE_MODES = (6, 13)
SPACE_MODES_ON_THREE_AXES = (6, 10)
TIME_MODES = (6, 12)
TIME_MODES_ON_THREE_AXES = (6, 8)
SOLID_MODES = (7, 9)
"""For three axes in space. With constant coefficients, the cells split by parity, and afford …"""
CONSTANT_SOLID_MODES = (8, 11)


class TensorDiscretisation(Discretisation[TensorMesh, WeakForm]):
    """Tensor meshes of a problem's box, whose factorisations may take `memory` bytes each."""

    stored = (TensorMesh, Piece)

    def __init__(self, problem: Problem, memory: float) -> None:
        self.problem, self.system, self.memory = problem, problem.system, memory
        self._cells: dict[bytes, list[Cells]] = {}
        self._factors: dict[bytes, Factorisation] = {}

    def plan(self, tol: float) -> Plan:
        problem, modes = self.problem, _modes(tol, self.system)
        statements = [*problem.equations, *problem.conditions]
        lasting = [statement for statement in statements if statement.side != (problem.time, 0)]
        first, coarsest = (
            TensorMesh(
                tuple(feature_edges(self.system, own, axis, n) for axis, n in enumerate(modes)),
                modes,
                problem.time,
            )
            for own in (statements, lasting)
        )
        singular = any(np.diff(line).min() <= FINEST * np.ptp(line) for line in first.edges)
        return Plan(first, coarsest, coarsest.stops, singular)

    def following(self, mesh: TensorMesh, guess: Solution) -> TensorMesh:
        for axis in mesh.space:
            mesh = mesh.with_edges(axis, np.union1d(mesh.edges[axis], guess.edges(axis)))
        return mesh

    def first_state(self, mesh: TensorMesh, guess: Solution | None) -> Piece:
        return first_state(self.problem, mesh.edges, mesh.modes, guess)

    def form(self, mesh: TensorMesh, before: Piece | None) -> WeakForm:
        return WeakForm(self.system, mesh, before)

    def indicators(
        self, form: WeakForm, piece: Piece, correction: Piece, homogeneous: bool
    ) -> Indicators:
        return indicators(form, piece, correction, homogeneous)

    def factorise(
        self, form: WeakForm, base: Array, scales: Array, coupled: Callable[[int, int], bool]
    ) -> Factorisation:
        slopes = [
            (term, field, slope)
            for term, field, slope in form.slopes(base)
            if coupled(term.equation, field)
        ]
        operator = Linearisation(form, slopes, scales)
        if not self.system.linear:
            return Factorisation(operator, {}, self.memory)
        factors = self._factors.pop(operator.key, None)
        if factors is None:
            self._make_room(operator)
            factors = Factorisation(operator, self._cells, self.memory)
        self._factors[operator.key] = factors  # last, as the most recently used
        return factors

    def _make_room(self, operator: Linearisation) -> None:
        """Drop the oldest factors, and the cells that an operator lacks, if too much is kept."""
        # A steady mesh never returns, but its cells do; in time, whole slices return.
        kept, most = self._factors, 0 if operator.form.mesh.time is None else KEPT_SLICES
        while len(kept) > most:
            del kept[next(iter(kept))]
        while len(kept) > 1 and sum(factors.bytes for factors in kept.values()) > KEPT_BYTES:
            del kept[next(iter(kept))]
        held = sum(a.nbytes for blocks in self._cells.values() for block in blocks for a in block)
        if held > KEPT_BYTES or len(self._cells) > KEPT_CELLS:
            needed = operator.groups()
            self._cells = {key: cells for key, cells in self._cells.items() if key in needed}


def _modes(tol: float, system: System) -> tuple[int, ...]:
    """The base state's modes along each axis."""
    axes, time = len(system.box.axes), system.problem.time
    wanted = int(np.ceil(-np.log10(tol))) + SPARE_MODES
    even = 2 * (wanted // 2)  # the stages take two modes each
    if axes < 3:
        in_space, in_time = np.clip(wanted, *SPACE_MODES), np.clip(even, *TIME_MODES)
    elif time is not None:
        in_space = np.clip(wanted, *SPACE_MODES_ON_THREE_AXES)
        in_time = np.clip(even, *TIME_MODES_ON_THREE_AXES)
    elif _has_constant_coefficients(system):
        in_space = in_time = np.clip(wanted - 1, *CONSTANT_SOLID_MODES)
    else:
        in_space = in_time = np.clip(wanted, *SOLID_MODES)
    return tuple(int(in_time if axis == time else in_space) for axis in range(axes))


def _has_constant_coefficients(system: System) -> bool:
    slopes = system.pairing(None, 1).values()
    return not any(slope.has(*system.problem.axes, *system.fields) for slope in slopes)
