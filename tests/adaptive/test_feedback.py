"""Growth that plane waves do not show, and equations that become ill-posed on the way."""

import numpy as np
import pytest
from problems import DISC, LINE, PLANE, error, rod, state

import dualnn
from dualnn.adaptive.guards.feedback import Feedback

CLOSED, SEED = "u_n = 0 on boundary", "u = 1 + 1e-8 at t = 0"
GROWN = "1 + 1e-8*exp(20*t)"
MODE = f"1e-10*cosh({20**0.5}*x)"


def fed(equation, exact, **keys):
    return state(keys.pop("domain", rod()), equation, f"{CLOSED}; {SEED}", exact, **keys)


def through_a_face(gain):
    conditions = f"u_x = 0 at x = 0; u_x = {gain} at x = 1; u = 1 + {MODE} at t = 0"
    return state(rod(), "u_t = u_xx", conditions, f"1 + {MODE}*exp(20*t)")


SEEDS = {
    "a value": fed("u_t = u_xx + 20*(u(0.5, t) - 1)", GROWN),
    "an integral that saturates": fed(
        "u_t = u_xx + 300*(integral(u) - 1)*(2 - u)", "1 + 1/(1 + (1e8 - 1)*exp(-300*t))"
    ),
    "a short spell of growth": fed(
        "u_t = u_xx + where(0.8 < t < 0.85, 400, 0)*(integral(u) - 1)",
        "1 + 1e-8*exp(400*min(max(t - 0.8, 0), 0.05))",
    ),
    "a region": fed(
        "u_t = laplacian(u) + 20*(integral(u)/pi - 1)",
        GROWN,
        domain=PLANE | {"t": [0, 1]},
        region=DISC,
    ),
    "an integral in a condition": through_a_face("20*(integral(u) - 1)"),
    "a face that feeds": through_a_face(f"{20**0.5 * np.tanh(20**0.5)}*(u - 1)"),
}


@pytest.mark.parametrize("name", SEEDS)
def test_a_seed_that_feedback_grows_is_followed(name):
    solution = dualnn.solve(SEEDS[name], 1e-4)
    assert solution.converged and error(solution) < 1e-4


@pytest.mark.filterwarnings("ignore::dualnn.ConvergenceWarning")
def test_a_seed_that_grows_away_from_an_end_is_not_overlooked():
    problem = state(
        {"t": [0, 30]},
        "u' = u*(1 - u); v' = q",
        "u(30) = 1 - 1e-8; v(0) = 1; v(30) = 2",
        {"u": "1/(1 + exp(30 - t)/(1e8 - 1))"},
        "u v",
        unknowns={"q": 1},
    )
    solution = dualnn.solve(problem, 1e-4, budget=dualnn.Budget(unknowns=2000))
    assert not solution.converged or error(solution) < 1e-4


def test_rounding_that_feedback_magnifies_is_in_the_estimate():
    problem = state(
        rod(),
        "u_t - u_xx + 2.8*(u - 293) - 14*value(u - 293 at x = 0.49) = -0.112",
        "u = 293.01 + 0.005*exp(-11.2) at t = 0; periodic in x",
        "293.01 + 0.005*exp(11.2*(t - 1))",
    )
    solution = dualnn.solve(problem, 1e-7)
    assert solution.converged and error(solution) < 2 * solution.error_estimate


@pytest.mark.parametrize(
    ("equation", "end"),
    [
        ("u_tt = (1 + integral(u_x^2))*u_xx", "u_x = 0"),
        ("u_tt = u_xx", "u_x + 2*u + 0.2*t^4*integral(u) = 0"),
    ],
)
def test_undamped_waves_are_not_taken_for_growth(equation, end):
    start = "u = 0.3*sin(pi*x)^8 at t = 0; u_t = 0 at t = 0"
    problem = state(rod(), equation, f"{end} at x = 1; u_x = 0 at x = 0; {start}")
    solution = dualnn.solve(problem, 1e-3, budget=dualnn.Budget(unknowns=20_000))
    assert solution.converged and len(solution.pieces) < 16


