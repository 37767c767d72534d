"""All problems of the benchmark, by name."""

from dataclasses import replace
from functools import cache

from hard.case import Case
from hard.generated import (
    coupled,
    derivation,
    field_features,
    flows,
    galerkin,
    ill_posed,
    long_range,
    narrow_fields,
    narrow_lines,
    regions,
    resonances,
    seeds,
    shocks,
    singular,
    text,
    vibrations,
)
from hard.public import cash_mazzia, nist, stiff

PUBLIC = {"cash-mazzia": cash_mazzia, "stiff": stiff, "nist": nist}
GENERATED = [
    seeds,
    vibrations,
    narrow_lines,
    narrow_fields,
    field_features,
    derivation,
    resonances,
    shocks,
    ill_posed,
    text,
    coupled,
    singular,
    long_range,
    regions,
    flows,
    galerkin,
]


@cache
def catalogue(seed: int) -> dict[str, Case]:
    """The cases under names of the form family/problem."""
    cases = {}
    for family, module in PUBLIC.items():
        cases |= {f"{family}/{name}": case for name, case in module.cases()}
    for module in GENERATED:
        cases |= module.family.cases(seed)
    return {name: replace(case, name=name) for name, case in cases.items()}
