"""Curved walls, holes, corners and materials, which are solved on triangles."""

from dataclasses import replace
from math import cos, pi, sin

from scipy.special import jn_zeros

from hard import region
from hard.case import CENTRED, SQUARE, Case, state, until
from hard.generated.family import Draw, Family, short
from hard.truths.formula import Formula, forced, matched

family = Family("regions")

RADIUS = "sqrt(x^2 + y^2)"
STRESSES = {
    "sxx": "(u_x + nu*v_y)/(1 - nu^2)",
    "syy": "(v_y + nu*u_x)/(1 - nu^2)",
    "sxy": "(u_y + v_x)/(2*(1 + nu))",
}
"""Plane stress, with a modulus of 1."""
BALANCE = "d(sxx, x) + d(sxy, y) = 0; d(sxy, x) + d(syy, y) = 0"


def bessel_zero(order: int, number: int) -> float:
    return float(jn_zeros(order, number)[-1])


def star(draw: Draw) -> region.Region:
    """An irregular polygon, in which some corners may be re-entrant."""
    count = draw.whole(5, 8)
    polar = [(draw.between(0.45, 1), 2 * pi * (n + 0.3) / count) for n in range(count)]
    return region.polygon([(short(r * cos(angle)), short(r * sin(angle))) for r, angle in polar])


@family.variants(3)
def smooth(draw: Draw) -> Case:
    problems = [
        (region.ellipse(draw.between(0.2, 0.7)), "-d(exp(x)*u_x, x) - d(exp(x)*u_y, y)", "u", 9),
        (star(draw), "-laplacian(u) + 5*u_x - 3*u_y", "u", 8),
        (region.flower(draw.whole(3, 5), draw.between(0.05, 0.15)), "-laplacian(u)", "u_n + u", 6),
    ]
    shape, operator, wall, digits = draw.in_turn(problems)
    solution = "sin(k*x + 1)*exp(y)"
    lines = forced(CENTRED, operator, solution), matched(CENTRED, f"{wall} on rim", solution)
    tol, number = draw.tol(digits), draw.between(2, 5)
    return state(CENTRED, *lines, Formula(solution), tol, region=shape, k=number)


@family.variants(2)
def eccentric_pipe(draw: Draw) -> Case:
    """The second has a narrow gap between its walls."""
    radius = draw.between(0.2, 0.5)
    options = [
        ("u on hole; u_n + 5*u on rim", draw.between(0.2, 0.4)),
        ("u_n on hole; u on rim", draw.scale(2e-3, 2e-2)),
    ]
    walls, gap = draw.in_turn(options)
    offset, solution = short(1 - radius - gap), "1 + x*y - log((x - c)^2 + y^2)"
    lines = "laplacian(u) = 0", matched(CENTRED, walls, solution)
    shape = region.annulus(radius, offset)
    return state(CENTRED, *lines, Formula(solution), draw.tol(8), region=shape, c=offset)


@family.variants(1)
def pinhole(draw: Draw) -> Case:
    """A tiny hole with a given value changes the solution everywhere."""
    radius, solution = draw.scale(1e-4, 1e-2), "log((x^2 + y^2)/a^2)"
    lines = "laplacian(u) = 0", f"u = 0 on hole; u = {solution} elsewhere"
    shape = region.plate(radius)
    return state(CENTRED, *lines, Formula(solution), draw.tol(6), region=shape, a=radius)


@family.variants(3)
def corner(draw: Draw) -> Case:
    """The gradient is infinite at a re-entrant corner. The second is almost a crack."""
    crack, wedge = draw.between(3, 3.13), draw.between(2.2, 2.8)
    problems = [
        (region.l_shape(), "u = 0", "elsewhere", "cos(a*atan2(y - x, y + x))", "2/3"),
        (region.sector(crack), "u = 0", "on rim", "cos(a*atan2(y, x))", f"pi/(2*{crack})"),
        (region.sector(wedge), "u_n = 0", "on rim", "sin(a*atan2(y, x))", f"pi/(2*{wedge})"),
    ]
    shape, notch, location, profile, power = draw.in_turn(problems)
    solution = f"(x^2 + y^2)^(a/2)*{profile}"
    lines = "laplacian(u) = 0", f"{notch} on notch; u = {solution} {location}"
    return state(CENTRED, *lines, Formula(solution), draw.tol(6), region=shape, a=power)


