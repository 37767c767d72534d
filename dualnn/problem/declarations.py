"""What a problem declares before it states anything: its box, fields, parameters and tables."""

import math
import re
from collections.abc import Mapping
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import torch
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.geometry.box import Box
from dualnn.geometry.polynomials import Array
from dualnn.problem.complex_parts import Splitter, part_names
from dualnn.problem.expressions import IMAGINARY, evaluate
from dualnn.problem.given import argument_names, as_table, call, interpolate, is_array
from dualnn.problem.keys import as_number, as_parameter
from dualnn.problem.parser import NAME, normalise, parse
from dualnn.problem.scope import PI, Scope
from dualnn.problem.sources import Source, refuse_delta
from dualnn.problem.statements import quoting

MAX_AXES = 3
MAX_FIELDS = 50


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


class Declarations:
    """The names of a problem, whose keys are in `text`, and the values that they stand for.

    Attributes:
        constants: by its symbol, each number, table and callable.
        fields: the names of the real fields.
        sources: the point sources, by the symbols that stand for them.
    """

    def __init__(
        self,
        text: dict[str, Any],
        intervals: dict[str, Any],
        parameters: dict[str, Any],
        tables: dict[str, Any],
    ) -> None:
        self._text, self.axes = text, tuple(Symbol(axis) for axis in intervals)
        self.unknowns = tuple(text.get("unknowns", ()))
        self._declared = tuple(line.split("(")[0].strip() for line in text["fields"])
        self._read_data(parameters, tables)
        self._check_names(list(intervals))
        self.constants: dict[Symbol, Any] = {PI: math.pi}
        self.sources: dict[Symbol, Source] = {}
        self._open_scope()
        self._declare_parameters()
        lower, upper = zip(*(self._interval(*item) for item in intervals.items()), strict=True)
        self.box = Box(tuple(intervals), lower, upper)
        text["domain"] = {a: [as_number(end) for end in ends] for a, ends in intervals.items()}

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
        taken = (*names, *self.parameters, *self.tables, *(axis.name for axis in self.axes))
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
        tensor = next((v for v in values.values() if isinstance(v, torch.Tensor)), None)
        known = dict(self.constants)
        for symbol, value in known.items():
            if not callable(value):
                known[symbol] = (
                    np.float64(as_number(value))
                    if tensor is None
                    else torch.as_tensor(value, dtype=tensor.dtype, device=tensor.device)
                )
        known.update(values)
        with np.errstate(all="ignore"):
            return [evaluate(expression, known, tensor is not None) for expression in expressions]

    def _check_names(self, axes: list[str]) -> None:
        if not 1 <= len(axes) <= MAX_AXES:
            raise ProblemError(f"'domain' needs 1 to {MAX_AXES} axes, as in domain: {{x: [0, 1]}}.")
        if not 1 <= len(self._declared) <= MAX_FIELDS:
            raise ProblemError(f"'fields' needs 1 to {MAX_FIELDS} names, as in fields: [u].")
        names = [*axes, *self._declared, *self.unknowns, *self.parameters, *self.tables]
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
                self.constants[Symbol(key)] = partial(call, key, value)
            elif isinstance(value, torch.Tensor) and value.ndim == 0 and value.isfinite():
                self._scope.names[key] = Symbol(key)
                self.constants[Symbol(key)] = value
            else:
                texts[key] = str(value)
        for key in _in_dependency_order(texts):
            with quoting(f"{key}: {texts[key]}"):
                expression = parse(texts[key], self._scope)
                if not expression.has(*self.axes, *self._scope.fields):
                    real, imaginary = self._split(expression)
                    self.constants[Symbol(key)], expression = self.number(real), Symbol(key)
                    if imaginary != 0:
                        self.constants[Symbol(f"im({key})")] = self.number(imaginary)
                        expression += IMAGINARY * Symbol(f"im({key})")
                self._scope.names[key] = expression

    def number(self, expression: Expr) -> float:
        if expression.has(*self.axes, *self._scope.fields):
            raise ProblemError("a constant is needed here")
        real, imaginary = self._split(refuse_delta(expression))
        if imaginary != 0:
            raise ProblemError("a real number is needed here")
        value = float(self.evaluate([real], {})[0])
        if not math.isfinite(value):
            raise ProblemError("the value is not finite")
        return value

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
