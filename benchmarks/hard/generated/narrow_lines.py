"""Narrow data along one axis, which fall between any fixed sample points."""

from math import asin, pi

from hard.case import LINE, Case, around, on_faces, span, state
from hard.generated.family import Draw, Family, short
from hard.generated.shapes import BUMPS, GAUSSIAN, PEAKS, WINDOWS
from hard.truths.ordinary import Integrated

family = Family("narrow-1d")

TRUTH = Integrated(atol=1e-15)
"""The fields are of order 1. A smaller tolerance would meet the rounding of a narrow argument."""


def _bump(draw: Draw, length: float) -> dict:
    """The parameters of a bump with an area of about 2, and its positions along any axis."""
    centre, width = short(length * draw.between(0.05, 0.9)), short(length * draw.scale(2e-6, 2e-3))
    sharp = dict.fromkeys("xt", around(centre, width))
    return {"sharp": sharp, "c": centre, "w": width}


@family.variants(len(BUMPS))
def dose(draw: Draw) -> Case:
    end = draw.scale(0.01, 1e4)
    equation = f"u_t = -u/{end} + ({draw.in_turn(BUMPS).format(z='t')})/w"
    return state(span(end), equation, "u = 1 at t = 0", TRUTH, draw.tol(8), **_bump(draw, end))


@family.variants(len(BUMPS))
def point_load(draw: Draw) -> Case:
    equation = f"-u_xx = 1 + ({draw.in_turn(BUMPS).format(z='x')})/w"
    return state(LINE, equation, on_faces("u = 0"), TRUTH, draw.tol(8), **_bump(draw, 1))


@family.variants(5)
def kicked_pendulum(draw: Draw) -> Case:
    """The bump multiplies a field."""
    equation = f"u_tt + sin(u) = 0.3*cos(u)*({draw.in_turn(BUMPS[::4]).format(z='t')})/w"
    start = "u = 0.5 at t = 0; u_t = 0 at t = 0"
    return state(span(10), equation, start, TRUTH, draw.tol(8), **_bump(draw, 10))


@family.variants(4)
def thin_insulator(draw: Draw) -> Case:
    """The bump is in the leading coefficient."""
    equation = f"u_t/(1 + ({draw.in_turn(BUMPS[2::4]).format(z='t')})/w) = -u/2"
    return state(span(1), equation, "u = 1 at t = 0", TRUTH, draw.tol(8), **_bump(draw, 1))


@family.variants(3)
def two_pulses(draw: Draw) -> Case:
    """One function's argument has two zeros."""
    first, second, width = draw.between(0.1, 0.4), draw.between(0.6, 0.9), draw.scale(1e-5, 1e-3)
    shape = draw.in_turn(["exp(-(q/w)^2)", "1 - tanh(q/w)^2", "exp(-(q/w)^4)"])
    sharp = {"t": [t for c in (first, second) for t in around(c, width / (second - first))]}
    equation, argument = f"u_t = ({shape})/w", f"(t - {first})*(t - {second})"
    tol = draw.tol(8)
    return state(span(1), equation, "u = 1 at t = 0", TRUTH, tol, sharp=sharp, w=width, q=argument)


@family.variants(8)
def pulse_train(draw: Draw) -> Case:
    count, phase, width = draw.whole(3, 30), draw.between(0.1, 0.9), draw.scale(1e-4, 1e-2)
    shape = draw.in_turn([WINDOWS[0], WINDOWS[2], GAUSSIAN, PEAKS[2]])
    equation = f"u_t = -u + ({shape.format(z=f'sin(pi*(t - {phase}))')})/w"
    sharp = {"t": [t for n in range(count) for t in around(n + phase, asin(width) / pi)]}
    tol = draw.tol(8)
    return state(span(count), equation, "u = 1 at t = 0", TRUTH, tol, sharp=sharp, c=0, w=width)


@family.variants(4)
def crests(draw: Draw) -> Case:
    """A switch that is on only at the crests of a cosine, so its argument barely crosses zero."""
    count, width = draw.whole(3, 20), draw.scale(3e-4, 1e-2)
    excess = "cos(2*pi*(t - 0.37)) - cos(2*pi*w)"
    source = draw.in_turn([f"where({excess} > 0, 1/w, 0)", f"max(0, {excess})/(10*w^3)"])
    sharp = {"t": [n + 0.37 + side * width for n in range(count) for side in (-1, 1)]}
    equation, truth = f"u_t = -u + {source}", Integrated(atol=1e-12)
    return state(span(count), equation, "u = 1 at t = 0", truth, draw.tol(7), sharp=sharp, w=width)


@family.variants(6)
def bare_jump(draw: Draw) -> Case:
    """A jump without `where`, often so close to an end that no Gauss point lies beyond it."""
    jumps = ["tanh((t - c)/1e-9)", "(t - c)/abs(t - c)", "2/pi*atan(1e8*(t - c))"]
    jumps += ["erf(1e7*(t - c))", "sign(t - c)", "(t - c)/sqrt((t - c)^2 + 1e-18)"]
    centre = draw.scale(1e-4, 0.9)
    sharp = {"t": [t for width in (1e-9, 1e-6) for t in around(centre, width)]}
    equation = f"u_t = -u + {draw.in_turn(jumps)}"
    return state(span(1), equation, "u = 1 at t = 0", TRUTH, draw.tol(8), sharp=sharp, c=centre)
