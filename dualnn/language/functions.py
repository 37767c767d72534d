"""The elementary functions, as nodes that SymPy differentiates but never rewrites.

SymPy's own would turn exp(1000 − t) into e¹⁰⁰⁰ exp(−t), which overflows, and atan(1/0) into an
interval. NumPy and torch evaluate them by name, and `intervals` encloses them.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import sympy
import torch
from sympy import Expr


def in_numpy(name: str) -> Callable[[Any], Any]:
    if name.startswith("bessel"):
        return partial(_bessel, name[6], int(name[7:]))
    if hasattr(np, name):
        return getattr(np, name)
    return lambda values: getattr(torch, name)(torch.tensor(values, dtype=torch.float64)).numpy()


def in_torch(name: str) -> Callable[[Any], Any]:
    if name.startswith("bessel"):
        return partial(_bessel_in_torch, name[6], int(name[7:]))
    return getattr(torch, name)


def _bessel(kind: str, order: int, values: Any, derivative: int = 0) -> Any:
    from scipy import special  # slow to import, and seldom needed

    return getattr(special, f"{kind}vp")(order, values, derivative)


def _bessel_in_torch(kind: str, order: int, values: torch.Tensor) -> torch.Tensor:
    """torch has few orders, with few digits. This gives autograd the first derivative."""
    plain = values.detach().cpu().numpy()
    result = values.new_tensor(_bessel(kind, order, plain))
    if not values.requires_grad:
        return result
    return result + values.new_tensor(_bessel(kind, order, plain, 1)) * (values - values.detach())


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
floor: Any = _define("floor", lambda x: sympy.S.Zero)

_RECURRENCES = {"j": (1, -1), "y": (1, -1), "i": (1, 1), "k": (-1, -1)}
"""A Bessel function's derivative is the mean of the two neighbouring orders, with these signs."""


@cache
def bessel(kind: str, order: int) -> Any:
    """The Bessel function J, Y, I or K, in lower case, of a whole order from 0 on."""

    def slope(x: Expr) -> Expr:
        lower, higher = _RECURRENCES[kind]
        if order == 0:
            return higher * bessel(kind, 1)(x)
        return (lower * bessel(kind, order - 1)(x) + higher * bessel(kind, order + 1)(x)) / 2

    return type(f"bessel{kind}{order}", (Elementary,), {"slope": slope, "__module__": __name__})
