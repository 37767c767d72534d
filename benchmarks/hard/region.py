"""A region twice over: in dualnn's words, and as curves that the benchmark integrates between."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import cos, pi, sin

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Point = tuple[float, float]
Curve = Callable[[Array], Array]
"""From shares of its length to the rows x and y. It is analytic, and takes complex shares too."""

STEP = 1e-30
"""An imaginary step gives a derivative without cancellation."""
ORIGIN = (0, 0)


def tangent(curve: Curve, along: Array) -> Array:
    return curve(along + STEP * 1j).imag / STEP


@dataclass(frozen=True)
class Patch:
    """What the straight lines between two curves sweep. Either curve may be a point."""

    first: Curve
    second: Curve

    def at(self, along: Array, across: Array) -> tuple[Array, Array]:
        """The images of points in the unit square, and the ratio of the areas there."""
        start, chord = self.first(along), self.second(along) - self.first(along)
        direction = (1 - across) * tangent(self.first, along) + across * tangent(self.second, along)
        return start + across * chord, np.abs(direction[0] * chord[1] - direction[1] * chord[0])


@dataclass(frozen=True)
class Region:
    """`shapes` and `text` go into the problem.

    Attributes:
        patches: they tile the region, with layers, corners and narrow sources on their edges.
        walls: the boundary, by the location that a condition names; the region is on the left.
    """

    shapes: Mapping[str, str]
    text: str
    patches: Sequence[Patch]
    walls: Mapping[str, Sequence[Curve]]

    def curves(self, location: str) -> Sequence[Curve]:
        """The curves of a wall; there are none at any other location."""
        if location == "on boundary":
            return [curve for wall in self.walls.values() for curve in wall]
        return self.walls.get(location, [])


def segment(start: Point, end: Point) -> Curve:
    return lambda s: np.array([a + s * (b - a) for a, b in zip(start, end, strict=True)])


def path(*corners: Point) -> list[Curve]:
    return [segment(start, end) for start, end in pairwise(corners)]


def arc(a: float, b: float, start: float = 0, end: float = 2 * pi, centre: Point = ORIGIN) -> Curve:
    """A part of the ellipse with these half-axes, between two angles."""

    def curve(along: Array) -> Array:
        angle = start + along * (end - start)
        return np.array([centre[0] + a * np.cos(angle), centre[1] + b * np.sin(angle)])

    return curve


def backwards(curve: Curve) -> Curve:
    return lambda along: curve(1 - along)


def fan(curves: Sequence[Curve], centre: Point = ORIGIN) -> list[Patch]:
    return [Patch(segment(centre, centre), curve) for curve in curves]


def disc(focus: Point = ORIGIN) -> Region:
    """The unit disc. Its points crowd at the rim and at the focus."""
    rim = [arc(1, 1)]
    return Region({"rim": "circle(0, 0, 1)"}, "rim", fan(rim, focus), {"on rim": rim})


def cored_disc(radius: float, centre: Point = ORIGIN) -> Region:
    """The unit disc, with a round `core` of another material."""
    rim, core = arc(1, 1), arc(radius, radius, centre=centre)
    shapes = {"rim": "circle(0, 0, 1)", "core": f"circle({centre[0]}, {centre[1]}, {radius})"}
    return Region(shapes, "rim", [*fan([core], centre), Patch(core, rim)], {"on rim": [rim]})


def ellipse(height: float) -> Region:
    rim = [arc(1, height)]
    return Region({"rim": f"ellipse(0, 0, 1, {height})"}, "rim", fan(rim), {"on rim": rim})


def flower(petals: int, depth: float) -> Region:
    def rim(along: Array) -> Array:
        return (0.8 + depth * np.cos(2 * pi * petals * along)) * arc(1, 1)(along)

    shape = f"sqrt(x^2 + y^2) < 0.8 + {depth}*cos({petals}*atan2(y, x))"
    return Region({"rim": shape}, "rim", fan([rim]), {"on rim": [rim]})


def annulus(radius: float, offset: float = 0) -> Region:
    """The unit disc without a hole, whose centre is on the x axis."""
    rim, hole = arc(1, 1), arc(radius, radius, centre=(offset, 0))
    shapes = {"rim": "circle(0, 0, 1)", "hole": f"circle({offset}, 0, {radius})"}
    walls = {"on rim": [rim], "on hole": [backwards(hole)]}
    return Region(shapes, "rim - hole", [Patch(hole, rim)], walls)


def quarter_annulus(radius: float) -> Region:
    """What the unit square cuts from an annulus."""
    rim, hole = arc(1, 1, 0, pi / 2), arc(radius, radius, 0, pi / 2)
    walls = {"on rim": [rim], "on hole": [backwards(hole)]}
    walls |= {"at y = 0": path((radius, 0), (1, 0)), "at x = 0": path((0, 1), (0, radius))}
    return Region(annulus(radius).shapes, "rim - hole", [Patch(hole, rim)], walls)


def polygon(corners: Sequence[Point]) -> Region:
    """The corners go anticlockwise, and each is visible from the origin."""
    rim = path(*corners, corners[0])
    shapes = {"rim": f"polygon({', '.join(map(str, corners))})"}
    return Region(shapes, "rim", fan(rim), {"on rim": rim})


def plate(radius: float) -> Region:
    """The square from -1 to 1, without a hole in its middle."""
    sides = path((1, -1), (1, 1), (-1, 1), (-1, -1), (1, -1))
    arcs = [arc(radius, radius, (n - 0.5) * pi / 2, (n + 0.5) * pi / 2) for n in range(4)]
    walls = {"elsewhere": sides, "on hole": [backwards(curve) for curve in arcs]}
    patches = [Patch(*pair) for pair in zip(arcs, sides, strict=True)]
    return Region({"hole": f"circle(0, 0, {radius})"}, "box - hole", patches, walls)


def l_shape() -> Region:
    """The square from -1 to 1, without its lower left quarter."""
    sides = path((0, -1), (1, -1), (1, 1), (-1, 1), (-1, 0))
    walls = {"elsewhere": sides, "on notch": path((-1, 0), ORIGIN, (0, -1))}
    return Region({"notch": "rectangle(-1, -1, 0, 0)"}, "box - notch", fan(sides), walls)


def sector(angle: float) -> Region:
    """The unit disc up to this angle, of more than 2π/3, on both sides of the x axis."""
    x, y = cos(angle), sin(angle)
    notch = f"polygon((0, 0), ({2 * x}, {2 * y}), ({2 * x}, {-2 * y}))"
    rim = [arc(1, 1, -angle, angle)]
    walls = {"on rim": rim, "on notch": path((x, y), ORIGIN, (x, -y))}
    return Region({"rim": "circle(0, 0, 1)", "notch": notch}, "rim - notch", fan(rim), walls)
