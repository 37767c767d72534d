import numpy as np
import pytest
import torch

import dualnn
from dualnn.app.gallery import built_in
from dualnn.dual.output_layer import design_matrix, patch_features


def as_function_of_weights(loss, duals):
    names, sizes = zip(*((name, len(p)) for name, p in duals.named_parameters()), strict=True)

    def value(weights):
        replaced = dict(zip(names, weights.split(sizes), strict=True))
        return loss(lambda x: torch.func.functional_call(duals, replaced, (x,)))

    return value, sum(sizes)


@pytest.mark.parametrize("name", ["heat", "convective_end"])
@pytest.mark.parametrize("model", [dualnn.BSpline(2, 1, 2), dualnn.RePU(1, 2, 2)])
def test_stiffness_is_the_hessian_of_the_loss(name, model):
    problem = built_in(name)
    loss, duals = dualnn.DualLoss(problem, cells=2, order=5), model.build(problem)
    value, size = as_function_of_weights(loss, duals)
    design, load = design_matrix(loss, duals, patch_features(loss, duals))
    zero = torch.zeros(size, dtype=torch.float64)
    hessian = torch.autograd.functional.hessian(value, zero)
    assert torch.allclose(hessian, hessian.T, atol=1e-12)
    assert torch.linalg.eigvalsh(hessian).min() > -1e-12
    assert torch.allclose(hessian, design.T @ design, atol=1e-12)
    assert torch.allclose(torch.autograd.functional.jacobian(value, zero), -load, atol=1e-12)


@pytest.mark.parametrize("base", [None, lambda points: points.cos()])
def test_loss_is_half_the_squared_error(base):
    problem = built_in("heat")
    loss = dualnn.DualLoss(problem, weights=[2.0, 0.3], base=base)
    duals, cells = dualnn.BSpline(2, 2, 3).build(problem), loss.patches[0]
    for weight in duals.parameters():
        weight.data.normal_(generator=torch.Generator().manual_seed(0))
    exact = problem.exact_values(cells.points.numpy())
    exact = torch.tensor(np.stack([exact["u"], exact["u_x"]], 1))

    def half_square(fields):
        return (cells.weights @ (exact - fields) ** 2 @ loss.weights / 2).item()

    maximum = half_square(loss.base_state(cells.points))
    assert loss(duals).item() + maximum == pytest.approx(
        half_square(loss.primal(duals, cells.points)), 1e-11
    )


def test_robin_trace():
    problem = dualnn.Problem(
        domain={"x": [0, 1]},
        fields=["u"],
        equations=["u_xx = u"],
        conditions=["u_x = 3*u - 2 at x = 0", "u_x + 2*u = 3*exp(1) at x = 1"],
        exact={"u": "exp(x)"},
    )
    assert dualnn.solve(problem, model=dualnn.BSpline(4, 7)).errors()["u"]["rel_l2"] < 1e-9
