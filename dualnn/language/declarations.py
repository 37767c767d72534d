"""What a problem declares before it states anything: its box, fields, parameters and tables."""

import math
import re
from collections.abc import Iterable, Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import torch
from sympy import Expr, Symbol
from torch import nn

from dualnn.arrays import Array
from dualnn.errors import ProblemError
from dualnn.geometry.box import Box
from dualnn.language.complex_parts import Splitter, part_names
from dualnn.language.evaluation import INSIDE, Program
from dualnn.language.expressions import IMAGINARY, D
from dualnn.language.given import argument_names, as_table, call, interpolate, is_array
from dualnn.language.keys import as_number, as_parameter
from dualnn.language.modules import ModuleFunction
from dualnn.language.parser import NAME, normalise, parse
from dualnn.language.scope import PI, Scope, suggestion
from dualnn.language.sources import Source, refuse_delta
from dualnn.language.statements import quoting
from dualnn.language.unknowns import Unknown

MAX_AXES = 3
MAX_FIELDS = 50
MOST_PROGRAMS = 2000
"""A solve needs some hundreds. Texts that a user evaluates would add to them without end."""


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


def is_scalar_tensor(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and value.ndim == 0 and bool(value.isfinite())


def _as_function(key: str, given: Any) -> Any:
    return ModuleFunction(key, given) if isinstance(given, nn.Module) else partial(call, key, given)


class Declarations:
    """The names of a problem, whose keys are in `text`, and the values that they stand for.

    Attributes:
        constants: by its symbol, each number, table and callable.
        fields: the names of the real fields.
        sources: the point sources, by the symbols that stand for them.
        unknowns: the constants that conditions fix. They are solved for as fields.
        to_fit: the unknowns that measurements fix. They are constants, with the `estimates` given
            so far, and else their first guesses.
        formulas: the constants that follow from others, in an order in which to evaluate them.
        placing: the constants that were needed as numbers, such as a face's position.
    """

    def __init__(
        self,
        text: dict[str, Any],
        intervals: dict[str, Any],
        parameters: dict[str, Any],
        tables: dict[str, Any],
        estimates: Mapping[str, Any] | None,
    ) -> None:
        self._text, self.axes = text, tuple(Symbol(axis) for axis in intervals)
        self._read_unknowns(estimates)
        self._declared = tuple(line.split("(")[0].strip() for line in text["fields"])
        self._read_data(parameters, tables)
        self._check_names(list(intervals))
        self.constants: dict[Symbol, Any] = {PI: math.pi}
        self.sources: dict[Symbol, Source] = {}
        self.formulas: dict[Symbol, Expr] = {}
        self.placing: set[Symbol] = set()
        self.programs: dict[Any, Program] = {}
        self._open_scope()
        self._declare_parameters()
        lower, upper = zip(*(self._interval(*item) for item in intervals.items()), strict=True)
        self.box = Box(tuple(intervals), lower, upper)
        text["domain"] = {a: [as_number(end) for end in ends] for a, ends in intervals.items()}

    def _read_unknowns(self, estimates: Mapping[str, Any] | None) -> None:
        """There are `estimates`, if none yet, exactly where there are measurements."""
        declared = [Unknown.declared(*item) for item in self._text.get("unknowns", {}).items()]
        self.estimates, self._names_to_find = dict(estimates or {}), [u.name for u in declared]
        self.unknowns = tuple(self._names_to_find) if estimates is None else ()
        self.to_fit = {} if estimates is None else {own.name: own for own in declared}
        for unknown in declared:
            if unknown.arguments and estimates is None:
                raise ProblemError(f"The unknown '{unknown.label}' needs measurements; add 'data'.")
        if estimates is not None and not declared:
            raise ProblemError("'data' needs 'unknowns' to fit, as in unknowns: {k: 1}.")

    def _read_data(self, parameters: dict[str, Any], sources: dict[str, Any]) -> None:
        for key in sources.keys() & parameters.keys():
            raise ProblemError(f"'{key}' is declared twice; rename one of them.")
        # From Python, arrays and callables may stand under either key.
        parameters |= {key: sources.pop(key) for key in list(sources) if callable(sources[key])}
        sources |= {k: parameters.pop(k) for k, v in list(parameters.items()) if is_array(v)}
        self.parameters = {key: as_parameter(value) for key, value in parameters.items()}
        arguments = [*(axis.name for axis in self.axes), *self._declared]
        self.tables = {key: as_table(key, source, arguments) for key, source in sources.items()}

    def _open_scope(self) -> None:
        """The user's names, and those of the real fields that stand for them."""
        names = (*self._declared, *self.unknowns)
        narrow: dict[str, list[Symbol]] = {name: [] for name in self.unknowns}
        for name, line in zip(self._declared, self._text["fields"], strict=True):
            own = list(map(Symbol, re.findall(NAME, line)[1:]))
            if own and set(own) != set(self.axes):
                if own != [Symbol("t")] or own[0] not in self.axes:
                    raise ProblemError(f"The field '{line}' must depend on all axes, or on t only.")
                narrow[name] = own
        texts = [self._text[key] for key in ("equations", "conditions")]
        texts += [list(self._text.get(key, {}).values()) for key in ("guess", "exact", "unknowns")]
        texts += [[value for value in self.parameters.values() if isinstance(value, str)]]
        taken = (
            *names,
            *self.to_fit,
            *self.parameters,
            *self.tables,
            *(axis.name for axis in self.axes),
        )
        is_complex = "i" not in taken and any(re.search(r"\bi\b", t) for own in texts for t in own)
        self._parts = {name: part_names(name) if is_complex else (name,) for name in names}
        self.fields = tuple(part for name in names for part in self._parts[name])
        self._scope = Scope(
            self.axes, list(map(Symbol, names)), number=self.number, is_complex=is_complex
        )
        self._scope.narrow = {Symbol(name): own for name, own in narrow.items()}
        self._real = Scope(self.axes, list(map(Symbol, self.fields)))
        self._real.narrow = {
            Symbol(p): own for name, own in narrow.items() for p in self._parts[name]
        }
        self._split = Splitter(self._scope.fields if is_complex else (), self.derivative)

    def derivative(self, expression: Expr, axis: Symbol) -> Expr:
        """What the text d(expression, axis) stands for."""
        return self._real.derivative(expression, axis)

    def real_expression(self, text: str) -> Expr:
        """A text without values and integrals."""
        real, imaginary = self._split(refuse_delta(parse(text, self._scope)))
        if imaginary != 0:
            raise ProblemError("a real number is needed here")
        return real

    def evaluate(self, expressions: Any, values: Mapping[Any, Any]) -> list[Any]:
        """Evaluate expressions with the parameters filled in: in torch if any value is a tensor."""
        like = next((v for v in values.values() if isinstance(v, torch.Tensor)), None)
        inside = values.get(INSIDE, {})
        key = tuple(expressions), tuple(values), tuple(inside), like is not None
        program = self.programs.get(key)
        if program is None:
            if len(self.programs) > MOST_PROGRAMS:
                self.programs.clear()
            formulas = self._varying_formulas(values, use_torch=key[3])
            program = self.programs[key] = Program(*key[:3], self.constants.get, formulas, key[3])
        return program([*values.values(), *inside.values()], like)

    def _varying_formulas(self, inputs: Iterable[Any], use_torch: bool) -> dict[Symbol, Expr]:
        """Those that follow from an input, or in torch from anything that may have a gradient."""
        varying, found = self.constants.keys() & inputs, {}
        if use_torch:
            constants = self.constants.items()
            varying |= {k for k, v in constants if callable(v) or isinstance(v, torch.Tensor)}
        for symbol, formula in self.formulas.items() if varying else ():
            if symbol not in varying and formula.free_symbols & varying:
                found[symbol] = formula
                varying.add(symbol)
        return found

    def __getstate__(self) -> dict[str, Any]:
        """A copy may get other constants, so it compiles its own programs."""
        return vars(self) | {"programs": {}}

    def _check_names(self, axes: list[str]) -> None:
        if not axes or len(set(axes) - {"t"}) > MAX_AXES:
            raise ProblemError(
                f"'domain' needs 1 to {MAX_AXES} axes, as in domain: {{x: [0, 1]}}, and may have t "
                "beside them."
            )
        if not 1 <= len(self._declared) <= MAX_FIELDS:
            raise ProblemError(f"'fields' needs 1 to {MAX_FIELDS} names, as in fields: [u].")
        names = [*axes, *self._declared, *self._names_to_find, *self.parameters, *self.tables]
        for name in names:
            if not re.fullmatch(NAME, name) or name in ("at", "and", "or"):
                raise ProblemError(f"'{name}' cannot be a name; use letters, digits and '_'.")
            if names.count(name) > 1:
                raise ProblemError(f"'{name}' is declared twice; rename one of them.")

    def _declare_parameters(self) -> None:
        functions: dict[str, list[str]] = {}
        self._scope.functions = functions
        for key, table in self.tables.items():
            functions[key] = [""] * (len(table) - 1)
            self.constants[Symbol(key)] = partial(interpolate, table)
        texts = {}
        for key, value in self.parameters.items():
            if callable(value):
                functions[key] = argument_names(value)
                self.constants[Symbol(key)] = _as_function(key, value)
            elif is_scalar_tensor(value):
                self._scope.names[key] = Symbol(key)
                self.constants[Symbol(key)] = value.clone()  # an optimiser changes it in place
            else:
                texts[key] = str(value)
        for name, unknown in self.to_fit.items():
            if unknown.arguments:
                self._declare_unknown_function(unknown, functions)
            else:
                texts[name] = unknown.guess
        for key in _in_dependency_order(texts):
            with quoting(f"{key}: {texts[key]}"):
                self._scope.names[key] = self._declared_as(key, parse(texts[key], self._scope))

    def _declared_as(self, key: str, expression: Expr) -> Expr:
        """What a parameter's name stands for: itself if it is a constant, else its expression."""
        if expression.has(*self.axes, *self._scope.fields):
            if key in self.to_fit:
                raise ProblemError(
                    f"a constant's guess is a number; or declare {key}({self.axes[0]})"
                )
            return expression
        real, imaginary = self._split(expression)
        parts = {Symbol(key): real} | ({Symbol(f"im({key})"): imaginary} if imaginary != 0 else {})
        if key in self.to_fit:
            self.constants[Symbol(key)] = self.estimates.get(key, self._value(expression))
            return Symbol(key)
        for symbol, part in parts.items():
            self.constants[symbol] = self._value(part)
            if part.free_symbols - {PI}:
                self.formulas[symbol] = part
        return Symbol(key) + (IMAGINARY * Symbol(f"im({key})") if imaginary != 0 else 0)

    def _declare_unknown_function(self, unknown: Unknown, functions: dict[str, list[str]]) -> None:
        known = [*(axis.name for axis in self.axes), *self.fields]
        for name in set(unknown.arguments) - set(known):
            raise ProblemError(
                f"'{name}' in the unknown '{unknown.label}' is no axis and no real field. "
                f"{suggestion(name, known)}"
            )

        def first_guess(*arguments: Array) -> Array:
            names = list(map(Symbol, unknown.arguments))
            with quoting(f"{unknown.label}: {unknown.guess}"):
                guess = self.real_expression(unknown.guess)
                allowed = {*names, *self.constants} - set(map(Symbol, self.to_fit))
                if not guess.free_symbols <= allowed or guess.has(D):
                    raise ProblemError("the guess may hold only its own arguments and parameters")
            values = self.evaluate([guess], dict(zip(names, arguments, strict=True)))[0]
            return values + np.zeros(np.broadcast_shapes(*map(np.shape, arguments)))

        functions[unknown.name] = list(unknown.arguments)
        self.constants[Symbol(unknown.name)] = self.estimates.get(unknown.name, first_guess)

    def number(self, expression: Expr) -> float:
        """The value of a constant that says where something is."""
        self.placing |= expression.free_symbols
        return self._value(expression)

    def _value(self, expression: Expr) -> float:
        if expression.has(*self.axes, *self._scope.fields):
            raise ProblemError("a constant is needed here")
        real, imaginary = self._split(refuse_delta(expression))
        if imaginary != 0:
            raise ProblemError("a real number is needed here")
        value = float(self.evaluate([real], {})[0])
        if not math.isfinite(value):
            raise ProblemError("the value is not finite")
        return value

    def origins(self, symbols: Iterable[Symbol]) -> set[Symbol]:
        """Some symbols, and the constants from which they follow."""
        found = set(symbols)
        for symbol, formula in reversed(self.formulas.items()):
            if symbol in found:
                found |= formula.free_symbols
        return found

    @property
    def tensors(self) -> dict[str, list[torch.Tensor]]:
        """By parameter, the user's tensors and weights that ask for a gradient."""
        found = {}
        for key, value in self.parameters.items():
            own = list(value.parameters()) if isinstance(value, nn.Module) else [value]
            found[key] = [part for part in own if getattr(part, "requires_grad", False)]
        return {key: own for key, own in found.items() if own}

    @property
    def zero_tensors(self) -> list[Symbol]:
        """The constants that are zero, and that follow from a tensor with a gradient."""
        varied = set(map(Symbol, self.tensors))
        zeros = [k for k, v in self.constants.items() if not callable(v) and v == 0]
        return [symbol for symbol in zeros if self.origins([symbol]) & varied]

    def set_constants(self, values: Mapping[str, Any]) -> None:
        """Change numbers and functions in place, with all that follows from them."""
        for key, value in values.items():
            if callable(value):
                value = value if key in self.to_fit else _as_function(key, value)
            self.constants[Symbol(key)] = value.clone() if is_scalar_tensor(value) else value
        for symbol, formula in self.formulas.items():
            with quoting(f"{symbol}: {formula}"):
                self.constants[symbol] = self._value(formula)

    def _interval(self, axis: str, ends: Any) -> tuple[float, float]:
        with quoting(f"{axis}: {ends}"):
            if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
                raise ProblemError("an axis needs two ends, as in [0, 1]")
            low, high = (self.number(parse(str(as_number(end)), self._scope)) for end in ends)
            if not low < high:
                raise ProblemError("the lower end must come first and be less than the upper")
        return low, high

    def plain_point(self) -> Array:
        """A point of no special place in the box."""
        return np.array(self.box.lower) + np.array(self.box.lengths) / math.e
