"""What the Gauss points may miss of a term: a jump across a cell, or a feature between them.

A first mesh sees every function of a single axis. Functions of several axes, or of the fields, are
watched here instead, by their bounds on the boxes between neighbouring Gauss points.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np
import sympy
from sympy import Expr

from dualnn.adaptive.interface import Doubt
from dualnn.adaptive.tensor.weak_form import Term, WeakForm
from dualnn.geometry.box import Side
from dualnn.geometry.polynomials import Array, contract, gauss, legendre
from dualnn.problem.expressions import Given, Where
from dualnn.system.breaks import sole_axis
from dualnn.system.features import is_function, is_gentle
from dualnn.system.intervals import Interval, enclose
from dualnn.system.scaling import TINY
from dualnn.system.system import System

STEEP = 0.5
"""A function is unresolved where it may vary by this share of its range in the cell, in one box."""
ROUNDING = 1e-12
SMOOTH = ("sin", "cos", "atan", "sinh", "cosh", "tanh", "exp", "erf", "erfc")
GENTLE_RISE = 2.0
"""These functions have no feature while their argument changes by less than this."""
NEAR_END = 1e-9
"""A cell's boxes end this share of its width inside it, which leaves out a jump on its face."""
CANCELLATION = 0.25
"""The errors of n boxes cancel as the n-th part to this power: halfway between errors of one sign,
as along a diagonal, and independent ones."""


@dataclass(frozen=True)
class TermDoubt(Doubt):
    """`densities` holds, for some terms, the mean error (cells of the term's place,)."""

    densities: dict[Term, Array]

    def load(self, form: WeakForm) -> Array:
        """The errors as a residual. A constant flux may have no effect at all, so that of a flux
        is tilted across its cell, as far as one at a point would be, and with the same mean."""
        values, count = {}, len(form.mesh.edges)
        for term, density in self.densities.items():
            values[term] = density.reshape(-1, *[1] * count)
            if term.axis is not None:
                tilt = 6 * gauss(form.mesh.orders[term.axis])[0] - 2
                values[term] = values[term] * tilt.reshape(-1, *[1] * (count - 1 - term.axis))
        return form.integral(values)


def quadrature_doubt(form: WeakForm, base: Array) -> TermDoubt | None:
    """The doubt about a base state's residual, or None if the rule sees all terms."""
    mesh, densities = form.mesh, {}
    shares = np.zeros((len(form.widths), len(mesh.edges)))
    for side, terms in form.terms.items():
        for term in () if form.is_inherited(side) else terms:
            nodes = _watched(form.system, term.expression, side, min(mesh.modes))
            found = _term_doubt(form, base, term, nodes) if nodes else None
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
    """The nodes that may hide something which no first mesh has seen, inner ones first."""
    problem, fixed = system.problem, None if side is None else side[0]
    axes = [axis for index, axis in enumerate(problem.axes) if index != fixed]
    nodes = []
    for node in dict.fromkeys(sympy.postorder_traversal(expression)):
        if not (is_function(node) or isinstance(node, Where)):
            continue
        if node.is_Pow and node.exp.is_Integer and 0 < node.exp < order:
            continue
        varying = _varying(node)
        if system.is_live(varying) and axes:
            nodes.append(node)
        elif varying.has(*axes) and sole_axis(problem, varying, fixed) is None:
            nodes += [] if is_gentle(problem, node, order) else [node]
    return tuple(nodes)


def _varying(node: Expr) -> Expr:
    """What decides where a node is rough."""
    return node.args[0] if isinstance(node, Where) else node


class _Boxes:
    """The boxes between the Gauss points and the faces of some cells, as (cells, *boxes)."""

    def __init__(self, form: WeakForm, base: Array, term: Term, cells: Array) -> None:
        system, mesh, count = form.system, form.mesh, len(form.mesh.edges)
        units = [np.concatenate([[NEAR_END], gauss(n)[0], [1 - NEAR_END]]) for n in mesh.orders]
        if term.side is not None:
            units[term.side[0]] = np.full(2, float(term.side[1]))
        self.corners: dict[Expr, Array] = {}
        for axis, unit in enumerate(units):
            ends = mesh.edges[axis][form.space.position[axis, cells] + [[0], [1]]]
            line = np.outer(ends[0], 1 - unit) + np.outer(ends[1], unit)
            shape = [len(unit) if k == axis else 1 for k in range(count)]
            self.corners[system.problem.axes[axis]] = line.reshape(-1, *shape)
        bases = list(map(legendre, units, mesh.modes))
        for field, coefficients in zip(system.fields, base, strict=True):
            if term.expression.has(field):
                self.corners[field] = contract(coefficients[cells], bases)
        self.bounds = {name: _hull(values) for name, values in self.corners.items()}
        self.shares = reduce(
            np.multiply.outer, [np.diff(unit) if len(unit) > 2 else np.ones(1) for unit in units]
        )


