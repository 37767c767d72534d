"""What only a finished solution shows to be wrong with a problem's data."""

import numpy as np
from sympy import Expr

from dualnn.analysis.relative import reference_sizes
from dualnn.arrays import Array
from dualnn.domain.boundary import BoundaryPart, RegionBoundary
from dualnn.domain.breaks import table_arguments
from dualnn.errors import ProblemError
from dualnn.evaluation.fields import Fields
from dualnn.pieces.piece import l2_norms

POINTS = ((4001,), (201, 201), (41, 41, 41), (21, 21, 21, 21))
"""The points along each axis at which a solution is looked at, by the number of axes."""
LARGEST_ESTIMATE = 1e-2
"""A solution with a larger estimate is no evidence against its data."""
SLACK = 3
"""So many times its error is put down to the solution, and not to the data."""


def check_admissible(fields: Fields, estimate: float, tol: float) -> None:
    """Refuse a solution that leaves a table, or data that a free constant cannot balance."""
    if not estimate < LARGEST_ESTIMATE:
        return
    problem, allowed = fields.problem, max(SLACK * estimate, tol)
    for statement, boundary in problem.located_statements:
        for name, argument, line in table_arguments(problem.values, statement.residual):
            if problem.system.depends_on_fields(argument):
                _check_range(name, _values(fields, argument, boundary), line, allowed)
    for gauge in problem.gauges:
        if _size(_values(fields, gauge.miss)) > allowed * _typical(fields, gauge.field.name):
            raise ProblemError(
                f"The problem has no solution with '{gauge.text}', or with any other constant in "
                f"{gauge.field}: its sources and the fluxes through its faces do not balance. "
                "Correct them, or give a value on one face."
            )


def _values(fields: Fields, expression: Expr, boundary: BoundaryPart | None = None) -> Array:
    box, free = fields.box, fields.problem.free_axes(expression)
    lines = list(map(np.linspace, box.lower, box.upper, POINTS[len(box.axes) - 1]))
    # An error in L² says nothing about values on a face, so the points lie between the faces.
    lines = [(line[1:] + line[:-1]) / 2 for line in lines]
    if isinstance(boundary, RegionBoundary):
        times = {"t": lines[box.axes.index("t")][:, None]} if "t" in box.axes else {}
        names = [axis.name for axis in boundary.region.shapes.axes]
        in_plane = dict(zip(names, boundary.facet_points.points.reshape(-1, 2).T, strict=True))
        return fields.values_of(expression, in_plane | times)[0]
    if boundary is not None:
        lines[boundary[0]] = np.array([box.position(boundary)])
    lines = [line if axis in free else line[:1] for axis, line in zip(box.axes, lines, strict=True)]
    grid = dict(zip(box.axes, np.ix_(*lines), strict=True))
    values = fields.values_of(expression, grid | fields.nan_outside)[0]
    return values[~np.isnan(values)]


def _typical(fields: Fields, name: str) -> float:
    """A field's root mean square; of one that is only rounding, the size that was expected."""
    problem = fields.problem
    norms = l2_norms(fields.pieces, len(problem.fields))
    sizes = reference_sizes(problem, norms, norms) / np.sqrt(fields.volume)
    return float(sizes[problem.fields.index(name)])


def _size(values: Array) -> float:
    return float(np.sqrt(np.sum(values**2) / max(values.size, 1)))


def _check_range(name: str, values: Array, line: Array, allowed: float) -> None:
    """The excess is measured as errors are, so a ripple beside a corner does not count."""
    excess = values - values.clip(line[0], line[-1])
    if _size(excess) > allowed * _size(values):
        raise ProblemError(
            f"Table '{name}' covers {line[0]:g} to {line[-1]:g}, but the solution needs it at "
            f"{values.flat[np.abs(excess).argmax()]:g}; add rows."
        )
