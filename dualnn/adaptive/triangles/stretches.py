"""How much larger a derivative field is taken to be in a small cell than in the whole region."""

from functools import lru_cache

import numpy as np

from dualnn.analysis.scaling import variation
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.mesh.triangles import Triangles

CELL_WAVES = 5.0
"""A derivative is taken to be at least this many times its field over the cell's thickness. Dual
fields then answer an error in the cell alone, and curved cells keep their indicators true."""
STEEPEST = 1e3
"""Beyond this many times the field over the region's size, it grows only as the square root. With
no growth, the matrices of tiny cells lose their sign; with all of it, their constants."""


@lru_cache(maxsize=16)
def _orders(system: System, plane: tuple[int, ...]) -> Array:
    """How many derivatives in space each primal field stands for, (primal,).

    A field that shares a flux with derivatives and has none of its own, as a pressure, is one too.
    """
    orders, differentiated = np.zeros(len(system.fields)), set()
    for index, (inner, axis) in system.definitions.items():
        orders[index] = max(orders[list(system.jacobian(inner))], default=0) + (axis in plane)
        differentiated |= set(system.jacobian(inner)) if axis in plane else set()
    for flux in (row[axis] for row in system.flux for axis in plane):
        for field in system.jacobian(flux).keys() - differentiated - system.definitions.keys():
            orders[field] = orders[list(system.jacobian(flux))].max()
    orders[list(system.problem.uniform.fields)] = 0
    return orders


def stretches(system: System, cells: Triangles, plane: list[int], scales: Array) -> Array:
    """The factors (primal, cells) on the fields' sizes, by which they suit each cell."""
    size = cells.roots.size
    natural = [
        scales[index] / (variation(system, inner, scales) or 1)
        for index, (inner, axis) in system.definitions.items()
        if axis in plane
    ]
    waves = CELL_WAVES * size / cells.thicknesses
    rates = np.minimum(waves, np.sqrt(STEEPEST * waves)) / size
    return (
        np.maximum(1, rates / max(natural, default=np.inf))
        ** _orders(system, tuple(plane))[:, None]
    )
