"""Shapes from their text: `circle(0, 0, 1) - (y < 0)`."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

from sympy import Expr

from dualnn.errors import ProblemError
from dualnn.geometry import shapes
from dualnn.geometry.shapes import Shape
from dualnn.geometry.tracing import Untraceable
from dualnn.language.declarations import Declarations
from dualnn.language.expressions import Inside
from dualnn.language.levels import Levels
from dualnn.language.parser import MAX_NESTING, NAME
from dualnn.language.places import BOUNDARY, ELSEWHERE
from dualnn.language.scope import suggestion
from dualnn.language.statements import quoting

MAX_LENGTH = 100_000
PRIMITIVES: dict[str, tuple[str, Callable[..., Shape]]] = {
    "circle": ("x, y, radius", shapes.circle),
    "ellipse": ("x, y, a, b", shapes.ellipse),
    "rectangle": ("x0, y0, x1, y1", shapes.rectangle),
}
_NUMBER = re.compile(r"-?\d+\.?\d*([eE][-+]?\d{1,2})?")


def _split(text: str, marks: str) -> tuple[list[str], list[str]]:
    """The parts of a text between the marks that lie in no parenthesis, and those marks."""
    parts, found, depth, start = [], [], 0, 0
    for position, letter in enumerate(text):
        depth += {"(": 1, ")": -1}.get(letter, 0)
        if depth < 0 or depth > MAX_NESTING:
            break
        if depth == 0 and letter in marks:
            parts.append(text[start:position].strip())
            found.append(letter)
            start = position + 1
    if depth != 0:
        raise ProblemError(f"its parentheses do not match, or nest more than {MAX_NESTING} deep")
    return [*parts, text[start:].strip()], found


class Shapes:
    """The shapes of a problem, which declares some `texts` by name. Each is built once."""

    def __init__(self, problem: Declarations, texts: Mapping[str, str]) -> None:
        self.problem, self.texts = problem, texts
        self.axes = [axis for axis in problem.axes if axis.name != "t"]
        self._built: dict[str, Shape] = {}
        self._open: list[str] = []
        for name in texts:
            if not re.fullmatch(NAME, name) or name in (BOUNDARY, ELSEWHERE, "where", "and", "at"):
                raise ProblemError(f"'{name}' cannot be a shape's name; use another word.")

    def require_plane(self) -> None:
        if len(self.axes) != 2:
            raise ProblemError(
                f"'shapes' and 'region' need exactly two axes in space, not {len(self.axes)}; "
                "with one or with three, the domain is a box."
            )

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.problem, self.axes)

    @cached_property
    def box(self) -> Shape:
        return shapes.rectangle(*self.levels.rectangle.ravel())

    def of(self, problem: Declarations) -> "Shapes":
        """The same shapes, for a copy of the problem in which none has moved."""
        shapes = Shapes(problem, self.texts)
        shapes._built = dict(self._built)
        return shapes

    def declared(self) -> dict[str, Shape]:
        return {name: self(name) for name in self.texts}

    def region(self, text: str) -> Shape:
        with quoting(f"region: {text}"):
            return self.box * self(text)

    def register(self, expressions: Iterable[Expr]) -> None:
        """Give the problem a function for each `inside` in some expressions."""
        for name in {name for expression in expressions for name in expression.atoms(Inside)}:
            self.problem.constants[name] = self(name.text)

    def __call__(self, text: str) -> Shape:
        if text not in self._built:
            if len(text) > MAX_LENGTH:
                raise ProblemError(f"longer than {MAX_LENGTH} characters; simplify it")
            self._built[text] = self._shape(text.strip())
        return self._built[text]

    def _shape(self, text: str) -> Shape:
        if _split(text, "<>")[1]:
            return self._inequality(text)
        for marks in "+-", "*":
            parts, signs = _split(text, marks)
            if signs:
                joins = {"+": Shape.__add__, "-": Shape.__sub__, "*": Shape.__mul__}
                shape = self(parts[0])
                for sign, part in zip(signs, parts[1:], strict=True):
                    shape = joins[sign](shape, self(part))
                return shape
        if re.fullmatch(NAME, text):
            return self._named(text)
        if not (call := re.fullmatch(rf"({NAME})?\s*\((.*)\)", text, re.DOTALL)):
            raise ProblemError(
                f"'{text[:100]}' is no shape; write a name, a circle(...), ellipse(...), "
                "rectangle(...), polygon(...) or inequality, joined by +, - and *"
            )
        return self._primitive(call[1], call[2]) if call[1] else self(call[2])

    def _named(self, name: str) -> Shape:
        if name not in self.texts:
            if name == "box":
                return self.box
            raise ProblemError(f"unknown shape '{name}'. {suggestion(name, [*self.texts, 'box'])}")
        if name in self._open:
            raise ProblemError(f"the shape '{name}' is defined by itself")
        self._open.append(name)
        try:
            with quoting(f"{name}: {self.texts[name]}"):
                return self(self.texts[name])
        finally:
            self._open.pop()

    def _numbers(self, text: str) -> list[float]:
        problem = self.problem
        return [
            float(part)
            if _NUMBER.fullmatch(part)
            else problem.number(problem.real_expression(part))
            for part in _split(text, ",")[0]
        ]

    def _primitive(self, kind: str, arguments: str) -> Shape:
        if kind == "polygon":
            pairs = _split(arguments, ",")[0]
            corners = [self._numbers(pair[1:-1]) for pair in pairs if pair.startswith("(")]
            if len(corners) < len(pairs) or any(len(corner) != 2 for corner in corners):
                raise ProblemError("write a polygon as polygon((x0, y0), (x1, y1), (x2, y2), ...)")
            return shapes.polygon([(x, y) for x, y in corners])
        if kind not in PRIMITIVES:
            raise ProblemError(
                f"unknown shape '{kind}'. {suggestion(kind, [*PRIMITIVES, 'polygon'])}"
            )
        names, build = PRIMITIVES[kind]
        numbers = self._numbers(arguments)
        if len(numbers) != len(names.split(",")):
            raise ProblemError(f"write {kind}({names})")
        return build(*numbers)

    def _inequality(self, text: str) -> Shape:
        truth = self.problem.real_expression(f"({text})")
        self.register([truth])
        self.problem.placing |= truth.free_symbols
        if not truth.free_symbols - set(self.problem.constants) <= set(self.axes):
            raise ProblemError("a shape cannot depend on time or on a field")
        try:
            return self.levels.shape(truth)
        except Untraceable:
            raise ProblemError(
                "its edge cannot be followed: it is too intricate, or holds a table or a callable. "
                "Join simpler shapes, or use a polygon"
            ) from None
