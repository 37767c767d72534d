"""The constants and functions that measurements are to determine, as a problem declares them."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dualnn.errors import ProblemError
from dualnn.language.parsing.parser import NAME
from dualnn.language.parsing.scope import suggestion
from dualnn.language.statements import quoting

MOST_ARGUMENTS = 3
_FUNCTION = re.compile(rf"({NAME})\s*\(\s*({NAME}(?:\s*,\s*{NAME})*)\s*\)")
_OPEN_ENDS = ("", "null", "none", "~", "inf", ".inf", "infinity")


@dataclass(frozen=True)
class Unknown:
    """A constant, or a function of some `arguments`, with the text of its first `guess`."""

    name: str
    arguments: tuple[str, ...]
    guess: str

    @classmethod
    def declared(cls, key: str, guess: str) -> "Unknown":
        """From a key such as `k` or `a(x, y)`."""
        if (match := _FUNCTION.fullmatch(key)) is None:
            return cls(key, (), guess)
        arguments = tuple(re.findall(NAME, match[2]))
        if len(set(arguments)) < len(arguments) or len(arguments) > MOST_ARGUMENTS:
            raise ProblemError(
                f"The unknown '{key}' needs 1 to {MOST_ARGUMENTS} different arguments."
            )
        return cls(match[1], arguments, guess)

    @property
    def label(self) -> str:
        return f"{self.name}({', '.join(self.arguments)})" if self.arguments else self.name


def read_bounds(
    given: Mapping[str, Any], unknowns: Mapping[str, Unknown], number: Callable[[str], float]
) -> dict[str, tuple[float, float]]:
    """The least and the greatest value of every unknown."""
    bounds = dict.fromkeys(unknowns, (-math.inf, math.inf))
    for key, ends in given.items():
        with quoting(f"bounds: {key}: {ends}"):
            if (name := key.split("(")[0].strip()) not in unknowns:
                raise ProblemError(f"'{name}' is no unknown of a fit. {suggestion(name, unknowns)}")
            if not isinstance(ends, list) or len(ends) != 2:
                raise ProblemError("bounds are two ends, as in [0, 10] or [0, inf]")
            low, high = (
                default if end.lower().lstrip("+-") in _OPEN_ENDS else number(end)
                for end, default in zip(ends, bounds[name], strict=True)
            )
            if not low < high:
                raise ProblemError("the lower bound must come first and be less than the upper")
        bounds[name] = low, high
    return bounds
