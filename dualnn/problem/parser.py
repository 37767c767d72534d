"""Text to expression trees, by recursive descent over an allow-list. Nothing is executed."""

import difflib
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.problem.expressions import D, Given, IntegralAlong, Value, Where, rough_along
from dualnn.problem.functions import FUNCTIONS
from dualnn.problem.places import Domain, Place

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
    {"\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u00b7": "*"}
    | {"≤": "<=", "≥": ">=", "\u00b5": "\u03bc"}
)
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_EXPONENT = re.compile(rf"([⁺⁻]?[{_SUPERSCRIPTS}]+)([\w.]?)")
_LOWERED = str.maketrans(_SUPERSCRIPTS + "⁺⁻", "0123456789+-")
_RELATIONS = ("<", "<=", ">", ">=")
_AND, _OR = ("and", "&"), ("or", "|")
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
    return _EXPONENT.sub(_lowered, text.translate(_TYPOGRAPHY)).strip()


def _lowered(match: re.Match[str]) -> str:
    """A run of superscripts is one exponent, which must not swallow what follows it."""
    exponent, following = match.groups()
    return "^" + exponent.translate(_LOWERED) + (f" {following}" if following else "")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    words = sorted(known)
    near = difflib.get_close_matches(word, words, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Known: {', '.join(words) or 'none'}."


@dataclass
class Scope:
    """The names that text may use. `functions` gives each table's or callable's arguments.

    With a `domain`, it may hold values and integrals, whose coordinates `number` evaluates. On a
    face, there is also its outward `normal`.
    """

    axes: Sequence[Symbol] = ()
    fields: Sequence[Symbol] = ()
    names: dict[str, Expr] = field(default_factory=dict)
    functions: Mapping[str, Sequence[str]] = field(default_factory=dict)
    domain: Domain | None = None
    number: Callable[[Expr], float] = float
    normal: Mapping[Symbol, int] | None = None

    def derivative(self, expression: Expr, axis: Symbol) -> Expr:
        """d(expression, axis), in one canonical form wherever it is a sum of plain derivatives."""
        if expression.has(Value, IntegralAlong):
            raise ProblemError("put the derivative inside, as in integral(u_t)")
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
        if (along_normal := self._normal(name)) is not None:
            return along_normal
        raise ProblemError(f"unknown name '{name}'. {suggestion(name, declared)}")

    def _normal(self, name: str) -> Expr | None:
        """A component of the normal, as n_x, or a field's derivative along it, as u_n."""
        components = {f"n_{axis}": axis for axis in self.axes}
        slopes = {f"{field}_n": field for field in self.fields}
        if name not in components and name not in slopes:
            return None
        if self.normal is None:
            raise ProblemError(f"'{name}' has a meaning only on one face of the boundary in space")
        if name in components:
            return sympy.Integer(self.normal.get(components[name], 0))
        return sympy.Add(
            *(n * self.derivative(slopes[name], x) for x, n in self.normal.items() if n)
        )


def parse(text: str, scope: Scope) -> Expr:
    """The expression that `text` spells."""
    if len(text) > MAX_LENGTH:
        raise ProblemError(f"longer than {MAX_LENGTH} characters; move parts into parameters")
    return _checked(_Parser(_TOKEN.findall(normalise(text)), scope).whole())


def _checked(expression: Expr) -> Expr:
    for count, node in enumerate(sympy.preorder_traversal(expression)):
        if count > MAX_NODES:
            raise ProblemError(f"expands to more than {MAX_NODES} terms; simplify it")
        if node.is_Atom and node.is_number and not (node.is_real and abs(node) < 1e300):
            raise ProblemError("a number in it is not finite; check divisions and powers")
        if node.is_Pow and node.exp.is_Number and abs(node.exp) > MAX_EXPONENT:
            raise ProblemError(f"exponents are limited to {MAX_EXPONENT}")
    return expression


def _power(base: Expr, exponent: Expr) -> Expr:
    """Numbers are folded in floating point, where a tower overflows at once."""
    if base.is_Number and exponent.is_Number:
        with np.errstate(all="ignore"):
            return _checked(sympy.Float(float(np.float64(base) ** np.float64(exponent))))
    if exponent.is_Number and abs(exponent) > MAX_EXPONENT:
        raise ProblemError(f"exponents are limited to {MAX_EXPONENT}")
    return _checked(base**exponent)


class _Parser:
    def __init__(self, tokens: list[str], scope: Scope) -> None:
        self.tokens, self.scope, self.depth = tokens[::-1], scope, 0
        self.truths: set[Expr] = set()  # the comparisons in parentheses

    def peek(self, *options: str) -> bool:
        return bool(self.tokens) and self.tokens[-1] in options

    def take(self, *options: str) -> str | None:
        return self.tokens.pop() if self.peek(*options) else None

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
                result = _power(result, self.power())
        self.depth -= 1
        return result

    def atom(self) -> Expr:
        if not self.tokens:
            raise ProblemError("it ends where a number or name should follow")
        token = self.tokens.pop()
        if token == "(":
            return self.parenthesis()
        if re.match(r"\.?[0-9]", token):
            whole = token.isdigit() and len(token) < 10
            return sympy.Integer(int(token)) if whole else _checked(sympy.Float(float(token)))
        if not re.match(NAME, token):
            raise ProblemError(f"unexpected '{token}'; only mathematics is allowed")
        return self.call(token) if self.take("(") else self.scope.lookup(token)

    def parenthesis(self) -> Expr:
        """What follows an opening parenthesis. A comparison in it counts as 1 or 0."""
        result = self.sum()
        if self.peek(*_RELATIONS, *_AND, *_OR):
            result = Where(self.condition(result), 1, 0)
            self.truths.add(result)
        self.expect(")")
        return result

    def comparison(self, left: Expr) -> Expr:
        """One comparison or a chain, from its first operand, as an expression that is 1 or 0."""
        if not self.peek(*_RELATIONS):
            if left in self.truths:
                return left
            raise ProblemError("a comparison is needed, as in where(x < 1 and y > 0, a, b)")
        result = sympy.S.One
        while relation := self.take(*_RELATIONS):
            right = self.sum()
            gap = right - left if "<" in relation else left - right
            result *= Where(-gap, 0, 1) if "=" in relation else Where(gap, 1, 0)
            left = right
        return result

    def condition(self, first: Expr) -> Expr:
        """Comparisons joined by `and` and `or`, from the first operand; positive where true."""
        alternatives = [self.comparison(first)]
        while word := self.take(*_AND, *_OR):
            earlier = alternatives.pop() if word in _AND else 1
            alternatives.append(earlier * self.comparison(self.sum()))
        return sympy.Add(*alternatives)

    def quantity(self, name: str) -> Expr:
        """What follows `integral(` or `value(`. The place is read first, as it gives the normal."""
        domain = self.scope.domain
        if domain is None:
            raise ProblemError(f"{name}(...) may stand only in outputs and in solution.evaluate")
        inner: list[str] = []
        depth = 0
        while self.tokens and not (depth == 0 and self._ends_integrand(bool(inner))):
            inner.append(self.tokens.pop())
            depth += {"(": 1, ")": -1}.get(inner[-1], 0)
        if name == "value" and not self.peek("at"):
            raise ProblemError(
                f"say where, as in value({''.join(inner)} at {self.scope.axes[0]} = 0)"
            )
        places, terms = self.places(domain), []
        self.expect(")")
        for place in places:
            parser = _Parser([*inner, ")"], replace(self.scope, normal=domain.normal(place)))
            parser.depth = self.depth
            take = domain.value if name == "value" else domain.integral
            terms.append(take(parser.parenthesis(), place))
        return sympy.Add(*terms)

    def _ends_integrand(self, has_started: bool) -> bool:
        is_on = has_started and self.tokens[-2:] == ["boundary", "on"]
        return is_on or self.peek(")", "at")

    def places(self, domain: Domain) -> list[Place]:
        """The whole domain, `at` some coordinates, or each face `on boundary`."""
        fixed: dict[Symbol, float] = {}
        on_boundary = bool(self.take("on") and self.take("boundary"))
        while not on_boundary and self.take("," if fixed else "at"):
            axis = Symbol(self.tokens.pop() if self.tokens else "")
            if axis not in self.scope.axes or axis in fixed:
                known = [own.name for own in self.scope.axes if own not in fixed]
                raise ProblemError(
                    f"'{axis}' is no axis to fix here. {suggestion(axis.name, known)}"
                )
            self.expect("=")
            fixed[axis] = domain.position(axis, self.scope.number(self.sum()))
        part = sympy.S.One
        if self.take("where", "and"):
            part = Where(self.condition(self.sum()), 1, 0)
        return domain.boundary(part) if on_boundary else [Place(tuple(fixed.items()), part)]

    def whole(self) -> Expr:
        """The expression that all of the tokens spell."""
        result = self.sum()
        if self.tokens:
            raise ProblemError(f"unexpected '{self.tokens[-1]}'; write products with '*'")
        return result

    def call(self, name: str) -> Expr:
        counts = _ARGUMENTS | {key: len(names) for key, names in self.scope.functions.items()}
        if name in ("integral", "value") and name not in counts:
            return self.quantity(name)
        if name not in counts:
            raise ProblemError(f"unknown function '{name}'. {suggestion(name, counts)}")
        arguments = [self.condition(self.sum()) if name == "where" else self.sum()]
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
        return _power(first, sympy.S.Half)
    return FUNCTIONS[name](first)
