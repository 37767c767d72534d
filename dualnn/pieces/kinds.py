"""Pieces of whichever kind suits a problem's domain."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.mesh.bisection import Bisection
from dualnn.mesh.coarse import CoarseMesh
from dualnn.mesh.discretisation import Discretisation
from dualnn.mesh.triangulation import Triangulation
from dualnn.pieces.piece import SAMPLE_POINTS, Function, Piece
from dualnn.pieces.tensor import TensorPiece
from dualnn.pieces.triangles import TrianglePiece

PIECES = (TensorPiece, TrianglePiece, Triangulation, Bisection, CoarseMesh)
"""The classes of which they are made."""


def from_state(state: dict[str, Any]) -> Piece:
    return (TrianglePiece if "coarse" in state else TensorPiece).from_state(state)


def piece_of(discretisation: Discretisation, modes: Array) -> Piece:
    """The fields with the coefficients (fields, modes in time, modes in space, cells)."""
    kind = TensorPiece if discretisation.mesh.is_rectilinear else TrianglePiece
    return kind.of_modes(discretisation, modes)


def zero_on(discretisation: Discretisation) -> Piece:
    """One field that is zero."""
    in_space = math.prod(discretisation.mode_counts)
    shape = 1, discretisation.time_modes, in_space, len(discretisation.mesh)
    return piece_of(discretisation, np.zeros(shape))


def modes_on(discretisation: Discretisation, piece: Piece) -> Array:
    """The inverse of `piece_of`, for a piece from any mesh or slice."""
    return (zero_on(discretisation) + piece).cell_modes(discretisation.time)


def blank(system: System, modes: int, edges: Sequence[Array] | None = None) -> Piece:
    """One field that is zero, on the coarsest cells that follow the domain and its data. Those of
    a box also end at any `edges` within it."""
    problem, box = system.problem, system.box
    if problem.region is not None:
        time = problem.time
        span = (0.0, 1.0) if time is None else (box.lower[time], box.upper[time])
        return TrianglePiece.zero(problem.region.mesh, (modes, modes), time, span)
    lines = []
    for axis, (low, high) in enumerate(zip(box.lower, box.upper, strict=True)):
        inner = *system.breaks[axis], *(edges[axis] if edges else ())
        lines.append(np.unique(np.clip([low, high, *inner], low, high)))
    return TensorPiece.zero(lines, [modes] * len(lines))


def sampled(
    system: System,
    function: Function,
    edges: Sequence[Array] | None = None,
    points: int = SAMPLE_POINTS,
) -> Piece:
    """A function resolved to round-off, or as `points` allow. A box's cells end at the `edges`."""
    return blank(system, 1, edges).resolving(function, points)
