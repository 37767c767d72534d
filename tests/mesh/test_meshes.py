"""Meshes cover their regions exactly, and stay conforming however they are cut."""

import numpy as np
import pytest
from problems import DISC, harmonic

from dualnn.geometry.delaunay import Delaunay
from dualnn.language.expressions import Where
from dualnn.language.locations import Location
from dualnn.mesh.curved import TriangleMesh
from dualnn.polynomials.dubiner import CORNERS, dubiner, triangle_rule
from dualnn.polynomials.legendre import gauss

PI = np.pi
REGIONS = {
    "circle(0, 0, 1) - circle(0.3, 0, 0.3)": 0.91 * PI,
    "box - circle(-0.3, 0, 0.3) - circle(0.3, 0, 0.3)": 4 - 0.18 * PI,
    "box - circle(0, 0.5, 0.5)": 4 - PI / 4,
    "box - circle(0.1, 0.2, 1e-3)": 4 - 1e-6 * PI,
    "rectangle(-1, -1, 0, 0) + rectangle(0, -1, 1, 0.5) + rectangle(-0.5, -1, 0.5, 0)": 2.5,
    "circle(-0.25, 0, 0.5) * circle(0.25, 0, 0.5)": PI / 6 - 3**0.5 / 8,
    "ellipse(1, 1, 1.5, 0.1)": 0.15 * PI / 4,
    "polygon((-1, -1), (1, -1), (0, -0.9), (0, 1))": 1.05,
    "abs(x) + abs(y) < 1": 2,
    "y < 0.2*sin(2*pi*x)": 2,
    # Tiny shapes, grooves and gaps
    "box - circle(0.3, -1 + 3e-7, 1e-7)": 4 - 1e-14 * PI,
    "box - rectangle(-2, -1e-6, 0, 1e-6)": 4 - 2e-6,
    "box - (circle(0, -1, 0.5 + 1e-6) - circle(0, -1, 0.5))*(x < 0)": 4 - PI / 4 * (1e-6 + 1e-12),
    "box - ellipse(0.1, 0.2, 0.5, 1e-6)": 4 - 5e-7 * PI,
    "rectangle(-1, -1, 0, 1) + rectangle(0, 0.1, 1, 0.1 + 1e-6)": 2 + 1e-6,
    "circle(0, 0, 1) - circle(0.6*(0.3 - 1e-6), 0.8*(0.3 - 1e-6), 0.7)": 0.51 * PI,
    # Cusps and crossings
    "(x^2 + y^2 - 0.4*x)^2 < 0.16*(x^2 + y^2)": 0.24 * PI,
    "abs(x - 0.1)^(2/3) + abs(y - 0.2)^(2/3) < 0.7": 0.343 * 3 * PI / 8,
    "y^2 < x^3*(1 - x)": PI / 8,
    "(y > 0)*(y < x^3)": 0.25,
    "(x^2 + y^2)^2 < 0.81*(x^2 - y^2)": 0.81,
    "circle(0, 0, 1) - circle(0.06, 0.08, 0.9)": 0.19 * PI,
}


def edge_points(cells, indices, shares):
    return cells.facet_points(*np.divmod(indices, 3), shares).points


@pytest.mark.parametrize("region", REGIONS)
def test_the_area_from_the_cells_and_from_the_boundary(region):
    cells = harmonic(region).region.mesh
    shares, weights = gauss(20)
    facets = cells.facet_points(*cells.within(cells.coarse.is_boundary), shares)
    flux = (facets.points * facets.normals).sum(axis=2) * facets.speeds @ weights
    assert [cells.areas.sum(), flux.sum() / 2] == pytest.approx([REGIONS[region]] * 2, rel=1e-12)
    assert (cells.geometry(8).areas > 0).all() and len(cells) < 800


@pytest.mark.parametrize(
    "region", [f"{DISC} - circle(0.5, 0, 0.5)", f"{DISC} - circle(0, 0, 1 - 1e-6)"]
)
def test_points_are_found_in_cusps_and_thin_rings(region):
    cells = harmonic(region).region.mesh
    unit = np.concatenate([triangle_rule(4)[0], 0.999 * CORNERS + 0.001 / 3])
    found = cells.coarse.locate(cells.mapped(unit).points.reshape(-1, 2))[0]
    assert (found == np.repeat(cells.coarse_cell, len(unit))).all()


