"""The equations of Stokes and of Navier and Stokes. The tolerance covers the pressure too."""

from math import cos, sin

from scipy.optimize import brentq

from hard import region
from hard.case import CENTRED, CUBE, SQUARE, Case, Domain, on_faces, state, until
from hard.generated.family import Draw, Family
from hard.generated.regions import RADIUS, bessel_zero, star
from hard.truths.formula import Formula, forced, matched

family = Family("flows")

FIELDS = "u v p"
CONTINUITY = "u_x + v_y = 0"
STOKES = f"p_x = nu*laplacian(u); p_y = nu*laplacian(v); {CONTINUITY}"
STEADY = (
    "u*u_x + v*u_y + p_x = nu*laplacian(u); "
    f"u*v_x + v*v_y + p_y = nu*laplacian(v) - g; {CONTINUITY}"
)
UNSTEADY = (
    "u_t + u*u_x + v*u_y + p_x = nu*laplacian(u); "
    f"v_t + u*v_x + v*v_y + p_y = nu*laplacian(v) - g; {CONTINUITY}"
)
MEAN = "integral(p) = 0"
START = "u = U at t = 0; v = V at t = 0"
EDDY = "sin(pi*x)^2*sin(2*pi*y); -sin(2*pi*x)*sin(pi*y)^2"
"""It has no divergence, and rests on the walls of the unit square."""
NO_SLIP = f"{on_faces('u = 0', SQUARE)}; {on_faces('v = 0', SQUARE)}"
TRUTH = Formula("U; V; P")


def _walls(domain: Domain) -> str:
    return f"{on_faces('u = U', domain)}; {on_faces('v = V', domain)}"


def _flow(
    domain: Domain,
    equations: str,
    conditions: str,
    solution: str,
    tol: float,
    shape: region.Region | None = None,
    **parameters: float | str,
) -> Case:
    """The conditions may use the true fields as U, V and P. Gravity `g` is zero unless given."""
    true = dict(zip("UVP", map(str.strip, solution.split(";")), strict=True))
    parameters = {"g": 0, **parameters, **true}
    return state(domain, equations, conditions, TRUTH, tol, FIELDS, region=shape, **parameters)


@family.variants(3)
def kovasznay(draw: Draw) -> Case:
    domain, viscosity = {"x": [-0.5, 1], "y": [-0.5, 0.5]}, draw.scale(0.01, 0.1)
    solution = "1 - exp(-a*x)*cos(2*pi*y); -a/(2*pi)*exp(-a*x)*sin(2*pi*y); -exp(-2*a*x)/2"
    outlet = "u = U at x = -0.5; u = U at y = -0.5; u = U at y = 0.5; p = P at x = 1"
    options = [
        f"{_walls(domain)}; integral(p) = (exp(-2*a) - exp(a))/(4*a)",
        f"{_walls(domain)}; p = -0.5 at x = 0, y = 0",
        f"{outlet}; {on_faces('v = V', domain)}",
    ]
    decay, conditions = "sqrt(1/(4*nu^2) + 4*pi^2) - 1/(2*nu)", draw.in_turn(options)
    return _flow(domain, STEADY, conditions, solution, draw.tol(8), nu=viscosity, a=decay)


@family.variants(3)
def taylor_green(draw: Draw) -> Case:
    """Between walls without friction, between moving walls, and carried round a periodic box."""
    slip = f"{on_faces('u = 0')}; {on_faces('v_x = 0')}; "
    slip += "v = 0 at y = 0; v = 0 at y = 1; u_y = 0 at y = 0; u_y = 0 at y = 1"
    options = [
        (SQUARE, slip, 0, 6),
        (SQUARE, _walls(SQUARE), 0.5, 5),
        (CENTRED, "periodic in x; periodic in y", 0.5, 4),
    ]
    space, walls, drift, digits = draw.in_turn(options)
    solution = (
        "c + F*sin(pi*(x - c*t))*cos(pi*y); -F*cos(pi*(x - c*t))*sin(pi*y); "
        "F^2*(cos(2*pi*(x - c*t)) + cos(2*pi*y))/4"
    )
    values = {"nu": draw.scale(0.02, 0.2), "c": drift, "F": "exp(-2*pi^2*nu*t)"}
    conditions = f"{walls}; {START}; {MEAN}"
    return _flow(until(0.3, space), UNSTEADY, conditions, solution, draw.tol(digits), **values)


