"""True solutions in closed form."""

import random
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import mpmath
import numpy as np
import sympy
from sympy import Expr

from hard.case import Array, Case, Domain, Reference
from hard.region import Region, tangent
from hard.truths.integrals import gauss, uncovered
from hard.truths.reader import INTEGRAL, Reader

DIGITS = 60
"""Residuals are evaluated with so many digits that rounding plays no part."""
INSIDE = 1e-30
"""A condition is tested this far inside its face, since a formula may be singular on it."""
SAMPLES = 24
"""The points at which each residual is evaluated."""


@dataclass(frozen=True)
class Formula:
    """One expression for each field, split at semicolons. SymPy's functions may be used.

    Attributes:
        constants: the true values of the problem's unknowns.
    """

    text: str
    constants: Mapping[str, str] = field(default_factory=dict)

    def reference(self, case: Case) -> Reference:
        reader = Reader.of(case)
        fields = [reader.expression(text) for text in self.text.split(";")]
        function = sympy.lambdify(list(reader.axes.values()), fields, ["scipy", "numpy"])

        def values(*lines: Array) -> list[Array]:
            # Both branches of a `where` are evaluated, also where one is not finite.
            with np.errstate(all="ignore"):
                return [np.real(value) for value in function(*case.grid(*lines))]

        return Reference(values)

    def uncertainty(self, case: Case) -> float:
        """The largest relative residual in the equations and the conditions.

        It is taken at points, so it says nothing about the conditions at a jump.
        """
        reader = Reader.of(case)
        formulas = map(reader.expression, self.text.split(";"))
        solution = dict(zip(reader.fields.values(), formulas, strict=True))
        solution |= {reader.expression(k): reader.expression(v) for k, v in self.constants.items()}

        def largest(terms: list[Expr], location: str = "") -> list[float]:
            """The greatest sum of the terms, and the greatest term."""
            filled = sympy.Tuple(*(term.subs(solution).doit() for term in terms))
            filled = filled.replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)
            with mpmath.workdps(DIGITS):
                rows = list(_evaluate(case, filled, location))
                sums = [abs(sum(row)) for row in rows]
                return [float(max(sums)), float(max(abs(v) for row in rows for v in row))]

        size = largest(list(reader.fields.values()))[1]
        shares = [uncovered(case.region)] if case.region else []
        for equation in case.equations:
            residual, scale = largest(list(sympy.Add.make_args(reader.residual(equation))))
            shares.append(residual / (scale or size))
        for condition in case.conditions:
            if not condition.startswith("periodic"):
                equation, location = split_condition(condition)
                terms = sympy.Add.make_args(reader.residual(equation))
                residual, scale = largest(list(terms), location)
                shares.append(residual / max(scale, size))
        return float(np.max(shares))


def split_condition(condition: str) -> tuple[str, str]:
    """What a condition says, and where. One on an integral has no location."""
    text, *location = re.split(r" (?=at |on |elsewhere)", condition.strip(), maxsplit=1)
    return text, "".join(location)


def _evaluate(case: Case, terms: sympy.Tuple, location: str) -> Iterator[list[mpmath.mpf]]:
    """The terms at random points of a location, or of the whole domain."""
    reader, generator = Reader.of(case), random.Random(0)
    axes = list(reader.axes.values())
    integrals = {integral: sympy.Dummy() for integral in terms.atoms(INTEGRAL)}
    integrands = [sympy.lambdify(axes, term.args[0], ["scipy", "numpy"]) for term in integrals]
    nodes, weights = gauss(case) if integrals else ([], [])
    arguments = [*axes, *reader.normal, *integrals.values()]
    function = sympy.lambdify(arguments, list(terms.xreplace(integrals)), "mpmath")
    face = {axis: float(value) for axis, value in re.findall(r"(\w+) = ([^,]+)", location)}
    for point in _points(case, face):
        normal = [0.0] * len(reader.normal)
        if case.region and (case.region.curves(location) or "x" not in face):
            point[:2], normal = _on_region(case.region, location, generator)
        time = [float(value) for value in point[len(normal) :]]
        values = [np.sum(weights * integrand(*nodes, *time)) for integrand in integrands]
        yield function(*map(mpmath.mpf, [*point, *normal, *values]))


def _on_region(
    region: Region, location: str, generator: random.Random
) -> tuple[list[float], list[float]]:
    """A random point of a wall, with the outward normal; or one inside, often close to an edge."""
    along = np.array(generator.random())
    if location in ("", "at t = 0"):
        gap = generator.random() * generator.choice([1, 1e-2, 1e-4])
        across = np.array(generator.choice([gap, 1 - gap]))
        return list(generator.choice(region.patches).at(along, across)[0]), [0, 0]
    curve = generator.choice(region.curves(location))
    dx, dy = tangent(curve, along)
    return list(curve(along)), [dy / np.hypot(dx, dy), -dx / np.hypot(dx, dy)]


def _points(case: Case, face: dict[str, float]) -> Iterator[list[mpmath.mpf]]:
    """Random points, of which many lie close to a face or to a sharp location."""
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


def matched(domain: Domain, conditions: str, formulas: str, fields: str = "u") -> str:
    """Conditions such as `u_n + u on rim`, completed with the data that the formulas give."""
    operators, places = zip(*map(split_condition, conditions.split(";")), strict=True)
    equations = forced(domain, ";".join(operators), formulas, fields).split(";")
    return ";".join(map(" ".join, zip(equations, places, strict=True)))
