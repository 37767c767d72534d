"""The elementary functions, as nodes that SymPy differentiates but never rewrites.

SymPy's own would turn exp(1000 − t) into e¹⁰⁰⁰ exp(−t), which overflows, and atan(1/0) into an
interval. NumPy and torch evaluate them by name, and `intervals` encloses them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr


def in_numpy(name: str) -> Callable[[Any], Any]:
    if hasattr(np, name):
        return getattr(np, name)
    return lambda values: getattr(torch, name)(torch.tensor(values, dtype=torch.float64)).numpy()


class Elementary(sympy.Function):
    """A function of one argument, whose derivative is `slope`."""

    nargs = 1
    slope: Callable[[Expr], Expr]

    @classmethod
    def eval(cls, argument: Expr) -> Expr | None:
        """A number is folded in floating point, where too large a value overflows at once."""
        if not argument.is_Number:
            return None
        with np.errstate(all="ignore"):
            value = float(in_numpy(cls.__name__)(np.float64(argument)))
        return sympy.Integer(value) if value in (0, 1) else sympy.Float(value)

    def fdiff(self, argindex: int = 1) -> Expr:
        return type(self).slope(self.args[0])


FUNCTIONS: dict[str, type[Elementary]] = {}


def _define(name: str, slope: Callable[[Expr], Expr]) -> Any:
    FUNCTIONS[name] = type(name, (Elementary,), {"slope": slope, "__module__": __name__})
    return FUNCTIONS[name]


sin: Any = _define("sin", lambda x: cos(x))
cos: Any = _define("cos", lambda x: -sin(x))
tan: Any = _define("tan", lambda x: 1 + tan(x) ** 2)
asin: Any = _define("asin", lambda x: 1 / sympy.sqrt(1 - x**2))
acos: Any = _define("acos", lambda x: -1 / sympy.sqrt(1 - x**2))
atan: Any = _define("atan", lambda x: 1 / (1 + x**2))
sinh: Any = _define("sinh", lambda x: cosh(x))
cosh: Any = _define("cosh", lambda x: sinh(x))
tanh: Any = _define("tanh", lambda x: 1 - tanh(x) ** 2)
exp: Any = _define("exp", lambda x: exp(x))
log: Any = _define("log", lambda x: 1 / x)
erf: Any = _define("erf", lambda x: 2 / math.sqrt(math.pi) * exp(-(x**2)))
erfc: Any = _define("erfc", lambda x: -2 / math.sqrt(math.pi) * exp(-(x**2)))
