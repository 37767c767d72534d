"""Well-posed systems whose conditions are hard to count, or that have several spellings."""

from hard.case import Case, on_faces, rod, span, state
from hard.generated.family import Draw, Family
from hard.truths.formula import Formula, forced
from hard.truths.lines import Lines, mirrored

family = Family("coupled")


@family.variants(4)
def thermoelasticity(draw: Draw) -> Case:
    decay = "exp(-pi^2*t)"
    supports = [
        ("u = 0 at x = 1", f"b/pi*{decay}*(1 - cos(pi*x) - 2*x)"),
        ("u_x = b*T at x = 1", f"b/pi*{decay}*(1 - cos(pi*x))"),
    ]
    support, displacement = draw.in_turn(supports)
    equations, truth = "T_t = T_xx; u_xx = b*T_x", Formula(f"sin(pi*x)*{decay}; {displacement}")
    conditions = f"T = sin(pi*x) at t = 0; {on_faces('T = 0')}; u = 0 at x = 0; {support}"
    return state(rod(0.5), equations, conditions, truth, draw.tol(), "T u", b=draw.scale(1e-5, 10))


@family.variants(3)
def biot(draw: Draw) -> Case:
    """A column that drains at its free top. Equilibrium gives the initial displacement."""
    equations = "S*p_t + u_xt = k*p_xx; u_xx = p_x"
    top, bottom = "p = 0 at x = 0; u_x = 0 at x = 0", "p_x = 0 at x = 1; u = 0 at x = 1"
    conditions = f"p = sin(pi*x/2) at t = 0; {top}; {bottom}"
    decay = "exp(-k*pi^2*t/(4*(S + 1)))"
    truth = Formula(f"sin(pi*x/2)*{decay}; -2/pi*cos(pi*x/2)*{decay}")
    storage, permeability = draw.scale(0.01, 1), draw.scale(0.1, 3)
    return state(rod(1), equations, conditions, truth, draw.tol(), "p u", S=storage, k=permeability)


@family.variants(3)
def running_integral(draw: Draw) -> Case:
    end, offset = draw.in_turn([(0, 1), (1, -1)])
    conditions = f"u = sin(pi*x) at t = 0; {on_faces('u = 0')}; M = 0 at x = {end}"
    truth = Formula(f"sin(pi*x)*exp(-k*pi^2*t); ({offset} - cos(pi*x))/pi*exp(-k*pi^2*t)")
    equations = "u_t = k*u_xx; M_x = u"
    return state(rod(1), equations, conditions, truth, draw.tol(), "u M", k=draw.scale(0.01, 1))


@family.variants(3)
def packed_bed(draw: Draw) -> Case:
    """A gas slows down as it is absorbed. A source makes the solution known."""
    solution = "t*(2 + cos(pi*x))/3; 1 - a*t*(2*x + sin(pi*x)/pi)/3"
    transport = forced(rod(1), "c_t + d(v*c, x) - D*c_xx + c", solution, "c v")
    conditions = "c = 0 at t = 0; c = t at x = 0; c_x = 0 at x = 1; v = 1 at x = 0"
    equations, truth = f"{transport}; v_x = -a*c", Formula(solution)
    uptake, diffusion = draw.between(0.2, 0.8), draw.scale(0.02, 0.2)
    return state(rod(1), equations, conditions, truth, draw.tol(8), "c v", a=uptake, D=diffusion)


@family.variants(2)
def algebraic_field(draw: Draw) -> Case:
    equations, truth = "u_t = -v; v = a*u^2", Formula("1/(1 + a*t); a/(1 + a*t)^2")
    return state(
        span(3), equations, "u = 1 at t = 0", truth, draw.tol(), "u v", a=draw.scale(0.1, 30)
    )


@family.variants(4)
def shallow_water(draw: Draw) -> Case:
    """Sloshing between walls. The time ends well before the wave breaks."""
    spellings = [
        "h_t + d(h*u, x) = 0; u_t + u*u_x + h_x = 0",
        "h_t + u_x = 0; u_t + d(u^2/h + h^2/2, x) = 0",
        "h_t + u*h_x + h*u_x = 0; u_t + d(u^2/2 + h, x) = 0",
        "h_t + d(h*u, x) = 0; d(h*u, t) + d(h*u^2 + h^2/2, x) = 0",
    ]
    conditions = f"h = 1 + a*cos(pi*x) at t = 0; u = 0 at t = 0; {on_faces('u = 0')}"
    equations, truth = draw.in_turn(spellings), Lines(mirrored, 64)
    return state(rod(1), equations, conditions, truth, draw.tol(7), "h u", a=draw.scale(0.01, 0.1))


@family.variants(3)
def poiseuille(draw: Draw) -> Case:
    """Flow in a channel, where v is zero everywhere."""
    equations = (
        "u*u_x + v*u_y + p_x = nu*laplacian(u); "
        "u*v_x + v*v_y + p_y = nu*laplacian(v); u_x + v_y = 0"
    )
    outlets = ["nu*u_x - p = 0 at x = 2; v_x = 0 at x = 2", "nu*u_x = p at x = 2; v = 0 at x = 2"]
    walls = ";".join(f"{field} = 0 at y = {end}" for field in "uv" for end in (0, 1))
    conditions = f"u = 4*y*(1 - y) at x = 0; v = 0 at x = 0; {draw.in_turn(outlets)}; {walls}"
    domain, truth = {"x": [0, 2], "y": [0, 1]}, Formula("4*y*(1 - y); 0; 8*nu*(2 - x)")
    return state(domain, equations, conditions, truth, draw.tol(8), "u v p", nu=draw.scale(0.02, 1))


@family.variants(5)
def cahn_hilliard(draw: Draw) -> Case:
    spellings = [
        ("c", "c_t = laplacian(c^3 - c - g*c_xx)", "c_xxx"),
        ("c", "c_t = laplacian(c^3 - c) - g*c_xxxx", "c_xxx"),
        ("c", "c_t = d((3*c^2 - 1)*c_x - g*c_xxx, x)", "c_xxx"),
        ("c", "c_t + g*c_xxxx = (3*c^2 - 1)*c_xx + 6*c*c_x^2", "c_xxx"),
        ("c mu", "c_t = mu_xx; mu = c^3 - c - g*c_xx", "mu_x"),
    ]
    fields, equations, flux = draw.in_turn(spellings)
    start = "c = 0.1*cos(2*pi*x) + 0.05*cos(3*pi*x) at t = 0"
    conditions = f"{start}; {on_faces('c_x = 0')}; {on_faces(f'{flux} = 0')}"
    truth, width = Lines(mirrored, 112, atol=1e-11), draw.between(0.004, 0.01)
    return state(rod(0.1), equations, conditions, truth, draw.tol(6), fields, g=width)
