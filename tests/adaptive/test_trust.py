"""What a solution and its companion would both miss is found, or convergence is not claimed."""

import numpy as np
import pytest
from problems import LINE, SQUARE, error, on_faces, rod, state
from scipy.special import erf

import dualnn
from dualnn.adaptive.guards.growth import PROBATION, GrowthLimit

HELD = "u = 0 at x = 0; u = 0 at x = 1"
FRONT = "1/(1 + exp(x/sqrt(6) - 5*t/6))^2"
SOLVED = {
    "a seed on a constant": (
        {"t": [0, 40]},
        "u_t = (u - 300)*(301 - u)",
        "u = 300 + 1e-6 at t = 0",
        "300 + 1/(1 + (1e6 - 1)*exp(-t))",
    ),
    "a seed that grows only later": (
        {"t": [0, 10]},
        "u_t = where(t > 9, 60, 0)*(u - 1)*(2 - u)",
        "u = 1 + 1e-7 at t = 0",
        "1 + 1/(1 + (1e7 - 1)*exp(-60*max(t - 9, 0)))",
    ),
    "a vibration that grows": (
        {"t": [0, 12]},
        "u_tt - 2*u_t + 901*(u - 1) = 0",
        "u = 1 at t = 0; u_t = 3e-6 at t = 0",
        "1 + 1e-7*exp(t)*sin(30*t)",
    ),
    "a short unstable wave": (
        rod(1.6),
        "u_t = -u_xxxx/(10*pi)^4*10 - 20*u_xx/(10*pi)^2",
        "u = 1 + 1e-7*cos(10*pi*x) at t = 0; periodic in x",
        "1 + 1e-7*cos(10*pi*x)*exp(10*t)",
    ),
    "a front into an unstable state": (
        rod(45, -40, 150),
        "u_t = u_xx + u*(1 - u)",
        f"u = {FRONT} at t = 0; u = {FRONT} at x = -40; u = 0 at x = 150",
        FRONT,
    ),
    "a faint fast vibration": (
        {"t": [0, 1]},
        "u_tt = -1e6*(u - 1)",
        "u = 1.0003 at t = 0; u_t = 0 at t = 0",
        "1 + 3e-4*cos(1e3*t)",
    ),
    "the same from its velocity": (
        {"t": [0, 1]},
        "u_tt = -1e6*(u - 1)",
        "u = 1 at t = 0; u_t = 0.3 at t = 0",
        "1 + 3e-4*sin(1e3*t)",
    ),
    "a window": (
        {"t": [0, 100]},
        "u_t = where(abs(t - 30) < 1e-4, 5e3, 0)",
        "u = 1 at t = 0",
        "1 + min(1, max(0, 5e3*(t - 29.9999)))",
    ),
    "two pulses in one function": (
        {"t": [0, 1]},
        "u_t = 1e5*exp(-((abs(t - 0.5) - 0.2)/1e-5)^2)",
        "u = 0 at t = 0",
        "sqrt(pi)/2*(2 + erf((t - 0.3)/1e-5) + erf((t - 0.7)/1e-5))",
    ),
    "a pulse whose tail crosses an edge": (
        {"t": [0, 1]},
        "u_t = 1e5*exp(-((t - 0.499977)/1e-5)^2)",
        "u = 0 at t = 0",
        "sqrt(pi)/2*(1 + erf((t - 0.499977)/1e-5))",
    ),
    "a steep step whose tail crosses an edge": (
        {"t": [0, 1]},
        "u_t = 1e3*(tanh((t - 0.4995)/1e-4) - tanh((t - 0.4997)/1e-4))",
        "u = 0 at t = 0",
        "0.2 + 1e3*(abs(t - 0.4995) - abs(t - 0.4997))"
        "+ 0.1*log((1 + exp(-2e4*abs(t - 0.4995)))/(1 + exp(-2e4*abs(t - 0.4997))))",
    ),
    "a barrier in the field": (
        {"t": [0, 3]},
        "u_t = where(abs(u - 1) < 1e-3, 2e-3, 1)",
        "u = 0 at t = 0",
        "max(min(t, 0.999 + 2e-3*(t - 0.999)), t - 0.998)",
    ),
    "a capacity that drops with the field": (
        {"t": [0, 10]},
        "(1 + where(abs(u - 3) < 1e-3, 1e3, 0))*u_t = 1",
        "u = 0 at t = 0",
        "max(min(t, 2.999 + (t - 2.999)/1001), t - 2)",
    ),
    "near a high resonance": (
        LINE,
        "u_xx + (40*pi + 1e-4)^2*(u - 1) = 0",
        "u = 1 at x = 0; u = 1 + 1e-6 at x = 1",
        "1 + 1e-6*sin((40*pi + 1e-4)*x)/sin(1e-4)",
    ),
    "a root from rest": ({"t": [0, 3]}, "u_t = 1 + 0*u + sqrt(u) - sqrt(t)", "u = 0 at t = 0", "t"),
    "a tank that runs dry": (
        {"t": [0, 3]},
        "u_t = -sqrt(u)",
        "u = 1 at t = 0",
        "max(1 - t/2, 0)^2",
    ),
    "a singular start": (
        {"t": [0, 3]},
        "u_tt + 2*u_t/t + u^5 = 0",
        "u = 1 at t = 0; u_t = 0 at t = 0",
        "1/sqrt(1 + t^2/3)",
    ),
    "seconds since 1970": (
        {"t": [1.7e9, 1.7e9 + 10]},
        "u_t = -5*u^2",
        "u = 1 at t = 1.7e9",
        "1/(1 + 5*(t - 1.7e9))",
    ),
    "a standing shock": (
        rod(0.5, -1, 1),
        "u_t + d(u^2/2, x) = 0",
        "u = -sign(x) at t = 0; u = 1 at x = -1; u = -1 at x = 1",
        "-sign(x)",
    ),
    "a capacity that jumps in time": (
        {"t": [0, 1]},
        "d(where(t < 0.5, 1, 2)*u, t) = -u",
        "u = 1 at t = 0",
        "where(t < 0.5, exp(-t), exp(-0.25 - t/2)/2)",
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_solved(name):
    solution = dualnn.solve(state(*SOLVED[name]), 1e-5)
    assert solution.converged and error(solution) < 1e-5


def test_latent_heat():
    problem = state({"t": [0, 8]}, "(1 + 200*exp(-((u - 3)/0.01)^2))*u_t = 1", "u = 0 at t = 0")
    solution, t = dualnn.solve(problem), np.linspace(0, 8, 50)
    u = solution(t=t)["u"]
    assert solution.converged
    assert u + np.sqrt(np.pi) * (1 + erf((u - 3) / 0.01)) == pytest.approx(t, abs=1e-3)
    assert u[-1] == pytest.approx(8 - 2 * np.sqrt(np.pi), rel=1e-6)


def test_a_small_disc_is_seen():
    """Outside it, the disc acts as a point source, whose Green's function is a sine series."""
    source = "where((x - 0.3)^2 + (y - 0.4)^2 < 0.01^2, 1, 0)"
    solution = dualnn.solve(state(SQUARE, f"laplacian(u) = -{source}", on_faces(0)), 0.1)
    k = np.pi * np.arange(1, 40)
    terms = 2 * np.sin(0.3 * k) * np.sin(0.6 * k) * np.sinh(0.4 * k) * np.sinh(0.2 * k)
    truth = np.pi * 1e-4 * np.sum(terms / (k * np.sinh(k)))
    assert solution.converged and solution(x=0.6, y=0.8)["u"] == pytest.approx(truth, rel=0.1)


def test_an_expansion_shock_is_not_converged():
    problem = state(rod(0.5, -1, 1), "u_t + d(u^2/2, x) = 0", "u = sign(x) at t = 0")
    solution = dualnn.solve(problem, 1e-2)
    assert not solution.converged and "fan" in solution.message


def test_a_root_of_a_negative_number_ends_the_solution():
    solution = dualnn.solve(state({"t": [0, 3]}, "u_t = -1 - sqrt(u)", "u = 1 at t = 0"))
    assert not solution.converged and "under a root" in solution.message
    assert solution.box.upper[0] == pytest.approx(2 - 2 * np.log(2), abs=1e-3)


@pytest.mark.parametrize("guess", [{}, {"f": "x - 1 + exp(-x)"}])
def test_blasius_on_a_long_interval(guess):
    conditions = "f = 0 at x = 0; f_x = 0 at x = 0; f_x = 1 at x = 1000"
    problem = state({"x": [0, 1000]}, "f_xxx + f*f_xx/2 = 0", conditions, fields="f", guess=guess)
    solution = dualnn.solve(problem, 1e-8)
    assert solution.converged and solution(x=0)["f_xx"] == pytest.approx(0.33205734, rel=1e-4)


def test_poiseuille_flow():
    problem = state(
        SQUARE,
        "u*u_x + v*u_y + p_x = laplacian(u)/20;"
        "u*v_x + v*v_y + p_y = laplacian(v)/20; u_x + v_y = 0",
        "u = 4*y*(1 - y) at x = 0; v = 0 at x = 0; u_x/20 = p at x = 1; v_x = 0 at x = 1;"
        f"{on_faces(0, 'y')}; {on_faces(0, 'y', 'v')}",
        {"u": "4*y*(1 - y)", "v": "0", "p": "0.4*(1 - x)"},
        "u v p",
    )
    solution = dualnn.solve(problem, 1e-3)
    assert solution.converged and error(solution) < 1e-9


def test_a_growth_that_never_shows_stops_limiting_the_step():
    limit, step = GrowthLimit(rate=100.0), 0.06
    assert limit.excess(step, 10, 1e-6) < 1 < limit.excess(2 * step, 10, 1e-6)
    for _ in range(PROBATION):
        limit = limit.facing(101.0).after(step, 10, 1e-6, excess=0.0)
    assert limit.excess(2 * step, 10, 1e-6) < 1 < limit.facing(200.0).excess(step, 10, 1e-6)
    assert limit.after(step, 10, 1e-6, excess=0.5).excess(2 * step, 10, 1e-6) > 1


@pytest.mark.parametrize(
    "problem",
    [
        state(LINE, "x^2*u_xx + x*u_x + (x^2 - 1)*u = 0", "u = 1 at x = 0; u = 1 at x = 1"),
        state(LINE, "u_xx + u_x/x = 0", "u = 0 at x = 0; u = 1 at x = 1"),
        state(LINE, "d(sqrt(x)*u_x, x) = 0", "u = 0.999 at x = 0; u = 1 at x = 1"),
        state(
            rod(),
            "u_t = u_xx; v_xx = u",
            f"u = 0 at t = 0; v = x at t = 0; {HELD}; {on_faces(0, 'x', 'v')}",
            fields="u v",
        ),
    ],
)
def test_a_condition_that_cannot_be_imposed_is_checked(problem):
    solution = dualnn.solve(problem)
    assert not solution.converged and "no freedom" in solution.message


@pytest.mark.parametrize("scheme", ["dual", "galerkin"])
@pytest.mark.parametrize("radius", [1e-7, 1e-10])
def test_the_slow_convergence_near_a_thin_wire_is_counted(scheme, radius):
    conditions, exact = (
        f"u = 1.15 at r = {radius}; u = 1 at r = 1",
        f"1 + 0.15*log(r)/log({radius})",
    )
    problem = state({"r": [radius, 1]}, "d(r*u_r, r) = 0", conditions, exact)
    solution = dualnn.solve(problem, 1e-2, solver=dualnn.Adaptive(scheme))
    assert error(solution) < 2 * solution.error_estimate < 0.02


@pytest.mark.parametrize(
    ("scheme", "radius", "rise"), [("galerkin", 1e-6, 0.014), ("dual", 1e-5, 0.03)]
)
def test_the_value_on_a_pinhole_is_not_overlooked(scheme, radius, rise):
    problem = state(
        {"x": [-1, 1], "y": [-1, 1]},
        "laplacian(u) = 0",
        f"u = 1 + {rise} on hole; u = 1 elsewhere",
        f"1 + {rise}*log(x^2 + y^2)/log({radius}^2)",
        shapes={"hole": f"circle(0, 0, {radius})"},
        region="circle(0, 0, 1) - hole",
    )
    budget = dualnn.Budget(unknowns=50_000)
    solution = dualnn.solve(problem, 1e-3, solver=dualnn.Adaptive(scheme), budget=budget)
    assert not solution.converged or error(solution) < 1e-3
    assert error(solution) < 2 * solution.error_estimate < 1


@pytest.mark.parametrize("scheme", ["dual", "galerkin"])
@pytest.mark.parametrize("tol", [1e-4, 1e-5])
def test_a_thin_skin_shifts_all_that_lies_beyond_it(scheme, tol):
    problem = state(
        LINE,
        "u_xx = where(x < 0.5, k^2, 0)*u",
        "u = 0 at x = 0; u = 1 at x = 1",
        "where(x < 0.5, exp(k*min(x - 0.5, 0)), 1 + k*(x - 0.5))/(1 + k/2)",
        parameters={"k": 1e5},
    )
    solution = dualnn.solve(problem, tol, solver=dualnn.Adaptive(scheme))
    assert solution.converged and error(solution) < 2 * solution.error_estimate


@pytest.mark.parametrize("scheme", ["dual", "galerkin"])
def test_a_thin_layer_that_a_flux_drives_counts_at_its_true_height(scheme):
    problem = state(LINE, "1e-13*u_xx = u - 1", "u_x = -0.1/sqrt(1e-13) at x = 0; u = 1 at x = 1")
    solution = dualnn.solve(problem, 1e-5, solver=dualnn.Adaptive(scheme))
    x = np.geomspace(1e-12, 1, 2001)
    misses = solution(x=x)["u"] - 1 - 0.1 * np.exp(-x / 1e-13**0.5)
    assert solution.converged and np.trapezoid(misses**2, x) ** 0.5 < 2 * solution.error_estimate
