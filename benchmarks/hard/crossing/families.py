"""The crossed families. A draw is made only when it is needed, from its name and the seed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice

from hard.case import Case
from hard.crossing import fits, gradients, outputs
from hard.crossing.choices import Choice, Feature, Pair, choices, compatible, is_allowed, pairs
from hard.crossing.draft import Draft
from hard.crossing.features import SOLUTION, STATEMENT
from hard.crossing.statement import stated
from hard.generated.family import Draw


@dataclass(frozen=True)
class Crossed:
    """`finish` makes the problem, and adds what the family asks of its solution.

    Attributes:
        caution: how much more the plain and quick options are favoured.
    """

    count: int
    finish: Callable[[Draft, Draw], Case]
    extra: Sequence[Feature] = ()
    caution: float = 1

    @property
    def features(self) -> list[Feature]:
        return [item.favouring(self.caution) for item in (*SOLUTION, *self.extra, *STATEMENT)]


FAMILIES = {
    "crossed-fields": Crossed(70, lambda draft, draw: stated(draft)),
    "crossed-outputs": Crossed(50, outputs.with_outputs),
    "crossed-gradients": Crossed(40, gradients.with_gradient, [gradients.parameter]),
    "crossed-fits": Crossed(25, fits.with_data, [fits.quantities, fits.sigma, fits.rows], 2.5),
}


def names(count: int | None = None) -> list[str]:
    """The names of so many draws of each family, or of its usual number."""
    return [
        f"{name}/{number + 1}"
        for name, family in FAMILIES.items()
        for number in range(family.count if count is None else count)
    ]


def is_crossed(name: str) -> bool:
    return name.partition("/")[0] in FAMILIES


@cache
def _sequence(seed: int, family: str) -> tuple[list[Choice], Iterator[Choice]]:
    return [], choices(FAMILIES[family].features, f"{seed} {family}")


def _parts(name: str) -> tuple[str, str, Choice]:
    """A name is family/number, and may go on with /feature=option,... to change the draw."""
    family, number, *changes = name.split("/")
    return family, number, dict(item.split("=") for text in changes for item in text.split(","))


def choice_of(seed: int, name: str) -> Choice:
    family, number, changes = _parts(name)
    drawn, more = _sequence(seed, family)
    drawn += islice(more, max(0, int(number) - len(drawn)))
    options = {item.name: item.options for item in FAMILIES[family].features}
    choice = {**drawn[int(number) - 1], **changes}
    if not all(choice[key] in options.get(key, ()) for key in choice) or not is_allowed(choice):
        raise ValueError(f"{name} asks for options that do not exist, or do not go together.")
    return {key: choice[key] for key in options}


def build(seed: int, name: str) -> Case:
    """Each feature has its own random numbers, so it stays as it is when another is changed."""
    family, number, _ = _parts(name)
    draft = Draft(choice_of(seed, name))
    for item in FAMILIES[family].features:
        draw = Draw(seed, f"{family}/{number} {item.name}", 0)
        item.options[draft.choice[item.name]](draft, draw)
    case = FAMILIES[family].finish(draft, Draw(seed, f"{family}/{number}", 0))
    return replace(case, name=name, features=_unusual(family, draft.choice))


def _unusual(family: str, choice: Choice) -> Choice:
    plainest = {item.name: next(iter(item.options)) for item in FAMILIES[family].features}
    return {key: option for key, option in choice.items() if option != plainest[key]}


def reduce(seed: int, name: str, still_fails: Callable[[str], bool]) -> str:
    """The name of the draw with the plainest option of each feature that its fault can spare."""
    family, number, changes = _parts(name)
    features = [item for item in FAMILIES[family].features if item.name != "tol"]
    tried = set()
    # One change can allow another that was excluded before.
    for item in features * 2:
        choice, plainest = choice_of(seed, name), next(iter(item.options))
        if choice[item.name] == plainest or item.name in tried:
            continue
        if is_allowed({**choice, item.name: plainest}):
            tried.add(item.name)
            more = {**changes, item.name: plainest}
            simpler = f"{family}/{number}/{','.join(map('='.join, more.items()))}"
            if still_fails(simpler):
                name, changes = simpler, more
    return name


def coverage(seed: int, drawn: Iterable[str]) -> tuple[set[Pair], set[Pair]]:
    """The pairs of options that meet in these draws, and all that can meet in their families."""
    met, families = set(), set()
    for name in drawn:
        met |= pairs(choice_of(seed, name))
        families.add(_parts(name)[0])
    possible = met
    for family in families:
        possible = compatible(FAMILIES[family].features, possible)
    return met, possible
