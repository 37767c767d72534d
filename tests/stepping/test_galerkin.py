"""Galerkin's method: its algebra, and what it solves."""

import numpy as np
import pytest
import torch
from problems import DISC, PLANE, SQUARE, Recorder, error, state

import dualnn
from dualnn.adaptive.planning import plan_for
from dualnn.fem.jacobian import Jacobian
from dualnn.linalg.diagonalisation import FastDiagonalisation
from dualnn.linalg.lu import SparseLU
from dualnn.solving.job import Job
from dualnn.stepping.choice import default_scheme, scheme_for
from dualnn.stepping.stepper import Stepper

CUBE = SQUARE | {"z": [0, 1]}
TIME = {"t": [0, 0.5]}
FRONT = "1/(1 + exp(x + y + z - 5*t))^2"
WAVE = "sin(x + y + z - sqrt(3)*t)"
SEPARABLE = state(
    SQUARE | TIME,
    "(1 + x)*u_t = d((1 + x)*u_x, x) + (1 + x)*u_yy",
    "u = x at t = 0; u = x*y + t at x = 0; u_x = 1 - u at x = 1; periodic in y",
)
COUPLED = state(
    PLANE | TIME,
    "u_t + y*u_x = div((2 + x*y)*grad(u)) - w; w_t = u - x*w",
    "u = 0 at t = 0; w = 1 at t = 0; u = t*x on hole; u_n = y - u elsewhere",
    fields="u w",
    shapes={"hole": "circle(0.1, 0, 0.4)"},
    region="box - hole",
)


def operator_of(problem):
    scheme = scheme_for(Job(problem), "galerkin")
    first = plan_for(scheme, 1e-2).first
    form = Stepper(scheme).form(first.bisected() if problem.region is None else first)
    return Jacobian(form, form.base(None))


@pytest.mark.parametrize("problem", [SEPARABLE, COUPLED], ids=["box", "region"])
def test_the_operator_its_transpose_and_its_factors_agree_with_the_residual(problem):
    operator = operator_of(problem)
    form, zero = operator.form, operator.form.base(None)
    one, other = np.random.default_rng(0).normal(size=(2, *zero.shape))
    applied = operator.apply(one)
    assert np.allclose(applied, form.residual(one) - form.residual(zero), atol=1e-10)
    assert np.allclose(operator.apply(other, transposed=True), form.adjoint(zero, other))
    assert np.isclose(np.vdot(applied, other), np.vdot(one, form.adjoint(zero, other)))
    assert np.allclose(form.base(form.piece(one)), one)
    inverses = [SparseLU(operator, np.ones(zero.shape[1]), lambda *_: None)]
    if problem.region is None:
        inverses.append(FastDiagonalisation(operator))
    for factors in inverses:
        assert np.allclose(factors.solve(applied), one, atol=1e-7)
        back = factors.solve(operator.apply(other, transposed=True), transposed=True)
        assert np.allclose(back, other, atol=1e-6)


