"""True solutions in closed form."""

import random
from collections.abc import Iterator
from dataclasses import dataclass

import mpmath
import numpy as np
import sympy
from sympy import Expr

from hard.case import Array, Case, Domain, Reference
from hard.truths.reader import Reader

DIGITS = 60
"""Residuals are evaluated with so many digits that rounding plays no part."""
INSIDE = 1e-30
"""A condition is tested this far inside its face, since a formula may be singular on it."""
SAMPLES = 24
"""The points at which each residual is evaluated."""


@dataclass(frozen=True)
class Formula:
    """One expression for each field, split at semicolons. SymPy's functions may be used."""

    text: str

    def reference(self, case: Case) -> Reference:
        reader = Reader.of(case)
        fields = [reader.expression(text) for text in self.text.split(";")]
        function = sympy.lambdify(list(reader.axes.values()), fields, ["scipy", "numpy"])

        def values(*lines: Array) -> list[Array]:
            # Both branches of a `where` are evaluated, also where one is not finite.
            with np.errstate(all="ignore"):
                return [np.real(value) for value in function(*np.ix_(*lines))]

        return Reference(values)

    def uncertainty(self, case: Case) -> float:
        """The largest relative residual in the equations and the conditions on faces.

        It is taken at points, so it says nothing about the conditions at a jump.
        """
        reader = Reader.of(case)
        formulas = map(reader.expression, self.text.split(";"))
        solution = dict(zip(reader.fields.values(), formulas, strict=True))
        axes = list(reader.axes.values())

        def largest(terms: list[Expr], face: dict[str, float]) -> list[float]:
            """The greatest sum of the terms, and the greatest term."""
            filled = sympy.Tuple(*(term.subs(solution).doit() for term in terms))
            filled = filled.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)
            function = sympy.lambdify(axes, list(filled), "mpmath")
            with mpmath.workdps(DIGITS):
                rows = [function(*point) for point in _points(case, face)]
                sums = [abs(sum(row)) for row in rows]
                return [float(max(sums)), float(max(abs(v) for row in rows for v in row))]

        size = largest(list(solution), {})[1]
        shares = []
        for equation in case.equations:
            residual, scale = largest(list(sympy.Add.make_args(reader.residual(equation))), {})
            shares.append(residual / (scale or size))
        for condition in case.conditions:
            if not condition.startswith("periodic"):
                expression, axis, place = reader.condition(condition)
                residual, scale = largest(list(sympy.Add.make_args(expression)), {axis: place})
                shares.append(residual / max(scale, size))
        return float(np.max(shares))


def _points(case: Case, face: dict[str, float]) -> Iterator[list[mpmath.mpf]]:
    """Random points, of which many lie close to a face or to a sharp place."""
    generator = random.Random(0)
    for _ in range(SAMPLES):
        point = []
        for axis, ends in case.domain.items():
            low, high = (mpmath.mpf(repr(end)) for end in ends)
            start = generator.choice([low, high, *case.sharp.get(axis, [])])
            share = generator.choice([1, 1e-2, 1e-4])
            if axis in face:
                start, share = mpmath.mpf(repr(face[axis])), INSIDE
            start = min(max(start, low), high)
            point.append(start + share * (low + generator.random() * (high - low) - start))
        yield point


def forced(domain: Domain, operators: str, formulas: str, fields: str = "u") -> str:
    """The equations `operator = source`, with the sources that make the formulas their solution."""
    reader = Reader(domain, fields.split(), {})
    values = map(reader.expression, formulas.split(";"))
    solution = dict(zip(reader.fields.values(), values, strict=True))
    equations = []
    for text in operators.split(";"):
        with sympy.core.parameters.distribute(False):
            source = reader.expression(text).subs(solution).doit()
        equations.append(f"{text} = {source}".replace("**", "^"))
    return ";".join(equations)
