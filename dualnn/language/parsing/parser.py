"""Text to expression trees, by recursive descent over an allow-list. Nothing is executed."""

import re
from dataclasses import replace

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.language.data.given import ANY_ARGUMENTS
from dualnn.language.expressions import D, Given, Inside, Where, without
from dualnn.language.locations import Layout, Location
from dualnn.language.parsing.built_ins import ARGUMENTS, built_in, checked, raised
from dualnn.language.parsing.scope import Scope, suggestion
from dualnn.language.parsing.spelling import PRIMES, unexpected, without_leibniz

MAX_LENGTH = 4000
MAX_NESTING = 24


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


def normalise(text: str) -> str:
    """Replace pasted typography by what it stands for."""
    return _EXPONENT.sub(_lowered, text.translate(_TYPOGRAPHY)).strip()


def _lowered(match: re.Match[str]) -> str:
    """A run of superscripts is one exponent, which must not swallow what follows it."""
    exponent, rest = match.groups()
    return "^" + exponent.translate(_LOWERED) + (f" {rest}" if rest else "")


def parse(text: str, scope: Scope) -> Expr:
    """The expression that `text` spells."""
    if len(text) > MAX_LENGTH:
        raise ProblemError(f"longer than {MAX_LENGTH} characters; move parts into parameters")
    declared = [*scope.names, *scope.functions, *(s.name for s in (*scope.axes, *scope.fields))]
    plain = without_leibniz(normalise(text), [axis.name for axis in scope.axes], declared)
    parser = _Parser(_TOKEN.findall(plain), scope)
    expression = parser.sum()
    parser.expect_end()
    return checked(expression)


def parse_locations(text: str, scope: Scope, layout: Layout) -> list[Location]:
    """The locations that a condition's last words name."""
    parser = _Parser(_TOKEN.findall(text[:MAX_LENGTH]), replace(scope, layout=layout))
    locations = parser.locations(layout)
    parser.expect_end()
    return locations


