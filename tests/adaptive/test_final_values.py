"""Problems with final values are marched backwards, and come back in the user's own time."""

import numpy as np
import pytest
from problems import DISC, LINE, PLANE, Recorder, error, rod, state

import dualnn

HELD = "u = 0 at x = 0; u = 0 at x = 1"
MODE = "J0(2.4048255576957724*sqrt(x^2 + y^2))"
ROD = state(
    rod(0.5),
    "-u_t = (1 + t)*u_xx",
    f"{HELD}; u = sin(pi*x) at t = 0.5",
    "exp(pi^2*(t + t^2/2 - 0.625))*sin(pi*x)",
    outputs={"heat": "integral(u)", "first": "value(u_t at x = 0.5, t = 0)"},
)
ON_A_DISC = state(
    PLANE | {"t": [0, 0.2]},
    "-u_t = laplacian(u)",
    f"u = 0 on boundary; u = {MODE} at t = 0.2",
    f"exp(2.4048255576957724^2*(t - 0.2))*{MODE}",
    region=DISC,
)
SOLVED = {
    "growth": state({"t": [0, 1]}, "-u' = 20*u", "u(1) = 1", "exp(20*(1 - t))"),
    "a seed": state(
        {"t": [0, 30]}, "u' = u*(1 - u)", "u(30) = 1 - 1e-6", "1/(1 + exp(30 - t)/999999)"
    ),
    "a seed along another axis": state(
        {"x": [2, 32]}, "u' = u*(1 - u)", "u(32) = 1 - 1e-6", "1/(1 + exp(32 - x)/999999)"
    ),
    "a final velocity": state(
        rod(),
        "u_tt = u_xx",
        f"{HELD}; u = 0 at t = 1; u_t = pi*sin(pi*x) at t = 1",
        "sin(pi*(t - 1))*sin(pi*x)",
    ),
    "an impulse and a switch": state(
        {"t": [0, 1]},
        "u' = delta(t - 0.3) + where(t < 0.6, 1, 0)",
        "u(1) = 2",
        "2 - (t < 0.3) + min(t - 0.6, 0)",
    ),
    "a table": state(
        {"t": [0, 1]},
        "u' = f(t)",
        "u(1) = 1",
        "1 - max(t - 0.3, 0)^2/2 + 0.245",
        tables={"f": ([0, 0.3, 1], [0, 0, -0.7])},
    ),
    "an integral": state(
        rod(), "-u_t = u_xx + 2*integral(u)", "u_n = 0 on boundary; u = 1 at t = 1", "exp(2 - 2*t)"
    ),
    "a rod": ROD,
    "a region": ON_A_DISC,
}


@pytest.mark.parametrize("name", SOLVED)
def test_final_values_are_solved(name):
    solution = dualnn.solve(SOLVED[name], 1e-5)
    assert solution.converged and solution.whole and error(solution) < 1e-5
    assert solution.problem is SOLVED[name]


def test_derivatives_and_outputs_are_in_the_users_time(tmp_path):
    wave = dualnn.solve(SOLVED["a final velocity"], 1e-8)
    assert wave(x=0.5, t=0.25)["u_t"] == pytest.approx(np.pi * np.cos(0.75 * np.pi), rel=1e-6)
    dualnn.solve(ROD, 1e-8).save(tmp_path / "rod.pt")
    rod = dualnn.load(tmp_path / "rod.pt")
    heat = rod.histories["heat"]
    decay = np.exp(np.pi**2 * (heat.times + heat.times**2 / 2 - 0.625))
    assert heat.values == pytest.approx(2 / np.pi * decay, abs=1e-7)
    assert rod.outputs["first"] == pytest.approx(np.pi**2 * decay[0], rel=1e-6)


def test_a_blow_up_is_dated_in_the_users_time():
    with pytest.warns(dualnn.ConvergenceWarning, match=r"at x = 0\.75; the solution"):
        solution = dualnn.solve(state(LINE, "u' = -u^2", "u(1) = 4"), 1e-7)
    assert not solution.whole and solution.box.upper == (1,)
    assert solution(x=0.8)["u"] == pytest.approx(20, rel=1e-5)


def test_an_interrupted_run_holds_the_late_times_and_resumes(tmp_path):
    problem, path = SOLVED["growth"], tmp_path / "run.pt"
    with pytest.raises(KeyboardInterrupt):
        dualnn.solve(problem, checkpoint=path, monitor=Recorder(stop=3))
    assert dualnn.load(path)(t=0.99)["u"] == pytest.approx(np.exp(0.2), rel=1e-3)
    resumed = dualnn.solve(problem, resume=path)
    assert resumed.error_estimate == dualnn.solve(problem).error_estimate


def test_a_given_model_is_measured_by_the_marched_solution():
    solution = dualnn.solve(ROD, 0.1, model=dualnn.BSpline(6), solver=dualnn.ClosedForm())
    assert solution.error_estimate == pytest.approx(error(solution), rel=0.3)


def test_a_network_on_a_region_is_refused():
    with pytest.raises(dualnn.ProblemError, match="no final values on a region"):
        dualnn.solve(ON_A_DISC, solver=dualnn.PINN())
