"""How large the dual scheme expects each primal field to be in each cell. That sets its weights."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dualnn.analysis.scaling import SCALE_BASE, variation
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.fem.form import Form
from dualnn.language.expressions import rough_along
from dualnn.mesh.product import Mesh

CELL_WAVES = 5.0
"""In a curved cell, a derivative is expected to be at least as large as that of a wave with so many
radians across the cell. The dual fields then answer an error in that cell alone, which keeps the
indicators true."""
STEEPEST = 1e3
"""Beyond so many radians across the whole region, that size grows only as the square root. With no
growth, the matrices of thin cells lose their sign; with all of it, their constants."""
SMALL_CELL = 0.03
"""Below this share of the region, all sizes shrink with a cell, so that the gradient keeps its
weight. With a lower one, r^(-α) at a re-entrant corner would pass for a solution (Kondratiev)."""
MILD_CONTRAST = 1e3
"""Between materials that differ by less, equal weights lose no digits that matter."""


class _Material(NamedTuple):
    """The `factor` of a derivative's coefficient that may jump in space, and the declared fields
    that a law without fluxes makes `proportional` to it, as q = −k u_x does."""

    factor: Expr
    proportional: list[int]


def sizes_in_cells(form: Form, scales: Array) -> Array:
    """(fields, cells), from the primal fields' `scales` in the whole domain."""
    mesh = form.basis.mesh
    growth = _growth_in_cells(form.system, mesh, scales)
    for field, (factor, proportional) in _materials(form.system.origin).items():
        values = np.broadcast_to(form.evaluate(form.volume, [factor])[0], form.volume.shape)
        sizes = np.abs(values).reshape(-1, len(mesh)).mean(axis=0)
        if sizes.max() > MILD_CONTRAST * sizes.min() > 0:
            shares = _gradient_shares(sizes, mesh)
            growth[field] *= _rounded(shares)
            growth[proportional] = _rounded(sizes * shares / sizes.max())
    return scales[:, None] * growth


@lru_cache(maxsize=16)
def _materials(system: System) -> dict[int, _Material]:
    """By derivative field. Its coefficient in a flux goes before one in a source."""
    found, space = {}, system.problem.scope.space
    entries = sorted(system.lagrangian(None, 1).items(), key=lambda entry: entry[0][1])
    for (row, in_flux, field), entry in entries:
        if field >= system.declared and (in_flux or row < system.declared):
            data = [f for f in sympy.Mul.make_args(entry) if not system.depends_on_fields(f)]
            factor = sympy.Mul(*(f for f in data if any(rough_along(f, x) for x in space)))
            in_law = [] if any(system.flux[row]) else list(system.jacobian(system.source[row]))
            found[field] = _Material(factor, [k for k in in_law if k < system.declared])
    return {field: material for field, material in found.items() if material.factor != 1}


def _gradient_shares(coefficients: Array, mesh: Mesh) -> Array:
    """The share of its size that a gradient keeps in each cell, if the energy is spread evenly.

    The normal equations square a contrast. With these weights they have it about once, whether the
    better conductor floats or carries the flux. Curved cells need CELL_WAVES, so on triangles the
    commonest material stays as it is.
    """
    least = coefficients.min()
    if not mesh.is_rectilinear:
        usual = np.quantile(coefficients, 0.5, weights=mesh.volumes, method="inverted_cdf")
        least = MILD_CONTRAST * usual
    return np.sqrt(np.minimum(least / coefficients, 1))


def _rounded(shares: Array) -> Array:
    """So that like cells still share their matrices."""
    return SCALE_BASE ** np.round(np.log(shares) / np.log(SCALE_BASE))


def _growth_in_cells(system: System, mesh: Mesh, scales: Array) -> Array:
    """How much larger each primal field is expected to be in each cell than in the whole region,
    (fields, cells)."""
    growth = np.ones((len(scales), len(mesh)))
    for factor, position in zip(mesh.factors, mesh.positions, strict=True):
        if factor.simplex.dimension == 1:
            continue
        natural = [
            scales[index] / (variation(system, inner, scales) or 1)
            for index, (inner, axis) in system.definitions.items()
            if axis in factor.axes
        ]
        size = np.ptp(factor.bounds, axis=0).max()
        radians = CELL_WAVES * size / factor.thicknesses[position]
        smallness = np.maximum(1, SMALL_CELL * size / factor.diameters[position])
        numbers = np.minimum(radians, np.sqrt(STEEPEST * smallness * radians)) / size
        ratios = np.maximum(1, numbers / max(natural, default=np.inf))
        growth *= ratios ** _derivative_orders(system.origin, factor.axes)[:, None] / smallness
    return growth


@lru_cache(maxsize=16)
def _derivative_orders(system: System, axes: tuple[int, ...]) -> Array:
    """How many derivatives along some axes each primal field stands for, (primal,).

    A field that shares a flux with derivatives and has none of its own, as a pressure, is one too.
    """
    orders, differentiated = np.zeros(len(system.fields)), set()
    for index, (inner, axis) in system.definitions.items():
        orders[index] = max(orders[list(system.jacobian(inner))], default=0) + (axis in axes)
        differentiated |= set(system.jacobian(inner)) if axis in axes else set()
    for flux in (row[axis] for row in system.flux for axis in axes):
        for field in system.jacobian(flux).keys() - differentiated - system.definitions.keys():
            orders[field] = orders[list(system.jacobian(flux))].max()
    orders[list(system.problem.uniform.fields)] = 0
    return orders
