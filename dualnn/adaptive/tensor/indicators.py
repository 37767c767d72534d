"""Where the error of a base state lies, axis by axis."""

import numpy as np
from sympy import Expr

from dualnn.adaptive.interface import Indicators
from dualnn.adaptive.tensor.spaces import shapes
from dualnn.adaptive.tensor.weak_form import Term, WeakForm
from dualnn.geometry.polynomials import Array, analysis, contract, gauss, legendre
from dualnn.results.piecewise import Piece
from dualnn.system.scaling import TINY, natural_scales, variation

DECAY_TRUST = 0.75
"""The decay of the last modes is extrapolated to this power only, since it often slows."""
NEAR_END = 1e-9
"""How far inside a cell, as a share of its width, a term's value at its end is taken."""


def indicators(form: WeakForm, piece: Piece, correction: Piece, homogeneous: bool) -> Indicators:
    """For each axis, the squared error of each cell along it that is laid to its resolution.

    It is the dual correction's share in the modes that the axis lacks. That is a lower bound, and
    can miss most of an unresolved layer, so the decay of the modes and the jumps may raise it.
    """
    mesh, declared, count = form.mesh, form.system.declared, len(piece.edges)
    own, corrected = piece.first(declared).squares(), correction.squares()
    found = []
    for axis, modes in enumerate(mesh.modes):
        mode_axis = 1 + count + axis
        estimates = [
            _tails(np.moveaxis(own, mode_axis, -1), axis),
            _jumps(form, piece, axis, homogeneous),
        ]
        if axis != mesh.time:
            estimates.append(_per_cell(np.moveaxis(corrected, mode_axis, -1)[..., modes:], axis))
        if count == 1:
            estimates.append(_switches(form, piece))
        found.append(np.maximum.reduce(estimates))
    in_time = np.zeros(declared) if mesh.time is None else found[mesh.time][:, 0]
    return Indicators([found[axis] for axis in mesh.space], in_time)


def _per_cell(squares: Array, axis: int) -> Array:
    """(fields, *cells, …) summed to (fields, cells along the axis)."""
    return squares.sum(axis=tuple(k for k in range(1, squares.ndim) if k != axis + 1))


def _tails(squares: Array, axis: int) -> Array:
    """The squared error (fields, cells along the axis) that the decay of the modes implies.

    Modes are taken in pairs, since symmetry can make every other one vanish.
    """
    last, before = _per_cell(squares[..., -2:], axis), _per_cell(squares[..., -4:-2], axis)
    decay = np.minimum(1, last / np.maximum(before, TINY))
    return last * decay**DECAY_TRUST


def _jumps(form: WeakForm, piece: Piece, axis: int, homogeneous: bool) -> Array:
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
        ((field, slope),) = slopes.items()
        if field >= system.declared:
            continue
        squares[field] += _jumps_between_cells(form, piece.coefficients[field], axis)
        for end in ends:
            cell = 0 if end == 0 else -1
            for term in form.terms.get((axis, end), ()):
                if term.equation == equation:
                    squares[field, cell] += _missed_condition(form, base, term, slope, homogeneous)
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


def _missed_condition(
    form: WeakForm, base: Array, term: Term, slope: Expr, homogeneous: bool
) -> float:
    """The integral over a face of the squared amount by which a field misses a term's flux.

    `slope` is the flux's derivative by that field.
    """
    assert term.side is not None
    system, face, axis = form.system, form.places[term.side], term.side[0]
    own = form.state(base, term.side)
    given = form.inherited if form.is_inherited(term.side) else own
    flux, slopes = system.evaluate([system.flux[term.equation][axis], slope], face.coordinates, own)
    (imposed,) = system.evaluate([term.expression], face.coordinates, given)
    if homogeneous:
        imposed = imposed - system.evaluate([term.expression], face.coordinates, 0 * own)[0]
    missed = np.where(slopes != 0, (flux - imposed) / slopes, 0)
    if axis == form.mesh.time:  # what the mesh in space cannot hold is not time's fault
        projections = [basis @ analysis(*basis.shape) for basis in form.places[None].bases]
        projections[axis] = np.eye(1)
        missed = contract(missed, projections)
    return float(np.sum(missed**2 * np.abs(face.weights)))


def _switches(form: WeakForm, piece: Piece) -> Array:
    """On one axis, the squared error (declared, cells) from a switch that the solution trips.

    Between a cell's end and its first Gauss point, no rule sees it. It shows as a difference
    between a term's value at the end and the value that the Gauss points lead one to expect.
    """
    system = form.system
    relative = np.zeros(len(form.widths))
    if not system.linear:
        for term in form.terms[None]:
            if system.switches(term.expression):
                relative += _missed_at_ends(form, piece, term)
    return np.outer(piece.energy()[: system.declared], relative**2)


def _missed_at_ends(form: WeakForm, piece: Piece, term: Term) -> Array:
    """A term's integral (cells,) that the Gauss points may miss, relative to its row's flux."""
    system, (order,), (edges,) = form.system, form.mesh.orders, form.mesh.edges
    nodes, ends = gauss(order)[0], np.array([NEAR_END, 1 - NEAR_END])
    unit, flux = np.append(nodes, ends), system.flux[term.equation][0]
    points = edges[:-1, None] + form.widths * unit
    state = piece.coefficients @ legendre(unit, form.mesh.modes[0]).T
    values, fluxes = system.evaluate([term.expression, flux], [points], state)
    expected = values[:, :order] @ (legendre(ends, order) @ analysis(order, order)).T
    missed = np.abs(values[:, order:] - expected).sum(axis=1) * nodes[0] * form.widths[:, 0]
    scales = natural_scales(system, layers=False)
    size = max(scales.amplitude * variation(system, flux, scales.fields), np.abs(fluxes).max())
    if term.axis is not None:
        size *= system.box.lengths[0]
    return missed / size if size else np.zeros_like(missed)
