"""What a problem declares: its axes, fields, unknowns, parameters and tables."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.language.data.given import TableFunction, argument_names, as_table, is_array
from dualnn.language.expressions import IMAGINARY, D
from dualnn.language.parsing.keys import as_number, as_parameter
from dualnn.language.parsing.parser import NAME, normalise, parse
from dualnn.language.parsing.scope import PI, Scope, suggestion
from dualnn.language.statements import quoting
from dualnn.language.values import Values, as_constant, is_scalar_tensor

MOST_ARGUMENTS = 3
_FUNCTION = re.compile(rf"({NAME})\s*\(\s*({NAME}(?:\s*,\s*{NAME})*)\s*\)")
_OPEN_ENDS = ("", "null", "none", "~", "inf", ".inf", "infinity")
MAX_AXES = 3
MAX_FIELDS = 50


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


class Declarations:
    """Reads the names in a problem's `text` into a `scope`, and what they stand for into `values`.

    There are `estimates`, if none yet, exactly where there are measurements.
    """

    def __init__(
        self,
        text: Mapping[str, Any],
        parameters: dict[str, Any],
        tables: dict[str, Any],
        estimates: Mapping[str, Any] | None,
    ) -> None:
        axes, fields = list(text["domain"]), [line.split("(")[0].strip() for line in text["fields"]]
        unknowns = _read_unknowns(text, is_fit=estimates is not None)
        self.unknowns = tuple(unknown.name for unknown in unknowns) if estimates is None else ()
        self.to_fit = {} if estimates is None else {unknown.name: unknown for unknown in unknowns}
        self._estimates = dict(estimates or {})
        self._parameters, self._tables = _read_data(parameters, tables, [*axes, *fields])
        others = [*(unknown.name for unknown in unknowns), *self._parameters, *self._tables]
        _check_names(axes, fields, others)
        self._constants: dict[Symbol, Any] = {PI: math.pi}
        self._formulas: dict[Symbol, Expr] = {}
        self._names: dict[str, Expr] = {}
        self._functions: dict[str, list[str]] = {}
        self.scope = Scope(
            tuple(map(Symbol, axes)),
            tuple(map(Symbol, (*fields, *self.unknowns))),
            self._names,
            self._functions,
            narrow=dict.fromkeys(map(Symbol, self.unknowns), ()) | _fields_of_time(text),
            is_complex="i" not in (*axes, *fields, *others) and _uses_i(text, self._parameters),
        )
        self._declare_parameters()
        self.ends = {Symbol(axis): self._interval(axis, text["domain"][axis]) for axis in axes}

    @property
    def values(self) -> Values:
        """Those that are declared so far."""
        constants, formulas = dict(self._constants), dict(self._formulas)
        return Values(self._parameters, self._tables, self._estimates, constants, formulas)

    def _declare_parameters(self) -> None:
        for key, table in self._tables.items():
            self._functions[key] = [""] * (len(table) - 1)
            self._constants[Symbol(key)] = TableFunction(table)
        texts = {}
        for key, value in self._parameters.items():
            if callable(value):
                self._functions[key] = argument_names(value)
            elif is_scalar_tensor(value):
                self._names[key] = Symbol(key)
            else:
                texts[key] = str(value)
                continue
            self._constants[Symbol(key)] = as_constant(key, value)
        for name, unknown in self.to_fit.items():
            if unknown.arguments:
                self._declare_unknown_function(unknown)
            else:
                texts[name] = unknown.guess
        for key in _in_dependency_order(texts):
            with quoting(f"{key}: {texts[key]}"):
                self._names[key] = self._declared_as(key, parse(texts[key], self.scope))

    def _declared_as(self, key: str, expression: Expr) -> Expr:
        """What a parameter's name stands for: itself if it is a constant, else its expression."""
        scope = self.scope
        if expression.has(*scope.axes, *scope.fields):
            if key in self.to_fit:
                raise ProblemError(
                    f"a constant's guess is a number; or declare {key}({scope.axes[0]})"
                )
            return expression
        if key in self.to_fit:
            guess = self.values.number(scope.constant(expression))
            self._constants[Symbol(key)] = self._estimates.get(key, guess)
            return Symbol(key)
        real, imaginary = scope.split(expression)
        parts = {Symbol(key): real} | ({Symbol(f"im({key})"): imaginary} if imaginary != 0 else {})
        for symbol, part in parts.items():
            self._constants[symbol] = self.values.number(scope.constant(part))
            if part.free_symbols - {PI}:
                self._formulas[symbol] = part
        return Symbol(key) + (IMAGINARY * Symbol(f"im({key})") if imaginary != 0 else 0)

    def _declare_unknown_function(self, unknown: Unknown) -> None:
        known = [symbol.name for symbol in (*self.scope.axes, *self.scope.real.fields)]
        for name in set(unknown.arguments) - set(known):
            raise ProblemError(
                f"'{name}' in the unknown '{unknown.label}' is no axis and no real field. "
                f"{suggestion(name, known)}"
            )

        def first_guess(*arguments: Array) -> Array:
            names = list(map(Symbol, unknown.arguments))
            with quoting(f"{unknown.label}: {unknown.guess}"):
                guess = self.scope.as_real(parse(unknown.guess, self.scope))
                allowed = {*names, *self._constants} - set(map(Symbol, self.to_fit))
                if not guess.free_symbols <= allowed or guess.has(D):
                    raise ProblemError("the guess may hold only its own arguments and parameters")
            values = self.values.evaluate([guess], dict(zip(names, arguments, strict=True)))[0]
            return values + np.zeros(np.broadcast_shapes(*map(np.shape, arguments)))

        self._functions[unknown.name] = list(unknown.arguments)
        self._constants[Symbol(unknown.name)] = self._estimates.get(unknown.name, first_guess)

    def _interval(self, axis: str, ends: Any) -> tuple[Expr, Expr]:
        with quoting(f"{axis}: {ends}"):
            if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
                raise ProblemError("an axis needs two ends, as in [0, 1]")
            low, high = (self.scope.constant(parse(str(as_number(e)), self.scope)) for e in ends)
            if not self.values.number(low) < self.values.number(high):
                raise ProblemError("the lower end must come first and be less than the upper")
        return low, high