class _Parser:
    def __init__(self, tokens: list[str], scope: Scope) -> None:
        self.tokens, self.scope, self.depth = tokens[::-1], scope, 0
        self.truths: set[Expr] = set()  # the comparisons in parentheses
        self.gradients: dict[Symbol, Expr] | None = None  # inside div: the operand of each grad

    def peek(self, *options: str) -> bool:
        return bool(self.tokens) and self.tokens[-1] in options

    def take(self, *options: str) -> str | None:
        return self.tokens.pop() if self.peek(*options) else None

    def expect(self, token: str) -> None:
        if not self.take(token):
            if token == ")" and self.tokens:
                raise unexpected(self.tokens[-1])
            found = f"'{self.tokens[-1]}'" if self.tokens else "the end"
            raise ProblemError(f"expected '{token}' but found {found}")

    def expect_end(self) -> None:
        if self.tokens:
            raise unexpected(self.tokens[-1])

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
                result = raised(result, self.power())
        self.depth -= 1
        return result

    def atom(self) -> Expr:
        if not self.tokens:
            raise ProblemError("it ends where a number or name should follow")
        token = self.tokens.pop()
        if token == "(":
            return self.primed(self.parenthesis())
        if re.match(r"\.?[0-9]", token):
            is_integer = token.isdigit() and len(token) < 10
            return sympy.Integer(int(token)) if is_integer else checked(sympy.Float(float(token)))
        if not re.match(NAME, token) and not (token == "∂" and self.peek("(")):
            raise unexpected(token)
        if not self.peek("(") or self._is_field(token):
            return self.primed(self.scope.lookup(token))
        self.expect("(")
        result = self.call(token)
        return self.primed(result) if token == "∂" else result

    def _is_field(self, name: str) -> bool:
        """Whether a name before a parenthesis is a field or its derivative, and no function."""
        if name in (*ARGUMENTS, *self.scope.functions, "integral", "value", "div"):
            # A field may have the name of a Bessel function, as in y1(0) = 1.
            return name[1:] in ("0", "1") and len(name) == 2 and Symbol(name) in self.scope.fields
        return any(re.fullmatch(rf"{re.escape(f.name)}(_\w+)?", name) for f in self.scope.fields)

    def primed(self, operand: Expr) -> Expr:
        """An operand with the primes that follow it, and then its arguments, as in y'(0)."""
        while prime := self.take(*PRIMES):
            axes = self.scope.free_axes(operand) if len(self.scope.axes) > 1 else self.scope.axes
            if len(axes) != 1:
                raise ProblemError(
                    f"a prime is ambiguous here; name the axis, as in u_{self.scope.axes[0]}"
                )
            for _ in range(PRIMES[prime]):
                operand = self.scope.derivative(operand, axes[0])
        plain = all(isinstance(node.args[0], D | Symbol) for node in operand.atoms(D))
        if plain and (isinstance(operand, D) or operand in self.scope.fields) and self.take("("):
            return self.applied(operand)
        return operand

    def applied(self, operand: Expr) -> Expr:
        """What follows `T(` in T(0, t). Axes stand for themselves, and numbers fix the others."""
        arguments, axes = self.arguments(self.sum()), self.scope.free_axes(operand)
        fixed = [axis for axis in axes if axis not in arguments]
        positions = [argument for argument in arguments if argument not in axes]
        moving = any(position.has(*self.scope.axes, *self.scope.fields) for position in positions)
        if len(arguments) != len(axes) or len(fixed) != len(positions) or moving:
            raise ProblemError(
                f"a field's arguments are ({', '.join(map(str, axes))}), each itself or a "
                "constant; delays are not solved, and a product needs '*'"
            )
        if not fixed:
            return operand
        if (layout := self.scope.layout) is None:
            raise ProblemError("a field's value at a place cannot stand in a parameter")
        pairs = zip(fixed, positions, strict=True)
        return layout.value(operand, Location(tuple((a, self.position(a, x)) for a, x in pairs)))

    def position(self, axis: Symbol, expression: Expr) -> Expr:
        """A coordinate, which must be a constant and lie in the box."""
        assert self.scope.layout is not None
        self.scope.layout.end_at(axis, position := self.scope.constant(expression))
        return position

    def arguments(self, first: Expr) -> list[Expr]:
        found = [first]
        while self.take(","):
            found.append(self.sum())
        self.expect(")")
        return found

    def divergence(self) -> Expr:
        """What follows `div(`: a multiple of gradients, or one component for each axis in space."""
        outer, self.gradients = self.gradients, {}
        vector = self.arguments(self.sum())
        space, derivative = self.scope.space, self.scope.derivative
        gradients, self.gradients = self.gradients, outer
        if len(vector) == 1 and gradients:
            scalar = without(vector[0], gradients)
            if scalar == 0 and not any(vector[0].diff(g).has(*gradients) for g in gradients):
                vector = [
                    vector[0].xreplace({g: derivative(e, x) for g, e in gradients.items()})
                    for x in space
                ]
        if len(vector) != len(space) or any(part.has(*gradients) for part in vector):
            raise ProblemError(
                "write div(k*grad(u)), linear in the gradients, or div(u, v) by components"
            )
        return sympy.Add(*map(derivative, vector, space))

    def gradient(self, operand: Expr) -> Expr:
        if self.gradients is None:
            raise ProblemError(
                "grad(...) may stand only inside div(...); write u_x for a component"
            )
        self.gradients[vector := sympy.Dummy()] = operand
        return vector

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
        """What follows `integral(` or `value(`. The location is read first, for its normal."""
        layout = self.scope.layout
        if layout is None:
            raise ProblemError(f"{name}(...) cannot stand here; write it in the equation itself")
        inner: list[str] = []
        depth = 0
        while self.tokens and not (depth == 0 and self._ends_integrand(inner)):
            inner.append(self.tokens.pop())
            depth += {"(": 1, ")": -1}.get(inner[-1], 0)
        if name == "value" and not self.peek("at"):
            raise ProblemError(
                f"say where, as in value({''.join(inner)} at {self.scope.axes[0]} = 0)"
            )
        locations, terms = self.locations(layout), []
        self.expect(")")
        for location in locations:
            parser = _Parser([*inner, ")"], replace(self.scope, normal=layout.normal(location)))
            parser.depth = self.depth
            take = layout.value if name == "value" else layout.integral
            terms.append(take(parser.parenthesis(), location))
        return sympy.Add(*terms)

    def _ends_integrand(self, inner: list[str]) -> bool:
        """After an operand, a name can only begin the location."""
        follows_operand = bool(inner) and bool(re.match(r"[\w.)']", inner[-1]))
        return self.peek(")", "at") or (follows_operand and self.peek("on", "where"))

    def shape(self, *ends: str) -> str:
        """The text of a shape, up to the closing parenthesis or one of some words."""
        found: list[str] = []
        depth = 0
        while self.tokens and not (depth == 0 and self.peek(")", *ends)):
            found.append(self.tokens.pop())
            depth += {"(": 1, ")": -1}.get(found[-1], 0)
        if not found:
            raise ProblemError("a shape's name should follow")
        return " ".join(found)

    def inside(self) -> Expr:
        """What follows `inside(`, as 1 or 0."""
        if len(self.scope.space) != 2:
            raise ProblemError("inside(...) is for shapes, which need exactly two axes in space")
        truth = Where(Given(Inside.of(self.shape()), *self.scope.space), 1, 0)
        self.expect(")")
        self.truths.add(truth)
        return truth

    def locations(self, layout: Layout) -> list[Location]:
        """The whole domain, `at` some coordinates, or the boundary `on` a shape; or a part."""
        fixed: dict[Symbol, Expr] = {}
        edge = self.shape("where", "and", "at") if self.take("on") else None
        while self.take("," if fixed else "at"):
            axis = Symbol(self.tokens.pop() if self.tokens else "")
            taken = [*fixed, *(() if edge is None else layout.space)]
            known = [other for other in self.scope.axes if other not in taken]
            if axis not in known:
                hint = suggestion(axis.name, map(str, known))
                raise ProblemError(f"'{axis}' is no axis to fix here. {hint}")
            self.expect("=")
            fixed[axis] = self.position(axis, self.sum())
        part = sympy.S.One
        if self.take("where", "and"):
            outer, self.scope = self.scope, replace(self.scope, normal=layout.any_normal)
            part, self.scope = Where(self.condition(self.sum()), 1, 0), outer
        if edge is None:
            return [layout.at(fixed, part)]
        return [replace(p, fixed=(*p.fixed, *fixed.items())) for p in layout.boundary(part, edge)]

    def call(self, name: str) -> Expr:
        counts = ARGUMENTS | {key: len(names) for key, names in self.scope.functions.items()}
        if name in ("integral", "value") and name not in counts:
            return self.quantity(name)
        if name in ("div", "inside") and name not in counts:
            return self.divergence() if name == "div" else self.inside()
        if name not in counts:
            raise ProblemError(f"unknown function '{name}'. {suggestion(name, counts)}")
        arguments = self.arguments(self.condition(self.sum()) if name == "where" else self.sum())
        takes_any = self.scope.functions.get(name) == [ANY_ARGUMENTS]
        if len(arguments) != counts[name] and not takes_any:
            raise ProblemError(
                f"{name}(...) takes {counts[name]} argument(s), not {len(arguments)}"
            )
        if name in self.scope.functions:
            return Given(Symbol(name), *arguments)
        if name == "grad":
            return self.gradient(arguments[0])
        return checked(built_in(name, arguments, self.scope))
