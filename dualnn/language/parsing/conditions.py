"""Equations and conditions, from their lines."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.geometry.box import Box, BoxFace
from dualnn.language.expressions import IntegralAlong, Value, outermost
from dualnn.language.locations import ELSEWHERE, Layout, Location
from dualnn.language.parsing.parser import NAME, parse, parse_locations
from dualnn.language.parsing.scope import Scope, suggestion
from dualnn.language.parsing.spelling import outside_parentheses, unexpected
from dualnn.language.statements import Located, Statement, quoting

_PERIODIC = re.compile(rf"periodic\s+in\s+({NAME})")
_LOCATION = r"\s(?=at\s|on\s+[\w(]|elsewhere$)"


def residual_of(text: str, scope: Scope) -> Expr:
    """The left side of an equation less its right side."""
    signs = outside_parentheses(r"(?<![<>])=", text)
    if len(signs) != 1:
        for joint in outside_parentheses(r",|\band\b|\bat\b", text)[:1] if signs else ():
            raise unexpected(joint[0])
        raise ProblemError("write it with exactly one '='")
    residual = parse(text[: signs[0].start()], scope) - parse(text[signs[0].end() :], scope)
    if not residual.has(*scope.fields):
        raise ProblemError("no field appears in it")
    return residual


def periodic_axes(lines: Sequence[str], axes: Sequence[str]) -> tuple[int, ...]:
    found = set()
    for match in filter(None, map(_PERIODIC.fullmatch, lines)):
        if match[1] not in axes:
            with quoting(match[0]):
                raise ProblemError(f"unknown axis '{match[1]}'. {suggestion(match[1], axes)}")
        found.add(axes.index(match[1]))
    return tuple(sorted(found))


def states_region(text: Mapping[str, Any], scope: Scope) -> bool:
    """Whether a problem is one for triangles: it has shapes, or a face in a plane has parts."""
    locations = [_split(line)[1] for line in text["conditions"]]
    has_parts = any(outside_parentheses(r"\b(where|and)\b", location) for location in locations)
    return "shapes" in text or "region" in text or (has_parts and len(scope.space) == 2)


def read_conditions(lines: Sequence[str], scope: Scope, layout: Layout) -> list[Statement]:
    """The conditions but the periodic ones. One on an integral or at a point has no face."""
    found: list[Statement] = []
    named: set[BoxFace | None] = set()
    lines = [line for line in lines if not _PERIODIC.fullmatch(line)]
    for line in sorted(lines, key=lambda line: _split(line)[1] == "elsewhere"):
        equation, where = _split(line)
        with quoting(line):
            conditions = [
                _condition(line, equation, location, scope, layout)
                for location in _locations(where, scope, layout, named)
            ]
            for stated in conditions:
                face = layout.face(stated.location) if isinstance(stated, Located) else stated.face
                if face and face[0] in layout.periodic:
                    raise ProblemError(
                        f"'periodic in {scope.axes[face[0]]}' leaves no condition to state at "
                        f"{layout.box.label(face)}; remove one of the two. A free constant is "
                        "fixed by an integral(...), or by a value inside"
                    )
        found += conditions
        if where.startswith("at") or not where:
            named |= {condition.face for condition in conditions}
    return found


def _split(line: str) -> tuple[str, str]:
    """A condition's equation, and the words that say where."""
    for match in outside_parentheses(_LOCATION, line):
        # A parameter may be named `elsewhere`, and then follows an operator.
        if not line[: match.start()].rstrip().endswith(tuple("=+-*/^")):
            return line[: match.start()], line[match.start() :].strip()
    return line, ""


def _locations(where: str, scope: Scope, layout: Layout, named: set) -> list[Location]:
    if where != "elsewhere":
        return parse_locations(where, scope, layout)
    if layout.is_region:
        return layout.boundary(sympy.S.One, ELSEWHERE)
    left = [at for at in layout.boundary(sympy.S.One) if layout.face(at) not in named]
    if not left:
        raise ProblemError("other conditions name every face already; remove this one")
    return left


def _condition(line: str, equation: str, at: Location, scope: Scope, layout: Layout) -> Statement:
    residual = residual_of(equation, replace(scope, normal=layout.normal(at)))
    if layout.is_region and layout.is_on_boundary(at):
        return _on_region(line, residual, at, scope)
    if at.part != 1 or at.edge:
        raise ProblemError(
            "a condition holds on a whole face, unless that is a line in a plane. Put each on "
            "its own line; its data may switch along the face by where(...)"
        )
    if (face := layout.face(at)) is not None:
        return Statement(line, residual, face)
    if not at.fixed and (on_face := _on_one_face(line, residual, layout)):
        if not on_face.residual.has(*scope.fields):  # two spellings of one location have cancelled
            raise ProblemError("no field appears in it")
        if layout.is_region and on_face.face and scope.axes[on_face.face[0]] in layout.space:
            axis = scope.axes[on_face.face[0]]
            fixed = {axis: layout.ends[axis][on_face.face[1]]}
            return _on_region(line, on_face.residual, layout.at(fixed, sympy.S.One), scope)
        return on_face
    residual = layout.value(residual, at)
    if not set(scope.free_axes(residual)) & set(layout.space or scope.axes):
        return Statement(line, residual)
    if at.fixed:
        raise off_the_faces(layout.box, at.fixed[0][0])
    raise ProblemError(
        "write a condition as 'u = 1 at x = 0', 'u = 0 on boundary' or 'periodic in x'"
    )


def _on_region(line: str, residual: Expr, location: Location, scope: Scope) -> Located:
    if location.part.has(*scope.fields, Symbol("t")) or (location.edge and location.fixed):
        raise ProblemError(
            "the part of the boundary cannot depend on time or on a field; let the condition "
            "itself switch, by where(...)"
        )
    return Located(line, residual, location=location)


def off_the_faces(box: Box, axis: Symbol) -> ProblemError:
    faces = " or ".join(box.label((box.axes.index(axis.name), end)) for end in (0, 1))
    return ProblemError(f"a condition must lie on a face: {faces}")


def _on_one_face(line: str, residual: Expr, layout: Layout) -> Statement | None:
    """A condition such as u(0, t) = 1, whose values are all taken on the same face."""
    values = [n for n in outermost(residual, (Value, IntegralAlong)) if isinstance(n, Value)]
    faces = {layout.face(Location((node.args[1:],))) for node in values}
    if len(faces) != 1 or None in faces or any(n.args[0].has(Value, IntegralAlong) for n in values):
        return None
    return Statement(line, residual.xreplace({node: node.args[0] for node in values}), faces.pop())
