"""Where the error of a base state on triangles lies, cell by cell."""

from functools import cache, lru_cache

import numpy as np

from dualnn.adaptive.interface import Indicators
from dualnn.adaptive.marking import tail_error
from dualnn.adaptive.terms import Term
from dualnn.adaptive.triangles.mesh import CELLS, MOMENTS
from dualnn.adaptive.triangles.weak_form import TriangleForm
from dualnn.analysis.limits import from_inside
from dualnn.analysis.local.problem import LocalProblem
from dualnn.analysis.scaling import TINY
from dualnn.arrays import Array
from dualnn.geometry.curves import cross, length, unit_vectors
from dualnn.language.expressions import NORMAL
from dualnn.pieces.triangles import TrianglePiece
from dualnn.polynomials.dubiner import (
    CORNERS,
    EDGE_ENDS,
    EDGE_STARTS,
    barycentric,
    dubiner,
    mode_analysis,
    mode_count,
    triangle_rule,
)
from dualnn.polynomials.legendre import gauss

STRAIGHT = 1e-6
"""Angles within so many radians of a straight or a right one cause no singularity."""
AT_INTERFACES = 0.5
"""The exponent that is assumed where an interface has a corner, or meets another or a wall."""
LAYERED = 0.5
"""A cell at a wall holds a layer if so much of its higher modes varies only across the wall."""
BESIDE_LAYER = 10
"""A layer spoils the cells beside and behind that one, by up to so many times its own error."""
POLLUTION = 1.0
"""The factor on the product of the errors of the solution's and the adjoint's gradients."""


def indicators(
    form: TriangleForm, piece: TrianglePiece, correction: TrianglePiece | None, homogeneous: bool
) -> Indicators:
    """The dual correction in the modes that the base state lacks is a lower bound. It can miss most
    of a layer, so the decay of the modes and the jumps may raise it. A corner's effect is added."""
    mesh, declared, degree = form.mesh, form.system.declared, form.mesh.degree
    volumes = mesh.cells.areas * mesh.duration
    squares = piece.coefficients**2 * volumes[:, None, None]
    last, before = (
        squares[:, :, mode_count(top - 2) : mode_count(top)].sum(axis=(2, 3))
        for top in (degree, degree - 2)
    )
    estimates = [tail_error(last, before)[:declared], _jumps(form, piece, homogeneous)]
    if correction is not None:
        higher = correction.coefficients[:declared, :, mode_count(degree) :] ** 2
        estimates.append(higher.sum(axis=(2, 3)) * volumes)
    in_space = _by_direction(piece, np.maximum.reduce(estimates))
    in_space[CELLS] += _pollution(form, last, before)
    if mesh.clock is None:
        return Indicators(in_space, np.zeros(declared))
    by_moment = squares[:declared].sum(axis=(1, 2))
    in_time = np.maximum(
        tail_error(by_moment[:, -2:].sum(axis=1), by_moment[:, -4:-2].sum(axis=1)),
        _initial_jumps(form, piece),
    )
    if mesh.is_whole:
        pairs = mesh.parts[MOMENTS]
        return Indicators(
            [*in_space, np.outer(in_time, np.ones(pairs) / pairs)], np.zeros(declared)
        )
    return Indicators(in_space, in_time)


