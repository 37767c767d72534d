"""Expressions, outputs and tensors, against closed forms."""

from functools import cache

import numpy as np
import pytest
import torch
from problems import LINE, SQUARE, on_faces, rod, state

import dualnn

DECAY = np.pi**2 / 2
OUTPUTS = {
    "heat": "integral(u)",
    "loss": "integral(-k*u_n on boundary)",
    "middle": "value(u at x = 0.5, t = 0.2)",
}
ROD = state(
    rod(0.4),
    "u_t = k*u_xx",
    f"u = sin(pi*x) at t = 0;{on_faces(0, 'x')}",
    parameters={"k": 0.5},
    outputs=OUTPUTS,
)
TRUE_OUTPUTS = {
    "heat": 2 / np.pi * np.exp(-0.4 * DECAY),
    "loss": np.pi * np.exp(-0.4 * DECAY),
    "middle": np.exp(-0.2 * DECAY),
}


@cache
def solved():
    return dualnn.solve(ROD, 1e-10)


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("u_t", lambda x: -DECAY * np.sin(np.pi * x)),
        ("u_xx", lambda x: -(np.pi**2) * np.sin(np.pi * x)),
        ("-k*u_x", lambda x: -np.pi / 2 * np.cos(np.pi * x)),
        ("d(x*u, x) - x*u_x", lambda x: np.sin(np.pi * x)),
        ("u - integral(u)", lambda x: np.sin(np.pi * x) - 2 / np.pi),
    ],
)
def test_pointwise_expressions(text, factor):
    x, t = np.linspace(0, 1, 7)[:, None], np.array([0.1, 0.4])
    expected = factor(x) * np.exp(-DECAY * t)
    assert solved().evaluate(text, x=x, t=t) == pytest.approx(expected, abs=1e-6)


def test_integrals_and_values_depend_on_the_other_axes():
    solution, t = solved(), np.array([0, 0.3])
    assert solution.evaluate("integral(u^2)", t=t) == pytest.approx(np.exp(-2 * DECAY * t) / 2)
    assert solution.evaluate("value(u_x at x = 0)", t=t) == pytest.approx(
        np.pi * np.exp(-DECAY * t)
    )
    assert solution.evaluate("integral(u at t = 0.4)") == pytest.approx(TRUE_OUTPUTS["heat"])
    with pytest.raises(dualnn.ProblemError, match=r"\bt\b"):
        solution.evaluate("integral(u)")


@pytest.mark.parametrize(
    ("domain", "text", "truth"),
    [
        (LINE, "integral(abs(u - 0.3))", 0.29),
        (LINE, "integral(u > 0.37)", 0.63),
        (LINE, "integral(u > 0.9999)", 1e-4),
        (LINE, "integral(u*log(x))", -0.25),
        (SQUARE, "integral(u^2 + y^2 < 0.25)", np.pi / 16),
    ],
)
def test_integrands_that_jump_or_bend_inside_cells(domain, text, truth):
    ramp = dualnn.solve(state(domain, "laplacian(u) = 0", on_faces("x", domain)), 1e-10)
    assert ramp.evaluate(text) == pytest.approx(truth, abs=1e-8)


def test_the_divergence_theorem():
    plate = dualnn.solve(
        state(SQUARE, "laplacian(u) = 2*exp(x + y)", on_faces("exp(x + y)")), 1e-10
    )
    assert plate.evaluate("integral(u_n on boundary)") == pytest.approx(2 * (np.e - 1) ** 2)
    assert plate.evaluate("integral(u*n_x at x = 0)") == pytest.approx(1 - np.e)
    assert plate.evaluate("integral(u at y = 0 where x < 0.3)") == pytest.approx(np.exp(0.3) - 1)
    assert plate.evaluate("integral(where(x < 0.37, u, 0))") == pytest.approx(
        (np.exp(0.37) - 1) * (np.e - 1)
    )