def test_a_tiny_curve_of_an_inequality_is_not_lost():
    region = harmonic("box - ((x - 0.3)^4 + (y - 0.4)^4 < 1e-28)").region
    assert region.mesh.diameters.min() < 1e-6


def test_another_coarse_mesh_has_the_same_boundary_parts():
    keys = {"shapes": {"hole": "circle(0.2, 0, 0.3)"}}
    region = harmonic("box - hole", **keys).region
    other = region.fitted_mesh(Where(sum(region.shapes.axes), 1, 0))
    marks = region.lies_at(Location(edge="hole"), other.coarse)
    shares, weights = gauss(20)
    speeds = other.facet_points(*np.nonzero(marks), shares).speeds
    assert (speeds @ weights).sum() == pytest.approx(0.6 * PI)


def test_triangles_are_delaunay_on_all_scales():
    rng = np.random.default_rng(0)
    points = 0.3 + rng.uniform(-0.3, 0.3, (300, 2)) * np.geomspace(1, 1e-10, 300)[:, None]
    found = Delaunay(points, np.zeros(2), 1.0)
    assert len(found.triangles) == 2 * len(found.points) - 6  # by Euler's formula
    offsets = found.points[found.triangles] - found.points[found.triangles[:, :1]]
    assert (np.linalg.det(offsets[:, 1:]) > 0).all()
    centres = np.linalg.solve(offsets[:, 1:], (offsets[:, 1:] ** 2).sum(2, keepdims=True) / 2)
    others = found.points - found.points[found.triangles[:, :1]]
    assert ((others**2).sum(axis=2) >= (1 - 1e-4) * 2 * (others @ centres)[..., 0]).all()


@pytest.mark.parametrize("seed", range(4))
def test_random_bisections_and_layers_conform(seed):
    rng, problem = np.random.default_rng(seed), harmonic(f"{DISC} - rectangle(0, 0, 1, 1)")
    cells, coarse = problem.region.mesh, problem.region.coarse
    for _ in range(5):
        cells = cells.refined(rng.random(len(cells)) < 0.3)
    layers = np.zeros_like(cells.layers)
    layers[coarse.edges[coarse.outlined]] = rng.integers(0, 14, coarse.outlined.sum())
    cells = cells.with_layers(layers)
    assert len(cells) > len(cells.bisection) and cells.areas.min() > 0
    assert cells.areas.sum() == pytest.approx(0.75 * PI, rel=1e-12)
    outer = cells.within(coarse.is_boundary)[0]
    across = TriangleMesh(cells, (0, 1)).neighbours.ravel()
    first, second = np.flatnonzero(across >= 0), across[across >= 0]
    assert len(first) + len(outer) == 3 * len(cells)
    shares = np.array([0.2, 0.9])
    assert edge_points(cells, first, shares) == pytest.approx(
        edge_points(cells, second, 1 - shares)
    )
    assert (cells.backward.ravel()[first] != cells.backward.ravel()[second]).all()
    unit = np.array([[0.2, 0.3]])
    found = cells.descend(*coarse.locate(cells.mapped(unit).points[:, 0]))
    assert (found[0] == np.arange(len(cells))).all()


def test_coarsening_undoes_bisection():
    first = harmonic(DISC).region.mesh.bisection
    cells = first
    for _ in range(4):
        cells = cells.refined(np.arange(len(cells)) % 3 == 0)
    while len(vertices := cells.removable(first)):
        cells = cells.without(vertices)
    assert cells.names == first.names


def test_paths_may_be_longer_than_a_word():
    cells = first = harmonic("box").region.mesh.bisection
    for _ in range(90):
        cells = cells.refined((cells.coarse_corners == 1).any(axis=1))
    assert cells.depth.max() >= 90 and cells.path.dtype == np.int64
    assert cells.diameters.min() == pytest.approx(first.diameters.min() * 2.0**-45, rel=0.5, abs=0)
    while len(vertices := cells.removable(first)):
        cells = cells.without(vertices)
    assert cells.names == first.names and cells.path.ndim == 1


def test_the_modes_are_orthonormal():
    points, weights = triangle_rule(9)
    values = dubiner(points, 8)
    assert values.T * weights @ values == pytest.approx(np.eye(45), abs=1e-12)
