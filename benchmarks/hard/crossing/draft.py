"""A problem while its features are added. It is dimensionless, and all its sizes are near one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Expr

from hard.case import Array
from hard.crossing import quadrature
from hard.crossing.symbols import Below, Rows, Substitution, a, exact, numeric, t
from hard.crossing.units import Units
from hard.region import Curve, Patch, Region

LINE_CELLS, PLANE_CELLS = 1024, 24
"""The cells of the quadrature along one axis, and along each of two."""


@dataclass(frozen=True)
class Wall:
    """A part of the boundary in space.

    Attributes:
        slope: the outward derivative, with {} for a field or a product that ends in one.
        face: on a box, the axis and its value there.
    """

    place: str
    slope: str
    face: Mapping[Expr, Expr] = field(default_factory=dict)
    curves: Sequence[Curve] = ()


@dataclass
class Draft:
    """Each equation and condition is only its left side; the solution gives the right one.

    The equation of the field u is (time derivative) - div(k grad u) + c u + (further terms). With
    c >= 0 and further terms that are monotone, or small beside c, it has one solution.

    Attributes:
        choice: the option of each feature.
        coordinates: functions of size one, of which any smooth function suits the geometry.
        depth: like the distance from a wall, or in an ODE from the start.
        bubble: it vanishes on the walls of a box.
        interface: its sign tells two materials apart.
        power: of the radius x in the volume's weight.
        clock: the time since the start, which may be the end of the axis.
        rate: how fast a mode may grow, if rounding is to stay far below the tolerance.
        modes: each field is a sum of these products of a function of space and one of time.
        inverse: if set, the modes of u give the integral of k(u), and this gives u from that.
        definitions: symbols in the modes that stand for piecewise constants.
        switches: where one of these changes sign, the solution or k is not smooth.
        absent_at_start: factors that are below rounding in the initial values, with their zeros.
        conductivity: k as a factor in the text, with its sign of multiplication.
        needs_reaction: whether a steady problem needs c >= 1 for its solution to be unique.
        terms: of each field's equation.
        conditions: each one's left side, its place, and the axes that are fixed there.
        constants: the true values of the unknowns that a condition determines.
        values: those of the fitted constants, or of the parameter, that the modes depend on.
    """

    choice: Mapping[str, str]
    tol: float = 1e-6
    scheme: str = "auto"
    units: Units = field(default_factory=Units)

    domain: dict[str, Sequence[float]] = field(default_factory=dict)
    region: Region | None = None
    patches: Sequence[Patch] = ()
    walls: Sequence[Wall] = ()
    periodic: Sequence[str] = ()
    coordinates: Sequence[Expr] = ()
    depth: Expr = sympy.S.Zero
    bubble: Expr = sympy.S.One
    interface: Expr = sympy.S.Zero
    power: int = 0

    order: int = 0
    clock: Expr = sympy.S.Zero
    rate: Expr = sympy.S.Zero
    amplification: float = 1

    modes: dict[str, list[Expr]] = field(default_factory=dict)
    inverse: Callable[[Expr], Expr] | None = None
    definitions: dict[Expr, Expr] = field(default_factory=dict)
    switches: list[Expr] = field(default_factory=list)
    sharp: dict[str, list[float]] = field(default_factory=dict)
    absent_at_start: dict[Expr, Expr] = field(default_factory=dict)
    is_complex: bool = False
    has_pole: bool = False
    has_field_switch: bool = False

    conductivity: str = ""
    diffusivity: Expr = sympy.S.One
    reaction: Expr = sympy.S.Zero
    needs_reaction: bool = False
    terms: dict[str, list[str]] = field(default_factory=lambda: {"u": []})
    conditions: list[tuple[str, str, Mapping[Expr, Expr]]] = field(default_factory=list)
    parameters: dict[str, float | str] = field(default_factory=dict)
    tables: dict[str, tuple[str, Rows]] = field(default_factory=dict)
    unknowns: dict[str, float] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    values: dict[Expr, Expr] = field(default_factory=dict)

    @property
    def axes(self) -> list[Expr]:
        return [sympy.Symbol(axis, real=True) for axis in self.domain]

    @property
    def space(self) -> list[Expr]:
        return [axis for axis in self.axes if axis != t]

    @property
    def start(self) -> Expr:
        return self.clock.subs(t, 0)

    @property
    def real(self) -> str:
        return "re(u)" if self.is_complex else "u"

    @property
    def cube(self) -> str:
        return "(re(u)^2 + im(u)^2)*u" if self.is_complex else "u^3"

    @property
    def mean(self) -> str:
        """The mean of u over the volume, nearly."""
        if self.power:
            return f"{self.power + 1}*integral(x^{self.power}*u)"
        return f"{1 / self.integral(sympy.S.One):.3g}*integral(u)"

    def require(self, left: str, wall: Wall) -> None:
        self.conditions.append((left, wall.place, wall.face))

    def divergence(self, name: str, factor: str = "") -> str:
        """The text of div(factor grad name)."""
        parts = [f"d({factor}{name}_{s}, {s})" if factor else f"{name}_{s}{s}" for s in self.space]
        if self.power:
            parts.append(f"{self.power}*{factor}{name}_x/x")
        return f"({' + '.join(parts)})" if len(parts) > 1 else parts[0]

    def solution(self) -> dict[str, Expr]:
        fields = {name: sympy.Add(*modes) for name, modes in self.modes.items()}
        return fields | {"u": self.inverse(fields["u"])} if self.inverse else fields

    def explicit(self, expression: Expr) -> Expr:
        """As a function of the axes alone."""
        return expression.xreplace(self.definitions).xreplace(self.values)

    def apply(self, text: str) -> Expr:
        """What the text comes to for the solution."""
        fields = self.solution()
        if self.inverse:
            # Kirchhoff's transform: the kinks are in the solution, and not in the sources.
            fields["P"] = sympy.Add(*self.modes["u"])
            text = text.replace(f"{self.conductivity}u_", "P_")
        kept = {str(symbol) for symbol in (*self.definitions, *self.values)}
        known = {name: value for name, value in self.parameters.items() if name not in kept}
        known |= self.constants
        tables = {name: rows for name, (_, rows) in self.tables.items()}
        reader = Substitution(self.domain, fields, known, tables, self._by_modes, self.definitions)
        return self._with_fixed_switches(_multiplied_out(reader.expression(text)))

    def equations(self) -> list[tuple[str, Expr]]:
        sides = []
        for terms in self.terms.values():
            left = " + ".join(terms).replace("+ -", "- ")
            sides.append((left, sympy.Add(*map(self.apply, terms))))
        return sides

    def completed_conditions(self) -> list[tuple[str, Expr, str]]:
        return [
            (left, self._on_face(self.apply(left), face), place)
            for left, place, face in self.conditions
        ]

    def integral(self, integrand: Expr, switches: Sequence[Expr] = (), finer: int = 1) -> float:
        """Over space, or over the time of an ODE. Any other axis must have been fixed."""
        axes = self.space or self.axes
        function, *cuts = (numeric(self.explicit(f), axes) for f in (integrand, *switches))
        if not self.patches:
            chart = quadrature.unit_interval
            return quadrature.integrate(function, cuts, chart, LINE_CELLS * finer)
        cells = PLANE_CELLS * finer
        return sum(quadrature.over(function, cuts, patch, cells) for patch in self.patches)

    def scatter(self, count: int, generator: np.random.Generator) -> list[Array]:
        """Random points inside, as a row of short decimal numbers for each axis."""
        rows = list(generator.uniform(0.02, 0.98, (len(self.domain), count)))
        if self.patches:
            each = np.array([patch.at(*rows[:2])[0] for patch in self.patches])
            rows[:2] = each[generator.integers(len(each), size=count), :, np.arange(count)].T
        return [row.round(4) for row in rows]

    def _with_fixed_switches(self, data: Expr) -> Expr:
        """Linear in a tensor a that would move a switch, for which a gradient is refused."""
        if "a" not in self.parameters or not any(s.args[0].has(a) for s in data.atoms(Below)):
            return data
        at = {a: self.values[a]}
        return data.xreplace(at) + (a - at[a]) * data.diff(a).xreplace(at)

    def _by_modes(self, integrand: Expr) -> Expr:
        fixed = [switch for switch in self.switches if switch.free_symbols <= set(self.space)]
        total = sympy.S.Zero
        for term in sympy.Add.make_args(_multiplied_out(integrand)):
            factor, shape = term.as_independent(*self.space, *self.definitions, as_Add=False)
            total += factor * exact(self.integral(shape, fixed))
        return total

    def _on_face(self, data: Expr, face: Mapping[Expr, Expr]) -> Expr:
        if set(face) & set(self.space):
            data = data.xreplace(self.definitions)
        elif face == {t: self.start}:
            data = data.xreplace(self.absent_at_start)
        return data.xreplace(face)


def _multiplied_out(expression: Expr) -> Expr:
    """With its outermost sums opened, so that what cancels does so exactly."""
    terms = []
    for term in sympy.Add.make_args(expression):
        factors = sympy.Mul.make_args(term)
        sums = [factor for factor in factors if factor.is_Add]
        if len(sums) == 1:
            rest = sympy.Mul(*(factor for factor in factors if not factor.is_Add))
            terms += [rest * part for part in sums[0].args]
        else:
            terms.append(term)
    return sympy.Add(*terms)
