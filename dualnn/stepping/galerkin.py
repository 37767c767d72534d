"""Galerkin's method: continuous hp elements, each tested with its own functions.

The dual fields then vanish, and the Jacobian is square. A flow has Taylor-Hood elements.
"""

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.elements import is_uniform
from dualnn.fem.form import Form
from dualnn.fem.formulation import Formulation
from dualnn.fem.jacobian import Jacobian
from dualnn.linalg.diagonalisation import FastDiagonalisation
from dualnn.linalg.inverse import Inverse
from dualnn.linalg.krylov import GMRES
from dualnn.linalg.lu import DenseLU, SparseLU, lu_bytes
from dualnn.linalg.stages import diagonal_stages
from dualnn.solving.job import Job
from dualnn.stepping.degrees import galerkin_degrees
from dualnn.stepping.pseudo_time import at_rest
from dualnn.stepping.scheme import Scheme

MANY_SLICES = 100
"""A march that a preconditioner would hold to more slices than this is cheaper with LU factors."""
EVEN = 4.0
"""Up to this spread of the coefficients, Newton's method converges on the diagonalised operator."""


class GalerkinScheme(Scheme):
    name = "galerkin"
    cost_power = 0.8  # much of a small solve is overhead, and a large one can be broken off
    leap = 4  # its factors are cheap, so equal slices are worth less
    is_weighted = False
    is_sharp = False  # at a low degree, a smooth error can hide a weak singularity
    slope_rounding = 1e-14  # float64's precision, times the square of a usual degree

    def __init__(self, job: Job, formulation: Formulation) -> None:
        super().__init__(job)
        self.formulation, self.pressures = formulation, formulation.pressures
        # Frozen in a thin shear layer, a flow's equations have waves that no mode of it has.
        self.may_resonate = self.system.linear or not self.pressures
        self._diagonalises = True

    def degrees(self, tol: float) -> tuple[int, int]:
        return galerkin_degrees(self.system, tol)

    def inverse(self, form: Form, base: Array, scales: Array, is_forced: bool) -> Inverse:
        if not form.basis.mesh.factors:
            return DenseLU(form, base)
        self.check_time()
        if form.formulation.has_fixed_operator:
            return self.cache.inverse(
                form, self._diagonalises, lambda: self._chosen(Jacobian(form, base), scales)
            )
        return self.cache.counted(self._chosen(Jacobian(form, base), scales))

    def _chosen(self, jacobian: Jacobian, scales: Array) -> Inverse:
        """The cheapest inverse that suits the mesh and the coefficients."""
        form, mesh = jacobian.form, jacobian.volume.mesh
        if not mesh.is_rectilinear or len(mesh.factors) < 2 or self.pressures:
            return self._factorised(jacobian, scales)
        separable = None
        if self._diagonalises and form.discretisation.is_marched:
            separable = FastDiagonalisation(jacobian)
            has_uniform = any(map(is_uniform, form.assembly.trial.elements))
            if separable.spread <= EVEN and not has_uniform:
                self.cache.make_room(form, separable.nbytes)
                return separable
        if len(mesh.factors) == 2 and self.cache.affords(form, lu_bytes(form.assembly)):
            return self._factorised(jacobian, scales)
        separable = separable or FastDiagonalisation(jacobian)
        weights, room = form.weights(scales), self.cache.room(form)
        iterative = GMRES(jacobian, separable, weights, self.check_time, room)
        self.cache.make_room(form, iterative.nbytes)
        return iterative

    def _factorised(self, jacobian: Jacobian, scales: Array) -> Inverse:
        form = jacobian.form

        def build() -> Inverse:
            self.cache.make_room(form, lu_bytes(form.assembly))
            sizes = form.assembly.trial.spread(scales[self.formulation.fields])
            return SparseLU(jacobian, sizes, self.check_time)

        if form.formulation.has_fixed_operator or not form.discretisation.is_marched:
            return build()
        rates = diagonal_stages(form.discretisation.time_modes).rates / form.duration
        return self.cache.lent_or_built(form, jacobian.stiffness(np.abs(rates).min()), build)

    def try_harder(self, form: Form) -> bool:
        """Old factors are dropped. Diagonalisation is given up in a linear problem, whose exact
        factors would last, and where it would hold a march to many short slices."""
        if self.cache.drop_lent():
            return True
        if not self._diagonalises or form.time is None:
            return False
        is_short = MANY_SLICES * form.duration < self.system.box.lengths[form.time]
        if self.system.linear or (is_short and form.before is not None):
            self._diagonalises = False
        return not self._diagonalises

    def steady_guess(self, form: Form, base: Array, scales: Array) -> Array | None:
        diagonal = np.sum(np.square(form.discretisation.lengths))

        def inverse_at(state: Array, rate: float) -> Inverse:
            self.check_time()
            return self._chosen(Jacobian(form, state, decay=rate / diagonal), scales)

        return at_rest(form, base, inverse_at)
