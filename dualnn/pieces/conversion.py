"""Between pieces and the core, which keeps time apart from the mesh and has the cells last."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from dualnn.arrays import Array, along
from dualnn.mesh.discretisation import Discretisation
from dualnn.mesh.intervals import IntervalMesh
from dualnn.mesh.product import Mesh
from dualnn.mesh.reference import Rule
from dualnn.pieces.piece import Piece, sampled_in


def piece_of(discretisation: Discretisation, modes: Array) -> Piece:
    """The fields with the coefficients (fields, modes in time, modes in space, cells)."""
    mesh, time = discretisation.mesh, discretisation.time
    grid = modes.reshape(*modes.shape[:2], *discretisation.mode_counts, 1, *mesh.shape)
    if time is not None:
        mesh = mesh.times(IntervalMesh(time, np.array(discretisation.span)))
    grid = grid.transpose(_order(mesh, time))
    return Piece(mesh, np.ascontiguousarray(grid[..., 0, 0] if time is None else grid))


def zero_on(discretisation: Discretisation) -> Piece:
    """One field that is zero."""
    in_space = math.prod(discretisation.mode_counts)
    shape = 1, discretisation.time_modes, in_space, len(discretisation.mesh)
    return piece_of(discretisation, np.zeros(shape))


def modes_on(discretisation: Discretisation, piece: Piece) -> Array:
    """The inverse of `piece_of`, for a piece from any mesh or slice."""
    time, piece = discretisation.time, zero_on(discretisation).projecting(piece)
    grid = piece.coefficients[..., None, None] if time is None else piece.coefficients
    grid = np.array(grid.transpose(np.argsort(_order(piece.mesh, time))), order="C")
    return grid.reshape(*grid.shape[:2], -1, len(piece.mesh))


def _order(mesh: Mesh, time: int | None) -> tuple[int, ...]:
    return _transposition(len(mesh.factors), None if time is None else mesh.factor_of(time))


@cache
def _transposition(factors: int, time: int | None) -> tuple[int, ...]:
    """From (fields, modes in time, *modes, 1, *cells) to the order of a piece, whose factor `time`
    is time. Without it, its two axes come last."""
    count = factors if time is None else factors - 1
    modes, cells = list(range(2, 2 + count)), list(range(3 + count, 3 + 2 * count))
    if time is None:
        return 0, *cells, *modes, 1, 2 + count
    modes.insert(time, 1)
    cells.insert(time, 2 + count)
    return 0, *cells, *modes


def cells_of(piece: Piece, like: Discretisation) -> Discretisation:
    """A piece's cells, degrees and span, with the axes and the tags of another discretisation."""
    factors, degrees = [], []
    for factor in like.mesh.factors:
        index = piece.mesh.factor_of(factor.axes[0])
        factors.append(factor.with_cells_of(piece.mesh.factors[index]))
        degrees.append(piece.orders[index] - 1)
    found = replace(like, mesh=Mesh(tuple(factors)), degrees=tuple(degrees))
    if like.time is None:
        return found
    start, end = piece.edges[like.time][[0, -1]].tolist()
    return replace(found, time_modes=piece.modes[like.time], span=(start, end))


def at_instant(piece: Piece, time: int, instant: float, mesh: Mesh, rules: Sequence[Rule]) -> Array:
    """A piece's values (fields, *points of each rule, cells) in any mesh of its space."""
    frozen, found = (IntervalMesh(time, np.full(2, instant)), np.zeros((1, 1))), piece.coefficients
    for target, unit in frozen, *zip(mesh.factors, (rule.points for rule in rules), strict=True):
        index = piece.mesh.factor_of(target.axes[0])
        found = sampled_in(found, index, piece.mesh.factors[index], target, unit)
    found = found.reshape(len(found), len(mesh), *(len(rule.points) for rule in rules))
    return np.moveaxis(found, 1, -1)


def flipped(pieces: Sequence[Piece], axis: int) -> tuple[Piece, ...]:
    """The slices of some fields, in the negated coordinate along the axis that they follow."""
    found = []
    for piece in reversed(pieces):
        index = piece.mesh.factor_of(axis)
        mesh = piece.mesh.with_factor(index, IntervalMesh(axis, 0.0 - piece.edges[axis][::-1]))
        parity = np.diag((-1.0) ** np.arange(piece.orders[index]))
        modes = along(np.flip(piece.coefficients, 1 + index), parity, 1 + len(piece.orders) + index)
        found.append(Piece(mesh, np.ascontiguousarray(modes)))
    return tuple(found)
