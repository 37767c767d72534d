"""A problem as its user states it: validated names, equations and conditions."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.geometry.box import Box, Side
from dualnn.geometry.polynomials import Array
from dualnn.problem.evolution import evolution_axis
from dualnn.problem.expressions import Given, evaluate, free_axes
from dualnn.problem.given import argument_names, as_table, call, interpolate, is_array
from dualnn.problem.parser import NAME, PI, Scope, normalise, parse, suggestion
from dualnn.problem.places import Domain
from dualnn.problem.reading import read_problem_file

KEYS = (
    "name",
    "domain",
    "fields",
    "parameters",
    "tables",
    "equations",
    "conditions",
    "guess",
    "exact",
    "outputs",
    "tol_fields",
)
MAX_AXES = 3
MAX_FIELDS = 50


@dataclass(frozen=True)
class Statement:
    """A line of the problem, as left side minus right side; a condition also has a face."""

    text: str
    residual: Expr
    side: Side | None = None


@contextmanager
def quoting(line: object) -> Iterator[None]:
    """Put the offending line in front of any ProblemError."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"In '{str(line)[:200]}': {error}") from None


def _mapping(value: Any, key: str) -> dict[str, Any]:
    if value is None or (isinstance(value, str) and not value):
        return {}
    if not isinstance(value, Mapping):
        raise ProblemError(f"'{key}' must map names to values, as in {key}: {{name: value}}.")
    return {normalise(str(name)): entry for name, entry in value.items()}


def _lines(value: Any, key: str) -> list[str]:
    lines = [value] if isinstance(value, str) and value else value or []
    if not isinstance(lines, Sequence) or not all(isinstance(line, str) for line in lines):
        raise ProblemError(f"'{key}' must be a list of text lines, not {str(value)[:200]}.")
    return [normalise(line) for line in lines]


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


