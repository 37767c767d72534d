"""A seed far below the tolerance grows until it matters. A long implicit step erases it."""

from math import log, pi, sqrt

from hard.case import Case, on_faces, rod, span, state
from hard.generated.family import Draw, Family, short
from hard.truths.formula import Formula
from hard.truths.lines import Lines, mirrored
from hard.truths.ordinary import Integrated

family = Family("seeds")


@family.variants(5)
def ignition(draw: Draw) -> Case:
    rate, seed, rise = draw.scale(1e-3, 1e3), draw.scale(1e-6, 1e-2), draw.between(100, 900)
    end = short(log(rise / seed) / rate * draw.between(1.2, 6))
    equation = "T_t = r*(T - 300)*(1 - (T - 300)/rise)"
    truth = Formula("300 + rise/(1 + (rise/s - 1)*exp(-r*t))")
    start = "T = 300 + s at t = 0"
    return state(span(end), equation, start, truth, draw.tol(5), "T", r=rate, s=seed, rise=rise)


@family.variants(4)
def logistic(draw: Draw) -> Case:
    rate, seed = draw.scale(0.01, 100), draw.scale(1e-18, 1e-5)
    end = short(-log(seed) / rate * draw.between(1.1, 10))
    truth = Formula("1/(1 + (1/s - 1)*exp(-r*t))")
    return state(
        span(end), "u_t = r*u*(1 - u)", "u = s at t = 0", truth, draw.tol(), r=rate, s=seed
    )


@family.variants(2)
def flame(draw: Draw) -> Case:
    seed = draw.scale(1e-5, 1e-2)
    domain, truth = span(short(2 / seed)), Integrated("Radau")
    return state(domain, "u_t = u^2 - u^3", "u = s at t = 0", truth, draw.tol(6), s=seed)


@family.variants(4)
def on_a_constant(draw: Draw) -> Case:
    level, rate, share = draw.scale(1, 1e6), draw.scale(0.1, 10), draw.scale(1e-9, 1e-5)
    end = short(log(draw.scale(0.3, 3) / share) / rate)
    start, truth = "u = C*(1 + s) at t = 0", Formula("C*(1 + s*exp(r*t))")
    return state(span(end), "u_t = r*(u - C)", start, truth, draw.tol(5), C=level, r=rate, s=share)


@family.variants(4)
def inverted_pendulum(draw: Draw) -> Case:
    gravity, seed = draw.scale(1, 100), draw.scale(1e-8, 1e-4)
    end = short((draw.between(2, 12) - log(seed)) / sqrt(gravity))
    # Friction keeps it from returning to the top, where every error would grow again.
    equation = "u_tt + 0.2*sqrt(g)*u_t = g*sin(u)"
    start = draw.in_turn(["u = s at t = 0; u_t = 0 at t = 0", "u = 0 at t = 0; u_t = s at t = 0"])
    return state(span(end), equation, start, Integrated(atol=1e-24), draw.tol(8), g=gravity, s=seed)


@family.variants(3)
def broken_symmetry(draw: Draw) -> Case:
    rate, seed = draw.scale(0.1, 10), draw.scale(1e-9, 1e-5)
    equations = "u_t = r*(u - v)/2; v_t = r*(v - u)/2"
    start, truth = (
        "u = 1 + s at t = 0; v = 1 - s at t = 0",
        Formula("1 + s*exp(r*t); 1 - s*exp(r*t)"),
    )
    end = short(-log(seed) / rate)
    return state(span(end), equations, start, truth, draw.tol(5), "u v", r=rate, s=seed)


@family.variants(3)
def flutter(draw: Draw) -> Case:
    """The growing mode also oscillates, about a level of 1."""
    seed, frequency = draw.scale(1e-8, 1e-5), draw.scale(3, 30)
    equation, truth = "u_tt - 2*u_t + (1 + k^2)*(u - 1) = 0", Formula("1 + s*exp(t)*sin(k*t)")
    start = "u = 1 at t = 0; u_t = s*k at t = 0"
    return state(span(short(-log(seed))), equation, start, truth, draw.tol(5), k=frequency, s=seed)


@family.variants(3)
def delayed_bifurcation(draw: Draw) -> Case:
    """The solution decays to a seed, and then returns."""
    depth, truth = draw.between(10, 60), Formula("exp(a*t*(t - 2))")
    return state(span(2), "u_t = 2*a*(t - 1)*u", "u = 1 at t = 0", truth, draw.tol(), a=depth)


@family.variants(3)
def unstable_band(draw: Draw) -> Case:
    """Linear Swift–Hohenberg: only short waves grow, and a coarse mesh has none."""
    mode, seed = draw.whole(3, 14), draw.scale(1e-8, 1e-5)
    equation = "u_t = -0.5*(u - 1) - 2*u_xx/k^2 - u_xxxx/k^4"
    conditions = "u = 1 + s*cos(k*x) at t = 0; periodic in x"
    truth, end = Formula("1 + s*exp(t/2)*cos(k*x)"), short(-2 * log(seed))
    return state(rod(end), equation, conditions, truth, draw.tol(5), k=f"{2 * mode}*pi", s=seed)


@family.variants(2)
def allen_cahn(draw: Draw) -> Case:
    seed = draw.scale(1e-6, 1e-4)
    equation = "u_t = 0.01*u_xx + (u - 2) - (u - 2)^3"
    conditions = f"u = 2 + s*cos(pi*x) at t = 0; {on_faces('u_x = 0')}"
    domain = rod(short(8 - log(seed)))
    return state(domain, equation, conditions, Lines(mirrored, 96), draw.tol(5), s=seed)


@family.variants(3)
def turing(draw: Draw) -> Case:
    """Schnakenberg's kinetics, scaled so that the seeded mode grows at a rate of about 0.4."""
    mode, seed = draw.whole(1, 3), draw.scale(1e-6, 1e-4)
    equations = "u_t = D*u_xx + 0.1 - u + u^2*v; v_t = 40*D*v_xx + 0.9 - u^2*v"
    walls = f"{on_faces('u_x = 0')}; {on_faces('v_x = 0')}"
    conditions = f"u = 1 + s*cos({mode}*pi*x) at t = 0; v = 0.9 at t = 0; {walls}"
    domain, truth = rod(short((4 - log(seed)) / 0.4)), Lines(mirrored, 40 * mode)
    diffusion = short(0.2 / (mode * pi) ** 2)
    return state(domain, equations, conditions, truth, draw.tol(4), "u v", D=diffusion, s=seed)
