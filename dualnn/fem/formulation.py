"""What a scheme chooses: the trial space, the test space, and the terms that they pair."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import chain

import sympy
from sympy import Expr

from dualnn.analysis.system import System
from dualnn.domain.boundary import BoundaryPart
from dualnn.fem.basis import Basis
from dualnn.fem.space import Component
from dualnn.fem.terms import Term, Terms
from dualnn.mesh.simplicial import TANGENT

VariableMap = dict[int, tuple[int, int | None]]
"""For variables of a system, the trial component that gives each, and the axis along which that is
differentiated."""
Derivatives = dict[tuple[Term, int], Expr]
"""Those of terms by variables, where they are not zero."""


def modal_variables(system: System) -> VariableMap:
    """Those of a space that has a component for each primal field."""
    found: VariableMap = {field: (field, None) for field in range(len(system.fields))}
    for index, field in enumerate(system.tangential.values(), len(system.fields)):
        found[index] = field, TANGENT
    return found


class Formulation(ABC):
    """A weak form of a system, on no mesh in particular.

    Attributes:
        fields: the primal field of each trial component.
        variables: how the terms' variables follow from those components.
        pressures: the fields that have one degree less than the others.
    """

    system: System
    fields: list[int]
    variables: VariableMap
    pressures: Sequence[int] = ()

    @abstractmethod
    def trial(self, basis: Basis) -> list[Component]:
        """The components of the base state."""

    @abstractmethod
    def test(self, basis: Basis) -> list[Component]:
        """The components of the dual fields, one for each row of the terms."""

    @abstractmethod
    def terms(self, time: int | None, is_first: bool) -> Terms:
        """With the arguments of `system_terms`."""

    @abstractmethod
    def tested(self, term: Term, boundary: BoundaryPart | None) -> Term | None:
        """What becomes of one of the system's terms, if anything."""

    @cached_property
    def is_homogeneous(self) -> bool:
        """Whether the terms that depend on the base state vanish with it."""
        zero = dict.fromkeys(self.system.variables, sympy.S.Zero)
        terms = chain(*self.split_terms(self.system.problem.time, True)[1].values())
        return self.system.linear and all(term.expression.xreplace(zero) == 0 for term in terms)

    @cached_property
    def has_fixed_operator(self) -> bool:
        """Whether the Jacobian is the same at all base states and all times."""
        axes, time = self.system.problem.axes, self.system.problem.time
        entries = (entry for part in self.jacobian(time, True).values() for entry in part.values())
        return self.system.linear and not (
            time is not None and any(e.has(axes[time]) for e in entries)
        )

    @lru_cache(maxsize=64)  # noqa: B019
    def jacobian(self, time: int | None, is_first: bool) -> dict[BoundaryPart | None, Derivatives]:
        """Those of the terms in the cells and on each boundary part."""
        return {
            boundary: {
                (term, variable): derivative
                for term in terms
                for variable, derivative in self.system.jacobian(term.expression).items()
            }
            for boundary, terms in self.split_terms(time, is_first)[1].items()
        }

    @lru_cache(maxsize=64)  # noqa: B019
    def split_terms(self, time: int | None, is_first: bool) -> tuple[Terms, Terms]:
        """The terms that are data, and those that depend on the base state."""
        data: Terms = {}
        dependent: Terms = {}
        for boundary, terms in self.terms(time, is_first).items():
            for term in terms:
                given, rest = term.expression.as_independent(*self.system.variables, as_Add=True)
                is_inherited = boundary == (time, 0) and not is_first
                for found, part in (data, given), (data if is_inherited else dependent, rest):
                    if part != 0:
                        found.setdefault(boundary, []).append(term._replace(expression=part))
        return data, dependent
