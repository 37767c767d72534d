"""A result is tested against the user's own text, whatever fault the derivation may have."""

from dataclasses import replace

import numpy as np
import pytest
from problems import DISC, LINE, PLANE, SQUARE, rod, state

import dualnn
from dualnn.analysis import relative
from dualnn.analysis.first_order import derivation
from dualnn.evaluation.fields import Fields
from dualnn.mesh.intervals import IntervalMesh
from dualnn.mesh.product import Mesh
from dualnn.pieces.piece import Piece
from dualnn.verification.check import missed_line
from dualnn.verification.verdict import verified

HELD = "u = 0 at x = 0; u = 0 at x = 1"
START = "u = sin(pi*x) at t = 0"
CLAMPED = "u = 0 at x = 0; u_x = 0 at x = 0; u = 1 at x = 1; u_x = 0 at x = 1"
# In each, `a` stands in one place where a derivation could go wrong. It is 1.
PROBLEMS = {
    "a source": state(LINE, "-u_xx = a*exp(x)", HELD, parameters={"a": 1}),
    "a flux": state(LINE, "-u_xx = 1", "u = 0 at x = 0; u_x = a at x = 1", parameters={"a": 1}),
    "a point load": state(LINE, "-u_xx = a*delta(x - 0.3)", HELD, parameters={"a": 1}),
    "an interface": state(
        LINE, "d(where(x < 0.4, 5*a, 1)*u_x, x) = 0", "u(0) = 0; u(1) = 1", parameters={"a": 1}
    ),
    "a beam": state(LINE, "u_xxxx = 300*a", CLAMPED, parameters={"a": 1}),
    "an axis": state({"r": [0, 1]}, "u_rr + a*u_r/r = -4", "u = 0 at r = 1", parameters={"a": 1}),
    "an integral": state(LINE, "-u_xx = 1 + 5*a*integral(u)", HELD, parameters={"a": 1}),
    "a given integral": state(
        LINE, "-u_xx = q", f"{HELD}; integral(u) = a", unknowns={"q": 1}, parameters={"a": 1}
    ),
    "an initial value": state(
        rod(), "u_t = u_xx", f"{HELD}; u = a*sin(pi*x) at t = 0", parameters={"a": 1}
    ),
    "a nonlinear term, over many slices": state(
        rod(), "u_t + a*u*u_x = 0.02*u_xx", f"{HELD}; {START}", parameters={"a": 1}
    ),
    "a final value": state({"t": [0, 1]}, "u' = a*u", "u(1) = 2", parameters={"a": 1}),
    "a complex field": state(LINE, "u_xx = 9*a*i*u", "u(0) = 0; u(1) = 1", parameters={"a": 1}),
    "a periodic axis": state(
        SQUARE,
        "laplacian(u) + a*u_x = 0",
        "periodic in x; u = 0 at y = 0; u = sin(2*pi*x) at y = 1",
        parameters={"a": 1},
    ),
    "a region": state(
        PLANE, "-laplacian(u) = a", "u = 0 on boundary", region=DISC, parameters={"a": 1}
    ),
    "a wall of a region": state(
        PLANE, "laplacian(u) = 0", "u_n + a*u = x on boundary", region=DISC, parameters={"a": 1}
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_solution_of_a_slightly_different_text_is_found_out(name):
    solution = dualnn.solve(PROBLEMS[name], 1e-7)
    assert solution.converged
    typed = replace(solution, problem=solution.problem.with_parameters(a=1.01))
    assert "a" in missed_line(typed, 1e-7).text.replace("at", "").replace("laplacian", "")


@pytest.mark.parametrize("seed", range(5))
def test_an_error_within_the_tolerance_is_never_held_against_a_solution(seed):
    generator = np.random.default_rng(seed)
    solution = dualnn.solve(PROBLEMS[generator.choice(list(PROBLEMS))], 1e-9)
    pieces = []
    for piece in solution.pieces:
        noise = piece.with_coefficients(generator.standard_normal(piece.coefficients.shape))
        factors = 1e-4 * np.sqrt(piece.energy() / noise.energy())
        pieces.append(piece + noise.with_coefficients((noise.coefficients.T * factors).T))
    assert missed_line(replace(solution, pieces=pieces), 1e-4) is None


def test_a_jump_across_a_periodic_axis_is_found_out():
    open_ends = dualnn.solve(state(LINE, "u_xx = u - 1", "u = 1 at x = 0; u = 2 at x = 1"))
    joined = replace(open_ends, problem=state(LINE, "u_xx = u - 1", "periodic in x"))
    assert missed_line(joined, 1e-6).text == "periodic in x"


def test_conditions_that_are_met_only_in_thin_layers_are_found_out():
    """This is what a clamped beam comes to if its moment is held at zero."""
    string = dualnn.solve(state(LINE, "1e-8*u_xxxx = u_xx; M = 0", CLAMPED, fields="u M"), 1e-6)
    beam = state(LINE, "u_xx = M; M_xx = 0", CLAMPED, fields="u M")
    assert string.converged and abs(string(x=0)["u_x"]) < 0.1
    assert missed_line(replace(string, problem=beam), 1e-4).text == "u_xx = M"


def test_a_fault_of_the_derivation_costs_the_claim(monkeypatch):
    monkeypatch.setattr(derivation, "regular", lambda problem, residual: residual + 1e-3)
    problem = state(LINE, "-u_xx = 1", HELD, outputs={"middle": "u(0.5)"})
    with pytest.warns(dualnn.ConvergenceWarning, match="misses '-u_xx = 1'"):
        solution = dualnn.solve(problem)
    assert solution.status == "missed_equation"
    assert solution.error_estimate == solution.output_errors["middle"] == np.inf


def test_a_field_that_is_wrongly_taken_for_zero_costs_the_claim(monkeypatch):
    monkeypatch.setattr(relative, "NOISE", 1e-3)
    conditions = "u = 0 on boundary; v = 0 on boundary"
    equations = "-u_xx = 2; v_xx = u - x*(1 - x) + 1e-3*sin(9*x)"
    with pytest.warns(dualnn.ConvergenceWarning, match="misses 'v_xx"):
        dualnn.solve(state(LINE, equations, conditions, fields="u v"), 1e-8)


def test_a_loose_tolerance_does_not_excuse_what_a_small_estimate_denies():
    problem = state(LINE, "-u_xx = a", "u = 293 on boundary", parameters={"a": 1})
    typed = replace(dualnn.solve(problem, 1e-3), problem=problem.with_parameters(a=2))
    assert missed_line(typed, 1e-3) is None
    assert verified(typed, 1e-3).status == "missed_equation"


def test_a_solution_that_underflows_is_zero():
    conditions = "-u_x + u + u^3 = 0 at x = 0; u_x + u + u^3 = 0 at x = 1"
    problem = state(LINE, "u_xx = 1.5*u", conditions, outputs={"middle": "u(0.5)"})
    solution = dualnn.solve(problem, 1e-9)
    assert solution.converged and not solution.message
    assert abs(solution.outputs["middle"]) < 1e-100


def test_a_given_model_is_tested_too():
    problem = state(LINE, "x*u_x + u = 1", "u = 2 at x = 0")
    with pytest.warns(dualnn.ConvergenceWarning, match="misses 'u = 2 at x = 0'"):
        solution = dualnn.solve(problem, 1e-3, model=dualnn.BSpline(4))
    assert solution.status == "missed_condition"


@pytest.mark.parametrize(
    "problem",
    [
        state({"t": [0, 0.5]}, "1e-9*u'' = (1 - u^2)*u' - u", "u(0) = 2; u'(0) = 0"),
        state(PLANE, "1e-14*laplacian(u) = u - 1", "u_n = 1e3 on boundary", region=DISC),
    ],
)
def test_a_slope_may_be_missed_in_a_layer_that_does_not_matter(problem):
    assert dualnn.solve(problem, 1e-5).converged


def test_triangles_that_change_between_slices_are_no_miss():
    problem = state(
        PLANE | {"t": [0, 0.8]},
        "u_t = laplacian(u)",
        "u = 1 at t = 0; u_n = -2*u on boundary",
        region=DISC,
    )
    solution = dualnn.solve(problem, 1e-5)
    assert solution.converged and len({len(piece.mesh) for piece in solution.pieces}) > 2
    pairs = zip(solution.pieces, solution.pieces[1:], strict=False)
    assert not any(missed_line(replace(solution, pieces=pair), 1e-5) for pair in pairs)


@pytest.mark.parametrize("equation", ["u_xx = 0", "u_xx + 2*u_x/x = 0", "exp(x)*u_xx = 0"])
def test_tiny_cells_at_a_face_excuse_no_wrong_boundary_term(equation):
    conditions = "u_x = 0 at x = 0; u = {} at x = 1; v_x = 0 on boundary"
    wrong, typed = (
        state(LINE, f"{equation}; v_xx = v - 5", conditions.format(value), fields="u v")
        for value in ("2", "v - 2")
    )
    (piece,) = dualnn.solve(wrong).pieces
    edges = np.geomspace(1e-13, 0.5, 15)
    graded = Piece(
        Mesh((IntervalMesh(0, np.r_[0, edges, 1 - edges[-2::-1], 1]),)), np.zeros((4, 30, 8))
    )
    assert missed_line(Fields(typed, [graded.projecting(piece)]), 1e-6).text == equation
