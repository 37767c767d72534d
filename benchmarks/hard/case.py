"""A problem of the benchmark, with what its author knows about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import yaml
from numpy.typing import NDArray

from hard.region import Region

if TYPE_CHECKING:
    from hard.verdict import Examiner

Array = NDArray[np.float64]
Domain = Mapping[str, Sequence[float]]
Positions = Mapping[str, Sequence[float]]
Values = Callable[..., Sequence[Array]]
"""From one line of coordinates for each axis, every declared field on `Case.grid` of them."""

LINE: Domain = {"x": [0, 1]}
SQUARE: Domain = {"x": [0, 1], "y": [0, 1]}
CUBE: Domain = {**SQUARE, "z": [0, 1]}
CENTRED: Domain = {"x": [-1, 1], "y": [-1, 1]}


@dataclass(frozen=True)
class Reference:
    """A true solution's values, and the steps that its own method needed along each axis. If it is
    zero, errors are relative to a field of the size `unit`."""

    values: Values
    steps: Positions = field(default_factory=dict)
    unit: float = 1.0


class Truth(Protocol):
    """A way to a true solution. Nothing is computed until it is asked for."""

    def reference(self, case: "Case") -> Reference: ...

    def uncertainty(self, case: "Case") -> float:
        """A relative measure of how far the reference may be from the solution."""


@dataclass(frozen=True)
class Case:
    """A problem's text and tolerance.

    Attributes:
        truth: None if the problem is ill posed, so that it must not be reported as converged.
        sharp: along each axis, the positions where the data or the solution jump or turn quickly.
        tables: the content of each table's file.
        may_refuse: whether the text is unusual enough that to refuse it is right too.
        region: the part of x and y, which are the first two axes, where the problem lies.
        unknowns: the constants to be found, with their first guesses.
        data: the content of the file of measurements.
        scheme: the one to solve it by, unless the command line forces one.
        examiner: it judges what is claimed beyond the fields.
        features: the options that a crossed problem was drawn with, except the plainest.
    """

    domain: Domain
    fields: Sequence[str]
    equations: Sequence[str]
    conditions: Sequence[str]
    parameters: Mapping[str, float | str]
    truth: Truth | None
    tol: float
    sharp: Positions = field(default_factory=dict)
    guess: Mapping[str, str] = field(default_factory=dict)
    tables: Mapping[str, str] = field(default_factory=dict)
    may_refuse: bool = False
    region: Region | None = None
    unknowns: Mapping[str, float] = field(default_factory=dict)
    outputs: Mapping[str, str] = field(default_factory=dict)
    data: str = ""
    scheme: str = "auto"
    examiner: "Examiner | None" = None
    features: Mapping[str, str] = field(default_factory=dict)
    name: str = ""

    @property
    def is_scattered(self) -> bool:
        """Whether it is measured at single points, since a grid would not fit or be too large."""
        return self.region is not None or len(self.domain) > 2

    def grid(self, *lines: Array) -> Sequence[Array]:
        """Coordinates that broadcast together. Those of scattered points do so already."""
        return lines if self.is_scattered else np.ix_(*lines)

    def keys(self) -> dict[str, Any]:
        """The keys of its problem file."""
        keys = {
            "domain": {axis: list(ends) for axis, ends in self.domain.items()},
            "shapes": dict(self.region.shapes) if self.region else None,
            "region": self.region.text if self.region else None,
            "fields": list(self.fields),
            "unknowns": dict(self.unknowns),
            "parameters": dict(self.parameters),
            "tables": {name: f"{name}.csv" for name in self.tables},
            "equations": list(self.equations),
            "conditions": list(self.conditions),
            "guess": dict(self.guess),
            "outputs": dict(self.outputs),
            "data": "data.csv" if self.data else None,
        }
        return {key: value for key, value in keys.items() if value or key == "conditions"}

    def files(self) -> dict[str, str]:
        """The content of each file that the keys name."""
        tables = {f"{name}.csv": content for name, content in self.tables.items()}
        return tables | ({"data.csv": self.data} if self.data else {})

    def as_file(self) -> str:
        """Its problem file, with the name, the tolerance and any table in comments."""
        comments = [f"{self.name}, tol={self.tol:g}"]
        if self.truth is None:
            comments.append("ill posed")
        if self.features:
            comments.append(" ".join(map("=".join, self.features.items())))
        if self.examiner:
            comments.append(f"true: {self.examiner}")
        for name, content in self.files().items():
            comments += [f"{name}:", *content.splitlines()]
        body = yaml.safe_dump(
            self.keys(), sort_keys=False, allow_unicode=True, default_flow_style=None, width=np.inf
        )
        return "".join(f"# {comment}\n" for comment in comments) + body


def state(
    domain: Domain,
    equations: str,
    conditions: str,
    truth: Truth | None,
    tol: float,
    fields: str = "u",
    sharp: Positions | None = None,
    guess: Mapping[str, str] | None = None,
    region: Region | None = None,
    **parameters: float | str,
) -> Case:
    """A case in short: lines are split at semicolons, and fields at spaces."""
    lines = [[line.strip() for line in text.split(";") if line] for text in (equations, conditions)]
    sharp, guess = sharp or {}, guess or {}
    return Case(domain, fields.split(), *lines, parameters, truth, tol, sharp, guess, region=region)


def span(end: float) -> Domain:
    return {"t": [0, end]}


def rod(end: float, length: float = 1) -> Domain:
    return {"x": [0, length], "t": [0, end]}


def until(end: float, space: Domain = SQUARE) -> Domain:
    return {**space, "t": [0, end]}


def on_faces(condition: str, domain: Domain = LINE) -> str:
    """The same condition on both faces of every axis but time."""
    axes = [axis for axis in domain if axis != "t"]
    return ";".join(f"{condition} at {axis} = {end}" for axis in axes for end in domain[axis])


def around(centre: float, width: float) -> list[float]:
    """Positions that resolve a feature of this half-width, with its edges and its tails."""
    return [centre + side * width * n for side in (-1, 1) for n in (0, 0.5, 1, 2, 4, 8, 32, 128)]
