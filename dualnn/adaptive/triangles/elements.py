"""Continuous functions of a triangle mesh's own degree."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from dualnn.adaptive.galerkin.elements import VALUE, Elements, Numbering, Site, Table
from dualnn.adaptive.galerkin.formulation import ALONG, Kind
from dualnn.adaptive.triangles.spaces import Halves, continuous_modes, shared_labels
from dualnn.adaptive.triangles.weak_form import TriangleForm
from dualnn.arrays import Array
from dualnn.domain.walls import Border, Wall
from dualnn.mesh.coarse import inverses
from dualnn.pieces.triangles import TrianglePiece
from dualnn.polynomials.dubiner import (
    CORNERS,
    EDGE_ENDS,
    EDGE_STARTS,
    dubiner,
    dubiner_slopes,
    mode_analysis,
    mode_count,
    on_edges,
    triangle_rule,
)
from dualnn.polynomials.legendre import gauss


@cache
def _table(order: int, degree: int, edge: int | None, kind: Kind, direction: int) -> Table:
    degree = {"uniform": 0, "pressure": degree - 1}.get(kind, degree)
    points = triangle_rule(order)[0] if edge is None else on_edges(gauss(order)[0])[edge]
    modes = (
        dubiner(points, degree)
        if direction == VALUE
        else dubiner_slopes(points, degree)[direction - 1]
    )
    return Table((modes if kind in ("broken", "uniform") else modes @ continuous_modes(degree),))


@cache
def _analysis(order: int, degree: int) -> Table:
    return Table((mode_analysis(order, degree),))


class TriangleElements(Elements):
    """The bubbles come first in a cell, then its corners' and its edges' functions."""

    dual: TriangleForm

    def __init__(self, dual: TriangleForm) -> None:
        self.dual, self.mesh, mesh = dual, dual.mesh, dual.mesh
        self.cells, self.halves = np.arange(mesh.cell_count), Halves(mesh.cells)
        self.moments, self.duration = len(dual.moments[0]), mesh.duration
        self.analysis = _analysis(dual.order, mesh.degree)

    def numbering(self, kind: Kind) -> Numbering:
        degree, cells = self.mesh.degree - (kind == "pressure"), self.mesh.cell_count
        count = mode_count(degree if kind == "broken" else degree - 3)
        inner = np.arange(count * cells).reshape(count, cells)
        if kind == "broken":
            return Numbering(inner, np.ones(count, bool))
        labels, is_odd = shared_labels(self.mesh.cells, degree)
        shared = np.unique(labels, return_inverse=True)[1].reshape(labels.shape).T
        numbers = np.concatenate([inner, inner.size + shared])
        signs = np.concatenate([np.ones(inner.shape), np.where(is_odd.T, -1.0, 1.0)])
        return Numbering(numbers, np.arange(len(numbers)) < count, signs)

    def _metric(self, factors: Array) -> dict[int, dict[int, Array]]:
        """From the inverse Jacobians (cells, points, 2, 2)."""
        return {
            axis: {1 + k: np.ascontiguousarray(factors[..., k, index].T) for k in (0, 1)}
            for index, axis in enumerate(self.dual.plane)
        }

    def sites(self, border: Border | None) -> Iterator[Site]:
        dual, place = self.dual, self.dual.places[border]
        tables, weights = partial(_table, dual.order, self.mesh.degree), place.weights[:, 0].T
        if not isinstance(border, Wall):
            yield Site(
                self.cells, self.cells, partial(tables, None), self._metric(dual.metric), weights
            )
            return
        assert place.edges is not None and place.rim is not None
        for edge in np.unique(place.edges):
            rows = np.flatnonzero(place.edges == edge)
            cells, points = place.cells[rows], on_edges(gauss(dual.order)[0])[edge]
            metric = self._metric(inverses(self.mesh.cells.mapped(points, cells).jacobians))
            tangent = CORNERS[EDGE_ENDS[edge]] - CORNERS[EDGE_STARTS[edge]]
            metric[ALONG] = {1 + k: tangent[k] / place.rim.speeds[rows].T for k in (0, 1)}
            yield Site(cells, rows, partial(tables, int(edge)), metric, weights[:, rows])

    def flat(self, values: Any, border: Border | None) -> Array:
        return np.moveaxis(
            np.reshape(values, (1,) * (3 - np.ndim(values)) + np.shape(values)), 0, 2
        )

    def by_cell(self, coefficients: Array) -> Array:
        return np.ascontiguousarray(coefficients.transpose(0, 3, 2, 1))

    def piece(self, modes: Array) -> TrianglePiece:
        return self.dual.piece(self.by_cell(modes))

    def normals(self, border: Border | None) -> list[Array] | None:
        return self.dual.places[border].normals
