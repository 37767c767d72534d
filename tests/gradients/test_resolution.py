"""Gradients that need finer meshes than the solution does."""

import warnings

import numpy as np
import pytest
import torch
from problems import DISC, LINE, PLANE, SQUARE, rod, state
from scipy.special import erfc
from torch import nn

import dualnn
from dualnn.gradients import resolution

TIME = {"t": [0, 5]}
AT_REST = {
    "zero": (TIME, "u'' = -100*u", "u(0) = a; u'(0) = 0", "u(5)", 0, np.cos(50)),
    "a constant": (TIME, "u'' = -100*(u - 300)", "u(0) = a; u'(0) = 0", "u(5)", 300, np.cos(50)),
    "nearly": (TIME, "u'' = -100*sin(u - 1)", "u(0) = 1 + a; u'(0) = 0", "u(5)", 1e-9, np.cos(50)),
    "unstable": ({"t": [0, 20]}, "u' = u*(1 - u)", "u(0) = a", "u(20)", 0, np.exp(20)),
    "final values": (TIME, "u'' = -100*u", "u(5) = a; u'(5) = 0", "u(0)", 0, np.cos(50)),
    "a polynomial": (
        LINE,
        "u_xx = 2 + 1e4*(u - x^2)",
        "u = a - 1 at x = 0; u = 1 at x = 1",
        "integral(u)",
        1,
        0.01,
    ),
    "a faint effect on a high level": (
        TIME,
        "u'' = -100*(u - 300)",
        "u(0) = 300 + (a - 1)/1e4; u'(0) = 0",
        "1e4*u(5)",
        1,
        np.cos(50),
    ),
    "beside an integral that is zero": (
        LINE,
        "u_xx = 1e4*(u - 300) + 1e-9*integral(u - 300)",
        "u = 300 + (a - 1)/1e4 at x = 0; u = 300 at x = 1",
        "1e4*value(u at x = 0.01)",
        1,
        np.exp(-1),
    ),
    "a faint effect on an exact solution": (
        TIME,
        "u'' = -100*(u - t)",
        "u(0) = (a - 1)/1e7; u'(0) = 1",
        "1e7*u(5)",
        1,
        np.cos(50),
    ),
    "a complex field": (
        TIME,
        "u'' = -(1 + i/2)*(u - 293.2 - 0.2932*i)/3",
        "u(0) = 293.2*(a + 0.001*i); u'(0) = 0",
        "re(u(5))",
        1,
        293.2 * np.cos(5 * np.sqrt((1 + 0.5j) / 3)).real,
    ),
    "a second derivative that is rounding": (  # a switch in its factor makes it a field
        TIME,
        "where(t < 9, 1, 2)*u'' = -(1 + 0.5*i)*(u - 293.2*(1 + 0.001*i))/3",
        "u(0) = 293.2*(a + 0.001*i); u'(0) = 0",
        "re(u(5))",
        1,
        293.2 * np.cos(5 * np.sqrt((1 + 0.5j) / 3)).real,
    ),
    "a fast mode": (
        rod(),
        "u_tt = u_xx",
        "u = sin(pi*x) + a*sin(12*pi*x) at t = 0; u_t = 0 at t = 0; u = 0 on boundary",
        "value(u at x = 0.125, t = 0.9)",
        0,
        -np.cos(10.8 * np.pi),
    ),
    "a sudden heating": (
        rod(0.02),
        "u_t = u_xx",
        "u = 0 at t = 0; u = a at x = 0; u = 0 at x = 1",
        "value(u at x = 0.1, t = 0.01)",
        0,
        erfc(0.5),
    ),
    "a plate": (
        SQUARE,
        "laplacian(u) = 400*(u - 1)",
        "u = 1 + a*sin(2*pi*y) at x = 0; u = 1 at x = 1; periodic in y",
        "value(u at x = 0.05, y = 0.25)",
        0,
        np.exp(-0.05 * np.hypot(20, 2 * np.pi)),
    ),
    "a narrow source on a region": (
        PLANE,
        "-laplacian(u) = 4 + a*exp(-((x - 0.3)^2 + y^2)/1e-4)",
        "u = 0 on boundary",
        "value(u at x = 0, y = 0)",
        0,
        -0.5e-4 * np.log(0.3),
    ),
    "no effect": (
        SQUARE,
        "a*laplacian(u) = 0",
        "u = exp(x)*cos(y) on boundary",
        "integral(u)",
        1,
        0,
    ),
}


