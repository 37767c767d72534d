"""The 33 two-point boundary value problems of J. R. Cash and F. Mazzia.

The definitions were checked against the test problems in the R package bvpSolve (K. Soetaert,
J. R. Cash and F. Mazzia) and SciML's BVProblemLibrary. Those two disagree on problem 33, which is
stated here as the flow between rotating discs. Problems 34 and 35, which bvpSolve adds, are left
out. Here eps is the reciprocal of the parameter that SciML has in problems 23 and 32. The two
values of eps for each are our choice. Where there is a closed form, it gives the boundary values.
Where a nonlinear problem has several solutions, the true one is that which continuation reaches
from a large eps.
"""

from collections.abc import Iterator

from hard.case import LINE, Case, around, on_faces, state
from hard.truths.formula import Formula
from hard.truths.ordinary import Continued

MILD_TOL, HARD_TOL = 1e-8, 1e-6
UNIT, BOTH = (0, 1), (-1, 1)

COSINE = "(1 + eps*pi^2)*cos(pi*x)"
REACTION = f"eps*u_xx - u = -{COSINE}"
LEFT, RIGHT = "exp(-(x + 1)/sqrt(eps))", "exp((x - 1)/sqrt(eps))"
STEP = "erf(x/sqrt(2*eps))/erf(1/sqrt(2*eps))"
CORNER = "(x*erf(x/sqrt(2*eps)) + sqrt(2*eps/pi)*exp(-x^2/(2*eps)))"

# The number: the interval, the equation, its solution, and a mild and a hard eps.
CLOSED = {
    1: (
        UNIT,
        "eps*u_xx = u",
        "(exp(-x/sqrt(eps)) - exp((x - 2)/sqrt(eps)))/(1 - exp(-2/sqrt(eps)))",
        1e-2,
        1e-8,
    ),
    2: (UNIT, "eps*u_xx = u_x", "(1 - exp((x - 1)/eps))/(1 - exp(-1/eps))", 1e-2, 1e-5),
    3: (
        BOTH,
        f"eps*u_xx + (2 + cos(pi*x))*u_x - u = -{COSINE} - (2 + cos(pi*x))*pi*sin(pi*x)",
        "cos(pi*x)",
        1e-2,
        1e-5,
    ),
    4: (
        BOTH,
        "eps*u_xx + u_x = (1 + eps)*u",
        "exp(x - 1) + exp(-(1 + eps)*(1 + x)/eps)",
        1e-2,
        1e-5,
    ),
    5: (BOTH, f"eps*u_xx - x*u_x - u = -{COSINE} + pi*x*sin(pi*x)", "cos(pi*x)", 1e-2, 1e-6),
    6: (
        BOTH,
        "eps*u_xx + x*u_x = -eps*pi^2*cos(pi*x) - pi*x*sin(pi*x)",
        f"cos(pi*x) + {STEP}",
        1e-2,
        1e-7,
    ),
    7: (
        BOTH,
        f"eps*u_xx + x*u_x - u = -{COSINE} - pi*x*sin(pi*x)",
        f"cos(pi*x) + x + {CORNER}/(erf(1/sqrt(2*eps)) + sqrt(2*eps/pi)*exp(-1/(2*eps)))",
        1e-2,
        1e-7,
    ),
    8: (
        UNIT,
        "eps*u_xx + u_x = 0",
        "(2 - exp(-1/eps) - exp(-x/eps))/(1 - exp(-1/eps))",
        1e-2,
        1e-5,
    ),
    9: (BOTH, "(eps + x^2)*u_xx + 4*x*u_x + 2*u = 0", "1/(eps + x^2)", 1e-2, 1e-5),
    10: (BOTH, "eps*u_xx + x*u_x = 0", f"1 + {STEP}", 1e-2, 1e-7),
    11: (BOTH, REACTION, "cos(pi*x)", 1e-2, 1e-8),
    12: (BOTH, REACTION, f"cos(pi*x) + {RIGHT}", 1e-2, 1e-8),
    13: (BOTH, REACTION, f"cos(pi*x) + {LEFT}", 1e-2, 1e-8),
    14: (BOTH, REACTION, f"cos(pi*x) + {LEFT} + {RIGHT}", 1e-2, 1e-8),
    16: (UNIT, "eps^2*u_xx + pi^2*u/4 = 0", "sin(pi*x/(2*eps))", 0.11, 0.0037),
    # At eps = 0.01 this one has no unique solution.
    17: ((-0.1, 0.1), "u_xx = -3*eps*u/(eps + x^2)^2", "x/sqrt(eps + x^2)", 1e-3, 1e-7),
    18: (UNIT, "eps*u_xx + u_x = 0", "exp(-x/eps)", 1e-2, 1e-5),
    20: (UNIT, "eps*u_xx + u_x^2 = 1", "1 + eps*log(cosh((x - 0.745)/eps))", 0.1, 0.005),
    21: (UNIT, "eps*u_xx = u + u^2 - exp(-2*x/sqrt(eps))", "exp(-x/sqrt(eps))", 1e-2, 1e-6),
}


