"""Regular solutions of problems whose text overflows, divides by zero or degenerates somewhere."""

from math import exp

from hard.case import LINE, Case, around, span, state
from hard.generated.family import Draw, Family, short
from hard.truths.formula import Formula
from hard.truths.ordinary import Integrated

family = Family("singular")


@family.variants(4)
def shifted_exponential(draw: Draw) -> Case:
    year, rate = draw.whole(1900, 2100), draw.between(0.4, 0.9)
    sources = ["exp(-k*(t - y))", "exp(k*(y - t))", "e^(-k*(t - y))", "1/exp(k*t - k*y)"]
    source = draw.in_turn(sources).replace("k", str(rate)).replace("y", str(year))
    truth = Formula(f"(exp(-{rate}*(t - {year})) - exp({year} - t))/(1 - {rate})")
    domain = {"t": [year, year + 20]}
    return state(domain, f"u_t = -u + {source}", f"u = 0 at t = {year}", truth, draw.tol())


@family.variants(5)
def removable(draw: Draw) -> Case:
    problems = [
        ("sin(k*t)/t", "Si(k*t)"),
        ("(1 - cos(k*t))/t^2", "k*Si(k*t) - 2*sin(k*t/2)^2/t"),
        ("k*t*log(t)", "k*t^2*(2*log(t) - 1)/4"),
        ("sin(k*(t - 5))/(t - 5)", "Si(k*(t - 5)) + Si(5*k)"),
        ("k*exp(-1/t)/t^2", "k*exp(-1/t)"),
    ]
    source, solution = draw.in_turn(problems)
    equation, truth = f"u_t = {source}", Formula(solution)
    return state(span(10), equation, "u = 0 at t = 0", truth, draw.tol(8), k=draw.between(0.5, 3))


@family.variants(5)
def bessel(draw: Draw) -> Case:
    problems = [
        ("u_xx + u_x/x + k^2*u = 0", "u_x = 0 at x = 0; u = 1 at x = 1", 0),
        ("x*u_xx + u_x + k^2*x*u = 0", "u = 1 at x = 1", 0),
        ("d(x*u_x, x) + k^2*x*u = 0", "u_x = 0 at x = 0; u = 1 at x = 1", 0),
        ("x^2*u_xx + x*u_x + (k^2*x^2 - 1)*u = 0", "u = 0 at x = 0; u = 1 at x = 1", 1),
        ("u_xx + u_x/x + (k^2 - 4/x^2)*u = 0", "u = 0 at x = 0; u = 1 at x = 1", 2),
    ]
    equation, conditions, order = draw.in_turn(problems)
    truth = Formula(f"besselj({order}, k*x)/besselj({order}, k)")
    # The wave number stays below the first zero of any of these functions.
    return state(LINE, equation, conditions, truth, draw.tol(), k=draw.between(1, 2.3))


@family.variants(2)
def lane_emden(draw: Draw) -> Case:
    equation, start = "u_xx + 2*u_x/x + u^5 = 0", "u = 1 at x = 0; u_x = 0 at x = 0"
    domain = {"x": [0, draw.between(1, 10)]}
    return state(domain, equation, start, Formula("1/sqrt(1 + x^2/3)"), draw.tol())


@family.variants(3)
def black_scholes(draw: Draw) -> Case:
    """A call. The far face lies eight standard deviations out, where its condition is exact."""
    strike, volatility = draw.between(20, 100), draw.between(0.1, 0.25)
    top = short(strike * exp(8 * volatility))
    normal = "erfc(-(log(S/K) + (r {} s^2/2)*t)/(s*sqrt(2*t)))/2".format
    return state(
        {"S": [0, top], "t": [0, 1]},
        "V_t = s^2*S^2*V_SS/2 + r*S*V_S - r*V",
        f"V = max(S - K, 0) at t = 0; V = 0 at S = 0; V = S - K*exp(-r*t) at S = {top}",
        Formula(f"S*{normal('+')} - K*exp(-r*t)*{normal('-')}"),
        draw.tol(6),
        "V",
        sharp={"S": around(strike, strike / 100)},
        K=strike,
        s=volatility,
        r=draw.between(0.01, 0.08),
    )


@family.variants(4)
def reciprocal_of_the_field(draw: Draw) -> Case:
    rate = draw.in_turn(["-atan(1/u)", "-exp(-1/u)", "1/u", "-u*sin(1/u)"])
    start = f"u = {draw.between(2, 5)} at t = 0"
    return state(span(1), f"u_t = {rate}", start, Integrated(), draw.tol())


@family.variants(4)
def tank_from_empty(draw: Draw) -> Case:
    outflow = draw.in_turn(["sqrt(h)", "h^0.5", "sqrt(2*9.81*h)/4", "h^1.5"])
    equation, inflow = f"h_t = q - {outflow}", draw.scale(0.3, 3)
    return state(span(5), equation, "h = 0 at t = 0", Integrated(), draw.tol(7), "h", q=inflow)


@family.variants(5)
def unix_time(draw: Draw) -> Case:
    start, length = 1_700_000_000 + draw.whole(0, 10**7), draw.whole(600, 86_400)
    phase = f"(t - {start})/{length // 6}"
    problems = [
        (f"{length // 6}*u_t = -u", f"exp(-{phase})"),
        (f"{length // 6}*u_t = cos({phase})", f"1 + sin({phase})"),
        (f"{length // 6}*u_t = -u + exp(-{phase})", f"(1 + {phase})*exp(-{phase})"),
        (f"{length // 6}*u_t = -u^2", f"1/(1 + {phase})"),
        (f"{length // 6}*u_t = where({phase} > 1, 1, 0)", f"max(1, {phase})"),
    ]
    equation, solution = draw.in_turn(problems)
    domain, sharp = {"t": [start, start + length]}, {"t": [start + length // 6]}
    conditions = f"u = 1 at t = {start}"
    return state(domain, equation, conditions, Formula(solution), draw.tol(7), sharp=sharp)
