"""The names that a text may use, and what they stand for."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.language.complex_parts import Splitter, part_names
from dualnn.language.expressions import (
    IMAGINARY,
    NONLOCAL,
    D,
    Delta,
    Given,
    Imaginary,
    Modulus,
    free_names,
    outermost,
    refuse_delta,
    rough_along,
)
from dualnn.language.locations import Layout
from dualnn.language.parsing.spelling import NAME_HINTS

MAX_ORDER = 4
MAX_TIME_ORDER = 2

PI = Symbol("pi")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    words = sorted(known)
    near = difflib.get_close_matches(word, words, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Known: {', '.join(words) or 'none'}."


@dataclass(frozen=True, eq=False)
class Scope:
    """The names that text may use. `functions` gives each table's or callable's arguments.

    With a `layout`, it may hold values and integrals. On a face, there is also its outward
    `normal`. The `narrow` fields depend on fewer axes than all.
    """

    axes: tuple[Symbol, ...] = ()
    fields: tuple[Symbol, ...] = ()
    names: Mapping[str, Expr] = field(default_factory=dict)
    functions: Mapping[str, Sequence[str]] = field(default_factory=dict)
    layout: Layout | None = None
    normal: Mapping[Symbol, int | Symbol] | None = None
    narrow: Mapping[Symbol, Sequence[Symbol]] = field(default_factory=dict)
    is_complex: bool = False

    @property
    def space(self) -> list[Symbol]:
        return [axis for axis in self.axes if axis.name != "t"]

    @property
    def fields_of_time(self) -> list[Symbol]:
        return [field for field, axes in self.narrow.items() if axes]

    def parts(self, names: Iterable[str]) -> tuple[str, ...]:
        """The real fields that stand for some declared ones."""
        return tuple(p for n in names for p in (part_names(n) if self.is_complex else [n]))

    @cached_property
    def real(self) -> "Scope":
        """The same axes, with the real fields."""
        fields = self.parts(field.name for field in self.fields)
        narrow = {Symbol(p): axes for f, axes in self.narrow.items() for p in self.parts([f.name])}
        return Scope(self.axes, tuple(map(Symbol, fields)), narrow=narrow)

    def split(self, expression: Expr) -> tuple[Expr, Expr]:
        """The real and the imaginary part, in the real fields."""
        return Splitter(self.fields if self.is_complex else (), self.real.derivative)(expression)

    def as_real(self, expression: Expr) -> Expr:
        real, imaginary = self.split(refuse_delta(expression))
        if imaginary != 0:
            raise ProblemError("a real number is needed here")
        return real

    def constant(self, expression: Expr) -> Expr:
        """An expression that must be a real constant."""
        if expression.has(*self.axes, *self.fields):
            raise ProblemError("a constant is needed here")
        return self.as_real(expression)

    def varies_in_space(self, expression: Expr) -> bool:
        return any(axis.name != "t" for axis in self.free_axes(expression))

    def free_axes(self, expression: Expr) -> list[Symbol]:
        """The axes on which an expression still depends."""
        names = free_names(expression, {f: self.narrow.get(f, self.axes) for f in self.fields})
        return [axis for axis in self.axes if axis in names]

    def derivative(self, expression: Expr, axis: Symbol) -> Expr:
        """d(expression, axis), in one canonical form wherever it is a sum of plain derivatives."""
        self._check_differentiable(expression, axis)
        if expression.has(Imaginary, Modulus):  # it is carried out on the parts
            return D(expression, axis)
        if not expression.has(*self.fields):
            if rough_along(expression, axis):
                raise ProblemError(
                    "data that may jump cannot be differentiated alone; "
                    "use the divergence form d(k*u_x, x)"
                )
            return expression.diff(axis)
        result = sympy.S.Zero
        for term in sympy.Add.make_args(expression):
            factor, inner = term.as_independent(*self.axes, *self.fields, as_Add=False)
            along = [axis]
            while isinstance(inner, D):
                inner, step = inner.args
                along.append(step)
            if inner not in self.fields:
                return D(expression, axis)
            in_time = sum(step.name == "t" for step in along)
            if in_time > MAX_TIME_ORDER or len(along) - in_time > MAX_ORDER:
                raise ProblemError(
                    f"derivatives are supported to order {MAX_ORDER} in space and "
                    f"{MAX_TIME_ORDER} in time; introduce a field for a lower derivative"
                )
            for step in sorted(along, key=lambda step: (step.name == "t", self.axes.index(step))):
                inner = D(inner, step)
            result += factor * inner
        return result

    def _check_differentiable(self, expression: Expr, axis: Symbol) -> None:
        if any(axis in self.free_axes(n) for n in outermost(expression, NONLOCAL)):
            raise ProblemError("put the derivative inside, as in integral(u_t)")
        if expression.has(Delta):
            raise ProblemError("delta(...) cannot be differentiated")

    def lookup(self, name: str) -> Expr:
        declared = {symbol.name: symbol for symbol in (*self.axes, *self.fields)}
        built_in = {"pi": PI, "π": PI, "e": sympy.Float(math.e), "i": IMAGINARY}
        declared = {**built_in, **declared, **self.names}
        if name in declared and name not in self.functions:
            return declared[name]
        if name in self.functions:
            arguments = list(map(Symbol, self.functions[name]))
            if not set(arguments) <= {*self.axes, *self.fields}:
                raise ProblemError(f"give '{name}' its arguments, as in {name}({self.axes[0]})")
            return Given(Symbol(name), *arguments)
        axes = sorted(self.axes, key=lambda axis: -len(axis.name))
        pattern = "|".join(re.escape(axis.name) for axis in axes)
        for symbol in self.fields:
            if match := re.fullmatch(rf"{re.escape(symbol.name)}_((?:{pattern})+)", name[:60]):
                result: Expr = symbol
                for step in re.findall(pattern, match[1]):
                    result = self.derivative(result, Symbol(step))
                return result
        if (along_normal := self._normal(name)) is not None:
            return along_normal
        hint = NAME_HINTS.get(name) or suggestion(name, declared)
        raise ProblemError(f"unknown name '{name}'. {hint}")

    def _normal(self, name: str) -> Expr | None:
        """A component of the normal, as n_x, or a field's derivative along it, as u_n."""
        components = {f"n_{axis}": axis for axis in self.axes}
        derivatives = {f"{field}_n": field for field in self.fields}
        if name not in components and name not in derivatives:
            return None
        if self.normal is None:
            raise ProblemError(f"'{name}' has a meaning only on one face of the boundary in space")
        if name in components:
            return sympy.S.One * self.normal.get(components[name], 0)
        return sympy.Add(
            *(n * self.derivative(derivatives[name], x) for x, n in self.normal.items() if n != 0)
        )
