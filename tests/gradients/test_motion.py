"""Gradients by what moves a place, a face or a jump."""

import numpy as np
import pytest
import torch
from problems import DISC, LINE, PLANE, SQUARE, state
from torch import nn

import dualnn

TIME = {"t": [0, 5]}
ARCH = LINE, "-u_xx = 2", "u = 0 on boundary"
DOME = PLANE, "-laplacian(u) = 4", "u = 0 on boundary"
MOVING = {
    "a switch": (TIME, "u' = where(u < 1, a, 0.2)", "u(0) = 0", "u(5)", 1, 0.2, {}),
    "a step in a table": (
        *(TIME, "u' = k(u)", "u(0) = a", "u(5)", 0, 0.2),
        {"tables": {"k": ([0, 1, 1, 9], [1, 1, 0.2, 0.2])}},
    ),
    "a step in a callable": (
        *(TIME, "u' = k(u)", "u(0) = a", "u(5)", 0, 0.2),
        {"tables": {"k": lambda u: np.where(u < 1, 1, 0.2)}},
    ),
    "a floor": ({"t": [0, 1]}, "u' = 1 + floor(u)", "u(0) = a", "u(1)", 0.3, 2, {}),
    "a place": (*ARCH, "value(u at x = a)", 0.3, 0.4, {}),
    "a place on a face": (*ARCH, "value(u at x = a)", 1, -1, {}),
    "a place near zero": (*ARCH, "value(u at x = a)", 1e-12, 1, {}),
    "a derived place": (*ARCH, "value(u at x = b)", 0.3, 0.492, {"parameters": {"b": "a^2"}}),
    "an output's": (*ARCH, "value(u at x = a)", 0.3, 0.4, {"outputs": {"o": "value(u at x = a)"}}),
    "a place and a rate": (TIME, "u' = -a*u", "u(0) = 1", "u(a)", 0.5, -np.exp(-0.25), {}),
    "with final values": (TIME, "u' = a*u", "u(5) = 1", "u'(a)", 1, -2 * np.exp(-4), {}),
    "a place in a narrow peak": (
        *(*ARCH, "value(exp(-((x - 0.5)/1e-4)^2) at x = a)"),
        *(0.5001, -2e4 / np.e, {}),
    ),
    "a limit": (*ARCH, "integral(u*(x < a))", 0.3, 0.21, {}),
    "a level": (*ARCH, "integral(u > a)", 0.16, -2 / 0.6, {}),
    "a field at a level": (LINE, "-u_xx = 2*a", ARCH[2], "integral(u > 0.16)", 1, 0.32 / 0.6, {}),
    "a condition's place": (
        *(LINE, "-u_xx = 2", "u = 0 at x = 0; u = value(u at x = a) at x = 1"),
        *("integral(u)", 0.3, 0.5, {}),
    ),
    "a face": ({"x": [0, "a"]}, *ARCH[1:], "integral(u)", 2, 2, {}),
    "a source": (LINE, "-u_xx = delta(x - a)", ARCH[2], "integral(u_x^2)", 0.3, 0.4, {}),
    "a chord": (*DOME, "integral(u at x = a)", 0.6, -1.92, {"region": DISC}),
    "a radius": (*DOME, "integral(u)", 0.8, 1.024 * np.pi, {"region": "circle(0, 0, a)"}),
    "a pinned constant": (
        *(SQUARE, "laplacian(u) = a*cos(pi*x)", "u_n = 0 on boundary; u = 0 at x = 0, y = 0"),
        *("integral(u)", 1, np.pi**-2, {}),
    ),
}