@family.variants(2)
def couette(draw: Draw) -> Case:
    """The inner cylinder turns, and the outer one rests."""
    radius = draw.between(0.3, 0.6)
    solution = "-y*(1/q - 1); x*(1/q - 1); q/2 - log(q) - 1/(2*q)"
    mean = "integral(p) = pi*((1 - a^4)/4 + 1 - a^2 + (2*a^2 + 1)*log(a))"
    level = draw.in_turn([mean, "p = P at x = 0.8, y = 0"])
    conditions = f"u = U on hole; v = V on hole; u = 0 on rim; v = 0 on rim; {level}"
    values = {"nu": draw.scale(0.1, 1), "a": radius, "q": "x^2 + y^2"}
    shape = region.annulus(radius)
    return _flow(CENTRED, STEADY, conditions, solution, draw.tol(5), shape, **values)


@family.variants(2)
def poiseuille(draw: Draw) -> Case:
    """One velocity is exactly zero."""
    length = draw.between(2, 10)
    outlet = draw.in_turn(["nu*u_x = p at x = {0}; v_x = 0", "p = 0 at x = {0}; v = 0"])
    walls = "u = 0 at y = 0; u = 0 at y = 1; v = 0 at y = 0; v = 0 at y = 1"
    conditions = f"u = U at x = 0; v = 0 at x = 0; {walls}; {outlet} at x = {{0}}".format(length)
    domain, solution = {"x": [0, length], "y": [0, 1]}, f"4*y*(1 - y); 0; 8*nu*({length} - x)"
    return _flow(domain, STEADY, conditions, solution, draw.tol(), nu=draw.scale(2e-3, 0.1))


@family.variants(1)
def suction(draw: Draw) -> Case:
    """A thin layer on a porous wall."""
    walls = "u = 0 at y = 0; u = U at y = 1; v = -1 at y = 0; v = -1 at y = 1"
    conditions, solution = f"{walls}; periodic in x; {MEAN}", "1 - exp(-y/nu); -1; g*(0.5 - y)"
    return _flow(SQUARE, STEADY, conditions, solution, draw.tol(6), nu=draw.scale(3e-3, 3e-2), g=1)


@family.variants(1)
def shaken_wall(draw: Draw) -> Case:
    """Stokes's second problem."""
    walls = "u = U at y = 0; u = U at y = 1; v = 0 at y = 0; v = 0 at y = 1"
    conditions = f"{walls}; periodic in x; {START}; {MEAN}"
    solution = "exp(-k*y)*cos(2*nu*k^2*t - k*y); 0; g*(0.5 - y)"
    values = {"k": draw.between(4, 10), "nu": 0.05, "g": 1}
    return _flow(until(0.5), UNSTEADY, conditions, solution, draw.tol(5), **values)


@family.variants(1)
def spin_down(draw: Draw) -> Case:
    # J₁(z)/z is written so that it is finite at the centre.
    swirl = "k*(besselj(0, z) + besselj(2, z))/2*F"
    pressure = "F^2*(besselj(0, k)^2 - (besselj(0, z)^2 + besselj(1, z)^2)/2)"
    values = {"nu": draw.scale(0.05, 0.2), "k": bessel_zero(1, 1)}
    values |= {"z": f"k*{RADIUS}", "F": "exp(-nu*k^2*t)"}
    lines = UNSTEADY, f"u = 0 on rim; v = 0 on rim; {START}; {MEAN}"
    solution = f"-y*{swirl}; x*{swirl}; {pressure}"
    return _flow(until(0.2, CENTRED), *lines, solution, draw.tol(3), region.disc(), **values)