def _hull(corners: Array) -> Interval:
    """The range (cells, *boxes) of values (cells, *corners), along the axes where they vary."""
    low = high = corners
    for axis in range(1, corners.ndim):
        if corners.shape[axis] > 1:
            first, second = ((slice(None),) * axis + (part,) for part in (np.s_[:-1], np.s_[1:]))
            low, high = np.fmin(low[first], low[second]), np.fmax(high[first], high[second])
    return Interval(low, high)


def _is_unresolved(system: System, node: Expr, bounds: dict[Expr, Interval]) -> Array:
    """Marks for boxes (cells, …), from the bounds of the axes and fields on them."""
    if isinstance(node, Where):
        return enclose(system.problem, node.args[0], bounds).switches
    own = enclose(system.problem, node, bounds)
    within = tuple(range(1, own.width.ndim))
    span = own.high.max(within, keepdims=True) - own.low.min(within, keepdims=True)
    return (own.width > STEEP * span + ROUNDING * own.magnitude) | np.isinf(own.width)


def _is_suspect(system: System, node: Expr, bounds: dict[Expr, Interval]) -> Array:
    """Marks for cells, from the bounds of the axes and fields on the whole of them."""
    if isinstance(node, Where):
        return _is_unresolved(system, node, bounds)
    if isinstance(node, Given):  # a callable's bounds are only samples, too few for a whole cell
        return np.ones(1, bool)
    if type(node).__name__ in SMOOTH:
        return ~(enclose(system.problem, node.args[0], bounds).width < GENTLE_RISE)
    own = enclose(system.problem, node, bounds)
    return ~(own.width < STEEP * own.magnitude)


def _suspect_cells(form: WeakForm, base: Array, term: Term, nodes: tuple[Expr, ...]) -> Array:
    """Those of a term's cells in which a node may be unresolved, judged by the whole cell."""
    system, mesh = form.system, form.mesh
    cells = np.arange(len(form.widths))[form.places[term.side].cells]
    bounds = {}
    for axis, name in enumerate(system.problem.axes):
        low = mesh.edges[axis][form.space.position[axis, cells]]
        unit = (NEAR_END, 1 - NEAR_END)
        if term.side is not None and term.side[0] == axis:
            unit = (term.side[1], term.side[1])
        bounds[name] = Interval(*(low + end * form.widths[cells, axis] for end in unit))
    peaks = reduce(np.multiply.outer, [np.sqrt(2 * np.arange(n) + 1) for n in mesh.modes]).ravel()
    for field, coefficients in zip(system.fields, base, strict=True):
        if term.expression.has(field):
            modes = coefficients[cells].reshape(len(cells), -1)
            reach = np.abs(modes[:, 1:]) @ peaks[1:]
            bounds[field] = Interval(modes[:, 0] - reach, modes[:, 0] + reach)
    marks = (_is_suspect(system, node, bounds) for node in nodes)
    return reduce(np.logical_or, marks, np.zeros(len(cells), bool))


