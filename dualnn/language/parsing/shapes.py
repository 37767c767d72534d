"""The text of a shape, such as `circle(0, 0, 1) - (y < 0)`, read one level at a time."""

import re
from collections.abc import Collection
from typing import NamedTuple

from sympy import Expr, Float

from dualnn.errors import ProblemError
from dualnn.language.locations import BOUNDARY, ELSEWHERE
from dualnn.language.parsing.parser import MAX_NESTING, NAME, parse
from dualnn.language.parsing.scope import Scope, suggestion

MAX_LENGTH = 100_000
PRIMITIVES = {"circle": "x, y, radius", "ellipse": "x, y, a, b", "rectangle": "x0, y0, x1, y1"}
_NUMBER = re.compile(r"-?\d+\.?\d*([eE][-+]?\d{1,2})?")


class Joined(NamedTuple):
    """The texts of some shapes, and the `signs` between them."""

    parts: list[str]
    signs: list[str]


class Primitive(NamedTuple):
    """A polygon's `arguments` are x and y of each corner in turn."""

    kind: str
    arguments: list[Expr]


def check_shapes(names: Collection[str], scope: Scope) -> None:
    for name in names:
        if not re.fullmatch(NAME, name) or name in (BOUNDARY, ELSEWHERE, "where", "and", "at"):
            raise ProblemError(f"'{name}' cannot be a shape's name; use another word.")
    if len(scope.space) != 2:
        raise ProblemError(
            f"'shapes' and 'region' need exactly two axes in space, not {len(scope.space)}; "
            "with one or with three, the domain is a box."
        )


def parse_shape(text: str, scope: Scope) -> Joined | Primitive | Expr | str:
    """An inequality gives an expression that is 1 where it holds, and a name gives itself."""
    if len(text) > MAX_LENGTH:
        raise ProblemError(f"longer than {MAX_LENGTH} characters; simplify it")
    text = text.strip()
    if _split(text, "<>").signs:
        return scope.as_real(parse(f"({text})", scope))
    for marks in "+-", "*":
        if (joined := _split(text, marks)).signs:
            return joined
    if re.fullmatch(NAME, text):
        return text
    if not (call := re.fullmatch(rf"({NAME})?\s*\((.*)\)", text, re.DOTALL)):
        raise ProblemError(
            f"'{text[:100]}' is no shape; write a name, a circle(...), ellipse(...), "
            "rectangle(...), polygon(...) or inequality, joined by +, - and *"
        )
    return _primitive(call[1], call[2], scope) if call[1] else Joined([call[2]], [])


def _split(text: str, marks: str) -> Joined:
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
    return Joined([*parts, text[start:].strip()], found)


def _constants(text: str, scope: Scope) -> list[Expr]:
    """Plain numbers bypass the parser, as a polygon may have thousands."""
    return [
        Float(float(part)) if _NUMBER.fullmatch(part) else scope.constant(parse(part, scope))
        for part in _split(text, ",").parts
    ]


def _primitive(kind: str, text: str, scope: Scope) -> Primitive:
    if kind == "polygon":
        pairs = _split(text, ",").parts
        corners = [_constants(pair[1:-1], scope) for pair in pairs if pair.startswith("(")]
        if len(corners) < len(pairs) or any(len(corner) != 2 for corner in corners):
            raise ProblemError("write a polygon as polygon((x0, y0), (x1, y1), (x2, y2), ...)")
        return Primitive(kind, [coordinate for corner in corners for coordinate in corner])
    if kind not in PRIMITIVES:
        raise ProblemError(f"unknown shape '{kind}'. {suggestion(kind, [*PRIMITIVES, 'polygon'])}")
    arguments = _constants(text, scope)
    if len(arguments) != len(PRIMITIVES[kind].split(",")):
        raise ProblemError(f"write {kind}({PRIMITIVES[kind]})")
    return Primitive(kind, arguments)
