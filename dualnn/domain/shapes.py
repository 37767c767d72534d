"""The sets in the plane that the texts of shapes mean, for given values."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from dualnn.domain.levels import Levels
from dualnn.errors import ProblemError
from dualnn.geometry.continuation import Untraceable
from dualnn.geometry.outline import check_width
from dualnn.geometry.shapes import Shape, circle, ellipse, polygon, rectangle
from dualnn.language.parsing.scope import suggestion
from dualnn.language.parsing.shapes import Joined, Primitive, parse_shape
from dualnn.language.specification import Specification
from dualnn.language.statements import quoting
from dualnn.language.values import Values

_PRIMITIVES: dict[str, Callable[..., Shape]] = {
    "circle": circle,
    "ellipse": ellipse,
    "rectangle": rectangle,
    "polygon": lambda *numbers: polygon(list(zip(numbers[::2], numbers[1::2], strict=True))),
}


class Shapes:
    """Builds each shape once, unless it is among those already `built`.

    Its `values` can evaluate `inside(...)`. `used` holds the names in all that it has built.
    """

    def __init__(
        self, specification: Specification, values: Values, built: Mapping[str, Shape]
    ) -> None:
        self.specification, self.texts = specification, specification.text.get("shapes", {})
        self.values, self.axes = replace(values, shapes=self), specification.scope.space
        self.built, self.used = dict(built), set[Symbol]()
        self._open: list[str] = []

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.specification.box(self.values), self.values, self.axes)

    def __call__(self, text: str) -> Shape:
        if text not in self.built:
            self.built[text] = self._shape(text)
        return self.built[text]

    def region(self, text: str) -> Shape:
        with quoting(f"region: {text}"):
            return self._box.joined(["*"], [self(text)])

    @cached_property
    def _box(self) -> Shape:
        return rectangle(*self.levels.rectangle.ravel())

    def _shape(self, text: str) -> Shape:
        node = parse_shape(text, self.specification.scope)
        if isinstance(node, Joined):
            first, *others = map(self, node.parts)
            return first.joined(node.signs, others)
        if isinstance(node, Primitive):
            self.used.update(*(argument.free_symbols for argument in node.arguments))
            shape = _PRIMITIVES[node.kind](*map(self.values.number, node.arguments))
            if len(shape.curves) > 1:
                check_width(
                    np.array([side.at(0.0) for side in shape.curves]), self.levels.rectangle
                )
        elif isinstance(node, str):
            return self._named(node)
        else:
            shape = self._inequality(node)
        for curve in (curve for curve in shape.curves if curve.closed):
            check_width(curve.at(curve.samples), self.levels.rectangle)
        return shape

    def _named(self, name: str) -> Shape:
        if name not in self.texts:
            if name == "box":
                return self._box
            raise ProblemError(f"unknown shape '{name}'. {suggestion(name, [*self.texts, 'box'])}")
        if name in self._open:
            raise ProblemError(f"the shape '{name}' is defined by itself")
        self._open.append(name)
        try:
            with quoting(f"{name}: {self.texts[name]}"):
                return self(self.texts[name])
        finally:
            self._open.pop()

    def _inequality(self, truth: Expr) -> Shape:
        self.values.check_shapes([truth])
        self.used |= truth.free_symbols
        if not truth.free_symbols <= {*self.axes, *self.values.constants}:
            raise ProblemError("a shape cannot depend on time or on a field")
        try:
            return self.levels.shape(truth)
        except Untraceable:
            raise ProblemError(
                "its edge cannot be followed: it is too intricate, or holds a table or a callable. "
                "Join simpler shapes, or use a polygon"
            ) from None
