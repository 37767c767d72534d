"""The first meshes of a problem, on its box or on its region, before anything is solved."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy

from dualnn.analysis.features import FINEST, UNSEEN_SHARE, Features, find_features
from dualnn.analysis.problem import Problem
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.language.statements import Statement
from dualnn.mesh.curved import TriangleMesh, triangles_of
from dualnn.mesh.discretisation import Discretisation
from dualnn.mesh.intervals import IntervalMesh
from dualnn.mesh.product import Mesh
from dualnn.mesh.tags import Diffusion, Tags
from dualnn.pieces.conversion import cells_of, zero_on
from dualnn.pieces.piece import Piece
from dualnn.pieces.storage import PIECES
from dualnn.polynomials.dubiner import CORNERS
from dualnn.stepping.scheme import Scheme

STORED = (Discretisation, *PIECES)
"""The meshes and pieces that a checkpoint may hold."""
BESIDE_CORNER = 1e-2
"""A material's coefficient at a corner is taken at this share of the way to the cell's centre."""


@dataclass(frozen=True)
class Plan:
    """What the data ask of the meshes.

    The `first` one sees all features of the data, and the `coarsest` those that outlast the initial
    values. Slices end at `stops`. With `singular_data`, no mesh could resolve a feature, and with
    `unseen_data`, there were too many features to find them all.
    """

    first: Discretisation
    coarsest: Mesh
    stops: Array
    singular_data: bool
    unseen_data: bool


def plan_for(scheme: Scheme, tol: float) -> Plan:
    """On a region, the features in space are left to the guard on the quadrature."""
    problem, time = scheme.job.problem, scheme.job.problem.time
    degree, time_modes = scheme.degrees(tol)
    modes = [time_modes if axis == time else degree + 1 for axis in range(len(problem.axes))]
    statements = list(problem.statements)
    lasting = _lasting(problem) if problem.region is None else statements
    features = lasting_features = _features(problem, lasting, modes, tol)
    if not problem.system.linear and time is None:
        statements += [Statement("guess", guess) for guess in problem.guess.values()]
    if len(statements) > len(lasting):
        features = _features(problem, statements, modes, tol)
    first, coarsest = (_mesh(problem, found, time) for found in (features, lasting_features))
    if scheme.pressures:
        first, coarsest = _divided(first), _divided(coarsest)
    lines = [found.edges for found in features.values()] if problem.region is None else []
    return Plan(
        _discretisation(problem, first, degree, time_modes, is_marched=time is not None),
        coarsest,
        stops=np.array([0.0, 1.0]) if time is None else lasting_features[time].edges,
        singular_data=any(np.diff(line).min() <= FINEST * np.ptp(line) for line in lines),
        unseen_data=not all(found.complete for found in features.values()),
    )


def space_time(
    problem: Problem, modes: int, tol: float, before: Piece | None = None
) -> Discretisation:
    """A first discretisation on which time is not marched, after the slice `before`.

    On a box, time is then an axis of the mesh like any other.
    """
    statements = problem.statements if before is None else _lasting(problem)
    features = {}
    if problem.region is None:
        features = _features(problem, statements, [modes] * len(problem.axes), tol)
    found = _discretisation(problem, _mesh(problem, features), modes - 1, 2 * (modes // 2), False)
    if before is None:
        return found
    # Only half of the earlier cells are taken over, so that those which are not needed die out.
    pairs = zip(found.mesh.factors, cells_of(before, found).mesh.factors, strict=True)
    factors = [now if problem.time in now.axes else then.thinned(now) for now, then in pairs]
    return found.on(found.mesh.with_factors(factors))


def discretisation_of(problem: Problem, piece: Piece, is_marched: bool) -> Discretisation:
    """The one whose base states have a piece's cells and modes."""
    is_marched = is_marched and problem.time is not None
    mesh = _mesh(problem, {}, problem.time if is_marched else None)
    return cells_of(piece, _discretisation(problem, mesh, 0, 1, is_marched))


def restored(problem: Problem, stored: Discretisation) -> Discretisation | None:
    """One from a checkpoint with the problem's tags, or None if it is of other cells."""
    piece = zero_on(stored)
    return discretisation_of(problem, piece, stored.is_marched) if _fits(problem, piece) else None


def overlaid(problem: Problem, first: Discretisation, piece: Piece) -> Discretisation:
    """A first discretisation, also refined in space wherever an earlier solution's piece is."""
    if not _fits(problem, piece):
        return first
    return first.on(first.mesh.overlaid(cells_of(piece, first).mesh))


