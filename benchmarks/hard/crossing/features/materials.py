"""Coefficients that vary, jump, have kinks or have a pole."""

import sympy
from sympy import Expr, exp, sqrt

from hard.crossing.choices import feature, never
from hard.crossing.draft import Draft
from hard.crossing.features.geometry import PLANES
from hard.crossing.features.solutions import swing
from hard.crossing.symbols import Below, exact, k, positive_part, t, typed, x
from hard.generated.family import Draw

potential = feature("potential", "none", 2.5)


@potential.option
def coulomb(draft: Draft, draw: Draw) -> None:
    """Z/x. The solution vanishes at an end of an interval, and has a cusp on an axis."""
    charge = exact(draw.between(-0.3, 2))
    factor = exp(charge * x / draft.power) if draft.power else x
    draft.modes["u"] = [factor * mode for mode in draft.modes["u"]]
    draft.terms["u"].append(f"{typed(charge * draft.diffusivity)}*u/x")
    draft.has_pole = draft.needs_reaction = True


never(potential="coulomb", geometry=f"ode periodic {PLANES}")

material = feature("material", "uniform", 5)


@material.option
def graded(draft: Draft, draw: Draw) -> None:
    s = draft.coordinates[0] if draft.space else t
    draft.parameters["k"], draft.conductivity = typed(exp(exact(draw.between(0.5, 4)) * s)), "k*"


@material.option
def jump(draft: Draft, draw: Draw) -> None:
    """On the interface the solution is a function of time, and its flux is continuous."""
    sides = [exact(f"{draw.scale(10, 1e8):.1g}"), 1][:: draw.one_of([1, -1])]
    draft.definitions[k] = Below(draft.interface, *sides)
    draft.parameters["k"], draft.conductivity = typed(draft.definitions[k]), "k*"
    draft.switches.append(draft.interface)
    draft.modes["u"] = [draft.interface * mode / k for mode in draft.modes["u"]]
    if not draft.has_pole:
        draft.modes["u"].append(swing(draft, draw) / 2)


never(material="jump", geometry="ode")


@material.option
def axis_table(draft: Draft, draw: Draw) -> None:
    axis = draft.axes[0]
    knots = [draft.domain[str(axis)][0], draw.between(0.1, 0.45), draw.between(0.55, 0.9), 1]
    values = [1, draw.between(1, 8), draw.between(1, 8), 1]
    draft.tables["k"] = (
        str(axis),
        [(exact(s), exact(v)) for s, v in zip(knots, values, strict=True)],
    )
    draft.conductivity = f"k({axis})*"
    draft.switches += [axis - exact(knot) for knot in knots[1:-1]]


FAR = 50
"""The end of a table of the field, which no solution comes near."""


@material.option
def field_table(draft: Draft, draw: Draw) -> None:
    """k(u) rises along a ramp. It is the capacity too, so its integral is smooth and u is not."""
    start, run = exact(draw.between(0.1, 0.7)), exact(draw.scale(0.003, 0.3))
    high = exact(draw.between(1.5, 8))
    rows = [(-FAR, 1), (start, 1), (start + run, high), (FAR, high)]
    draft.tables["k"] = "u", [(exact(s), exact(value)) for s, value in rows]
    end, slope = start + run * (1 + high) / 2, (high - 1) / run

    def inverse(p: Expr) -> Expr:
        ramp = start + (sqrt(1 + 2 * slope * positive_part(p - start)) - 1) / slope
        return Below(p - start, p, Below(p - end, ramp, start + run + (p - end) / high))

    draft.inverse, draft.conductivity = inverse, "k(u)*"
    draft.switches += [sympy.Add(*draft.modes["u"]) - level for level in (start, end)]


@material.option
def field_step(draft: Draft, draw: Draw) -> None:
    """The same with a step in k(u)."""
    level, high = exact(draw.between(0.1, 0.7)), exact(draw.between(1.5, 8))
    draft.conductivity = f"where(u < {typed(level)}, 1, {typed(high)})*"
    draft.inverse = lambda p: Below(p - level, p, level + (p - level) / high)
    draft.switches.append(sympy.Add(*draft.modes["u"]) - level)
    draft.has_field_switch = True


OF_THE_FIELD = "field_table field_step"
never(material=OF_THE_FIELD, time="second")
never(material=OF_THE_FIELD, numbers="complex_valued")
never(material=OF_THE_FIELD, potential="coulomb")
# The manual states that fronts across the axes reach only a few digits.
never(material="field_step", geometry=PLANES)
