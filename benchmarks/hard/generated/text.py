"""Text that is easily misread. Unusual text may be refused, but must not mean something else."""

from dataclasses import replace

from hard.case import Case, span, state
from hard.generated.family import Draw, Family
from hard.truths.formula import Formula
from hard.truths.numerical import Series
from hard.truths.ordinary import Integrated

family = Family("text")


@family.variants(6)
def superscript(draw: Draw) -> Case:
    problems = [
        ("u_t = -u", "a×10²³"),
        ("u_t = -u", "a*10⁻¹²"),
        ("u_t = -u²", "a"),
        ("u_t = -u + t¹⁰", "a"),
        ("u_t = -2²*u³", "a"),
        ("u_t = (1 + t)⁻²", "a*1.5¹²"),
    ]
    equation, start = draw.in_turn(problems)
    truth, size = Integrated(atol=1e-30), draw.between(1, 9)
    case = state(span(1), equation, f"u = {start} at t = 0", truth, draw.tol(), a=size)
    return replace(case, may_refuse=True)


@family.variants(4)
def constant_declared_later(draw: Draw) -> Case:
    """A parameter named e or pi is used above its declaration."""
    name = draw.in_turn(["e", "pi"])
    parameters = {"k": f"1 + {name}^2", name: draw.between(0.1, 0.9)}
    truth = Formula("exp(-k*t)")
    case = state(span(1), "u_t = -k*u", "u = 1 at t = 0", truth, draw.tol(), **parameters)
    return replace(case, may_refuse=True)


@family.variants(3)
def constant_declared_first(draw: Draw) -> Case:
    name = draw.in_turn(["e", "pi", "E"])
    parameters = {name: draw.between(0.1, 0.9), "k": f"1e-1 + 2*{name} - 1"}
    equation, truth = f"u_t = -k*u + {name}^t", Integrated()
    return state(span(1), equation, "u = 1 at t = 0", truth, draw.tol(), **parameters)


@family.variants(3)
def grouped_thousands(draw: Draw) -> Case:
    """A table's values rise steadily past 1000, from where their digits are grouped."""
    separator, mark = draw.in_turn([("\t", ","), (";", "."), (";", ",")])
    step = draw.whole(110, 190)
    rows = [f"{row}{separator}{800 + step * row:,}".replace(",", mark) for row in range(5)]
    truth = Series(lambda _, t: [800 * t + step * t**2 / 2], terms=2)
    case = state(span(4), "u_t = k(t)", "u = 0 at t = 0", truth, draw.tol())
    return replace(case, tables={"k": "\n".join(rows) + "\n"}, may_refuse=True)


@family.variants(5)
def parentheses(draw: Draw) -> Case:
    tests = ["(t > a) and (t < b)", "(t < a)", "(t < a) or (t > b)", "((a < t < b))"]
    tests.append("(t < a or t > b) and (t > a/2)")
    first, second = draw.between(0.2, 0.4), draw.between(0.6, 0.8)
    equation, sharp = (
        f"u_t = where({draw.in_turn(tests)}, 3, -u)",
        {"t": [first / 2, first, second]},
    )
    truth, tol = Integrated(), draw.tol()
    return state(span(1), equation, "u = 1 at t = 0", truth, tol, sharp=sharp, a=first, b=second)
