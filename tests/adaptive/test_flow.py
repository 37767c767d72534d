"""Incompressible flow, as it is typed in u, v and p."""

import numpy as np
import pytest
from problems import SQUARE, error, state

import dualnn
from dualnn.adaptive.guards.pressure import PressureWatch
from dualnn.plots.streamlines import velocities

LID = "u = {} at y = 1; u = 0 elsewhere; v = 0 on boundary; integral(p) = 0"


def flow(domain, conditions, exact=None, nu=0.1, **keys):
    u_t, v_t = ("u_t + ", "v_t + ") if "t" in domain else ("", "")
    equations = (
        f"{u_t}u*u_x + v*u_y + p_x = nu*laplacian(u); {v_t}u*v_x + v*v_y + p_y = nu*laplacian(v);"
        "u_x + v_y = 0"
    )
    return state(domain, equations, conditions, exact, "u v p", parameters={"nu": nu}, **keys)


VORTICES = {
    "u": "sin(x)*cos(y)*exp(-2*nu*t)",
    "v": "-cos(x)*sin(y)*exp(-2*nu*t)",
    "p": "(cos(2*x) + cos(2*y) - 2)/4*exp(-4*nu*t)",
}
GIVEN = ";".join(f"{k} = {VORTICES[k]} {at}" for k in "uv" for at in ("at t = 0", "on boundary"))
FLOWS = {
    "Kovasznay": lambda: dualnn.built_in("kovasznay"),
    "water at the air's pressure, in SI units": lambda: state(
        {"x": [0, 0.01], "y": [0, 1e-3]},
        "1000*(u*u_x + v*u_y) + p_x = 1e-3*laplacian(u);"
        "1000*(u*v_x + v*v_y) + p_y = 1e-3*laplacian(v); div(u, v) = 0",
        "u = 4e4*y*(1e-3 - y) at x = 0; p = 1e5 at x = 0.01; v = 0 on boundary;"
        "u = 0 at y = 0; u = 0 at y = 1e-3",
        {"u": "4e4*y*(1e-3 - y)", "p": "1e5 + 80*(0.01 - x)"},
        "u v p",
    ),
    "a pipe in r and z": lambda: state(
        {"r": [0, 1], "z": [0, 3]},
        "u*u_r + w*u_z + p_r = 0.1*(u_rr + u_r/r - u/r^2 + u_zz);"
        "u*w_r + w*w_z + p_z = 0.1*(w_rr + w_r/r + w_zz); u_r + u/r + w_z = 0",
        "u = 0 on boundary; w_r = 0 at r = 0; w = 0 at r = 1; w = 1 - r^2 at z = 0; p = 0 at z = 3",
        {"w": "1 - r^2", "p": "0.4*(3 - z)"},
        "u w p",
    ),
    "Couette's, between circles": lambda: flow(
        {"x": [-2, 2], "y": [-2, 2]},
        "u = -y on a; v = x on a; u = 0 on b; v = 0 on b; integral(p) = 0",
        {"u": "-y*(4/(x^2 + y^2) - 1)/3", "v": "x*(4/(x^2 + y^2) - 1)/3"},
        shapes={"a": "circle(0, 0, 1)", "b": "circle(0, 0, 2)"},
        region="b - a",
        tol_fields=["u", "v"],
    ),
    "decaying vortices": lambda: flow(
        {"x": [-1, 1], "y": [-1, 1], "t": [0, 0.5]}, f"{GIVEN}; p = 0 at x = 0, y = 0", VORTICES
    ),
}


@pytest.mark.parametrize("name", FLOWS)
def test_flows_with_closed_forms(name):
    solution = dualnn.solve(FLOWS[name](), 1e-4)
    assert solution.converged and error(solution) < max(3 * solution.error_estimate, 1e-9)


def test_pseudo_time_finds_the_convection_that_newton_misses():
    solution = dualnn.solve(dualnn.built_in("heated_cavity"), 1e-2)
    assert solution.outputs["nusselt"] == pytest.approx(4.5216, abs=0.01)  # Hortmann et al., 1990
    assert len(solution.plot().axes[9].patches) > 10  # the streamlines' arrows


def test_a_pressure_that_cannot_converge_is_named():
    solution = dualnn.solve(flow(SQUARE, LID.format(1)), 1e-2)
    assert not solution.converged
    assert "p does not converge" in solution.message and "tol_fields: [u, v]" in solution.message


def test_a_pressure_that_only_converges_late_is_not_given_up():
    watch = PressureWatch([1])
    for excess in [1e6, 1e8], [1e4, 1e8], [1e2, 1e8], [10, 1e6], [0.5, 1e4]:
        shares = watch.shares(np.array(excess), 1e-5)
    assert not watch.stuck and shares[1] == 1


def test_an_inflow_without_an_outlet_is_refused():
    conditions = "u = y*(1 - y) at x = 0; u = 0 elsewhere; v = 0 on boundary; integral(p) = 0"
    with pytest.raises(dualnn.ProblemError, match="do not balance"):
        dualnn.solve(flow(SQUARE, conditions), 1e-2)


def test_velocities_are_found_by_their_divergence():
    assert velocities(FLOWS["a pipe in r and z"]()) == {"r": "u", "z": "w"}
    assert velocities(dualnn.built_in("helmholtz")) == {}
