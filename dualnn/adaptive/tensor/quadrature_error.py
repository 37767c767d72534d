"""What the Gauss points of a tensor mesh may miss.

A first mesh sees every function of a single axis. Only those of several axes, or of the fields, are
watched.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
from sympy import Expr

from dualnn.adaptive.doubt import (
    NEAR_END,
    Boxes,
    CellBounds,
    box_ends,
    rough_nodes,
    term_doubt,
    varying,
)
from dualnn.adaptive.interface import Doubt
from dualnn.adaptive.tensor.weak_form import WeakForm
from dualnn.adaptive.terms import Term
from dualnn.analysis.system import System
from dualnn.arrays import Array, contract
from dualnn.domain.breaks import sole_axis
from dualnn.geometry.box import Side
from dualnn.language.intervals import Interval
from dualnn.polynomials.legendre import gauss, legendre


@dataclass(frozen=True)
class TermDoubt(Doubt):
    """`densities` holds, for some terms, the mean error (cells of the term's place,)."""

    densities: dict[Term, Array]

    def values(self, form: WeakForm) -> dict[Term, Array]:
        """A constant flux may have no effect at all, so that of a flux
        is tilted across its cell, as far as one at a point would be, and with the same mean."""
        values, count = {}, len(form.mesh.edges)
        for term, density in self.densities.items():
            values[term] = density.reshape(-1, *[1] * count)
            if term.axis is not None:
                tilt = 6 * gauss(form.mesh.orders[term.axis])[0] - 2
                values[term] = values[term] * tilt.reshape(-1, *[1] * (count - 1 - term.axis))
        return values


def quadrature_doubt(form: WeakForm, base: Array) -> TermDoubt | None:
    """The doubt about a base state's residual, or None if the rule sees all terms."""
    mesh, densities = form.mesh, {}
    shares = np.zeros((len(form.widths), len(mesh.edges)))
    for side, terms in form.terms.items():
        for term in () if form.is_inherited(side) else terms:
            nodes = _watched(form.system, term.expression, side, min(mesh.modes))
            found = (
                term_doubt(form.system, term.expression, nodes, _Cells(form, base, term))
                if nodes
                else None
            )
            if found is not None:
                densities[term], own = found
                shares[form.places[side].cells] += own
    if not densities:
        return None
    shares = (shares / len(densities)).reshape(*mesh.cells, -1)
    by_axis = [
        np.moveaxis(shares[..., axis], axis, 0).reshape(count, -1).sum(axis=1)
        for axis, count in enumerate(mesh.cells)
    ]
    in_time = 0.0 if mesh.time is None else float(by_axis[mesh.time][0])
    return TermDoubt([by_axis[axis] for axis in mesh.space], in_time, densities)


@lru_cache(maxsize=1024)
def _watched(system: System, expression: Expr, side: Side | None, order: int) -> tuple[Expr, ...]:
    """The nodes that may hide something which no first mesh has seen."""
    problem, fixed = system.problem, None if side is None else side[0]
    axes = [axis for index, axis in enumerate(problem.axes) if index != fixed]
    nodes = rough_nodes(system, expression, axes, order)
    return tuple(
        node
        for node in nodes
        if sole_axis(problem.box, problem.values, varying(node), fixed) is None
    )


class _Cells(CellBounds):
    """Those of a term's place, at a base state."""

    def __init__(self, form: WeakForm, base: Array, term: Term) -> None:
        self.form, self.side, self.time = form, term.side, form.mesh.time
        self.flat = None if term.side is None else term.side[0]
        place = form.places[term.side]
        self.cells = np.arange(len(form.widths))[place.cells]
        self.volumes = np.abs(place.weights).reshape(len(self.cells), -1).sum(axis=1)
        fields = zip(form.system.fields, base, strict=True)
        self.fields = {field: own for field, own in fields if term.expression.has(field)}

    def whole(self) -> dict[Expr, Interval]:
        form, mesh, cells, bounds = self.form, self.form.mesh, self.cells, {}
        for axis, name in enumerate(form.system.problem.axes):
            low = mesh.edges[axis][form.position[axis, cells]]
            unit = (NEAR_END, 1 - NEAR_END)
            if self.side is not None and self.side[0] == axis:
                unit = (self.side[1], self.side[1])
            bounds[name] = Interval(*(low + end * form.widths[cells, axis] for end in unit))
        peaks = reduce(
            np.multiply.outer, [np.sqrt(2 * np.arange(n) + 1) for n in mesh.modes]
        ).ravel()
        for field, coefficients in self.fields.items():
            modes = coefficients[cells].reshape(len(cells), -1)
            reach = np.abs(modes[:, 1:]) @ peaks[1:]
            bounds[field] = Interval(modes[:, 0] - reach, modes[:, 0] + reach)
        return bounds

    def boxes(self, chosen: Array) -> Boxes:
        form, mesh, cells = self.form, self.form.mesh, self.cells[chosen]
        units, corners = list(map(box_ends, mesh.orders)), {}
        if self.side is not None:
            units[self.side[0]] = np.full(2, float(self.side[1]))
        for axis, unit in enumerate(units):
            ends = mesh.edges[axis][form.position[axis, cells] + [[0], [1]]]
            line = np.outer(ends[0], 1 - unit) + np.outer(ends[1], unit)
            shape = [len(unit) if k == axis else 1 for k in range(len(units))]
            corners[form.system.problem.axes[axis]] = line.reshape(-1, *shape)
        bases = list(map(legendre, units, mesh.modes))
        corners |= {field: contract(own[cells], bases) for field, own in self.fields.items()}
        return Boxes(corners, units)
