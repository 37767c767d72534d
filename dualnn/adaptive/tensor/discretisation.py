"""The tensor mesh as the default solver's loops see it, with the factors that it keeps."""

import math
from collections.abc import Callable

import numpy as np

from dualnn.adaptive.interface import (
    Discretisation,
    Doubt,
    Factors,
    Indicators,
    OverBudget,
    Plan,
    all_pairs,
)
from dualnn.adaptive.tensor.condensation import Cells, Linearisation
from dualnn.adaptive.tensor.factorisation import Factorisation, factor_bytes
from dualnn.adaptive.tensor.indicators import indicators
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.tensor.ordinary import StepFactors
from dualnn.adaptive.tensor.quadrature_error import TermDoubt, quadrature_doubt
from dualnn.adaptive.tensor.weak_form import WeakForm
from dualnn.geometry.polynomials import Array
from dualnn.problem.statements import Statement
from dualnn.results.piecewise import Piece
from dualnn.results.solution import Solution
from dualnn.solving.first_state import first_state
from dualnn.solving.job import Job
from dualnn.system.features import FINEST, find_features
from dualnn.system.system import System

KEPT_BYTES = 2**29
KEPT_CELLS = 400
KEPT_SLICES = 6
"""The factors of a solution and its companion, for three step sizes."""

WORK_ARRAYS = 32
"""A solve holds about so many arrays with a value for each field at each Gauss point."""
UNSEEN_SHARE = 0.01
"""What a first mesh does not see of a function stays below this share of the tolerance."""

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
    """Tensor meshes of a problem's box. All their factors together stay within the budget."""

    stored = (TensorMesh, Piece)

    def __init__(self, job: Job) -> None:
        self.job, self.problem, self.system = job, job.problem, job.problem.system
        self._cells: dict[bytes, list[Cells]] = {}
        self._factors: dict[bytes, Factorisation] = {}

    def plan(self, tol: float) -> Plan:
        problem, modes = self.problem, _modes(tol, self.system)
        statements = [*problem.equations, *problem.conditions]
        lasting = [statement for statement in statements if statement.side != (problem.time, 0)]
        coarsest, complete = self._seeing(lasting, modes, tol)
        first = coarsest
        if not self.system.linear and problem.time is None:
            statements += [Statement("guess", guess) for guess in problem.guess.values()]
        if len(statements) > len(lasting):
            first, complete = self._seeing(statements, modes, tol)
        singular = any(np.diff(line).min() <= FINEST * np.ptp(line) for line in first.edges)
        return Plan(first, coarsest, coarsest.stops, singular, unseen_data=not complete)

    def _seeing(
        self, statements: list[Statement], modes: tuple[int, ...], tol: float
    ) -> tuple[TensorMesh, bool]:
        """The mesh that sees the features of some statements, and whether all were found."""
        found = [
            find_features(self.system, statements, axis, order, UNSEEN_SHARE * tol)
            for axis, order in enumerate(modes)
        ]
        mesh = TensorMesh(tuple(own.edges for own in found), modes, self.problem.time)
        return mesh, all(own.complete for own in found)

    def whole(self, modes: int, before: Piece | None = None) -> TensorMesh:
        problem = self.problem
        statements = [*problem.equations, *problem.conditions]
        if before is not None:
            statements = [own for own in statements if own.side != (problem.time, 0)]
        mesh = self._seeing(statements, (modes,) * len(problem.axes), self.job.tol)[0]
        if before is not None:
            for axis in mesh.space:  # half as fine, so that edges which are not needed die out
                mesh = mesh.with_edges(axis, np.union1d(mesh.edges[axis], before.edges[axis][::2]))
        return TensorMesh(mesh.edges, mesh.modes, None)

    def holding(self, piece: Piece) -> TensorMesh:
        return TensorMesh(piece.edges, piece.modes, None)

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

    def doubt(self, form: WeakForm, base: Array) -> Doubt | None:
        return quadrature_doubt(form, base)

    def doubtful_load(self, form: WeakForm, doubt: Doubt) -> Array:
        assert isinstance(doubt, TermDoubt)
        return doubt.load(form)

    def factorise(
        self,
        form: WeakForm,
        base: Array,
        scales: Array,
        coupled: Callable[[int, int], bool] = all_pairs,
        solved_base: bool = True,
    ) -> Factors:
        self.check_time()
        if not form.mesh.space:
            return StepFactors(form, base)
        slopes = [
            (term, field, slope)
            for term, field, slope in form.slopes(base)
            if coupled(term.equation, field)
        ]
        operator = Linearisation(form, slopes, scales, solved_base)
        if not self.system.linear:
            return self._factorised(operator, {})
        factors = self._factors.pop(operator.key, None)
        if factors is None:
            self._make_room(operator)
            factors = self._factorised(operator, self._cells)
        self._factors[operator.key] = factors  # last, as the most recently used
        return factors

    def _factorised(
        self, operator: Linearisation, known: dict[bytes, list[Cells]]
    ) -> Factorisation:
        needed, memory = (
            factor_bytes(operator).peak + _form_bytes(operator.form),
            self.job.budget.memory,
        )
        if needed > memory:
            raise OverBudget(f"the mesh needs about {needed / 2**30:.2g} GiB (budget.memory_gib)")
        if needed + self._kept_bytes() > memory:
            self._factors.clear()
            self._cells.clear()
        return Factorisation(operator, known, self.check_time)

    def _cell_bytes(self) -> int:
        return sum(a.nbytes for blocks in self._cells.values() for block in blocks for a in block)

    def _kept_bytes(self) -> int:
        return self._cell_bytes() + sum(factors.bytes for factors in self._factors.values())

    def _make_room(self, operator: Linearisation) -> None:
        """Drop the oldest factors, and the cells that an operator lacks, if too much is kept."""
        # A steady mesh never returns, but its cells do; in time, whole slices return.
        kept, most = self._factors, 0 if operator.form.mesh.time is None else KEPT_SLICES
        while len(kept) > most:
            del kept[next(iter(kept))]
        while len(kept) > 1 and sum(factors.bytes for factors in kept.values()) > KEPT_BYTES:
            del kept[next(iter(kept))]
        if len(self._cells) > KEPT_CELLS or self._cell_bytes() > KEPT_BYTES:
            needed = operator.groups
            self._cells = {key: cells for key, cells in self._cells.items() if key in needed}


def _form_bytes(form: WeakForm) -> int:
    """About the memory of the residuals, responses and base states on a mesh."""
    points = form.mesh.cell_count * math.prod(form.mesh.orders)
    return 8 * WORK_ARRAYS * len(form.system.fields) * points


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
    elif system.has_constant_coefficients:
        in_space = in_time = np.clip(wanted - 1, *CONSTANT_SOLID_MODES)
    else:
        in_space = in_time = np.clip(wanted, *SOLID_MODES)
    return tuple(int(in_time if axis == time else in_space) for axis in range(axes))
