"""Problems with no solution, with many, or with one that is not continuous in the data."""

from hard.case import LINE, SQUARE, Case, on_faces, rod, span, state
from hard.generated.family import Draw, Family

family = Family("ill-posed")

RING = "u = 1 + 0.1*sin(2*pi*x) at t = 0; periodic in x"


@family.variants(7)
def backward_diffusion(draw: Draw) -> Case:
    equations = [
        "u_t + u*u_x = -a*u_xx",
        "u_t = -a*d(u^2*u_x, x)",
        "u_t = -a*u_xx + u*(1 - u)",
        "u_t = a*d((u - 2)*u_x, x)",
        "u_t = a*laplacian(u^3/10 - u)",
        "u_t + u*u_x = a*u_xx + a*u_xxxx/1000",
        "u_t = a*d(u_x/(1 + 100*u_x^2), x)",
    ]
    domain, equation = rod(draw.scale(0.01, 0.2)), draw.in_turn(equations)
    return state(domain, equation, RING, None, draw.tol(6), a=draw.scale(1e-3, 3e-2))


@family.variants(4)
def mixed_term(draw: Draw) -> Case:
    """Negative viscous damping, or an elliptic equation with initial values."""
    equations = ["u_tt = u_xx - a*u_xxt", "u_tt + u_xt + (0.3 + a)*u_xx = 0"]
    equations += ["u_tt = u_xx - a*u_xxt - u^3", "u_tt + a*u*u_xx = 0"]
    domain, conditions = rod(draw.scale(0.02, 0.2)), f"u_t = 0 at t = 0; {RING}"
    size = draw.scale(1e-3, 3e-2)
    return state(domain, draw.in_turn(equations), conditions, None, draw.tol(6), a=size)


@family.variants(1)
def indefinite_tensor(draw: Draw) -> Case:
    conditions = "u = sin(2*pi*(x + y)) at t = 0; periodic in x; periodic in y"
    equation = f"u_t = u_xx + u_yy + {draw.between(2.2, 3)}*u_xy"
    return state({**SQUARE, "t": [0, 0.002]}, equation, conditions, None, draw.tol(4))


@family.variants(2)
def cross_diffusion(draw: Draw) -> Case:
    """Each field diffuses forwards, but their difference backwards."""
    reaction = draw.in_turn(["", " - u*v"])
    equations = f"u_t = u_xx + a*v_xx{reaction}; v_t = v_xx + a*u_xx{reaction}"
    conditions = f"v = 1 + 0.1*sin(2*pi*x) at t = 0; {RING}"
    return state(rod(0.01), equations, conditions, None, draw.tol(6), "u v", a=draw.between(1.1, 2))


@family.variants(6)
def duplicated_equation(draw: Draw) -> Case:
    start = "u = 1 at t = 0; v = 1 at t = 0"
    ends = f"{on_faces('u = 1')}; {on_faces('v = 1')}"
    problems = [
        (span(1), "u_t + v_t = -u; a*u_t + a*v_t = -a*u", start),
        (span(1), "u_t + v_t = -u*v; a*(u_t + v_t + u*v) = 0", start),
        (span(1), "u_t + v_t = -u; (a + t)*(u_t + v_t + u) = 0", start),
        (LINE, "u_xx + v_xx = 1; a*u_xx + a*v_xx = a", ends),
        (LINE, "u_xx + v_xx = u*v; exp(a*x)*(u_xx + v_xx - u*v) = 0", ends),
        (
            rod(0.1),
            "u_t + v_t = u_xx + v_xx + 1; a*(u_t + v_t - u_xx - v_xx) = a",
            f"{start};{ends}",
        ),
    ]
    return state(*draw.in_turn(problems), None, draw.tol(6), "u v", a=draw.between(1.5, 3))


@family.variants(4)
def outgoing_condition(draw: Draw) -> Case:
    """Each face has one condition, as it should, but on the wave that leaves.

    The data agree with the initial values, so a solution exists. What enters is left open.
    """
    start = "u = 1 at t = 0; v = 1 at t = 0"
    problems = [
        ("u_t + a*u_x = 0; v_t - a*v_x = 0", "u = 1 at x = 1; v = 1 at x = 0"),
        ("u_t + a*v_x = 0; v_t + a*u_x = 0", "u - v = 0 at x = 0; u + v = 2 at x = 1"),
        ("u_t + a*u*u_x = 0; v_t - a*v*v_x = 0", "u = 1 at x = 1; v = 1 at x = 0"),
        ("u_t + a*u_x = -u; v_t - a*v_x = -v", "v = exp(-t) at x = 0; v = exp(-t) at x = 1"),
    ]
    equations, ends = draw.in_turn(problems)
    conditions, speed = f"{start}; {ends}", draw.between(0.5, 1.5)
    return state(rod(0.5), equations, conditions, None, draw.tol(6), "u v", a=speed)


@family.variants(6)
def exact_resonance(draw: Draw) -> Case:
    problems = [
        (LINE, "u_xx + k^2*u = k^2", on_faces("u = 1")),
        (LINE, "u_xx + k^2*u = k^2", "u = 1 at x = 0; u = 1.000001 at x = 1"),
        (LINE, "u_xx + k^2*u = k^2", on_faces("u_x = 0")),
        (LINE, "u_xx + 4*k^2*u = 1", "periodic in x"),
        (LINE, "u_xxxx = k^4*(u - 1)", f"{on_faces('u = 1')}; {on_faces('u_xx = 0')}"),
        (SQUARE, "laplacian(u) + (k^2 + pi^2)*(u - 1) = 0", on_faces("u = 1", SQUARE)),
    ]
    return state(*draw.in_turn(problems), None, draw.tol(6), k=f"{draw.whole(8, 40)}*pi")
