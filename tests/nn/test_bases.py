"""The univariate bases."""

import numpy as np
import pytest
import torch
from scipy.interpolate import BSpline

from dualnn.nn import BSplineBasis, PolynomialBasis, RePUBasis
from dualnn.nn.jets import jet


@pytest.mark.parametrize("seed", range(12))
def test_bsplines_match_scipy(seed):
    generator, degree = np.random.default_rng(seed), seed % 6 + 1
    inner = np.repeat(np.sort(generator.random(3)), generator.integers(1, degree + 1, 3))
    x = np.r_[0, 1, inner, generator.random(20)]
    knots = np.r_[[0] * (degree + 1), inner, [1] * (degree + 1)]
    truth, basis = (
        BSpline(knots, np.eye(len(inner) + degree + 1), degree),
        BSplineBasis([0, *inner, 1], degree),
    )
    found = jet(lambda points: basis(points[:, 0]), torch.tensor(x)[:, None]).detach().numpy()
    assert found[0] == pytest.approx(truth(x), abs=1e-12)
    assert found[1] == pytest.approx(truth(x, 1), abs=1e-9)
    columns, _, derivatives = basis.local(torch.tensor(x))
    assert derivatives.numpy() == pytest.approx(np.take_along_axis(found[1], columns.numpy(), 1))


@pytest.mark.parametrize("end", [0, 1])
def test_bases_vanish_only_where_asked(end):
    for basis in (
        BSplineBasis([0, 0.3, 1], 3, [end]),
        RePUBasis([0, 0.3, 1], 2, [end]),
        PolynomialBasis(4, [end]),
    ):
        values = basis(torch.tensor([end, 1 - end], dtype=torch.float64))
        assert not values[0].any() and values[1].any()
