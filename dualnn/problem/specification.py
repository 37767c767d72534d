"""A problem as its user states it: validated names, equations and conditions."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any, Self

import numpy as np
import sympy
import torch
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.geometry.box import Box
from dualnn.geometry.polynomials import Array
from dualnn.problem.complex_parts import Splitter, part_names
from dualnn.problem.conditions import periodic_axes, read_conditions, residual_of
from dualnn.problem.evolution import evolution_axis
from dualnn.problem.expressions import (
    IMAGINARY,
    D,
    Delta,
    Given,
    IntegralAlong,
    Value,
    evaluate,
)
from dualnn.problem.given import argument_names, as_table, call, interpolate, is_array
from dualnn.problem.localisation import LocalProblem
from dualnn.problem.parser import NAME, normalise, parse
from dualnn.problem.places import Domain
from dualnn.problem.reading import read_problem_file
from dualnn.problem.scope import PI, Scope, suggestion
from dualnn.problem.sources import Source, with_marked_sources
from dualnn.problem.statements import Statement, quoting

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
    "unknowns",
)
MAX_AXES = 3
MAX_FIELDS = 50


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
        unknowns: Mapping[str, Any] | None = None,
        name: str = "problem",
    ) -> None:
        self.name = str(name)
        intervals = _mapping(domain, "domain")
        self._text: dict[str, Any] = {
            "fields": _field_lines(_lines(fields, "fields")),
            "equations": _lines(equations, "equations"),
            "conditions": _lines(conditions, "conditions"),
            "guess": _texts(guess, "guess"),
            "exact": _texts(exact, "exact"),
        }
        optional = {
            "outputs": _texts(outputs, "outputs"),
            "tol_fields": _lines(tol_fields, "tol_fields"),
            "unknowns": _texts(unknowns, "unknowns"),
        }
        self._text |= {key: value for key, value in optional.items() if value}
        self.axes = tuple(Symbol(axis) for axis in intervals)
        self.unknowns = tuple(optional["unknowns"])
        self._declared = tuple(line.split("(")[0].strip() for line in self._text["fields"])
        self._read_data(_mapping(parameters, "parameters"), _mapping(tables, "tables"))
        self._check_names(list(intervals))
        self.constants: dict[Symbol, Any] = {PI: math.pi}
        self._open_scope()
        self._declare_parameters()
        lower, upper = zip(*(self._interval(*item) for item in intervals.items()), strict=True)
        self.box = Box(tuple(intervals), lower, upper)
        self._text["domain"] = {a: [_plain(end) for end in ends] for a, ends in intervals.items()}
        self._read_statements()
        self._exact = self._known(self._text["exact"])
        guesses = self._known(self._text.get("unknowns", {}) | self._text["guess"])
        self.guess = {Symbol(key): expression for key, expression in guesses.items()}
        self.guess |= self._first_mode()
        self.tol_fields = self._covered(self._text.get("tol_fields", []))
        self.outputs = {
            k: self._output(k, text) for k, text in self._text.get("outputs", {}).items()
        }

    def _read_data(self, parameters: dict[str, Any], sources: dict[str, Any]) -> None:
        for key in sources.keys() & parameters.keys():
            raise ProblemError(f"'{key}' is declared twice; rename one of them.")
        # From Python, arrays and callables may stand under either key.
        parameters |= {key: sources.pop(key) for key in list(sources) if callable(sources[key])}
        sources |= {k: parameters.pop(k) for k, v in list(parameters.items()) if is_array(v)}
        self.parameters = {key: _as_parameter(value) for key, value in parameters.items()}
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
            self.axes, list(map(Symbol, names)), number=self._number, is_complex=is_complex
        )
        self._scope.narrow = {Symbol(name): own for name, own in narrow.items()}
        self._real = Scope(self.axes, list(map(Symbol, self.fields)))
        self._real.narrow = {
            Symbol(p): own for name, own in narrow.items() for p in self._parts[name]
        }
        self._split = Splitter(self._scope.fields if is_complex else (), self.derivative)

    def _read_statements(self) -> None:
        """Parse the equations and conditions, and restate them as real and local ones."""
        self.periodic = periodic_axes(self._text["conditions"], self.box)
        domain = Domain(
            self.box, tuple(self._scope.space), tuple(self.axes[j] for j in self.periodic)
        )
        scope, equations = replace(self._scope, domain=domain), []
        for line in self._text["equations"]:
            with quoting(line):
                equations.append(Statement(line, residual_of(line, scope)))
        self._check_equations(equations)
        conditions = read_conditions(self._text["conditions"], scope, domain)
        self.sources: dict[Symbol, Source] = {}
        equations = [self._with_sources(part, domain) for part in self._real_parts(equations)]
        conditions = self._real_parts(conditions)
        for condition in conditions:
            with quoting(condition.text):
                self._check_condition(condition)
        local = LocalProblem(domain, self._real, equations, conditions, self.sources)
        local.restate([Symbol(p) for name in self.unknowns for p in self._parts[name]], self._gain)
        self.equations, self.conditions = tuple(local.equations), tuple(local.conditions)
        self.gauges, self._real.fields = tuple(local.gauges), local.fields
        self.fields = tuple(field.name for field in local.fields)

    def _check_equations(self, equations: Sequence[Statement]) -> None:
        if len(equations) != len(self._declared):
            raise ProblemError(
                f"There are {len(equations)} equations for {len(self._declared)} fields; "
                "give one equation for each field."
            )
        of_time = [field for field, axes in self._scope.narrow.items() if axes]
        own = [
            e
            for e in equations
            if not set(self._scope.free_axes(e.residual)) & set(self._scope.space)
        ]
        for field in of_time:
            if len(own) != len(of_time) or not any(e.residual.has(field) for e in own):
                raise ProblemError(
                    f"{field}(t) needs an equation of its own that holds it and depends on t only; "
                    "take other fields there by integral(...) or value(... at ...)."
                )

    def _check_condition(self, condition: Statement) -> None:
        _refuse_delta(condition.residual)
        fields = condition.residual.free_symbols & set(self._real.fields)
        if fields and all(self._real.narrow.get(field) for field in fields):
            at_time = condition.side and self.box.axes[condition.side[0]] == "t"
            if not at_time or set(self._real.free_axes(condition.residual)) & set(self._real.space):
                raise ProblemError("a field of time only takes just an initial value, a constant")

    def _real_parts(self, statements: Sequence[Statement]) -> list[Statement]:
        found = []
        for statement in statements:
            with quoting(statement.text):
                parts = [part for part in self._split(statement.residual) if part != 0]
                if not all(part.has(*self._real.fields) for part in parts):
                    raise ProblemError("it sets a real quantity to a complex value")
            found += [replace(statement, residual=part) for part in parts]
        return found

    def _with_sources(self, equation: Statement, domain: Domain) -> Statement:
        with quoting(equation.text):
            residual, sources = with_marked_sources(
                equation.residual, self._real, domain, self._number
            )
        self.sources |= sources
        self.constants |= {mark: 1 / self.box.lengths[s.axis] for mark, s in sources.items()}
        return replace(equation, residual=residual)

    def _gain(self, expression: Expr, field: Symbol) -> float:
        """How much an expression changes when a field changes by one over the box's lengths."""
        lengths = dict(zip(self.axes, self.box.lengths, strict=True))
        flat = expression.replace(D, lambda inner, axis: inner / lengths[axis])
        flat = flat.replace(IntegralAlong, lambda inner, axis: inner * lengths[axis])
        flat = flat.replace(Value, lambda inner, *_: inner)
        point = dict(zip(self.axes, self._plain_point(), strict=True))
        point |= dict.fromkeys(self._real.fields, np.float64(1))
        slopes = self.evaluate([term.diff(field) for term in sympy.Add.make_args(flat)], point)
        return float(np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)).sum())

    def _first_mode(self) -> dict[Symbol, Expr]:
        """A guess for an eigenproblem that has none, since Newton's method cannot start from zero.

        It is a lopsided bump, in which every mode has a share.
        """
        zero = dict.fromkeys(self._real.fields, sympy.S.Zero)
        stated = [e.residual for e in self.equations[: len(self.shown)]]
        left = [e.xreplace(dict.fromkeys(e.atoms(D), sympy.S.Zero)).xreplace(zero) for e in stated]
        values = [
            c.residual.xreplace(zero)
            for c in self.conditions
            if c.residual.free_symbols & set(zero) <= set(map(Symbol, self.shown))
            and not c.residual.has(D)
        ]
        if not self.unknowns or self._text["guess"] or any(own != 0 for own in (*left, *values)):
            return {}
        units = [
            (a - low) / n
            for a, low, n in zip(self.axes, self.box.lower, self.box.lengths, strict=True)
        ]
        bump = sympy.Mul(*(s * (1 - s) * (1 + 4 * s) for s in units))
        return dict.fromkeys(map(Symbol, self.shown), bump)

    def _plain_point(self) -> Array:
        """A point of no special place in the box."""
        return np.array(self.box.lower) + np.array(self.box.lengths) / math.e

    @property
    def shown(self) -> tuple[str, ...]:
        """The real fields that stand for the declared ones. In `fields`, the unknown constants
        and the fields for integrals and values follow them."""
        return tuple(part for name in self._declared for part in self._parts[name])

    @property
    def complex_pairs(self) -> int:
        """So many pairs of a real and an imaginary part come first in `fields`."""
        return len(self._parts) if self._scope.is_complex else 0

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
        return evolution_axis(self.axes, self._real.fields, residuals, sides, self._at_start)

    def _at_start(self, coefficient: Expr, axis: int) -> float:
        """A coefficient's value at a point of no special place on an axis's lower face."""
        point = self._plain_point()
        point[axis] = self.box.lower[axis]
        try:
            return float(self.evaluate([coefficient], dict(zip(self.axes, point, strict=True)))[0])
        except ProblemError:  # a callable that a checkpoint has not kept
            return 1.0

    def derivative(self, expression: Expr, axis: Symbol) -> Expr:
        """What the text d(expression, axis) stands for."""
        return self._real.derivative(expression, axis)

    def expression(self, text: str) -> tuple[Expr, Expr]:
        """The real and the imaginary part of a text, which may hold values and integrals."""
        time = self.box.axes.index("t") if "t" in self.box.axes else self.time
        space = tuple(axis for index, axis in enumerate(self.axes) if index != time)
        domain = Domain(self.box, space, tuple(self.axes[index] for index in self.periodic))
        with quoting(text):
            return self._split(_refuse_delta(parse(text, replace(self._scope, domain=domain))))

    def free_axes(self, expression: Expr) -> list[str]:
        """The axes on which such an expression still depends."""
        return [axis.name for axis in self._real.free_axes(expression)]

    def _output(self, key: str, text: str) -> Expr:
        if not re.fullmatch(NAME, key):
            raise ProblemError(f"'{key}' cannot be an output's name; use letters, digits and '_'.")
        expression, imaginary = self.expression(text)
        if imaginary != 0:
            raise ProblemError(
                f"The output '{key}' is complex; take its re(...), im(...) or abs(...)."
            )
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
            if name not in self._parts:
                raise ProblemError(
                    f"'{name}' in tol_fields is no field. {suggestion(name, self._parts)}"
                )
        return tuple(part for name in names or self._parts for part in self._parts[name])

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
                    self.constants[Symbol(key)], expression = self._number(real), Symbol(key)
                    if imaginary != 0:
                        self.constants[Symbol(f"im({key})")] = self._number(imaginary)
                        expression += IMAGINARY * Symbol(f"im({key})")
                self._scope.names[key] = expression

    def _number(self, expression: Expr) -> float:
        if expression.has(*self.axes, *self._scope.fields):
            raise ProblemError("a constant is needed here")
        real, imaginary = self._split(_refuse_delta(expression))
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
            low, high = (self._number(parse(str(_plain(end)), self._scope)) for end in ends)
            if not low < high:
                raise ProblemError("the lower end must come first and be less than the upper")
        return low, high

    def _known(self, texts: Mapping[str, str]) -> dict[str, Expr]:
        """Given fields or their derivatives, under the names of their real parts."""
        found: dict[str, Expr] = {}
        for key, text in texts.items():
            with quoting(f"{key}: {text}"):
                fields = self._scope.lookup(key).free_symbols & set(self._scope.fields)
                if len(fields) != 1:
                    raise ProblemError("the key must be a field or one of its derivatives")
                expression, name = _refuse_delta(parse(text, self._scope)), fields.pop().name
                if expression.has(*self._scope.fields):
                    raise ProblemError("it cannot refer to a field")
                names = [part + key.removeprefix(name) for part in self._parts[name]]
                found |= dict(zip(names, self._split(expression), strict=False))
        return found


def _refuse_delta(expression: Expr) -> Expr:
    if expression.has(Delta):
        raise ProblemError("delta(...) may stand only in an equation, as a source")
    return expression


def _texts(value: Any, key: str) -> dict[str, str]:
    return {name: str(_as_parameter(text)) for name, text in _mapping(value, key).items()}


def _field_lines(lines: list[str]) -> list[str]:
    """YAML cuts `[u(x, t), R(t)]` at every comma."""
    found: list[str] = []
    for line in lines:
        if found and found[-1].count("(") > found[-1].count(")"):
            found[-1] += f", {line}"
        else:
            found.append(line)
    return found


def _as_parameter(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return f"{value.real} + {value.imag}*i" if isinstance(value, complex) else value


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, torch.Tensor | np.generic) else value
