"""Outputs meet the tolerance where they can, and their stated errors are true or infinite."""

from dataclasses import replace

import numpy as np
import pytest
from problems import DISC, LINE, PLANE, SQUARE, rod, state
from scipy.special import erfcx

import dualnn
from dualnn.adaptive.output_control import OutputControl
from dualnn.evaluation.fields import Fields
from dualnn.evaluation.outputs import Output, measure_outputs

ROOT = "(x^2 + y^2)^(1/4)*sin(atan2(y, x)/2)"
BOWL = "u = 1 - (x - 0.137)^2 - (y - 0.271)^2 on boundary"


def surface(capacity):
    """A wall that is warmed through its face, in a layer far thinner than itself."""
    problem = state(
        {"x": [0, 0.3], "t": [0, 1]},
        f"{capacity}*u_t = u_xx",
        "-u_x = 10*(373 - u) at x = 0; u_x = 0 at x = 0.3; u = 293 at t = 0",
        outputs={"out": "value(u at x = 0, t = 1)"},
    )
    return problem, 373 - 80 * erfcx(10 / capacity**0.5)


def with_output(domain, equation, conditions, text, **keys):
    return state(domain, equation, conditions, outputs={"out": text}, **keys)


def heated(flux, moment):
    """The surface temperature of such a wall, 0.1 s after a flux has set in."""
    conditions = f"-u_x = {flux} at x = 0; u_x = 0 at x = 0.3; u = 293 at t = 0"
    domain = {"x": [0, 0.3], "t": [0, 3600]}
    problem = with_output(domain, "2e6*u_t = u_xx", conditions, f"u(0, {moment})")
    return problem, 293 + 2e4 * (0.1 / 2e6 / np.pi) ** 0.5


def under_heater(width):
    """The temperature under a strip that puts 0.1 into a square, by its cosine series."""
    conditions = f"-u_y = where(x < {width}, {0.1 / width}, 0) at y = 0; u = 300 at y = 1"
    problem = with_output(SQUARE, "laplacian(u) = 0", f"{conditions}; u_n = 0 elsewhere", "u(0, 0)")
    waves = np.pi * np.arange(1, 9)
    depth = 2 * np.sum((1 - np.tanh(waves)) / waves)
    return problem, 300 + 0.1 * (1 + 2 / np.pi * (1 - np.log(np.pi * width)) - depth)


FINITE = {
    "a flux that sets in late": heated("where(t > 3599.9, 1e4, 0)", "t"),
    "a short pulse": heated("where(100 < t < 100.1, 1e4, 0)", 100.1),
    "an early moment of a long time": heated(1e4, 0.1),
    "a narrow heater": under_heater(1e-5),
    "a surface temperature": surface(2e6),
    "the same in a far thinner layer": surface(2e8),
    "a flux in a faint layer": (
        with_output(LINE, "1e-7*u_xx = u_x", "u(0) = 1; u(1) = 1.001", "u'(1)"),
        1e4,
    ),
    "a layer along a curved wall": (
        with_output(
            PLANE, "1e-8*laplacian(u) = u - 1", "u_n = 100 on boundary", "u(1, 0)", region=DISC
        ),
        1.0100005,
    ),
    "a flux beside a change of condition": (
        with_output(
            {"x": [-1, 1], "y": [0, 1]},
            "laplacian(u) = 0",
            f"u = 0 at y = 0 where x > 0; u_n = 0 at y = 0 where x < 0; u = {ROOT} elsewhere",
            "integral(u_y at y = 0 where x > 0)",
        ),
        1.0,
    ),
    "an early flux of a quench": (
        with_output(
            rod(0.01),
            "u_t = u_xx",
            "u = 1 at x = 0; u = 0 at x = 1; u = 0 at t = 0",
            "value(-u_x at x = 0, t = 1e-5)",
        ),
        (np.pi * 1e-5) ** -0.5,
    ),
    "a crest above a threshold": (
        with_output(LINE, "-u_xx = 6*x", "u = 0 on boundary", "integral(u > 0.384)"),
        0.04559962546824747,
    ),
    "a hot spot in a plane": (
        with_output(PLANE, "-laplacian(u) = 4", BOWL, "integral(u > 0.9999)"),
        np.pi * 1e-4,
    ),
    "a hot spot in a region": (
        with_output(PLANE, "-laplacian(u) = 4", BOWL, "integral(u > 0.9999)", region=DISC),
        np.pi * 1e-4,
    ),
    "a hot spot on a wall": (
        with_output(
            PLANE,
            "laplacian(u) = 0",
            "u = 0.6*x + 0.8*y on boundary",
            "integral(u > 0.9999 on boundary)",
            region=DISC,
        ),
        2 * np.arccos(0.9999),
    ),
    "a narrow function of the field": (
        with_output(LINE, "u_xx = 0", "u(0) = 0; u(1) = 1", "integral(exp(-1e10*(u - 0.3)^2))"),
        np.pi**0.5 * 1e-5,
    ),
}


