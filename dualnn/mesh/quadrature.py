"""Gauss rules over a whole mesh or a part of its boundary, as plain lists of points."""

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from dualnn.arrays import Array
from dualnn.mesh.product import Mesh
from dualnn.mesh.reference import gauss_rule
from dualnn.mesh.simplicial import SimplicialMesh


class PointRule(NamedTuple):
    """`points` (N, axes) and `weights` (N,). On a boundary, the outward `normals` (N, n) have the
    components along the n axes of the factor that it bounds."""

    points: Array
    weights: Array
    normals: Array | None


def gauss_points(mesh: Mesh, orders: Sequence[int], tag: Hashable = None) -> PointRule:
    """The product, in C order, of a rule of some order on each factor, or on its tagged facets."""
    rules = [_on_factor(*pair, tag) for pair in zip(mesh.factors, orders, strict=True)]
    weights = reduce(np.multiply.outer, [rule.weights for rule in rules])
    points, normals = np.empty((*weights.shape, len(mesh.axes))), None
    indices: Sequence[Array] = np.indices(weights.shape, sparse=True)
    for factor, rule, index in zip(mesh.factors, rules, indices, strict=True):
        for axis, line in zip(factor.axes, rule.points.T, strict=True):
            points[..., axis] = line[index]
        if rule.normals is not None:
            normals = rule.normals[np.broadcast_to(index, weights.shape).ravel()]
    return PointRule(points.reshape(weights.size, -1), weights.ravel(), normals)


def _on_factor(factor: SimplicialMesh, order: int, tag: Hashable) -> PointRule:
    """The points of each cell follow each other."""
    parts: list[tuple[int | None, Array]] = [(None, np.ones(len(factor), bool))]
    if tag in factor.facet_tags:
        parts = [part for part in enumerate(factor.facet_tags[tag].T) if part[1].any()]
    points, weights, normals = [], [], []
    for facet, marks in parts:
        rule = gauss_rule(factor.simplex, order, facet)
        at = factor.mapped(rule, np.flatnonzero(marks))
        points.append(np.column_stack([x.T.ravel() for x in at.coordinates.values()]))
        weights.append((at.measures.T * rule.weights).ravel())
        if at.normals:
            normals.append(np.column_stack([n.T.ravel() for n in at.normals.values()]))
    return PointRule(np.vstack(points), np.hstack(weights), np.vstack(normals) if normals else None)
