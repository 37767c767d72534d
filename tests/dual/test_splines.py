"""The banded closed form is the dense one."""

import pytest
import torch
from problems import ROBIN, VARIED

import dualnn
from dualnn.app.gallery import built_in
from dualnn.dual.functional import potential_weights
from dualnn.dual.splines import SplineForm


@pytest.mark.parametrize("base", [None, lambda points: (points[:, :1] + torch.arange(3)).cos()])
@pytest.mark.parametrize("problem", [built_in("wave"), ROBIN, VARIED])
def test_banded_closed_form(problem, base):
    fields, model = len(problem.system.fields), dualnn.BSpline(3, 2, 3)
    primal_base = base and (lambda points: base(points)[:, :fields])
    fast, dense = model.build(problem), model.build(problem)
    loss = dualnn.DualLoss(problem, base=primal_base, cells=3, order=6)
    dualnn.solve_output_layer(loss, dense)
    piece, value = SplineForm(
        problem.system, fast, potential_weights(problem.system, "auto"), primal_base, 6
    ).solve()
    points = loss.patches[0].points
    assert value == pytest.approx(loss(dense).item(), rel=1e-11)
    assert loss(fast).item() == pytest.approx(value, rel=1e-11)
    assert piece(points.numpy()) == pytest.approx(
        loss.primal(dense, points).detach().numpy(), abs=1e-9
    )
