"""The tensor mesh as the default solver's loops see it, with the factors that it keeps."""

import math
from collections.abc import Callable

import numpy as np

from dualnn.adaptive.algebra.store import FactorStore
from dualnn.adaptive.interface import (
    Discretisation,
    Doubt,
    Factors,
    Indicators,
    Plan,
    all_pairs,
)
from dualnn.adaptive.tensor.condensation import Linearisation
from dualnn.adaptive.tensor.indicators import indicators
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.tensor.ordinary import StepFactors
from dualnn.adaptive.tensor.quadrature_error import quadrature_doubt
from dualnn.adaptive.tensor.weak_form import WeakForm
from dualnn.analysis.features import FINEST, UNSEEN_SHARE, find_features
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.language.statements import Statement
from dualnn.pieces.tensor import TensorPiece
from dualnn.results.solution import Solution
from dualnn.solving.first_state import first_state
from dualnn.solving.job import Job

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
GALERKIN_PLANE_MODES = 12
"""In a plane with time, continuous fields afford these where the tolerance asks for more."""
MODES_ON_FOUR_AXES = (6, 6)
"""In space and in time, with richer duals."""


class TensorDiscretisation(Discretisation[TensorMesh, WeakForm, TensorPiece]):
    """Tensor meshes of a problem's box."""

    stored = (TensorMesh, TensorPiece)

    def __init__(self, job: Job) -> None:
        self.job, self.problem, self.system = job, job.problem, job.problem.system
        self._store = FactorStore(job.budget, self.check_time)

    def plan(self, tol: float, is_galerkin: bool = False) -> Plan:
        problem, modes = self.problem, _modes(tol, self.system, is_galerkin)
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

    def suits(self, mesh: TensorMesh) -> bool:
        """An earlier release may have solved the problem as a steady one."""
        return mesh.time == self.problem.time

    def whole(self, modes: int, before: TensorPiece | None = None) -> TensorMesh:
        problem = self.problem
        statements = [*problem.equations, *problem.conditions]
        if before is not None:
            statements = [own for own in statements if own.side != (problem.time, 0)]
        mesh = self._seeing(statements, (modes,) * len(problem.axes), self.job.tol)[0]
        if before is not None:
            for axis in mesh.space:  # half as fine, so that edges which are not needed die out
                mesh = mesh.with_edges(axis, np.union1d(mesh.edges[axis], before.edges[axis][::2]))
        return TensorMesh(mesh.edges, mesh.modes, None)

    def holding(self, piece: TensorPiece) -> TensorMesh:
        return TensorMesh(piece.edges, piece.modes, None)

    def marching(self, piece: TensorPiece) -> TensorMesh:
        return TensorMesh(piece.edges, piece.modes, self.problem.time)

    def following(self, mesh: TensorMesh, guess: Solution) -> TensorMesh:
        for axis in mesh.space:
            mesh = mesh.with_edges(axis, np.union1d(mesh.edges[axis], guess.pieces[0].edges[axis]))
        return mesh

    def first_state(self, mesh: TensorMesh, guess: Solution | None) -> TensorPiece:
        zero = TensorPiece(mesh.edges, np.zeros((1, *mesh.cells, *mesh.modes)))
        return first_state(self.problem, zero, guess)

    def form(self, mesh: TensorMesh, before: TensorPiece | None) -> WeakForm:
        return WeakForm(self.system, mesh, before)

    def indicators(
        self, form: WeakForm, piece: TensorPiece, correction: TensorPiece | None, homogeneous: bool
    ) -> Indicators:
        return indicators(form, piece, correction, homogeneous)

    def doubt(self, form: WeakForm, base: Array) -> Doubt | None:
        return quadrature_doubt(form, base)

    def doubtful_load(self, form: WeakForm, doubt: Doubt) -> Array:
        return form.integral(doubt.values(form))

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
        points = form.mesh.cell_count * math.prod(form.mesh.orders)
        return self._store.factors(
            Linearisation(form, slopes, scales, solved_base), points * len(base)
        )


def _modes(tol: float, system: System, is_galerkin: bool) -> tuple[int, ...]:
    """The base state's modes along each axis."""
    axes, time = len(system.box.axes), system.problem.time
    wanted = int(np.ceil(-np.log10(tol))) + SPARE_MODES
    even = 2 * (wanted // 2)  # the stages take two modes each
    if axes < 3:
        in_space, in_time = np.clip(wanted, *SPACE_MODES), np.clip(even, *TIME_MODES)
    elif axes > 3 and not is_galerkin:
        in_space, in_time = MODES_ON_FOUR_AXES
    elif time is not None:
        in_space = np.clip(wanted, *SPACE_MODES_ON_THREE_AXES)
        if is_galerkin and axes == 3 and wanted > in_space:
            in_space = GALERKIN_PLANE_MODES
        in_time = np.clip(even, *TIME_MODES_ON_THREE_AXES)
    elif system.has_constant_coefficients:
        in_space = in_time = np.clip(wanted - 1, *CONSTANT_SOLID_MODES)
    else:
        in_space = in_time = np.clip(wanted, *SOLID_MODES)
    return tuple(int(in_time if axis == time else in_space) for axis in range(axes))
