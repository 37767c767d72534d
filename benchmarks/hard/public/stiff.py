"""The classical stiff initial value problems.

They are due to Robertson, Schäfer (HIRES), Field and Noyes (OREGO), van der Pol, Prothero and
Robinson, Enright, Hull and Lindberg (E5), Lefever and Nicolis (the Brusselator) and Verwer (POLLU),
and are known from Hairer and Wanner's book and the Bari test set of F. Mazzia and C. Magherini.
POLLU was checked against SciML's ODEProblemLibrary, and HIRES, OREGO and E5 against public copies
of their constants or end values. E5 is cut short at 1e5. The rest of the Bari set, such as its
circuits and mechanisms, is left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from hard.case import Case, on_faces, rod, span, state
from hard.truths.formula import Formula
from hard.truths.lines import Lines, held
from hard.truths.ordinary import Integrated

TOLERANCES = {"loose": 1e-3, "tight": 1e-7}

ROBERTSON = ["-0.04*y1 + 1e4*y2*y3", "0.04*y1 - 1e4*y2*y3 - 3e7*y2^2", "3e7*y2^2"]
HIRES = [
    "-1.71*y1 + 0.43*y2 + 8.32*y3 + 0.0007",
    "1.71*y1 - 8.75*y2",
    "-10.03*y3 + 0.43*y4 + 0.035*y5",
    "8.32*y2 + 1.71*y3 - 1.12*y4",
    "-1.745*y5 + 0.43*y6 + 0.43*y7",
    "-280*y6*y8 + 0.69*y4 + 1.71*y5 - 0.43*y6 + 0.69*y7",
    "280*y6*y8 - 1.81*y7",
    "-280*y6*y8 + 1.81*y7",
]
OREGO = ["77.27*(y2 + y1*(1 - 8.375e-6*y1 - y2))", "(y3 - (1 + y1)*y2)/77.27", "0.161*(y1 - y3)"]
E5 = [
    "-7.89e-10*y1 - 1.1e7*y1*y3",
    "7.89e-10*y1 - 1.13e9*y2*y3",
    "7.89e-10*y1 - 1.1e7*y1*y3 + 1.13e3*y4 - 1.13e9*y2*y3",
    "1.1e7*y1*y3 - 1.13e3*y4",
]
# Each reaction's rate constant, and the species that it uses and makes.
POLLU = [
    (0.35, [1], [2, 3]),
    (26.6, [2, 4], [1]),
    (1.23e4, [5, 2], [1, 6]),
    (8.6e-4, [7], [5, 5, 8]),
    (8.2e-4, [7], [8]),
    (1.5e4, [7, 6], [5, 8]),
    (1.3e-4, [9], [5, 8, 10]),
    (2.4e4, [9, 6], [11]),
    (1.65e4, [11, 2], [1, 10, 12]),
    (9e3, [11, 1], [13]),
    (0.022, [13], [1, 11]),
    (1.2e4, [10, 2], [1, 14]),
    (1.88, [14], [5, 7]),
    (1.63e4, [1, 6], [15]),
    (4.8e6, [3], [4]),
    (3.5e-4, [4], [16]),
    (0.0175, [4], [3]),
    (1e8, [16], [6, 6]),
    (4.44e11, [16], [3]),
    (1.24e3, [17, 6], [5, 18]),
    (2.1, [19], [2]),
    (5.78, [19], [1, 3]),
    (0.0474, [1, 4], [19]),
    (1.78e3, [19, 1], [20]),
    (3.12, [20], [1, 19]),
]
POLLU_START = {2: 0.2, 4: 0.04, 7: 0.1, 8: 0.3, 9: 0.01, 17: 0.007}
POLLU_SPECIES = range(1, 21)

RADAU = Integrated("Radau", atol=1e-24)
"""The absolute tolerance lies far below the scarcest species, since each has its own norm."""


def _system(rates: Sequence[str], start: Sequence[float], end: float) -> Case:
    names = [f"y{number + 1}" for number in range(len(rates))]
    equations = ";".join(f"{y}_t = {rate}" for y, rate in zip(names, rates, strict=True))
    conditions = ";".join(f"{y} = {value} at t = 0" for y, value in zip(names, start, strict=True))
    return state(span(end), equations, conditions, RADAU, 0, " ".join(names))


def _mass_action(species: int) -> str:
    terms = []
    for constant, used, made in POLLU:
        gain = made.count(species) - used.count(species)
        if gain:
            terms.append("*".join([f"{gain * constant:+g}", *(f"y{other}" for other in used)]))
    return " ".join(terms).removeprefix("+")


def _problems() -> Iterator[tuple[str, Case]]:
    for end in "40", "1e5", "1e11":
        yield f"robertson-{end}", _system(ROBERTSON, [1, 0, 0], float(end))
    yield "hires", _system(HIRES, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122)
    yield "orego", _system(OREGO, [1, 2, 3], 360)
    yield "e5", _system(E5, [1.76e-3, 0, 0, 0], 1e5)
    start = [POLLU_START.get(species, 0) for species in POLLU_SPECIES]
    yield "pollu", _system([_mass_action(species) for species in POLLU_SPECIES], start, 60)
    for eps in "1e-3", "1e-6":
        equation, conditions = f"{eps}*u_tt = (1 - u^2)*u_t - u", "u = 2 at t = 0; u_t = 0 at t = 0"
        truth = Integrated("Radau", atol=1e-14)
        yield f"van-der-pol-{eps}", state(span(2), equation, conditions, truth, 0)
    for rate in "1e3", "1e6":
        equation, truth = (
            f"u_t = -{rate}*(u - sin(t)) + cos(t)",
            Formula(f"sin(t) + exp(-{rate}*t)"),
        )
        yield f"prothero-robinson-{rate}", state(span(10), equation, "u = 1 at t = 0", truth, 0)
    yield "brusselator", _system(["1 + y1^2*y2 - 4*y1", "3*y1 - y1^2*y2"], [1.5, 3], 20)
    equations = "u_t = 1 + u^2*v - 4*u + u_xx/50; v_t = 3*u - u^2*v + v_xx/50"
    conditions = (
        f"u = 1 + sin(2*pi*x) at t = 0; v = 3 at t = 0; {on_faces('u = 1')}; {on_faces('v = 3')}"
    )
    yield "brusselator-diffusion", state(rod(10), equations, conditions, Lines(held, 80), 0, "u v")


def cases() -> Iterator[tuple[str, Case]]:
    for name, case in _problems():
        for label, tol in TOLERANCES.items():
            yield f"{name}-{label}", replace(case, tol=tol)
