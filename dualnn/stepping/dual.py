"""The dual scheme: a minimal-residual hp method with an enriched test space.

Every primal field is a broken polynomial. Every row of the first-order system is tested with a
dual field of two more degrees, which is continuous where the row has a flux. In time both have the
same polynomials. That makes each slice a discontinuous Galerkin step, which is stable for every
frequency and superconvergent where the next slice starts.
"""

from functools import cached_property, lru_cache

import numpy as np

from dualnn.analysis.idle import idle_part
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart
from dualnn.fem.basis import Basis
from dualnn.fem.elements import shape_functions
from dualnn.fem.form import Form
from dualnn.fem.formulation import Formulation, modal_variables
from dualnn.fem.jacobian import Jacobian
from dualnn.fem.space import Component
from dualnn.fem.terms import Term, Terms, system_terms
from dualnn.linalg.condensation import DualOperator
from dualnn.linalg.inverse import Inverse
from dualnn.linalg.lu import DenseLU
from dualnn.linalg.normal_equations import NormalEquations
from dualnn.solving.job import Job
from dualnn.stepping.cell_sizes import sizes_in_cells
from dualnn.stepping.degrees import dual_degrees
from dualnn.stepping.scheme import Scheme

ENRICHMENT = 2
"""The dual fields have so many more degrees than the base state. With one, the error on triangles
stalls near 1e-7, and three gain nothing."""
EPSILON = 1e-4
"""The weight of the base space in the potential. A reset leaves about this share of the error."""


class DualFormulation(Formulation):
    def __init__(self, system: System) -> None:
        self.system, self.variables = system, modal_variables(system)
        self.fields = list(range(len(system.fields)))

    def trial(self, basis: Basis) -> list[Component]:
        uniform = self.system.problem.uniform.fields
        return [
            Component(basis.element("uniform") if f in uniform else basis.modal)
            for f in self.fields
        ]

    def test(self, basis: Basis) -> list[Component]:
        return [self._dual_field(basis, row) for row in range(len(self.system.flux))]

    def _dual_field(self, basis: Basis, row: int) -> Component:
        """It vanishes where the conditions do not give the row's flux."""
        system = self.system
        if row in system.problem.uniform.equations:
            return Component(basis.element("uniform"))
        element = tuple(
            shape_functions(factor.simplex, "hierarchical", degree + ENRICHMENT)
            if any(system.flux[row][axis] != 0 for axis in factor.axes)
            else shape_functions(factor.simplex, "broken", degree + ENRICHMENT - 1)
            for factor, degree in zip(basis.mesh.factors, basis.degrees, strict=True)
        )
        fixed = system.vanishing(row)
        return Component(element, fixed if element else ())

    def terms(self, time: int | None, is_first: bool) -> Terms:
        return system_terms(self.system, time, is_first)

    def tested(self, term: Term, boundary: BoundaryPart | None) -> Term:
        return term


dual_formulation = lru_cache(maxsize=16)(DualFormulation)


def _has_field_in_coefficient(system: System) -> bool:
    """Whether a flux is like k(u)·u_x."""
    return not system.linear and any(
        entry.has(*system.fields[: system.declared])
        for row in system.flux
        for flux in row
        for field, entry in system.jacobian(flux).items()
        if field in system.definitions
    )


class DualScheme(Scheme):
    name = "dual"
    cost_power = 1.5  # that of nested dissection in a plane
    leap = 2  # its factors are dear, so equal slices should recur
    is_weighted = True
    is_sharp = True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.formulation = dual_formulation(self.system.origin)

    @property
    def can_freeze_coefficients(self) -> bool:
        return _has_field_in_coefficient(self.system)

    def degrees(self, tol: float) -> tuple[int, int]:
        return dual_degrees(self.system, tol)

    def inverse(self, form: Form, base: Array, scales: Array, is_forced: bool) -> Inverse:
        if not form.basis.mesh.factors:
            return DenseLU(form, base)
        idle = [] if is_forced else self._idle[0]
        if any(base[:, form.assembly.trial.spans[field]].any() for field in idle):
            idle = []
        return self._factorised(form, base, sizes_in_cells(form, scales), EPSILON, idle)

    def for_given_base(self, form: Form, base: Array, scales: Array) -> NormalEquations:
        """The factors of the plain dual problem, whose base state is not solved for."""
        sizes = np.outer(scales, np.ones(len(form.basis.mesh)))
        return self._factorised(form, base, sizes, 1.0, [])

    @cached_property
    def _idle(self) -> tuple[list[int], list[int]]:
        """The fields that nothing drives, and the equations in them alone."""
        return idle_part(self.system) if self.system.declared > 1 else ([], [])

    def _factorised(
        self, form: Form, base: Array, sizes: Array, epsilon: float, idle: list[int]
    ) -> NormalEquations:
        def is_coupled(row: int, field: int) -> bool:
            # Least squares would trade some of the other fields' error into a field that is zero.
            return field not in idle or row in self._idle[1]

        def build() -> NormalEquations:
            modal = form.basis.element("broken", ENRICHMENT)
            operator = DualOperator(Jacobian(form, base, is_coupled), modal, sizes, epsilon)
            work = 2 * max(operator.part_bytes)
            self.cache.make_room(form, operator.nbytes + work, operator.groups)
            return NormalEquations(operator, self.cache.cells, self.check_time)

        self.check_time()
        found = self.cache.inverse(form, (sizes.tobytes(), epsilon, *idle), build)
        assert isinstance(found, NormalEquations)
        return found
