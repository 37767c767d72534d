"""Bounds hold all values, and lead to every switch."""

import random

import numpy as np
import pytest
from problems import LINE, state

import dualnn
from dualnn.language.functions import FUNCTIONS
from dualnn.language.intervals import Interval, enclose

FORMS = [
    *("{}+{}", "{}*{}", "{}-{}", "{}/({})", "max({}, {})", "min({}, {})", "abs({})^({})"),
    *("where({}<0.3, {}, x)", "({})^2*{}", "({})^-3+{}", "sqrt({})+{}", "k({})*{}"),
    *(f"{name}({{}})+{{}}" for name in FUNCTIONS),
]
TABLE = {"k": ([-1e9, 0, 0.1, 0.11, 0.12, 1e9], [0, 1, 0, 7, -2, 0])}


def random_text(generator, depth):
    if depth == 0:
        return generator.choice(["x", "(3*x - 1)", "(0.4 - x)", "20*x"])
    parts = (f"({random_text(generator, depth - 1)})" for _ in range(2))
    return generator.choice(FORMS).format(*parts)


@pytest.mark.parametrize("seed", range(4))
def test_bounds_hold_every_sample(seed):
    generator, edges = random.Random(seed), np.linspace(0.001, 1, 8)
    points = np.linspace(edges[:-1], edges[1:], 200)
    for _ in range(40):
        text = random_text(generator, 2)
        problem = state(LINE, "u_x = 1", "u = 0 at x = 0", guess={"u": text}, tables=TABLE)
        (expression,), (x,) = problem.guess.values(), problem.axes
        values = problem.evaluate([expression], {x: points})[0] + 0 * points
        low, high = enclose(problem.values, expression, {x: Interval(edges[:-1], edges[1:])})
        slack = 1e-9 * (1 + np.abs(np.nan_to_num(values)))
        assert not ((values < low - slack) | (values > high + slack)).any(), text


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_functions_slope_is_its_difference_quotient(name):
    problem = state(LINE, "u_x = 1", "u = 0 at x = 0", f"{name}(x/2 + 0.1)")
    found = problem.exact_values(np.array([[0.4 - 1e-6], [0.4], [0.4 + 1e-6]]))
    assert found["u_x"][1] == pytest.approx((found["u"][2] - found["u"][0]) / 2e-6, rel=1e-8)


@pytest.mark.parametrize(
    ("source", "breaks"),
    [
        ("where(abs(x - 0.3) < 1e-9, 1, 0)", [0.3 - 1e-9, 0.3, 0.3 + 1e-9]),
        ("max(0, 1e-12 - (x - 0.7)^2)", [0.7 - 1e-6, 0.7 + 1e-6]),
        ("where(cos(2*pi*(x - 0.4)) > cos(2e-5*pi), 1, 0)", [0.4 - 1e-5, 0.4 + 1e-5]),
        ("k(x^2)", np.sqrt([0.1, 0.11, 0.12])),
        ("where(abs(x) - x > 0, 1, 0)", []),
    ],
)
def test_breaks(source, breaks):
    problem = state(LINE, f"u_x = {source}", "u = 0 at x = 0", tables=TABLE)
    assert problem.system.breaks[0] == pytest.approx(breaks, abs=1e-11)


def test_every_row_of_a_long_table_is_a_break():
    rows = np.linspace(0, 1, 50_000)
    problem = state(LINE, "u_x = k(x)", "u = 0 at x = 0", tables={"k": (rows, np.sin(rows))})
    assert np.allclose(problem.system.breaks[0], rows[1:-1], rtol=0, atol=1e-15)


def test_too_many_switches_are_named():
    with pytest.raises(dualnn.ProblemError, match="switches more than"):
        dualnn.solve(state(LINE, "u_x = sign(sin(1e7*x))", "u = 0 at x = 0"))