@pytest.mark.parametrize(
    "text", ["w", "integral(u at z = 1)", "value(u)", "value(u at x = 2)", "n_x", "integral(u", 3]
)
def test_bad_expressions_are_refused(text):
    with pytest.raises(dualnn.ProblemError):
        solved().evaluate(text, x=0.5, t=0.1)


@pytest.mark.parametrize(
    "options",
    [{"tol": 1e-4}, {"model": dualnn.BSpline(3, 2, 3)}, {"solver": dualnn.PINN(8, 1, steps=20)}],
)
def test_outputs_have_honest_errors_and_are_saved(options, tmp_path):
    solution = dualnn.solve(ROD, **options)
    for name, truth in TRUE_OUTPUTS.items():
        assert abs(solution.outputs[name] - truth) < 2 * solution.output_errors[name] < truth
    solution.save(tmp_path / "a.pt")
    loaded = dualnn.load(tmp_path / "a.pt")
    assert (loaded.outputs, loaded.output_errors) == (solution.outputs, solution.output_errors)


def test_tol_covers_only_tol_fields():
    def solve(**keys):
        equations = "u_xx = -sin(x); v_xx = 400^2*(v - 1)"
        ends = f"u = sin(x) at x = 0; u = sin(x) at x = 1;{on_faces(0, 'x', 'v')}"
        return dualnn.solve(state(LINE, equations, ends, {"u": "sin(x)"}, "u v", **keys), 1e-9)

    some, every = solve(tol_fields=["u"]), solve()
    assert some.converged and some.errors()["u"]["rel_l2"] < 1e-9
    assert some.unknowns < every.unknowns
    with pytest.raises(dualnn.ProblemError, match="tol_fields"):
        solve(tol_fields=["w"])


def test_tensors_in_give_differentiable_tensors():
    x = torch.tensor([0.0, 0.3, 1.0], dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(solved()(x=x, t=0)["u"].sum(), x, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), x)
    assert torch.allclose(slope, np.pi * torch.cos(np.pi * x), atol=1e-6)
    assert torch.allclose(curvature, -(np.pi**2) * torch.sin(np.pi * x), atol=1e-4)
    t = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    solved().evaluate("integral(u)", t=t).backward()
    assert float(t.grad) == pytest.approx(-DECAY * TRUE_OUTPUTS["heat"])


def test_float32_points_on_the_boundary_and_numpy_scalars():
    for t in np.float32(0.4), torch.tensor(0.4):  # a little beyond 0.4
        assert float(solved()(x=np.int64(1) / 2, t=t)["u"]) == pytest.approx(np.exp(-0.4 * DECAY))
    problem = ROD.with_parameters(k=np.float32(0.5))
    options = {"seed": np.int64(1), "budget": dualnn.Budget(seconds=np.int64(20))}
    assert dualnn.solve(problem, np.float32(1e-4), **options).converged


def test_an_unconverged_solve_warns():
    with pytest.warns(dualnn.ConvergenceWarning, match="not converged"):
        dualnn.solve(ROD, 1e-9, model=dualnn.BSpline(2, 2, 3))


def test_inference_mode_float32_networks_and_a_wrong_budget():
    problem = dualnn.built_in("steady_convection")
    with torch.inference_mode():
        assert dualnn.solve(problem, 1e-5, model="mlp").converged
        assert dualnn.audit(problem, lambda x: x**2).error_estimate > 1e-3
    single = [torch.nn.Linear(1, 1) for _ in problem.system.duals]
    loss = dualnn.DualLoss(problem)(dualnn.nn.DualFields(problem, single))
    loss.backward()
    assert loss.dtype == torch.float64 and single[0].weight.grad.isfinite().all()
    with pytest.raises(dualnn.ProblemError, match="Budget"):
        dualnn.solve(problem, budget=10)


def test_notebooks_show_text_as_text():
    solution = dualnn.solve(dualnn.Problem.from_dict(ROD.to_dict() | {"name": r"<b>$\x$"}))
    for item in solution, solution.problem:
        assert "&lt;b&gt;" in item._repr_html_() and "<b>$" in repr(item)
    assert solution.plot()._repr_png_().startswith(b"\x89PNG")