@pytest.mark.parametrize("name", FINITE)
def test_an_output_meets_the_tolerance_with_a_true_error(name):
    problem, truth = FINITE[name]
    solution = dualnn.solve(problem, 1e-3)
    miss = abs(solution.outputs["out"] - truth)
    assert solution.converged and not solution.message
    assert miss < 2 * solution.output_errors["out"] + 1e-12 * truth < 2e-3 * truth


@pytest.mark.parametrize(
    "problem",
    [
        with_output(
            SQUARE,
            "laplacian(u) = 0",
            "u = 1.02 at y = 1; u = y elsewhere",
            "integral(u_n at y = 1)",
        ),
        with_output(LINE, "u_xx = -0.25*x^(-1.5)", "u(0) = 0; u(1) = 1", "integral(u_x^2)"),
        with_output(LINE, "u_xx = -0.25*x^(-1.5)", "u(0) = 0; u(1) = 1", "u'(0)"),
        with_output(LINE, "u_xx = 0", "u(0) = 0; u(1) = 1", "integral(1/(u - 0.37)^2)"),
        with_output(LINE, "u_xx = 0", "u(0) = -0.3; u(1) = 0.7", "1/u(0.3)"),
    ],
)
def test_an_infinite_output_has_no_finite_error(problem, tmp_path):
    dualnn.solve(problem, 1e-3).save(tmp_path / "run.pt")
    solution = dualnn.load(tmp_path / "run.pt")
    assert solution.converged and "'out' was not seen to converge" in solution.message
    assert solution.output_errors["out"] == np.inf


def test_an_output_that_is_zero_costs_no_refinement():
    statement = SQUARE, "-laplacian(u) = exp(y)*cos(4*x - 2)", "u = 0 on boundary"
    solution = dualnn.solve(with_output(*statement, "value(u_x at x = 0.5, y = 0.5)"), 1e-4)
    assert solution.unknowns == dualnn.solve(state(*statement), 1e-4).unknowns
    assert abs(solution.outputs["out"]) < 2 * solution.output_errors["out"] < 1e-5


def test_an_early_output_of_a_wave_costs_no_slices():
    start = "u = cos(pi*x) at t = 0; u_t = 0 at t = 0"
    statement = rod(), "u_tt = u_xx", f"u_x = 0 on boundary; {start}"
    solution = dualnn.solve(with_output(*statement, "u(0.3, 1e-4)"), 1e-4)
    assert np.ptp(solution.pieces[0].edges[1]) > 0.01
    assert solution.outputs["out"] == pytest.approx(np.cos(0.3 * np.pi), 1e-4)


