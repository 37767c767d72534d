"""Where the error of a solved base state lies: in which cells of each factor, or in time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from sympy import Expr

from dualnn.adaptive.guards.layers import ThinLayers, is_fast_inflow
from dualnn.analysis.limits import from_inside
from dualnn.analysis.relative import TINY
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart
from dualnn.fem.assembly import Quadrature
from dualnn.fem.basis import rule_weights
from dualnn.fem.fields import ModalFields
from dualnn.fem.terms import Term, inward_flux
from dualnn.mesh.reference import gauss_rule

DECAY_TRUST = 0.75
"""The decay of the last modes is extrapolated to this power only, since it often slows."""
FLAT = 0.5
"""The squares of a field's last modes fall by less than this where a layer is far too thin."""


@dataclass(frozen=True)
class Indicators:
    """Estimated squared L² errors of the declared fields.

    `space` has one array (declared, parts) for each direction of refinement, and `time` (declared,)
    is the share of a slice's resolution in time.
    """

    space: list[Array]
    time: Array

    @property
    def total(self) -> Array:
        """(declared,)"""
        return sum(parts.sum(axis=1) for parts in self.space) + self.time


def indicators(
    fields: ModalFields,
    correction: Array | None,
    pressures: Sequence[int] = (),
    is_homogeneous: bool = False,
) -> Indicators:
    """The dual `correction`, in the modes that the base state lacks, is a lower bound on the error.

    It can miss most of an unresolved layer, so the decay of the modes and the jumps may raise it.
    Where the conditions are `is_homogeneous`, their data are left out.
    """
    discretisation, declared = fields.discretisation, fields.system.declared
    mesh, space, layers = discretisation.mesh, [], ThinLayers(fields)
    squares = _squares(fields, fields.modes, discretisation.mode_counts)
    if correction is not None:
        counts = [len(part) for part in fields.basis.element("broken", 2)]
        correction = _squares(fields, correction[:declared], counts)
    for index, (factor, degree) in enumerate(
        zip(mesh.factors, discretisation.degrees, strict=True)
    ):
        by_mode, count = _by_mode(fields, squares, index), factor.simplex.mode_count
        last, before = _last_pairs(by_mode, *map(count, (degree - 4, degree - 2, degree)))
        errors = _tail(last, before)[:declared]
        if not is_homogeneous:
            errors = errors * layers.gains(index, (last > FLAT * before)[:declared]) ** 2
        for field in pressures if factor.simplex.dimension == 1 else ():
            lower = _last_pairs(by_mode[[field]], *map(count, (degree - 5, degree - 3, degree - 1)))
            errors[field] = np.maximum(errors[field], _tail(*lower)[0])
        errors = np.maximum(errors, mesh.reduced(index, _jumps(fields, index, is_homogeneous)))
        if correction is not None:
            errors = np.maximum(
                errors, _by_mode(fields, correction, index)[:, count(degree) :].sum(1)
            )
        found = [errors]
        if len(factor.parts) > 1:
            found = factor.by_direction(
                errors, fields.modes[:declared].transpose(0, 3, 2, 1), degree
            )
            found[0] += _pollution(fields, index, last, before)
        space += found
    if discretisation.time is None:
        return Indicators(space, np.zeros(declared))
    in_time = _in_time(fields, squares[:declared])
    if discretisation.is_marched:
        return Indicators(space, in_time)
    share = in_time / discretisation.parts[-1]
    return Indicators(discretisation.with_time_parts(space, share), np.zeros(declared))


def _squares(fields: ModalFields, modes: Array, counts: Sequence[int]) -> Array:
    """The squared L² norm of each mode, (fields, modes in time, *modes of each factor, cells)."""
    volumes = fields.basis.mesh.volumes * fields.discretisation.duration
    return (modes**2 * volumes).reshape(*modes.shape[:2], *counts, len(volumes))