class Specification:
    """Differential equations on a box, with their conditions, parsed but not yet derived."""

    def __init__(
        self,
        *,
        domain: Mapping[str, Sequence[Any]] | None = None,
        fields: Sequence[str] = (),
        equations: Sequence[str] = (),
        conditions: Sequence[str] = (),
        parameters: Mapping[str, Any] | None = None,
        tables: Mapping[str, Any] | None = None,
        guess: Mapping[str, Any] | None = None,
        exact: Mapping[str, Any] | None = None,
        outputs: Mapping[str, Any] | None = None,
        tol_fields: Sequence[str] | None = None,
        name: str = "problem",
    ) -> None:
        self.name = str(name)
        intervals = _mapping(domain, "domain")
        self.fields = tuple(_lines(fields, "fields"))
        self.parameters, sources = _mapping(parameters, "parameters"), _mapping(tables, "tables")
        self.parameters |= {
            k: v.item() for k, v in self.parameters.items() if isinstance(v, np.generic)
        }
        for key in sources.keys() & self.parameters.keys():
            raise ProblemError(f"'{key}' is declared twice; rename one of them.")
        # From Python, arrays and callables may stand under either key.
        self.parameters |= {
            key: sources.pop(key) for key in list(sources) if callable(sources[key])
        }
        sources |= {
            k: self.parameters.pop(k) for k, v in list(self.parameters.items()) if is_array(v)
        }
        self.tables = {
            key: as_table(key, source, list(intervals)) for key, source in sources.items()
        }
        self._check_names(list(intervals))
        self.axes = tuple(Symbol(axis) for axis in intervals)
        self.constants: dict[Symbol, Any] = {PI: math.pi}
        self._scope = Scope(self.axes, [Symbol(field) for field in self.fields])
        self._declare_parameters()
        lower, upper = zip(*(self._interval(*item) for item in intervals.items()), strict=True)
        self.box = Box(tuple(intervals), lower, upper)
        self.equations = tuple(self._statement(line) for line in _lines(equations, "equations"))
        if len(self.equations) != len(self.fields):
            raise ProblemError(
                f"There are {len(self.equations)} equations for {len(self.fields)} fields; "
                "give one equation for each field."
            )
        self._read_conditions(_lines(conditions, "conditions"))
        self._text: dict[str, Any] = {
            "domain": {axis: [_plain(end) for end in ends] for axis, ends in intervals.items()},
            "equations": _lines(equations, "equations"),
            "conditions": _lines(conditions, "conditions"),
            "guess": {key: str(text) for key, text in _mapping(guess, "guess").items()},
            "exact": {key: str(text) for key, text in _mapping(exact, "exact").items()},
        }
        self._exact = {key: self._known(key, text) for key, text in self._text["exact"].items()}
        self.guess = {
            Symbol(key): self._known(key, text) for key, text in self._text["guess"].items()
        }
        self.tol_fields = self._covered(_lines(tol_fields, "tol_fields"))
        texts = {key: str(text) for key, text in _mapping(outputs, "outputs").items()}
        self.outputs = {key: self._output(key, text) for key, text in texts.items()}
        self._text |= {"outputs": texts} if texts else {}
        self._text |= {"tol_fields": list(self.tol_fields)} if tol_fields else {}

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read a YAML problem file; tables are found relative to it."""
        path = Path(path)
        return cls.from_dict(read_problem_file(path), folder=path.parent, name=path.stem)

    @classmethod
    def from_dict(
        cls, mapping: Mapping[str, Any], folder: Path | None = None, name: str | None = None
    ) -> Self:
        """Build a problem from a problem file's keys."""
        for key in mapping:
            if key not in KEYS:
                raise ProblemError(f"Unknown key '{key}'. {suggestion(str(key), KEYS)}")
        tables = {
            key: Path(folder or ".") / rows if isinstance(rows, str) else rows
            for key, rows in _mapping(mapping.get("tables"), "tables").items()
        }
        return cls(**{"name": name or "problem", **mapping, "tables": tables})

    def to_dict(self) -> dict[str, Any]:
        """The problem as plain data, tables included. Callables are kept as they are."""
        return {
            "name": self.name,
            "fields": list(self.fields),
            "parameters": {key: _plain(value) for key, value in self.parameters.items()},
            "tables": {key: [row.tolist() for row in rows] for key, rows in self.tables.items()},
            **self._text,
        }

    def with_parameters(self, **values: Any) -> Self:
        """The same problem with some parameters changed."""
        for key in values:
            if key not in self.parameters:
                raise ProblemError(f"Unknown parameter '{key}'. {suggestion(key, self.parameters)}")
        return self.from_dict(self.to_dict() | {"parameters": self.parameters | values})

    @cached_property
    def time(self) -> int | None:
        """The axis to march along, all of whose conditions are initial ones: `t`, if it exists."""
        residuals = [equation.residual for equation in self.equations]
        sides = [condition.side for condition in self.conditions]
        return evolution_axis(self.axes, self._scope.fields, residuals, sides, self._at_start)

    def _at_start(self, coefficient: Expr, axis: int) -> float:
        """A coefficient's value at a point of no special place on an axis's lower face."""
        point = np.array(self.box.lower) + np.array(self.box.lengths) / math.e
        point[axis] = self.box.lower[axis]
        try:
            return float(self.evaluate([coefficient], dict(zip(self.axes, point, strict=True)))[0])
        except ProblemError:  # a callable that a checkpoint has not kept
            return 1.0

    def derivative(self, expression: Expr, axis: Symbol) -> Expr:
        """What the text d(expression, axis) stands for."""
        return self._scope.derivative(expression, axis)

    def expression(self, text: str) -> Expr:
        """What a text stands for, which may hold values and integrals."""
        time = self.box.axes.index("t") if "t" in self.box.axes else self.time
        space = tuple(axis for index, axis in enumerate(self.axes) if index != time)
        domain = Domain(self.box, space, tuple(self.axes[index] for index in self.periodic))
        with quoting(text):
            return parse(text, replace(self._scope, domain=domain, number=self._number))

    def free_axes(self, expression: Expr) -> list[str]:
        """The axes on which such an expression still depends."""
        return [axis.name for axis in free_axes(expression, self.axes, self._scope.fields)]

    def _output(self, key: str, text: str) -> Expr:
        if not re.fullmatch(NAME, key):
            raise ProblemError(f"'{key}' cannot be an output's name; use letters, digits and '_'.")
        expression = self.expression(text)
        times = ["t"] if self.time is None else [self.box.axes[self.time]]
        for axis in self.free_axes(expression):
            if axis not in times:
                raise ProblemError(
                    f"The output '{key}' still depends on {axis}; take its integral(...), or its "
                    f"value(... at {axis} = ...)."
                )
        return expression

    def _covered(self, names: list[str]) -> tuple[str, ...]:
        for name in names:
            if name not in self.fields:
                raise ProblemError(
                    f"'{name}' in tol_fields is no field. {suggestion(name, self.fields)}"
                )
        return tuple(names) or self.fields

    @property
    def has_exact(self) -> bool:
        return bool(self._exact)

    def exact_values(self, points: Array) -> dict[str, Array]:
        """The stated exact fields and their first derivatives at points (N, axes), each (N,)."""
        expressions = dict(self._exact)
        for key, expression in self._exact.items():
            if key in self.fields and not expression.has(Given):
                for axis in self.axes:
                    expressions.setdefault(f"{key}_{axis}", expression.diff(axis))
        values = self.evaluate(expressions.values(), dict(zip(self.axes, points.T, strict=True)))
        shape = np.zeros(len(points))
        return {key: value + shape for key, value in zip(expressions, values, strict=True)}

    def evaluate(self, expressions: Any, values: Mapping[Any, Any]) -> list[Any]:
        """Evaluate expressions with the parameters filled in: in torch if any value is a tensor."""
        tensor = next((v for v in values.values() if isinstance(v, torch.Tensor)), None)
        known = dict(self.constants)
        for symbol, value in known.items():
            if not callable(value):
                known[symbol] = (
                    np.float64(_plain(value))
                    if tensor is None
                    else torch.as_tensor(value, dtype=tensor.dtype, device=tensor.device)
                )
        known.update(values)
        with np.errstate(all="ignore"):
            return [evaluate(expression, known, tensor is not None) for expression in expressions]

    def _check_names(self, axes: list[str]) -> None:
        if not 1 <= len(axes) <= MAX_AXES:
            raise ProblemError(f"'domain' needs 1 to {MAX_AXES} axes, as in domain: {{x: [0, 1]}}.")
        if not 1 <= len(self.fields) <= MAX_FIELDS:
            raise ProblemError(f"'fields' needs 1 to {MAX_FIELDS} names, as in fields: [u].")
        names = [*axes, *self.fields, *self.parameters, *self.tables]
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
                    self.constants[Symbol(key)] = self._number(expression)
                    expression = Symbol(key)
                self._scope.names[key] = expression

    def _number(self, expression: Expr) -> float:
        if expression.has(*self.axes, *self._scope.fields):
            raise ProblemError("a constant is needed here")
        value = float(self.evaluate([expression], {})[0])
        if not math.isfinite(value):
            raise ProblemError("the value is not finite")
        return value

    def _interval(self, axis: str, ends: Any) -> tuple[float, float]:
        with quoting(f"{axis}: {ends}"):
            if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
                raise ProblemError("an axis needs two ends, as in [0, 1]")
            low, high = (self._number(parse(str(_plain(end)), self._scope)) for end in ends)
            if not low < high:
                raise ProblemError("the lower end must come first and be less than the upper")
        return low, high

    def _statement(self, line: str, equation: str | None = None) -> Statement:
        with quoting(line):
            sides = re.split(r"(?<![<>])=", line if equation is None else equation)
            if len(sides) != 2:
                raise ProblemError("write it with exactly one '='")
            residual = parse(sides[0], self._scope) - parse(sides[1], self._scope)
            if not residual.has(*self._scope.fields):
                raise ProblemError("no field appears in it")
        return Statement(line, residual)

    def _axis(self, name: str) -> int:
        if name not in self.box.axes:
            raise ProblemError(f"unknown axis '{name}'. {suggestion(name, self.box.axes)}")
        return self.box.axes.index(name)

    def _read_conditions(self, lines: list[str]) -> None:
        conditions, periodic = [], set()
        for line in lines:
            with quoting(line):
                if match := re.fullmatch(rf"periodic\s+in\s+({NAME})", line):
                    periodic.add(self._axis(match[1]))
                    continue
                match = re.fullmatch(rf"(.*)\sat\s+({NAME})\s*=(.*)", line, re.DOTALL)
                if not match:
                    raise ProblemError("write a condition as 'u = 1 at x = 0' or 'periodic in x'")
                axis = self._axis(match[2])
                place = self._number(parse(match[3], self._scope))
                end = Domain(self.box, (), ()).end_at(self.axes[axis], place)
                if end is None:
                    faces = " or ".join(self.box.label((axis, end)) for end in (0, 1))
                    raise ProblemError(f"a condition must lie on a face: {faces}")
            residual = self._statement(line, match[1]).residual
            conditions.append(Statement(line, residual, (axis, end)))
        self.conditions, self.periodic = tuple(conditions), tuple(sorted(periodic))

    def _known(self, key: str, text: str) -> Expr:
        with quoting(f"{key}: {text}"):
            if not self._scope.lookup(key).has(*self._scope.fields):
                raise ProblemError("the key must be a field or one of its derivatives")
            expression = parse(text, self._scope)
            if expression.has(*self._scope.fields):
                raise ProblemError("it cannot refer to a field")
        return expression


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, torch.Tensor | np.generic) else value
