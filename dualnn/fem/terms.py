"""The terms of a first-order system after integration by parts, before any space is chosen."""

from functools import lru_cache
from typing import NamedTuple

import sympy
from sympy import Expr

from dualnn.analysis.limits import from_inside
from dualnn.analysis.system import System
from dualnn.domain.boundary import BoundaryPart, normal_components


class Term(NamedTuple):
    """∫ expression × (test function `row`, differentiated along `axis` if there is one).

    A term that is `essential` is the miss of a given value. It takes the place of all others for
    the test functions whose values are fixed.
    """

    row: int
    expression: Expr
    axis: int | None = None
    essential: bool = False


Terms = dict[BoundaryPart | None, list[Term]]
"""Those in the cells, under None, and on each part of the boundary that has any."""


def is_slice_end(part: BoundaryPart | None, time: int | None) -> bool:
    return isinstance(part, tuple) and part[0] == time


@lru_cache(maxsize=32)
def system_terms(system: System, time: int | None, is_first: bool) -> Terms:
    """∫ (F·∇D + R D) − ∮ D F·n, with a row for each dual field D.

    At the end of a slice along `time`, the flux is the state's own. At the start of any but the
    first, it is that of the slice before.
    """
    terms: Terms = {}
    for part in None, *system.boundaries:
        # A boundary term of value zero stays: it is a condition, and a miss of it is an error.
        pairs = dict(system.lagrangian(part))
        if isinstance(part, tuple) and part[0] == time and (part[1] == 1 or not is_first):
            rows = [row for row, fluxes in enumerate(system.flux) if fluxes[part[0]] != 0]
            pairs = {(row, 0): (1 - 2 * part[1]) * system.flux[row][part[0]] for row in rows}
        if pairs:
            terms[part] = [
                Term(row, system.continued(expression), entry - 1 if entry else None)
                for (row, entry), expression in pairs.items()
            ]
    return terms


@lru_cache(maxsize=512)
def inward_flux(system: System, row: int, part: BoundaryPart) -> Expr:
    """−F·n of the state itself, as a limit from inside. A boundary term should equal it."""
    normal = normal_components(part).items()
    flux = -sympy.Add(*(component * system.flux[row][axis] for axis, component in normal))
    return from_inside(system.problem, flux, part)
