"""Values stand apart from the specification, and reach the expressions as arguments."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from problems import LINE, PLANE, state
from sympy import Symbol

import dualnn

X = Symbol("x")
SOURCE = "where(x < a, b*sin(x)^2, sin(x)/b) + k(a*x) + x^b"


def forced(**parameters):
    parameters = {"a": 0.5, "b": "exp(a) + c", "c": 1} | parameters
    keys = {"parameters": parameters, "tables": {"k": ([0, 1, 9], [1, 3, 2])}}
    return state(LINE, "u_x = 1", "u = 0 at x = 0", SOURCE, **keys)


@pytest.mark.parametrize("kind", [np.asarray, torch.tensor])
def test_a_batch_of_values_gives_what_a_loop_does(kind):
    problem, x, batch = forced(), np.linspace(0.1, 1, 7), np.array([[0.2], [0.5], [0.9]])
    expected = [forced(a=a).exact_values(x[:, None])["u"] for a in batch[:, 0]]
    source = [problem.specification.exact["u"]]
    (held,) = problem.values.changed({"a": batch}).evaluate(source, {X: kind(x)})
    (given,) = problem.evaluate(source, {X: kind(x), Symbol("a"): kind(batch)})
    assert np.allclose(held, expected, 1e-14, 0) and np.allclose(given, expected, 1e-14, 0)


def test_a_gradient_passes_through_a_formula_in_every_call():
    c = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = forced(c=c)
    for _ in range(2):
        (value,) = problem.evaluate([Symbol("b") ** 2 * X], {X: torch.ones(1, dtype=c.dtype)})
        assert torch.autograd.grad(value.sum(), c)[0].item() == pytest.approx(2 * np.exp(0.5) + 2)


def test_a_shared_part_is_computed_once():
    calls = []
    problem = forced(f=lambda x: calls.append(x) or x)
    both = [problem.expression(text)[0] for text in ("2*f(x) + 1", "sin(f(x))")]
    assert problem.evaluate(both, {X: np.zeros(1)}) == [1, 0] and len(calls) == 1


def test_a_problem_is_frozen_and_can_be_pickled():
    problem = forced()
    for part, name in (problem, "box"), (problem.values, "tables"), (problem.specification, "name"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(part, name, None)
    assert pickle.loads(pickle.dumps(problem)).system.describe() == problem.system.describe()


ROD = {
    "domain": {"x": [0, "L"]},
    "fields": ["u"],
    "equations": ["k*u_xx = delta(x - s) + value(u at x = e)"],
    "conditions": ["u = 0 at x = 0", "u_n = 1 at x = e"],
    "outputs": {"middle": "u(L/2)"},
    "parameters": {"L": 1, "e": "L", "s": 0.5, "k": 1},
}
PLATE = {
    "domain": PLANE,
    "fields": ["u"],
    "shapes": {"hole": "circle(0, 0, r)"},
    "region": "box - hole",
    "equations": ["laplacian(u) = k*inside(y > r)"],
    "conditions": ["u = 1 on hole", "u = 0 elsewhere"],
    "parameters": {"r": 0.3, "k": 1},
}


@pytest.mark.parametrize(
    ("keys", "change", "keeps_domain"),
    [
        (ROD, {"k": 2}, True),
        (ROD, {"L": 2}, False),
        (ROD, {"s": 0.7}, False),
        (PLATE, {"k": 2}, True),
        (PLATE, {"r": 0.5}, False),
    ],
)
def test_other_values_share_the_specification(keys, change, keeps_domain):
    problem = dualnn.Problem(**keys)
    changed = problem.with_parameters(**change)
    read = dualnn.Problem(**keys | {"parameters": keys["parameters"] | change})
    assert changed.specification is problem.specification
    assert (changed.domain is problem.domain) == keeps_domain
    assert changed.system.describe() == read.system.describe()
    assert (changed.outputs, changed.volume) == (read.outputs, read.volume)
    assert changed.constants == read.constants and problem.parameters == keys["parameters"]


def test_a_condition_that_changes_its_face_is_read_again():
    problem = state(LINE, "u_x = u", "u = 1 at x = a", parameters={"a": 0})
    assert problem.with_parameters(a=1).conditions[0].face == (0, 1)
    with pytest.raises(dualnn.ProblemError, match="In 'u = 1 at x = a': x = 2 is outside"):
        problem.with_parameters(a=2)


def test_a_shape_in_a_later_text_takes_the_present_values():
    problem, at = dualnn.Problem(**PLATE), dict.fromkeys(map(Symbol, "xy"), np.ones(1))
    for k, expected in (1, 0), (2, 1):
        changed = problem.with_parameters(k=k)
        assert changed.evaluate(changed.expression("inside(circle(0, 0, k))")[:1], at) == [expected]
