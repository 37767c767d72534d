"""The audit finds errors that are known."""

import numpy as np
import pytest
import torch
from problems import SQUARE, on_faces, state

import dualnn
from dualnn.analysis.scaling import natural_scales
from dualnn.app.gallery import built_in
from dualnn.arrays import grid_points
from dualnn.polynomials.legendre import gauss


def test_a_known_error_is_found():
    def net(points):
        x, t = points.T
        exact = 1 + torch.sin(torch.pi * x / 2) * torch.exp(-(torch.pi**2) * t / 4)
        return (exact + 1e-3 * x * t)[:, None]

    problem = built_in("heat")
    report, scales = dualnn.audit(problem, net), natural_scales(problem.system).fields
    line, shares = gauss(12)
    points, weights = grid_points([line, line]), np.outer(shares, shares).ravel()
    relative = 1e-3 / 3 / np.sqrt(weights @ problem.exact_values(points)["u"] ** 2)
    in_w_norm = 1e-3 * np.sqrt(np.array([1 / 9, 1 / 3]) @ scales**-2.0)
    assert 0.95 * in_w_norm < report.lower_bound <= in_w_norm
    assert report.error_estimate == pytest.approx(relative, rel=0.1)
    assert report.corrected.errors()["u"]["rel_l2"] < relative / 30
    assert report.error_map(x=0.5, t=0.6)["u"] == pytest.approx(3e-4, rel=0.1)


def test_a_float32_module_and_a_wrong_shape():
    net = torch.nn.Linear(1, 1)
    net.weight.data[:], net.bias.data[:] = 1.1, 0
    assert dualnn.audit(built_in("laplace"), net).error_estimate == pytest.approx(0.1, rel=1e-3)
    with pytest.raises(dualnn.ProblemError, match="must return"):
        dualnn.audit(built_in("heat"), lambda points: points)


def test_a_nonlinear_problem():
    report = dualnn.audit(
        state({"t": [0, 0.5]}, "u_t = u^2", "u = 1 at t = 0"), lambda t: 1.001 / (1 - t)
    )
    assert report.error_estimate == pytest.approx(1e-3, rel=0.02)
    assert report.lower_bound == pytest.approx(1e-3, rel=0.02)


@pytest.mark.parametrize("width", [3e-3, 1e-4])
def test_a_narrow_spike_is_not_missed(width):
    report = dualnn.audit(
        built_in("laplace"), lambda x: x + torch.exp(-(((x - 0.4321) / width) ** 2))
    )
    assert report.error_estimate == pytest.approx((3 * width * (np.pi / 2) ** 0.5) ** 0.5, rel=0.02)


def test_a_narrow_spike_on_two_axes():
    problem = state(SQUARE, "laplacian(u) = 0", on_faces(1))
    report = dualnn.audit(problem, lambda p: 1 + torch.exp(-((p - 0.37) ** 2).sum(1) / 2e-3**2))
    assert report.error_estimate == pytest.approx(2e-3 * (np.pi / 2) ** 0.5, rel=0.02)
