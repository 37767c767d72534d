"""Each fast path gives what the plain autograd loss gives."""

import numpy as np
import pytest
import torch
from problems import LINE, SQUARE, on_faces, rod, state
from scipy.interpolate import pade
from scipy.special import factorial

import dualnn
from dualnn.app.gallery import built_in
from dualnn.dual import cholesky, layout
from dualnn.dual.functional import potential_weights
from dualnn.dual.mesh import Mesh
from dualnn.dual.output_layer import output_weights
from dualnn.dual.piecewise import Piece
from dualnn.dual.splines import SplineForm
from dualnn.nn import BSplineBasis, DualFields, ShallowNetwork
from dualnn.nn.jets import jet
from dualnn.problem.window import window
from dualnn.solvers.base_state import as_field
from dualnn.solvers.slab import SlabSolver

VARIED = state(
    rod(2), "u_t + t*u_x = d(where(x < 0.3, 1, 2 + x)*u_x, x) + 1", "u = x at t = 0; periodic in x"
)
ROBIN = state(
    SQUARE,
    "laplacian(u) = (1 + x*y)*u",
    f"{on_faces('x', 'y')}; u = y at x = 0; u_x = 1 - 2*u at x = 1",
)


@pytest.mark.parametrize(
    "model", [dualnn.MLP(5), dualnn.KAN(3, 2), dualnn.FreeRePU(3), dualnn.RePU(2)]
)
@pytest.mark.parametrize("problem", [window(VARIED, 0, 3, fading=2), ROBIN])
def test_pushed_jets(model, problem):
    duals, generator = model.build(problem), torch.Generator().manual_seed(0)
    for network in duals.networks:
        network.weight.data.normal_(generator=generator)
    points = torch.rand(20, 2, generator=generator, dtype=torch.float64)
    assert torch.allclose(
        duals.jets(points, duals.feature_jets(points)), jet(duals, points), atol=1e-12
    )


@pytest.mark.parametrize("base", [None, lambda points: (points[:, :1] + torch.arange(3)).cos()])
@pytest.mark.parametrize("problem", [built_in("wave"), ROBIN, VARIED])
def test_banded_closed_form(problem, base):
    fields, model = len(problem.system.fields), dualnn.BSpline(3, 2, 3)
    own = base and (lambda points: base(points)[:, :fields])
    fast, dense = model.build(problem), model.build(problem)
    loss = dualnn.DualLoss(problem, base=own, cells=3, order=6)
    dualnn.solve_output_layer(loss, dense)
    piece, value = SplineForm(
        problem.system, fast, potential_weights(problem.system, "auto"), own, 6
    ).solve()
    points = loss.patches[0].points
    assert value == pytest.approx(loss(dense).item(), rel=1e-11)
    assert loss(fast).item() == pytest.approx(value, rel=1e-11)
    assert piece(points.numpy()) == pytest.approx(
        loss.primal(dense, points).detach().numpy(), abs=1e-9
    )


def splines_of(problem, mesh):
    """The default solver's dual space, as modules."""
    networks = []
    for i, row in enumerate(problem.system.flux):
        bases = []
        for axis, (edges, modes) in enumerate(zip(mesh.edges, mesh.modes, strict=True)):
            ends = [end for end in (0, 1) if (axis, end) in problem.system.vanishing(i)]
            knots = np.r_[0, np.repeat(edges[1:-1], modes + 1), 1]
            bases.append(BSplineBasis(knots, modes + (row[axis] != 0), ends))
        networks.append(ShallowNetwork(*bases))
    return DualFields(problem, networks)


@pytest.mark.parametrize(
    "problem",
    [
        state(LINE, "d((1 + x)*u_x, x) + 3*u_x = exp(x)", "u = 1 at x = 0; u_x = 2 at x = 1"),
        state(SQUARE, "laplacian(u) - y*u = sin(5*x)", on_faces("x*y")),
    ],
)
def test_the_solved_base_state_minimises_the_autograd_correction(problem):
    """At the solved base state, the dual correction is orthogonal to every base function."""
    edges = np.array([0, 0.3, 1])
    mesh = Mesh((edges,) * len(problem.axes), (3,) * len(problem.axes), None)
    slab, duals = (
        SlabSolver(problem.system, 2**30)(mesh, None, None, 1e-12),
        splines_of(problem, mesh),
    )
    loss = dualnn.DualLoss(problem, base=as_field(slab.piece), cells=mesh.edges, order=5)
    dualnn.solve_output_layer(loss, duals)
    points = loss.patches[0].points
    values = (loss.primal(duals, points) - loss.base_state(points)).detach().numpy()
    correction = Piece.project(
        lambda lines: values.T.reshape(-1, *map(len, lines)), mesh.edges, mesh.orders
    )
    assert len(output_weights(duals)) == slab.form.space.size
    assert correction.with_modes(mesh.modes).energy().sum() < 1e-16 * correction.energy().sum()
    assert slab.correction.coefficients == pytest.approx(
        correction.first(1).coefficients, abs=1e-11
    )


def test_the_stages_make_one_galerkin_step():
    """Four modes in time give the (3, 4) Padé approximant at the end of a slice."""
    mesh, problem = Mesh((np.array([0.0, 1.0]),), (4,), 0), built_in("ivp").with_parameters(a=-3)
    piece = SlabSolver(problem.system, 2**30)(mesh, None, None, 1e-13).piece
    above, below = pade(1 / factorial(np.arange(8)), 4)
    assert piece(np.ones((1, 1)))[0, 0] == pytest.approx(above(-3) / below(-3), rel=1e-12)


@pytest.mark.parametrize("name", ["helmholtz", "anisotropic_plate"])
def test_blocks_and_dissection_change_nothing(name, monkeypatch):
    def solved(split, band):
        monkeypatch.setattr(layout, "SPLIT_ABOVE", split)
        monkeypatch.setattr(cholesky, "WIDEST_BAND", band)
        monkeypatch.setattr(cholesky, "LEAF_UNKNOWNS", 10)
        problem, edges = built_in(name), np.array([0, 0.2, 0.7, 1])
        count = len(problem.axes)
        mesh = Mesh((edges, edges, np.array([0, 0.5]))[:count], (6, 6, 4)[:count], problem.time)
        return SlabSolver(problem.system, 2**30)(mesh, None, None, 1e-12)

    plain, fast = solved(10**6, 10**6), solved(20, 0)
    assert [len(slab.factorisation.layout.blocks) > 1 for slab in (plain, fast)] == [False, True]
    assert fast.piece.coefficients == pytest.approx(plain.piece.coefficients, abs=1e-8)
