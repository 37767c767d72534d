"""Slices and buffers of the closed form."""

import numpy as np
import pytest

import dualnn
from dualnn.app.gallery import built_in

HEAT = built_in("heat")


@pytest.mark.parametrize("model", [dualnn.BSpline(4, 4), dualnn.Polynomial(1, 7)])
def test_a_buffer_mends_the_final_time_and_slices_join(model):
    x = np.linspace(0, 1, 51)
    truth = 1 + np.sin(np.pi * x / 2) * np.exp(-(np.pi**2) / 4)
    solvers = (
        dualnn.ClosedForm(),
        dualnn.ClosedForm(buffer=0.5),
        dualnn.ClosedForm(buffer=0.5, slices=3),
    )
    solutions = [dualnn.solve(HEAT, model=model, solver=solver) for solver in solvers]
    plain, buffered, sliced = (
        np.abs(s(x=x, t=1)["u_x"] - np.pi / 2 * (truth[::-1] - 1)).max() for s in solutions
    )
    assert max(buffered, sliced) < plain / 3 and len(solutions[2].pieces) == 3
