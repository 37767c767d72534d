import itertools

import numpy as np
import pytest
import torch

import dualnn


def test_minimum_norm():
    assert dualnn.solve_linear([[1, 2], [2, 4]], [5, 10]).tolist() == pytest.approx([1, 2])


def test_inconsistent():
    with pytest.raises(dualnn.ProblemError, match="inconsistent"):
        dualnn.solve_linear([[1, 2], [2, 4]], [5, 10.001])


@pytest.mark.parametrize("base", list(itertools.product([1, -1], repeat=2)))
def test_base_state_selects_the_root(base):
    root = dualnn.solve_nonlinear(
        lambda x: torch.stack([3 - x @ x, 1 - x[0] ** 2 + x[1] ** 2]), base
    )
    assert root.tolist() == pytest.approx([base[0] * 2**0.5, base[1]], abs=1e-10)


def test_no_root():
    with pytest.raises(dualnn.ProblemError, match="No root"):
        dualnn.solve_nonlinear(lambda x: x**2 + 1, [1.0])


def test_entropy_coordinates_of_a_square_are_bilinear():
    square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    points = np.r_[np.random.default_rng(0).random((200, 2)), [[0, 0], [0.3, 1]]]
    x, y = points.T
    truth = np.stack([(1 - x) * (1 - y), x * (1 - y), x * y, (1 - x) * y], 1)
    assert dualnn.maximum_entropy_coordinates(square, points).numpy() == pytest.approx(
        truth, abs=1e-11
    )
    with pytest.raises(dualnn.ProblemError, match="not inside"):
        dualnn.maximum_entropy_coordinates(square, [[1.2, 0.5]])
