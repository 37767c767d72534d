"""Meshes cover their regions exactly, and stay conforming however they are cut."""

import numpy as np
import pytest
from problems import DISC, harmonic

from dualnn.mesh.curved import TriangleMesh
from dualnn.polynomials.dubiner import dubiner, triangle_rule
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
    assert (cells.geometry(8).areas > 0).all()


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


def test_the_modes_are_orthonormal():
    points, weights = triangle_rule(9)
    values = dubiner(points, 8)
    assert values.T * weights @ values == pytest.approx(np.eye(45), abs=1e-12)
