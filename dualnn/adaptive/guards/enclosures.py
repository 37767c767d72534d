"""What the Gauss points may miss of a term: a jump across a cell, or a feature between them.

Its functions are watched by their bounds on the boxes between neighbouring Gauss points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.features import is_function, is_gentle, is_weak_pole
from dualnn.analysis.relative import TINY
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.language.expressions import Given, Where
from dualnn.language.intervals import Interval, enclose

STEEP = 0.5
"""A function is unresolved where it may vary by this share of its range in the cell, in one box."""
ROUNDING = 1e-12
"""A function that varies by less than this share of its size is constant."""
SMOOTH = ("sin", "cos", "atan", "sinh", "cosh", "tanh", "exp", "erf", "erfc")
GENTLE_RISE = 2.0
"""These functions have no feature while their argument changes by less than this."""
KINK = 1 / 8
"""A kink is so many times its change of slope times the width from a chord, in the mean at most."""
POLE_MEAN = 10
"""The mean of a weak pole over a box is within so many times its least value at a corner."""
CANCELLATION = 0.25
"""The errors of n boxes cancel as the n-th part to this power: halfway between errors of one sign,
as along a diagonal, and independent ones."""


@dataclass(frozen=True, eq=False)
class Boxes:
    """The boxes between the Gauss points of some cells.

    Attributes:
        corners: the values (cells, *corners) of each axis and field.
        widths: for each direction, the boxes' shares of the cell.
        volumes: those of the cells, (cells,).
        has_time: whether the first direction is time.
        is_slanted: whether their bounds reach beyond them, so that a function which is constant
            along them seems to vary. Its range is then taken over the whole cell.
    """

    corners: dict[Expr, Array]
    widths: Sequence[Array]
    volumes: Array
    has_time: bool
    is_slanted: bool

    def only(self, chosen: Array) -> "Boxes":
        corners = {name: values[chosen] for name, values in self.corners.items()}
        return replace(self, corners=corners, volumes=self.volumes[chosen])

    @cached_property
    def shares(self) -> Array:
        """(*boxes)"""
        return reduce(np.multiply.outer, self.widths)

    @cached_property
    def bounds(self) -> dict[Expr, Interval]:
        """The ranges (cells, *boxes) in each box."""
        return {name: _hull(values) for name, values in self.corners.items()}

    @cached_property
    def cell_bounds(self) -> dict[Expr, Interval]:
        """The ranges (cells, 1, …) in each cell."""
        within = tuple(range(1, 1 + len(self.widths)))
        return {
            name: Interval(values.min(within, keepdims=True), values.max(within, keepdims=True))
            for name, values in self.corners.items()
        }


def rough_nodes(system: System, expression: Expr, axes: Sequence[Symbol], order: int) -> list[Expr]:
    """The nodes that may hide something along some axes from `order` points, inner ones first."""
    nodes = []
    for node in dict.fromkeys(sympy.postorder_traversal(expression)):
        if not axes or not (is_function(node) or isinstance(node, Where)):
            continue
        if node.is_Pow and node.exp.is_Integer and 0 < node.exp < order:
            continue
        if system.depends_on_fields(varying(node)) or (
            varying(node).has(*axes) and not is_gentle(system.problem, node, order)
        ):
            nodes.append(node)
    return nodes


def varying(node: Expr) -> Expr:
    """What decides where a node is rough."""
    return node.args[0] if isinstance(node, Where) else node


def _hull(corners: Array) -> Interval:
    """The range (cells, *boxes) of values (cells, *corners), along the axes where they vary."""
    low = high = corners
    for axis in range(1, corners.ndim):
        if corners.shape[axis] > 1:
            first, second = ((slice(None),) * axis + (part,) for part in (np.s_[:-1], np.s_[1:]))
            low, high = np.fmin(low[first], low[second]), np.fmax(high[first], high[second])
    return Interval(low, high)


def _is_unresolved(system: System, node: Expr, boxes: Boxes) -> Array:
    """Marks for boxes (cells, …)."""
    bounds = boxes.bounds
    if isinstance(node, Where):
        return enclose(system.problem.values, node.args[0], bounds).switches
    ranges = enclose(system.problem.values, node, bounds)
    within = tuple(range(1, ranges.width.ndim))
    span = ranges.high.max(within, keepdims=True) - ranges.low.min(within, keepdims=True)
    if boxes.is_slanted:
        around = enclose(system.problem.values, node, boxes.cell_bounds).width
        span = np.where(np.isfinite(around), around, span)
    return (ranges.width > STEEP * span + ROUNDING * ranges.magnitude) | np.isinf(ranges.width)


def _range(system: System, node: Expr, boxes: Boxes) -> Interval:
    """A node's bounds in each box; for a weak pole, those of its mean."""
    bounds = enclose(system.problem.values, node, boxes.bounds)
    if not is_weak_pole(system.problem, node):
        return bounds
    (at_corners,) = system.problem.evaluate([node], boxes.corners)
    reach = POLE_MEAN * _hull(np.abs(at_corners)).low
    return Interval(np.maximum(bounds.low, -reach), np.minimum(bounds.high, reach))