@cache
def _across(degree: int) -> Array:
    """Of the higher degrees, the modes (3, modes, n) that are constant along each edge."""
    shares = barycentric(triangle_rule(degree + 1)[0])
    points = np.stack([0 * shares.T, shares.T], axis=-1)
    values = dubiner(points, degree)[..., mode_count(np.arange(degree // 2, degree))]
    return mode_analysis(degree + 1, degree) @ values


def _by_direction(piece: TrianglePiece, errors: Array) -> list[Array]:
    """Squared errors (declared, cells), as those that bisection and that layers would lower."""
    mesh, degree = piece.cells, piece.degree
    cells, edges = mesh.divisible
    own = piece.coefficients[: len(errors), cells]
    across = np.square(_across(degree)[edges].swapaxes(1, 2) @ own).sum(axis=(2, 3))
    is_layer = across > LAYERED * np.square(own[:, :, mode_count(degree // 2) :]).sum(axis=(2, 3))
    in_cells, in_layers = errors.copy(), np.zeros((len(errors), len(mesh.layers)))
    for field, index in np.argwhere(is_layer):
        cell, edge = cells[index], edges[index]
        on_wall = np.isin(mesh.vertices, np.delete(mesh.vertices[cell], edge)).sum(axis=1)
        beside = mesh.in_parents(on_wall)[mesh.parent] > 0
        beside &= errors[field] <= BESIDE_LAYER * errors[field, cell]
        beside[cells] = cells == cell
        in_layers[field, mesh.edge_of_root(cell, edge)] += in_cells[field, beside].sum()
        in_cells[field, beside] = 0
    return [in_cells, in_layers]


def _sole_field(form: TriangleForm, equation: int, axes: list[int]) -> int | None:
    """The declared field that an equation's fluxes along some axes hold alone, if there is one."""
    system = form.system
    fields = {field for axis in axes for field in system.jacobian(system.flux[equation][axis])}
    return fields.pop() if len(fields) == 1 and min(fields) < system.declared else None


def _initial_jumps(form: TriangleForm, piece: TrianglePiece) -> Array:
    mesh, squares = form.mesh, np.zeros(form.system.declared)
    assert mesh.clock is not None
    for term in form.terms.get((mesh.clock, 0), ()):
        if (field := _sole_field(form, term.equation, [mesh.clock])) is not None:
            squares[field] += form.initial_miss(piece.coefficients, term, field)
    return squares * mesh.duration / (2 * mesh.moments + 1)


def _jumps(form: TriangleForm, piece: TrianglePiece, homogeneous: bool) -> Array:
    """The squared error (declared, cells) that jumps and missed conditions imply.

    A layer too thin for a cell leaves its modes smooth, but shows as a jump at its edge. A field is
    continuous across an edge as far as a flux that holds it alone crosses that edge.
    """
    system, mesh, base = form.system, form.mesh, piece.coefficients
    means, rim, shares = (
        np.zeros((system.declared, len(mesh.cells))),
        form.inner_rim,
        gauss(form.order)[1],
    )
    coordinates, state = form.samples(base)
    first, second = form.sides(base[: system.declared])
    for equation, row in enumerate(system.flux):
        if (field := _sole_field(form, equation, form.plane)) is None:
            continue
        slopes = [row[axis].diff(system.fields[field]) for axis in form.plane]
        flow = np.nan_to_num(
            [v + 0 * state[0] for v in system.evaluate(slopes, coordinates, state)]
        )
        flow = flow.mean(axis=2).T
        speeds = np.maximum(np.hypot(*flow.T), TINY)
        jumps = ((first[field] - second[field]) ** 2).sum(axis=2)
        for cells in mesh.cells.pairs.T // 3:
            crossing = np.einsum("eqk,ek->eq", rim.normals, flow[cells] / speeds[cells, None])
            np.add.at(means[field], cells, (jumps * crossing**2) @ shares / 4)
        for wall in system.walls:
            for term in form.terms.get(wall, ()):
                if term.equation == equation:
                    cells = form.places[wall].cells
                    misses = _missed(form, base, term, homogeneous) / speeds[cells, None, None]
                    np.add.at(means[field], cells, form.moments[1] @ misses**2 @ shares)
    # The squared norm of the first missing mode, if that has to make up the jump.
    return means * mesh.cells.areas * mesh.duration / (mesh.degree + 2)


def _missed(form: TriangleForm, base: Array, term: Term, homogeneous: bool) -> Array:
    """The base state's own normal flux less the one imposed, at the points of a wall."""
    assert term.wall is not None
    system, state = form.system, form.state(base, term.wall)
    row = [system.flux[term.equation][axis] for axis in form.plane]
    own = from_inside(system.problem, NORMAL[0] * row[0] + NORMAL[1] * row[1], term.wall)
    miss = [system.continued(own) - term.expression]
    (values,) = form.values(term.wall, miss, state)
    if homogeneous:
        values = values - form.values(term.wall, miss, 0 * state)[0]
    return np.nan_to_num(values + 0 * state[0])


def _pollution(form: TriangleForm, last: Array, before: Array) -> Array:
    """The squared error (declared, cells) that the cells at singular corners cause everywhere.

    It is the product of the errors in the gradients of the solution and of its adjoint, which
    behaves as r^α there. The energies (primal, cells) of the last modes give the first.
    """
    system, mesh, cells = form.system, form.mesh, form.mesh.cells
    exponents = np.where(
        cells.root_corners >= 0,
        corner_exponents(system.problem)[cells.root[:, None], cells.root_corners],
        1,
    ).min(axis=1)
    size = min(cells.roots.size, np.sqrt(cells.areas.sum()))
    adjoint = size**2 * (cells.diameters / (size * (mesh.degree + 1) ** 2)) ** (2 * exponents)
    found = np.zeros((system.declared, len(cells)))
    for index, (inner, axis) in system.definitions.items():
        if axis in form.plane and inner in system.fields[: system.declared]:
            decay = np.minimum(1, last[index] / np.maximum(before[index], TINY))
            found[system.fields.index(inner)] += last[index] * decay**2
    return POLLUTION * np.where(exponents < 1, adjoint, 0) * found


@lru_cache(maxsize=16)
def corner_exponents(problem: LocalProblem) -> Array:
    """The exponent α of Laplace's equation at each corner of the roots, up to 1; (roots, 3).

    It is π over the corner's angle, and half of that where the conditions change.
    """
    assert problem.region is not None
    roots, vertices = problem.region.roots, problem.region.roots.vertices
    jacobians = problem.region.mesh.mapped(CORNERS).jacobians
    sides = CORNERS[EDGE_STARTS] - CORNERS, CORNERS[EDGE_ENDS] - CORNERS
    first, second = (np.einsum("nkij,kj->nki", jacobians, side) for side in sides)
    turns = np.abs(np.arctan2(cross(first, second), (first * second).sum(axis=2)))
    angles = np.bincount(vertices.ravel(), turns.ravel())

    def touching(marks: Array) -> Array:
        """For each vertex, how many marked edges of roots end there."""
        ends = np.append(vertices[:, EDGE_STARTS][marks], vertices[:, EDGE_ENDS][marks])
        return np.bincount(ends, minlength=len(angles))

    walls = sum((touching(wall.edges) > 0 for wall in problem.walls), np.zeros(len(angles), int))
    exponents = np.where(walls > 0, np.pi / (np.maximum(walls, 1) * angles + TINY), 1.0)
    inner = roots.outlined & ~roots.is_boundary
    # Within the region, an interface runs straight on if the angles on one side add up to π.
    leaving = np.zeros((len(angles), 2))
    for marks, tangents in (inner[:, EDGE_ENDS], first), (inner[:, EDGE_STARTS], second):
        np.add.at(leaving, vertices[marks], unit_vectors(tangents[marks]))
    is_kinked = (length(leaving) > STRAIGHT) | (touching(inner) > 4)
    exponents[is_kinked] = np.minimum(exponents[is_kinked], AT_INTERFACES)
    return np.where(exponents > 1 - STRAIGHT, 1.0, exponents)[vertices]