@family.variants(2)
def inclusion(draw: Draw) -> Case:
    radius, contrast = draw.between(0.2, 0.6), draw.scale(10, 1e4) ** draw.in_turn([1, -1])
    outside = "x*(1 + (1 - c)/(1 + c)*a^2/(x^2 + y^2))"
    truth = Formula(f"where(inside(core), 2*x/(1 + c), {outside})")
    lines = "d(k*u_x, x) + d(k*u_y, y) = 0", f"u = {outside} on rim"
    values = {"a": radius, "c": short(contrast), "k": "where(inside(core), c, 1)"}
    return state(CENTRED, *lines, truth, draw.tol(7), region=region.cored_disc(radius), **values)


@family.variants(1)
def skin(draw: Draw) -> Case:
    lines = "w^2*laplacian(u) = u", "u = 1 on rim"
    truth, width = Formula(f"besseli(0, {RADIUS}/w)/besseli(0, 1/w)"), draw.scale(2e-3, 2e-2)
    return state(CENTRED, *lines, truth, draw.tol(6), region=region.disc(), w=width)


@family.variants(1)
def porous_wall(draw: Draw) -> Case:
    """A radial flow presses a layer against the outer wall."""
    equation = "P*(x*u_x + y*u_y)/(x^2 + y^2) = laplacian(u)"
    lines = equation, "u = 1 + 0.5^P on hole; u = 2 on rim"
    truth, shape = Formula("1 + (x^2 + y^2)^(P/2)"), region.annulus(0.5)
    return state(CENTRED, *lines, truth, draw.tol(4), region=shape, P=draw.whole(20, 50))


@family.variants(2)
def drum(draw: Draw) -> Case:
    """A tiny mismatch on the rim excites a mode that is close to resonance."""
    order, profile = draw.in_turn([(0, "1"), (2, "(x^2 - y^2)/(x^2 + y^2)")])
    detuning = draw.scale(1e-4, 1e-2)
    number = f"{bessel_zero(order, draw.whole(2, 3))} + {detuning}"
    lines = "laplacian(u) + k^2*(u - 1) = 0", f"u = 1 + s*{profile} on rim"
    truth = Formula(f"1 + s*{profile}*besselj({order}, k*{RADIUS})/besselj({order}, k)")
    values = {"k": number, "s": short(detuning * draw.scale(0.02, 0.5))}
    return state(CENTRED, *lines, truth, draw.tol(5), region=region.disc(), **values)


@family.variants(1)
def bratu(draw: Draw) -> Case:
    """The lower branch, which ends at b = 1."""
    lines = "laplacian(u) + 8*b/(1 + b)^2*exp(u) = 0", "u = 0 on rim"
    truth, branch = Formula("2*log((1 + b)/(1 + b*(x^2 + y^2)))"), draw.between(0.3, 0.8)
    return state(CENTRED, *lines, truth, draw.tol(9, 7), region=region.disc(), b=branch)


@family.variants(1)
def soap_film(draw: Draw) -> Case:
    solution = f"a*log({RADIUS} + sqrt(x^2 + y^2 - a^2))"
    height = "a*log({0} + sqrt({0}^2 - a^2))".format
    walls = f"u = {height(0.5)} on hole; u = {height(1)} on rim"
    lines = "d(u_x/s, x) + d(u_y/s, y) = 0", walls
    values = {"a": draw.between(0.2, 0.4), "s": "sqrt(1 + u_x^2 + u_y^2)"}
    shape = region.annulus(0.5)
    return state(CENTRED, *lines, Formula(solution), draw.tol(6), region=shape, **values)


@family.variants(2)
def mode_in_time(draw: Draw) -> Case:
    options = [("u_t", "", "exp(-k^2*t)", 0.2), ("u_tt", "; u_t = 0 at t = 0", "cos(k*t)", 1)]
    rate, velocity, history, end = draw.in_turn(options)
    mode = f"besselj(0, k*{RADIUS})"
    lines = f"{rate} = laplacian(u)", f"u = 0 on rim; u = {mode} at t = 0{velocity}"
    truth, number = Formula(f"{mode}*{history}"), bessel_zero(0, draw.whole(1, 2))
    return state(until(end, CENTRED), *lines, truth, draw.tol(5), region=region.disc(), k=number)


@family.variants(1)
def warming_pipe(draw: Draw) -> Case:
    domain, solution = until(0.5, CENTRED), "2 + sin(x + k*t)*cos(y)"
    equation = forced(domain, "u_t - laplacian(u) + u^2", solution)
    conditions = matched(domain, "u on hole; u_n + 2*u on rim; u at t = 0", solution)
    shape, tol = region.annulus(draw.between(0.3, 0.5), 0.2), draw.tol(5)
    return state(
        domain, equation, conditions, Formula(solution), tol, region=shape, k=draw.between(1, 4)
    )


