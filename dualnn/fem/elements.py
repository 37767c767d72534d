"""Shape functions on the reference cell, and their tables at the points of a rule."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import Literal

import numpy as np

from dualnn.arrays import Array
from dualnn.mesh.product import Direction
from dualnn.mesh.reference import Rule, Simplex

Family = Literal["broken", "hierarchical", "nodal", "uniform"]
"""Broken functions are the modes themselves, and jump between cells. The next two are continuous.
A uniform function is 1 in all cells."""


@dataclass(frozen=True, eq=False)
class Table:
    """One matrix (points, functions) for each factor of a mesh. Their Kronecker product is applied
    by sum factorisation. With the cells last, every product of matrices is then a large one."""

    factors: tuple[Array, ...]

    def __call__(self, array: Array) -> Array:
        """(k, functions, cells) to (k, points, cells). The middle axis may come in its factors."""
        count, cells = len(array), array.shape[-1]
        before = count
        for matrix in self.factors:
            array = matrix @ array.reshape(before, matrix.shape[1], -1)
            before *= len(matrix)
        return array.reshape(count, -1, cells)

    @cached_property
    def transposed(self) -> "Table":
        return Table(tuple(np.ascontiguousarray(matrix.T) for matrix in self.factors))


@dataclass(frozen=True, eq=False)
class ShapeFunctions:
    """Polynomials on one simplex, by their `modes` (modes, functions).

    `entities` (functions,) says to which vertex, edge or interior each belongs.
    """

    simplex: Simplex
    family: Family
    degree: int
    modes: Array
    entities: Array

    def __len__(self) -> int:
        return len(self.entities)

    @cached_property
    def ranks(self) -> Array:
        """Each function's index among those of its entity, (functions,)."""
        return np.tril(self.entities[:, None] == self.entities, -1).sum(axis=1)

    @property
    def is_inner(self) -> Array:
        """Marks (functions,) for those that no other cell shares."""
        return (self.entities == self.simplex.interior) & (self.family != "uniform")


@cache
def shape_functions(simplex: Simplex, family: Family, degree: int) -> ShapeFunctions:
    if family in ("broken", "uniform"):
        degree = 0 if family == "uniform" else degree
        count = simplex.mode_count(degree)
        modes, entities = np.eye(count), np.full(count, simplex.interior)
    else:
        modes, entities = (simplex.nodal if family == "nodal" else simplex.hierarchical)(degree)
    return ShapeFunctions(simplex, family, degree, modes, entities)


Element = tuple[ShapeFunctions, ...]
"""The products of one shape function from each factor of a mesh, in C order."""
Rules = tuple[Rule, ...]
"""The products of one point from each factor, in C order."""


def function_count(element: Element) -> int:
    return math.prod(map(len, element))


def is_uniform(element: Element) -> bool:
    return any(part.family == "uniform" for part in element)


def all_of(marks: list[Array]) -> Array:
    """Marks for the products whose factors are all marked."""
    return reduce(np.logical_and.outer, marks, np.ones((), bool)).ravel()


def inner_marks(element: Element) -> Array:
    """Marks (functions,) for those that no other cell shares."""
    return all_of([part.is_inner for part in element])


@cache
def on_facet(element: Element, factor: int, facet: int) -> tuple[Element, Array]:
    """The functions that do not vanish on a facet of a factor, and marks (functions,) for them."""
    functions, marks = element[factor], [np.ones(len(part), bool) for part in element]
    marks[factor] = kept = functions.simplex.closures[facet, functions.entities]
    part = replace(functions, modes=functions.modes[:, kept], entities=functions.entities[kept])
    return (*element[:factor], part, *element[factor + 1 :]), all_of(marks)


@cache
def _tabulated(functions: ShapeFunctions, rule: Rule, coordinate: int | None) -> Array:
    simplex, degree = functions.simplex, functions.degree
    if coordinate is None:
        return simplex.modes(rule.points, degree) @ functions.modes
    return simplex.gradients(rule.points, degree)[coordinate] @ functions.modes


@cache
def table(element: Element, rules: Rules, direction: Direction | None = None) -> Table:
    """The functions at the points, or their derivatives along a reference coordinate."""
    coordinates = dict([direction]) if direction else {}
    pairs = enumerate(zip(element, rules, strict=True))
    return Table(tuple(_tabulated(part, rule, coordinates.get(k)) for k, (part, rule) in pairs))


@cache
def projection(modal: Element, rules: Rules) -> Table:
    """From values at the points of Gauss rules to the modes of a broken element."""
    pairs = zip(table(modal, rules).factors, rules, strict=True)
    return Table(tuple(values.T * rule.weights for values, rule in pairs))


@cache
def to_modes(element: Element, modal: Element) -> Table:
    """From an element's coefficients to the modes of a broken one of no lower degree."""
    pairs = zip(element, modal, strict=True)
    return Table(tuple(np.eye(len(wide), len(part.modes)) @ part.modes for part, wide in pairs))


@cache
def from_modes(element: Element, modal: Element) -> Table:
    """The L² projection the other way."""
    return Table(tuple(map(np.linalg.pinv, to_modes(element, modal).factors)))