def _read_unknowns(text: Mapping[str, Any], is_fit: bool) -> list[Unknown]:
    unknowns = [Unknown.declared(*item) for item in text.get("unknowns", {}).items()]
    for unknown in unknowns:
        if unknown.arguments and not is_fit:
            raise ProblemError(f"The unknown '{unknown.label}' needs measurements; add 'data'.")
    if is_fit and not unknowns:
        raise ProblemError("'data' needs 'unknowns' to fit, as in unknowns: {k: 1}.")
    return unknowns


def _read_data(
    parameters: dict[str, Any], tables: dict[str, Any], arguments: list[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters and the tables. From Python, arrays and callables may stand under either."""
    for key in tables.keys() & parameters.keys():
        raise ProblemError(f"'{key}' is declared twice; rename one of them.")
    arrays = {key: value for key, value in parameters.items() if is_array(value)}
    callables = {key: source for key, source in tables.items() if callable(source)}
    return (
        {k: as_parameter(v) for k, v in (parameters | callables).items() if k not in arrays},
        {k: as_table(k, v, arguments) for k, v in (tables | arrays).items() if k not in callables},
    )


def _check_names(axes: list[str], fields: list[str], others: list[str]) -> None:
    if not axes or len(set(axes) - {"t"}) > MAX_AXES:
        raise ProblemError(
            f"'domain' needs 1 to {MAX_AXES} axes, as in domain: {{x: [0, 1]}}, and may have t "
            "beside them."
        )
    if not 1 <= len(fields) <= MAX_FIELDS:
        raise ProblemError(f"'fields' needs 1 to {MAX_FIELDS} names, as in fields: [u].")
    names = [*axes, *fields, *others]
    for name in names:
        if not re.fullmatch(NAME, name) or name in ("at", "and", "or"):
            raise ProblemError(f"'{name}' cannot be a name; use letters, digits and '_'.")
        if names.count(name) > 1:
            raise ProblemError(f"'{name}' is declared twice; rename one of them.")


def _fields_of_time(text: Mapping[str, Any]) -> dict[Symbol, Any]:
    """Those declared as R(t), each with its one axis."""
    found = {}
    for line in text["fields"]:
        name, *arguments = re.findall(NAME, line)
        if arguments and set(arguments) != set(text["domain"]):
            if arguments != ["t"] or "t" not in text["domain"]:
                raise ProblemError(f"The field '{line}' must depend on all axes, or on t only.")
            found[Symbol(name)] = (Symbol("t"),)
    return found


def _uses_i(text: Mapping[str, Any], parameters: Mapping[str, Any]) -> bool:
    lines = [*text["equations"], *text["conditions"]]
    lines += [line for key in ("guess", "exact", "unknowns") for line in text.get(key, {}).values()]
    lines += [value for value in parameters.values() if isinstance(value, str)]
    return any(re.search(r"\bi\b", line) for line in lines)


def _in_dependency_order(texts: Mapping[str, str]) -> list[str]:
    """Parameters after those that they use, so that a declared name always hides a built-in one."""
    # A name before a bracket is a function, and the e of 1e-3 or 1.e-3 is no name.
    used = re.compile(rf"(?<![\w.])({NAME})\b(?!\s*\()")
    needs = {
        key: [name for name in used.findall(normalise(text)) if name in texts]
        for key, text in texts.items()
    }
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        circle = " uses ".join(f"'{name}'" for name in reversed(error.args[1]))
        raise ProblemError(
            f"The parameters are defined in a circle: {circle}. Give one a value, or another name."
        ) from None
