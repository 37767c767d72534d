"""NGSolve on flows, on a quench, and on plates with holes. All meshes are graded by hand."""

from collections.abc import Callable, Sequence

import ngsolve as ng
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve.meshes import MakeStructured2DMesh

Holes = dict[str, Sequence[tuple[float, float, float]]]
GAMMA = 1 - 0.5**0.5
"""That of the L-stable diagonally implicit Runge-Kutta method with two stages."""


def plate(corner: tuple[float, float], holes: Holes, size: float, order: int) -> ng.Mesh:
    """A rectangle about the origin, whose own sides are the boundary `box`."""
    geometry = SplineGeometry()
    geometry.AddRectangle((-corner[0], -corner[1]), corner, bc="box")
    for name, circles in holes.items():
        for x, y, r in circles:
            geometry.AddCircle((x, y), r, leftdomain=0, rightdomain=1, bc=name, maxh=r / 2)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.Curve(order)
    return mesh


def _graded_square(rings: int, ratio: float) -> ng.Mesh:
    half = np.append(0, 0.5 * ratio ** np.arange(rings, -1, -1.0))
    line = np.append(half, 1 - half[-2::-1])

    def mapping(*unit: float) -> tuple[float, ...]:
        return tuple(np.interp(unit, np.linspace(0, 1, len(line)), line))

    return MakeStructured2DMesh(nx=len(line) - 1, ny=len(line) - 1, mapping=mapping)


def at_points(mesh: ng.Mesh, field: ng.CF) -> Callable[..., np.ndarray]:
    """A function of points (n,), which gives (fields, n)."""
    return lambda x, y: field(mesh(x, y)).T


def screened(mesh: ng.Mesh, order: int, k: float, source: ng.CF, values: dict) -> ng.GridFunction:
    """−Δu + k²u = source, with given values on all boundaries."""
    space = ng.H1(mesh, order=order, dirichlet=".*")
    (u, v), field = space.TnT(), ng.GridFunction(space)
    form = ng.BilinearForm((ng.grad(u) * ng.grad(v) + k**2 * u * v) * ng.dx).Assemble()
    load = ng.LinearForm(space)
    load += (source + ng.Parameter(0)) * v * ng.dx(bonus_intorder=6)  # even for no source
    load.Assemble()
    field.Set(mesh.BoundaryCF(values), ng.BND)
    inverse = form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    field.vec.data += inverse * (load.vec - form.mat * field.vec)
    return field


def _marched(
    space: ng.FESpace, forms: Sequence, is_initial: bool, times: Sequence[float], steps: int
) -> list[ng.GridFunction]:
    """M u' + A u = f from zero; or, if f `is_initial`, M u' + A u = 0 from M u = f. There are so
    many steps between any two times."""
    mass, stiffness, frames = forms[0].mat, forms[1].mat, []
    instants, load, right, stage, u = (forms[2].vec.CreateVector() for _ in range(5))
    instants.data, load.data = (
        float(is_initial) * forms[2].vec,
        float(not is_initial) * forms[2].vec,
    )
    matrix = mass.CreateMatrix()
    for step in (np.diff([0, *times]) / steps).tolist():
        matrix.AsVector().data = mass.AsVector() + GAMMA * step * stiffness.AsVector()
        inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        for _ in range(steps):
            right.data = instants + GAMMA * step * load
            stage.data = inverse * right
            right.data += (1 - GAMMA) * step * (load - stiffness * stage)
            u.data = inverse * right
            instants.data = mass * u
        frames.append(ng.GridFunction(space))
        frames[-1].vec.data = u
    return frames


def _assembled(mass: object, stiffness: object, load: object) -> list:
    """The forms own their matrices, and must outlive them."""
    forms = [ng.BilinearForm(integrand) for integrand in (mass, stiffness)]
    return [form.Assemble() for form in (*forms, ng.LinearForm(load))]


def quench(order: int, rings: int, ratio: float, steps: int, times: Sequence[float]) -> Callable:
    mesh = _graded_square(rings, ratio)
    space = ng.H1(mesh, order=order, dirichlet=".*")
    u, v = space.TnT()
    forms = _assembled(u * v * ng.dx, ng.grad(u) * ng.grad(v) * ng.dx, v * ng.dx)
    return at_points(mesh, ng.CF(tuple(_marched(space, forms, True, times, steps))))


def exchanger(
    mesh: ng.Mesh, order: int, outside: dict, times: Sequence[float], steps: int
) -> ng.CF:
    """The heat equation from zero, with u_n = outside − u on each boundary."""
    space = ng.H1(mesh, order=order)
    u, v = space.TnT()
    stiffness = ng.grad(u) * ng.grad(v) * ng.dx + u * v * ng.ds
    forms = _assembled(u * v * ng.dx, stiffness, mesh.BoundaryCF(outside) * v * ng.ds)
    return ng.CF(tuple(_marched(space, forms, False, times, steps)))


def _flow(
    mesh: ng.Mesh, order: int, nu: float, walls: str, given: dict, penalty: float = 0
) -> tuple[ng.GridFunction, ng.BilinearForm]:
    """Taylor-Hood elements and Newton's method, with the cells' inner unknowns eliminated."""
    space = ng.VectorH1(mesh, order=order, dirichlet=walls) * ng.H1(mesh, order=order - 1)
    ((u, p), (v, q)), field = space.TnT(), ng.GridFunction(space)
    terms = nu * ng.InnerProduct(ng.grad(u), ng.grad(v)) + ng.grad(u) * u * v
    terms -= ng.div(u) * q + ng.div(v) * p + penalty * p * q
    form = ng.BilinearForm(terms.Compile() * ng.dx, condense=True)
    field.components[0].Set(mesh.BoundaryCF(given, default=(0, 0)), ng.BND)
    ng.solvers.Newton(form, field, maxerr=1e-7 if not penalty else 1e-11, printing=False)
    return field, form


def cylinder_drag(order: int, size: float) -> float:
    """From the residual of a function that is 1 on the cylinder, which doubles the digits."""
    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), (2.2, 0.41), bcs=("wall", "outlet", "wall", "inlet"))
    geometry.AddCircle((0.2, 0.2), 0.05, leftdomain=0, rightdomain=1, bc="cylinder", maxh=size / 6)
    mesh = ng.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.Curve(order)
    inflow = {"inlet": (1.2 * ng.y * (0.41 - ng.y) / 0.41**2, 0)}
    field, form = _flow(mesh, order, 1e-3, "wall|inlet|cylinder", inflow)
    test, residual = ng.GridFunction(field.space), field.vec.CreateVector()
    test.components[0].Set((1, 0), definedon=mesh.Boundaries("cylinder"))
    form.Apply(field.vec, residual)
    return -500 * ng.InnerProduct(residual, test.vec)


def smooth_lid(order: int) -> Callable:
    mesh, lid = _graded_square(4, 0.3), {"top": (4 * ng.x * (1 - ng.x), 0)}
    return at_points(mesh, _flow(mesh, order, 0.01, ".*", lid, 1e-10)[0].components[0])