def _kinks(system: System, node: Expr, boxes: Boxes) -> Array:
    """How far a table may be from a smooth function in the mean over each box, (cells, …). Its
    slope jumps at each row that its argument passes there, and its value at a repeated one."""
    values, found = system.problem.values, np.zeros(())
    table = values.tables.get(node.args[0].name, ()) if isinstance(node, Given) else ()
    for index, rows in enumerate(table[:-1]):
        rises = np.diff(np.moveaxis(table[-1], index, 0).reshape(len(rows), -1), axis=0)
        is_step = (np.diff(rows) == 0)[:, None]
        slopes = np.where(is_step, 0, rises / np.diff(rows)[:, None])
        bends, steps = np.abs([np.diff(slopes, axis=0), (rises * is_step)[1:]]).max(axis=2)
        argument = enclose(values, node.args[1 + index], boxes.bounds)
        first, last = (np.searchsorted(rows[1:-1], end) for end in argument)
        for sizes, reach in (bends, KINK * argument.width), (steps, 1):
            sums = np.append(0, np.cumsum(sizes))
            found = found + (sums[last] - sums[first]) * reach
    return np.nan_to_num(found)


def _is_suspect(system: System, node: Expr, bounds: dict[Expr, Interval]) -> Array:
    """Marks for cells, from the bounds of the axes and fields on the whole of them."""
    if isinstance(node, Where):
        return enclose(system.problem.values, node.args[0], bounds).switches
    if isinstance(node, Given):  # a callable's bounds are only samples, too few for a whole cell
        return np.ones(1, bool)
    if type(node).__name__ in SMOOTH:
        return ~(enclose(system.problem.values, node.args[0], bounds).width < GENTLE_RISE)
    ranges = enclose(system.problem.values, node, bounds)
    return ~(ranges.width < STEEP * ranges.magnitude)


