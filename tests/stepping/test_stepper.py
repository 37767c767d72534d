"""The stepper on any mesh, what it keeps between slices, and the choice of its scheme."""

import numpy as np
import pytest
from problems import DISC, LINE, PLANE, ROBIN, SQUARE, VARIED, error, rod, state

import dualnn
from dualnn.adaptive.planning import plan_for
from dualnn.fem.jacobian import Jacobian
from dualnn.linalg import cache
from dualnn.mesh.coarse import BULGE_MODES, CoarseMesh
from dualnn.mesh.curved import TriangleMesh
from dualnn.mesh.discretisation import Discretisation
from dualnn.mesh.product import Mesh
from dualnn.mesh.tags import Tags
from dualnn.mesh.triangulation import Triangulation
from dualnn.solving.job import Job, single_threaded
from dualnn.stepping import stepper as stepping
from dualnn.stepping.choice import default_scheme, scheme_for
from dualnn.stepping.stepper import Stepper

SCHEMES = pytest.mark.parametrize("scheme", ["dual", "galerkin"])
WITH_MEAN = state(
    PLANE | {"t": [0, 1]},
    "u_t = laplacian(u) + x*u_y - integral(u)",
    "u = 1 at t = 0; u_n + u = y on boundary",
    region=DISC,
)


def from_arrays(points, cells):
    """Straight triangles (n, 3), anticlockwise, between points (m, 2)."""
    ends = np.stack([np.roll(cells, -1, axis=1), np.roll(cells, -2, axis=1)], axis=-1)
    edges = np.unique(np.sort(ends).reshape(-1, 2), axis=0, return_inverse=True)[1].reshape(-1, 3)
    is_outer, bulges = (
        np.bincount(edges.ravel())[edges] == 1,
        np.zeros((len(cells), 3, BULGE_MODES, 2)),
    )
    bounds = np.array([points.min(axis=0), points.max(axis=0)])
    return CoarseMesh(points[cells], bulges, edges, ends[..., 0] > ends[..., 1], is_outer, bounds)


@SCHEMES
def test_a_mesh_of_points_cells_and_tags_needs_no_shape(scheme):
    problem = state(SQUARE, "laplacian(u) = 6*x", "u = x^3 + y on boundary", region="box")
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.3, 0.6]])
    coarse = from_arrays(points, np.array([[4, k, (k + 1) % 4] for k in range(4)]))
    tags = Tags(dict.fromkeys(problem.system.boundaries, coarse.is_boundary))
    mesh = Mesh((TriangleMesh(Triangulation.of(coarse), (0, 1), tags),))
    slab = Stepper(scheme_for(Job(problem), scheme)).step(
        Discretisation(mesh, (3,)), None, None, 1e-12
    )
    x, y = np.random.default_rng(0).random((2, 20))
    assert slab.piece(np.stack([x, y], axis=1))[:, 0] == pytest.approx(x**3 + y, abs=1e-11)


@pytest.mark.parametrize("problem", [ROBIN, WITH_MEAN], ids=["box", "region"])
def test_the_dual_jacobian_and_inverse_have_the_transposes_that_they_claim(problem):
    stepper = Stepper(scheme_for(Job(problem), "dual"))
    form, random = stepper.form(plan_for(stepper.scheme, 0.1).first), np.random.default_rng(0)
    zero = form.base(None)
    base, duals = (random.normal(size=like.shape) for like in (zero, form.residual(zero)))
    change = form.residual(base) - form.residual(zero)
    assert np.allclose(Jacobian(form, zero).apply(base), change, atol=1e-9)
    assert np.vdot(change, duals) == pytest.approx(np.vdot(base, form.adjoint(zero, duals)))
    inverse, _ = stepper.linearised(form, zero)
    forwards = np.vdot(inverse.solve(change), base)
    assert forwards == pytest.approx(np.vdot(change, inverse.solve(base, transposed=True)), 1e-6)