def _by_mode(fields: ModalFields, squares: Array, index: int) -> Array:
    """Those squares, summed to (fields, modes of one factor, its cells)."""
    others = tuple(axis for axis in range(1, squares.ndim - 1) if axis != 2 + index)
    return fields.basis.mesh.reduced(index, squares.sum(axis=others))


def _last_pairs(squares: Array, first: int, middle: int, end: int) -> tuple[Array, Array]:
    """The sums over the last two degrees and over the two before, along the second axis. Degrees
    are taken in pairs, since symmetry can make every other one vanish."""
    return squares[:, middle:end].sum(axis=1), squares[:, first:middle].sum(axis=1)


def _tail(last: Array, before: Array) -> Array:
    """The squared error that the decay of the modes implies."""
    return last * np.minimum(1, last / np.maximum(before, TINY)) ** DECAY_TRUST


def _in_time(fields: ModalFields, squares: Array) -> Array:
    """The squared error (declared,) that the modes in time and the jump at the start imply."""
    time, modes = fields.form.time, fields.discretisation.time_modes
    assert time is not None
    by_mode = squares.reshape(len(squares), modes, -1).sum(axis=2)
    jumps, sole = np.zeros(len(squares)), _sole_fields(fields.system.origin, (time,))
    for term in fields.terms.get((time, 0), ()):
        if term.row in sole:
            jumps[sole[term.row]] += fields.initial_miss(term, sole[term.row])
    tails = _tail(*_last_pairs(by_mode, max(modes - 4, 0), modes - 2, modes))
    return np.maximum(tails, jumps * fields.discretisation.duration / (2 * modes + 1))


@lru_cache(maxsize=64)
def _sole_fields(system: System, axes: tuple[int, ...]) -> dict[int, int]:
    """By equation, the declared field that its fluxes along some axes hold alone, if any."""
    found = {}
    for row, fluxes in enumerate(system.flux):
        held = {field for axis in axes for field in system.jacobian(fluxes[axis])}
        if len(held) == 1 and min(held) < system.declared:
            found[row] = min(held)
    return found


def _jumps(fields: ModalFields, index: int, is_homogeneous: bool) -> Array:
    """The squared error (declared, cells) that jumps and missed conditions imply, on the facets of
    one factor.

    A layer too thin for a cell leaves its modes smooth, but shows as a jump at its facet. A field
    is continuous across a facet as far as a flux that holds it alone crosses that facet. A value
    that is missed at a fast inflow is carried along the whole axis.
    """
    mesh, degree = fields.basis.mesh, fields.basis.degrees[index]
    factor, means = mesh.factors[index], np.zeros((fields.system.declared, len(mesh)))
    # The squared norm of the first missing modes, if they have to make up the jump.
    share = factor.simplex.dimension / (2 * (degree + 1) + factor.simplex.dimension)
    sole = _sole_fields(fields.system.origin, factor.axes)
    if sole and fields.form.assembly.trial.is_broken and (factor.neighbours >= 0).any():
        for field, jumps in _between_cells(fields, index, sole):
            means[field] += jumps
    for part, terms in fields.terms.items():
        for term in (term for term in terms if term.row in sole and part in factor.facet_tags):
            for at in fields.form.assembly.quadratures(part):
                squares = (
                    _missed(fields, at, term, sole[term.row], factor.axes, is_homogeneous) ** 2
                )
                weights = np.multiply.outer(at.time.weights, rule_weights(at.patch.rules))
                squares = np.broadcast_to(squares * weights, at.shape).reshape(-1, at.shape[-1])
                if is_fast_inflow(fields.system.problem, part, sole[term.row]):
                    widths = factor.thicknesses[mesh.positions[index][at.patch.cells]]
                    squares = squares * factor.thicknesses.sum() / (share * widths)
                means[sole[term.row], at.patch.cells] += squares.sum(axis=0)
    return means * mesh.volumes * (fields.discretisation.duration * share)


