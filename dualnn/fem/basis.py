"""Quadrature points in the cells and on the facets of any mesh, and functions at those points."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import cast

import numpy as np

from dualnn.arrays import Array
from dualnn.fem.elements import Element, Family, Rules, shape_functions, table
from dualnn.mesh.product import Direction, Mesh, ProductMap
from dualnn.mesh.reference import gauss_rule


@cache
def rule_weights(rules: Rules) -> Array:
    """(*points of each factor, 1)"""
    return reduce(np.multiply.outer, [rule.weights for rule in rules], np.ones(()))[..., None]


@dataclass(frozen=True, eq=False)
class Patch:
    """The same reference points in n `cells` of a mesh, or on the same facet of each.

    Values at its points broadcast to (k, *points of each factor, n). A coordinate that only one
    factor moves keeps the length 1 along the others, and so do the functions of it.
    """

    mesh: Mesh
    rules: Rules
    cells: Array | slice

    @cached_property
    def indices(self) -> Array:
        """The cells as an array, (n,)."""
        return np.arange(len(self.mesh))[self.cells]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return *(len(rule.weights) for rule in self.rules), len(self.indices)

    @property
    def facet(self) -> tuple[int, int] | None:
        """The factor and its facet on which the points lie, if any."""
        found = [(k, rule.facet) for k, rule in enumerate(self.rules) if rule.facet is not None]
        return found[0] if found else None

    @cached_property
    def geometry(self) -> ProductMap:
        return self.mesh.geometry(self.rules, self.cells)

    @cached_property
    def weights(self) -> Array:
        """(*points, n)"""
        return rule_weights(self.rules) * self.geometry.measures

    def directions(self, axis: int | None) -> Mapping[Direction | None, Array | None]:
        """A derivative along an axis, as factors on those along the reference coordinates. For no
        axis of the mesh, it is the value itself."""
        if axis is None or axis not in self.geometry.metric:
            return {None: None}
        return cast(Mapping[Direction | None, Array], self.geometry.metric[axis])

    def values(self, element: Element, coefficients: Array, axis: int | None = None) -> Array:
        """Functions with coefficients (k, functions, n) at the points, or their derivatives."""
        total = None
        for direction, factor in self.directions(axis).items():
            part = table(element, self.rules, direction)(coefficients).reshape(-1, *self.shape)
            if factor is not None:
                part *= factor
            total = part if total is None else total + part
        assert total is not None
        return total

    def transposed(self, element: Element, densities: Array, axis: int | None = None) -> Array:
        """The transpose of `values`: from (k, *points, n) to (k, functions, n)."""
        parts = [
            table(element, self.rules, direction).transposed(
                densities if factor is None else densities * factor
            )
            for direction, factor in self.directions(axis).items()
        ]
        return reduce(np.add, parts)


class Basis:
    """Polynomials of some `degrees` on a mesh, with Gauss rules that suit them."""

    def __init__(self, mesh: Mesh, degrees: tuple[int, ...]) -> None:
        self.mesh, self.degrees = mesh, degrees
        self.simplices = [factor.simplex for factor in mesh.factors]
        self.orders = [p + s.spare_points for s, p in zip(self.simplices, degrees, strict=True)]
        self.modal = self.element("broken")
        self._patches: dict[Rules, Patch] = {}
        self._boundaries: dict[Hashable, list[Patch]] = {}
        self.volume = self.patch(self.rules())

    def element(self, family: Family, more: int = 0) -> Element:
        """That of one family in all factors, of some more or fewer degrees."""
        pairs = zip(self.simplices, self.degrees, strict=True)
        return tuple(shape_functions(simplex, family, degree + more) for simplex, degree in pairs)

    def rules(self, factor: int | None = None, facet: int | None = None) -> Rules:
        """The Gauss rules in a cell, or on one facet of one of its factors."""
        pairs = enumerate(zip(self.simplices, self.orders, strict=True))
        return tuple(
            gauss_rule(simplex, order, facet if index == factor else None)
            for index, (simplex, order) in pairs
        )

    def patch(self, rules: Rules) -> Patch:
        """The points of any rules in all cells."""
        if rules not in self._patches:
            self._patches[rules] = Patch(self.mesh, rules, slice(None))
        return self._patches[rules]

    def facets(self, factor: int) -> list[Patch]:
        """The Gauss points in all cells, on each facet of one factor."""
        count = len(self.simplices[factor].facets)
        return [self.patch(self.rules(factor, facet)) for facet in range(count)]

    def boundary(self, tag: Hashable) -> list[Patch]:
        """The Gauss points on a part of the boundary."""
        if tag not in self._boundaries:
            self._boundaries[tag] = [
                Patch(self.mesh, self.rules(factor, facet), _as_slice(cells))
                for factor, facet, cells in self.mesh.facets(tag)
            ]
        return self._boundaries[tag]


def _as_slice(cells: Array) -> Array | slice:
    """Consecutive cells are taken without a copy."""
    first, last = int(cells[0]), int(cells[-1])
    return slice(first, last + 1) if last - first + 1 == len(cells) else cells
