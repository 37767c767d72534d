"""Curved triangles as the default solver's loops see them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dualnn.adaptive.algebra.store import FactorStore
from dualnn.adaptive.interface import Discretisation, Doubt, Factors, Indicators, Plan, all_pairs
from dualnn.adaptive.triangles.condensation import Linearisation
from dualnn.adaptive.triangles.indicators import indicators
from dualnn.adaptive.triangles.mesh import TriangleMesh
from dualnn.adaptive.triangles.quadrature_error import quadrature_doubt
from dualnn.adaptive.triangles.weak_form import TriangleForm
from dualnn.analysis.features import UNSEEN_SHARE, find_features
from dualnn.arrays import Array
from dualnn.pieces.kinds import PIECES
from dualnn.pieces.triangles import TrianglePiece
from dualnn.results.solution import Solution
from dualnn.solving.first_state import first_state
from dualnn.solving.job import Job

SPARE_DEGREES = 1
"""A cell has about one degree for each digit of the tolerance, and so many more, within limits.
Its cost grows as the sixth power of the degree, and in a slice with the modes in time too."""
SPARE_GALERKIN_DEGREES = 4
DEGREES = (5, 11)
DEGREES_IN_TIME = (5, 9)
TIME_MODES = (4, 8)
SPARE_TIME_MODES = 2


class TriangleDiscretisation(Discretisation[TriangleMesh, TriangleForm, TrianglePiece]):
    """Meshes of a problem's region, which all refine its first one."""

    stored = (TriangleMesh, *PIECES)

    def __init__(self, job: Job) -> None:
        assert job.problem.region is not None
        self.job, self.problem, self.system = job, job.problem, job.problem.system
        self.region, self._store = job.problem.region, FactorStore(job.budget, self.check_time)

    def _first(self, degree: int, moments: int) -> TriangleMesh:
        time, box = self.problem.time, self.problem.box
        if time is None:
            return TriangleMesh(self.region.mesh, degree)
        return TriangleMesh(
            self.region.mesh, degree, moments, time, (box.lower[time], box.upper[time])
        )

    def plan(self, tol: float, is_galerkin: bool = False) -> Plan:
        """Features in space are left to the watch on the quadrature."""
        digits, time = int(np.ceil(-np.log10(tol))), self.problem.time
        spare = SPARE_GALERKIN_DEGREES if is_galerkin else SPARE_DEGREES
        degree = int(np.clip(digits + spare, *(DEGREES if time is None else DEGREES_IN_TIME)))
        moments = int(np.clip(2 * ((digits + SPARE_TIME_MODES) // 2), *TIME_MODES))
        mesh = replace(self._first(degree, moments), time=time)
        if time is None:
            return Plan(mesh, mesh, np.array(mesh.span), singular_data=False, unseen_data=False)
        found = find_features(
            self.system, self.problem.statements, time, moments, UNSEEN_SHARE * tol
        )
        return Plan(mesh, mesh, found.edges, singular_data=False, unseen_data=not found.complete)

    def suits(self, mesh: TriangleMesh) -> bool:
        """Another processor's rounding may have given the region other roots."""
        return mesh.cells.roots.equals(self.region.roots)

    def whole(self, modes: int, before: TrianglePiece | None = None) -> TriangleMesh:
        mesh = self._first(modes - 1, 2 * (modes // 2))
        if before is None:
            return mesh
        # Somewhat coarser, so that cells which are not needed die out.
        coarse = before.cells.bisection
        coarse = coarse.without(coarse.removable(mesh.cells.bisection))
        return mesh.on(before.cells.with_bisection(coarse).with_layers(before.cells.layers - 1))

    def holding(self, piece: TrianglePiece) -> TriangleMesh:
        """In time it is marched: stages cost far less, and only resets are asked of it."""
        moments = piece.coefficients.shape[3]
        return TriangleMesh(piece.cells, piece.degree, moments, piece.time, piece.span, piece.time)

    def marching(self, piece: TrianglePiece) -> TriangleMesh:
        return self.holding(piece)

    def following(self, mesh: TriangleMesh, guess: Solution) -> TriangleMesh:
        piece = guess.pieces[0]
        if isinstance(piece, TrianglePiece) and piece.cells.roots.equals(mesh.cells.roots):
            return mesh.on(mesh.cells.holding(piece.cells))
        return mesh

    def first_state(self, mesh: TriangleMesh, guess: Solution | None) -> TrianglePiece:
        return first_state(self.problem, mesh.blank, guess)

    def form(self, mesh: TriangleMesh, before: TrianglePiece | None) -> TriangleForm:
        return TriangleForm(self.system, mesh, before)

    def indicators(
        self,
        form: TriangleForm,
        piece: TrianglePiece,
        correction: TrianglePiece | None,
        homogeneous: bool,
    ) -> Indicators:
        return indicators(form, piece, correction, homogeneous)

    def doubt(self, form: TriangleForm, base: Array) -> Doubt | None:
        return quadrature_doubt(form, base)

    def doubtful_load(self, form: TriangleForm, doubt: Doubt) -> Array:
        return form.integral(doubt.values(form))

    def factorise(
        self,
        form: TriangleForm,
        base: Array,
        scales: Array,
        coupled: Callable[[int, int], bool] = all_pairs,
        solved_base: bool = True,
    ) -> Factors:
        self.check_time()
        fields = [*range(len(base)), *self.system.tangential.values()]
        slopes = [own for own in form.slopes(base) if coupled(own[0].equation, fields[own[1]])]
        points = len(form.mesh.cells) * form.order**2 * len(form.moments[0])
        return self._store.factors(
            Linearisation(form, slopes, scales, solved_base), points * len(base)
        )
