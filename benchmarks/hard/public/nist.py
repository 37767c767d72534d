"""W. F. Mitchell's elliptic problems for adaptive mesh refinement (NIST report 7668).

The definitions were checked against the documentation of Hermes, which implements the set. The
second peak, the thin boundary layer and the last two interior singularities vary its parameters.
Four of the twelve are left out. The re-entrant corner, the elastic slit and "multiple difficulties"
are not posed on a box, and the battery has no known solution.
"""

from collections.abc import Iterator
from dataclasses import replace

from hard.case import SQUARE, Case, Domain, Positions, around, on_faces, state
from hard.truths.formula import Formula, forced

TOLERANCES = {"loose": 1e-3, "tight": 1e-6}
CENTRED: Domain = {"x": [-1, 1], "y": [-1, 1]}

# The steepness, the centre and the radius.
FRONTS = {
    "mild": (20, -0.05, -0.05, 0.7),
    "steep": (1000, -0.05, -0.05, 0.7),
    "asymmetric": (1000, 1.5, 0.25, 0.92),
    "well": (50, 0.5, 0.5, 0.25),
}


def _dirichlet(
    solution: str,
    operator: str = "-laplacian(u)",
    domain: Domain = SQUARE,
    sharp: Positions | None = None,
    **parameters: float | str,
) -> Case:
    equation, conditions = forced(domain, operator, solution), on_faces(f"u = {solution}", domain)
    return state(domain, equation, conditions, Formula(solution), 0, sharp=sharp, **parameters)


def _peak(alpha: float, a: float, b: float) -> Case:
    sharp = {"x": around(a, alpha**-0.5), "y": around(b, alpha**-0.5)}
    return _dirichlet("exp(-alpha*((x - a)^2 + (y - b)^2))", sharp=sharp, alpha=alpha, a=a, b=b)


def _boundary_layer(eps: float) -> Case:
    solution = "(1 - exp(-(1 - x)/eps))*(1 - exp(-(1 - y)/eps))*cos(pi*(x + y))"
    sharp = dict.fromkeys("xy", around(1, eps))
    return _dirichlet(solution, "-eps*laplacian(u) + 2*u_x + u_y", CENTRED, sharp, eps=eps)


def _oscillatory() -> Case:
    shifted = "(alpha + sqrt(x^2 + y^2))"
    sharp = dict.fromkeys("xy", [0.001 * 1.5**n for n in range(14)])
    operator = f"-laplacian(u) - u/{shifted}^4"
    return _dirichlet(f"sin(1/{shifted})", operator, sharp=sharp, alpha="1/(10*pi)")


def _interior_line(alpha: float, beta: float) -> Case:
    side = "(x - beta*(y - 1))"
    solution = f"cos(pi*y/2) + max({side}, 0)^alpha"
    singular = f"where({side} > 0, alpha*(alpha - 1)*(1 + beta^2)*abs({side})^(alpha - 2), 0)"
    equation = f"-laplacian(u) = pi^2/4*cos(pi*y/2) - {singular}"
    conditions, sharp = on_faces(f"u = {solution}", CENTRED), {"x": around(0, 1e-3)}
    truth = Formula(solution)
    return state(CENTRED, equation, conditions, truth, 0, sharp=sharp, alpha=alpha, beta=beta)


def _interfaces() -> Case:
    """Kellogg's checkerboard. In each quadrant the angle is written with atan."""
    angle = "atan(abs(y)/abs(x))"
    first = f"cos((pi/2 - sigma)*tau)*cos(({angle} - pi/4)*tau)"
    second = f"cos(pi/4*tau)*cos((sigma - {angle})*tau)"
    third = f"cos(sigma*tau)*cos(({angle} - pi/4)*tau)"
    fourth = f"cos(pi/4*tau)*cos((pi/2 - {angle} - sigma)*tau)"
    shape = f"where(y > 0, where(x > 0, {first}, {second}), where(x > 0, {fourth}, {third}))"
    solution = f"(x^2 + y^2)^(tau/2)*{shape}"
    return state(
        CENTRED,
        "d(k*u_x, x) + d(k*u_y, y) = 0",
        on_faces(f"u = {solution}", CENTRED),
        Formula(solution),
        0,
        sharp=dict.fromkeys("xy", around(0, 1e-3)),
        tau=0.1,
        sigma=-14.92256510455152,
        k="where(x*y > 0, 161.4476387975881, 1)",
    )


def _problems() -> Iterator[tuple[str, Case]]:
    yield "analytic", _dirichlet("(16*x*(1 - x)*y*(1 - y))^10")
    yield "peak-mild", _peak(1e3, 0.5, 0.5)
    yield "peak-sharp", _peak(1e5, 0.51, 0.117)
    yield "boundary-layer-mild", _boundary_layer(0.1)
    yield "boundary-layer-thin", _boundary_layer(1e-3)
    yield "boundary-line", _dirichlet("x^0.6")
    yield "oscillatory", _oscillatory()
    for name, (alpha, a, b, radius) in FRONTS.items():
        solution = "atan(alpha*(sqrt((x - a)^2 + (y - b)^2) - radius))"
        yield f"wave-front-{name}", _dirichlet(solution, alpha=alpha, a=a, b=b, radius=radius)
    yield "interior-line-mild", _interior_line(2.01, 0)
    yield "interior-line-strong", _interior_line(1.1, 0)
    yield "interior-line-slanted", _interior_line(1.5, 0.6)
    yield "intersecting-interfaces", _interfaces()


def cases() -> Iterator[tuple[str, Case]]:
    for name, case in _problems():
        for label, tol in TOLERANCES.items():
            yield f"{name}-{label}", replace(case, tol=tol)
