"""Features, their options, and random choices among them in which every pair of options meets."""

import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product

from hard.crossing.draft import Draft
from hard.generated.family import Draw

Option = Callable[[Draft, Draw], None]
Choice = Mapping[str, str]
"""An option's name for each feature's name."""
Pair = frozenset[tuple[str, str]]

CANDIDATES = 3
"""Of so many random choices, a draw takes the one with the most pairs that have not met yet."""

_EXCLUDED: dict[tuple[str, str], list[dict[str, set[str]]]] = defaultdict(list)
"""For a feature and one of its options, the options of other features that exclude it together."""


@dataclass
class Feature:
    """One respect in which problems differ. Its first option is the plainest.

    Attributes:
        odds: how much more often an option is drawn than the others. The plain and the quick are
            favoured, since a problem that runs out of time claims nothing.
    """

    name: str
    odds: Mapping[str, float] = field(default_factory=dict)
    options: dict[str, Option] = field(default_factory=dict)

    def option(self, function: Option) -> Option:
        self.options[function.__name__] = function
        return function

    def shuffled(self, generator: random.Random) -> list[str]:
        return sorted(self.options, key=lambda name: generator.expovariate(self.odds.get(name, 1)))

    def favouring(self, factor: float) -> "Feature":
        """The same, with each of its odds raised by this factor."""
        return replace(self, odds={name: factor * odds for name, odds in self.odds.items()})


def feature(name: str, nothing: str, odds: float) -> Feature:
    """A feature whose first option, named `nothing`, leaves the draft as it is."""
    return Feature(name, {nothing: odds}, {nothing: lambda draft, draw: None})


def never(**options: str) -> None:
    """Exclude the choices that take, of each of these features, one of the listed options."""
    for name, listed in options.items():
        others = {other: set(options[other].split()) for other in options if other != name}
        for option in listed.split():
            _EXCLUDED[name, option].append(others)


def _admits(choice: Choice, name: str, option: str) -> bool:
    rules = _EXCLUDED[name, option]
    return not any(all(choice.get(other) in rule[other] for other in rule) for rule in rules)


def is_allowed(choice: Choice) -> bool:
    return all(_admits(choice, *item) for item in choice.items())


def complete(
    choice: Choice, features: Sequence[Feature], generator: random.Random
) -> Choice | None:
    """The choice with a random option of each feature that it lacks, if any are allowed."""
    left = {
        item.name: [o for o in item.shuffled(generator) if _admits(choice, item.name, o)]
        for item in features
        if item.name not in choice
    }
    if not left:
        return choice
    # A feature that is down to one option or none goes first, so that dead ends show at once.
    name = min(left, key=lambda name: len(left[name]) > 1)
    found = (complete({**choice, name: option}, features, generator) for option in left[name])
    return next(filter(None, found), None)


def pairs(choice: Choice) -> set[Pair]:
    return set(map(frozenset, combinations(choice.items(), 2)))


def choices(features: Sequence[Feature], key: str) -> Iterator[Choice]:
    """An endless sequence that depends only on the key, so a larger count only adds draws."""
    generator, met = random.Random(key), set()
    while True:
        drawn = [complete({}, features, generator) for _ in range(CANDIDATES)]
        best = max(drawn, key=lambda choice: len(pairs(choice) - met))
        met |= pairs(best)
        yield best


def compatible(features: Sequence[Feature], known: Iterable[Pair] = ()) -> set[Pair]:
    """The pairs of options that some allowed choice holds, with those known to be such."""
    generator, found = random.Random(0), set(known)
    for first, second in combinations(features, 2):
        for one, other in product(first.options, second.options):
            choice = {first.name: one, second.name: other}
            if not pairs(choice) <= found and is_allowed(choice):
                found |= pairs(complete(choice, features, generator) or {})
    return found
