"""The lines of a problem, once they are parsed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from sympy import Expr

from dualnn.errors import ProblemError
from dualnn.geometry.box import BoxFace
from dualnn.language.locations import Layout, Location


@dataclass(frozen=True)
class Statement:
    """A line of the problem, as left side minus right side; a condition may have a `face`."""

    text: str
    residual: Expr
    face: BoxFace | None = None

    def in_numbers(self, layout: Layout) -> "Statement":
        return replace(self, residual=layout.in_numbers(self.residual))


@dataclass(frozen=True)
class Located(Statement):
    """A line that holds on a part of a region's boundary."""

    location: Location = Location()

    def in_numbers(self, layout: Layout) -> "Statement":
        location = layout.resolved(self.location)
        return replace(self, residual=layout.in_numbers(self.residual), location=location)


@contextmanager
def quoting(line: object) -> Iterator[None]:
    """Put the offending line in front of any ProblemError."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"In '{str(line)[:200]}': {error}") from None
