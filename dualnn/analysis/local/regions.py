"""Integrals and unknown constants on a region, restated as fields that are uniform over it.

A region has no axis along which to accumulate an integral. Instead such a field has one value at
each time, and its equation holds in the mean: m = |Ω| f then says that m = ∫f.
"""

from collections.abc import Sequence

from sympy import Expr, Symbol

from dualnn.analysis.local.boxes import Localiser, no_point_value, one_more
from dualnn.analysis.local.problem import LocalProblem, Uniform
from dualnn.domain.boundary import split_boundary
from dualnn.language.expressions import NONLOCAL, PlaneIntegral, RegionIntegral, Value, outermost
from dualnn.language.locations import Location
from dualnn.language.statements import Located, Statement


class RegionLocaliser(Localiser):
    """The same restatement as on a box, where the conditions in space lie on boundary parts."""

    def __init__(self, stated: LocalProblem) -> None:
        super().__init__(stated)
        assert stated.region is not None
        self.region, self._narrow = stated.region, list(stated.scope.narrow)
        self._sources: list[tuple[int, Located]] = []
        self._means = [
            index
            for index, equation in enumerate(self.equations)
            if self.of_time and not stated.scope.varies_in_space(equation.residual)
        ]

    def restated(self) -> LocalProblem:
        problem = super().restated()
        return problem.variant(
            region_boundaries=split_boundary(self.region, self._located, self._sources),
            uniform=Uniform(tuple(map(self.fields.index, self._narrow)), tuple(self._means)),
        )

    def _spread(self, expression: Expr) -> Expr:
        def times_measure(node: Expr) -> Expr:
            if isinstance(node, RegionIntegral):
                return self.region.area * node.args[0]
            return self.region.coarse.size * node.args[0]

        return expression.replace(lambda node: isinstance(node, PlaneIntegral), times_measure)

    def _hold_constant(self, unknowns: Sequence[Symbol]) -> None:
        for unknown in unknowns:
            if not self._off_faces:
                raise one_more(unknown)
            self._means.append(len(self.equations))
            self.equations.append(self._off_faces.pop(0))

    def _mean_in_space(self, expression: Expr) -> Expr:
        return RegionIntegral(expression, *self.space) / self.region.area

    def _local(self, expression: Expr, text: str) -> Expr:
        for node in sorted(outermost(expression, NONLOCAL), key=str):
            if isinstance(node, Value):
                raise no_point_value()
            if node not in self._known:
                self._known[node] = self._uniform(node, self._local(node.args[0], text), text)
        return expression.xreplace(self._known)

    def _uniform(self, node: Expr, inner: Expr, text: str) -> Symbol:
        field, area = self._new_field("integral"), self.region.area
        self._narrow.append(field)
        self._means.append(len(self.equations))
        if isinstance(node, RegionIntegral):
            self.equations.append(Statement(text, field - area * inner))
        else:
            source = Located(text, -area * inner, location=Location.of(node))
            self._sources.append((len(self.equations), source))
            self.equations.append(Statement(text, field))
        return field