@family.variants(1)
def creeping_past_cylinder(draw: Draw) -> Case:
    radius = draw.between(0.15, 0.4)
    solution = "log(q/a^2)/2 + (a^2/q - 1)*(x^2 - y^2)/(2*q); (a^2/q - 1)*x*y/q; -2*nu*x/q"
    conditions = f"u = 0 on hole; v = 0 on hole; u = U elsewhere; v = V elsewhere; {MEAN}"
    values = {"nu": draw.scale(1e-3, 1e3), "a": radius, "q": "x^2 + y^2"}
    return _flow(CENTRED, STOKES, conditions, solution, draw.tol(5), region.plate(radius), **values)


@family.variants(1)
def round_a_corner(draw: Draw) -> Case:
    """The first mode of a wedge, whose pressure is infinite at the re-entrant corner."""
    angle = draw.between(2.15, 2.4)
    power = brentq(lambda a: sin(2 * a * angle) + a * sin(2 * angle), 0.5, 0.9, xtol=1e-16)
    # These follow from the stream function r^(a + 1) (cos((a - 1) θ) - c cos((a + 1) θ)).
    solution = (
        "r^a*(c*(a + 1)*sin(a*s) + sin(a*s) - a*sin((a - 2)*s)); "
        "r^a*(c*(a + 1)*cos(a*s) - cos(a*s) - a*cos((a - 2)*s)); "
        "-4*nu*a*r^(a - 1)*sin((a - 1)*s)"
    )
    ratio = cos((power - 1) * angle) / cos((power + 1) * angle)
    values = {"nu": 1, "a": power, "c": ratio, "r": RADIUS, "s": "atan2(y, x)"}
    conditions = f"u = 0 on notch; v = 0 on notch; u = U on rim; v = V on rim; {MEAN}"
    return _flow(CENTRED, STOKES, conditions, solution, draw.tol(3), region.sector(angle), **values)


@family.variants(1)
def through_a_polygon(draw: Draw) -> Case:
    solution = "sin(k*x)*cos(k*y); -cos(k*x)*sin(k*y); exp(x)*cos(y)"
    operators = "u*u_x + v*u_y + p_x - nu*laplacian(u); u*v_x + v*v_y + p_y - nu*laplacian(v)"
    equations = f"{forced(CENTRED, operators, solution, FIELDS)}; {CONTINUITY}"
    conditions = "u = U on rim; v = V on rim; p = 1 at x = 0, y = 0"
    values = {"nu": draw.scale(0.1, 1), "k": draw.between(1, 3)}
    return _flow(CENTRED, equations, conditions, solution, draw.tol(6), star(draw), **values)


@family.variants(3)
def stirred(draw: Draw) -> Case:
    """Creeping flow: plain, under a pressure that dwarfs it, and with a varying viscosity."""
    plain = "p_x - laplacian(u); p_y - laplacian(v)"
    stress = "p_{0} - d(2*{m}*{1}_{0}, {0}) - d({m}*(u_y + v_x), {2})"
    varying = ";".join(stress.format(*names, m="exp(4*x)") for names in ("xuy", "yvx"))
    operators, size = draw.in_turn([(plain, 1), (plain, draw.scale(1e4, 1e6)), (varying, 10)])
    solution = f"{EDDY}; s*cos(pi*x)*exp(y)"
    equations = f"{forced(SQUARE, operators, solution, FIELDS)}; {CONTINUITY}"
    return _flow(SQUARE, equations, f"{NO_SLIP}; {MEAN}", solution, draw.tol(7), s=size)


