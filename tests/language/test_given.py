"""Data from arrays and callables."""

import math

import numpy as np
import pytest
from problems import LINE, SQUARE, error, on_faces, state

import dualnn
from dualnn.language.data.given import TableFunction

HELD = "u = 0 at x = 0; u = 0 at x = 1"


LINE_X = np.array([0, 1, 0.5])


@pytest.mark.parametrize(
    "keys",
    [
        {"tables": {"k": (LINE_X, 1 + LINE_X)}},
        {"parameters": {"k": np.stack([LINE_X, 1 + LINE_X], 1)}},
        {"parameters": {"k": lambda s: 1 + s}},
        {"tables": {"k": np.poly1d([1, 1])}},
    ],
)
def test_arrays_and_callables(keys, tmp_path):
    problem = state(
        LINE, "d(k(x)*u_x, x) = 0", "u = 0 at x = 0; u = 1 at x = 1", "log(1 + x)/log(2)", **keys
    )
    dualnn.solve(problem, 1e-9).save(tmp_path / "a.pt")
    assert error(dualnn.load(tmp_path / "a.pt")) < 1e-9


def test_an_array_on_two_axes_and_bad_data():
    table = {"f": (LINE_X, LINE_X, 6 * np.outer(LINE_X, LINE_X))}
    problem = state(SQUARE, "laplacian(u) = f(x, y)", on_faces("x^3*y"), "x^3*y", tables=table)
    assert error(dualnn.solve(problem)) < 1e-10
    for given, cause in (math.sin, "NumPy arrays"), (LINE_X, "must be a table"):
        with pytest.raises(dualnn.ProblemError, match=cause):
            dualnn.solve(state(LINE, "u_xx = k(x)", HELD, parameters={"k": given}))


def test_a_table_has_its_exact_slope_however_near_its_rows_are():
    rows = np.array([292, 293, 293.001, 293.001, 294])
    slope = TableFunction((rows, np.array([0, 1, 2, 5, 5]))).differentiated(0)
    at = np.array([0, 292.9999, 293, 293.0001, 293.0011, 1e9])
    assert slope(at) == pytest.approx([0, 1, 500.5, 1000, 0, 0], rel=1e-9)
    assert not slope.differentiated(0)(at).any()


def test_the_derivatives_of_a_bilinear_table():
    x, y = np.array([0, 0.3, 1]), np.array([0, 0.5, 2])
    table, at = TableFunction((x, y, np.outer(x, 1 + 3 * y))), np.random.default_rng(0).random(9)
    assert table.differentiated(0)(at, 1 - at) == pytest.approx(4 - 3 * at)
    assert table.differentiated(0).differentiated(1)(at, 1 - at) == pytest.approx(3)
