"""Taped Jacobians and pushed derivatives are those of autograd."""

import pytest
import torch

import dualnn
from dualnn.geometry.box import Box
from dualnn.nn.jacobians import value_jacobian
from dualnn.nn.layers import random_planes
from dualnn.nn.primal import Frame, PrimalNetwork
from dualnn.nn.taylor import closure, field_jets, input_jets

FRAME = Frame(
    Box(("x", "t"), (1.0, 0.0), (3.0, 0.5)),
    periodic=(0,),
    kinks=((1, 0.3),),
    layers=((0, 0.2, 0.1), (1, 0.0, 0.05)),
    centres=(300.0, 0.0),
    sizes=(2.0, 1e-3),
)


def built(model):
    generator = torch.Generator().manual_seed(0)
    hidden = model.hidden(lambda n: random_planes(len(FRAME.axes), n, 1.0, generator), generator)
    points = torch.rand(7, 2, generator=generator, dtype=torch.float64) * 0.5 + torch.tensor([1, 0])
    return PrimalNetwork(FRAME, hidden, generator), points


@pytest.mark.parametrize(
    "model", [dualnn.MLP(4, 3), dualnn.KAN(2, 2, 2, 3), dualnn.FreeRePU(3, 4), None]
)
def test_the_jacobian_by_the_parameters(model):
    network, points = built(model or dualnn.MLP(3, 1))
    if model is None:  # a layer without a tape
        network = torch.nn.Sequential(torch.nn.Linear(2, 2).double(), network)
    parameters = list(network.parameters())
    found = value_jacobian(network, points, parameters)
    for value, row in zip(network(points).T.flatten(), found.flatten(0, 1), strict=True):
        gradients = torch.autograd.grad(value, parameters, retain_graph=True)
        assert torch.allclose(row, torch.cat([part.flatten() for part in gradients]), atol=1e-12)


@pytest.mark.parametrize("orders", [(4, 0), (2, 2), (0, 1)])
def test_derivatives_of_any_order(orders):
    network, points = built(dualnn.MLP(4, 2))
    derivatives = closure([orders])
    found = field_jets(network, input_jets(FRAME, points, derivatives), derivatives)[-1, :, 0]
    values = network(points.requires_grad_())[:, 0]
    for axis in [0] * orders[0] + [1] * orders[1]:
        values = torch.autograd.grad(values.sum(), points, create_graph=True)[0][:, axis]
    assert torch.allclose(found, values, rtol=1e-10)
