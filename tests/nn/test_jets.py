"""Jets pushed through the layers are those of autograd."""

import pytest
import torch
from problems import ROBIN, VARIED

import dualnn
from dualnn.analysis.problem import window
from dualnn.nn.jets import jet


@pytest.mark.parametrize(
    "model", [dualnn.MLP(5), dualnn.KAN(3, 2), dualnn.FreeRePU(3), dualnn.RePU(2)]
)
@pytest.mark.parametrize("problem", [window(VARIED, 0, 3, fading=2), ROBIN])
def test_pushed_jets(model, problem):
    duals, generator = model.build(problem), torch.Generator().manual_seed(0)
    for network in duals.networks:
        network.weight.data.normal_(generator=generator)
    points = torch.rand(20, 2, generator=generator, dtype=torch.float64)
    assert torch.allclose(
        duals.jets(points, duals.feature_jets(points)), jet(duals, points), atol=1e-12
    )
