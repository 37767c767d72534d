"""What a checkpoint holds of a piece."""

from dataclasses import fields
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from dualnn.mesh.bisection import Bisection
from dualnn.mesh.coarse import CoarseMesh
from dualnn.mesh.curved import TriangleMesh, triangles_of
from dualnn.mesh.intervals import IntervalMesh, grid_mesh
from dualnn.mesh.product import Mesh
from dualnn.mesh.triangulation import Triangulation
from dualnn.pieces.piece import Piece

PIECES = (Piece, Mesh, IntervalMesh, TriangleMesh, Triangulation, Bisection, CoarseMesh)
"""The classes of which pieces are made."""


def state_of(piece: Piece) -> dict[str, Any]:
    """The `edges` are those of its intervals, by axis."""
    lines = [factor for factor in piece.mesh.factors if isinstance(factor, IntervalMesh)]
    shared = np.require(piece.coefficients, requirements=["C", "W"])  # a copy doubles the memory
    state: dict[str, Any] = {"coefficients": torch.from_numpy(shared)}
    state["edges"] = {line.axis: torch.tensor(line.edges) for line in lines}
    if not piece.mesh.is_rectilinear:
        cells = triangles_of(piece.mesh).triangles
        tree, state["coarse"] = cells.bisection, _stored(cells.coarse)
        arrays = {"coarse_cell": tree.coarse_cell, "path": tree.path, "layers": cells.layers}
        state |= {key: torch.tensor(array) for key, array in arrays.items()}
    return state


def from_state(state: dict[str, Any]) -> Piece:
    mesh = grid_mesh({axis: line.numpy() for axis, line in state["edges"].items()})
    if "coarse" in state:
        coarse = CoarseMesh(**{key: value.numpy() for key, value in state["coarse"].items()})
        bisection = Bisection(coarse, state["coarse_cell"].numpy(), state["path"].numpy())
        plane = tuple(axis for axis in range(3) if axis not in mesh.axes)[:2]
        mesh = mesh.times(TriangleMesh(Triangulation(bisection, state["layers"].numpy()), plane))
    return Piece(mesh, state["coefficients"].numpy())


@lru_cache(maxsize=4)
def _stored(coarse: CoarseMesh) -> dict[str, torch.Tensor]:
    """The same tensors for every slice, so that a checkpoint holds them once."""
    return {part.name: torch.tensor(getattr(coarse, part.name)) for part in fields(coarse)}
