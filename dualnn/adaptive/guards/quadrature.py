"""The error that the Gauss rules may make in a residual, where a function hides between its points.

A first mesh sees every function of one interval's axis or of time alone, and its cells follow the
switches of its tags. All other functions are watched.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.adaptive.guards.enclosures import Boxes, hidden_error, rough_nodes, varying
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.domain.breaks import sole_axis
from dualnn.fem.assembly import Quadrature
from dualnn.fem.basis import Patch
from dualnn.fem.fields import ModalFields
from dualnn.fem.form import Form
from dualnn.fem.terms import Term
from dualnn.fem.time_basis import time_rule_at
from dualnn.language.expressions import NORMAL, Where
from dualnn.mesh.reference import grid_rule
from dualnn.polynomials.legendre import gauss

NEAR_END = 1e-9
"""A cell's boxes end this share of its width inside it, which leaves out a jump on its facet."""


class _TermError(NamedTuple):
    """The `means` (cells,) of a term's error in the cells of one of its boundary's patches."""

    boundary: BoundaryPart | None
    patch: int
    term: Term
    means: Array


@dataclass(frozen=True)
class QuadratureError:
    """The errors of some terms. Their shares of the blame add up to 1, and fall to each
    direction's parts in `space`, and to `time`."""

    terms: list[_TermError]
    space: list[Array]
    time: float

    def load(self, form: Form) -> Array:
        """The error as a residual, on any form with the same cells."""
        values = []
        for boundary, patch, term, means in self.terms:
            at = form.assembly.quadratures(boundary)[patch]
            values.append((at, term, _tilt(form, at, term.axis) * means))
        return form.integral(values)


def _tilt(form: Form, at: Quadrature, axis: int | None) -> Array:
    """A constant flux may have no effect at all. So the error of a flux is tilted across its cell,
    as far as one at a point would be, and with the same mean."""
    shape, tilt = [1] * len(at.shape), np.ones(1)
    if axis is not None and axis == form.time:
        shape[0], tilt = -1, 6 * at.time.points - 2
    for index, (factor, rule) in enumerate(
        zip(form.basis.mesh.factors, at.patch.rules, strict=True)
    ):
        if axis in factor.axes:
            across = rule.points[:, 0] - (rule.points[:, 1] if len(factor.axes) > 1 else 0.5)
            shape[1 + index], tilt = -1, 1 + 6 * across
    return tilt.reshape(shape)


def quadrature_error(fields: ModalFields) -> QuadratureError | None:
    """That at a base state, or None if the rules see all terms."""
    mesh, errors = fields.basis.mesh, []
    blame, in_time = np.zeros((len(mesh.factors), len(mesh))), 0.0
    for error, at, shares in _term_errors(fields):
        errors.append(error)
        directions = [index for index, rule in enumerate(at.patch.rules) for _ in rule.shape]
        in_time += shares[:, : shares.shape[1] - len(directions)].sum()
        for index, share in zip(reversed(directions), shares.T[::-1], strict=False):
            blame[index, at.patch.cells] += share
    if not errors:
        return None
    by_factor = [mesh.reduced(index, cells / len(errors)) for index, cells in enumerate(blame)]
    return QuadratureError(errors, fields.discretisation.in_cells(by_factor), in_time / len(errors))


def _term_errors(fields: ModalFields) -> Iterator[tuple[_TermError, Quadrature, Array]]:
    """Each with its points, and its shares (cells, directions of the boxes) of the blame."""
    form, discretisation = fields.form, fields.discretisation
    mesh, time = discretisation.mesh, [] if form.time is None else [form.time]
    seen = (*time, *(factor.axes[0] for factor in mesh.factors if len(factor.axes) == 1))
    order = min(
        [*(p + 1 for p in discretisation.degrees), *[discretisation.time_modes] * len(time)]
    )
    for boundary, terms in fields.terms.items():
        for term in () if form.is_inherited(boundary) else terms:
            expression, switches, nodes = _watched(
                fields.system, term.expression, boundary, order, seen, frozenset(mesh.cell_tags)
            )
            for patch, at in enumerate(form.assembly.quadratures(boundary) if nodes else ()):
                boxes = _boxes(fields, at, expression, switches)
                if found := hidden_error(fields.system, expression, nodes, boxes):
                    yield _TermError(boundary, patch, term, found[0]), at, found[1]


