"""Space and time."""

from math import log

import sympy
from sympy import Expr, cos, pi, sin

from hard import region as regions
from hard.crossing.choices import Feature, feature, never
from hard.crossing.draft import Draft, Wall
from hard.crossing.symbols import exact, t, x, y
from hard.generated.family import Draw
from hard.region import Patch, Region, segment

PLANES = "rectangle curved holed"

geometry = Feature("geometry", {"interval": 5, "ode": 5, "periodic": 1.5, "radial": 2.5})


def face(axis: Expr, end: float, *corners: regions.Point) -> Wall:
    slope = f"{'' if end else '-'}{{}}_{axis}"
    return Wall(f"at {axis} = {end}", slope, {axis: exact(end)}, regions.path(*corners))


@geometry.option
def interval(draft: Draft, draw: Draw) -> None:
    draft.domain["x"], draft.walls = [0, 1], [face(x, 0), face(x, 1)]
    draft.coordinates, draft.depth, draft.bubble = [x], x, 4 * x * (1 - x)
    draft.interface = x - exact(draw.between(0.2, 0.8))


@geometry.option
def ode(draft: Draft, draw: Draw) -> None:
    """It has only the axis that `time` adds."""


@geometry.option
def periodic(draft: Draft, draw: Draw) -> None:
    draft.domain["x"], draft.periodic, draft.needs_reaction = [0, 1], ["x"], True
    draft.coordinates = [(1 + sin(2 * pi * x + exact(draw.between(0, 6)))) / 2]
    draft.depth = (1 - cos(2 * pi * x)) / 10
    draft.interface = sin(2 * pi * x - exact(draw.between(0.5, 2.5)))


@geometry.option
def radial(draft: Draft, draw: Draw) -> None:
    """A cylinder or a sphere, with no condition on its axis."""
    draft.domain["x"], draft.walls, draft.power = [0, 1], [face(x, 1)], draw.whole(1, 2)
    draft.coordinates, draft.depth, draft.bubble = [x**2], (1 - x**2) / 2, 1 - x**2
    draft.interface = x**2 - exact(draw.between(0.1, 0.7))


@geometry.option
def rectangle(draft: Draft, draw: Draw) -> None:
    interval(draft, draw)
    top = draw.between(0.4, 1.5)
    draft.domain["y"], draft.coordinates = [0, top], [x, y]
    draft.walls = [
        face(x, 0, (0, top), (0, 0)),
        face(x, 1, (1, 0), (1, top)),
        face(y, 0, (0, 0), (1, 0)),
        face(y, top, (1, top), (0, top)),
    ]
    draft.patches = [Patch(segment((0, 0), (0, top)), segment((1, 0), (1, top)))]
    draft.bubble *= 4 * y * (exact(top) - y)


def fill(draft: Draft, region: Region, depth: Expr) -> None:
    """A region within the square from -1 to 1, whose walls avoid the circle of radius 0.6."""
    draft.domain |= {"x": [-1, 1], "y": [-1, 1]}
    draft.region, draft.patches = region, region.patches
    draft.walls = [Wall(place, "{}_n", {}, curves) for place, curves in region.walls.items()]
    draft.coordinates, draft.depth, draft.bubble = [(1 + x) / 2, (1 + y) / 2], depth / 2, depth
    draft.interface = x**2 + y**2 - exact(0.36)


@geometry.option
def curved(draft: Draft, draw: Draw) -> None:
    """A disc, or a flower that an inequality states."""
    if draw.one_of([True, False]):
        fill(draft, regions.disc(), 1 - x**2 - y**2)
    else:
        flower = regions.flower(draw.whole(3, 6), 0.1)
        fill(draft, flower, exact(0.81) - x**2 - y**2)


@geometry.option
def holed(draft: Draft, draw: Draw) -> None:
    """A disc or a square, with a round hole."""
    radius = draw.scale(0.01, 0.3)
    if draw.one_of([True, False]):
        fill(draft, regions.annulus(radius, draw.between(0, 0.2)), 1 - x**2 - y**2)
    else:
        fill(draft, regions.plate(radius), 1 - x**2)


time = feature("time", "steady", 2)
never(geometry="ode", time="steady")

ROUNDING = 1e-13
"""A mode may grow until data that are wrong by this much would spoil the tolerance."""
FASTEST = 20


def evolve(draft: Draft, draw: Draw, order: int) -> None:
    draft.domain["t"], draft.order, draft.clock = [0, 1], order, t
    draft.rate = exact(round(draw.between(0.5, 1) * min(FASTEST, log(draft.tol / ROUNDING)), 1))


@time.option
def first(draft: Draft, draw: Draw) -> None:
    evolve(draft, draw, 1)


@time.option
def second(draft: Draft, draw: Draw) -> None:
    evolve(draft, draw, 2)


direction = feature("direction", "forward", 2)
never(time="steady", direction="backward")


@direction.option
def backward(draft: Draft, draw: Draw) -> None:
    """Final values are given."""
    draft.clock = sympy.S.One - t
