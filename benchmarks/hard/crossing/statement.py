"""A finished draft as a problem in the user's units."""

from sympy import Expr

from hard.case import Case
from hard.crossing.draft import Draft
from hard.crossing.symbols import typed
from hard.crossing.truth import Manufactured

LONGEST = 2500
"""A line may have 4,000 characters, and the units add to these."""


def stated(draft: Draft) -> Case:
    units, space = draft.units, len(draft.space)
    parameters = {name: float(size) for name, size in units.sizes.items()}
    for name, value in draft.parameters.items():
        parameters[name] = units.text(value, space) if isinstance(value, str) else value

    def data(right: Expr) -> str:
        """The terms or factors of a long right side become parameters."""
        if len(text := typed(right)) < LONGEST or not (right.is_Add or right.is_Mul):
            return text
        return (" + " if right.is_Add else "*").join(map(named, right.args))

    def named(part: Expr) -> str:
        text = units.text(data(part), space)
        parameters[name := f"f{len(parameters)}"] = text
        return name

    equations = [units.equation(left, data(right), space) for left, right in draft.equations()]
    conditions = [
        f"{units.equation(left, data(right), space)} {units.text(place, space)}".strip()
        for left, right, place in draft.completed_conditions()
    ]
    tables = {
        name: "".join(f"{units.number(argument, s)},{float(value)}\n" for s, value in rows)
        for name, (argument, rows) in draft.tables.items()
    }
    return Case(
        domain={axis: [units.number(axis, s) for s in ends] for axis, ends in draft.domain.items()},
        fields=list(draft.terms),
        equations=equations,
        conditions=conditions + [f"periodic in {axis}" for axis in draft.periodic],
        parameters=parameters,
        truth=Manufactured(draft),
        tol=draft.tol,
        sharp={axis: [units.number(axis, s) for s in row] for axis, row in draft.sharp.items()},
        tables=tables,
        region=units.region(draft.region) if draft.region else None,
        unknowns=draft.unknowns,
        scheme=draft.scheme,
    )
