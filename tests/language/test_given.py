"""Data from arrays and callables."""

import math

import numpy as np
import pytest
from problems import LINE, SQUARE, error, on_faces, state

import dualnn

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