def _between_cells(
    fields: ModalFields, index: int, sole: dict[int, int]
) -> Iterator[tuple[int, Array]]:
    """A field, and the mean squares (cells,) of half its jumps, summed over each cell's facets."""
    basis, factor = fields.basis, fields.basis.mesh.factors[index]
    facets = basis.facets(index)
    squares = {}
    for field in set(sole.values()):
        traces = np.array([patch.values(basis.modal, fields.modes[field]) for patch in facets])
        halves = (traces - fields.across_facets(index, traces)) / 2
        weighted = halves**2 * rule_weights(facets[0].rules)
        squares[field] = weighted.reshape(len(facets), -1, len(basis.mesh)).sum(axis=1)
    for row, field in sole.items():
        crossing = _crossing(fields, index, row, field) if len(factor.axes) > 1 else 1
        yield field, (squares[field] * crossing**2).sum(axis=0)


def _crossing(fields: ModalFields, index: int, row: int, field: int) -> Array:
    """The cosine (facets, cells) between the normal and the direction of an equation's flux."""
    system, mesh = fields.system, fields.basis.mesh
    factor, (coordinates, state) = mesh.factors[index], fields.samples
    entries = [system.flux[row][axis].diff(system.fields[field]) for axis in factor.axes]
    flow = np.nan_to_num([v + 0 * state[0] for v in system.evaluate(entries, coordinates, state)])
    flow = flow.mean(axis=2)
    flow /= np.maximum(np.linalg.norm(flow, axis=0), TINY)
    found = []
    for facet in range(len(factor.simplex.facets)):
        normals = factor.mapped(gauss_rule(factor.simplex, 1, facet), mesh.positions[index]).normals
        found.append(
            sum(normals[axis][0] * part for axis, part in zip(factor.axes, flow, strict=True))
        )
    return np.array(found)


@lru_cache(maxsize=512)
def _miss_of(
    system: System, term: Term, part: BoundaryPart, field: int, axes: tuple[int, ...]
) -> tuple[Expr, ...]:
    """The state's flux less the one imposed, followed by the flux's derivatives by its field."""
    flux = system.continued(inward_flux(system, term.row, part))
    entries = (
        system.continued(system.flux[term.row][axis]).diff(system.fields[field]) for axis in axes
    )
    return flux - term.expression, *(from_inside(system.problem, entry, part) for entry in entries)


def _missed(
    fields: ModalFields,
    at: Quadrature,
    term: Term,
    field: int,
    axes: tuple[int, ...],
    is_homogeneous: bool,
) -> Array:
    """The change in a field that a term's flux asks for, at the points of the boundary."""
    assert at.boundary is not None
    expressions = _miss_of(fields.system.origin, term, at.boundary, field, axes)
    state = fields.state(at, expressions)
    miss, *entries = fields.form.evaluate(at, expressions, state)
    if is_homogeneous:
        zero = [None if values is None else 0 * values for values in state]
        miss = miss - fields.form.evaluate(at, expressions[:1], zero)[0]
    speeds = np.sqrt(sum(entry**2 for entry in entries))
    return np.where((speeds > 0) & ~np.isnan(miss), miss / speeds, 0)


def _pollution(fields: ModalFields, index: int, last: Array, before: Array) -> Array:
    """The squared error (declared, cells) that the cells at singular corners cause everywhere.

    It is the product of the errors in the gradients of the solution and of its adjoint, which
    behaves as r^α there. The squares (primal, cells) of the last modes give the first.
    """
    system, factor = fields.system, fields.basis.mesh.factors[index]
    exponents, found = factor.corner_exponents, np.zeros((system.declared, len(factor)))
    size = min(np.ptp(factor.bounds, axis=0).max(), factor.volumes.sum() ** (1 / len(factor.axes)))
    resolved = factor.diameters / (size * (fields.basis.degrees[index] + 1) ** 2)
    for (field, axis), derivative in system.derivatives.items():
        if axis in factor.axes:
            decay = np.minimum(1, last[derivative] / np.maximum(before[derivative], TINY))
            found[field] += last[derivative] * decay**2
    return np.where(exponents < 1, size**2 * resolved ** (2 * exponents), 0) * found
