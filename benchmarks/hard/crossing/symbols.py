"""Between a problem's text and SymPy, with known functions in place of the fields."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy
from sympy import Expr
from sympy.printing.str import StrPrinter

from hard.case import Array, Domain
from hard.truths.reader import Reader

x, y, t, a, b, k, n_x, n_y = sympy.symbols("x y t a b k n_x n_y", real=True)
i = sympy.Symbol("i", real=True)
"""The imaginary unit, as a symbol in which every solution is linear. SymPy's own is slow."""

Rows = Sequence[tuple[Expr, Expr]]
"""A table's arguments and values."""


def exact(number: float | str) -> Expr:
    """The decimal number as it is typed."""
    return sympy.Rational(str(number))


class Below(sympy.Function):
    """Below(level, a, b) is a where the level is negative, and else b.

    SymPy's Piecewise, Abs and Max try to simplify their arguments, which can take minutes.
    """

    @classmethod
    def eval(cls, level: Expr, first: Expr, second: Expr) -> Expr | None:
        if first == second or level.is_Number:
            return first if first == second or level < 0 else second
        return None

    def _eval_derivative(self, symbol: Expr) -> Expr:
        return Below(self.args[0], *(branch.diff(symbol) for branch in self.args[1:]))

    def _eval_evalf(self, precision: int) -> Expr | None:
        level = self.args[0].evalf()
        return self.args[1 if level < 0 else 2]._evalf(precision) if level.is_Number else None


def positive_part(expression: Expr) -> Expr:
    return Below(expression, 0, expression)


def interpolant(rows: Rows, argument: Expr) -> Expr:
    (start, low), (end, high), *others = rows
    line = low + (high - low) / (end - start) * (argument - start)
    return Below(argument - end, line, interpolant(rows[1:], argument)) if others else line


def real_part(expression: Expr) -> Expr:
    return expression.xreplace({i: sympy.S.Zero})


def numeric(expression: Expr, axes: Sequence[Expr]) -> Callable[..., Array]:
    names = {"Below": lambda level, first, second: np.where(np.real(level) < 0, first, second)}
    compiled = sympy.lambdify([*axes, i], expression, [names, "numpy"], docstring_limit=0)

    def values(*points: Array) -> Array:
        # Both branches of a switch are evaluated, also where one is not finite.
        with np.errstate(all="ignore"):
            found = compiled(*(np.asarray(row, float) for row in points), 1j)
        return found + np.zeros(np.broadcast(*points).shape)

    return values


class Substitution(Reader):
    """Reads text with the solution in place of the fields. `integrate` does each `integral`."""

    def __init__(
        self,
        domain: Domain,
        solution: Mapping[str, Expr],
        parameters: Mapping[str, float | str],
        tables: Mapping[str, Rows],
        integrate: Callable[[Expr], Expr],
        definitions: Mapping[Expr, Expr],
    ) -> None:
        super().__init__(domain, [], parameters)
        self.fields, self.tables = dict(solution), tables
        self.integrate, self.definitions = integrate, definitions

    def expression(self, text: str) -> Expr:
        text = re.sub(r" at (\w) = ([^()]+)\)", r", \1, \2)", text).replace("^", "**")
        return self._read(ast.parse(text.strip(), mode="eval").body)

    def _read(self, node: ast.expr) -> Expr:
        match node:
            case ast.Compare(left, [ast.Lt()], [right]):
                return self._read(left) - self._read(right)
        return super()._read(node)

    def _call(self, name: str, arguments: list[Expr]) -> Expr:
        first, *others = arguments
        if name in self.tables:
            return interpolant(self.tables[name], first)
        match name:
            case "integral":
                return self.integrate(first)
            case "value":
                return first.xreplace(self.definitions).subs(*others)
            case "re":
                return real_part(first)
            case "im":
                return first.diff(i)
            case "abs":
                return Below(first, -first, first)
            case "max":
                return others[0] + positive_part(first - others[0])
            case "where":
                return Below(first, *others)
        return super()._call(name, arguments)


class _Printer(StrPrinter):
    def _print_Float(self, number: Expr) -> str:
        return repr(float(number))

    def _print_Below(self, switch: Below) -> str:
        level = switch.args[0]
        if switch.args[1:] == (-level, level):
            return f"abs({self._print(level)})"
        if switch.args[1:] == (0, level):
            return f"max({self._print(level)}, 0)"
        constant, rest = level.as_coeff_Add()
        first, second = map(self._print, switch.args[1:])
        return f"where({self._print(rest)} < {self._print(-constant)}, {first}, {second})"

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_Mul(self, product: Expr) -> str:
        """A fraction in front is printed as a decimal number."""
        factor, rest = product.as_coeff_Mul()
        if factor.is_Rational and not factor.is_Integer:
            return f"{float(factor)!r}*{self.parenthesize(rest, 50, strict=True)}"
        return super()._print_Mul(product)

    def _print_Rational(self, number: Expr) -> str:
        return str(number.p) if number.is_Integer else repr(float(number))


def typed(expression: Expr) -> str:
    return _Printer({"order": "none"}).doprint(expression).replace("**", "^")
