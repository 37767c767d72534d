"""The paper's discrete solutions are unique, so they are matched to independent recomputations."""

import math

import numpy as np
import pytest
import torch

import dualnn
from dualnn.app.gallery import built_in
from dualnn.app.studies import CASES, draw_case, paper_solution, pointwise, relative_errors
from dualnn.dual.output_layer import design_matrix, patch_features
from dualnn.nn import DualFields

MAXIMA = [
    (1.288e-3, 1.452e-4),
    (1.460e-5, 5.141e-5),
    (8.522e-3, 8.468e-5),
    (6.324e-2, 1.816e-2),
    (2.469e-1, 2.162),
    (4.242e-3, 1.143e-2),
    (1.338e-4, 2.572e-3),
    (6.86e-2, 1.35),
    (4.19e-3, 1.03e-1),
]
RATES = [
    (
        dualnn.BSpline,
        10,
        {(1, 1): (1, 1), (1, 2): (0.99, 2.01), (2, 3): (2, 2.92), (3, 4): (2.92, 3.88)},
    ),
    (
        dualnn.BSpline,
        50,
        {(1, 1): (1.26, 0.93), (1, 2): (0.89, 1.97), (2, 3): (1.93, 2.89), (3, 4): (2.86, 3.49)},
    ),
    (dualnn.RePU, 10, {(2, 3): (2, 3.01), (2, 4): (2, 3.17), (3, 4): (2.92, 3.94)}),
]


@pytest.mark.parametrize(("case", "maxima"), list(zip(CASES, MAXIMA, strict=True)))
def test_errors(case, maxima):
    errors = pointwise(paper_solution(*case))[2]
    assert [np.abs(errors[name]).max() for name in ("u", "u_x")] == pytest.approx(maxima, rel=0.03)


@pytest.mark.parametrize(("kind", "alpha", "rates"), RATES)
def test_rates(kind, alpha, rates):
    for (p, q), expected in rates.items():
        coarse, fine = relative_errors(kind, alpha, p, q, [32, 64])
        assert np.log2(coarse / fine) == pytest.approx(expected, abs=0.1)


def test_figures(tmp_path):
    assert draw_case(paper_solution(*CASES[-1]), tmp_path / "a.png") == pytest.approx(
        MAXIMA[-1], 0.03
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("lift", "load", "weights"),
    [
        (0, [1, 1, 1, 0, 0], [5 / 6, 0, 1 / 2, -1 / 6, -1 / 6]),
        (1, [2, 29 / 12, 23 / 10, 11 / 6, 16 / 15], [11 / 6, 0, 1 / 2, 23 / 6, 17 / 6]),
    ],
)
def test_laplace_systems(lift, load, weights):
    problem = built_in("laplace")
    networks = dualnn.Polynomial(p=2, q=3).build(problem).networks
    duals = DualFields(
        problem, networks, lambda x: lift * torch.cat([1 - 3 * x + x**2 + 3 * x**3, 0 * x], 1)
    )
    loss = dualnn.DualLoss(problem, weights="identity")
    design, found = design_matrix(loss, duals, patch_features(loss, duals))
    order = [2, 3, 4, 0, 1]  # the paper lists μ first
    sixtieths = [
        [60, 30, 20, 0, 0],
        [30, 80, 75, 10, 5],
        [20, 75, 92, 10, 6],
        [0, 10, 10, 20, 10],
        [0, 5, 6, 10, 8],
    ]
    assert (design.T @ design)[order][:, order].numpy() == pytest.approx(
        np.array(sixtieths) / 60, abs=1e-13
    )
    assert found[order].tolist() == pytest.approx(load, abs=1e-13)
    dualnn.solve_output_layer(loss, duals)
    assert torch.cat(list(duals.parameters()))[order].tolist() == pytest.approx(weights, abs=1e-11)


@pytest.mark.parametrize("terminal", [0, 7])
def test_initial_value_problem_ignores_the_terminal_dual(terminal):
    problem = built_in("ivp")
    duals = DualFields(
        problem, dualnn.BSpline(4, q=8).build(problem).networks, lambda t: terminal * t
    )
    loss, t = dualnn.DualLoss(problem), torch.linspace(0, 1, 11, dtype=torch.float64)[:, None]
    dualnn.solve_output_layer(loss, duals)
    assert duals(t)[-1].item() == pytest.approx(terminal)
    assert (loss.primal(duals, t) - torch.exp(-t)).abs().max() < 1e-9


def test_sensitivities_by_autograd_through_the_solve():
    u0, a = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (2.0, 0.7))
    problem = built_in("ivp").with_parameters(u0=u0, a=a, T=2)
    loss = dualnn.DualLoss(problem)
    solved, cells = (
        dualnn.solve_output_layer(loss, dualnn.BSpline(4, q=8).build(problem)),
        loss.patches[0],
    )
    (cells.weights @ loss.primal(solved, cells.points)[:, 0]).backward()
    growth = math.exp(1.4)
    assert u0.grad.item() == pytest.approx((growth - 1) / 0.7, rel=1e-9)
    assert a.grad.item() == pytest.approx(2 * (2 * growth / 0.7 - (growth - 1) / 0.49), rel=1e-7)


def test_transport_carries_a_jump():
    coarse, fine = (paper_solution("transport", {}, dualnn.BSpline(n, 1, 2)) for n in (8, 28))
    assert fine.errors()["u"]["rel_l2"] < min(0.06, 0.8 * coarse.errors()["u"]["rel_l2"])
    assert fine(x=[0.25, 0.75], t=0.5)["u"] == pytest.approx([2, 1], abs=0.05)
