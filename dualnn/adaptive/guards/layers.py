"""Layers that a flux drives and that are far thinner than their cell, and faces that have none.

A polynomial spreads such a layer over the shortest length that it resolves, and so shows only a
share of its height. The companion does the same. A layer that a given value drives shows in full.
"""

from functools import cached_property, lru_cache

import numpy as np

from dualnn.adaptive.guards.waves import spatial_rates
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.sampling import sample, terms
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart
from dualnn.fem.fields import ModalFields
from dualnn.language.expressions import D

MARGIN = 3
"""Early in a march, a layer is thinner than the equations imply for the whole time."""
RATE_JUMP = 4
"""Where a neighbour's layers are so many times thicker, the cells meet as two materials do."""
FAST = 5e3
"""Beyond this Péclet number, a slice can miss a value at an inflow in a layer of its own making."""


@lru_cache(maxsize=256)
def is_fast_inflow(problem: LocalProblem, part: BoundaryPart, field: int) -> bool:
    """Whether convection carries a field in through a face, so that no layer can form there."""
    if not isinstance(part, tuple) or problem.time in (None, part[0]):
        return False
    (axis, end), length = part, problem.box.lengths[part[0]]
    for equation in problem.equations:
        by_order = np.zeros((2, 1))
        for index, orders, coefficient in terms(equation.residual, problem):
            if index == field and sum(orders) == orders[axis] in (1, 2):
                row = np.eye(2)[orders[axis] - 1]
                by_order = by_order + np.outer(row, sample(problem, coefficient, part))
        convection, diffusion = by_order
        if ((2 * end - 1) * convection * diffusion * length > FAST * diffusion**2).all():
            return True
    return False


class ThinLayers:
    """Those that the equations allow in a slab. Each method is for the cells of one factor."""

    def __init__(self, fields: ModalFields) -> None:
        self.fields, self.mesh, self.system = fields, fields.basis.mesh, fields.system

    @cached_property
    def _rates(self) -> Array:
        return spatial_rates(self.fields)

    def _rates_in(self, index: int) -> Array:
        axes = self.mesh.factors[index].axes
        return self.mesh.reduced(index, self._rates[:, axes].max(axis=1), np.maximum)

    def shortness(self, index: int) -> Array:
        """The factor's length over the shortest that each cell resolves, (cells,)."""
        factor, degree = self.mesh.factors[index], self.fields.basis.degrees[index]
        return np.ptp(factor.bounds, axis=0).max() * (degree + 1) ** 2 / factor.thicknesses

    def thinness(self, index: int) -> Array:
        """How many times thinner than that a layer can be, (cells,); at least 1."""
        length = np.ptp(self.mesh.factors[index].bounds, axis=0).max()
        return np.maximum(self._rates_in(index) * length / self.shortness(index), 1)

    def at_boundary(self, index: int) -> Array:
        """Marks (cells,)."""
        return np.asarray((self.mesh.factors[index].neighbours < 0).any(axis=1))

    def at_interfaces(self, index: int) -> Array:
        """Marks (cells,) beside a jump of the data, or one that the solution trips."""
        factor = self.mesh.factors[index]
        cells = np.arange(len(factor))[:, None]
        beside = np.where(
            factor.neighbours < 0, cells, factor.neighbours // len(factor.simplex.facets)
        )
        marks = np.zeros(beside.shape, bool)
        for tags in factor.cell_tags.values():
            marks |= tags[beside] != tags[cells]
        if factor.simplex.dimension == 1:
            is_break = np.isin(factor.lines[0], self.system.breaks[factor.axes[0]])
            marks |= np.stack([is_break[:-1], is_break[1:]], axis=1)
        if self.system.has_switches:
            marks |= self._rates_in(index)[cells] > RATE_JUMP * self._rates_in(index)[beside]
        return np.asarray(marks.any(axis=1))

    def _at_given_flux(self, index: int) -> Array:
        tags, marks = self.mesh.factors[index].facet_tags, np.zeros(self.mesh.shape[index], bool)
        for condition, part in self.system.problem.located_conditions:
            if part in tags and condition.residual.has(D):
                marks |= tags[part].any(axis=1)
        return marks

    def gains(self, index: int, is_flat: Array) -> Array | float:
        """How many times larger than it seems the L² error (fields, cells) may be, where the modes
        have stopped falling. A wrong height at an interface also shifts all that lies beyond it."""
        at_interfaces = is_flat & self.at_interfaces(index)
        at_boundary = is_flat & self._at_given_flux(index)
        if not (at_interfaces.any() or at_boundary.any()):
            return 1.0
        thinness = self.thinness(index)
        spread = np.where(at_interfaces, thinness * self.shortness(index), 1)
        is_hidden = (at_interfaces | at_boundary) & (thinness > 1)
        return np.where(is_hidden, MARGIN * np.sqrt(thinness * spread), 1)
