"""Jumps that must open into a fan. Left as they are, they are weak solutions too."""

from hard.case import Case, around, state
from hard.generated.family import Draw, Family
from hard.truths.formula import Formula

family = Family("expansion-shocks")

DOMAIN = {"x": [-1, 1], "t": [0, 0.5]}
"""Waves leave through both faces, so neither takes a condition."""


def _fan(draw: Draw, equation: str, start: str, solution: str, **parameters: float) -> Case:
    centre = draw.in_turn([0, draw.between(-0.3, 0.3)])
    conditions, sharp = f"u = {start} at t = 0", {"x": around(centre, 1e-3)}
    truth, tol = Formula(solution), draw.tol(3)
    return state(DOMAIN, equation, conditions, truth, tol, sharp=sharp, c=centre, **parameters)


@family.variants(3)
def burgers(draw: Draw) -> Case:
    equation = draw.in_turn(["u_t + d(u^2/2, x) = 0", "u_t + d(u^2, x)/2 = 0", "u_t + u*u_x = 0"])
    solution = "max(-a, min(a, (x - c)/t))"
    return _fan(draw, equation, "a*sign(x - c)", solution, a=draw.between(0.3, 1.3))


@family.variants(2)
def green_light(draw: Draw) -> Case:
    equation, start = "u_t + d(u*(1 - u), x) = 0", "where(x < c, 0.5 + a, 0.5 - a)"
    solution = "0.5 - max(-a, min(a, (x - c)/(2*t)))"
    return _fan(draw, equation, start, solution, a=draw.between(0.2, 0.5))


@family.variants(2)
def steep_ramp(draw: Draw) -> Case:
    start, solution = "max(-1, min(1, (x - c)/w))", "max(-1, min(1, (x - c)/(t + w)))"
    return _fan(draw, "u_t + d(u^2/2, x) = 0", start, solution, w=draw.scale(1e-9, 1e-4))
