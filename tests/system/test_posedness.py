"""Equations and conditions that do not fit are refused."""

import pytest
from problems import rod, state

import dualnn

HELD = "u = 0 at x = 0; u = 0 at x = 1"


@pytest.mark.parametrize(
    ("equation", "conditions", "cause"),
    [
        ("u_t = -u_xx", HELD, "ill-posed"),
        ("u_tt + u_xx = 0", f"u_t = 0 at t = 0; {HELD}", "ill-posed"),
        ("u_t + u_xxx = 0", f"u_x = 0 at x = 0; {HELD}", "Too many conditions at x = 0"),
        ("u_t = u_x", "u = 0 at x = 0", "x = 0"),
        ("u_t = u_xx + u_x/x", HELD, "state no condition"),
        ("u_t = u_xx", "u = 0 at x = 0; u_t = -u_x at x = 1", "lower order"),
    ],
)
def test_refused(equation, conditions, cause):
    with pytest.raises(dualnn.ProblemError, match=cause):
        dualnn.solve(state(rod(), equation, f"u = 0 at t = 0; {conditions}"))