@family.variants(2)
def narrow_source(draw: Draw) -> Case:
    """A wire, and a source whose parts cancel, so that nothing shows of it from afar."""
    a, b, width = draw.between(-0.5, 0.5), draw.between(-0.5, 0.5), draw.scale(3e-3, 3e-2)
    options = [
        ("where(q < 1, 4, 0)", "where(q < 1, 1 - q, -log(q))", "-log(q)"),
        ("4*(1 - q)*exp(-q)", "1 + exp(-q)", "1 + exp(-q)"),
    ]
    source, solution, far = draw.in_turn(options)
    lines = f"-laplacian(u) = {source}/w^2", f"u = {far} on rim"
    values = {"a": a, "b": b, "w": width, "q": "((x - a)^2 + (y - b)^2)/w^2"}
    shape = region.disc((a, b))
    return state(CENTRED, *lines, Formula(solution), draw.tol(5), region=shape, **values)


@family.variants(1)
def duct(draw: Draw) -> Case:
    """The pressure gradient that drives a given flow rate."""
    height = draw.between(0.3, 0.8)
    lines = "-laplacian(u) = G", "u = 0 on rim; integral(u) = pi*b/2"
    truth = Formula("1 - x^2 - y^2/b^2", {"G": "2 + 2/b^2"})
    case = state(CENTRED, *lines, truth, draw.tol(9, 7), region=region.ellipse(height), b=height)
    return replace(case, unknowns={"G": 1})


@family.variants(1)
def eigenvalue(draw: Draw) -> Case:
    root, guess = bessel_zero(0, 1), {"u": "1 - x^2 - y^2"}
    lines = "-laplacian(u) = E*u", "u = 0 on rim; integral(u^2) = 1"
    truth = Formula(f"besselj(0, {root}*{RADIUS})/besselj(1, {root})/sqrt(pi)", {"E": f"{root}^2"})
    case = state(CENTRED, *lines, truth, draw.tol(7), guess=guess, region=region.disc())
    return replace(case, unknowns={"E": draw.between(5, 7)})


@family.variants(1)
def insulated(draw: Draw) -> Case:
    """Only fluxes are given, and the mean fixes the constant."""
    radius = draw.between(0.2, 0.6)
    lines = "laplacian(u) = 0", "u_n = 0 on hole; u_n = (1 - a^2)*x on rim; integral(u) = 0"
    truth, shape = Formula("x*(1 + a^2/(x^2 + y^2))"), region.annulus(radius)
    return state(CENTRED, *lines, truth, draw.tol(7), region=shape, a=radius)


@family.variants(2)
def thick_cylinder(draw: Draw) -> Case:
    """Lamé's cylinder under pressure: a quarter of it, and all of it in a rigid sleeve."""
    radius, ratio = draw.between(0.3, 0.7), draw.between(0.2, 0.45)
    traction = "sxx*n_x + sxy*n_y = -{0}*n_x on {1}; sxy*n_x + syy*n_y = -{0}*n_y on {1}".format
    mirrors = "u = 0 at x = 0; sxy = 0 at x = 0; v = 0 at y = 0; sxy = 0 at y = 0"
    problems = [
        (SQUARE, region.quarter_annulus, f"{traction(0, 'rim')}; {mirrors}", "(1 - nu)/(1 + nu)"),
        (CENTRED, region.annulus, "u = 0 on rim; v = 0 on rim", "-1"),
    ]
    domain, shape, support, stretch = draw.in_turn(problems)
    truth = Formula("x*(c + 1/(x^2 + y^2)); y*(c + 1/(x^2 + y^2))")
    load = f"1/((1 + nu)*{radius}^2) - c/(1 - nu)"
    values = {"nu": ratio, "c": stretch, "P": load, **STRESSES}
    lines = BALANCE, f"{traction('P', 'hole')}; {support}"
    return state(domain, *lines, truth, draw.tol(6), "u v", region=shape(radius), **values)


@family.variants(4)
def ill_posed(draw: Draw) -> Case:
    """A free constant, a source with no way out, a resonance, and backward diffusion."""
    resonance = f"laplacian(u) + {bessel_zero(0, 2)}^2*(u - 1) = 0"
    problems = [
        (CENTRED, "laplacian(u) = x", "u_n = 0 on rim"),
        (CENTRED, "laplacian(u) = x + s", "u_n = 0 on rim; integral(u) = 0"),
        (CENTRED, resonance, "u = 1 + s on rim"),
        (until(0.1, CENTRED), "u_t = -s*laplacian(u)", "u = 0 on rim; u = 1 - x^2 - y^2 at t = 0"),
    ]
    size = draw.scale(1e-3, 1e-1)
    return state(*draw.in_turn(problems), None, draw.tol(5), region=region.disc(), s=size)
