"""Text to expression trees, by recursive descent over an allow-list. Nothing is executed."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.problem.expressions import FUNCTIONS, D, Given, Where, evaluate, rough_along

MAX_LENGTH = 4000
MAX_NESTING = 24
MAX_EXPONENT = 100
MAX_NODES = 20_000
MAX_ORDER = 4
MAX_TIME_ORDER = 2

PI = Symbol("pi")
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|<=|>=|\S")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*", "²": "^2", "³": "^3"}
    | {"≤": "<=", "≥": ">=", "\u00b5": "\u03bc"}
)
_PIECEWISE: dict[str, Callable[..., Expr]] = {
    "where": Where,
    "abs": lambda a: Where(a, a, -a),
    "sign": lambda a: Where(a, 1, Where(-a, -1, 0)),
    "min": lambda a, b: Where(a - b, b, a),
    "max": lambda a, b: Where(a - b, a, b),
}
_ARGUMENTS = dict.fromkeys([*FUNCTIONS, "sqrt", "laplacian", "abs", "sign"], 1) | {
    "d": 2,
    "min": 2,
    "max": 2,
    "where": 3,
}
"""How many arguments each built-in function takes."""


def normalise(text: str) -> str:
    """Replace pasted typography by what it stands for."""
    return text.translate(_TYPOGRAPHY).strip()


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    words = sorted(known)
    near = difflib.get_close_matches(word, words, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Known: {', '.join(words)}."


@dataclass
class Scope:
    """The names that text may use. `functions` gives each table's or callable's arguments."""

    axes: Sequence[Symbol] = ()
    fields: Sequence[Symbol] = ()
    names: dict[str, Expr] = field(default_factory=dict)
    functions: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def derivative(self, expression: Expr, axis: Symbol) -> Expr:
        """d(expression, axis), in one canonical form wherever it is a sum of plain derivatives."""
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

    def lookup(self, name: str) -> Expr:
        declared = {symbol.name: symbol for symbol in (*self.axes, *self.fields)}
        declared = {"pi": PI, "π": PI, "e": sympy.Float(math.e)} | declared | self.names
        if name in declared:
            return declared[name]
        if name in self.functions:
            arguments = list(map(Symbol, self.functions[name]))
            if not set(arguments) <= set(self.axes):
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
        raise ProblemError(f"unknown name '{name}'. {suggestion(name, declared)}")


def parse(text: str, scope: Scope) -> Expr:
    """The expression that `text` spells."""
    if len(text) > MAX_LENGTH:
        raise ProblemError(f"longer than {MAX_LENGTH} characters; move parts into parameters")
    parser = _Parser(_TOKEN.findall(normalise(text)), scope)
    result = parser.sum()
    if parser.tokens:
        raise ProblemError(f"unexpected '{parser.tokens[-1]}'; write products with '*'")
    return _checked(result)


def _checked(expression: Expr) -> Expr:
    for count, node in enumerate(sympy.preorder_traversal(expression)):
        if count > MAX_NODES:
            raise ProblemError(f"expands to more than {MAX_NODES} terms; simplify it")
        if node.is_Atom and node.is_number and not (node.is_real and abs(node) < 1e300):
            raise ProblemError("a number in it is not finite; check divisions and powers")
        if node.is_Pow and node.exp.is_Number and abs(node.exp) > MAX_EXPONENT:
            raise ProblemError(f"exponents are limited to {MAX_EXPONENT}")
    return expression


def _apply(function: Callable[..., Expr], *arguments: Expr) -> Expr:
    """Apply a function; numbers are folded in floating point, where a tower overflows at once."""
    if all(argument.is_Number for argument in arguments):
        slots = sympy.symbols(f"slot:{len(arguments)}")
        values = {slot: np.float64(a) for slot, a in zip(slots, arguments, strict=True)}
        with np.errstate(all="ignore"):
            return _checked(sympy.Float(float(evaluate(function(*slots), values))))
    if function is sympy.Pow and arguments[1].is_Number and abs(arguments[1]) > MAX_EXPONENT:
        raise ProblemError(f"exponents are limited to {MAX_EXPONENT}")
    # Unevaluated, so that SymPy cannot rewrite it with functions outside the allow-list.
    return _checked(function(*arguments, evaluate=function is sympy.Pow))


class _Parser:
    def __init__(self, tokens: list[str], scope: Scope) -> None:
        self.tokens, self.scope, self.depth = tokens[::-1], scope, 0

    def take(self, *options: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in options else None

    def expect(self, token: str) -> None:
        if not self.take(token):
            found = f"'{self.tokens[-1]}'" if self.tokens else "the end"
            raise ProblemError(f"expected '{token}' but found {found}")

    def sum(self) -> Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return sympy.Add(*terms)

    def product(self) -> Expr:
        result = self.power()
        while symbol := self.take("*", "/"):
            factor = self.power()
            if symbol == "/" and factor.is_zero:
                raise ProblemError("division by zero")
            result = result * factor if symbol == "*" else result / factor
        return result

    def power(self) -> Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ProblemError(f"nested more than {MAX_NESTING} deep; move parts into parameters")
        if sign := self.take("+", "-"):
            result = self.power() if sign == "+" else -self.power()
        else:
            result = self.atom()
            if self.take("^", "**"):
                result = _apply(sympy.Pow, result, self.power())
        self.depth -= 1
        return result

    def atom(self) -> Expr:
        if not self.tokens:
            raise ProblemError("it ends where a number or name should follow")
        token = self.tokens.pop()
        if token == "(":
            result = self.sum()
            self.expect(")")
            return result
        if re.match(r"\.?[0-9]", token):
            whole = token.isdigit() and len(token) < 10
            return sympy.Integer(int(token)) if whole else _checked(sympy.Float(float(token)))
        if not re.match(NAME, token):
            raise ProblemError(f"unexpected '{token}'; only mathematics is allowed")
        return self.call(token) if self.take("(") else self.scope.lookup(token)

    def indicator(self) -> Expr:
        """Comparisons, chained or joined by `and` and `or`, as an expression that is 1 or 0."""
        result, left, compared = sympy.S.One, self.sum(), False
        while relation := self.take("<", "<=", ">", ">="):
            right, compared = self.sum(), True
            gap = right - left if "<" in relation else left - right
            result *= Where(-gap, 0, 1) if "=" in relation else Where(gap, 1, 0)
            left = right
        if not compared:
            raise ProblemError("where(...) starts with a comparison, as in where(x < 1, a, b)")
        return result

    def condition(self) -> Expr:
        """Positive where any alternative holds."""
        alternatives = [self.indicator()]
        while word := self.take("and", "or"):
            earlier = alternatives.pop() if word == "and" else 1
            alternatives.append(earlier * self.indicator())
        return sympy.Add(*alternatives)

    def call(self, name: str) -> Expr:
        counts = _ARGUMENTS | {key: len(names) for key, names in self.scope.functions.items()}
        if name not in counts:
            raise ProblemError(f"unknown function '{name}'. {suggestion(name, counts)}")
        arguments = [self.condition() if name == "where" else self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.expect(")")
        if len(arguments) != counts[name]:
            raise ProblemError(
                f"{name}(...) takes {counts[name]} argument(s), not {len(arguments)}"
            )
        if name not in self.scope.functions:
            return _checked(_built_in(name, arguments, self.scope))
        if any(argument.has(*self.scope.fields) for argument in arguments):
            raise ProblemError(f"{name}(...) may depend on the axes but not on a field")
        return Given(Symbol(name), *arguments)


def _built_in(name: str, arguments: list[Expr], scope: Scope) -> Expr:
    first = arguments[0]
    if name == "d":
        if arguments[1] not in scope.axes:
            raise ProblemError("the second argument of d(...) must be an axis")
        return scope.derivative(first, arguments[1])
    if name == "laplacian":
        space = [axis for axis in scope.axes if axis.name != "t"]
        return sympy.Add(*(scope.derivative(scope.derivative(first, x), x) for x in space))
    if name in _PIECEWISE:
        return _PIECEWISE[name](*arguments)
    if name == "sqrt":
        return _apply(sympy.Pow, first, sympy.S.Half)
    return _apply(FUNCTIONS[name], first)
