"""The lines of a problem, once they are parsed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sympy import Expr

from dualnn.errors import ProblemError
from dualnn.geometry.box import Side
from dualnn.language.places import Place


@dataclass(frozen=True)
class Statement:
    """A line of the problem, as left side minus right side; a condition on a face has its side."""

    text: str
    residual: Expr
    side: Side | None = None


@dataclass(frozen=True)
class Placed(Statement):
    """A line that holds on a part of a region's boundary."""

    place: Place = Place()


@contextmanager
def quoting(line: object) -> Iterator[None]:
    """Put the offending line in front of any ProblemError."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"In '{str(line)[:200]}': {error}") from None
