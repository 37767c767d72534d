"""The equations: their leading terms, a second field, and nonlinear and nonlocal terms."""

from math import exp

import sympy

from hard.crossing.choices import Feature, feature, never
from hard.crossing.draft import Draft
from hard.crossing.features.conditions import CONSTANTS, OF_THE_FLUX, probe
from hard.crossing.features.geometry import PLANES
from hard.crossing.features.materials import OF_THE_FIELD
from hard.crossing.features.solutions import swing, wave
from hard.crossing.symbols import exact, t, typed, x
from hard.generated.family import Draw


def times(factor: sympy.Expr, text: str) -> str:
    return {1: text, -1: f"-{text}"}.get(factor, f"{typed(factor)}*{text}")


def inertia(draft: Draft, name: str, factor: str = "") -> list[str]:
    """The term with the time derivative, if any. The initial values are added with it."""
    for derivative in [name, f"{name}_t"][: draft.order]:
        draft.conditions.append((derivative, f"at t = {draft.start}", {t: draft.start}))
    sign = draft.clock.diff(t) ** draft.order
    return [times(sign, f"{factor}{name}_{'t' * draft.order}")] if draft.order else []


def reaction(draft: Draft, draw: Draw) -> list[str]:
    is_needed = draft.needs_reaction and not draft.order
    if not draft.reaction and (is_needed or draw.one_of([True, False])):
        draft.reaction = exact(draw.between(1, 3))
    return [times(draft.reaction, "u")] if draft.reaction else []


system = Feature("system", {"single": 4})


@system.option
def single(draft: Draft, draw: Draw) -> None:
    capacity = draft.conductivity if draft.inverse or not draft.space else ""
    leading = inertia(draft, "u", capacity)
    if draft.space:
        leading.append(times(-draft.diffusivity, draft.divergence("u", draft.conductivity)))
    draft.terms["u"][:0] = [*leading, *reaction(draft, draw)]


@system.option
def idle(draft: Draft, draw: Draw) -> None:
    """A second field that acts on u, but that nothing drives."""
    draft.needs_reaction = True
    single(draft, draw)
    draft.modes.setdefault("v", [])
    draft.terms["u"].append(f"{draw.between(0.2, 0.8)}*v")
    diffusion = [f"-{draft.divergence('v')}"] if draft.space else []
    draft.terms["v"] = [*inertia(draft, "v"), *diffusion, "v"]
    for wall in draft.walls:
        draft.require("v", wall)


@system.option
def pair(draft: Draft, draw: Draw) -> None:
    """Two fields with a skew coupling, which leaves the operator monotone."""
    idle(draft, draw)
    draft.modes["v"] += [exact(0.5), wave(draft, draw) * swing(draft, draw)]
    draft.terms["v"].append("-" + draft.terms["u"][-1].replace("v", "u"))


@system.option
def clamped(draft: Draft, draw: Draw) -> None:
    """A beam or plate in mixed form. Its moment v is harmonic, and has no condition of its own."""
    slope = 0 if draft.power else exact(draw.between(1, 3))
    draft.modes["v"] = [(1 + slope * x) * swing(draft, draw)]
    draft.terms["u"][:0] = [*inertia(draft, "u"), draft.divergence("v")]
    if draft.reaction:
        draft.terms["u"].append(times(draft.reaction, "u"))
    draft.terms["v"] = [draft.conductivity + draft.divergence("u"), "-v"]
    for wall in draft.walls:
        draft.require(wall.slope.format("u").lstrip("-"), wall)


never(system="clamped", geometry="ode periodic")
never(system="clamped", conditions=OF_THE_FLUX)
never(system="clamped", material=f"jump {OF_THE_FIELD}")
never(system="clamped", potential="coulomb")

nonlinearity = feature("nonlinearity", "linear", 6)


@nonlinearity.option
def polynomial(draft: Draft, draw: Draw) -> None:
    draft.terms["u"].append(f"{draw.scale(0.3, 30)}*{draft.cube}")


@nonlinearity.option
def exponential(draft: Draft, draw: Draw) -> None:
    steepest = 2 if draft.order == 2 or draft.has_pole else 8
    draft.terms["u"].append(f"exp({draw.between(1, steepest)}*{draft.real})")


@nonlinearity.option
def floor(draft: Draft, draw: Draw) -> None:
    level = draw.between(0.1, 0.7)
    draft.terms["u"].append(f"-{draw.scale(1, 300)}*max({level} - {draft.real}, 0)")
    draft.has_field_switch = True


@nonlinearity.option
def drag(draft: Draft, draw: Draw) -> None:
    excess = f"{draft.real} - {draw.between(0.1, 0.7)}"
    draft.terms["u"].append(f"{draw.scale(0.3, 30)}*abs({excess})*({excess})")
    draft.has_field_switch = True


coupling = feature("coupling", "local", 5)


def damp(draft: Draft, strength: float, text: str) -> None:
    if not draft.reaction:
        draft.reaction = sympy.S.One
        draft.terms["u"].append("u")
    draft.terms["u"].append(f"{strength}*{text}")


@coupling.option
def integral(draft: Draft, draw: Draw) -> None:
    damp(draft, draw.scale(0.3, 30), draft.mean)


@coupling.option
def value(draft: Draft, draw: Draw) -> None:
    """It is not monotone, so it is weak."""
    damp(draft, draw.between(0.1, 0.3), probe(draw))


def grow(draft: Draft, text: str) -> None:
    """A uniform mode grows at the draft's rate, unless other terms or the walls hold it back."""
    draft.terms["u"].append(times(-(draft.rate**draft.order) - draft.reaction, text))
    draft.amplification = exp(draft.rate)


@coupling.option
def growth(draft: Draft, draw: Draw) -> None:
    grow(draft, "u")


@coupling.option
def integral_growth(draft: Draft, draw: Draw) -> None:
    grow(draft, draft.mean)


@coupling.option
def value_growth(draft: Draft, draw: Draw) -> None:
    grow(draft, probe(draw))


GROWING = "growth integral_growth value_growth"
never(coupling=GROWING, time="steady")
never(coupling=GROWING, unknown=CONSTANTS)
never(coupling="integral integral_growth value value_growth", geometry="ode")
never(coupling="integral integral_growth", material=OF_THE_FIELD)
never(coupling="value value_growth", geometry=PLANES)
