"""Pieces that resolve a function on a problem's domain."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from dualnn.analysis.system import System
from dualnn.arrays import Array, resized
from dualnn.mesh.curved import TriangleMesh, triangles_of
from dualnn.mesh.intervals import grid_mesh
from dualnn.mesh.triangulation import Triangulation
from dualnn.pieces.piece import Function, Piece
from dualnn.polynomials.dubiner import mode_count

SAMPLE_POINTS = 60_000
PREVIEW_POINTS = 4_000
RESOLVED = 1e-22
"""A sampled function is resolved when its last modes hold this share of its squared norm."""
BOX_MODES, TRIANGLE_DEGREE, TIME_MODES = 14, 12, 12
"""So many reach round-off on few cells. A region's modes in time are doubled as needed, …"""
MOST_TIME_MODES = 48
"""… up to so many."""
BULK = 1e3
"""Triangles within this factor of the worst one's squared last modes are bisected with it."""


def blank(system: System, modes: int, edges: Sequence[Array] | None = None) -> Piece:
    """One field that is zero, on the coarsest cells that follow the domain and its data. Those of
    a box also end at any `edges` within it."""
    region, box, lines = system.problem.region, system.box, {}
    for axis, (low, high) in enumerate(zip(box.lower, box.upper, strict=True)):
        inner = () if region else (*system.breaks[axis], *(edges[axis] if edges else ()))
        if region is None or axis not in region.plane:
            lines[axis] = np.unique(np.clip([low, high, *inner], low, high)).astype(float)
    mesh = grid_mesh(lines)
    if region is not None:
        mesh = mesh.times(TriangleMesh(region.mesh, tuple(region.plane)))
    return Piece.zero(mesh, [modes] * len(box.lower))


def sampled(
    system: System,
    function: Function,
    edges: Sequence[Array] | None = None,
    points: int = SAMPLE_POINTS,
) -> Piece:
    """A function resolved to round-off, or as `points` allow. A box's cells end at the `edges`."""
    return resolved(blank(system, 1, edges), function, points)


def resolved(like: Piece, function: Function, points: int) -> Piece:
    """The same on refinements of a piece's mesh."""
    mesh, count = like.mesh, len(like.edges)
    if not mesh.is_rectilinear:
        return _resolved_on_triangles(like, function, points)
    while True:
        piece = Piece.zero(mesh, [BOX_MODES] * count).interpolating(function)
        tail = piece - piece.with_modes([BOX_MODES - 2] * count)
        is_resolved = (tail.energy() <= RESOLVED * piece.energy()).all()
        if is_resolved or piece.coefficients[0].size * 2**count > points:
            return piece
        mesh = mesh.with_factors([factor.bisected() for factor in mesh.factors])


def _resolved_on_triangles(like: Piece, function: Function, points: int) -> Piece:
    """Each cell is sampled once, unless time needs more modes."""
    has_time = len(like.orders) > 1
    shape = 1, *like.mesh.shape, mode_count(TRIANGLE_DEGREE), *[TIME_MODES] * has_time
    piece = like.with_coefficients(np.zeros(shape)).interpolating(function)
    while True:
        factor, time_modes = triangles_of(piece.mesh), piece.orders[-1] if has_time else 1
        squares = piece.coefficients.reshape(len(piece.coefficients), len(factor), -1, time_modes)
        squares = squares**2 * factor.volumes[:, None, None]
        squares /= squares.sum(axis=(1, 2, 3), keepdims=True) + np.finfo(float).tiny
        in_space = squares[:, :, mode_count(TRIANGLE_DEGREE - 2) :].sum(axis=(2, 3)).max(axis=0)
        in_time = has_time * squares[..., -2:].sum(axis=(1, 2, 3)).max()
        if in_time > max(RESOLVED, in_space.sum()) and time_modes < MOST_TIME_MODES:
            piece = piece.with_coefficients(resized(piece.coefficients, [2 * time_modes]))
            piece, points = piece.interpolating(function), points - piece.coefficients[0].size
            continue
        least = max(in_space.max() / BULK, RESOLVED / len(in_space))
        cells = factor.triangles.refined(in_space > least)
        index = factor.triangles.index(cells)
        points -= int(np.sum(index < 0)) * (TRIANGLE_DEGREE + 1) ** 2 * time_modes
        if cells is factor.triangles or points < 0:
            return piece
        coefficients = piece.coefficients[:, index]
        # Interpolation does not ask how cells are joined, so the new ones will do on their own.
        new = piece.mesh.with_factor(0, factor.on(cast(Triangulation, cells.only(index < 0))))
        values = Piece.zero(new, piece.modes).interpolating(function)
        coefficients[:, index < 0] = values.coefficients
        piece = Piece(piece.mesh.with_factor(0, factor.on(cells)), coefficients)