SOLVED = {
    "a wave in a solid": state(
        CUBE | TIME,
        "u_tt = laplacian(u)",
        f"u = {WAVE} at t = 0; u_t = -sqrt(3)*cos(x + y + z) at t = 0; u = {WAVE} on boundary",
        WAVE,
    ),
    "a front in a solid": state(
        CUBE | {"t": [0, 0.2]},
        "u_t = laplacian(u)/3 + 6*u*(1 - u)",
        f"u = {FRONT} at t = 0; u = {FRONT} on boundary",
        FRONT,
    ),
    "a conductivity that varies along three axes": state(
        CUBE,
        "div((1 + x*y*z)*grad(u)) = (y*z + x*z + x*y + 3 + 3*x*y*z)*exp(x + y + z)",
        "u = exp(x + y + z) on boundary",
        "exp(x + y + z)",
    ),
    "layers": state(
        CUBE,
        "div(where(z < 0.5, 1, 1000)*grad(u)) = 0",
        "u = 0 at z = 0; u = 1 at z = 1; u_n = 0 elsewhere",
        "where(z < 0.5, z, 0.5 + (z - 0.5)/1000)/0.5005",
    ),
    "a free constant": state(
        CUBE,
        "-laplacian(u) = 3*pi^2*cos(pi*x)*cos(pi*y)*cos(pi*z)",
        "u_n = 0 on boundary; integral(u) = 1",
        "1 + cos(pi*x)*cos(pi*y)*cos(pi*z)",
    ),
    "a field that does not diffuse": state(
        SQUARE | TIME,
        "u_t = laplacian(u) - 10*(u - w); w_t = 10*(u - w)",
        "u_n = 0 on boundary; u = 2 at t = 0; w = 0 at t = 0",
        {"u": "1 + exp(-20*t)", "w": "1 - exp(-20*t)"},
        fields="u w",
    ),
    "a nonlocal term": state(
        SQUARE | TIME,
        "u_t = laplacian(u) - integral(u)^2",
        "periodic in x; u_n = 0 on boundary; u = 1 + cos(pi*y) at t = 0",
        "1/(1 + t) + cos(pi*y)*exp(-pi^2*t)",
    ),
    "a stiff reaction in a part, whose mean would hold the rest still": state(
        SQUARE | TIME,
        "u_t = 1e-3*laplacian(u) - where(x < 0.5, 1e9, 0)*(u - exp(t)) + u",
        "u = 1 at t = 0; u_n = 0 on boundary",
        "exp(t)",
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_solves_to_the_tolerance(name):
    solution = dualnn.solve(SOLVED[name], 1e-5)
    assert solution.is_galerkin and solution.converged
    assert error(solution) < max(3 * solution.error_estimate, 1e-10)


def test_both_schemes_find_the_same_solution():
    problem = state(
        SQUARE, "div((1 + u^2)*grad(u)) = u_x", "periodic in x; u = y*cos(2*pi*x)/3 on boundary"
    )
    x, y = np.random.default_rng(0).random((2, 50))
    solvers = dualnn.Adaptive("dual"), dualnn.Adaptive("galerkin")
    dual, galerkin = (dualnn.solve(problem, 1e-5, solver=solver) for solver in solvers)
    assert (dual.scheme, galerkin.scheme) == ("dual", "galerkin")
    assert np.abs(dual(x=x, y=y)["u"] - galerkin(x=x, y=y)["u"]).max() < 1e-5


@pytest.mark.parametrize(
    ("equation", "conditions"),
    [
        ("u_t + u_x + u_y = 0", "u = x at t = 0; periodic in x; periodic in y"),
        ("u_t + u_y = u_xx", "u = x at t = 0; periodic in x; periodic in y"),
        ("u_t + u_xxxx + u_yyyy = 0", "u = 1 at t = 0; periodic in x; periodic in y"),
    ],
)
def test_other_systems_take_the_dual_scheme(equation, conditions):
    problem = state(SQUARE | TIME, equation, conditions)
    assert default_scheme(problem) == "dual"
    with pytest.raises(dualnn.ProblemError, match="scheme 'galerkin' cannot take"):
        dualnn.solve(problem, solver=dualnn.Adaptive("galerkin"))


def test_a_resonance_in_a_solid_is_refused():
    with pytest.raises(dualnn.ProblemError, match="no unique one"):
        dualnn.solve(state(CUBE, "laplacian(u) + 3*pi^2*u = x", "u = 0 on boundary"), 1e-3)


@pytest.mark.parametrize("keys", [{}, {"region": DISC}], ids=["box", "region"])
def test_gradients_by_a_coefficient_and_by_data(keys):
    a, b = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.5, 1.5))
    problem = state(
        PLANE | TIME,
        "u_t = a*laplacian(u)",
        "u = exp(b*x) at t = 0; u = exp(b*x + a*b^2*t) on boundary",
        parameters={"a": a, "b": b},
        **keys,
    )
    point = torch.tensor(0.25, dtype=torch.float64)
    found = dualnn.solve(problem, 1e-5)(x=point, y=point, t=point)["u_x"]
    exact = b * torch.exp(b * point + a * b**2 * point)
    assert np.allclose(*(torch.autograd.grad(value, (a, b)) for value in (found, exact)), rtol=1e-3)


def test_a_march_resumes(tmp_path):
    problem = state(SQUARE | TIME, "u_t = laplacian(u)", "u = 1 at t = 0; u = 0 on boundary")
    with pytest.raises(KeyboardInterrupt):
        dualnn.solve(problem, 1e-2, checkpoint=tmp_path / "run.pt", monitor=Recorder(stop=3))
    resumed, unbroken = (
        dualnn.solve(problem, 1e-2, resume=tmp_path / "run.pt"),
        dualnn.solve(problem, 1e-2),
    )
    assert resumed.is_galerkin
    assert resumed(x=0.3, y=0.4, t=0.1)["u"] == pytest.approx(unbroken(x=0.3, y=0.4, t=0.1)["u"])


def test_four_axes_are_plotted_exported_and_integrated(tmp_path):
    problem = state(
        CUBE | TIME,
        "u_t = 0.1*laplacian(u)",
        "u = sin(pi*x)*sin(pi*y)*sin(pi*z) at t = 0; u = 0 on boundary",
        outputs={"heat": "integral(u)"},
    )
    solution = dualnn.solve(problem, 1e-4)
    assert solution.outputs["heat"] == pytest.approx(8 / np.pi**3 * np.exp(-0.15 * np.pi**2), 1e-4)
    assert solution.plot().axes[2].get_title() == "u at z = 0.5, t = 0.5"
    solution.export(tmp_path / "u.vtk", 5)
    assert len(list((tmp_path / "u_frames").iterdir())) == 5
    assert b"DIMENSIONS 5 5 5" in (tmp_path / "u.vtk").read_bytes()
    for keys in {"model": "mlp"}, {"solver": dualnn.PINN()}, {"model": dualnn.BSpline(2, 3)}:
        with pytest.raises(dualnn.ProblemError, match="at most three axes"):
            dualnn.solve(problem, **keys)