@lru_cache(maxsize=1024)
def _watched(
    system: System,
    expression: Expr,
    boundary: BoundaryPart | None,
    order: int,
    seen: tuple[int, ...],
    followed: frozenset[Hashable],
) -> tuple[Expr, dict[Symbol, Expr], list[Expr]]:
    """A term with a symbol for each switch that keeps its sign in a cell, those switches, and the
    nodes to watch. The functions of one of the axes `seen` need none."""
    problem, switches = system.problem, {}
    unseen = [axis for index, axis in enumerate(problem.axes) if index not in seen]
    is_region = isinstance(boundary, RegionBoundary)
    on_boundary = {*unseen, *NORMAL, *problem.constants} if is_region else set()

    def held(node: Expr) -> Expr:
        if not node.has(Where) or not (followed or on_boundary):
            return node
        parts = list(map(held, node.args))
        if isinstance(node, Where) and (
            node.args[0] in followed or node.args[0].free_symbols <= on_boundary
        ):
            parts[0] = sympy.Dummy()
            switches[parts[0]] = node.args[0]
        return node.func(*parts)

    expression, fixed = held(expression), boundary[0] if isinstance(boundary, tuple) else None
    axes = [axis for index, axis in enumerate(problem.axes) if index != fixed]
    nodes = rough_nodes(system, expression, axes, order)
    return (
        expression,
        switches,
        [n for n in nodes if sole_axis(problem.box, problem.values, varying(n), fixed) not in seen],
    )


@cache
def _box_ends(order: int) -> tuple[float, ...]:
    """The Gauss points on [0, 1], with a point just inside each end."""
    return NEAR_END, *gauss(order)[0], 1 - NEAR_END


def _corner_points(form: Form, at: Quadrature) -> Quadrature:
    """The corners of the boxes between the Gauss points."""
    rules = []
    for rule, order in zip(at.patch.rules, form.basis.orders, strict=True):
        rules.append(grid_rule(rule.simplex, _box_ends(order), _box_ends(order), rule.facet))
    patch = Patch(form.basis.mesh, tuple(rules), at.patch.cells)
    if at.patch is form.basis.volume:
        patch = form.basis.patch(tuple(rules))
    if len(at.time.points) == 1:
        return Quadrature(at.boundary, patch, at.time)
    ends = _box_ends(len(at.time.points))
    return Quadrature(at.boundary, patch, time_rule_at(form.discretisation.time_modes, ends, ends))


def _boxes(
    fields: ModalFields, at: Quadrature, expression: Expr, switches: dict[Symbol, Expr]
) -> Boxes:
    """The boxes of a term's cells. Their directions are time, and the collapsed coordinates."""
    form, system, corners = fields.form, fields.system, _corner_points(fields.form, at)
    values = dict(zip(system.problem.axes, form.coordinates(corners), strict=True))
    values |= dict(zip(NORMAL, corners.normals or (), strict=False))
    state = zip(system.variables, fields.state(corners, [expression]), strict=False)
    values |= {name: array for name, array in state if array is not None}
    for name, switch in switches.items():
        if isinstance(at.boundary, RegionBoundary):
            (signs,) = form.evaluate(at, [switch])
            signs = np.broadcast_to(signs, at.shape)[0, at.shape[1] // 2]
        else:
            signs = np.where(form.basis.mesh.cell_tags[switch], 1.0, -1.0)
        values[name] = signs.reshape(*[1] * len(at.shape[1:]), -1)
    in_time = (corners.shape[0],) if corners.shape[0] > 1 else ()
    shapes = [in_time, *(rule.shape for rule in corners.patch.rules)]

    def by_cell(array: Array) -> Array:
        """(cells, *corners along each direction), with length 1 where it does not vary."""
        pairs = zip(array.shape, shapes, strict=False)
        shape = [n if size > 1 else 1 for size, counts in pairs for n in counts]
        return np.broadcast_to(
            np.moveaxis(array, -1, 0).reshape(-1, *shape), (at.shape[-1], *shape)
        )

    return Boxes(
        {name: by_cell(array) for name, array in values.items()},
        [np.diff(_box_ends(count - 2)) for counts in shapes for count in counts],
        volumes=at.patch.weights.reshape(-1, at.shape[-1]).sum(axis=0),
        has_time=bool(in_time),
        is_slanted=not form.basis.mesh.is_rectilinear,
    )
