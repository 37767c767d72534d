"""The Galerkin scheme on the meshes of a dual one, and the choice of its factors."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from dualnn.adaptive.galerkin.form import GalerkinForm
from dualnn.adaptive.galerkin.formulation import Formulation
from dualnn.adaptive.galerkin.krylov import KrylovFactors
from dualnn.adaptive.galerkin.operator import Operator
from dualnn.adaptive.galerkin.store import DirectStore, require_memory
from dualnn.adaptive.interface import (
    Discretisation,
    Doubt,
    Factors,
    Indicators,
    Mesh,
    Plan,
    all_pairs,
)
from dualnn.adaptive.tensor.diagonal import DiagonalFactors
from dualnn.adaptive.tensor.elements import TensorElements
from dualnn.adaptive.tensor.indicators import with_lower_tails
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.tensor.weak_form import WeakForm
from dualnn.adaptive.triangles.elements import TriangleElements
from dualnn.arrays import Array
from dualnn.pieces.piece import Piece
from dualnn.pieces.tensor import TensorPiece
from dualnn.results.solution import Solution

MANY_SLICES = 100
EVEN = 4.0
"""Up to this spread of the coefficients, the resets converge on the diagonalised operator."""


class GalerkinDiscretisation(Discretisation[Any, GalerkinForm, Any]):
    """The meshes, the indicators and the watch on the quadrature are those of the `dual` one."""

    is_least_squares = False

    def __init__(self, dual: Discretisation[Any, Any, Any], formulation: Formulation) -> None:
        self.dual, self.formulation = dual, formulation
        self.job, self.system, self.stored = dual.job, dual.system, dual.stored
        # Frozen in a thin shear layer, a flow's equations have waves that no mode of it has.
        self.may_resonate = self.system.linear or not formulation.has("pressure")
        self.pressures = [own.field for own in formulation.unknowns if own.kind == "pressure"]
        self._diagonalises = True
        self._store = DirectStore(self.job.budget, self.check_time)

    def plan(self, tol: float, is_galerkin: bool = True) -> Plan:
        plan = self.dual.plan(tol, is_galerkin)
        if not (self.formulation.has("pressure") and isinstance(plan.first, TensorMesh)):
            return plan
        # Across a single cell, the pressure has spurious modes.
        assert isinstance(plan.coarsest, TensorMesh)
        return replace(plan, first=plan.first.divided(), coarsest=plan.coarsest.divided())

    def suits(self, mesh: Mesh) -> bool:
        return self.dual.suits(mesh)

    def whole(self, modes: int, before: Piece | None = None) -> Any:
        return self.dual.whole(modes, before)

    def holding(self, piece: Piece) -> Any:
        return self.dual.holding(piece)

    def marching(self, piece: Piece) -> Any:
        return self.dual.marching(piece)

    def following(self, mesh: Mesh, guess: Solution) -> Any:
        return self.dual.following(mesh, guess)

    def first_state(self, mesh: Mesh, guess: Solution | None) -> Piece:
        return self.dual.first_state(mesh, guess)

    def form(self, mesh: Mesh, before: Piece | None) -> GalerkinForm:
        require_memory(self.job.budget, 0, self.system, mesh)
        dual = self.dual.form(mesh, before)
        elements = TensorElements(dual) if isinstance(dual, WeakForm) else TriangleElements(dual)
        return GalerkinForm(self.formulation, elements)

    def indicators(
        self, form: GalerkinForm, piece: Piece, correction: Piece | None, homogeneous: bool
    ) -> Indicators:
        found = self.dual.indicators(form.dual, piece, None, homogeneous)
        if isinstance(piece, TensorPiece):
            for field in self.pressures:
                found = with_lower_tails(found, piece, form.dual.mesh, field)
        return found

    def doubt(self, form: GalerkinForm, base: Array) -> Doubt | None:
        return self.dual.doubt(form.dual, form.modal(base))

    def doubtful_load(self, form: GalerkinForm, doubt: Doubt) -> Array:
        return form.integral(doubt.values(form.dual))

    def try_harder(self, form: GalerkinForm) -> bool:
        """Old factors are dropped. Diagonal ones are given up in a linear problem, whose exact
        factors would last, and where they would hold a march to many short slices."""
        if self._store.drop_stale():
            return True
        if not self._diagonalises or (time := form.mesh.time) is None:
            return False
        is_short = MANY_SLICES * form.elements.duration < self.system.box.lengths[time]
        if self.system.linear or (is_short and form.dual.inherited is not None):
            self._diagonalises = False
        return not self._diagonalises

    def factorise(
        self,
        form: GalerkinForm,
        base: Array,
        scales: Array,
        coupled: Callable[[int, int], bool] = all_pairs,
        solved_base: bool = True,
    ) -> Factors:
        return self.slowed(form, base, scales, 0.0)

    def slowed(self, form: GalerkinForm, base: Array, scales: Array, inertia: float) -> Factors:
        self.check_time()
        operator, mesh, elements = Operator(form, base, inertia), form.mesh, form.elements
        if not isinstance(elements, TensorElements) or self.formulation.has("pressure"):
            return self._store.factors(operator, scales)
        diagonalises = self._diagonalises and mesh.time is not None
        near = DiagonalFactors(operator, elements) if diagonalises else None
        if near is not None and near.spread <= EVEN and not self.formulation.has("uniform"):
            return near
        if len(mesh.parts) == 2 and self._store.affords(operator):
            return self._store.factors(operator, scales)
        near = near or DiagonalFactors(operator, elements)
        return KrylovFactors(operator, near, form.weights(scales), self.check_time)
