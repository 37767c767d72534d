"""Problems that change if a coefficient is moved into a flux, or evaluated on a face."""

from hard.case import LINE, Case, rod, span, state
from hard.generated.family import Draw, Family
from hard.truths.formula import Formula, forced
from hard.truths.ordinary import Integrated

family = Family("derivation")


@family.variants(6)
def periodic_axis(draw: Draw) -> Case:
    """The coefficient differs between the two ends, where u and u_x are continuous."""
    operators = ["(1 + a*x)*u_xx - u", "exp(a*x)*u_xx - 3*u", "u_xx + a*x*u_x - u"]
    operators += ["(1 + a*x)*u_x + u", "u_xx/(1 + a*x^2) - u", "(1 + a*x)*(u_xx - 2*u)"]
    equation = f"{draw.in_turn(operators)} = 1 + 5*sin(2*pi*x + {draw.between(0, 3)})"
    truth = Integrated(atol=1e-15)
    return state(LINE, equation, "periodic in x", truth, draw.tol(), a=draw.between(0.3, 2))


@family.variants(4)
def periodic_evolution(draw: Draw) -> Case:
    operators = ["u_t - (1 + a*x)*u_xx/10", "u_t + (1 + a*x)*u_x"]
    operators += ["(1 + a*x)*u_t - u_xx/10", "u_t + a*x*u_x - u_xx/10"]
    solution = "2 + sin(2*pi*x - t + 1)"
    equation = forced(rod(1), draw.in_turn(operators), solution)
    conditions = "u = 2 + sin(2*pi*x + 1) at t = 0; periodic in x"
    return state(
        rod(1), equation, conditions, Formula(solution), draw.tol(8), a=draw.between(0.3, 2)
    )


@family.variants(6)
def layer_to_the_face(draw: Draw) -> Case:
    """The coefficient on the face itself is not its limit from inside."""
    layers = [
        "where(c < x < 1, a, 1)",
        "where(x > c and x < 1, a, 1)",
        "where(x <= c or x >= 1, 1, a)",
    ]
    layers += ["where((x - c)*(1 - x) > 0, a, 1)", "where(x < 1, where(x > c, a, 1), 1)"]
    layers += ["1 + (a - 1)*where(c < x < 1, 1, 0)"]
    centre = draw.between(0.2, 0.8)
    return state(
        LINE,
        "d(k*u_x, x) = 0",
        "u = 0 at x = 0; u_x = 1 at x = 1",
        Formula("where(x < c, a*x, a*c + x - c)"),
        draw.tol(),
        sharp={"x": [centre]},
        a=draw.scale(2, 50),
        c=centre,
        k=draw.in_turn(layers),
    )


@family.variants(2)
def cooled_layer(draw: Draw) -> Case:
    centre = draw.between(0.2, 0.8)
    return state(
        LINE,
        "d(where(0 < x < c, a, 1)*u_x, x) = 0",
        "u_x = u at x = 0; u = 1 + c + a*(1 - c) at x = 1",
        Formula("where(x < c, 1 + x, 1 + c + a*(x - c))"),
        draw.tol(),
        sharp={"x": [centre]},
        a=draw.scale(2, 50),
        c=centre,
    )


@family.variants(3)
def mass_from_the_start(draw: Draw) -> Case:
    """The strict inequality ends on the initial time."""
    time, mass = draw.between(0.5, 2), draw.scale(2, 20)
    equation = draw.in_turn(["where(0 < t < c, m, 1)*u_tt + u = 0", "where(t > 0, m, 1)*u_tt = -u"])
    start, sharp = "u = 0 at t = 0; u_t = 1 at t = 0", {"t": [time]}
    return state(span(4), equation, start, Integrated(), draw.tol(), sharp=sharp, c=time, m=mass)
