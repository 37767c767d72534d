"""A draft's solution in the user's units, and its test against the finished text."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import mpmath
import numpy as np
import sympy
from sympy import Expr

from hard.case import Array, Case, Reference
from hard.crossing import quadrature
from hard.crossing.draft import Draft
from hard.crossing.symbols import Substitution, exact, i, n_x, n_y, numeric, t, x
from hard.truths.formula import DIGITS, split_condition

SAMPLES = 6
"""The points at which each residual is evaluated."""
LEAST = 1e-6
"""The share of a field's unit against which a condition is measured if all its terms vanish."""
MOMENT = exact(0.37)
"""The share of the time at which residuals are taken, unless a condition names another."""

NUDGE = exact(1e-8)
"""The parameters are moved by this, which tests the solution's derivatives by them too."""

Point = dict[Expr, Expr]


@dataclass(frozen=True)
class Manufactured:
    draft: Draft

    def fields(self) -> dict[str, Expr]:
        """Still with the symbols of the parameters."""
        draft, units = self.draft, self.draft.units
        return {
            name: units.value(name, self._in_units(field.xreplace(draft.definitions)))
            for name, field in draft.solution().items()
        }

    def reference(self, case: Case) -> Reference:
        fields = self.fields()
        functions = [numeric(self.draft.explicit(fields[n]), self.draft.axes) for n in case.fields]

        def values(*lines: Array) -> list[Array]:
            return [function(*case.grid(*lines)) for function in functions]

        return Reference(values, unit=float(self.draft.units.of("u")))

    def uncertainty(self, case: Case) -> float:
        """The largest relative residual of the text, or jump where the solution must have none."""
        lines = [(equation, "") for equation in case.equations]
        lines += [_split(line) for line in case.conditions if not line.startswith("periodic")]
        values = {symbol: value + NUDGE for symbol, value in self.draft.values.items()}
        nudged = Manufactured(replace(self.draft, values=values))
        with mpmath.workdps(DIGITS):
            return max([*(nudged._residual(case, *line) for line in lines), *self._jumps()])

    def _in_units(self, expression: Expr) -> Expr:
        return expression.xreplace({s: s / self.draft.units.of(s) for s in self.draft.axes})

    def _residual(self, case: Case, equation: str, place: str) -> float:
        draft = self.draft
        points = list(self._points(case, place))
        moment = {t: points[0][t]} if draft.order else {}
        stretch = {axis: axis * draft.units.of(axis) for axis in draft.space}
        switches = [s for s in draft.switches if s.free_symbols <= set(draft.space)]

        def integral(integrand: Expr) -> Expr:
            total = draft.integral(integrand.xreplace(moment).xreplace(stretch), switches, finer=2)
            volume = draft.units.of(x) ** len(draft.space)
            return volume * (exact(total.real) + i * exact(total.imag))

        fields = {name: draft.explicit(field) for name, field in self.fields().items()}
        parameters = {**case.parameters, **draft.constants}
        parameters.pop("a", None)
        tables = {
            name: [tuple(map(exact, row.split(","))) for row in content.split()]
            for name, content in case.tables.items()
        }
        reader = Substitution(case.domain, fields, parameters, tables, integral, {})
        left, right = map(reader.expression, _sides(equation))
        terms = [*_terms(left), *_terms(-right)]
        rows = [[_at(term, point | draft.values) for term in terms] for point in points]
        unit = min(draft.units.of(name) for name in case.fields) if place else 1e-30
        scale = max(abs(value) for row in rows for value in row)
        return float(max(abs(sum(row)) for row in rows) / max(scale, LEAST * unit))

    def _points(self, case: Case, place: str) -> Iterator[Point]:
        draft, generator = self.draft, np.random.default_rng(0)
        curves = draft.region.curves(place) if draft.region else []
        for row in zip(*draft.scatter(SAMPLES, generator), strict=True):
            point = dict(zip(draft.axes, map(exact, row), strict=True)) | {t: MOMENT}
            if curves:
                chart = quadrature.along(curves[generator.integers(len(curves))])
                found = map(exact, chart(np.array(generator.random()))[0])
                point |= zip([*draft.space, n_x, n_y], found, strict=True)
            point |= {axis: point[axis] * draft.units.of(axis) for axis in draft.axes}
            if place.startswith("at "):
                axis, end = place[3:].split(" = ")
                point[sympy.Symbol(axis, real=True)] = exact(end)
            yield point

    def _jumps(self) -> Iterator[float]:
        """Those of u and its flux across an interface and across periodic faces."""
        draft = self.draft
        sides: list[Sequence[float]] = [(0, 1)] if draft.periodic else []
        others = {axis: MOMENT for axis in draft.axes if axis != x}
        if draft.definitions:
            level = draft.interface.xreplace(others)
            cuts = quadrature.edges(64)[None]
            for root in quadrature.roots(numeric(level, [x]), quadrature.unit_interval, cuts)[0]:
                middle = sympy.nsolve(level, root, prec=DIGITS)
                sides.append((middle - exact(1e-30), middle + exact(1e-30)))
        for text in ("u", f"{draft.conductivity}u_x") if sides else ():
            quantity = draft.explicit(draft.apply(text))
            for ends in sides:
                before, after = (_at(quantity, others | {x: sympy.S(end)}) for end in ends)
                yield float(abs(after - before) / (1 + abs(before)))


def _split(condition: str) -> tuple[str, str]:
    """What a condition says, and where."""
    text, place = split_condition(condition.replace(" at x", "@x", condition.count("value(")))
    return text.replace("@x", " at x"), place


def _sides(equation: str) -> list[str]:
    return [side.replace("@", "at x = ") for side in equation.replace("at x = ", "@").split(" = ")]


def _terms(side: Expr) -> list[Expr]:
    factor, rest = side.as_coeff_Mul()
    return [factor * term for term in sympy.Add.make_args(rest)]


def _at(expression: Expr, point: Mapping[Expr, Expr]) -> mpmath.mpc:
    names = {"Below": lambda level, first, second: first if mpmath.re(level) < 0 else second}
    function = sympy.lambdify([*point, i], expression, [names, "mpmath"], docstring_limit=0)
    return function(*(mpmath.mpf(value.evalf(DIGITS)) for value in point.values()), mpmath.j)
