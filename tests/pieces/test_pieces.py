"""One piece on every mesh, against a polynomial that it can hold exactly."""

import numpy as np
import pytest
import torch
from problems import PLANE, state

from dualnn.arrays import grid_points
from dualnn.mesh.curved import TriangleMesh
from dualnn.mesh.intervals import grid_mesh
from dualnn.pieces.piece import Piece
from dualnn.pieces.storage import from_state, state_of

CELLS = np.array([-1, -0.3, 0.1, 1.0])
WEIGHTS = np.array([0.7, -0.4, 0.3])


def triangles(region, axes):
    cells = state(PLANE, "laplacian(u) = 1", "u = 0 on boundary", region=region).region.mesh
    return TriangleMesh(cells.refined(np.arange(len(cells)) % 3 == 0), axes)


MESHES = {
    "a line": lambda: grid_mesh({0: CELLS}),
    "a brick": lambda: grid_mesh({0: CELLS, 1: -CELLS[::-1], 2: CELLS[[0, -1]]}),
    "a disc": lambda: grid_mesh({}).times(triangles("circle(0, 0, 1)", (0, 1))),
    "a disc after time": lambda: grid_mesh({0: CELLS}).times(triangles("circle(0, 0, 1)", (1, 2))),
}


def cubic(points):
    total = points @ WEIGHTS[: points.shape[1]]
    return np.stack([total**3, 1 + 0 * total], axis=1)


@pytest.fixture(params=MESHES, scope="module")
def piece(request):
    """On curved cells, a cubic takes more modes."""
    mesh = MESHES[request.param]()
    modes = [4 if len(mesh.factors[mesh.factor_of(k)].axes) == 1 else 14 for k in sorted(mesh.axes)]
    return Piece.zero(mesh, modes).interpolating(cubic)


def scattered(piece, count):
    return np.random.default_rng(count).uniform(-0.7, 0.7, (count, len(piece.edges)))


@pytest.mark.parametrize("count", [0, 3, 5000])
def test_values_at_few_points_and_at_many(piece, count):
    points = scattered(piece, count)
    assert piece(points) == pytest.approx(cubic(points), abs=1e-9)


def test_values_on_a_grid(piece):
    axes = len(piece.edges)
    lines = [np.linspace(-0.7, 0.6, round(6000 ** (1 / axes)) + k) for k in range(axes)]
    truth = cubic(grid_points(lines))
    assert np.abs(piece(grid_points(lines)) - truth).max() < 1e-9
    assert np.abs(piece.on_grid(lines).reshape(2, -1).T - truth).max() < 1e-9


def test_derivatives_by_modes_and_by_autograd(piece):
    points = scattered(piece, 20)
    weights = WEIGHTS[: points.shape[1]]
    truth = 3 * np.outer((points @ weights) ** 2, weights)
    tensor = torch.tensor(points, requires_grad=True)
    (gradient,) = torch.autograd.grad(piece.at(tensor)[:, 0].sum(), tensor)
    assert gradient.numpy() == pytest.approx(truth, abs=1e-7)
    for axis, column in enumerate(truth.T):
        assert piece.derivative(axis)(points)[:, 0] == pytest.approx(column, abs=1e-7)


def test_the_energy_of_one_is_the_volume(piece):
    volume = 2.0 ** len(piece.edges) * (1 if piece.mesh.is_rectilinear else np.pi / 4)
    sampled = piece.rule(2)
    assert piece.energy()[1] == pytest.approx(volume, rel=1e-10)
    assert piece.energy() == pytest.approx(sampled.values**2 @ sampled.weights, rel=1e-10)


def test_a_finer_mesh_holds_the_same_fields_and_gives_them_back(piece):
    mesh = piece.mesh.with_factors([factor.bisected() for factor in piece.mesh.factors])
    finer, points = Piece.zero(mesh, piece.modes) + piece, scattered(piece, 20)
    assert finer(points) == pytest.approx(cubic(points), abs=1e-9)
    assert (piece - finer).energy().max() < 1e-22


def test_a_stored_piece_is_the_same(piece):
    points = scattered(piece, 20)
    assert np.array_equal(from_state(state_of(piece))(points), piece(points))


def test_outside_a_region_there_is_no_value_and_no_gradient():
    piece = Piece.zero(MESHES["a disc"](), [4, 4]).interpolating(cubic)
    points = np.array([[0.9, 0.9], [0.1, 0.2]])
    tracked = torch.tensor(piece.coefficients, requires_grad=True)
    values = piece.at(torch.tensor(points), tracked)
    assert np.isnan(piece(points)[:, 0]).tolist() == values[:, 0].isnan().tolist() == [True, False]
    assert torch.autograd.grad(values.nansum(), tracked)[0].isfinite().all()
