"""Each fast path gives what the plain autograd loss gives."""

import numpy as np
import pytest
from problems import LINE, SQUARE, on_faces, state
from scipy.interpolate import pade
from scipy.special import factorial

import dualnn
from dualnn.adaptive.algebra import cholesky
from dualnn.adaptive.slab import SlabSolver
from dualnn.adaptive.tensor import layout
from dualnn.adaptive.tensor.discretisation import TensorDiscretisation
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.app.gallery import built_in
from dualnn.dual.base_state import as_field
from dualnn.dual.output_layer import output_weights
from dualnn.nn import BSplineBasis, DualFields, ShallowNetwork
from dualnn.pieces.tensor import TensorPiece
from dualnn.solving.job import Job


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
    mesh = TensorMesh((edges,) * len(problem.axes), (3,) * len(problem.axes), None)
    slab, duals = (
        SlabSolver(TensorDiscretisation(Job(problem)))(mesh, None, None, 1e-12),
        splines_of(problem, mesh),
    )
    loss = dualnn.DualLoss(problem, base=as_field(slab.piece), cells=mesh.edges, order=5)
    dualnn.solve_output_layer(loss, duals)
    points = loss.patches[0].points
    values = (loss.primal(duals, points) - loss.base_state(points)).detach().numpy()
    correction = TensorPiece.project(
        lambda lines: values.T.reshape(-1, *map(len, lines)), mesh.edges, mesh.orders
    )
    assert len(output_weights(duals)) == slab.form.space.size
    assert correction.with_modes(mesh.modes).energy().sum() < 1e-16 * correction.energy().sum()
    assert slab.correction.first(1).coefficients == pytest.approx(
        correction.first(1).coefficients, abs=1e-11
    )


def test_the_stages_make_one_galerkin_step():
    """Four modes in time give the (3, 4) Padé approximant at the end of a slice."""
    mesh, problem = (
        TensorMesh((np.array([0.0, 1.0]),), (4,), 0),
        built_in("ivp").with_parameters(a=-3),
    )
    piece = SlabSolver(TensorDiscretisation(Job(problem)))(mesh, None, None, 1e-13).piece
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
        mesh = TensorMesh(
            (edges, edges, np.array([0, 0.5]))[:count], (6, 6, 4)[:count], problem.time
        )
        return SlabSolver(TensorDiscretisation(Job(problem)))(mesh, None, None, 1e-12)

    plain, fast = solved(10**6, 10**6), solved(20, 0)
    assert len(fast.factors.batches) > len(plain.factors.batches)
    assert fast.piece.coefficients == pytest.approx(plain.piece.coefficients, abs=1e-8)