def _ends(left: object, right: object, field: str = "u") -> str:
    return f"{field} = {left} at x = 0; {field} = {right} at x = 1"


LAGERSTROM = "eps*u_xx + u*u_x = u"
NOZZLE = "eps*(1 + x^2)*u*u_xx = (1.2 - 2*eps*x)*u*u_x - u_x/u - 2*x/(1 + x^2)*(1 - 0.2*u^2)"
BEAM = "u_x = sin(a); a_x = M; eps*M_x = -Q; eps*Q_x = (u - 1)*cos(a) - M*(1/cos(a) + eps*Q*tan(a))"
SWIRL = "eps*f_xxxx + f*f_xxx + g*g_x = 0; eps*g_xx + f*g_x = f_x*g"

# The number: the fields, the equations, the conditions, and a mild and a hard eps.
COMPUTED = {
    19: ("u", "eps*u_xx + exp(u)*u_x = pi/2*sin(pi*x/2)*exp(2*u)", _ends(0, 0), 0.1, 1e-3),
    22: ("u", "eps*u_xx + u_x + u^2 = 0", _ends(0, "1/2"), 0.1, 1e-3),
    23: ("u", "eps*u_xx = sinh(u/eps)", _ends(0, 1), 0.2, 0.1),
    24: ("u", NOZZLE, _ends(0.9129, 0.375), 0.1, 5e-3),
    25: ("u", LAGERSTROM, _ends("-1/3", "1/3"), 0.1, 1e-3),
    26: ("u", LAGERSTROM, _ends(1, "-1/3"), 0.1, 1e-3),
    27: ("u", LAGERSTROM, _ends(1, "1/3"), 0.1, 1e-3),
    28: ("u", LAGERSTROM, _ends(1, "3/2"), 0.1, 1e-3),
    29: ("u", LAGERSTROM, _ends(0, "3/2"), 0.1, 3e-3),
    30: ("u", LAGERSTROM, _ends("-7/6", "3/2"), 0.1, 2e-3),
    31: ("u a M Q", BEAM, f"{_ends(0, 0)}; {_ends(0, 0, 'M')}", 0.1, 0.01),
    32: (
        "u",
        "eps*u_xxxx = u_x*u_xx - u*u_xxx",
        f"{_ends(0, 1)}; {_ends(0, 0, 'u_x')}",
        1e-2,
        1e-3,
    ),
    33: ("f g", SWIRL, f"{_ends(0, 0, 'f')}; {_ends(0, 0, 'f_x')}; {_ends(-1, 1, 'g')}", 0.1, 2e-3),
}
GUESSES = {
    31: {"u": "0.1*sin(pi*x)", "a": "0.3*cos(pi*x)", "M": "-sin(pi*x)", "Q": "0.3*cos(pi*x)"}
}
"""The beam has further solutions, with angles around π. The guess selects the intended one."""
EASY = 0.5
"""An eps at which solve_bvp converges from a straight line."""


def _closed(number: int, eps: float, tol: float) -> Case:
    ends, equation, solution, *_ = CLOSED[number]
    domain = {"x": ends}
    conditions = on_faces(f"u = {solution}", domain)
    sharp = {"x": around(0, eps**0.5) + around(0.745, eps)}
    return state(domain, equation, conditions, Formula(solution), tol, sharp=sharp, eps=eps)


def _airy(_: int, eps: float, tol: float) -> Case:
    ai, bi = "airyai({}/eps^(1/3))".format, "airybi({}/eps^(1/3))".format
    numerator = f"({bi(1)} - {bi(-1)})*{ai('x')} + ({ai(-1)} - {ai(1)})*{bi('x')}"
    truth = Formula(f"({numerator})/({ai(-1)}*{bi(1)} - {ai(1)}*{bi(-1)})")
    domain = {"x": BOTH}
    return state(domain, "eps*u_xx = x*u", on_faces("u = 1", domain), truth, tol, eps=eps)


def _computed(number: int, eps: float, tol: float) -> Case:
    fields, equations, conditions, *_ = COMPUTED[number]
    truth, guess = Continued(EASY), GUESSES.get(number)
    return state(LINE, equations, conditions, truth, tol, fields, guess=guess, eps=eps)


def cases() -> Iterator[tuple[str, Case]]:
    rows = {15: (_airy, 1e-2, 1e-4)}
    rows |= {number: (_closed, *row[-2:]) for number, row in CLOSED.items()}
    rows |= {number: (_computed, *row[-2:]) for number, row in COMPUTED.items()}
    for number, (build, mild, hard) in sorted(rows.items()):
        yield f"{number}-mild", build(number, mild, MILD_TOL)
        yield f"{number}-hard", build(number, hard, HARD_TOL)
