"""The default solver meets its tolerance, or says that it did not."""

import numpy as np
import pytest
from scipy.optimize import brentq

import dualnn
from dualnn.app.gallery import built_in
from dualnn.app.studies import convection_series


def steady(equation, *conditions, **keys):
    return dualnn.Problem(
        domain={"x": [0, 1]}, fields=["u"], equations=[equation], conditions=conditions, **keys
    )


ENDS = "u = 0 at x = 0", "u = 0 at x = 1"


@pytest.mark.parametrize(
    "name", ["heat", "steady_convection", "wave", "helmholtz", "exchange", "fast_advection", "ivp"]
)
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_estimate_is_near_the_truth(name, tol):
    # The default ivp is solved to round-off, where a ratio of errors means nothing.
    problem = built_in(name).with_parameters(a=-8) if name == "ivp" else built_in(name)
    solution = dualnn.solve(problem, tol)
    error = max(solution.errors()[field]["rel_l2"] for field in solution.problem.fields)
    assert solution.converged and error <= tol
    assert 0.5 < solution.error_estimate / error < 2


def test_against_the_series():
    x, t = np.linspace(0, 1, 21), np.linspace(0.1, 1, 5)
    found = dualnn.solve(built_in("transient_convection"), 1e-7)(x=x[:, None], t=t)
    assert found["u"] == pytest.approx(convection_series(x, t, 0.01, 0.1)["u"], abs=1e-6)


def test_a_layer_that_no_first_mesh_sees():
    solution = dualnn.solve(steady("1e-12*u_xx = u - 1", *ENDS))
    x = np.array([1e-6, 5e-6, 0.5])
    assert solution.converged
    assert solution(x=x)["u"] == pytest.approx(1 - np.exp(-1e6 * x), abs=1e-4)


def test_a_source_narrower_than_any_first_mesh():
    solution = dualnn.solve(steady("-u_xx = 1 + exp(-((x - 0.37)/1e-6)^2)/(1e-6*sqrt(pi))", *ENDS))
    assert solution.converged
    assert solution(x=0.8)["u"] == pytest.approx(0.08 + 0.37 * 0.2, rel=1e-6)


def test_layered_wall():
    found = dualnn.solve(built_in("two_materials"), 1e-9)(x=0.1, y=0.1)["T"]
    assert found == pytest.approx(293.15 + 2e4 * (0.03 / 1.38 + 0.07 / 400), rel=1e-9)


def test_nonlinear():
    solution = dualnn.solve(steady("u_xx = 6*u^2", "u = 1 at x = 0", "u = 1/4 at x = 1"), 1e-9)
    assert solution.converged and solution(x=0.5)["u"] == pytest.approx(1 / 1.5**2, rel=1e-8)


@pytest.mark.parametrize(
    "problem",
    [
        steady("u_xx = 1", "u_x = 0 at x = 0", "u_x = 0 at x = 1"),
        steady("u_xx = 0", "u_x = 0 at x = 0", "u_x = 0 at x = 1"),
        steady("u_xx + pi^2*u = 0", *ENDS),
    ],
)
def test_singular_problems_are_named(problem):
    with pytest.raises(dualnn.ProblemError, match="no unique"):
        dualnn.solve(problem)


def test_no_solution_past_the_fold():
    assert not dualnn.solve(steady("u_xx + 4*exp(u) = 0", *ENDS)).converged


def test_blow_up_keeps_the_past():
    problem = dualnn.Problem(
        domain={"t": [0, 2]}, fields=["u"], equations=["u_t = u^2"], conditions=["u = 1 at t = 0"]
    )
    solution = dualnn.solve(problem)
    assert not solution.converged and solution.box.upper[0] == pytest.approx(1, abs=1e-3)
    assert solution(t=0.5)["u"] == pytest.approx(2, rel=1e-5)


def test_budget_and_round_off():
    solution = dualnn.solve(built_in("steady_convection"), 1e-10, budget=dualnn.Budget(unknowns=60))
    assert not solution.converged and "budget.unknowns" in solution.message
    assert not dualnn.solve(built_in("ivp"), 1e-17).converged


def test_a_fixed_model_is_told_its_error():
    solution = dualnn.solve(built_in("heat"), model=dualnn.BSpline(1, 5, 6))
    assert not solution.converged
    assert solution.error_estimate == pytest.approx(solution.errors()["u"]["rel_l2"], rel=0.3)


def test_a_thin_layer_is_not_taken_for_a_kernel():
    solution = dualnn.solve(built_in("steady_convection").with_parameters(alpha=1e6))
    assert solution.converged and solution.errors()["u"]["rel_l2"] < 1e-6


@pytest.mark.parametrize("tol", [1e-4, 1e-6, 2e-7, 1e-8])
def test_a_singular_source_is_never_falsely_converged(tol):
    solution = dualnn.solve(
        steady("u_xx = -x^-1.5/4", ENDS[0], "u = 1 at x = 1", exact={"u": "sqrt(x)"}), tol
    )
    assert solution.errors()["u"]["rel_l2"] <= tol or not solution.converged


def test_the_axis_of_a_sphere_needs_no_condition():
    problem = dualnn.Problem(
        domain={"r": [0, 1]},
        fields=["u"],
        equations=["u_rr + 2*u_r/r = u"],
        conditions=["u = sinh(1) at r = 1"],
    )
    assert dualnn.solve(problem, 1e-9)(r=0.5)["u"] == pytest.approx(2 * np.sinh(0.5), rel=1e-8)


@pytest.mark.parametrize(("guess", "bracket"), [("0", (0, 4)), ("4*sin(pi*x)", (5, 20))])
def test_a_guess_selects_a_branch_of_bratus_problem(guess, bracket):
    theta = brentq(lambda theta: theta - 2**0.5 * np.cosh(theta / 4), *bracket)
    solution = dualnn.solve(steady("u_xx + exp(u) = 0", *ENDS, guess={"u": guess}), 1e-9)
    assert solution(x=0.5)["u"] == pytest.approx(2 * np.log(np.cosh(theta / 4)), rel=1e-8)