def _fits(problem: Problem, piece: Piece) -> bool:
    """Another processor's rounding may have given a region another coarse mesh."""
    if problem.region is None or piece.mesh.is_rectilinear:
        return problem.region is None and piece.mesh.is_rectilinear
    return triangles_of(piece.mesh).triangles.coarse.equals(problem.region.coarse)


def _lasting(problem: Problem) -> list[Statement]:
    """All statements but the initial values."""
    return [line for line in problem.statements if line.face != (problem.time, 0)]


def _features(
    problem: Problem, statements: Sequence[Statement], modes: Sequence[int], tol: float
) -> dict[int, Features]:
    """Those along each axis that is not meshed by triangles."""
    plane = () if problem.region is None else problem.region.plane
    return {
        axis: find_features(problem.system, statements, axis, order, UNSEEN_SHARE * tol)
        for axis, order in enumerate(modes)
        if axis not in plane
    }


def _mesh(problem: Problem, features: dict[int, Features], marched: int | None = None) -> Mesh:
    """The region's coarse mesh, or else intervals that see the features along each axis."""
    if problem.region is not None:
        tags = _tags(problem.system.origin)
        return Mesh((TriangleMesh(problem.region.mesh, tuple(problem.region.plane), tags),))
    ends = np.array([problem.box.lower, problem.box.upper]).T
    lines = (features[axis].edges if features else ends[axis] for axis in range(len(ends)))
    return box_mesh(problem, {axis: line for axis, line in enumerate(lines) if axis != marched})


def box_mesh(problem: Problem, edges: dict[int, Array]) -> Mesh:
    """The intervals between the edges along some axes."""
    return Mesh(tuple(IntervalMesh(k, line, k in problem.periodic) for k, line in edges.items()))


@lru_cache(maxsize=16)
def _tags(system: System) -> Tags:
    """The boundary parts, and the side of each switch that the cells follow."""
    problem, region = system.problem, system.problem.region
    assert region is not None
    centres = region.mesh.mapped(np.full((1, 2), 1 / 3)).points[:, 0]
    at_centres = {problem.axes[axis]: centres[:, index] for index, axis in enumerate(region.plane)}
    switches = list(region.switches)
    sides = [values > 0 for values in problem.evaluate(switches, at_centres)]
    return Tags(
        {p: p.edges for p in problem.region_boundaries},
        dict(zip(switches, sides, strict=True)),
        list(_diffusions(system)) if switches else (),
    )


def _diffusions(system: System) -> Iterator[Diffusion]:
    """Those whose coefficients vary in space, at the end of time and with all fields at 1."""
    problem, region = system.problem, system.problem.region
    assert region is not None
    points = region.mesh.mapped(CORNERS + BESIDE_CORNER * (1 / 3 - CORNERS)).points
    known = dict(zip(problem.axes, problem.box.upper, strict=True))
    known |= {problem.axes[axis]: points[..., index] for index, axis in enumerate(region.plane)}
    first, ones = region.plane[0], dict.fromkeys(system.variables, sympy.S.One)
    gradients = [index for (_, axis), index in system.derivatives.items() if axis == first]
    for row, fluxes in enumerate(system.flux[: system.declared]):
        given, vanishing = np.zeros_like(region.coarse.is_boundary), system.vanishing(row)
        for part in (part for part in problem.region_boundaries if part in vanishing):
            given |= part.edges
        for index, entry in system.jacobian(fluxes[first]).items():
            if index in gradients and entry.has(*region.shapes.axes):
                (values,) = problem.evaluate([entry.xreplace(ones)], known)
                yield Diffusion(np.abs(values) + np.zeros(given.shape), given)


def _divided(mesh: Mesh) -> Mesh:
    """Across a single cell, a pressure has spurious modes."""
    return mesh.with_factors([f.bisected() if len(f) == 1 else f for f in mesh.factors])


def _discretisation(
    problem: Problem, mesh: Mesh, degree: int, time_modes: int, is_marched: bool
) -> Discretisation:
    found, time = Discretisation(mesh, (degree,) * len(mesh.factors)), problem.time
    if time is None or time in mesh.axes:
        return found
    span = problem.box.lower[time], problem.box.upper[time]
    return replace(found, time=time, time_modes=time_modes, span=span, is_marched=is_marched)
