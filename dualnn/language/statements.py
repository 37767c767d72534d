"""The lines of a problem, once they are parsed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from sympy import Expr

from dualnn.errors import ProblemError
from dualnn.geometry.box import Side
from dualnn.language.places import Layout, Place


@dataclass(frozen=True)
class Statement:
    """A line of the problem, as left side minus right side; a condition on a face has its side."""

    text: str
    residual: Expr
    side: Side | None = None

    def in_numbers(self, layout: Layout) -> "Statement":
        return replace(self, residual=layout.in_numbers(self.residual))


@dataclass(frozen=True)
class Placed(Statement):
    """A line that holds on a part of a region's boundary."""

    place: Place = Place()

    def in_numbers(self, layout: Layout) -> "Statement":
        place = layout.place_in_numbers(self.place)
        return replace(self, residual=layout.in_numbers(self.residual), place=place)


@contextmanager
def quoting(line: object) -> Iterator[None]:
    """Put the offending line in front of any ProblemError."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"In '{str(line)[:200]}': {error}") from None
