"""Where the error of a base state lies, axis by axis."""

import numpy as np

from dualnn.dual.piecewise import Piece, analysis, contract, legendre
from dualnn.problem.box import Array
from dualnn.solvers.slab import Slab


def indicators(slab: Slab) -> list[Array]:
    """For each axis, the squared error (declared, cells along the axis) laid to its resolution."""
    declared, axes = slab.form.system.declared, range(len(slab.piece.edges))
    return [np.maximum(_tails(slab.piece, j)[:declared], _jumps(slab, j)) for j in axes]


def _per_cell(squares: Array, axis: int) -> Array:
    return squares.sum(axis=tuple(k for k in range(1, squares.ndim) if k != axis + 1))


def _tails(piece: Piece, axis: int) -> Array:
    """The squared error (fields, cells along the axis) that the decay of the modes implies."""
    squares = np.moveaxis(piece.squares(), 1 + len(piece.edges) + axis, -1)
    top, lower = _per_cell(squares[..., -2:], axis), _per_cell(squares[..., -4:-2], axis)
    return top * np.minimum(1, top / np.maximum(lower, 1e-300)) ** 0.75


def _jumps(slab: Slab, axis: int) -> Array:
    """The squared error (declared, cells along the axis) that jumps and missed conditions imply.

    A layer too thin for a cell leaves its modes smooth, but shows as a jump at its face.
    """
    form, piece = slab.form, slab.piece
    system, mesh, count = form.system, form.mesh, len(piece.edges)
    result = np.zeros((system.declared, mesh.cells[axis]))
    base = piece.coefficients.reshape(len(system.fields), -1, *mesh.modes)
    widths = np.diff(mesh.edges[axis])
    ends = (
        np.moveaxis(piece.coefficients, 1 + count + axis, -1)
        @ legendre(np.arange(2.0), mesh.modes[axis]).T
    )
    areas = (form.widths.prod(axis=1) / form.widths[:, axis]).reshape(
        *mesh.cells, *[1] * (count - 1)
    )
    for equation, row in enumerate(system.flux):
        slopes = system.jacobian(row[axis])
        if len(slopes) != 1 or (field := next(iter(slopes))) >= system.declared:
            continue
        steps = np.roll(ends[field, ..., 0], -1, axis) - ends[field, ..., 1]
        after = _per_cell((steps**2 * areas)[None], axis)[0]
        after[-1] *= axis in system.periodic
        result[field] += (after + np.roll(after, 1)) / 4
        for term in form.terms:
            if term.equation == equation and term.side is not None and term.side[0] == axis:
                coordinates, weights = form.place(term.side)
                own = form.state(base, term.side)
                given = form.inherited if form.is_inherited(term) else own
                assert given is not None
                flux, slope = system.evaluate([row[axis], slopes[field]], coordinates, list(own))
                imposed = system.evaluate([term.expression], coordinates, list(given))[0]
                if slab.probe:  # its conditions have no data
                    imposed = (
                        imposed - system.evaluate([term.expression], coordinates, list(0 * own))[0]
                    )
                missed = np.where(slope != 0, (flux - imposed) / slope, 0)
                if axis == mesh.time:  # what the mesh in space cannot hold is not time's fault
                    keep = [
                        np.eye(1) if k == axis else basis @ analysis(*basis.shape)
                        for k, basis in enumerate(form.base_matrices(None))
                    ]
                    missed = contract(missed, keep)
                result[field, -term.side[1]] += np.sum(missed**2 * np.abs(weights))
    return result * widths / (2 * mesh.modes[axis] + 1)
