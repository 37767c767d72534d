"""Where the error of a base state lies, axis by axis."""

import numpy as np

from dualnn.adaptive.interface import Indicators
from dualnn.adaptive.marking import tail_error
from dualnn.adaptive.tensor.mesh import TensorMesh
from dualnn.adaptive.tensor.spaces import shapes
from dualnn.adaptive.tensor.weak_form import WeakForm
from dualnn.arrays import Array
from dualnn.pieces.tensor import TensorPiece


def indicators(
    form: WeakForm, piece: TensorPiece, correction: TensorPiece | None, homogeneous: bool
) -> Indicators:
    """For each axis, the squared error of each cell along it that is laid to its resolution.

    It is the dual correction's share in the modes that the axis lacks. That is a lower bound, and
    can miss most of an unresolved layer, so the decay of the modes and the jumps may raise it.
    """
    mesh, declared, count = form.mesh, form.system.declared, len(piece.edges)
    own = piece.first(declared).squares()
    corrected = None if correction is None else correction.first(declared).squares()
    found = []
    for axis, modes in enumerate(mesh.modes):
        mode_axis = 1 + count + axis
        estimates = [
            _tails(np.moveaxis(own, mode_axis, -1), axis),
            _jumps(form, piece, axis, homogeneous),
        ]
        if axis != mesh.time and corrected is not None:
            estimates.append(_per_cell(np.moveaxis(corrected, mode_axis, -1)[..., modes:], axis))
        found.append(np.maximum.reduce(estimates))
    in_time = np.zeros(declared) if mesh.time is None else found[mesh.time][:, 0]
    return Indicators([found[axis] for axis in mesh.space], in_time)


def with_lower_tails(
    found: Indicators, piece: TensorPiece, mesh: TensorMesh, field: int
) -> Indicators:
    """For a field that lacks the last mode in space, so that its last pair is an earlier one."""
    squares = TensorPiece(piece.edges, piece.coefficients[[field]]).squares()
    space = [own.copy() for own in found.space]
    for own, axis in zip(space, mesh.space, strict=True):
        modes = np.moveaxis(squares, 1 + len(piece.edges) + axis, -1)[..., :-1]
        own[field] = np.maximum(own[field], _tails(modes, axis)[0])
    return Indicators(space, found.time)


def _per_cell(squares: Array, axis: int) -> Array:
    """(fields, *cells, …) summed to (fields, cells along the axis)."""
    return squares.sum(axis=tuple(k for k in range(1, squares.ndim) if k != axis + 1))


def _tails(squares: Array, axis: int) -> Array:
    """The squared error (fields, cells along the axis) that the decay of the modes implies.

    Modes are taken in pairs, since symmetry can make every other one vanish.
    """
    last, before = _per_cell(squares[..., -2:], axis), _per_cell(squares[..., -4:-2], axis)
    return tail_error(last, before)


def _jumps(form: WeakForm, piece: TensorPiece, axis: int, homogeneous: bool) -> Array:
    """The squared error (declared, cells along the axis) that jumps and missed conditions imply.

    A layer too thin for a cell leaves its modes smooth, but shows as a jump at its face. A field
    is continuous along an axis if some flux along it holds that field alone.
    """
    system, mesh = form.system, form.mesh
    squares = np.zeros((system.declared, mesh.cells[axis]))
    base = piece.coefficients.reshape(len(system.fields), -1, *mesh.modes)
    # The end of a slice has no condition to miss.
    ends = (0,) if axis == mesh.time else (0, 1)
    for equation, row in enumerate(system.flux):
        slopes = system.jacobian(row[axis])
        if len(slopes) != 1:
            continue
        (field,) = slopes
        if field >= system.declared:
            continue
        squares[field] += _jumps_between_cells(form, piece.coefficients[field], axis)
        for end in ends:
            cell = 0 if end == 0 else -1
            for term in form.terms.get((axis, end), ()):
                if term.equation == equation:
                    squares[field, cell] += form.missed(base, term, field, homogeneous)
    # The squared norm of the first missing mode, if that has to make up the jump.
    return squares * np.diff(mesh.edges[axis]) / (2 * mesh.modes[axis] + 1)


def _jumps_between_cells(form: WeakForm, coefficients: Array, axis: int) -> Array:
    """The integrals of a field's squared jumps, half of each jump laid to the cell on either side.

    `coefficients` are (*cells, *modes), and the result is (cells along the axis,).
    """
    mesh, count, periodic = form.mesh, len(form.mesh.edges), axis in form.system.periodic
    if mesh.cells[axis] == 1 and not periodic:
        return np.zeros(1)
    at_ends = shapes(mesh.modes[axis], mesh.orders[axis], False).ends
    values = np.moveaxis(coefficients, count + axis, -1) @ at_ends.T
    jumps = np.roll(values[..., 0], -1, axis) - values[..., 1]
    areas = form.widths.prod(axis=1) / form.widths[:, axis]
    squares = jumps**2 * areas.reshape(*mesh.cells, *[1] * (count - 1))
    after = _per_cell(squares[None], axis)[0]
    if not periodic:
        after[-1] = 0
    return (after + np.roll(after, 1)) / 4