RIPPLE = f"{CLOSED}; u = 1 + 0.1*cos(pi*x) at t = 0"


@pytest.mark.parametrize(
    ("problem", "instant"),
    [
        (state(rod(), "u_t = 0.01*(1.5 - integral(u))*u_xx + 1", RIPPLE), 0.5),
        (state(rod(), "u_t = 1e-6*(1.5 - u)*u_xx + 1", RIPPLE), 0.4),
        (
            state(
                rod(),
                "u_tt = 0.01*v*u_xx; v_t = -1",
                f"{RIPPLE}; u_t = 0 at t = 0; v = 0.7 at t = 0",
                fields="u v",
            ),
            0.7,
        ),
    ],
)
def test_the_solution_ends_where_the_equations_become_ill_posed(problem, instant):
    with pytest.warns(dualnn.ConvergenceWarning, match="ill-posed"):
        solution = dualnn.solve(problem, 1e-5)
    assert solution.status == "ill_posed"
    assert solution.box.upper[1] == pytest.approx(instant, abs=3e-3)


def test_a_diffusivity_that_turns_negative_just_before_the_end_is_seen():
    domain, conditions = PLANE | {"t": [0, 1.02]}, "u = 0.01*x at t = 0; u_n = 0 on boundary"
    problem = state(domain, "u_t = div((1 - u)*grad(u)) + 1", conditions, region=DISC)
    with pytest.warns(dualnn.ConvergenceWarning, match="ill-posed"):
        assert dualnn.solve(problem, 1e-3).box.upper[2] == pytest.approx(1, abs=1e-2)


def test_a_graded_beam_that_buckles_is_not_ill_posed():
    ends = "u = 0 on boundary; v = 0 on boundary"
    equations = "u_tt + v_xx = 400*u; v = exp(x)*u_xx"
    start = "u = sin(pi*x)^5 at t = 0; u_t = 0 at t = 0"
    problem = state(rod(0.01), equations, f"{ends}; {start}", fields="u v", tol_fields=["u"])
    assert dualnn.solve(problem, 1e-2).converged


def test_a_negative_diffusivity_that_a_higher_order_tames_is_solved():
    equation, start = "u_t = d(d(u^3 - u, x), x) - 1e-3*u_xxxx", "u = 0.1*cos(2*pi*x) at t = 0"
    problem = state(LINE | {"t": [0, 0.1]}, equation, f"periodic in x; {start}")
    assert dualnn.solve(problem, 1e-4).converged


def test_the_rounding_of_data_that_cancel_counts_where_it_grows():
    layer = "exp(500*(x^2 - 1))"
    equation = f"u_t = u_xx + 12*u(0.5, t) - 12 - (1000 + 1e6*x^2)*{layer}"
    conditions = f"u_x = 0 at x = 0; u_x = 1000 at x = 1; u = 1 + {layer} at t = 0"
    solution = dualnn.solve(state(rod(), equation, conditions, f"1 + {layer}"), 1e-4)
    assert solution.converged and error(solution) < 2 * solution.error_estimate


def test_a_rate_is_found_beside_a_pole_where_long_slices_do_not_converge(monkeypatch):
    rates, rate = [], Feedback.rate
    monkeypatch.setattr(Feedback, "rate", lambda *given: rates.append(rate(*given)) or rates[-1])
    problem = state(
        rod(),
        "u_t + u - 10.5*value(u at x = 0.74) = x - 7.77 + "
        "1.3e-7*(d(exp(2*x)*u_x, x) - u/x + 1 - 2*exp(2*x))",
        "u = 0 at x = 0; u_x + 2*u = 3 at x = 1; u = x at t = 0",
    )
    assert dualnn.solve(problem, 1e-4).converged
    assert rates[0] == pytest.approx(10.5 - 1, rel=0.1)
