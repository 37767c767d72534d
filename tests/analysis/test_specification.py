"""The marched axis, the order of parameters, and the locations of conditions."""

import numpy as np
import pytest
from problems import LINE, SQUARE, error, on_faces, state

import dualnn

HELD, MODE = on_faces(0, "x"), "u = sin(pi*x) at y = 0"


@pytest.mark.parametrize(
    ("domain", "equation", "conditions", "exact", "time"),
    [
        ({"x": [0, 20]}, "u_x = u*(1 - u)", "u = 0.01 at x = 0", "1/(1 + 99*exp(-x))", 0),
        (LINE, "u_xx = 2*x*u_x + 2*u", "u = 1 at x = 0; u_x = 0 at x = 0", "exp(x^2)", 0),
        (LINE, "d(x*u_x, x) = 4*x", "u = 1 at x = 0; u_x = 0 at x = 0", "1 + x^2", None),
        (SQUARE, "u_y = u_xx", f"{MODE}; {HELD}", "sin(pi*x)*exp(-pi^2*y)", 1),
        (SQUARE, "u_yy = u_xx", f"{MODE}; u_y = 0 at y = 0; {HELD}", "sin(pi*x)*cos(pi*y)", 1),
        (SQUARE, "u_xy = u", "u = exp(y) at x = 0; u = exp(x) at y = 0", "exp(x + y)", None),
    ],
)
def test_the_marched_axis(domain, equation, conditions, exact, time):
    problem = state(domain, equation, conditions, exact)
    solution = dualnn.solve(problem, 1e-6)
    assert problem.time == time and solution.converged and error(solution) < 1e-6


def constant(parameters):
    problem = state(LINE, "u_x = 0", "u = a at x = 0", "a", parameters=parameters)
    return problem.exact_values(np.zeros((1, 1)))["u"][0]


def test_a_declared_name_wins_wherever_it_stands():
    assert constant({"a": "e*pi + 1.e1 + 1e-1*exp(0)", "e": "pi - 1", "pi": 3, "exp": 5}) == 16.1


@pytest.mark.parametrize("parameters", [{"a": "b", "b": "2*a"}, {"a": "e", "e": "2*e"}])
def test_a_circle_of_parameters_is_named(parameters):
    with pytest.raises(dualnn.ProblemError, match="circle: '.' uses '.'"):
        constant(parameters)


def test_a_face_far_from_zero_is_found_despite_rounding():
    domain = {"t": [1.7e9, "1.7e9 + 0.1 + 0.1 + 0.1"]}
    assert state(domain, "u_t = u", "u = 1 at t = 1700000000.3").conditions[0].face == (0, 1)
    with pytest.raises(dualnn.ProblemError, match="must lie on a face"):
        state(domain, "u_t = u", "u = 1 at t = 1700000000.001")
