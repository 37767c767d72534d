"""Integrals of a solution along a region's boundary, or along a line across it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sympy import Expr

from dualnn.arrays import Array, as_array, as_kind
from dualnn.domain.regions import nowhere
from dualnn.errors import ProblemError
from dualnn.evaluation.hidden import cuts
from dualnn.evaluation.plane_quadrature import (
    TOLERANCE,
    PlaneQuadrature,
    cells_of,
    modes_in_time,
    order_for,
)
from dualnn.evaluation.quadrature import Watch, integrate
from dualnn.language.expressions import NORMAL
from dualnn.language.locations import Location
from dualnn.mesh.reference import TRIANGLE
from dualnn.pieces.piece import Sliced, evaluated
from dualnn.polynomials.dubiner import on_edges

SECTION_PANELS = 8


class CurveQuadrature(PlaneQuadrature):
    def _on_slice(self, owner: int, times: Any) -> tuple[Any, float]:
        node, piece = self.node, self.pieces[owner]
        location = Location.of(node)
        cells, edges = cells_of(piece).within(self.region.lies_at(location, cells_of(piece).coarse))
        if len(cells):
            return self._along_edges(owner, cells, edges, times)
        fixed = location.fixed
        spans = self.region.section(int(node.args[3]), fixed[0][1]) if fixed else []
        if not spans:
            raise nowhere(location)
        if self.flat.has(*NORMAL):
            raise ProblemError("A line across the region has no normal; write u_x or u_y.")
        parts = [self._along_section(span, order_for(piece), times) for span in spans]
        return sum(values for values, _ in parts), max(left for _, left in parts)

    def _along_edges(self, owner: int, cells: Array, edges: Array, times: Any) -> tuple[Any, float]:
        """The edges are laid end to end, each with a length of 1."""
        mesh = cells_of(self.pieces[owner])

        def integrand(when: Array, positions: Array, argument: Expr | None = None) -> Any:
            moments = times if argument is None else as_array(times)
            distinct, back = np.unique(positions, return_inverse=True)
            index = np.minimum(distinct.astype(int), len(cells) - 1)
            shares = (distinct - index)[:, None]
            points, normals, speeds = mesh.facet_points(cells[index], edges[index], shares)
            unit = on_edges(shares, edges[index])

            def field(sliced: Sliced) -> Any:
                piece = sliced.pieces[owner]
                in_time = modes_in_time(piece, moments)
                modes = piece.coefficients.reshape(len(mesh), -1, in_time.shape[1])
                found = evaluated(modes.transpose(2, 0, 1), TRIANGLE, cells[index], unit[:, 0])
                return (as_kind(found.T[back], moments) * in_time[when]).sum(1)

            values = self._values(points[back, 0], moments[when], field, normals[back, 0], argument)
            return values if argument is not None else values * as_kind(speeds[back, 0], times)

        order, ends = order_for(self.pieces[owner]), np.arange(len(cells) + 1.0)
        # Of a polynomial in the fields, halving would only chase rounding.
        values, left = integrate(
            integrand,
            len(times),
            ends,
            order,
            TOLERANCE,
            lambda: not self.is_smooth and self._may_go_on(),
            self._watch(integrand),
        )
        return values, 0.0 if self.is_smooth else left

    def _along_section(
        self, span: tuple[float, float], order: int, times: Any
    ) -> tuple[Any, float]:
        index, position = int(self.node.args[3]), float(self.node.args[4])

        def integrand(when: Array, positions: Array, argument: Expr | None = None) -> Any:
            moments = times if argument is None else as_array(times)
            points = np.insert(positions[:, None], index, position, axis=1)
            return self._values(points, moments[when], None, None, argument)

        ends = np.linspace(*span, SECTION_PANELS + 1)
        watch = self._watch(integrand)
        return integrate(integrand, len(times), ends, order, TOLERANCE, self._may_go_on, watch)

    def _watch(self, integrand: Callable[[Array, Array, Expr], Array]) -> Watch:
        """That of an integral along a curve, whose `integrand` can give an argument instead."""

        def watch(when: Array, positions: Array, shares: Array, depth: int) -> Array:
            found = np.full(len(when), np.nan)
            for function, argument, _ in self._watched:
                values = integrand(when.repeat(len(shares)), positions.ravel(), argument)
                values = values.reshape(positions.shape)
                found = np.fmin(found, cuts(self.problem, function, values, shares, depth))
            return found

        return watch
