"""Where the error of a base state lies, axis by axis."""

import numpy as np

from dualnn.dual.mesh import shapes
from dualnn.dual.piecewise import contract
from dualnn.problem.box import Array, analysis, gauss, legendre
from dualnn.problem.scaling import natural_scales, variation
from dualnn.solvers.slab import Slab


def indicators(slab: Slab) -> list[Array]:
    """For each axis, the squared error (declared, cells along the axis) laid to its resolution.

    It is the dual correction's share in the modes that the axis lacks. That is a lower bound, and
    can miss most of an unresolved layer, so the decay of the modes and the jumps may raise it.
    """
    declared = slab.form.system.declared
    base = slab.piece.first(declared).squares()
    correction, count, found = slab.correction.squares(), len(slab.piece.edges), []
    for axis, modes in enumerate(slab.piece.modes):
        share = np.maximum(
            _tails(np.moveaxis(base, 1 + count + axis, -1), axis), _jumps(slab, axis)
        )
        if axis != slab.form.mesh.time:
            beyond = np.moveaxis(correction, 1 + count + axis, -1)[..., modes:]
            share = np.maximum(share, _per_cell(beyond, axis))
        found.append(np.maximum(share, _switches(slab)) if count == 1 else share)
    return found


def _per_cell(squares: Array, axis: int) -> Array:
    return squares.sum(axis=tuple(k for k in range(1, squares.ndim) if k != axis + 1))


def _tails(squares: Array, axis: int) -> Array:
    """The squared error (fields, cells along the axis) that the decay of the modes implies."""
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
    place = form.places[None]
    for equation, row in enumerate(system.flux):
        slopes = system.jacobian(row[axis])
        if len(slopes) != 1 or (field := next(iter(slopes))) >= system.declared:
            continue
        if mesh.cells[axis] > 1 or axis in system.periodic:
            ends = np.moveaxis(piece.coefficients[field], count + axis, -1)
            ends = ends @ shapes(mesh.modes[axis], mesh.orders[axis], False).ends.T
            areas = form.widths.prod(axis=1) / form.widths[:, axis]
            steps = np.roll(ends[..., 0], -1, axis) - ends[..., 1]
            squares = steps**2 * areas.reshape(*mesh.cells, *[1] * (count - 1))
            after = _per_cell(squares[None], axis)[0]
            after[-1] *= axis in system.periodic
            result[field] += (after + np.roll(after, 1)) / 4
        # The end of a slice has no condition to miss.
        for side in [(axis, 0), (axis, 1)][: 1 + (axis != mesh.time)]:
            for term in (term for term in form.terms.get(side, ()) if term.equation == equation):
                face, own = form.places[side], form.state(base, side)
                given = form.inherited if form.is_inherited(side) else own
                flux, slope = system.evaluate([row[axis], slopes[field]], face.coordinates, own)
                imposed = system.evaluate([term.expression], face.coordinates, given)[0]
                if slab.probe:  # its conditions have no data
                    imposed = (
                        imposed - system.evaluate([term.expression], face.coordinates, 0 * own)[0]
                    )
                missed = np.where(slope != 0, (flux - imposed) / slope, 0)
                if axis == mesh.time:  # what the mesh in space cannot hold is not time's fault
                    keep = [
                        np.eye(1) if k == axis else basis @ analysis(*basis.shape)
                        for k, basis in enumerate(place.bases)
                    ]
                    missed = contract(missed, keep)
                result[field, -side[1]] += np.sum(missed**2 * np.abs(face.weights))
    return result * widths / (2 * mesh.modes[axis] + 1)


def _switches(slab: Slab) -> Array:
    """On one axis, the squared error (declared, cells) from a switch that the solution trips.

    Between a cell's end and its first Gauss point, no rule sees it. It shows as a difference
    between a term's value at the end and the value that the Gauss points lead one to expect.
    """
    form, system = slab.form, slab.form.system
    missed, (order,), (edges,) = np.zeros(len(form.widths)), form.mesh.orders, form.mesh.edges
    for term in (
        term for term in form.terms[None] if not system.linear and system.switches(term.expression)
    ):
        unit = np.append(gauss(order)[0], [1e-9, 1 - 1e-9])
        points = edges[:-1, None] + form.widths * unit
        state = slab.piece.coefficients @ legendre(unit, form.mesh.modes[0]).T
        values, flux = system.evaluate(
            [term.expression, system.flux[term.equation][0]], [points], state
        )
        expected = values[:, :-2] @ (legendre(unit[-2:], order) @ analysis(order, order)).T
        sliver = np.abs(values[:, -2:] - expected).sum(axis=1) * unit[0] * form.widths[:, 0]
        scales = natural_scales(system, layers=False)
        size = scales.amplitude * variation(system, system.flux[term.equation][0], scales.fields)
        size = max(size, np.abs(flux).max()) * (1 if term.axis is None else system.box.lengths[0])
        missed += sliver / size if size else 0
    return np.outer(slab.piece.energy()[: system.declared], missed**2)
