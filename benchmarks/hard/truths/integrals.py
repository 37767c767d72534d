"""Integrals of smooth functions over space, to rounding. They serve to check true solutions."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from numpy.polynomial.legendre import leggauss

from hard.case import Array, Case
from hard.region import Region, tangent

ORDER = 64
"""Gauss points along each axis of a box or a patch."""


def gauss(case: Case) -> tuple[Array, Array]:
    """A row of coordinates for each axis in space, and the weights."""
    if case.region:
        return _on_patches(case.region)
    return _on_box([ends for axis, ends in case.domain.items() if axis != "t"])


def uncovered(region: Region) -> float:
    """The share by which the patches' area differs from that within the walls."""
    (along,), weights = _on_box([(0, 1)])
    curves = region.curves("on boundary")
    area = sum(weights @ (curve(along)[0] * tangent(curve, along)[1]) for curve in curves)
    return float(abs(area / _on_patches(region)[1].sum() - 1))


def _on_box(box: Sequence[Sequence[float]]) -> tuple[Array, Array]:
    nodes, weights = leggauss(ORDER)
    lines = [low + (high - low) * (1 + nodes) / 2 for low, high in box]
    product = reduce(np.multiply.outer, [(high - low) * weights / 2 for low, high in box])
    return np.reshape(np.meshgrid(*lines, indexing="ij"), (len(box), -1)), product.ravel()


def _on_patches(region: Region) -> tuple[Array, Array]:
    square, weights = _on_box([(0, 1), (0, 1)])
    points, areas = zip(*(patch.at(*square) for patch in region.patches), strict=True)
    return np.hstack(points), np.hstack([area * weights for area in areas])