def gradient(domain, equation, conditions, text, value, scheme="auto"):
    a = torch.tensor(float(value), dtype=torch.float64, requires_grad=True)
    keys = {"region": DISC} if domain is PLANE else {}
    problem = state(domain, equation, conditions, parameters={"a": a}, **keys)
    dualnn.solve(problem, 1e-4, solver=dualnn.Adaptive(scheme)).evaluate(text).backward()
    return a.grad.item()


@pytest.mark.parametrize(("name", "scheme"), [*((k, "auto") for k in AT_REST), ("a plate", "dual")])
def test_a_gradient_that_the_solution_does_not_show(name, scheme):
    *stated, truth = AT_REST[name]
    assert gradient(*stated, scheme) == pytest.approx(truth, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("start", ["a", "a - 1", "a - 1 + 1e-9"])
def test_a_faint_effect_beside_a_strong_one_on_another_field(start):
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    conditions = f"u(0) = 300 + (a - 1)/1e6; u'(0) = 0; v(0) = {start}"
    equations = "u'' = -100*(u - 300); v' = -v"
    problem = state(TIME, equations, conditions, fields="u v", parameters={"a": a})
    dualnn.solve(problem, 1e-4).evaluate("u(5)").backward()
    assert a.grad.item() == pytest.approx(np.cos(50) / 1e6, rel=1e-3)


def test_a_constant_that_the_parameter_leaves_alone_gives_no_warning():
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = state(
        SQUARE,
        "laplacian(u) + q = 2 - 18*(a - 1)*cos(3*x)*cos(3*y)",
        "u = (a - 1)*cos(3*x)*cos(3*y) on boundary; integral(u) = (a - 1)*sin(3)^2/9",
        parameters={"a": a},
        unknowns={"q": 1},
    )
    with warnings.catch_warnings(action="error"):
        dualnn.solve(problem, 1e-3).evaluate("value(u at x = 0.2, y = 0.1)").backward()
    assert a.grad.item() == pytest.approx(np.cos(0.6) * np.cos(0.3), rel=1e-3)


def test_the_error_that_a_field_leaks_into_a_constant_needs_no_probe(monkeypatch):
    monkeypatch.setattr(resolution, "PROBES", 0)
    a = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = state(
        {"t": [0, 1]},
        "u' = q + 3*(a - 1)*cos(3*t)*exp(sin(3*t))",
        "u(0) = a; u(1) = 3 + (a - 1)*exp(sin(3))",
        parameters={"a": a},
        unknowns={"q": 1},
    )
    with warnings.catch_warnings(action="error"):
        dualnn.solve(problem, 1e-3).evaluate("u(0.5)").backward()
    assert a.grad.item() == pytest.approx(np.exp(np.sin(1.5)), rel=1e-3)


def test_a_module_that_is_zero():
    net = nn.Linear(1, 1).double()
    for weight in net.parameters():
        nn.init.zeros_(weight)
    problem = state(TIME, "u'' = -100*u + f(t)", "u(0) = 0; u'(0) = 0", parameters={"f": net})
    dualnn.solve(problem).evaluate("u(5)").backward()
    truth = (5 - np.sin(50) / 10) / 100, (1 - np.cos(50)) / 100
    assert (net.weight.grad.item(), net.bias.grad.item()) == pytest.approx(truth, rel=1e-4)


def test_a_gradient_that_stays_unresolved_gives_a_warning(monkeypatch):
    monkeypatch.setattr(resolution, "PROBES", 0)
    with pytest.warns(dualnn.ConvergenceWarning, match="The gradient by 'a'"):
        gradient(*AT_REST["zero"][:-1])


def test_a_table_whose_rows_are_close_beside_their_level():
    """With k = 1 + 1000 (u − 293), the rise r = u − 293 meets r + 500 r² = a x."""
    a = torch.tensor(1e-3, dtype=torch.float64, requires_grad=True)
    keys = {"tables": {"k": ([293, 293.001], [1, 2])}, "parameters": {"a": a}}
    problem = state(LINE, "d(k(u)*u_x, x) = 0", "u(0) = 293; k(u)*u_x = a at x = 1", **keys)
    dualnn.solve(problem, 1e-10).evaluate("u(1)").backward()
    assert a.grad.item() == pytest.approx(3**-0.5, rel=1e-3)
