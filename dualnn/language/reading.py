"""From the keys of a problem file to its specification and its values."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.language.data.measurements import Measurements
from dualnn.language.declarations import Declarations
from dualnn.language.expressions import refuse_delta
from dualnn.language.locations import Layout
from dualnn.language.parsing.conditions import (
    periodic_axes,
    read_conditions,
    residual_of,
    states_region,
)
from dualnn.language.parsing.keys import as_mapping, as_number, texts_of
from dualnn.language.parsing.parser import parse
from dualnn.language.parsing.scope import Scope, suggestion
from dualnn.language.parsing.shapes import check_shapes
from dualnn.language.specification import Specification
from dualnn.language.statements import Statement, quoting
from dualnn.language.values import Values


def read_problem(
    keys: Mapping[str, Any], estimates: Mapping[str, Any], as_region: bool = False
) -> tuple[Specification, Values]:
    """With the `estimates` of a fit. A box that is read `as_region` can be meshed by triangles."""
    text, data = texts_of(keys), keys.get("data")
    declared = Declarations(
        text,
        as_mapping(keys.get("parameters"), "parameters"),
        as_mapping(keys.get("tables"), "tables"),
        None if data is None or (isinstance(data, str) and not data) else estimates,
    )
    text["domain"] = {axis: list(map(as_number, ends)) for axis, ends in text["domain"].items()}
    scope, values = declared.scope, declared.values
    periodic = periodic_axes(text["conditions"], list(text["domain"]))
    is_region = as_region or states_region(text, scope)
    if is_region:
        check_shapes(text.get("shapes", {}), scope)
    layout = Layout(declared.ends, values.number, periodic, is_region)
    equations = _read_equations(text, replace(scope, layout=layout))
    conditions = read_conditions(text["conditions"], replace(scope, layout=layout), layout)
    equations, conditions = _real_parts(equations, scope), _real_parts(conditions, scope)
    for condition in conditions:
        with quoting(condition.text):
            _check_condition(condition, scope.real)
    guesses = {name: text["unknowns"][name] for name in declared.unknowns} | text["guess"]
    specification = Specification(
        name=str(keys["name"]),
        text=text,
        scope=scope,
        unknowns=declared.unknowns,
        to_fit=declared.to_fit,
        ends=declared.ends,
        periodic=periodic,
        is_region=is_region,
        positions=layout.positions,
        equations=tuple(equations),
        conditions=tuple(conditions),
        exact=_given_fields(text["exact"], scope),
        guess=_given_fields(guesses, scope),
        tol_fields=_covered(text.get("tol_fields", []), scope),
    )
    if declared.to_fit:
        measurements = Measurements.of(data, layout.box.axes, specification.measurable)
        values = replace(values, measurements=measurements)
    return specification, values


def _read_equations(text: Mapping[str, Any], scope: Scope) -> list[Statement]:
    equations = []
    for line in text["equations"]:
        with quoting(line):
            equations.append(Statement(line, residual_of(line, scope)))
    if len(equations) != len(text["fields"]):
        raise ProblemError(
            f"There are {len(equations)} equations for {len(text['fields'])} fields; "
            "give one equation for each field."
        )
    for field in scope.fields_of_time:
        of_time = [e.residual for e in equations if not scope.varies_in_space(e.residual)]
        if len(of_time) != len(scope.fields_of_time) or not any(e.has(field) for e in of_time):
            raise ProblemError(
                f"{field}(t) needs an equation of its own that holds it and depends on t only; "
                "take other fields there by integral(...) or value(... at ...)."
            )
    return equations


def _check_condition(condition: Statement, scope: Scope) -> None:
    fields = refuse_delta(condition.residual).free_symbols & set(scope.fields)
    if fields and fields <= set(scope.fields_of_time):
        is_initial = condition.face and scope.axes[condition.face[0]] == Symbol("t")
        if not is_initial or scope.varies_in_space(condition.residual):
            raise ProblemError("a field of time only takes just an initial value, a constant")


def _real_parts(statements: Iterable[Statement], scope: Scope) -> list[Statement]:
    found = []
    for statement in statements:
        with quoting(statement.text):
            parts = [part for part in scope.split(statement.residual) if part != 0]
            if not all(part.has(*scope.real.fields) for part in parts):
                raise ProblemError("it sets a real quantity to a complex value")
        found += [replace(statement, residual=part) for part in parts]
    return found


def _given_fields(texts: Mapping[str, str], scope: Scope) -> dict[str, Expr]:
    """Given fields or their derivatives, under the names of their real parts."""
    found: dict[str, Expr] = {}
    for key, text in texts.items():
        with quoting(f"{key}: {text}"):
            fields = scope.lookup(key).free_symbols & set(scope.fields)
            if len(fields) != 1:
                raise ProblemError("the key must be a field or one of its derivatives")
            expression, name = refuse_delta(parse(text, scope)), fields.pop().name
            if expression.has(*scope.fields):
                raise ProblemError("it cannot refer to a field")
            names = [part + key.removeprefix(name) for part in scope.parts([name])]
            found |= dict(zip(names, scope.split(expression), strict=False))
    return found


def _covered(names: list[str], scope: Scope) -> tuple[str, ...]:
    fields = [field.name for field in scope.fields]
    for name in names:
        if name not in fields:
            raise ProblemError(f"'{name}' in tol_fields is no field. {suggestion(name, fields)}")
    return scope.parts(names or fields)
