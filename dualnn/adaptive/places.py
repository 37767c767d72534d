"""Where and when outputs take values, and how much more an error counts there than in L²."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sympy import Expr

from dualnn.adaptive.guards.layers import ThinLayers
from dualnn.analysis.local.evolution import orders_along
from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.domain.breaks import breaks_in
from dualnn.fem.fields import ModalFields
from dualnn.language.expressions import EdgeIntegral, LineIntegral, Value
from dualnn.language.locations import Location
from dualnn.language.statements import Statement
from dualnn.mesh.simplicial import SimplicialMesh

AT_PLACE = 1e-9
"""A cell holds a place that is within this share of its size of it."""
FAINTEST_LAYER = 1e-6
"""A layer at a place is resolved even if its height is only this share of the error allowed, since
the error that is stated should be true however small it is."""


class _Place(NamedTuple):
    """Where some coordinates are `fixed`, or on some `edges` (coarse cells, 3) of a region. The
    output takes derivatives of some `order` there."""

    fixed: dict[int, float]
    edges: Array | None
    order: int


class OutputPlaces:
    """Those of a problem's outputs.

    An error in such a cell counts up to `focus` times more than elsewhere. It counts without that
    limit while the cell is too wide for a layer that the equations allow there: a solution and its
    companion would both show only a small share of its height. On a box with several axes in space,
    the same holds for a cell that lies close to the place and is far wider than the cells there.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.focus = problem, 1.0

    @cached_property
    def _places(self) -> list[_Place]:
        found = (self._places_in(output, {}) for output in self.problem.outputs.values())
        return [place for places in found for place in places]

    def _places_in(self, node: Expr, fixed: dict[int, float]) -> Iterator[_Place]:
        problem, edges = self.problem, None
        if not node.has(*problem.scope.fields):
            return
        if isinstance(node, Value) and (axis := problem.axes.index(node.args[1])) != problem.time:
            fixed = fixed | {axis: float(node.args[2])}
        elif isinstance(node, EdgeIntegral | LineIntegral) and problem.region is not None:
            edges = problem.region.lies_at(Location.of(node))
        if edges is None and node.has(Value, EdgeIntegral, LineIntegral):
            for part in node.args:
                yield from self._places_in(part, fixed)
        elif fixed or edges is not None:
            orders = [orders_along(node, problem.scope.fields, x) for x in problem.scope.space]
            yield _Place(fixed, edges, max((n for row in orders for n in row.values()), default=0))

    @cached_property
    def instants(self) -> Array:
        """The times (n,) that the outputs name, ascending along the march."""
        problem, time = self.problem.reverses or self.problem, self.problem.time
        assert time is not None
        found = []
        for name, output in problem.outputs.items():
            values = (node for node in output.atoms(Value) if node.args[1] == problem.axes[time])
            found += [float(node.args[2]) for node in values]
            found += breaks_in(problem.box, problem.values, [Statement(name, output)])[time]
        return np.sort(np.array(found) * (-1 if self.problem.reverses else 1))

    def weights(self, fields: ModalFields) -> list[Array] | None:
        """For each direction's parts, the factor on their errors; or None if there is no place."""
        discretisation = fields.discretisation
        if not self._places or not discretisation.parts:
            return None
        layers, found = ThinLayers(fields), []
        for index, factor in enumerate(discretisation.mesh.factors):
            # Any other layer is a front of the solution, which shows in L².
            at_edges = layers.at_boundary(index) | layers.at_interfaces(index)
            thinness, shortness = layers.thinness(index), layers.shortness(index)
            weights, is_product = np.ones(len(factor)), len(discretisation.mesh.factors) > 1
            for place in self._places:
                # By the inverse inequality, a trace is at most so many times the L² norm.
                trace = np.minimum(shortness ** (0.5 + place.order), self.focus)
                height = thinness ** (1 + place.order) / FAINTEST_LAYER
                hidden = np.where(at_edges & (thinness > 1), height, 1)
                marks = _holding(factor, place)
                if is_product and marks.any():
                    ratios = _abruptness(factor, marks) / (discretisation.degrees[index] + 1)
                    hidden = np.maximum(hidden * marks, (ratios > 1) * ratios / FAINTEST_LAYER)
                    marks |= ratios > 1
                weights[marks] = np.maximum.reduce([weights, trace, hidden])[marks]
            found += factor.largest(weights)
        return discretisation.with_time_parts(found, 1.0)


def _abruptness(line: SimplicialMesh, holding: Array) -> Array:
    """The width of each cell (cells,) of a line, over its reach: the distance from the far end of
    the narrowest of those that are `holding` a place."""
    edges, widths = line.lines[0], np.diff(line.lines[0])
    narrowest = np.where(holding, widths, np.inf).argmin()
    reach = np.maximum(edges[:-1] - edges[narrowest], edges[narrowest + 1] - edges[1:])
    return widths / np.maximum(reach, widths[narrowest])


def _holding(factor: SimplicialMesh, place: _Place) -> Array:
    """Marks (cells,) for those of a factor that touch a place."""
    marks = np.zeros(len(factor), bool)
    if place.edges is not None and factor.simplex.dimension > 1:
        on_edges = factor.triangles.on_edges(place.edges).any(axis=1)  # type: ignore[attr-defined]
        return factor.least_nearby(np.where(on_edges, 0, 1)) == 0
    if set(factor.axes) <= place.fixed.keys():
        point = np.array([place.fixed[axis] for axis in factor.axes])
        steps = np.vstack([np.eye(len(point)), -np.eye(len(point))])
        reach = AT_PLACE * np.ptp(factor.bounds, axis=0)
        cells = factor.locate(np.vstack([point, point + steps * reach]))[0]
        marks[cells[cells >= 0]] = True
    return marks