def _term_doubt(
    form: WeakForm, base: Array, term: Term, nodes: tuple[Expr, ...]
) -> tuple[Array, Array] | None:
    """A term's mean error in each of its cells, and the shares (cells, axes) of the blame."""
    suspect = _suspect_cells(form, base, term, nodes)
    if not suspect.any():
        return None
    problem, cells = form.system.problem, np.arange(len(form.widths))[form.places[term.side].cells]
    boxes = _Boxes(form, base, term, cells[suspect])
    shape = (suspect.sum(), *boxes.shares.shape)
    # Only the unresolved nodes range over a box; all else is held at its middle.
    known = {name: Interval(*[(own.low + own.high) / 2] * 2) for name, own in boxes.bounds.items()}
    marked, blame = np.zeros(shape, bool), np.zeros((shape[0], len(problem.axes)))
    for node in nodes:
        marks = np.broadcast_to(_is_unresolved(form.system, node, boxes.bounds), shape)
        if marks.any():
            whole, held = enclose(problem, node, boxes.bounds), enclose(problem, node, known)
            known[node] = Interval(
                *(np.where(marks, a, b) for a, b in zip(whole, held, strict=True))
            )
            marked |= marks
            touched = marks.reshape(len(marks), -1).any(axis=1)
            blame[touched] += _directions(form.system, node, boxes, term.side)[touched]
    if not marked.any():
        return None
    spread = enclose(problem, term.expression, known).width
    if not np.isfinite(spread).all():  # a pole, perhaps a removable one: the corners must do
        at_corners = _hull(problem.evaluate([term.expression], boxes.corners)[0]).width
        spread = np.where(np.isfinite(spread), spread, np.nan_to_num(at_corners, posinf=0))
    errors = np.where(marked, np.fmax(spread, _weakened(form.system, term, boxes, known)), 0)
    if form.mesh.time is not None and any(map(form.system.is_live, map(_varying, nodes))):
        # A switch that the solution trips can hasten itself, to any moment of the slice.
        errors = errors.max(axis=1 + form.mesh.time, keepdims=True)
    errors = errors * boxes.shares
    density, shares = np.zeros(len(cells)), np.zeros((len(cells), len(problem.axes)))
    density[suspect] = errors.reshape(len(errors), -1).sum(axis=1)
    if not density.any():
        return None
    volumes = np.abs(form.places[term.side].weights).reshape(len(cells), -1).sum(axis=1)
    masses = errors.reshape(len(errors), -1) * volumes[suspect, None]
    masses = masses / masses.max()
    effective_boxes = masses.sum() ** 2 / (masses**2).sum()
    blame /= np.maximum(blame.sum(axis=1, keepdims=True), TINY)
    shares[suspect] = blame * masses.sum(axis=1, keepdims=True) / masses.sum()
    return density * effective_boxes**-CANCELLATION, shares


def _weakened(system: System, term: Term, boxes: _Boxes, known: dict[Expr, Interval]) -> Array:
    """The error in a term that would change a derivative in it as much as a smaller coefficient.

    The factors know only a coefficient's usual size in a cell. Where it may be ten times smaller,
    the derivative may be ten times larger, for the same product.
    """
    error = np.zeros(())
    for field, slope in system.jacobian(term.expression).items():
        if field >= system.declared and system.is_live(slope):
            bounds = enclose(system.problem, slope, known)
            least = np.maximum(bounds.low, -bounds.high)
            name, within = system.fields[field], tuple(range(1, len(boxes.shares.shape) + 1))
            rest = term.expression.xreplace({name: sympy.S.Zero})
            values, rests = np.abs(
                np.broadcast_arrays(*system.problem.evaluate([slope, rest], boxes.corners))
            )
            products = np.maximum(values * np.abs(boxes.corners[name]), rests)
            change = np.median(products, within, keepdims=True) * (1 / least - 1 / bounds.magnitude)
            usual = values.mean(within, keepdims=True)
            error = np.fmax(error, np.where(least > 0, usual * change, 0))
    return error


def _directions(system: System, node: Expr, boxes: _Boxes, side: Side | None) -> Array:
    """How much of the change in a node's argument lies along each axis, (cells, axes)."""
    arguments = node.args[1:] if isinstance(node, Given) else node.args[:1]
    shape = (len(next(iter(boxes.corners.values()))), *(n + 1 for n in boxes.shares.shape))
    changes = np.full((shape[0], len(shape) - 1), TINY)  # if no corner sees any, all axes share it
    for values in system.problem.evaluate(arguments, boxes.corners):
        values = np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), shape)
        for axis in range(len(shape) - 1):
            steps = np.abs(np.diff(values, axis=1 + axis))
            changes[:, axis] += steps.reshape(shape[0], -1).sum(axis=1)
    if side is not None:
        changes[:, side[0]] = 0
    return changes / changes.sum(axis=1, keepdims=True)
