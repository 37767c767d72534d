"""A problem's text as SymPy expressions. It is read here so as not to share dualnn's mistakes."""

import ast
import operator
import re
from collections.abc import Iterable, Mapping

import sympy
from sympy import Expr
from sympy.core.function import AppliedUndef
from sympy.core.parameters import distribute

from hard.case import Case, Domain

INTEGRAL = sympy.Function("integral")
"""That over all of space. It is left to the caller to evaluate."""
OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.And: sympy.And,
    ast.Or: sympy.Or,
}
FUNCTIONS = {
    "abs": sympy.Abs,
    "d": sympy.diff,
    "inside": lambda shape: shape,
    "integral": INTEGRAL,
    "max": lambda a, b: sympy.Piecewise((a, a > b), (b, True)),
    "min": lambda a, b: sympy.Piecewise((a, a < b), (b, True)),
    "where": lambda test, a, b: sympy.Piecewise((a, test), (b, True)),
}
"""Any other function is SymPy's of the same name."""
CONSTANTS = {"pi": sympy.pi, "e": sympy.E}
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
PLAIN = str.maketrans(SUPERSCRIPTS + "×", "0123456789-*")


class Reader:
    """Reads expressions, with exact numbers. A name that is not declared stays a symbol."""

    def __init__(
        self, domain: Domain, fields: Iterable[str], parameters: Mapping[str, float | str]
    ) -> None:
        self.axes = {name: sympy.Symbol(name, real=True) for name in domain}
        self.fields = {name: sympy.Function(name)(*self.axes.values()) for name in fields}
        self.parameters = parameters
        self.space = [symbol for axis, symbol in self.axes.items() if axis != "t"]
        self.normal = [sympy.Symbol(f"n_{axis}", real=True) for axis in self.space]

    @classmethod
    def of(cls, case: Case) -> "Reader":
        shapes = case.region.shapes if case.region else {}
        return cls(case.domain, case.fields, {**case.parameters, **shapes})

    def expression(self, text: str) -> Expr:
        text = re.sub(f"[{SUPERSCRIPTS}]+", r"^(\g<0>)", text).translate(PLAIN)
        # Multiplied out, a*(t - 1.7e9) would cancel.
        with distribute(False):
            return self._read(ast.parse(text.strip().replace("^", "**"), mode="eval").body)

    def sides(self, equation: str) -> tuple[Expr, Expr]:
        left, right = re.split("(?<![<>])=", equation)
        return self.expression(left), self.expression(right)

    def residual(self, equation: str) -> Expr:
        left, right = self.sides(equation)
        return left - right

    def condition(self, text: str) -> tuple[Expr, str, float]:
        """The residual, the axis and the place of `left = right at axis = place`."""
        equation, face = text.split(" at ")
        axis, place = face.split(" = ")
        return self.residual(equation), axis, float(place)

    def _read(self, node: ast.expr) -> Expr:
        match node:
            case ast.Constant(value):
                return sympy.Rational(repr(value))
            case ast.Name(name):
                return self._name(name)
            case ast.UnaryOp(op, operand):
                return OPERATORS[type(op)](self._read(operand))
            case ast.BinOp(left, op, right):
                return OPERATORS[type(op)](self._read(left), self._read(right))
            case ast.BoolOp(op, values):
                return OPERATORS[type(op)](*map(self._read, values))
            case ast.Compare(left, ops, others):
                terms = [self._read(term) for term in (left, *others)]
                links = zip(ops, terms, terms[1:], strict=False)
                return sympy.And(*(OPERATORS[type(op)](a, b) for op, a, b in links))
            case ast.Call(ast.Name(name), arguments):
                return self._call(name, [self._read(argument) for argument in arguments])
        raise SyntaxError(f"Cannot read {ast.unparse(node)}.")

    def _call(self, name: str, arguments: list[Expr]) -> Expr:
        if name == "laplacian":
            return sum(arguments[0].diff(symbol, 2) for symbol in self.space)
        if name == "circle":
            (x, y), (a, b, radius) = self.space, arguments
            return (x - a) ** 2 + (y - b) ** 2 < radius**2
        return (FUNCTIONS.get(name) or getattr(sympy, name))(*arguments)

    def _name(self, name: str) -> Expr:
        if name in self.parameters:
            return self.expression(str(self.parameters[name]))
        field, _, suffix = name.partition("_")
        if field in self.fields and suffix == "n":
            pairs = zip(self.normal, self.space, strict=True)
            return sum(normal * self.fields[field].diff(axis) for normal, axis in pairs)
        if field in self.fields and suffix:
            axes = re.findall("|".join(self.axes), suffix)
            return self.fields[field].diff(*(self.axes[axis] for axis in axes))
        known = CONSTANTS | self.axes | self.fields
        return known.get(name, sympy.Symbol(name, real=True))


def order(expressions: Iterable[Expr], field: Expr, axis: Expr) -> int:
    """The highest derivative of a field along an axis."""
    derivatives = sympy.Tuple(*expressions).atoms(sympy.Derivative)
    return max((d.variables.count(axis) for d in derivatives if d.expr == field), default=0)


def plain(expression: Expr) -> Expr:
    """The expression with a symbol in place of each field and each derivative of one."""
    unknowns = expression.atoms(sympy.Derivative, AppliedUndef)
    names = {unknown: re.sub(r"\W+", "_", str(unknown)) for unknown in unknowns}
    return expression.xreplace({unknown: sympy.Symbol(name) for unknown, name in names.items()})


def isolate(residuals: Iterable[Expr], unknowns: Iterable[Expr]) -> sympy.Matrix:
    """Solve equations for unknowns in which they are linear, in plain symbols."""
    system = sympy.Matrix([plain(residual) for residual in residuals])
    symbols = [plain(unknown) for unknown in unknowns]
    rest = system.xreplace(dict.fromkeys(symbols, sympy.S.Zero))
    matrix = system.jacobian(symbols)
    if matrix.is_diagonal():
        return sympy.Matrix([-term / matrix[row, row] for row, term in enumerate(rest)])
    return matrix.LUsolve(-rest)