def tensor(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def unit():
    """A module that gives its argument."""
    net = nn.Linear(1, 1, bias=False).double()
    nn.init.ones_(net.weight)
    return net


@pytest.mark.parametrize("name", MOVING)
def test_against_closed_forms(name):
    *stated, text, value, truth, keys = MOVING[name]
    a = tensor(float(value))
    problem = state(*stated, **keys | {"parameters": {"a": a} | keys.get("parameters", {})})
    dualnn.solve(problem, 1e-4).evaluate(text).backward()
    assert a.grad.item() == pytest.approx(truth, rel=1e-3)


def test_a_place_on_a_kink_gives_a_warning():
    solution = dualnn.solve(state(*ARCH, parameters={"a": tensor(0.3)}))
    with pytest.warns(dualnn.ConvergenceWarning, match="may have a kink"):
        solution.evaluate("value(u + abs(x - 0.3) at x = a)").backward()


def test_values_at_points_by_a_place_a_number_and_a_module_at_once():
    a, b, x, net = tensor(0.5), tensor(2.0), tensor([0.75, 1.0]), unit()
    conditions = "u = 0 at x = 0; u_x = 0 at x = 1"
    problem = state(LINE, "-u_xx = f(b)*(x < a)", conditions, parameters={"a": a, "b": b, "f": net})
    solution = dualnn.solve(problem)
    with torch.no_grad():
        a += 0.1  # as an optimiser may, before the backward pass
    solution(x=x)["u"].sum().backward()
    found = a.grad.item(), b.grad.item(), net.weight.grad.item(), *x.grad
    assert found == pytest.approx((2, 0.25, 0.5, 0, 0), abs=1e-6)


@pytest.mark.parametrize("term", ["max(u - 1, 0)", "(u > 1)*(u - 1)", "(abs(u - 1) + u - 1)/2"])
def test_a_kink_has_a_gradient_by_a_module(term):
    net = unit()
    problem = state({"t": [0, 2]}, f"u' = f(1) + {term}", "u(0) = 0", parameters={"f": net})
    solution = dualnn.solve(problem)
    assert torch.autograd.grad(solution.evaluate("u(2)"), net.weight, retain_graph=True)[
        0
    ].item() == pytest.approx(2 * np.e - 1, rel=1e-3)
    solution.evaluate(f"integral({term})").backward()
    assert net.weight.grad.item() == pytest.approx(2 * np.e - 3, rel=1e-3)


@pytest.mark.parametrize(
    ("equation", "text", "words"),
    [
        ("u' = f(1)*where(u < 1, 1, 0.2)", "u(5)", "no gradient by 'f': a term jumps"),
        ("u' = 1", "u(f(2))", "no gradient by 'f': it moves a place"),
        ("u' = f(1)", "integral(u > 1)", "An integrand jumps"),
        ("u' = f(1)", "integral(u) + integral(sign(u - u(2)))", "An integrand jumps"),
    ],
)
def test_a_module_is_refused_through_a_jump(equation, text, words):
    solution = dualnn.solve(state(TIME, equation, "u(0) = 0", parameters={"f": unit()}), 1e-4)
    with pytest.raises(dualnn.ProblemError, match=words):
        solution.evaluate(text).backward()


def test_a_coordinate_is_refused_through_a_jump():
    problem = state(LINE | TIME, "u_t = u_xx + 1", "u = x at t = 0; u_x = 1 on boundary")
    solution, t = dualnn.solve(problem), tensor(0.1)
    with pytest.raises(dualnn.ProblemError, match="An integrand jumps"):
        solution.evaluate("integral(u > 0.5)", t=t).backward()
    solution.evaluate("integral(max(u, 0.5))", t=t).backward()
    assert t.grad.item() == pytest.approx(0.6)


def test_a_place_on_a_field_that_is_flat_within_the_tolerance():
    problem = state(
        LINE, "-u_xx = sin(40*x)", "u(0) = 293; u(1) = 293 + sin(40)/1600", parameters={"a": 0.3}
    )
    place = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    dualnn.solve(problem.with_parameters(a=place), 1e-3).evaluate("u(a)").backward()
    assert place.grad.item() == pytest.approx(np.cos(12) / 40, 1e-3)