def hidden_error(
    system: System, expression: Expr, nodes: Sequence[Expr], cells: Boxes
) -> tuple[Array, Array] | None:
    """A term's mean error in each of its cells, and the shares (cells, directions) of the blame."""
    problem, suspect = system.problem, np.zeros(len(cells.volumes), bool)
    for node in nodes:
        suspect |= np.ravel(_is_suspect(system, node, cells.cell_bounds))
    if not suspect.any():
        return None
    boxes = cells.only(suspect)
    shape = (suspect.sum(), *boxes.shares.shape)
    # Only the unresolved nodes range over a box; all else is held at its middle.
    known = {name: Interval(*[(low + high) / 2] * 2) for name, (low, high) in boxes.bounds.items()}
    marked, blame = np.zeros(shape, bool), np.zeros((shape[0], boxes.shares.ndim))
    is_tripped = False
    for node in nodes:
        marks = np.broadcast_to(_is_unresolved(system, node, boxes), shape)
        kinks = _kinks(system, node, boxes)
        is_tripped |= bool(marks.any() and system.depends_on_fields(varying(node)))
        if marks.any() or kinks.any():
            ranging, held = _range(system, node, boxes), enclose(problem.values, node, known)
            held = Interval(held.low - kinks / 2, held.high + kinks / 2)
            known[node] = Interval(
                *(np.where(marks, a, b) for a, b in zip(ranging, held, strict=True))
            )
            marks = marks | (kinks > 0)
            marked |= marks
            touched = marks.reshape(len(marks), -1).any(axis=1)
            blame[touched] += _directions(system, node, boxes)[touched]
    if not marked.any():
        return None
    spread = enclose(problem.values, expression, known).width
    if not np.isfinite(spread).all():  # a pole, perhaps a removable one: the corners must do
        at_corners = _hull(problem.evaluate([expression], boxes.corners)[0]).width
        spread = np.where(np.isfinite(spread), spread, np.nan_to_num(at_corners, posinf=0))
    errors = np.where(marked, np.fmax(spread, _weakened(system, expression, boxes, known)), 0)
    if cells.has_time and is_tripped:
        # A switch that the solution trips can hasten itself, to any instant of the slice.
        errors = errors.max(axis=1, keepdims=True)
    errors = errors * boxes.shares
    density, shares = np.zeros(len(suspect)), np.zeros((len(suspect), boxes.shares.ndim))
    density[suspect] = errors.reshape(len(errors), -1).sum(axis=1)
    if not density.any():
        return None
    masses = errors.reshape(len(errors), -1) * cells.volumes[suspect, None]
    masses = masses / masses.max()
    effective_boxes = masses.sum() ** 2 / (masses**2).sum()
    blame /= np.maximum(blame.sum(axis=1, keepdims=True), TINY)
    shares[suspect] = blame * masses.sum(axis=1, keepdims=True) / masses.sum()
    return density * effective_boxes**-CANCELLATION, shares


def _weakened(system: System, expression: Expr, boxes: Boxes, known: dict[Expr, Interval]) -> Array:
    """The error in a term that would change a derivative in it as much as a smaller coefficient.

    The factors know only a coefficient's usual size in a cell. Where it may be ten times smaller,
    the derivative may be ten times larger, for the same product.
    """
    error = np.zeros(())
    for field, entry in system.jacobian(expression).items():
        if system.declared <= field < len(system.fields) and system.depends_on_fields(entry):
            bounds = enclose(system.problem.values, entry, known)
            least = np.maximum(bounds.low, -bounds.high)
            name, within = system.fields[field], tuple(range(1, len(boxes.shares.shape) + 1))
            rest = expression.xreplace({name: sympy.S.Zero})
            values, rests = np.abs(
                np.broadcast_arrays(*system.problem.evaluate([entry, rest], boxes.corners))
            )
            products = np.maximum(values * np.abs(boxes.corners[name]), rests)
            change = np.median(products, within, keepdims=True) * (1 / least - 1 / bounds.magnitude)
            usual = values.mean(within, keepdims=True)
            error = np.fmax(error, np.where(least > 0, usual * change, 0))
    return error


def _directions(system: System, node: Expr, boxes: Boxes) -> Array:
    """How much of the change in a node's argument lies along each axis, (cells, axes)."""
    arguments = node.args[1:] if isinstance(node, Given) else node.args[:1]
    shape = (len(next(iter(boxes.corners.values()))), *(n + 1 for n in boxes.shares.shape))
    changes = np.full((shape[0], len(shape) - 1), TINY)  # if no corner sees any, all axes share it
    for values in system.problem.evaluate(arguments, boxes.corners):
        values = np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), shape)
        for axis in range(len(shape) - 1):
            steps = np.abs(np.diff(values, axis=1 + axis))
            changes[:, axis] += steps.reshape(shape[0], -1).sum(axis=1)
    return changes / changes.sum(axis=1, keepdims=True)
