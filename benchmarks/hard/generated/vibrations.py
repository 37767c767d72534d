"""A small fast vibration that never decays, above the tolerance. A long implicit step damps it."""

from hard.case import Case, on_faces, rod, span, state
from hard.generated.family import Draw, Family, short
from hard.truths.formula import Formula

family = Family("vibrations")


def _sizes(draw: Draw, most_digits: int = 8) -> tuple[float, float]:
    """A tolerance, and an amplitude that is small but must not be lost."""
    tol = draw.tol(most_digits)
    return tol, short(tol * draw.scale(5, 100))


@family.variants(4)
def ringing(draw: Draw) -> Case:
    tol, size = _sizes(draw)
    equation, start = "u_tt = k^2*(1 + t - u)", "u = 1 + a at t = 0; u_t = 1 at t = 0"
    truth = Formula("1 + t + a*cos(k*t)")
    return state(span(1), equation, start, truth, tol, a=size, k=draw.scale(100, 3000))


@family.variants(4)
def stiff_coupling(draw: Draw) -> Case:
    """Two masses swing together, and against each other on a stiff spring."""
    tol, size = _sizes(draw)
    equations = "u_tt = -u + (k^2 - 1)*(v - u)/2; v_tt = -v + (k^2 - 1)*(u - v)/2"
    start = "u = 1 + a at t = 0; v = 1 - a at t = 0; u_t = 0 at t = 0; v_t = 0 at t = 0"
    truth = Formula("cos(t) + a*cos(k*t); cos(t) - a*cos(k*t)")
    return state(span(6), equations, start, truth, tol, "u v", a=size, k=draw.scale(30, 500))


@family.variants(4)
def gyration(draw: Draw) -> Case:
    tol, size = _sizes(draw)
    equations, start = "u_t = k*(v - 2); v_t = k*(1 - u)", "u = 1 at t = 0; v = 2 + a at t = 0"
    truth = Formula("1 + a*sin(k*t); 2 + a*cos(k*t)")
    end = draw.scale(1e-3, 1e3)
    frequency = short(draw.scale(100, 3000) / end)
    return state(span(end), equations, start, truth, tol, "u v", a=size, k=frequency)


@family.variants(3)
def start_from_rest(draw: Draw) -> Case:
    """No number in the text is small: the vibration is what a smooth start leaves behind."""
    frequency = draw.scale(50, 500)
    equation, start = "u_tt = k^2*(1 - cos(t) - u)", "u = 0 at t = 0; u_t = 0 at t = 0"
    truth = Formula("1 - (k^2*cos(t) - cos(k*t))/(k^2 - 1)")
    tol = float(f"{frequency**-2 / draw.scale(5, 50):.0e}")
    return state(span(6), equation, start, truth, tol, k=frequency)


@family.variants(3)
def resonant_drive(draw: Draw) -> Case:
    tol, size = _sizes(draw)
    equation, start = "u_tt + k^2*(u - 1) = 2*a*k*cos(k*t)", "u = 1 at t = 0; u_t = 0 at t = 0"
    truth = Formula("1 + a*t*sin(k*t)")
    return state(span(1), equation, start, truth, tol, a=size, k=draw.scale(100, 2000))


@family.variants(4)
def string(draw: Draw) -> Case:
    tol, size = _sizes(draw, 6)
    start = "u = sin(pi*x) + a*sin(k*x) at t = 0; u_t = 0 at t = 0"
    truth = Formula("sin(pi*x)*cos(pi*t) + a*sin(k*x)*cos(k*t)")
    conditions, number = f"{start}; {on_faces('u = 0')}", f"{draw.whole(7, 25)}*pi"
    return state(rod(draw.whole(2, 6)), "u_tt = u_xx", conditions, truth, tol, a=size, k=number)


@family.variants(4)
def beam(draw: Draw) -> Case:
    tol, size = _sizes(draw, 6)
    start = "u = sin(pi*x) + a*sin(k*x) at t = 0; u_t = 0 at t = 0"
    conditions = f"{start}; {on_faces('u = 0')}; {on_faces('u_xx = 0')}"
    truth = Formula("sin(pi*x) + a*sin(k*x)*cos(k^2*t)")
    equation, number = "u_tt + u_xxxx = pi^4*sin(pi*x)", f"{draw.whole(2, 5)}*pi"
    return state(rod(draw.between(1, 4)), equation, conditions, truth, tol, a=size, k=number)
