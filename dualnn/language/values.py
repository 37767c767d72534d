"""The numbers, tables and functions for which a problem's names stand."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from sympy import Expr, Symbol
from torch import nn

from dualnn.errors import ProblemError
from dualnn.geometry.shapes import Shape
from dualnn.language.compiler import INSIDE, Program, in_float64
from dualnn.language.data.given import ModuleFunction, Tabulated, argument_names, call
from dualnn.language.data.measurements import Measurements
from dualnn.language.expressions import Inside
from dualnn.language.statements import quoting

MOST_PROGRAMS = 2000
"""A solve compiles some hundreds. The texts that a user evaluates would add to them without end."""


@dataclass(frozen=True, eq=False)
class Values:
    """What a specification leaves open. A number may be an array, for a batch of problems.

    Attributes:
        parameters: as the user gave them, like the `tables` and the `measurements`.
        estimates: what a fit has found so far. Its other unknowns stand at their guesses.
        constants: by its symbol, the number or the function that each name stands for.
        formulas: the constants that follow from others, each after those that it uses.
        shapes: builds a shape from its text, for `inside(...)`.
    """

    parameters: Mapping[str, Any]
    tables: Mapping[str, Tabulated]
    estimates: Mapping[str, Any]
    constants: Mapping[Symbol, Any]
    formulas: Mapping[Symbol, Expr]
    measurements: Measurements | None = None
    shapes: Callable[[str], Shape] | None = None

    def with_constants(self, constants: Mapping[Symbol, Any]) -> "Values":
        """With further constants, on which no formula depends."""
        return replace(self, constants={**self.constants, **constants})

    def is_of_same_kind(self, key: str, value: Any) -> bool:
        """Whether a name means the same in a text with a new value: a number for a real number, or
        a callable for one with the same arguments."""
        if Symbol(key) in self.formulas or Symbol(key) not in self.constants:
            return False
        if key not in self.parameters:  # an unknown of a fit
            return True
        if callable(old := self.parameters[key]):
            return callable(value) and argument_names(value) == argument_names(old)
        is_number = type(value) in (int, float) and math.isfinite(value)
        return (is_number or is_scalar_tensor(value)) and Symbol(f"im({key})") not in self.constants

    def changed(self, values: Mapping[str, Any]) -> "Values":
        """With other values of some parameters or unknowns, and of all that follows from them."""
        parameters = {key: value for key, value in values.items() if key in self.parameters}
        estimates = {key: value for key, value in values.items() if key not in parameters}
        constants = {Symbol(key): as_constant(key, value) for key, value in parameters.items()}
        constants |= {Symbol(key): value for key, value in estimates.items()}
        results = self.evaluate(self.formulas, {k: in_float64(v) for k, v in constants.items()})
        for (symbol, formula), result in zip(self.formulas.items(), results, strict=True):
            with quoting(f"{symbol}: {formula}"):
                constants[symbol] = _finite(result)
        return replace(
            self,
            parameters={**self.parameters, **parameters},
            estimates={**self.estimates, **estimates},
            constants={**self.constants, **constants},
        )

    def evaluate(self, expressions: Iterable[Expr], inputs: Mapping[Any, Any]) -> list[Any]:
        """Values that broadcast with the constants: in torch if any input is a tensor.

        The `inputs` are arrays by axis, field or whole node. One for a constant overrides it.
        """
        like = None
        for value in inputs.values():
            if not isinstance(value, np.ndarray) and isinstance(value, torch.Tensor):  # quicker so
                like = value
                break
        inside, use_torch = inputs.get(INSIDE, {}), like is not None
        key = tuple(expressions), tuple(inputs), tuple(inside), use_torch
        if (program := self._programs.get(key)) is None:
            if len(self._programs) > MOST_PROGRAMS:
                self._programs.clear()
            formulas = self._varying_formulas(inputs, use_torch)
            program = self._programs[key] = Program(*key, self._constant, formulas)
        return program([*inputs.values(), *inside.values()], like)

    def number(self, constant: Expr) -> float:
        """The value of a real expression in the constants."""
        return _finite(self.evaluate([constant], {})[0])

    def check_shapes(self, expressions: Iterable[Expr]) -> None:
        """Refuse any `inside(...)` whose shape cannot be built."""
        for expression in expressions:
            for name in expression.atoms(Inside):
                self._constant(name)

    @cached_property
    def _programs(self) -> dict[Any, Program]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Programs cannot be pickled, and are soon compiled again."""
        return vars(self) | {"_programs": {}}

    def _constant(self, symbol: Symbol) -> Any:
        if isinstance(symbol, Inside) and self.shapes is not None:
            return self.shapes(symbol.text)
        return self.constants.get(symbol)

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

    def origins(self, symbols: Iterable[Symbol]) -> set[Symbol]:
        """Some symbols, and the constants from which they follow."""
        found = set(symbols)
        for symbol in reversed(list(self.formulas)):
            if symbol in found:
                found |= self.formulas[symbol].free_symbols
        return found

    @property
    def tensors(self) -> dict[str, list[torch.Tensor]]:
        """By parameter, the user's tensors and weights that ask for a gradient."""
        found = {}
        for key, value in self.parameters.items():
            parts = value.parameters() if isinstance(value, nn.Module) else [value]
            if tracked := [part for part in parts if getattr(part, "requires_grad", False)]:
                found[key] = tracked
        return found

    @property
    def zero_tensors(self) -> list[Symbol]:
        """The constants that are zero, and that follow from a tensor with a gradient."""
        tracked = set(map(Symbol, self.tensors))
        zeros = [k for k, v in self.constants.items() if not callable(v) and v == 0]
        return [symbol for symbol in zeros if self.origins([symbol]) & tracked]


def is_scalar_tensor(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and value.ndim == 0 and bool(value.isfinite())


def as_constant(key: str, value: Any) -> Any:
    """A parameter as expressions take it. An optimiser changes its tensors in place, so those
    are copied."""
    if isinstance(value, nn.Module):
        return ModuleFunction(key, value)
    if isinstance(value, torch.Tensor):
        return value.clone()
    return partial(call, key, value) if callable(value) else value


def _finite(value: Any) -> Any:
    if not np.isfinite(value).all():
        raise ProblemError("the value is not finite")
    return value if np.ndim(value) else float(value)