@family.variants(2)
def boussinesq(draw: Draw) -> Case:
    operators = [
        "u*u_x + v*u_y + p_x - nu*laplacian(u)",
        "u*v_x + v*v_y + p_y - nu*laplacian(v) - b*T",
        "u*T_x + v*T_y - nu*laplacian(T)",
    ]
    fields, swell = "u v p T", draw.in_turn(["1", "(1 + t)"])
    domain, start, digits = SQUARE, "", 7
    parts = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)", "cos(pi*x)*y", "x*(1 - x)*cos(pi*y)"]
    solution = ";".join(f"{swell}*{part}" for part in parts) + " + 1 - x"
    if "t" in swell:
        domain, start, digits = until(0.3), "; u at t = 0; v at t = 0; T at t = 0", 4
        operators = [f"{name}_t + {text}" for name, text in zip("uvT", operators, strict=True)]
    equations = f"{forced(domain, ';'.join(operators), solution, fields)}; {CONTINUITY}"
    walls = f"{on_faces('u', SQUARE)}; {on_faces('v', SQUARE)}; {on_faces('T')}{start}"
    conditions = f"{matched(domain, walls, solution, fields)}; T_y = 0 at y = 0; T_y = 0 at y = 1"
    values = {"nu": draw.between(0.2, 1), "b": draw.between(2, 20)}
    tol = draw.tol(digits, digits - 1)
    return state(
        domain, equations, f"{conditions}; {MEAN}", Formula(solution), tol, fields, **values
    )


@family.variants(1)
def three_axes(draw: Draw) -> Case:
    """The flow of Arnold, Beltrami and Childress, driven against its viscosity."""
    solution = "sin(k*z) + cos(k*y); sin(k*x) + cos(k*z); sin(k*y) + cos(k*x); sin(x - y)*(1 + z)"
    operators = "p_x - laplacian(u); p_y - laplacian(v); p_z - laplacian(w)"
    fields, walls = "u v w p", ";".join(on_faces(name, CUBE) for name in "uvw")
    equations = f"{forced(CUBE, operators, solution, fields)}; u_x + v_y + w_z = 0"
    conditions, number = f"{matched(CUBE, walls, solution, fields)}; {MEAN}", draw.between(0.5, 1)
    return state(CUBE, equations, conditions, Formula(solution), draw.tol(3), fields, k=number)


@family.variants(3)
def no_way_out(draw: Draw) -> Case:
    """More enters than leaves: a box, an annulus, and a box where that begins only later."""
    walls = f"u = 0 at y = 0; u = 0 at y = 1; {on_faces('v = 0', SQUARE)}; {MEAN}"
    ends = f"u = y*(1 - y) at x = 1; {walls}; u = y*(1 - y)*(1 + {{}}) at x = 0".format
    late = f"{ends('s*max(0, t - 0.1)^2/0.01')}; u = y*(1 - y) at t = 0; v = 0 at t = 0"
    ring = f"u = s*x - y on hole; v = s*y + x on hole; u = 0 on rim; v = 0 on rim; {MEAN}"
    problems = [
        (SQUARE, STEADY, ends("s"), None),
        (CENTRED, STOKES, ring, region.annulus(0.5)),
        (until(0.2), UNSTEADY, late, None),
    ]
    *text, shape = draw.in_turn(problems)
    values = {"nu": 0.1, "g": 0, "s": draw.scale(1e-2, 1e-1)}
    return state(*text, None, draw.tol(5), FIELDS, region=shape, **values)


@family.variants(3)
def free_pressure(draw: Draw) -> Case:
    lid = "u = 0 at x = 0; u = 0 at x = 1; u = 0 at y = 0; u = sin(pi*x)^2 at y = 1"
    shear = "periodic in x; periodic in y; u = sin(2*pi*y) at t = 0; v = 0 at t = 0"
    problems = [
        (SQUARE, STEADY, f"{lid}; {on_faces('v = 0', SQUARE)}", None),
        (CENTRED, STOKES, "u = -y on rim; v = x on rim", region.disc()),
        (until(0.2), UNSTEADY, shear, None),
    ]
    *text, shape = draw.in_turn(problems)
    return state(*text, None, draw.tol(5), FIELDS, region=shape, nu=draw.scale(0.02, 1), g=0)
