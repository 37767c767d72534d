"""What all computed truths share: they are tested against a coarser run of themselves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hard.case import Array, Case, Reference
from hard.measure import distance

BISECTIONS = 60
"""Enough to shrink a bracket to rounding."""


class Numerical(ABC):
    @abstractmethod
    def compute(self, case: Case, coarse: bool) -> Reference: ...

    def reference(self, case: Case) -> Reference:
        return self.compute(case, coarse=False)

    def uncertainty(self, case: Case) -> float:
        coarse = self.compute(case, coarse=True)
        return distance(case, coarse.values, coarse.steps, self.reference(case))


@dataclass(frozen=True)
class Series(Numerical):
    """`function(terms, *lines)` gives the fields from so many terms, or steps of an iteration."""

    function: Callable[..., Sequence[Array]]
    terms: int

    def compute(self, case: Case, coarse: bool) -> Reference:
        terms = 3 * self.terms // 4 if coarse else self.terms
        return Reference(partial(self.function, terms))


def inverse(
    rising: Callable[[Array], Array], target: Callable[..., Array], low: float, high: float
) -> Series:
    """The field u between `low` and `high` for which rising(u) = target(coordinates)."""

    def bisect(steps: int, *lines: Array) -> list[Array]:
        wanted = target(*np.ix_(*lines))
        value, width = np.full(wanted.shape, float(low)), high - low
        for _ in range(steps):
            width /= 2
            value[rising(value + width) < wanted] += width
        return [value]

    return Series(bisect, BISECTIONS)
