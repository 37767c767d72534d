"""Networks on nonlinear problems."""

import numpy as np
import pytest
from problems import burgers_series
from scipy.special import ellipj

import dualnn
from dualnn.app.gallery import built_in


def test_a_network_trains_on_the_rigid_body():
    problem = dualnn.Problem.from_dict(built_in("rigid_body").to_dict() | {"domain": {"t": [0, 6]}})
    solver, t = dualnn.VariableProjection(steps=10, slices=2), np.linspace(0, 6, 61)
    solution = dualnn.solve(problem, model=dualnn.MLP(24, 1), solver=solver)
    assert solution(t=t)["p"] == pytest.approx(ellipj(t, 0.51)[0], abs=1e-3)


def test_a_network_trains_on_burgers():
    problem, x = built_in("burgers").with_parameters(nu=0.1), np.linspace(-1, 1, 41)
    solution = dualnn.solve(
        problem, model=dualnn.MLP(48, 1), solver=dualnn.VariableProjection(steps=70)
    )
    assert solution(x=x, t=0.2)["u"] == pytest.approx(burgers_series(x, 0.2, 0.1), abs=0.05)
