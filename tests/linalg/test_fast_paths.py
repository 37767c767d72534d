"""Each fast path gives what the plain autograd loss gives."""

from dataclasses import replace

import numpy as np
import pytest
from problems import LINE, SQUARE, on_faces, state
from scipy.interpolate import pade
from scipy.special import factorial

import dualnn
from dualnn.adaptive.planning import box_mesh
from dualnn.app.gallery import built_in
from dualnn.dual.base_state import as_field
from dualnn.dual.output_layer import output_weights
from dualnn.linalg import condensation, parity, skeleton
from dualnn.mesh.discretisation import Discretisation
from dualnn.nn import BSplineBasis, DualFields, ShallowNetwork
from dualnn.pieces.conversion import piece_of
from dualnn.pieces.piece import Piece
from dualnn.solving.job import Job
from dualnn.stepping.dual import DualScheme
from dualnn.stepping.stepper import Stepper


def solved(problem, discretisation, tol=1e-12):
    return Stepper(DualScheme(Job(problem))).step(discretisation, None, None, tol)


def splines_of(problem, piece):
    """The default solver's dual space, as modules."""
    networks = []
    for i, row in enumerate(problem.system.flux):
        bases = []
        for axis, (edges, modes) in enumerate(zip(piece.edges, piece.modes, strict=True)):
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
    axes = len(problem.axes)
    mesh = box_mesh(problem, dict.fromkeys(range(axes), np.array([0, 0.3, 1])))
    slab = solved(problem, Discretisation(mesh, (2,) * axes))
    duals, edges = splines_of(problem, slab.piece), slab.piece.edges
    loss = dualnn.DualLoss(problem, base=as_field(slab.piece), cells=edges, order=5)
    dualnn.solve_output_layer(loss, duals)
    points = loss.patches[0].points
    values = (loss.primal(duals, points) - loss.base_state(points)).detach().numpy()
    correction = Piece.zero(slab.piece.mesh, (5,) * axes).through(values.T)
    assert len(output_weights(duals)) == slab.form.unknowns
    assert correction.with_modes((3,) * axes).energy().sum() < 1e-16 * correction.energy().sum()
    found = piece_of(slab.discretisation.enriched(), slab.correction)
    assert found.first(1).coefficients == pytest.approx(correction.first(1).coefficients, abs=1e-11)


def test_the_stages_make_one_galerkin_step():
    """Four modes in time give the (3, 4) Padé approximant at the end of a slice."""
    problem = built_in("ivp").with_parameters(a=-3)
    one_slice = Discretisation(box_mesh(problem, {}), (), time=0, time_modes=4, is_marched=True)
    piece = solved(problem, one_slice, 1e-13).piece
    above, below = pade(1 / factorial(np.arange(8)), 4)
    assert piece(np.ones((1, 1)))[0, 0] == pytest.approx(above(-3) / below(-3), rel=1e-12)


@pytest.mark.parametrize("name", ["helmholtz", "anisotropic_plate"])
def test_blocks_and_dissection_change_nothing(name, monkeypatch):
    def solved_with(split, band):
        monkeypatch.setattr(parity, "SPLIT_ABOVE", split)
        monkeypatch.setattr(skeleton, "WIDEST_BAND", band)
        monkeypatch.setattr(condensation, "LEAF_UNKNOWNS", 10)
        problem, edges = built_in(name), np.array([0, 0.2, 0.7, 1])
        found = Discretisation(box_mesh(problem, {0: edges, 1: edges}), (5, 5))
        if problem.time is not None:
            found = replace(found, time=2, time_modes=4, span=(0, 0.5), is_marched=True)
        return solved(problem, found)

    plain, fast = solved_with(10**6, 10**6), solved_with(20, 0)
    assert len(fast.inverse.batches) > len(plain.inverse.batches)
    assert fast.piece.coefficients == pytest.approx(plain.piece.coefficients, abs=1e-8)
