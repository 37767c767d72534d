"""The nonlinear dual-to-primal map."""

import pytest
import torch
from problems import state

import dualnn


def test_the_map_and_the_gradient_of_the_loss():
    """For u_t = u², the map is u = (Wū + λ_t)/(W − 2λ), and needs 2λ < W."""
    problem = state({"t": [0, 0.5]}, "u_t = u^2", "u = 1 at t = 0")
    loss = dualnn.DualLoss(problem, weights=[3.0], base=torch.ones_like)
    t, size = (
        torch.linspace(0, 0.5, 5).double()[:, None],
        torch.tensor(1.5).double().requires_grad_(),
    )
    expected = (3 - size) / (3 - 2 * size * (0.5 - t))
    assert torch.allclose(loss.primal(lambda t: size * (0.5 - t), t), expected, atol=1e-12)
    assert torch.autograd.gradcheck(lambda a: loss(lambda t: a * (0.5 - t)), size)
    with pytest.raises(dualnn.ConvexityError):
        loss(lambda t: 4 * (0.5 - t))
