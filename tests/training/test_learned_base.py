"""A network as the base state, with its own error as the loss."""

import numpy as np
import pytest
import torch
from problems import LINE, SQUARE, burgers_series, error, on_faces, rod, state
from torch.nn import Linear, Sequential, Tanh

import dualnn
from dualnn import MLP, LearnedBase
from dualnn.adaptive.solver import Adaptive
from dualnn.analysis.scaling import natural_scales
from dualnn.app.gallery import built_in
from dualnn.dual.rules import Rules

HEAT = built_in("heat")
HELD = "u = 0 at x = 0; u = 0 at x = 1"


def network_error(solution, network):
    box = solution.box
    edges = np.linspace(box.lower, box.upper, 5).T
    points, weights, _ = Rules(solution.problem, edges, [8] * len(edges)).on(None)
    truth = solution.problem.exact_values(points)["u"]
    found = network(torch.tensor(points))[:, 0].detach().numpy()
    return np.sqrt(weights @ (found - truth) ** 2 / (weights @ truth**2))


@pytest.mark.parametrize("model", ["mlp", "kan", "repu_free", dualnn.KAN(3, 2)])
def test_heat_with_an_estimate_of_its_own(model, monkeypatch):
    monkeypatch.delattr(Adaptive, "run")
    solution = dualnn.solve(HEAT, 1e-14, model=model, solver=LearnedBase(steps=30))
    assert error(solution) < 1e-6 and network_error(solution, solution.network.uncorrected()) < 1e-4
    assert 0.5 < solution.error_estimate / error(solution) < 2


def test_the_hidden_layers_do_the_work():
    trained, frozen = (
        dualnn.solve(HEAT, model="mlp", solver=LearnedBase(30, frozen=flag))
        for flag in (False, True)
    )
    assert error(trained) < error(frozen) / 100


KINDS = {
    "a mixed derivative": (
        SQUARE,
        "u_xx + u_xy + 2*u_yy = exp(x)*(2*cos(2*y) - 7*sin(2*y))",
        on_faces("exp(x)*sin(2*y)"),
        "exp(x)*sin(2*y)",
    ),
    "a period": (
        rod(0.5),
        "u_t + u_x = 0",
        "u = sin(2*pi*x) at t = 0; periodic in x",
        "sin(2*pi*(x - t))",
    ),
    "a wall in kelvin": (
        LINE,
        "d(where(x < 0.4, 1, 400)*u_x, x) = 0",
        "u = 300 at x = 0; 400*u_x = 311 - u at x = 1",
        "300 + 11/1.4015*min(x, 0.399 + x/400)",
    ),
    "a thin layer": (LINE, "500*u_x = u_xx", "u = 0 at x = 0; u = 1 at x = 1", "exp(500*(x - 1))"),
    "a beam": (LINE, "u_xxxx = pi^4*sin(pi*x)", f"{HELD}; {on_faces(0, 'x', 'u_xx')}", "sin(pi*x)"),
    "many periods": (
        {"t": [0, 12]},
        "u_tt = -16*u",
        "u = 1 at t = 0; u_t = 0 at t = 0",
        "cos(4*t)",
    ),
    "a nonlinear flux": (
        LINE,
        "d(u*u_x, x) = 0",
        "u = 1 at x = 0; u = 2 at x = 1",
        "sqrt(1 + 3*x)",
    ),
}


@pytest.mark.parametrize("name", KINDS)
def test_training_stops_at_the_tolerance(name):
    solution = dualnn.solve(state(*KINDS[name]), 1e-5, model="mlp")
    assert solution.converged and error(solution) < 1e-5


def test_burgers():
    x = np.linspace(-1, 1, 41)
    solution = dualnn.solve(built_in("burgers").with_parameters(nu=0.1), 1e-5, model=MLP(12))
    assert solution.converged
    assert solution(x=x, t=0.4)["u"] == pytest.approx(burgers_series(x, 0.4, 0.1), abs=3e-5)


def test_a_guess_selects_the_branch():
    solution = dualnn.solve(built_in("bratu").with_parameters(height=4), 1e-6, model=MLP(8))
    assert solution.converged and solution(x=0.5)["u"] == pytest.approx(4.0914672, rel=1e-5)


def test_an_erased_seed_is_not_converged():
    problem = state({"t": [0, 40]}, "u_t = (u - 300)*(301 - u)", "u = 300 + 1e-9 at t = 0")
    solution = dualnn.solve(problem, 1e-4, model=MLP(6), solver=LearnedBase(20))
    assert not solution.converged or solution(t=40)["u"] == pytest.approx(301, abs=0.05)


def test_any_module_is_a_model(tmp_path):
    torch.manual_seed(0)
    module = Sequential(Linear(2, 10), Tanh(), Linear(10, 10), Tanh(), Linear(10, 1))
    before = [parameter.clone() for parameter in module.parameters()]
    solution = dualnn.solve(HEAT, 1e-6, model=module, checkpoint=tmp_path / "a.pt")
    assert solution.converged and network_error(solution, solution.network.uncorrected()) < 1e-3
    assert all(map(torch.equal, before, module.parameters()))
    assert network_error(solution, dualnn.load(tmp_path / "a.pt").network) < 1e-6
    again = dualnn.solve(HEAT, model=module, solver=LearnedBase(0), start=tmp_path / "a.pt")
    assert error(again) < 2e-6


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"model": Linear(3, 1)}, "must map points"),
        ({"model": Linear(2, 2)}, "must map points"),
        ({"model": Tanh()}, "no parameter"),
        ({"model": Linear(2, 1), "solver": "varpro"}, "learned_base"),
        ({"model": "repu", "solver": "learned_base"}, "free hidden layers"),
        ({"model": "mlp", "shard": True}, "init_process_group"),
        ({"shard": True}, "for training"),
    ],
)
def test_mistakes(options, named):
    with pytest.raises(dualnn.ProblemError, match=named):
        dualnn.solve(HEAT, **options)


def test_the_loss_is_half_the_squared_error():
    def net(points):
        x, t = points.T
        return 1 + torch.sin(torch.pi * x / 2) * torch.exp(-(torch.pi**2) * t / 4) + 1e-3 * x * t

    truth = 1e-6 / 2 * np.array([1 / 9, 1 / 3]) @ natural_scales(HEAT.system).fields ** -2.0
    assert 0.99 * truth < float(dualnn.ErrorLoss(HEAT)(net)) <= truth


@pytest.mark.parametrize("name", ["convective_end", "radiating_wall", "allen_cahn"])
def test_its_gradient_is_its_derivative(name):
    loss, weights = dualnn.ErrorLoss(built_in(name), nodes=4), torch.tensor([0.3, 0.7]).double()

    def value(weights):
        return loss(lambda points: weights[0] * (weights[1] * points.sum(1)).cos())

    value(weights)
    assert torch.autograd.gradcheck(value, weights.requires_grad_(), rtol=1e-5, eps=1e-4)
