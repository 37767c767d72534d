"""The conditions on the walls, and an unknown constant with one more."""

from hard.crossing.choices import Feature, feature, never
from hard.crossing.draft import Draft
from hard.crossing.features.geometry import PLANES
from hard.crossing.features.materials import OF_THE_FIELD
from hard.crossing.symbols import t, x
from hard.generated.family import Draw

conditions = Feature("conditions", {"value": 2})
OF_THE_FLUX = "flux robin radiating by_integral by_value"
never(geometry="ode periodic", conditions=OF_THE_FLUX)


@conditions.option
def value(draft: Draft, draw: Draw) -> None:
    for wall in draft.walls:
        draft.require("u", wall)


def exchange(draft: Draft, draw: Draw, loss: str) -> None:
    """The flux and this loss on the last wall, and on most others. The rest have values."""
    draft.needs_reaction = True
    for wall in draft.walls:
        at_pole = draft.has_pole and wall.face == {x: 0}
        if at_pole or (wall is not draft.walls[-1] and draw.between(0, 1) < 0.3):
            draft.require("u", wall)
        else:
            draft.require(wall.slope.format(f"{draft.conductivity}u") + loss, wall)


@conditions.option
def flux(draft: Draft, draw: Draw) -> None:
    exchange(draft, draw, "")


@conditions.option
def robin(draft: Draft, draw: Draw) -> None:
    exchange(draft, draw, f" + {draw.scale(0.1, 1000)}*u")


@conditions.option
def radiating(draft: Draft, draw: Draw) -> None:
    exchange(draft, draw, f" + u + {draw.scale(0.1, 10)}*{draft.cube}")


@conditions.option
def by_integral(draft: Draft, draw: Draw) -> None:
    exchange(draft, draw, f" + 2*u + {draw.between(0.1, 0.3)}*{draft.mean}")


@conditions.option
def by_value(draft: Draft, draw: Draw) -> None:
    exchange(draft, draw, f" + 2*u + {draw.between(0.1, 0.3)}*{probe(draw)}")


def probe(draw: Draw) -> str:
    return f"value(u at x = {draw.between(0.3, 0.8)})"


never(conditions="by_value", geometry=PLANES)
never(conditions="by_integral", material=OF_THE_FIELD)

unknown = feature("unknown", "none", 4)


def add_constant(draft: Draft, draw: Draw) -> None:
    """A uniform source, to which the solution responds with one sign."""
    draft.terms["u"].append("q")
    draft.unknowns["q"] = draw.one_of([0, 1, -1])
    draft.constants["q"] = draw.between(-3, 3)


@unknown.option
def given_integral(draft: Draft, draw: Draw) -> None:
    add_constant(draft, draw)
    draft.conditions.append((draft.mean, "", {}))


@unknown.option
def given_value(draft: Draft, draw: Draw) -> None:
    add_constant(draft, draw)
    if draft.space:
        draft.conditions.append((probe(draw), "", {}))
    else:
        draft.conditions.append(("u", f"at t = {1 - draft.start}", {t: 1 - draft.start}))


CONSTANTS = "given_integral given_value"
never(unknown=CONSTANTS, time="second")
never(unknown=CONSTANTS, time="first", geometry=f"interval periodic radial {PLANES}")
never(unknown="given_value", geometry=PLANES)
never(unknown="given_integral", geometry="ode")
never(unknown="given_integral", material=OF_THE_FIELD)
