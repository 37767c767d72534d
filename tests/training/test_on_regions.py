"""Distance functions, dual networks, the learned base state, the PINN and the audit on regions."""

import numpy as np
import pytest
import torch
from problems import DISC, HARMONIC, PLANE, error, harmonic, state

import dualnn
from dualnn.nn import Distance, Nearest

LENS = "circle(-0.4, 0, 0.8) * circle(0.4, 0, 0.8)"
MIXED = f"u = {HARMONIC} on boundary where x < 0; u_n = exp(x)*(sin(y)*n_x + cos(y)*n_y) elsewhere"
COATED = state(
    PLANE,
    "div(where(inside(core), 2, 1)*grad(u)) = 4",
    "u = 1 on boundary",
    "where(inside(core), (x^2 + y^2)/2 + 1/8, x^2 + y^2)",
    shapes={"core": "circle(0, 0, 0.5)"},
    region=DISC,
)


@pytest.mark.parametrize(
    ("region", "place"),
    [
        (f"{DISC} - circle(0.3, 0, 0.3)", "on boundary"),
        ("box - rectangle(0, 0, 1, 1)", "on boundary"),
        (DISC, "on boundary where x < 0.5"),
        ("y < 0.2*sin(2*pi*x)", "on boundary where x > 0.1"),
    ],
)
def test_a_distance_vanishes_on_its_part_alone_with_slope_one(region, place):
    rest = "; u = 0 elsewhere" if "where" in place else ""
    problem = harmonic(region, f"u = 1 {place}{rest}")
    distance, shares = Distance(problem, place), np.array([0.3, 0.6])
    marks = problem.region.boundary_at(place, problem.values)
    facets = problem.region.facet_points(marks, shares)
    points = torch.tensor(facets.points.reshape(-1, 2), requires_grad=True)
    values = distance(points)
    (gradient,) = torch.autograd.grad(values.sum(), points)
    assert values.abs().max() < 1e-12
    assert gradient.numpy() == pytest.approx(-facets.normals.reshape(-1, 2), abs=1e-6)
    others = problem.region.facet_points(~marks, shares).points.reshape(-1, 2)
    assert (Nearest(distance, distance)(torch.tensor(others)) > 1e-5).all()


def test_a_distance_needs_a_part_that_exists():
    with pytest.raises(dualnn.ProblemError, match="not cut there"):
        Distance(harmonic(DISC), "on boundary where x < 0.3")


def test_the_loss_is_half_the_squared_error():
    """−S[D] = ½ ‖U − U_H‖² − ½ ‖U‖², for any admissible dual fields."""
    problem = harmonic(LENS, MIXED)
    duals = dualnn.MLP(4, 1).build(problem)
    for network in duals.networks:
        network.weight.data = torch.linspace(-1, 2, len(network.weight)).double()
    loss = dualnn.DualLoss(problem, weights="identity", cells=1, order=16)
    total = 0
    for patch in loss.patches:  # on a wall with a flux, the trace of u is a primal field too
        exact = problem.exact_values(patch.points.numpy())
        truth = torch.tensor(np.transpose([exact[name] for name in problem.system.names]))
        found = loss.minimiser(patch, duals.jets(patch.points)).state
        total += patch.weights @ (((truth - found) ** 2 - truth**2) * loss.potential(patch)).sum(1)
    assert loss(duals).item() == pytest.approx(total.item() / 2, rel=1e-8)
    points = loss.patches[0].points
    fast = duals.jets(points, duals.feature_jets(points))
    assert torch.allclose(fast, duals.jets(points))


def test_the_closed_form():
    assert error(dualnn.solve(harmonic(DISC), model=dualnn.Polynomial(1, 6, 6))) < 1e-2


def test_a_learned_base_state_is_corrected_and_stored(tmp_path):
    solver = dualnn.LearnedBase(steps=20)
    solution = dualnn.solve(COATED, model=dualnn.MLP(6, 1), solver=solver)
    assert error(solution) < 1e-3
    assert solution.error_estimate == pytest.approx(error(solution), rel=0.5)
    solution.save(tmp_path / "run.pt")
    value = dualnn.load(tmp_path / "run.pt").network(torch.tensor([[0.5, 0.5]]).double())
    assert value.item() == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize("problem", [harmonic(LENS, MIXED), COATED], ids=["walls", "interface"])
def test_a_pinn(problem):
    assert error(dualnn.solve(problem, solver=dualnn.PINN(width=8, depth=1, steps=40))) < 5e-3


def test_the_audit():
    report = dualnn.audit(harmonic(DISC), lambda p: 1.01 * p[:, 0].exp() * p[:, 1].sin())
    assert report.error_estimate == pytest.approx(0.01, rel=1e-2)
    assert report.lower_bound > 0


@pytest.mark.parametrize(
    "keys",
    [
        {"model": "mlp"},
        {"solver": dualnn.PINN()},
        {"model": "polynomial"},
        {"solver": "solved_base"},
    ],
)
def test_what_a_solver_lacks_is_refused(keys):
    problem = state(PLANE, "laplacian(u) = integral(u)", "u = 1 on boundary", region=DISC)
    with pytest.raises(dualnn.ProblemError, match="takes no"):
        dualnn.solve(problem, **keys)
