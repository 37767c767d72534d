"""Fits of two constants a and b to noisy data, and whether their standard errors are true."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from sympy import cos, exp, sin

import dualnn
from hard.case import Array, Case
from hard.crossing.choices import Feature, never
from hard.crossing.draft import Draft
from hard.crossing.features.conditions import CONSTANTS
from hard.crossing.features.geometry import PLANES
from hard.crossing.features.solutions import wave
from hard.crossing.statement import stated
from hard.crossing.symbols import a, b, exact, numeric
from hard.crossing.truth import Manufactured
from hard.generated.family import Draw, short
from hard.verdict import Examiner, Finding, Verdict

FARTHEST = 5
"""An estimate that is more stated standard errors from the truth is a false claim."""
FACTOR = 3
"""So is a standard error that is off by more than this factor."""
TYPICAL_DISTANCE, TYPICAL_SPREAD = 2.5, 1.3
"""Noise is drawn again until the ideal fit lies within so many standard errors, and each
quantity's residuals show its noise within this factor. Else few rows would give false claims by
chance, as often as the tails of Student's t."""
AS_GOOD = 4
"""Another optimum whose χ² exceeds the truth's by less is one that the data cannot exclude."""

quantities = Feature("quantities")


def add_unknowns(draft: Draft, draw: Draw, second: str) -> None:
    """a is a rate or a frequency, with a mode in u. b has a mode in the field `second`."""
    true = {
        a: draw.between(3, 12) if draft.order == 2 else draw.between(0.7, 3),
        b: draw.between(0.7, 2),
    }
    for symbol, value in true.items():
        draft.values[symbol] = exact(value)
        draft.unknowns[str(symbol)] = short(value * draw.scale(0.4, 2.5))
    clock = draft.clock
    course = [a / 3, exp(-a * clock), (cos(a * clock) + sin(a * clock)) / 2][draft.order]
    draft.terms["u"].append("a*u" if draft.order == 1 else "a^2*u")
    draft.modes["u"].append(course * wave(draft, draw))
    shape = draft.coordinates[0] ** 2 if draft.space else clock
    draft.modes.setdefault(second, []).append((b + b**3 / 10) * shape / 2)


@quantities.option
def one(draft: Draft, draw: Draw) -> None:
    add_unknowns(draft, draw, "u")


@quantities.option
def two(draft: Draft, draw: Draw) -> None:
    """They differ in size by a factor of 100 to 1e8."""
    add_unknowns(draft, draw, "v")
    draft.units.sizes |= {"U": exact(f"1e{draw.whole(1, 4)}"), "V": exact(f"1e-{draw.whole(1, 4)}")}


never(quantities="two", system="single idle clamped")
never(quantities="one two", numbers="complex_valued")
never(quantities="one two", unknown=CONSTANTS)
never(quantities="one two", geometry=PLANES, time="first second")


def labels(name: str, *options: str) -> Feature:
    """A feature that only `with_data` reads."""
    return Feature(name, {}, dict.fromkeys(options, lambda draft, draw: None))


sigma = labels("sigma", "stated", "estimated")
rows = labels("rows", "many", "few")


@dataclass(frozen=True)
class StandardErrors(Examiner):
    """The true constants and standard errors, and χ² as a function of the constants."""

    true: Mapping[str, float]
    errors: Array
    chi_square: Callable[[Array], float]
    measures_fields = False

    def examine(self, case: Case, solution: dualnn.Solution) -> Finding:
        true = np.array(list(self.true.values()))
        found = np.array([solution.fitted[name] for name in self.true])
        errors = np.array([solution.standard_errors[name] for name in self.true])
        gaps, ratios = np.abs(found - true), errors / self.errors
        is_elsewhere = (gaps > FARTHEST * self.errors).any()
        if is_elsewhere and self.chi_square(found) < self.chi_square(true) + AS_GOOD:
            return Finding(Verdict.RIGHT, "The data fit other constants as well.")
        sound = (gaps <= FARTHEST * errors) & (ratios <= FACTOR) & (ratios >= 1 / FACTOR)
        faults = [
            f"{name} is {found[n]:.6g} ± {errors[n]:.2g}, not {true[n]} ± {self.errors[n]:.2g}."
            for n, name in enumerate(self.true)
            if not sound[n]
        ]
        return Finding(Verdict.FALSE if faults else Verdict.RIGHT, " ".join(faults))

    def __str__(self) -> str:
        pairs = zip(self.true.items(), self.errors, strict=True)
        return ", ".join(f"{name} = {value} ± {error:.2g}" for (name, value), error in pairs)


def typical_noise(sensitivities: Array, generator: np.random.Generator) -> Array:
    """Standard normal numbers (quantities, rows), for sensitivities (quantities, rows, 2)."""
    matrix = sensitivities.reshape(-1, 2)
    inverse = np.linalg.pinv(matrix)
    freedom = (1 - np.einsum("ij,ji->i", matrix, inverse)).reshape(sensitivities.shape[:2]).sum(1)
    while True:
        noise = generator.normal(size=sensitivities.shape[:2])
        shift = inverse @ noise.ravel()
        spreads = np.sqrt(((noise - sensitivities @ shift) ** 2).sum(1) / freedom)
        is_near = (np.abs(shift) < TYPICAL_DISTANCE * np.linalg.norm(inverse, axis=1)).all()
        if is_near and (np.abs(np.log(spreads)) < np.log(TYPICAL_SPREAD)).all():
            return noise


LARGEST_ERROR = 0.02
"""The noise is lowered until no standard error exceeds this, so that the fit is nearly linear."""


def with_data(draft: Draft, draw: Draw) -> Case:
    generator, units = draw.generator(), draft.units
    count = draw.whole(6, 9) if draft.choice["rows"] == "few" else draw.whole(40, 300)
    names = ["u", "v"] if draft.choice["quantities"] == "two" else ["u"]
    scattered = zip(draft.domain, draft.scatter(count, generator), strict=True)
    columns = {axis: row * float(units.of(axis)) for axis, row in scattered}
    points, true = list(columns.values()), np.array([float(draft.values[s]) for s in (a, b)])
    fields = [Manufactured(draft).fields()[name] for name in names]

    def evaluate(expressions: list, constants: Array) -> Array:
        return np.array([numeric(f, [*draft.axes, a, b])(*points, *constants) for f in expressions])

    noise = np.array([[draw.scale(1e-4, 3e-2) * float(units.of(name))] for name in names])
    slopes = np.stack([evaluate([f.diff(s) for f in fields], true) / noise for s in (a, b)], -1)
    errors = np.linalg.norm(np.linalg.pinv(slopes.reshape(-1, 2)), axis=1)
    quieter = min(1, LARGEST_ERROR / errors.max())
    noise, errors = quieter * noise, quieter * errors
    readings = evaluate(fields, true) + noise * typical_noise(slopes, generator)
    columns |= zip(names, readings, strict=True)
    if draft.choice["sigma"] == "stated":
        columns |= {f"sigma_{n}": np.full(count, s) for n, s in zip(names, noise, strict=True)}
    lines = [list(columns), *np.transpose(list(columns.values())).tolist()]

    def chi_square(constants: Array) -> float:
        return float(np.sum(((evaluate(fields, constants) - readings) / noise) ** 2))

    examiner = StandardErrors({"a": float(true[0]), "b": float(true[1])}, errors, chi_square)
    data = "".join(",".join(map(str, line)) + "\n" for line in lines)
    return replace(stated(draft), data=data, examiner=examiner)
