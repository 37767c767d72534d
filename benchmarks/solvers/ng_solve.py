"""NGSolve: continuous elements of a high order on curved meshes, graded by hand to a corner.

The time includes meshing. The cells' inner unknowns are eliminated, as they are in dualnn.
"""

from functools import partial
from itertools import product

import ngsolve
import numpy as np
from cases import Ladder, Result
from netgen.geom2d import SplineGeometry

L_CORNERS = [(0, 0), (0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)]


def _poisson(mesh: ngsolve.Mesh, order: int, source: float, values: dict[str, float]) -> Result:
    space = ngsolve.H1(mesh, order=order, dirichlet=".*")
    u, v = space.TnT()
    form = ngsolve.grad(u) * ngsolve.grad(v) * ngsolve.dx
    stiffness = ngsolve.BilinearForm(form, symmetric=True, condense=True).Assemble()
    field, load = ngsolve.GridFunction(space), ngsolve.LinearForm(space)
    field.Set(mesh.BoundaryCF(values, default=0), ngsolve.BND)
    if source:
        load += source * v * ngsolve.dx
    right = load.Assemble().vec
    right.data += stiffness.harmonic_extension_trans * right
    inverse = stiffness.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    field.vec.data += inverse * (right - stiffness.mat * field.vec)
    field.vec.data += stiffness.harmonic_extension * field.vec
    field.vec.data += stiffness.inner_solve * right

    def result(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """NGSolve locates points to about eight digits; a Taylor step gives the rest."""
        points, values = mesh(x, y), np.full(len(x), np.nan)
        inside = points["nr"] >= 0
        misses = np.transpose([x, y])[inside] - ngsolve.CF((ngsolve.x, ngsolve.y))(points[inside])
        steps = (ngsolve.grad(field)(points[inside]) * misses).sum(axis=1)
        values[inside] = field(points[inside])[:, 0] + steps
        return values

    return result


def _pipe(order: int, size: float) -> Result:
    geometry = SplineGeometry()
    geometry.AddCircle((0, 0), 1, bc="jacket")
    geometry.AddCircle((0.3, 0), 0.3, leftdomain=0, rightdomain=1, bc="pipe", maxh=size / 2)
    mesh = ngsolve.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.Curve(order)
    return _poisson(mesh, order, 0, {"jacket": 20, "pipe": 80})


def l_shape(order: int, rings: int, grading: float) -> Result:
    """The convex corners are graded too, once the order is high enough to see them."""
    geometry = SplineGeometry()
    points = [
        geometry.AppendPoint(*corner, hpref=1 if corner == (0, 0) or order > 7 else 0)
        for corner in L_CORNERS
    ]
    for first, last in zip(points, np.roll(points, -1).tolist(), strict=True):
        geometry.Append(["line", first, last])
    mesh = ngsolve.Mesh(geometry.GenerateMesh(maxh=1))
    mesh.RefineHP(rings, grading)
    return _poisson(mesh, order, 1, {"default": 0})


def _ladder(run: object, **options: tuple[float, ...]) -> Ladder:
    for order, *values in product(range(2, 17), *options.values()):
        keys = dict(zip(options, values, strict=True))
        yield f"order {order}, {keys}", partial(run, order, **keys)


def ladders(name: str) -> dict[str, Ladder]:
    if name == "eccentric pipe":
        return {"NGSolve": _ladder(_pipe, size=(0.8, 0.5, 0.3))}
    if name == "L-shape":
        return {"NGSolve": _ladder(l_shape, rings=(2, 4, 6, 9, 12), grading=(0.25, 0.4))}
    return {}
