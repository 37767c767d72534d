"""The derivation samples typical states, and must not rely on a branch that those never take."""

import numpy as np
import pytest
from problems import DISC, PLANE, SQUARE, error, rod, state

import dualnn

STEP, KINK = "where(u > 2, 3, 1)", "(1 + max(u - 2, 0))"
HELD_BY_ANOTHER = (
    "laplacian(u) = 0; laplacian(v) = v - 5",
    "u = {} on boundary; v_n = 0 on boundary",
)


def on_disc(equation, condition, **keys):
    return state(PLANE, equation, f"{condition} on boundary", "5 + x", region=DISC, **keys)


def held_at(value, domain, **keys):
    equations, conditions = HELD_BY_ANOTHER
    return state(domain, equations, conditions.format(value), {"u": "3", "v": "5"}, "u v", **keys)


PROBLEMS = {
    "a conductivity that steps": on_disc(
        f"div({STEP}*grad(u)) = 0", f"{STEP}*u_n + u = 3*n_x + 5 + x"
    ),
    "one with a kink": on_disc(f"div({KINK}*grad(u)) = 1", f"{KINK}*u_n + u = (4 + x)*n_x + 5 + x"),
    "one from a table": on_disc(
        "div(k(u)*grad(u)) = 0",
        "k(u)*u_n + u = 3*n_x + 5 + x",
        tables={"k": ([-9, 1, 2, 9], [1, 1, 3, 3])},
    ),
    "a loss above a threshold": on_disc(
        "laplacian(u) = u - 5 - x", "u_n + max(u - 2, 0) = n_x + 3 + x"
    ),
    "a value from another field": held_at("max(v - 2, 0)", SQUARE),
    "one that steps": held_at("where(v > 2, 3, 1)", SQUARE),
    "the same on a region": held_at("max(v - 2, 0)", PLANE, region=DISC),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_condition_keeps_all_its_branches(name):
    solution = dualnn.solve(PROBLEMS[name])
    assert solution.converged and error(solution) < 1e-6


def test_a_diffusivity_that_sets_in_later_takes_conditions():
    equations = "u_t = d(max(v - 2, 0)*u_x, x); v_t = 30"
    conditions = "u = cos(pi*x) at t = 0; v = 1 at t = 0; u_x = 0 on boundary"
    solution = dualnn.solve(state(rod(0.1), equations, conditions, fields="u v"), 1e-4)
    assert solution(x=0, t=0.1)["u"] == pytest.approx(np.exp(-(np.pi**2) / 15), 1e-3)
