"""The nodes of an expression tree."""

import math
from collections.abc import Iterable, Mapping, Sequence

import sympy
from sympy import Expr, Symbol

from dualnn.errors import ProblemError
from dualnn.language.functions import atan


class D(sympy.Function):
    """D(expression, axis): a derivative that has not been carried out."""

    nargs = 2


class Where(sympy.Function):
    """Where(switch, a, b) is a where switch > 0, else b: the only non-smooth primitive."""

    nargs = 3

    def _eval_derivative(self, symbol: Symbol) -> Expr:
        switch, above, below = self.args
        derivatives = above.diff(symbol), below.diff(symbol)
        return derivatives[0] if derivatives[0] == derivatives[1] else Where(switch, *derivatives)


class Given(sympy.Function):
    """Given(name, *arguments): a table or Python callable, looked up by name."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return Given(Slope(self.args[0], argindex - 2), *self.args[1:])


class Slope(sympy.Function):
    """Slope(name, index): the name of a table's or callable's derivative by one argument."""

    nargs = 2

    @property
    def name(self) -> str:
        return f"{self.args[0].name}'"


class Delta(sympy.Function):
    """Dirac's function."""

    nargs = 1


def refuse_delta(expression: Expr) -> Expr:
    if expression.has(Delta):
        raise ProblemError("delta(...) may stand only in an equation, as a source")
    return expression


class Imaginary(sympy.Function):
    """The imaginary part. It, `Modulus` and `IMAGINARY` go when an expression is split in parts."""

    nargs = 1


class Modulus(sympy.Function):
    nargs = 1


IMAGINARY = Symbol("[i]")
AT_ORIGIN = 1e-150
"""Added to a radius, so that the angle is zero and not 0/0 there."""


def angle(y: Expr, x: Expr) -> Expr:
    """atan2, by the half angle, in the form that has no cancellation on each side of x = 0."""
    radius = sympy.sqrt(x**2 + y**2) + AT_ORIGIN
    acute = 2 * atan(y / (radius + Where(x, x, -x)))
    return Where(-x, Where(-y, -math.pi, math.pi) - acute, acute)


def outermost(expression: Expr, kinds: tuple[type, ...]) -> set[Expr]:
    """The nodes of some kinds that lie in no other one."""
    if isinstance(expression, kinds):
        return {expression}
    return set().union(*(outermost(part, kinds) for part in expression.args))


def switches_in(expression: Expr) -> set[Expr]:
    """The expressions by whose signs its branches are chosen."""
    return {node.args[0] for node in expression.atoms(Where)}


def rough_along(expression: Expr, axis: Symbol) -> bool:
    """Whether the expression may jump or kink along an axis, so must not be differentiated."""
    return any(part.has(axis) for part in switches_in(expression) | expression.atoms(Given))


def without(expression: Expr, nodes: Iterable[Expr]) -> Expr:
    """An expression with zero in place of some symbols or nodes."""
    return expression.xreplace(dict.fromkeys(nodes, sympy.S.Zero))


def only_differentiated(field: Symbol, residuals: Sequence[Expr], axes: Sequence[Symbol]) -> bool:
    """Whether adding a constant to a field leaves some residuals as they are."""
    derivatives = {D(field, axis): sympy.Dummy() for axis in axes}
    return not any(residual.xreplace(derivatives).has(field) for residual in residuals)


class Value(sympy.Function):
    """Value(expression, axis, position): the expression with one coordinate fixed."""

    nargs = 3


class IntegralAlong(sympy.Function):
    """IntegralAlong(expression, axis): over the whole of that axis."""

    nargs = 2


class PlaneIntegral(sympy.Function):
    """An integral of its first argument on a region, whose two axes are the next ones."""


class RegionIntegral(PlaneIntegral):
    """RegionIntegral(expression, x, y): over all of the region."""

    nargs = 3


class EdgeIntegral(PlaneIntegral):
    """EdgeIntegral(expression, x, y, shape): over the boundary on a shape's edge, by its text."""

    nargs = 4


class LineIntegral(PlaneIntegral):
    """LineIntegral(expression, x, y, index, position): where x, for the index 0, or else y is
    fixed. It is over the boundary on that line, or if there is none, across the region."""

    nargs = 5


class Inside(Symbol):
    """The name of the function that is 1 in the shape `text`, and −1 outside it."""

    @property
    def free_symbols(self) -> set[Symbol]:
        """None: like a number, it means something without being declared."""
        return set()

    @classmethod
    def of(cls, text: str) -> "Inside":
        return cls(f"inside({text})")

    @property
    def text(self) -> str:
        return str(self.name.removeprefix("inside(").removesuffix(")"))


NONLOCAL = (Value, IntegralAlong, PlaneIntegral)
NORMAL = (Symbol("n_x", real=True), Symbol("n_y", real=True))
"""The components of the normal that points out of a region. No declared name is a real symbol."""


def free_names(expression: Expr, field_axes: Mapping[Symbol, Sequence[Symbol]]) -> set[Symbol]:
    """Its symbols and its fields' axes, without the axes that values and integrals bind."""
    if not expression.has(*NONLOCAL):
        symbols = set(expression.free_symbols)
        return symbols.union(*(field_axes.get(symbol, ()) for symbol in symbols))
    if isinstance(expression, PlaneIntegral):
        return free_names(expression.args[0], field_axes) - {*expression.args[1:3], *NORMAL}
    if isinstance(expression, Value | IntegralAlong):
        return free_names(expression.args[0], field_axes) - {expression.args[1]}
    return set().union(*(free_names(part, field_axes) for part in expression.args))


def is_polynomial(expression: Expr) -> bool:
    """Whether an expression is made of sums and products only."""
    terms = outermost(expression, (D, Symbol))
    plain = expression.xreplace({term: sympy.Dummy() for term in terms})
    return not plain.atoms(sympy.Function) and bool(plain.is_polynomial())
