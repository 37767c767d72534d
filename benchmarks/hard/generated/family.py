"""Kinds of problems, and the random numbers that make variants of each."""

import random
from collections.abc import Callable, Sequence
from math import exp, log
from typing import TypeVar

import numpy as np

from hard.case import Case

Option = TypeVar("Option")


def short(value: float) -> float:
    """A number with four digits, as a user would type it."""
    return float(f"{value:.4g}")


class Draw:
    """The random numbers of one variant. They depend only on the seed and the variant's name."""

    def __init__(self, seed: int, name: str, index: int) -> None:
        self._random, self._index = random.Random(f"{seed} {name}"), index

    def between(self, low: float, high: float) -> float:
        return short(self._random.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        """A number whose logarithm is uniform."""
        return short(exp(self._random.uniform(log(low), log(high))))

    def whole(self, low: int, high: int) -> int:
        return self._random.randint(low, high)

    def tol(self, most_digits: int = 9, fewest_digits: int = 3) -> float:
        return float(f"1e-{self.whole(fewest_digits, most_digits)}")

    def one_of(self, options: Sequence[Option]) -> Option:
        return self._random.choice(options)

    def generator(self) -> np.random.Generator:
        return np.random.default_rng(self._random.getrandbits(64))

    def in_turn(self, options: Sequence[Option]) -> Option:
        """The variants go through the options in order, so that each is used with every seed."""
        return options[self._index % len(options)]


Kind = Callable[[Draw], Case]


class Family:
    def __init__(self, name: str) -> None:
        self.name = name
        self._kinds: dict[Kind, int] = {}

    def variants(self, count: int) -> Callable[[Kind], Kind]:
        """Add the decorated kind to the family, so many times."""

        def add(kind: Kind) -> Kind:
            self._kinds[kind] = count
            return kind

        return add

    def cases(self, seed: int) -> dict[str, Case]:
        cases = {}
        for kind, count in self._kinds.items():
            for index in range(count):
                name = f"{self.name}/{kind.__name__.replace('_', '-')}-{index + 1}"
                cases[name] = kind(Draw(seed, name, index))
        return cases
