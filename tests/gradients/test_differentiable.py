"""Gradients through a solve, against closed forms and finite differences."""

import numpy as np
import pytest
import torch
from problems import DISC, LINE, PLANE, SQUARE, rod, state
from torch import nn

import dualnn
from dualnn.analysis.first_order import reuse


def tensor(value, requires_grad=False):
    return torch.tensor(value, dtype=torch.float64, requires_grad=requires_grad)


def heat(**parameters):
    conditions = "u = a*sin(pi*x) at t = 0; u = 0 on boundary"
    return state(
        rod(), "u_t = kappa*u_xx", conditions, parameters={"a": 1, "kappa": 1} | parameters
    )


def test_heat_in_its_parameters_and_coordinates():
    kappa, a, t = (tensor(value, True) for value in (0.5, 2.0, 0.3))
    solution = dualnn.solve(heat().with_parameters(kappa=kappa, a=a), 1e-8)
    value = solution(x=tensor(0.5), t=t)["u"]
    value.backward()
    exact = 2 * np.exp(-0.15 * np.pi**2)
    gradients = [-0.3 * np.pi**2 * exact, exact / 2, -0.5 * np.pi**2 * exact]
    assert [kappa.grad, a.grad, t.grad] == pytest.approx(gradients, rel=1e-6)


CASES = {
    "an ODE": (
        {"t": [0, 6]},
        "u_tt = -p*sin(u)",
        "u = p at t = 0; u_t = 0 at t = 0",
        "value(u at t = 6)",
        {},
    ),
    "a derived constant": (
        LINE,
        "u_xx = c*exp(u)",
        "u = 0 at x = 0; u_x = c - u at x = 1",
        "integral(u*u_xx)",
        {"parameters": {"c": "p^2"}},
    ),
    "many slices": (
        rod(3),
        "u_t + p*u*u_x = u_xx/5 + sin(5*p*t)",
        "u = sin(2*pi*x) at t = 0; periodic in x",
        "integral(u^2 at t = 2.5)",
        {},
    ),
    "a root": ({"t": [0, 1]}, "u_t = 1 - p*sqrt(u + 1)", "u = 0 at t = 0", "integral(u)", {}),
    "a plate": (
        SQUARE,
        "div((1 + p*x*y)*grad(u)) = 1",
        "u = 0 at x = 0; u = p at x = 1; periodic in y",
        "integral(u)",
        {},
    ),
    "an eigenvalue": (
        LINE,
        "-u_xx + p*x*u = E*u",
        "u = 0 on boundary; integral(u^2) = 1",
        "E",
        {"unknowns": {"E": 10}},
    ),
    "a region": (
        PLANE,
        "laplacian(u) = p*x + integral(u)",
        "u_n + p*u = 1 + y on boundary",
        "integral(u^2 on boundary)",
        {"region": DISC},
    ),
    "a region in time": (
        PLANE | {"t": [0, 1]},
        "u_t = laplacian(u) + p*(t < 0.5) - p*integral(u)",
        "u = 1 at t = 0; u_n = 0 on boundary",
        "value(u at x = 0, y = 0, t = 1)",
        {"region": DISC},
    ),
}


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        *((name, "auto") for name in CASES),
        ("a plate", "dual"),
        ("a region", "dual"),
        ("many slices", "galerkin"),
    ],
)
def test_against_finite_differences(name, scheme):
    *stated, text, keys = CASES[name]
    keys = keys | {"parameters": keys.get("parameters", {}) | {"p": 1}}
    problem, p, step = state(*stated, **keys), tensor(0.8, True), 2e-3
    solver = dualnn.Adaptive(scheme)
    dualnn.solve(problem.with_parameters(p=p), 1e-5, solver=solver).evaluate(text).backward()
    above, below = (
        dualnn.solve(problem.with_parameters(p=0.8 + shift), 1e-5).evaluate(text)
        for shift in (step, -step)
    )
    assert p.grad.item() == pytest.approx((above - below) / (2 * step), rel=1e-3)


