"""The functions that a text may call, and the limits on what it may build."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import sympy
from sympy import Expr

from dualnn.errors import ProblemError
from dualnn.language.expressions import IMAGINARY, Delta, Imaginary, Modulus, Where, angle
from dualnn.language.functions import FUNCTIONS, bessel, cosh, floor, log, sin
from dualnn.language.parsing.scope import PI, Scope

MAX_EXPONENT = 100
MAX_NODES = 20_000
MAX_BESSEL_ORDER = 100


def checked(expression: Expr) -> Expr:
    for count, node in enumerate(sympy.preorder_traversal(expression)):
        if count > MAX_NODES:
            raise ProblemError(f"expands to more than {MAX_NODES} terms; simplify it")
        if node.is_Atom and node.is_number and not (node.is_real and abs(node) < 1e300):
            raise ProblemError("a number in it is not finite; check divisions and powers")
        if node.is_Pow and node.exp.is_Number and abs(node.exp) > MAX_EXPONENT:
            raise ProblemError(f"exponents are limited to {MAX_EXPONENT}")
    return expression


def raised(base: Expr, exponent: Expr) -> Expr:
    """Numbers are folded in floating point, where a tower overflows at once."""
    if base.is_Number and exponent.is_Number:
        with np.errstate(all="ignore"):
            return checked(sympy.Float(float(np.float64(base) ** np.float64(exponent))))
    if exponent.is_Number and abs(exponent) > MAX_EXPONENT:
        raise ProblemError(f"exponents are limited to {MAX_EXPONENT}")
    return checked(base**exponent)


_BESSEL = {"besselj": "j", "bessely": "y", "besseli": "i", "besselk": "k"}


def _floor(a: Expr) -> Expr:
    """The switch changes nothing but to mark the jumps, where the mesh needs knots."""
    return Where(sin(PI * a), floor(a), floor(a))


def _bessel(kind: str, order: Expr, argument: Expr) -> Expr:
    if not (order.is_Integer and 0 <= order <= MAX_BESSEL_ORDER):
        raise ProblemError(
            f"write a Bessel function's order as a whole number up to {MAX_BESSEL_ORDER}"
        )
    return bessel(kind, int(order))(argument)


_COMPOSED: dict[str, tuple[int, Callable[..., Expr]]] = {
    **{name: (1, function) for name, function in FUNCTIONS.items()},
    "floor": (1, _floor),
    **{name: (2, partial(_bessel, kind)) for name, kind in _BESSEL.items()},
    **{f"{k}{n}": (1, bessel(k.lower(), n)) for k in "JYIKjyik" for n in (0, 1)},
    "sqrt": (1, lambda a: raised(a, sympy.S.Half)),
    "ln": (1, log),
    "log10": (1, lambda a: log(a) / math.log(10)),
    "sech": (1, lambda a: 1 / cosh(a)),
    "atan2": (2, angle),
    "mod": (2, lambda a, b: a - b * _floor(a / b)),
    "where": (3, Where),
    "abs": (1, lambda a: Where(a, a, -a)),
    "sign": (1, lambda a: Where(a, 1, Where(-a, -1, 0))),
    "heaviside": (1, lambda a: Where(a, 1, 0)),
    "min": (2, lambda a, b: Where(a - b, b, a)),
    "max": (2, lambda a, b: Where(a - b, a, b)),
    "delta": (1, Delta),
    "im": (1, Imaginary),
    "re": (1, lambda a: a - IMAGINARY * Imaginary(a)),
    "conj": (1, lambda a: a - 2 * IMAGINARY * Imaginary(a)),
}
"""The built-in functions that need no scope, each with the number of its arguments."""
ARGUMENTS = {name: count for name, (count, _) in _COMPOSED.items()} | {
    "d": 2,
    "∂": 2,
    "laplacian": 1,
    "grad": 1,
}


def built_in(name: str, arguments: list[Expr], scope: Scope) -> Expr:
    first = arguments[0]
    if name in ("d", "∂"):
        if arguments[1] not in scope.axes:
            raise ProblemError("the second argument of d(...) must be an axis")
        return scope.derivative(first, arguments[1])
    if name == "laplacian":
        return sympy.Add(*(scope.derivative(scope.derivative(first, x), x) for x in scope.space))
    if name == "abs" and (first.has(IMAGINARY) or (scope.is_complex and first.has(*scope.fields))):
        return Modulus(first)
    return _COMPOSED[name][1](*arguments)
