"""Complex problems as real ones, with two fields `re(u)` and `im(u)` for each complex field u."""

import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.language.expressions import IMAGINARY, NONLOCAL, D, Imaginary, Modulus, Where, angle
from dualnn.language.functions import cos, cosh, exp, log, sin, sinh, tan, tanh

Pair = tuple[Expr, Expr]
"""A real and an imaginary part."""
ZERO, ONE = sympy.S.Zero, sympy.S.One
_PART = re.compile(r"re\((\w+)\)(_\w+)?")


def part_names(name: str) -> tuple[str, str]:
    return f"re({name})", f"im({name})"


def joined(values: Mapping[str, Any]) -> dict[str, Any]:
    """Values by name, with each pair of parts as one complex entry."""
    found = dict(values)
    for name in values:
        if (match := _PART.fullmatch(name)) and (other := f"im{name[2:]}") in values:
            found[match[1] + (match[2] or "")] = found.pop(name) + 1j * found.pop(other)
    return found


def _times(one: Pair, other: Pair) -> Pair:
    (a, b), (c, d) = one, other
    return a * c - b * d, a * d + b * c


def _over(one: Pair, other: Pair) -> Pair:
    (a, b), size = _times(one, (other[0], -other[1])), other[0] ** 2 + other[1] ** 2
    return a / size, b / size


_FUNCTIONS: dict[type, Callable[[Expr, Expr], Pair]] = {
    exp: lambda a, b: (exp(a) * cos(b), exp(a) * sin(b)),
    log: lambda a, b: (log(a**2 + b**2) / 2, angle(b, a)),
    sin: lambda a, b: (sin(a) * cosh(b), cos(a) * sinh(b)),
    cos: lambda a, b: (cos(a) * cosh(b), -sin(a) * sinh(b)),
    sinh: lambda a, b: (sinh(a) * cos(b), cosh(a) * sin(b)),
    cosh: lambda a, b: (cosh(a) * cos(b), sinh(a) * sin(b)),
    tan: lambda a, b: _over(_FUNCTIONS[sin](a, b), _FUNCTIONS[cos](a, b)),
    tanh: lambda a, b: _over(_FUNCTIONS[sinh](a, b), _FUNCTIONS[cosh](a, b)),
}


class Splitter:
    """Splits expressions in the complex `fields`. `derivative` is that of the real problem."""

    def __init__(
        self, fields: Collection[Symbol], derivative: Callable[[Expr, Symbol], Expr]
    ) -> None:
        self.fields, self.derivative = fields, derivative

    def __call__(self, node: Expr) -> Pair:
        if not node.has(IMAGINARY, Imaginary, Modulus, *self.fields):
            return node, ZERO
        if node.is_Atom:
            real, imaginary = part_names(node.name)
            return (ZERO, ONE) if node == IMAGINARY else (Symbol(real), Symbol(imaginary))
        if node.is_Pow:
            return self._power(*node.args)
        parts = [self(argument) for argument in node.args]
        if node.is_Add:
            return sympy.Add(*(a for a, _ in parts)), sympy.Add(*(b for _, b in parts))
        if node.is_Mul:
            return reduce(_times, parts)
        return self._function(node, parts)

    def _function(self, node: Expr, parts: list[Pair]) -> Pair:
        (a, b), rest = parts[0], node.args[1:]
        if isinstance(node, D):
            return self.derivative(a, *rest), self.derivative(b, *rest)
        if isinstance(node, NONLOCAL):
            return node.func(a, *rest) if a != 0 else a, node.func(b, *rest) if b != 0 else b
        if isinstance(node, Imaginary):
            return b, ZERO
        if isinstance(node, Modulus):
            return Where(a, a, -a) if b == 0 else sympy.sqrt(a**2 + b**2), ZERO
        if isinstance(node, Where) and b == 0:
            (c, d), (e, f) = parts[1:]
            return Where(a, c, e), d if d == f else Where(a, d, f)
        if all(imaginary == 0 for _, imaginary in parts):
            return node.func(*(real for real, _ in parts)), ZERO
        if type(node) in _FUNCTIONS:
            return _FUNCTIONS[type(node)](a, b)
        raise ProblemError(
            "comparisons, tables and functions besides exp, log, sqrt and the trigonometric and "
            "hyperbolic ones need real arguments; take re(...), im(...) or abs(...)"
        )

    def _power(self, base: Expr, exponent: Expr) -> Pair:
        (a, b), power = self(base), self(exponent)
        if b == 0 and power[1] == 0:
            return a ** power[0], ZERO
        if exponent.is_Number and float(exponent) % 1 == 0:
            product = reduce(_times, [(a, b)] * abs(int(exponent)), (ONE, ZERO))
            return product if exponent >= 0 else _over((ONE, ZERO), product)
        return _FUNCTIONS[exp](*_times(power, _FUNCTIONS[log](a, b)))
