"""Where a PINN's points lie."""

import numpy as np
import torch

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.mesh.curved import triangles_of
from dualnn.pieces.piece import Piece
from dualnn.polynomials.dubiner import collapsed

GRADED_SHARE = 0.3
"""This share of the points is spread evenly over the survey's cells, and so gathers in layers."""


class Spreading:
    """Sobol points in a problem's domain, some of them graded as the cells of a `survey` are."""

    def __init__(self, problem: Problem, survey: Piece | None, seed: int) -> None:
        self.problem, self.survey, self.seed = problem, survey, seed

    def _uniform(self, count: int, draw: int) -> Array:
        seed = (self.seed + 7919 * draw) % 2**62
        sobol = torch.quasirandom.SobolEngine(len(self.problem.axes), scramble=True, seed=seed)
        return sobol.draw(count, dtype=torch.float64).numpy()

    def inside(self, count: int, draw: int) -> Array:
        """(count, axes)"""
        unit, graded = self._uniform(count, draw), int(GRADED_SHARE * count)
        points = self.problem.domain.scattered(unit)
        if self.survey is not None and not self.survey.mesh.is_rectilinear:
            factor = triangles_of(self.survey.mesh)
            plane, cells = factor.axes, factor.triangles
            owners, shares = np.divmod(len(cells) * unit[:graded, plane[0]], 1)
            square = np.stack([shares, 1 - np.sqrt(1 - unit[:graded, plane[1]])], axis=1)
            found = cells.only(owners.astype(int)).mapped(collapsed(square)[:, None])
            points[:graded, plane] = found.points[:, 0]
        elif self.survey is not None:
            for axis, line in enumerate(self.survey.edges):
                even = np.linspace(0, 1, len(line))
                points[:graded, axis] = np.interp(unit[:graded, axis], even, line)
        return points

    def along(self, marks: Array, count: int, draw: int) -> tuple[Array, Array]:
        """Points (count, axes) on a region's marked coarse edges, and normals (count, 2)."""
        region, unit = self.problem.region, self._uniform(count, draw)
        assert region is not None
        cells = region.mesh if self.survey is None else triangles_of(self.survey.mesh).triangles
        owners, edges = cells.within(marks)
        lengths = cells.facet_points(owners, edges, np.array([0.5])).speeds[:, 0]
        shares = (1 - GRADED_SHARE) * lengths / lengths.sum() + GRADED_SHARE / len(lengths)
        ends = np.append(0, np.cumsum(shares))
        positions = np.interp(unit[:, region.plane[0]], ends, np.arange(len(ends)))
        chosen = np.minimum(positions.astype(int), len(owners) - 1)
        facets = cells.facet_points(owners[chosen], edges[chosen], (positions - chosen)[:, None])
        points = self.problem.domain.scattered(unit)
        points[:, region.plane] = facets.points[:, 0]
        return points, facets.normals[:, 0]