def test_a_parameter_that_is_zero_on_a_wall():
    h = tensor(0.0, True)
    conditions = "u_n = -h*u on boundary"
    problem = state(PLANE, "u - laplacian(u) = 1", conditions, parameters={"h": h}, region=DISC)
    dualnn.solve(problem, 1e-4).evaluate("integral(u)").backward()
    assert h.grad.item() == pytest.approx(-2 * np.pi, rel=1e-4)


@pytest.mark.parametrize(
    ("equation", "inputs"), [("u_t = u_xx + f(u)", 1), ("u_t = d((2 + f(x, u))*u_x, x)", 2)]
)
def test_the_weights_of_a_module(equation, inputs):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(inputs, 5), nn.Tanh(), nn.Linear(5, 1)).double()
    conditions = "u = cos(pi*x) at t = 0; u_x = 0 on boundary"
    problem = state(rod(0.1), equation, conditions, parameters={"f": net})
    direction = [torch.randn_like(weight) for weight in net.parameters()]

    def value(step):
        for weight, way in zip(net.parameters(), direction, strict=True):
            weight.data += step * way
        return dualnn.solve(problem, 1e-5)(x=tensor([0.2, 0.7]), t=0.1)["u"].square().sum()

    gradients = torch.autograd.grad(value(0), list(net.parameters()))
    slope = sum((weight * way).sum() for weight, way in zip(gradients, direction, strict=True))
    assert slope.item() == pytest.approx((value(1e-3) - value(-2e-3)).item() / 2e-3, rel=1e-3)


def test_a_float32_module_and_its_checkpoint(tmp_path):
    net = nn.Linear(2, 1, bias=False)
    net.weight.data.fill_(1)
    problem = state(SQUARE, "laplacian(u) = 0", "u = f(x, y) on boundary", parameters={"f": net})
    solution = dualnn.solve(problem, 1e-10)
    solution.evaluate("integral(u)").backward()
    assert solution.converged and net.weight.grad.tolist() == [pytest.approx([0.5, 0.5])]
    solution.save(tmp_path / "run.pt")
    assert dualnn.load(tmp_path / "run.pt")(x=0.25, y=0.5)["u"] == pytest.approx(0.75)


def test_a_parameter_computed_from_another_counts_once():
    kappa = tensor(0.5, True)
    dualnn.solve(heat(kappa=kappa, a=2 * kappa))(x=tensor(0.5), t=0.0)["u"].backward()
    assert kappa.grad.item() == pytest.approx(2, rel=1e-4)


def test_a_missing_gradient_is_refused():
    problem = state(LINE, "u_xx = p", "u = 0 on boundary", parameters={"p": tensor(0.5, True)})
    with pytest.raises(dualnn.ProblemError, match="Only the default"):
        dualnn.solve(problem, model="polynomial")(x=tensor(0.3))["u"].backward()


def test_new_parameters_keep_the_derivation_and_the_checks(monkeypatch):
    problem, calls, plain = heat(kappa="b/2", b=2), [], reuse.derive
    monkeypatch.setattr(reuse, "derive", lambda local: calls.append(local) or plain(local))
    for b in 1, 0.4:
        found = dualnn.solve(problem.with_parameters(b=b))(x=0.5, t=1)["u"]
        assert found == pytest.approx(np.exp(-b / 2 * np.pi**2), rel=1e-5)
    assert len(calls) == 1
    with pytest.raises(dualnn.ProblemError, match="ill-posed"):
        dualnn.solve(problem.with_parameters(b=-1))


def test_a_parameter_that_moves_something_is_read_again():
    problem = state(
        {"x": [0, "L"]},
        "u_xx = (x < s)",
        "u = 0 at x = 0; u_x = 0 at x = L",
        parameters={"L": 1, "s": 0.5},
    )
    dualnn.solve(problem)
    assert dualnn.solve(problem.with_parameters(L=3, s=2))(x=3)["u"] == pytest.approx(-2)
