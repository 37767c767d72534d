"""What the Gauss points may miss of a term: a jump across a cell, or a feature between them.

Its functions are watched by their bounds on the boxes between neighbouring Gauss points.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
import sympy
from sympy import Expr, Symbol

from dualnn.analysis.features import is_function, is_gentle
from dualnn.analysis.scaling import TINY
from dualnn.analysis.system import System
from dualnn.arrays import Array
from dualnn.language.expressions import Given, Where
from dualnn.language.intervals import Interval, enclose
from dualnn.polynomials.legendre import gauss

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


def box_ends(order: int) -> Array:
    """The Gauss points on [0, 1], with a point just inside each end."""
    return np.concatenate([[NEAR_END], gauss(order)[0], [1 - NEAR_END]])


class Boxes:
    """The boxes of some cells, between the `units` along each direction of a cell.

    `corners` has the values (cells, *corners) of each axis and field, and `bounds` their ranges
    (cells, *boxes). `shares` (*boxes) are the boxes' parts of a cell. If they are `slanted`, their
    bounds reach beyond them, and a function that is constant along them seems to vary. Its range
    is then taken `around` the whole cell.
    """

    def __init__(
        self, corners: dict[Expr, Array], units: Sequence[Array], slanted: bool = False
    ) -> None:
        self.slanted = slanted
        self.corners, self.bounds = corners, {name: _hull(own) for name, own in corners.items()}
        self.shares = reduce(
            np.multiply.outer, [np.diff(unit) if len(unit) > 2 else np.ones(1) for unit in units]
        )

    @cached_property
    def around(self) -> dict[Expr, Interval]:
        within = tuple(range(1, 1 + self.shares.ndim))
        return {
            name: Interval(own.min(within, keepdims=True), own.max(within, keepdims=True))
            for name, own in self.corners.items()
        }


class CellBounds(ABC):
    """The ranges of the axes and fields in the cells of a term's place, of `volumes` (cells,).

    Among the directions of a cell, one may be `time`, and one `flat`, as on a face.
    """

    volumes: Array
    time: int | None
    flat: int | None

    @abstractmethod
    def whole(self) -> dict[Expr, Interval]:
        """Bounds (cells,) on each whole cell."""

    @abstractmethod
    def boxes(self, chosen: Array) -> Boxes:
        """Those of the marked cells."""


def rough_nodes(system: System, expression: Expr, axes: Sequence[Symbol], order: int) -> list[Expr]:
    """The nodes that may hide something along some axes from `order` points, inner ones first."""
    nodes = []
    for node in dict.fromkeys(sympy.postorder_traversal(expression)):
        if not axes or not (is_function(node) or isinstance(node, Where)):
            continue
        if node.is_Pow and node.exp.is_Integer and 0 < node.exp < order:
            continue
        is_live = system.is_live(varying(node))
        if is_live or (varying(node).has(*axes) and not is_gentle(system.problem, node, order)):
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
    own = enclose(system.problem.values, node, bounds)
    within = tuple(range(1, own.width.ndim))
    span = own.high.max(within, keepdims=True) - own.low.min(within, keepdims=True)
    if boxes.slanted:
        around = enclose(system.problem.values, node, boxes.around).width
        span = np.where(np.isfinite(around), around, span)
    return (own.width > STEEP * span + ROUNDING * own.magnitude) | np.isinf(own.width)


def _is_suspect(system: System, node: Expr, bounds: dict[Expr, Interval]) -> Array:
    """Marks for cells, from the bounds of the axes and fields on the whole of them."""
    if isinstance(node, Where):
        return enclose(system.problem.values, node.args[0], bounds).switches
    if isinstance(node, Given):  # a callable's bounds are only samples, too few for a whole cell
        return np.ones(1, bool)
    if type(node).__name__ in SMOOTH:
        return ~(enclose(system.problem.values, node.args[0], bounds).width < GENTLE_RISE)
    own = enclose(system.problem.values, node, bounds)
    return ~(own.width < STEEP * own.magnitude)


def term_doubt(
    system: System, expression: Expr, nodes: Sequence[Expr], cells: CellBounds
) -> tuple[Array, Array] | None:
    """A term's mean error in each of its cells, and the shares (cells, directions) of the blame."""
    problem, ranges = system.problem, cells.whole()
    suspicions = (_is_suspect(system, node, ranges) for node in nodes)
    suspect = reduce(np.logical_or, suspicions, np.zeros(len(cells.volumes), bool))
    if not suspect.any():
        return None
    boxes = cells.boxes(suspect)
    shape = (suspect.sum(), *boxes.shares.shape)
    # Only the unresolved nodes range over a box; all else is held at its middle.
    known = {name: Interval(*[(own.low + own.high) / 2] * 2) for name, own in boxes.bounds.items()}
    marked, blame = np.zeros(shape, bool), np.zeros((shape[0], boxes.shares.ndim))
    for node in nodes:
        marks = np.broadcast_to(_is_unresolved(system, node, boxes), shape)
        if marks.any():
            whole, held = (
                enclose(problem.values, node, boxes.bounds),
                enclose(problem.values, node, known),
            )
            known[node] = Interval(
                *(np.where(marks, a, b) for a, b in zip(whole, held, strict=True))
            )
            marked |= marks
            touched = marks.reshape(len(marks), -1).any(axis=1)
            blame[touched] += _directions(system, node, boxes, cells.flat)[touched]
    if not marked.any():
        return None
    spread = enclose(problem.values, expression, known).width
    if not np.isfinite(spread).all():  # a pole, perhaps a removable one: the corners must do
        at_corners = _hull(problem.evaluate([expression], boxes.corners)[0]).width
        spread = np.where(np.isfinite(spread), spread, np.nan_to_num(at_corners, posinf=0))
    errors = np.where(marked, np.fmax(spread, _weakened(system, expression, boxes, known)), 0)
    if cells.time is not None and any(map(system.is_live, map(varying, nodes))):
        # A switch that the solution trips can hasten itself, to any moment of the slice.
        errors = errors.max(axis=1 + cells.time, keepdims=True)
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
    for field, slope in system.jacobian(expression).items():
        if system.declared <= field < len(system.fields) and system.is_live(slope):
            bounds = enclose(system.problem.values, slope, known)
            least = np.maximum(bounds.low, -bounds.high)
            name, within = system.fields[field], tuple(range(1, len(boxes.shares.shape) + 1))
            rest = expression.xreplace({name: sympy.S.Zero})
            values, rests = np.abs(
                np.broadcast_arrays(*system.problem.evaluate([slope, rest], boxes.corners))
            )
            products = np.maximum(values * np.abs(boxes.corners[name]), rests)
            change = np.median(products, within, keepdims=True) * (1 / least - 1 / bounds.magnitude)
            usual = values.mean(within, keepdims=True)
            error = np.fmax(error, np.where(least > 0, usual * change, 0))
    return error


def _directions(system: System, node: Expr, boxes: Boxes, flat: int | None) -> Array:
    """How much of the change in a node's argument lies along each axis, (cells, axes)."""
    arguments = node.args[1:] if isinstance(node, Given) else node.args[:1]
    shape = (len(next(iter(boxes.corners.values()))), *(n + 1 for n in boxes.shares.shape))
    changes = np.full((shape[0], len(shape) - 1), TINY)  # if no corner sees any, all axes share it
    for values in system.problem.evaluate(arguments, boxes.corners):
        values = np.broadcast_to(np.nan_to_num(values, posinf=0, neginf=0), shape)
        for axis in range(len(shape) - 1):
            steps = np.abs(np.diff(values, axis=1 + axis))
            changes[:, axis] += steps.reshape(shape[0], -1).sum(axis=1)
    if flat is not None:
        changes[:, flat] = 0
    return changes / changes.sum(axis=1, keepdims=True)
