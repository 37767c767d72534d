"""What the Gauss points of triangles may miss. All functions are watched but the switches that the
mesh follows."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.adaptive.doubt import Boxes, CellBounds, box_ends, rough_nodes, term_doubt, varying
from dualnn.adaptive.interface import Doubt
from dualnn.adaptive.terms import Term
from dualnn.adaptive.triangles.weak_form import TriangleForm
from dualnn.analysis.system import System
from dualnn.arrays import Array, grid_points
from dualnn.language.expressions import NORMAL, Where
from dualnn.language.intervals import Interval
from dualnn.polynomials.dubiner import collapsed, dubiner, on_edges, triangle_rule
from dualnn.polynomials.legendre import legendre

MARGIN = 0.1
"""Over a whole cell, a field or an axis may pass its range at the Gauss points by this share."""


@dataclass(frozen=True)
class TermDoubt(Doubt):
    """`densities` holds, for some terms, the mean error (cells of the term's place,)."""

    densities: dict[Term, Array]

    def values(self, form: TriangleForm) -> dict[Term, Array]:
        """A constant flux may have no effect at all, so that of a flux
        is tilted across its cell, with the same mean."""
        tilt = 1 + 6 * np.subtract(*triangle_rule(form.order)[0].T)
        return {
            term: density[:, None, None] * (tilt if term.axis in form.plane else np.ones(1))
            for term, density in self.densities.items()
        }


def quadrature_doubt(form: TriangleForm, base: Array) -> TermDoubt | None:
    """The doubt about a base state's residual, or None if the rule sees all terms."""
    densities, in_space, in_time = {}, np.zeros(len(form.mesh.cells)), 0.0
    for border, terms in form.terms.items():
        for term in () if form.is_inherited(border) else terms:
            expression, switches, nodes = _watched(form.system, term, form.mesh.degree + 1)
            if not nodes:
                continue
            found = term_doubt(form.system, expression, nodes, _Cells(form, base, term, switches))
            if found is not None:
                densities[term], shares = found
                np.add.at(in_space, form.places[border].cells, shares[:, 1:].sum(axis=1))
                in_time += shares[:, 0].sum()
    if not densities:
        return None
    return TermDoubt(
        [in_space / len(densities), 0.0 * form.mesh.cells.layers],
        in_time / len(densities),
        densities,
    )


@lru_cache(maxsize=1024)
def _watched(system: System, term: Term, order: int) -> tuple[Expr, dict[Symbol, Expr], list[Expr]]:
    """A term with a symbol for each switch that keeps its sign in a cell, those switches, and the
    nodes to watch."""
    problem, switches = system.problem, {}
    assert problem.region is not None
    plane, followed = problem.region.shapes.axes, problem.region.switches
    fixed = {*plane, *NORMAL, *problem.constants}

    def held(node: Expr) -> Expr:
        if not node.has(Where):
            return node
        parts = list(map(held, node.args))
        if isinstance(node, Where):
            switch = node.args[0]
            if switch in followed or (term.wall and switch.free_symbols <= fixed):
                parts[0] = sympy.Dummy()
                switches[parts[0]] = switch
        return node.func(*parts)

    expression = held(term.expression)
    axes = plane if term.side is not None else problem.axes
    nodes = rough_nodes(system, expression, axes, order)
    # The slices end where a function of time alone needs it.
    nodes = [n for n in nodes if system.is_live(varying(n)) or varying(n).has(*plane)]
    return expression, switches, nodes


class _Cells(CellBounds):
    """Those of a term's place, at a base state. Their directions are time and the two in space."""

    def __init__(
        self, form: TriangleForm, base: Array, term: Term, switches: dict[Symbol, Expr]
    ) -> None:
        self.form, self.base, self.term, self.place = form, base, term, form.places[term.border]
        self.time = None if form.mesh.clock is None else 0
        self.flat = 0 if term.side is not None or self.time is None else None
        self.volumes = self.place.weights.sum(axis=(1, 2))
        values = form.values(term.border, list(switches.values()), None)
        middle = self.place.weights.shape[2] // 2
        self.signs = {
            name: (own + 0 * self.place.weights)[:, 0, middle]
            for name, own in zip(switches, values, strict=True)
        }

    def _named(
        self, coordinates: list[Array], normals: list[Array] | None, state: Array
    ) -> dict[Expr, Array]:
        system = self.form.system
        values = dict(zip(system.problem.axes, coordinates, strict=True))
        values |= dict(zip(NORMAL, normals or (), strict=False))
        named = zip(system.variables, state, strict=False)
        return values | {name: own for name, own in named if self.term.expression.has(name)}

    def whole(self) -> dict[Expr, Interval]:
        is_live = self.form.system.is_live(self.term.expression)
        state = self.form.state(self.base, self.term.border) if is_live else np.zeros(0)
        bounds = {name: Interval(own, own) for name, own in self.signs.items()}
        for name, values in self._named(self.place.coordinates, self.place.normals, state).items():
            low, high = values.min(axis=(1, 2)), values.max(axis=(1, 2))
            bounds[name] = Interval(low - MARGIN * (high - low), high + MARGIN * (high - low))
        return bounds

    def boxes(self, chosen: Array) -> Boxes:
        form, mesh, place, side = self.form, self.form.mesh, self.place, self.term.side
        moments = box_ends(len(form.moments[0]))
        if self.flat is not None:
            moments = np.full(2, float(side[1] if side else 0))
        cells, line, normals = place.cells[chosen], box_ends(form.order), None
        shape: tuple[int, ...]
        if place.edges is None:
            unit, units = collapsed(grid_points([line, line])), [moments, line, line]
            points, shape = (
                mesh.cells.only(cells).mapped(unit).points,
                (len(cells), 1, len(line), len(line)),
            )
        else:
            unit, units = on_edges(line, place.edges[chosen]), [moments, line]
            rim, shape = (
                mesh.cells.rim(cells, place.edges[chosen], line),
                (len(cells), 1, len(line)),
            )
            points, normals = rim.points, [rim.normals[..., k].reshape(shape) for k in (0, 1)]
        times = np.interp(moments, [0, 1], mesh.span).reshape(1, -1, *[1] * (len(shape) - 2))
        coordinates = mesh.blank.by_axis([points[..., k].reshape(shape) for k in (0, 1)], times)
        state = np.zeros(0)
        if form.system.is_live(self.term.expression):
            state = legendre(moments, mesh.moments) @ (
                dubiner(unit, mesh.degree) @ self.base[:, cells]
            ).swapaxes(2, 3)
            state = state.reshape(len(state), len(cells), -1, *shape[2:])
        corners = self._named(coordinates, normals, state)
        # A derivative along a wall is held at its mean on each edge.
        for variable, name in enumerate(form.system.tangential, len(form.system.fields)):
            if self.term.expression.has(name):
                own = form.state(self.base, self.term.border)[variable, chosen]
                corners[name] = own.mean(axis=(1, 2), keepdims=True)
        corners |= {
            name: own[chosen].reshape(-1, *[1] * len(units)) for name, own in self.signs.items()
        }
        return Boxes(corners, units, slanted=True)
