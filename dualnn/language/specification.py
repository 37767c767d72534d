"""A problem as its user states it: names and expression trees, with no values and no mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from sympy import Expr, Symbol

from dualnn.geometry.box import Box
from dualnn.language.declarations import Unknown
from dualnn.language.expressions import refuse_delta
from dualnn.language.locations import Layout
from dualnn.language.parsing.conditions import states_region
from dualnn.language.parsing.parser import parse
from dualnn.language.parsing.scope import Scope
from dualnn.language.statements import Statement, quoting
from dualnn.language.values import Values


@dataclass(frozen=True, eq=False)
class Specification:
    """Real equations and conditions, whose locations are expressions such as the L of `at x = L`.

    It serves all values that leave each such location on the face where it was, or else inside.

    Attributes:
        text: the keys of its file, but for the name, the parameters, the tables and the data.
        scope: the names that its texts may use.
        unknowns: the constants that conditions fix. They are solved for as fields.
        to_fit: the unknowns that measurements fix. To a solver, they are constants.
        ends: the lower and the upper end of each axis.
        positions: for each axis and position that it names, the end 0 or 1 that is meant, if any.
        guess: by the name of a real field or its derivative, like `exact`.
        tol_fields: the real fields that the tolerance covers.
    """

    name: str
    text: Mapping[str, Any]
    scope: Scope
    unknowns: tuple[str, ...]
    to_fit: Mapping[str, Unknown]
    ends: Mapping[Symbol, tuple[Expr, Expr]]
    periodic: tuple[int, ...]
    is_region: bool
    positions: Mapping[tuple[Symbol, Expr], int | None]
    equations: tuple[Statement, ...]
    conditions: tuple[Statement, ...]
    guess: Mapping[str, Expr]
    exact: Mapping[str, Expr]
    tol_fields: tuple[str, ...]

    @property
    def field_names(self) -> list[str]:
        """The names under `fields`."""
        return [field.name for field in self.scope.fields if field.name not in self.unknowns]

    @property
    def measurable(self) -> list[str]:
        """The fields, their first derivatives, the parameters that hold them, and the outputs."""
        scope = self.scope
        derivatives = [f"{field}_{axis}" for field in self.field_names for axis in scope.axes]
        held = [key for key, meaning in scope.names.items() if meaning.has(*scope.fields)]
        return [*scope.parts(self.field_names), *derivatives, *held, *self.text.get("outputs", {})]

    @property
    def complex_pairs(self) -> int:
        """So many pairs of a real and an imaginary part come first among the real fields."""
        return len(self.scope.fields) if self.scope.is_complex else 0

    @property
    def has_shapes(self) -> bool:
        """Whether it states any. A box may be meshed as a region too."""
        return "shapes" in self.text or "region" in self.text

    def box(self, values: Values) -> Box:
        return Layout(self.ends, values.number).box

    def layout(self, values: Values, time: int | None = None) -> Layout:
        """For reading locations. If no axis is `t`, another one may be the `time`."""
        marched = None if Symbol("t") in self.ends else time
        return Layout(self.ends, values.number, self.periodic, self.is_region, marched)

    def serves(self, values: Values) -> bool:
        """Whether reading the text with other values would give this again; or ProblemError."""
        if self.is_region != states_region(self.text, self.scope):
            return False  # it was the values that asked for triangles
        layout = self.layout(values)
        is_ordered = min(layout.box.lengths) > 0
        return is_ordered and all(layout.end_at(*at) == end for at, end in self.positions.items())

    def expression(self, text: str, values: Values, layout: Layout) -> tuple[Expr, Expr]:
        """The real and the imaginary part of a further text, with its locations as numbers."""
        with quoting(text):
            expression = refuse_delta(parse(text, replace(self.scope, layout=layout)))
            values.check_shapes([expression])
            return self.scope.split(layout.in_numbers(expression))
