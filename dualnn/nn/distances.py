"""Approximate distances to parts of a region's boundary, from R-functions.

The trimming of a curve and the join of several follow Sukumar and Srivastava (arXiv 2104.08426).
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor, nn

from dualnn.analysis.problem import Problem
from dualnn.arrays import Array
from dualnn.domain.regions import Region
from dualnn.errors import ProblemError
from dualnn.geometry.curves import Curve, Ellipse, Traced, length, turned, unit_vectors
from dualnn.geometry.outline import Arc
from dualnn.mesh.coarse import ON_BOUNDARY

TINY = 1e-60
"""Added where a root or a quotient would have no derivative, as in a corner."""
CHECK_ORDER = 12
"""A curve's level is looked at on a rule of this order, for zeros that are not wanted."""
GENTLE = 0.1
"""A traced arc is trimmed in parts that stray from their chords by at most this share of them."""
ARC_SHARES = np.linspace(0, 1, 33)


class CurveDistance(nn.Module):
    """From points (N, 2) to a smooth function (N,) that is, to first order, the signed distance
    to a curve. It is positive to the left, or with `sign` −1 to the right."""

    def __init__(self, curve: Curve, sign: float) -> None:
        super().__init__()
        self.curve, self.sign = curve, sign
        self.reach = float(np.ptp(curve.at(curve.samples), axis=0).max()) / 2

    def forward(self, points: Tensor) -> Tensor:
        value, first, second = self.curve.level(points)
        if not isinstance(first, Tensor):  # a line's level is its distance
            return self.sign * value
        return self.sign * value / (first**2 + second**2 + (value / self.reach) ** 2).sqrt()


class ArcDistance(CurveDistance):
    """The distance to an arc of the curve alone. It is trimmed to a half plane or a disc."""

    def __init__(self, arc: Arc, sign: float, rounding: float) -> None:
        super().__init__(arc.curve, sign)
        first, middle, last = arc.at(np.array([0, 0.5, 1]))
        self.centre, self.span = (first + last) / 2, float(length(last - first))
        self.bulge, self.rounding = None, rounding
        if isinstance(arc.curve, Ellipse):
            normal = turned(unit_vectors(last - first))
            self.bulge = normal * np.sign(normal @ (middle - first))
            self.span = max(self.span, float(length(middle - first)))

    def forward(self, points: Tensor) -> Tensor:
        level = super().forward(points) / self.span
        offsets = (points - points.new_tensor(self.centre)) / self.span
        if self.bulge is None:
            trim = 1 / 4 - offsets.square().sum(1)
        else:
            trim = offsets @ points.new_tensor(self.bulge)
        larger = (trim**2 + level**4 + TINY).sqrt() + trim.abs()
        # On the arc, the gradient must be the one from inside, whatever the rounding of the level.
        size = torch.where(level > -self.rounding / self.span, level, -level)
        within = size * (1 + (level**3 / (2 * larger)) ** 2).sqrt()
        return self.span * torch.where(trim > 0, within, (level**2 + (larger / 2) ** 2).sqrt())


class Nearest(nn.Module):
    """The R-equivalence 1/Σ(1/φ) of some distances φ, which vanishes wherever one of them does.

    Args:
        distances: modules from points to values (N,).

    Example:
        `Nearest(Distance(problem, "on pipe"), Distance(problem, "at x = 0"))`
    """

    def __init__(self, *distances: nn.Module) -> None:
        super().__init__()
        if not distances:
            raise ProblemError("Nearest needs at least one distance.")
        self.distances = nn.ModuleList(distances)

    def forward(self, points: Tensor) -> Tensor:
        values = (distance(points) for distance in self.distances)
        return reduce(lambda one, other: one * other / ((one + other).abs() + TINY), values)


class EdgeDistance(nn.Module):
    """From points (N, axes) to the distance (N,) from a region's marked coarse edges."""

    def __init__(self, region: Region, marks: Array) -> None:
        super().__init__()
        self.plane, arcs = region.plane, region.arcs_on(marks)
        parts = [
            part
            for curve in dict.fromkeys(arc.curve for arc in arcs)
            for part in _on_curve(region, marks, [arc for arc in arcs if arc.curve is curve])
        ]
        self.nearest = Nearest(*parts)

    def forward(self, points: Tensor) -> Tensor:
        return self.nearest(points[:, self.plane].double())


class Distance(EdgeDistance):
    """A function that vanishes on a part of a region's boundary and is positive elsewhere in the
    region. Its slope along the inward normal there is 1. It maps points (N, axes) to (N,).

    Args:
        problem: one on a region.
        place: as in a condition. If it has a `where`, a condition must have the same.

    Example:
        >>> disc = Problem(
        ...     domain={"x": [-1, 1], "y": [-1, 1]}, region="circle(0, 0, 1)", fields=["u"],
        ...     equations=["laplacian(u) = 1"], conditions=["u = 0 on boundary"],
        ... )
        >>> Distance(disc)(torch.tensor([[1.0, 0.0], [0.0, 0.0]])).tolist()
        [0.0, 1.0]
    """

    def __init__(self, problem: Problem, place: str = "on boundary") -> None:
        if not isinstance(problem, Problem) or problem.region is None:
            raise ProblemError("Distance takes a Problem on a region; for a box, add region: box.")
        super().__init__(problem.region, problem.region.boundary_at(place, problem.values))


def _on_curve(region: Region, marks: Array, arcs: Sequence[Arc]) -> Iterator[nn.Module]:
    """The distances to some arcs of one curve. It is trimmed only if it vanishes elsewhere in the
    region, since a trimmed one is not smooth at its ends."""
    curve, rounding = arcs[0].curve, ON_BOUNDARY * region.coarse.size
    others = region.coarse.is_boundary & ~marks
    points = [region.mesh.geometry(CHECK_ORDER).points.reshape(-1, 2)]
    if others.any():
        points.append(region.facet_points(others, ARC_SHARES[1:-1]).points.reshape(-1, 2))
    to_curve = CurveDistance(curve, 1.0 if arcs[0].inside[0] else -1.0)
    is_loop = arcs[0].vertices[0] == arcs[0].vertices[1]
    if (to_curve(torch.tensor(np.concatenate(points))) > region.outline.tolerance).all():
        yield to_curve
    elif is_loop and isinstance(curve, Ellipse):
        yield _Magnitude(to_curve)
    else:
        for arc in arcs:
            for part in _gentle_parts(arc) if isinstance(curve, Traced) else [arc]:
                yield ArcDistance(
                    part, 1.0 if arc.inside[0] else -1.0, rounding if arc.is_boundary else 0
                )


class _Magnitude(nn.Module):
    def __init__(self, signed: nn.Module) -> None:
        super().__init__()
        self.signed = signed

    def forward(self, points: Tensor) -> Tensor:
        values = self.signed(points)
        return torch.where(values < 0, -values, values)


def _gentle_parts(arc: Arc) -> list[Arc]:
    points = arc.at(ARC_SHARES)
    chord = points[-1] - points[0]
    if np.abs((points - points[0]) @ turned(chord)).max() < GENTLE * chord @ chord:
        return [arc]
    halves = arc.cut((arc.start + arc.stop) / 2, -1)
    return [part for half in halves for part in _gentle_parts(half)]


def to_interfaces(problem: Problem) -> EdgeDistance | None:
    """The distance to the curves in a region across which the data jump, if there are any. On a
    periodic region, it would itself jump."""
    region = problem.region
    if region is None or problem.periodic or not region.interfaces.any():
        return None
    return EdgeDistance(region, region.interfaces)