@SCHEMES
def test_equal_slices_share_their_assembly_and_their_factors(scheme):
    problem = state(rod(), "u_t = u_xx + sin(t)", "u = 0 at t = 0; u = 0 on boundary")
    stepper = Stepper(scheme_for(Job(problem), scheme))
    first, slabs = plan_for(stepper.scheme, 1e-4).first.bisected(), []
    for span in (0, 0.1), (0.1, 0.2), (0.2, 0.4):
        before = slabs[-1].piece if slabs else None
        slabs.append(stepper.step(first.during(*span), before, before, 1e-8))
    assert len({id(slab.form.assembly) for slab in slabs}) == 1
    assert slabs[0].inverse is slabs[1].inverse is not slabs[2].inverse


@SCHEMES
def test_what_is_kept_changes_nothing(scheme, monkeypatch):
    kept = dualnn.solve(VARIED, 1e-3, solver=dualnn.Adaptive(scheme))
    for module, name in (cache, "KEPT_SLICES"), (cache, "KEPT_CELLS"):
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(stepping, "KEPT_ASSEMBLIES", 1)
    plain = dualnn.solve(VARIED, 1e-3, solver=dualnn.Adaptive(scheme))
    points = {"x": np.linspace(0, 1, 9), "t": np.linspace(0.1, 2, 9)}
    assert kept(**points)["u"] == pytest.approx(plain(**points)["u"], rel=1e-5)


@pytest.mark.parametrize(
    "problem",
    [
        state({"t": [0, 2]}, "u_t = -u^2", "u = 1 at t = 0", "1/(1 + t)"),
        state(LINE, "u_xx = 2*u^3", "u = 1 at x = 0; u_x = -u^2 at x = 1", "1/(1 + x)"),
        dualnn.built_in("heat"),
        dualnn.built_in("wave"),
    ],
    ids=["an ODE", "steady", "heat", "wave"],
)
def test_one_axis_is_dual_unless_galerkin_is_asked_for(problem):
    for asked, used in ("auto", "dual"), ("galerkin", "galerkin"):
        solution = dualnn.solve(problem, 1e-7, solver=dualnn.Adaptive(asked))
        assert solution.converged and solution.scheme == used and error(solution) < 1e-7


@pytest.mark.parametrize(
    ("equation", "scheme"),
    [
        ("laplacian(u) = 1", "galerkin"),
        ("1e-10*laplacian(u) = u - 1", "galerkin"),
        ("1e-2*laplacian(u) = u_x + 1", "galerkin"),
        ("1e-5*laplacian(u) = u_x + 1", "dual"),
    ],
)
def test_two_axes_are_galerkin_unless_convection_is_very_strong(equation, scheme):
    assert default_scheme(state(SQUARE, equation, "u = 0 on boundary")) == scheme


def test_an_unknown_scheme_is_refused():
    with pytest.raises(dualnn.ProblemError, match="auto, dual or galerkin"):
        dualnn.Adaptive(scheme="supg")


def test_a_fit_takes_the_scheme():
    x = np.linspace(0.1, 0.9, 9)
    keys = {"unknowns": {"k": 1}, "data": {"x": x, "u": x * (1 - x) / 6}}
    problem = state(LINE, "k*u_xx = -1", "u = 0 on boundary", **keys)
    solution = dualnn.solve(problem, solver=dualnn.Adaptive("galerkin"))
    assert solution.scheme == "galerkin" and solution.fitted["k"] == pytest.approx(3)


def test_the_multiplier_of_a_free_pressure_does_not_hold_up_newtons_method():
    """It is only the error of the velocities, so its relative steps never become small."""
    problem = state(
        PLANE,
        "u*u_x + v*u_y + p_x = laplacian(u)/5; u*v_x + v*v_y + p_y = laplacian(v)/5; u_x + v_y = 0",
        "u = sin(3*x)*cos(3*y) on boundary; v = -cos(3*x)*sin(3*y) on boundary; integral(p) = 0",
        fields="u v p",
        region="polygon((0.7, 0.2), (-0.3, 0.6), (-0.5, -0.4), (0.1, -0.9))",
    )
    stepper = Stepper(scheme_for(Job(problem), "galerkin"))
    with single_threaded():
        slab = stepper.step(plan_for(stepper.scheme, 1e-4).first, None, None, 1e-8)
    assert slab.is_settled and slab.resets < 8
