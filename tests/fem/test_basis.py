"""One basis on every mesh: intervals in one to three axes, triangles, and their product."""

import math

import numpy as np
import pytest
from problems import PLANE, state

from dualnn.fem.basis import Basis
from dualnn.fem.space import Component, Space
from dualnn.mesh.curved import TriangleMesh
from dualnn.mesh.intervals import IntervalMesh
from dualnn.mesh.product import Mesh
from dualnn.mesh.reference import INTERVAL, TRIANGLE, gauss_rule
from dualnn.mesh.tags import Tags

RING = "circle(0, 0, 1) - circle(0.2, 0, 0.3)"


def line(axis, seed, is_periodic=False):
    inner = np.sort(np.random.default_rng(seed).uniform(0, 2, 2))
    return IntervalMesh(axis, np.array([0, *inner, 2]), is_periodic)


def ring(seed):
    triangles = state(PLANE, "laplacian(u) = 1", "u = 0 on boundary", region=RING).region.mesh
    triangles = triangles.refined(np.random.default_rng(seed).random(len(triangles)) < 0.3)
    return TriangleMesh(triangles, (0, 1), Tags({"wall": triangles.coarse.is_boundary}))


MESHES = {
    "a line": lambda: ((line(0, 0),), 2),
    "a periodic strip": lambda: ((line(0, 1), line(1, 2, is_periodic=True)), 4),
    "a brick": lambda: ((line(0, 3), line(1, 4), line(2, 5)), 8),
    "a ring": lambda: ((ring(6),), 0.91 * np.pi),
    "prisms": lambda: ((ring(7), line(2, 8)), 1.82 * np.pi),
}


@pytest.fixture(params=MESHES, scope="module")
def case(request):
    """A basis, the volume of its mesh, and all tags of its boundary."""
    factors, volume = MESHES[request.param]()
    tags = tuple(tag for factor in factors for tag in factor.facet_tags)
    return Basis(Mesh(factors), (5,) * len(factors)), volume, tags


def random_function(basis, family, fixed=()):
    """An element, and the coefficients (1, functions, cells) of a function of its space."""
    space = Space(basis, [Component(basis.element(family), fixed)])
    coefficients = np.random.default_rng(0).normal(size=(1, space.size)) * space.is_free
    return space.elements[0], space.gathered(coefficients)


@pytest.mark.parametrize("simplex", [INTERVAL, TRIANGLE])
def test_a_rule_integrates_monomials(simplex):
    rule, dimension = gauss_rule(simplex, 5), simplex.dimension
    for powers in np.ndindex((5,) * dimension):
        mean = math.prod(map(math.factorial, (*powers, dimension)))
        mean /= math.factorial(sum(powers) + dimension)
        assert rule.weights @ (rule.points**powers).prod(axis=1) == pytest.approx(mean)


def test_the_weights_add_up_to_the_volume(case):
    basis, volume, _ = case
    assert basis.volume.weights.sum() == pytest.approx(volume, rel=1e-9)


@pytest.mark.parametrize("family", ["nodal", "hierarchical"])
def test_the_divergence_theorem(case, family):
    """It holds only if the function is continuous, and the metric, normals and tags are right."""
    basis, _, tags = case
    element, local = random_function(basis, family)
    for axis in basis.mesh.axes:
        inside = (basis.volume.values(element, local, axis) * basis.volume.weights).sum()
        outflow = 0
        for patch in (patch for tag in tags for patch in basis.boundary(tag)):
            values = patch.values(element, local[:, :, patch.cells])
            outflow += (values * patch.geometry.normals.get(axis, 0) * patch.weights).sum()
        assert inside == pytest.approx(outflow, abs=1e-8)


@pytest.mark.parametrize("family", ["nodal", "hierarchical"])
def test_the_free_functions_vanish_where_values_are_fixed(case, family):
    basis, _, (first, *_) = case
    element, local = random_function(basis, family, fixed=(first,))
    for patch in basis.boundary(first):
        assert np.abs(patch.values(element, local[:, :, patch.cells])).max() < 1e-11
    assert np.abs(basis.volume.values(element, local)).max() > 0.1


def test_the_transposed_values_are_the_adjoint(case):
    basis, volume = case[0], case[0].volume
    element, local = random_function(basis, "hierarchical")
    densities = np.random.default_rng(1).normal(size=(1, *volume.shape))
    for axis in None, basis.mesh.axes[-1]:
        forwards = np.vdot(volume.values(element, local, axis), densities)
        assert forwards == pytest.approx(
            np.vdot(local, volume.transposed(element, densities, axis))
        )
