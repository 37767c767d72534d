"""The manufactured solution of the field u."""

import sympy
from sympy import Expr, cos, exp, sin

from hard.case import around
from hard.crossing.choices import Feature, feature, never
from hard.crossing.draft import Draft
from hard.crossing.symbols import exact, i, t, x
from hard.generated.family import Draw


def wave(draft: Draft, draw: Draw) -> Expr:
    """A smooth function of space, of size one."""
    waves = [
        sin(exact(draw.between(1, 5)) * s + exact(draw.between(0, 3))) for s in draft.coordinates
    ]
    return sympy.Mul(*waves)


def swing(draft: Draft, draw: Draw) -> Expr:
    """A smooth function of time, of size one."""
    if not draft.order:
        return sympy.S.One
    return cos(exact(draw.between(1, 6)) * draft.clock + exact(draw.between(-1, 1)))


def width(draft: Draft, draw: Draw, least: float) -> Expr:
    """A feature's width. It is larger in a plane, which takes longer to resolve."""
    return exact(f"{draw.scale(0.04 if draft.patches else least, 0.1):.1g}")


profile = Feature("profile", {"smooth": 1.5})


@profile.option
def smooth(draft: Draft, draw: Draw) -> None:
    draft.modes["u"] = [exact(draw.between(0.2, 0.8)), wave(draft, draw) * swing(draft, draw)]


@profile.option
def cubic(draft: Draft, draw: Draw) -> None:
    """The first mesh holds it exactly, so nothing asks for refinement."""
    s = draft.coordinates[0] if draft.space else draft.clock
    draft.modes["u"] = [exact(draw.between(1, 3)) * s, -exact(draw.between(1, 3)) * s**3]


@profile.option
def peak(draft: Draft, draw: Draw) -> None:
    size, centre = width(draft, draw, 0.005), exact(draw.between(0.25, 0.75))
    coordinates = draft.coordinates or [draft.clock]
    bump = exp(-sum((s - centre) ** 2 for s in coordinates) / size**2)
    draft.modes["u"] = [exact(0.2), bump * swing(draft, draw)]
    if coordinates[0] in (x, t):
        draft.sharp[str(coordinates[0])] = around(float(centre), float(size))


@profile.option
def layer(draft: Draft, draw: Draw) -> None:
    depth = draft.depth if draft.space else draft.clock
    smooth(draft, draw)
    draft.modes["u"].append(exp(-depth / width(draft, draw, 1e-3)))


@profile.option
def faint_layer(draft: Draft, draw: Draw) -> None:
    """It is small beside a constant, and the operator's own, so that a source need not show it."""
    size = width(draft, draw, 1e-3)
    draft.diffusivity, draft.reaction = size**2, sympy.S.One
    draft.modes["u"] = [sympy.S.One, exact(draw.scale(1e-4, 0.1)) * exp(-draft.depth / size)]


never(profile="faint_layer", geometry="ode")


ONSET = 50
"""exp(-50) is far below rounding, also after the fastest growth."""


@profile.option
def skin(draft: Draft, draw: Draw) -> None:
    """A faint layer that a wall drives late in the time. The initial values do not show it."""
    size, onset = width(draft, draw, 1e-4) / 4, exp(ONSET * (draft.clock - 1))
    draft.diffusivity, draft.reaction = size**2 * (ONSET**draft.order + 1), sympy.S.One
    amplitude = exact(draw.scale(1e-3, 0.3))
    draft.modes["u"] = [sympy.S.One, amplitude * exp(-draft.depth / size) * onset]
    draft.absent_at_start = {onset: sympy.S.Zero}


never(profile="skin", time="steady")
never(profile="skin", geometry="ode")


@profile.option
def seed(draft: Draft, draw: Draw) -> None:
    """A constant, and a seed that grows to size one as fast as the options of growth let it."""
    draft.modes["u"] = [sympy.S.One, exp(draft.rate * (draft.clock - 1)) / 2]


never(profile="seed", time="steady")


@profile.option
def rest(draft: Draft, draw: Draw) -> None:
    draft.modes["u"] = []


numbers = feature("numbers", "real", 5)


@numbers.option
def complex_valued(draft: Draft, draw: Draw) -> None:
    draft.is_complex = True
    draft.modes["u"] = [(1 + exact(draw.between(0.2, 1)) * i) * mode for mode in draft.modes["u"]]
    draft.terms["u"].append(f"{draw.between(0.5, 3)}*i*u")
