"""The set on which a problem's equations hold."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from sympy import Symbol

from dualnn.arrays import Array
from dualnn.domain.regions import Region, meshed
from dualnn.domain.shapes import Shapes
from dualnn.domain.sources import Source
from dualnn.geometry.box import Box
from dualnn.geometry.shapes import Shape
from dualnn.language.statements import Statement


@dataclass(frozen=True, eq=False)
class Domain:
    """A `box`, or a meshed `region` and the least box around it.

    The point `sources` are by the symbols that stand for them, and the `shapes` by their texts.
    """

    box: Box
    region: Region | None
    sources: Mapping[Symbol, Source]
    shapes: Mapping[str, Shape]

    @classmethod
    def of(
        cls, shapes: Shapes, sources: Mapping[Symbol, Source], statements: Sequence[Statement]
    ) -> "Domain":
        """A region's mesh follows the edges in some statements, and in the outputs."""
        specification, region = shapes.specification, None
        layout = specification.layout(shapes.values)
        box = layout.box
        shapes.values.check_shapes(statement.residual for statement in statements)
        if specification.is_region:
            texts = specification.text.get("outputs", {}).values()
            outputs = [specification.expression(text, shapes.values, layout)[0] for text in texts]
            shape = shapes.region(specification.text.get("region", "box"))
            region = meshed(shapes, shape, sources, statements, outputs, specification.periodic)
            for axis, ends in zip(region.plane, region.coarse.bounds.T, strict=True):
                box = box.with_interval(axis, *ends)
        return cls(box, region, sources, dict(shapes.built))

    @property
    def plain_point(self) -> Array:
        """A point (axes,) in general position."""
        return self.scattered(np.full((1, len(self.box.axes)), 1 / math.e))[0]

    def scattered(self, uniform: Array) -> Array:
        """Points (n, axes) spread evenly over it, from numbers (n, axes) in [0, 1)."""
        points = self.box.lower + uniform * self.box.lengths
        if self.region is not None:
            points[:, self.region.plane] = self.region.scattered(uniform[:, self.region.plane])
        return points