def test_a_quadrature_that_the_clock_cuts_short_states_no_error():
    cube = SQUARE | {"z": [0, 1]}
    statement = cube, "laplacian(u) = 0", "u = x*y*z on boundary"
    pieces = dualnn.solve(state(*statement), 1e-3).pieces
    fields = Fields(with_output(*statement, "integral(u > 0.1)"), pieces)
    output = measure_outputs(fields, fields, 1e-3, seconds=0)["out"]
    assert output.values[-1] == pytest.approx(0.9 - 0.1 * np.log(10) * (1 + np.log(10) / 2), 0.02)
    assert output.final_error == np.inf


def test_a_given_model_inherits_an_infinite_error():
    problem = with_output(LINE, "u_xx = -0.25*x^(-1.5)", "u(0) = 0; u(1) = 1", "u'(0)")
    solution = dualnn.solve(problem, 0.5, model=dualnn.BSpline(16))
    assert solution.output_errors["out"] == np.inf


def test_the_flux_through_a_good_conductor_counts_the_rounding_of_its_slope():
    """All of the source leaves through the rim, whatever the materials."""
    keys = {"region": DISC, "parameters": {"k": "where(x^2 + y^2 < 0.36, 1, 1e7)"}}
    keys["outputs"] = {"flux": "integral(k*u_n on boundary)"}
    problem = state(PLANE, "div(k*grad(u)) = 1", "u = 1 on boundary", **keys)
    solution = dualnn.solve(problem, 1e-9)
    assert abs(solution.outputs["flux"] - np.pi) < solution.output_errors["flux"] < 1e-4


def test_the_outputs_of_a_field_that_cancels_have_finite_errors():
    conditions, outputs = "u_n + u = 0 on boundary; integral(u) = 0", {"value": "u(0.3, 0.1)"}
    keys = {"region": DISC, "unknowns": {"q": 0}, "outputs": outputs}
    solution = dualnn.solve(state(PLANE, "u - laplacian(u) + q = 2.793", conditions, **keys))
    assert abs(solution.outputs["value"]) < 1e-13 and solution.output_errors["value"] < 1e-13
    assert solution.converged and not solution.message


@pytest.mark.parametrize(("first_change", "error"), [(0.1, np.inf), (2.0, 9.0)])
def test_only_an_output_that_had_digits_can_be_seen_to_drift(first_change, error):
    problem = state(LINE, "u_xx = 1", "u = 0 on boundary", outputs={"flux": "u_x(0)"})
    solution = dualnn.solve(problem)

    def with_flux(value, change):
        output = Output(None, np.array([value]), np.array([change]), change)
        return replace(solution, histories={"flux": output})

    control = OutputControl(with_flux(1.0, first_change), 1e-6)
    control.follow(with_flux(10.0, 2.0))
    assert control.solution.output_errors["flux"] == error


PULSE = "exp(-150*(t - 0.6)^2)"
ITERATED = {
    "a switch": (
        {"t": [0, 1]},
        f"3*u'' + 2*abs(u - 292.7)*(u - 292.7) = "
        f"3*(90000*(t - 0.6)^2 - 300)*{PULSE} + 2*(0.5 + {PULSE})^2",
        "u(0) = 293.2; u'(0) = 0",
        "u(1)",
        293.2,
        1e-2,
    ),
    "a coefficient in time": (
        rod(1),
        "u_t = (1 + 0.03*t)*(u_xx + 2*(1 + t^2)) + 2*t*x*(1 - x)",
        "u = 0 on boundary; u = x*(1 - x) at t = 0",
        "value(u at x = 0.5, t = 1)",
        0.5,
        1e-3,
    ),
}


@pytest.mark.parametrize("name", ITERATED)
def test_the_error_that_newton_leaves_is_in_that_of_an_output(name):
    *stated, text, truth, tol = ITERATED[name]
    problem = state(*stated, outputs={"end": text})
    solution = dualnn.solve(problem, tol, solver=dualnn.Adaptive("galerkin"))
    assert abs(solution.outputs["end"] - truth) <= solution.output_errors["end"] < 1e-4
