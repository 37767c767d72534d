"""Text means what it says, or is refused."""

import math
import random

import numpy as np
import pytest

import dualnn
from dualnn.app.gallery import built_in

HEAT = built_in("heat").to_dict()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3**2", 512),
        ("1/2/4", 0.125),
        ("\u2212.5e-3", -5e-4),
        ("2^-1", 0.5),
        ("6×10²³", 6e23),
        ("10⁻¹²*x⁴", 1e-12 / 16),
        ("exp(-2*(x + 999.5) + 2000)", 1),
        ("exp(2000 - 4000*x)", 1),
        ("where((x > 0) and (x < 1), 1, 2)", 1),
        ("where((x > 1 or x < 0.6) and ((x + 1)*2 > 4), 1, 2)", 2),
        ("where((x > 1) | (x < 0.6), 1, 2)", 1),
        ("3*(x < 1)", 3),
        ("where(0 < x <= 0.5 or x > 3, 1, 2)", 1),
        ("max(x, 0.2) + abs(-x)", 1),
        ("sin(pi*x)*lambda*E", 6),
        ("erf(x)", math.erf(0.5)),
    ],
)
def test_expressions(text, value):
    problem = dualnn.Problem.from_dict(
        HEAT | {"parameters": {"kappa": 1, "lambda": 2, "E": 3}, "exact": {"u": text}}
    )
    assert problem.exact_values(np.array([[0.5, 0.0]]))["u"] == pytest.approx([value])


def test_any_text_gives_a_problem_or_a_problem_error():
    generator, accepted = random.Random(0), 0
    atoms = [
        "u",
        "u_x",
        "u_xx",
        "x",
        "t",
        "0",
        "2",
        "1e308",
        "-1",
        ".5",
        "kappa",
        "'",
        "é",
        "",
        "(",
        "=",
    ]
    forms = [
        "{}+{}",
        "{}*{}",
        "{}/({})",
        "({})^({})",
        "d({}, x)-{}",
        "log({})*{}",
        "sqrt({})+{}",
        "where(x<{}, {}, 1)",
    ]

    def text(depth):
        if not depth or generator.random() < 0.3:
            return generator.choice(atoms)
        return generator.choice(forms).format(text(depth - 1), text(depth - 1))

    for _ in range(600):
        try:
            problem = dualnn.Problem.from_dict(HEAT | {"equations": [f"u_t = u_xx + {text(3)}"]})
            accepted += "Dual functional" in problem.system.describe()
        except dualnn.ProblemError as error:
            assert str(error)
    assert 30 < accepted < 600
