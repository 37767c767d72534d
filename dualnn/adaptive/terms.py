"""The terms of the weak form, which are the same on any kind of mesh."""

from dataclasses import dataclass, replace
from functools import lru_cache

from sympy import Expr

from dualnn.analysis.system import System
from dualnn.domain.walls import Border, Wall
from dualnn.geometry.box import Side


@dataclass(frozen=True)
class Term:
    """∫ expression × (dual `equation`, differentiated along `axis`) over the cells or a border."""

    equation: int
    expression: Expr
    axis: int | None = None
    side: Side | None = None
    wall: Wall | None = None

    @property
    def border(self) -> Border | None:
        return self.wall or self.side


@lru_cache(maxsize=16)
def terms_of(system: System, time: int | None, is_first: bool) -> dict[Side | None, list[Term]]:
    """The terms in the cells, under None, and on each face that has any."""
    in_cells = [Term(i, source) for i, source in enumerate(system.source)]
    for i, row in enumerate(system.flux):
        in_cells += [Term(i, flux, axis) for axis, flux in enumerate(row)]
    terms: dict[Side | None, list[Term]] = {None: [t for t in in_cells if t.expression != 0]}
    for side, face in system.faces.items():
        axis, end = side
        fluxes = face.flux
        if axis == time and (end == 1 or not is_first):
            fluxes = {i: row[axis] for i, row in enumerate(system.flux) if row[axis] != 0}
        # A face term of value zero stays: it is a condition, and a miss of it is an error.
        if fluxes:
            terms[side] = [Term(i, flux, side=side) for i, flux in fluxes.items()]
    return {
        side: [replace(term, expression=system.continued(term.expression)) for term in own]
        for side, own in terms.items()
    }


@lru_cache(maxsize=16)
def wall_terms(system: System) -> dict[Wall, list[Term]]:
    """The terms on each wall that has any."""
    return {
        wall: [Term(i, system.continued(flux), wall=wall) for i, flux in face.flux.items()]
        for wall, face in system.walls.items()
        if face.flux
    }
